"""Checks and scans the lines of a text VCF.

htslib accepts extra columns and allele numbers beyond ALT, crashes on a junk line, and parses every
field of every person. Here all of those are errors. Where GT says all, reference calls are passed
over 64 bytes at a time, whatever fields follow them.
"""

import re
from collections.abc import Sequence

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.errors import counted
from spa_cli.genotypes.block import CallMatrix
from spa_cli.genotypes.calls import BLOCK_ENTRIES, RecordError
from spa_cli.genotypes.simd import STRIP, below, count_ones, lowest_one, matches, padded
from spa_cli.genotypes.sites import (
    END,
    LAST_POSITION,
    LINE,
    MIDDLE,
    N_CELLS,
    POS,
    START,
    TABS_ONLY,
    as_lines,
    as_text,
    by_contig,
    cell_end,
    find_word,
    is_empty,
    split_lines,
    word_list,
)
from spa_cli.genotypes.vcf.coding import LACKS_A_COLUMN
from spa_cli.genotypes.vcf.fields import FIELDS, FIRST, TEXT, TYPE, has_calls, is_plain
from spa_cli.genotypes.vcf.records import Decoder, Records
from spa_cli.io.gzip import DamageError

_TAB, _NEWLINE, _SLASH, _ZERO, _COLON, _BAR = b"\t\n/0:|"
_FIXED_COLUMNS = 9
_WHOLE_LAST_CALL = re.compile(rb"[/|][0-9.]|:")


class TextDecoder(Decoder):
    unit = "line"

    def whole_bytes(self, data: Bytes, size: int) -> int:
        return _after_last_line(data, size)

    def check_ending(self, rest: bytes) -> None:
        # `0/1` cut short is `0`, which would pass for a haploid call.
        if rest.strip() and not rest.endswith(b"\r"):
            cells = rest.split(b"\t")
            too_few = len(cells) < _FIXED_COLUMNS + len(self._indices)
            if too_few or not _WHOLE_LAST_CALL.search(cells[-1]):
                raise DamageError(
                    "it looks truncated: its last line has no line end, and may stop short"
                )

    def records(self, data: Bytes, size: int) -> tuple[dict[str, Records], int]:
        table, n_lines = split_lines(data, size, _FIXED_COLUMNS, 1, TABS_ONLY)
        n_columns = _FIXED_COLUMNS + len(self._indices)
        unplaced = is_empty(table, 0) | (table[:, POS] < 0) | (table[:, POS] > LAST_POSITION)
        for line in table[unplaced | (table[:, N_CELLS] != n_columns)]:
            start = as_text(data[line[START] : line[END]][:30]).replace("\t", " ")
            cause = f"lacks a chromosome, or a position from 0 to {LAST_POSITION:,}"
            if line[N_CELLS] != n_columns:
                found = counted(line[N_CELLS], "tab-separated column")
                cause = f"has {found}, but the header has {n_columns:,}"
            message = f"the line that starts {start!r} {cause}. Mend or remove it."
            raise RecordError(message, line[LINE])
        contigs = by_contig(data, table).items()
        return {name: Records(data, table[rows, : POS + 1]) for name, rows in contigs}, n_lines

    def _site_lines(self, batches: Sequence[Records]) -> Bytes:
        bounds = ((data, *table.T[[START, MIDDLE]]) for data, table in batches)
        return padded(*(as_lines(*each) for each in bounds))

    def format_keys(self, data: Bytes, key: Ints) -> list[str]:
        return as_text(data[key[START] : key[MIDDLE] - 1]).rpartition("\t")[2].split(":")

    def _list_calls(
        self, data: Bytes, keys: Ints, offsets: Ints, calls: CallMatrix
    ) -> tuple[Ints, bool]:
        names = word_list(self._fields)
        return _list_calls(data, keys, names, self._has_filters, offsets, calls)


@kernel
def _after_last_line(data: Bytes, size: int) -> int:
    while size >= STRIP and not matches(data, size - STRIP, _NEWLINE):
        size -= STRIP
    while size and data[size - 1] != _NEWLINE:
        size -= 1
    return size


@kernel
def _lay_out(data: Bytes, middle: int, names: Bytes, layout: Ints) -> None:
    """From the FORMAT column, which ends before `middle`."""
    at = end = middle - 1
    while data[at - 1] != _TAB:
        at -= 1
    count = 0
    while at < end:
        stop = cell_end(data, at, end, _COLON)
        field = find_word(data, at, stop, names)
        if field >= 0 and not layout[field, TYPE]:
            layout[field, TYPE], layout[field, FIRST] = TEXT, count
        at, count = stop + 1, count + 1


@inlined
def _reference_calls(data: Bytes, at: int) -> int:
    """A bit for each of 64 places at which a whole field `0/0` or `0|0` starts."""
    zeros = matches(data, at, _ZERO) & matches(data, at + 2, _ZERO)
    separated = matches(data, at + 1, _SLASH) | matches(data, at + 1, _BAR)
    return zeros & separated & (matches(data, at + 3, _TAB) | matches(data, at + 3, _COLON))


@kernel
def _list_calls(
    data: Bytes, keys: Ints, names: Bytes, has_filters: bool, offsets: Ints, calls: CallMatrix
) -> tuple[Ints, bool]:
    """See `Decoder._list_calls`. The lines' columns have been counted."""
    _, starts, columns, _ = calls
    layouts, count, all_plain = np.zeros((len(keys), len(FIELDS), 3), np.int64), 0, True
    for site in range(len(keys)):
        _lay_out(data, keys[site, MIDDLE], names, layouts[site])
        if count > BLOCK_ENTRIES or keys[site, LACKS_A_COLUMN] or not has_calls(layouts[site]):
            return layouts[:site], all_plain
        plain = is_plain(layouts[site]) and not has_filters
        all_plain &= plain
        end, passed = keys[site, END], 0  # people
        for strip in range(keys[site, MIDDLE] - 1, end, STRIP):
            tabs = below(matches(data, strip, _TAB), end - strip)
            listed = tabs & ~_reference_calls(data, strip + 1) if plain else tabs
            while listed:
                step = lowest_one(listed)
                listed &= -2 << step
                offsets[count] = strip + step + 1
                columns[count] = passed + count_ones(below(tabs, step))
                count += 1
            passed += count_ones(tabs)
        starts[site + 1] = count
    return layouts, all_plain
