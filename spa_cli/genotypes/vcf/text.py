"""Checks and scans the lines of a text VCF.

htslib accepts extra columns and allele numbers beyond ALT, crashes on a junk line, and parses every
field of every person. Here all of those are errors. Reference calls are recognised 64 bytes at a
time, whatever fields follow them, and only the other calls are parsed.
"""

import re
from collections.abc import Sequence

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
from spa_cli.genotypes.vcf.records import (
    ABSENT,
    ALLELE,
    FINE,
    LAST_ALLELE,
    MALFORMED,
    NO_GT,
    POLYPLOID,
    UNCALLED,
    UNKNOWN_ALLELE,
    Decoder,
    RecordError,
    Records,
    call_code,
)
from spa_cli.io.gzip import DamageError

_TAB, _NEWLINE, _DOT, _SLASH, _ZERO, _NINE, _COLON, _BAR = b"\t\n./09:|"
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

    def _scan(self, data: Bytes, keys: Ints, haploid: bool, calls: CallMatrix) -> tuple[int, ...]:
        return _scan_lines(data, keys, self._indices, haploid, calls)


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


@inlined
def _read_allele(data: Bytes, at: int) -> tuple[int, int]:
    """An allele number and the offset after it, which is `at` itself if there is none."""
    if data[at] == _DOT:
        return UNCALLED, at + 1
    number = 0
    while _ZERO <= data[at] <= _NINE and number <= LAST_POSITION:
        number = 10 * number + int(data[at]) - _ZERO
        at += 1
    return number, at


@inlined
def _is_separator(byte: int) -> bool:
    return (byte == _SLASH) | (byte == _BAR)


@inlined
def _read_call(data: Bytes, at: int, end: int) -> tuple[int, int, int, int]:
    """A fault, the two allele numbers and the offset after them."""
    at += _is_separator(data[at])  # VCF 4.4 may give the first allele's phase
    first, after = _read_allele(data, at)
    second = ABSENT
    if after > at and _is_separator(data[after]):
        at = after + 1
        second, after = _read_allele(data, at)
    fault = FINE
    if after > at and _is_separator(data[after]):
        fault = POLYPLOID
    elif after == at or not (after == end or data[after] == _TAB or data[after] == _COLON):
        fault = MALFORMED
    return fault, first, second, after


@kernel
def _scan_lines(
    data: Bytes, keys: Ints, indices: Ints, haploid: bool, calls: CallMatrix
) -> tuple[int, int, int]:
    """See `Decoder._scan`. The lines' columns have been counted."""
    _, starts, people, codes = calls
    count = 0
    for site in range(len(keys)):
        if count > BLOCK_ENTRIES:
            return site, FINE, 0
        end, before_gt = keys[site, END], _fields_before(data, keys[site, MIDDLE], _GT)
        if before_gt < 0:
            return site, NO_GT, 0
        passed = 0  # people
        for strip in range(keys[site, MIDDLE] - 1, end, STRIP):
            tabs = below(matches(data, strip, _TAB), end - strip)
            to_parse = tabs if before_gt else tabs & ~_reference_calls(data, strip + 1)
            while to_parse:
                step = lowest_one(to_parse)
                to_parse &= -2 << step
                at, column = strip + step + 1, passed + count_ones(below(tabs, step))
                to_skip = before_gt
                while to_skip and at < end and data[at] != _TAB:
                    to_skip -= data[at] == _COLON
                    at += 1
                first = second = UNCALLED  # a person's last fields may be left out
                if not to_skip:
                    fault, first, second, at = _read_call(data, at, end)
                    if fault != FINE:
                        return site, fault, column
                    if max(first, second) > keys[site, LAST_ALLELE]:
                        return site, UNKNOWN_ALLELE, column
                code = call_code(first, second, keys[site, ALLELE], haploid)
                people[count], codes[count] = indices[column], code
                count += (code != 0) & (indices[column] >= 0)
            passed += count_ones(tabs)
        starts[site + 1] = count
    return len(keys), FINE, 0
