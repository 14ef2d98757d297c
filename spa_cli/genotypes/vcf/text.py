"""Checks and scans the lines of a text VCF.

htslib accepts extra columns and allele numbers beyond ALT, crashes on a junk line, and parses every
field of every person. Here all of those are errors. Reference calls are recognised 64 bytes at a
time, whatever fields follow them, and only the other calls are parsed.
"""

import re
from collections.abc import Sequence

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.errors import counted
from spa_cli.genotypes.block import CallMatrix
from spa_cli.genotypes.calls import BLOCK_ENTRIES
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
from spa_cli.genotypes.vcf.fields import FIRST
from spa_cli.genotypes.vcf.records import Decoder, RecordError, Records
from spa_cli.io.gzip import DamageError

_TAB, _NEWLINE, _SLASH, _ZERO, _COLON, _BAR = b"\t\n/0:|"
_FIXED_COLUMNS = 9
_GT = word_list(["GT"])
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

    def _format_keys(self, data: Bytes, key: Ints) -> list[str]:
        return as_text(data[key[START] : key[MIDDLE] - 1]).rpartition("\t")[2].split(":")

    def _list_calls(self, data: Bytes, keys: Ints, offsets: Ints, calls: CallMatrix) -> Ints:
        return _list_calls(data, keys, offsets, calls)


@kernel
def _after_last_line(data: Bytes, size: int) -> int:
    while size >= STRIP and not matches(data, size - STRIP, _NEWLINE):
        size -= STRIP
    while size and data[size - 1] != _NEWLINE:
        size -= 1
    return size


@kernel
def _fields_before(data: Bytes, middle: int, names: Bytes) -> int:
    """How many of a record's FORMAT fields precede the first of these names; -1 if it has none."""
    at = end = middle - 1
    while data[at - 1] != _TAB:
        at -= 1
    count = 0
    while at < end:
        stop = cell_end(data, at, end, _COLON)
        if find_word(data, at, stop, names) >= 0:
            return count
        at, count = stop + 1, count + 1
    return -1


@inlined
def _reference_calls(data: Bytes, at: int) -> int:
    """A bit for each of 64 places at which a whole field `0/0` or `0|0` starts."""
    zeros = matches(data, at, _ZERO) & matches(data, at + 2, _ZERO)
    separated = matches(data, at + 1, _SLASH) | matches(data, at + 1, _BAR)
    return zeros & separated & (matches(data, at + 3, _TAB) | matches(data, at + 3, _COLON))


@kernel
def _list_calls(data: Bytes, keys: Ints, offsets: Ints, calls: CallMatrix) -> Ints:
    """See `Decoder._list_calls`. The lines' columns have been counted."""
    _, starts, columns, _ = calls
    layouts, count = np.zeros((len(keys), 3), np.int64), 0
    for site in range(len(keys)):
        layouts[site, FIRST] = before_gt = _fields_before(data, keys[site, MIDDLE], _GT)
        if count > BLOCK_ENTRIES or before_gt < 0:
            return layouts[:site]
        end, passed = keys[site, END], 0  # people
        for strip in range(keys[site, MIDDLE] - 1, end, STRIP):
            tabs = below(matches(data, strip, _TAB), end - strip)
            listed = tabs if before_gt else tabs & ~_reference_calls(data, strip + 1)
            while listed:
                step = lowest_one(listed)
                listed &= -2 << step
                offsets[count] = strip + step + 1
                columns[count] = passed + count_ones(below(tabs, step))
                count += 1
            passed += count_ones(tabs)
        starts[site + 1] = count
    return layouts
