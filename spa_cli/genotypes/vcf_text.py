"""Checks and scans the lines of a text VCF.

htslib accepts extra columns and allele numbers beyond ALT, crashes on a junk line, and parses every
field of every person. Here all of those are errors, and a run of reference calls is passed over
eight bytes at a time.
"""

import re
from collections.abc import Sequence

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.errors import counted
from spa_cli.genotypes.bgzf import DamageError
from spa_cli.genotypes.records import (
    ABSENT,
    FINE,
    MALFORMED,
    POLYPLOID,
    UNCALLED,
    UNKNOWN_ALLELE,
    Layout,
    Record,
    RecordError,
    call_code,
    no_gt_error,
)
from spa_cli.genotypes.sites import LAST_POSITION
from spa_cli.genotypes.words import word_at

_TAB, _NEWLINE, _SPACE, _DOT, _SLASH, _ZERO, _NINE, _COLON, _BAR = b"\t\n ./09:|"
_UNPHASED_PAIR = int.from_bytes(b"0/0\t0/0\t", "little")
_PHASED_PAIR = int.from_bytes(b"0|0\t0|0\t", "little")
_FIXED_COLUMNS = 9
_STRIP_BYTES = 128
_WHOLE_LAST_CALL = re.compile(rb"[/|][0-9.]|:")


class TextCodec:
    unit = "line"

    def __init__(self, n_people: int) -> None:
        self.contigs: dict[int, str] = {}
        self._n_columns = _FIXED_COLUMNS + n_people

    def whole_bytes(self, data: bytes) -> int:
        return data.rfind(b"\n") + 1

    def ending(self, rest: bytes) -> bytes:
        # `0/1` cut short is `0`, which would pass for a haploid call.
        if rest.strip() and not rest.endswith(b"\r"):
            cells = rest.split(b"\t")
            if len(cells) < self._n_columns or not _WHOLE_LAST_CALL.search(cells[-1]):
                raise DamageError(
                    "it looks truncated: its last line has no line end, and may stop short"
                )
        return rest + b"\n"

    def records(self, data: bytes, end: int) -> tuple[list[Record], int]:
        records = []
        lines = _measure_lines(np.frombuffer(data, np.uint8, end)).tolist()
        for line, (start, middle, stop, n_columns) in enumerate(lines):
            if start == stop:
                continue
            if n_columns != self._n_columns:
                raise RecordError(
                    f"the line that starts {_excerpt(data, start, stop)} has "
                    f"{counted(n_columns, 'tab-separated column')}, but the header has "
                    f"{self._n_columns:,}. Mend or remove it.",
                    line,
                )
            contig, pos, _ = data[start:middle].split(b"\t", 2)
            if not (contig and pos.isdigit() and len(pos) < 20 and int(pos) <= LAST_POSITION):
                raise RecordError(
                    f"the line that starts {_excerpt(data, start, stop)} lacks a chromosome, or a "
                    f"position from 0 to {LAST_POSITION:,}. Mend or remove it.",
                    line,
                )
            name = contig.decode(errors="replace")
            records.append(Record(name, int(pos), data, start, middle, stop, line))
        return records, len(lines)

    def columns(self, records: Sequence[Record]) -> list[Sequence[str]]:
        rows: list[Sequence[str]] = []
        for record in records:
            fixed = record.data[record.start : record.middle].decode(errors="replace").split("\t")
            if not (fixed[3] and fixed[4] and fixed[6]):
                raise RecordError(
                    f"the record at {record.contig}:{record.pos} has an empty REF, ALT or FILTER. "
                    "Mend or remove it.",
                    record.line,
                )
            rows.append((fixed[2], fixed[3], fixed[4], fixed[6], fixed[7]))
        return rows

    def layout(self, record: Record) -> Layout:
        """The detail is how many fields stand before GT."""
        data, middle = record.data, record.middle
        keys = data[data.rfind(b"\t", 0, middle - 1) + 1 : middle - 1].split(b":")
        if b"GT" not in keys:
            raise no_gt_error(record, [key.decode(errors="replace") for key in keys])
        return Layout(middle, record.end, keys.index(b"GT"))

    def scan(
        self, data: Bytes, tasks: Ints, places: Ints, people: Ints, codes: Bytes, bounds: Ints
    ) -> tuple[int, int, int]:
        return _scan_lines(data, tasks, places, people, codes, bounds)


def _excerpt(data: bytes, start: int, end: int) -> str:
    return repr(data[start : min(end, start + 30)].decode(errors="replace").replace("\t", " "))


@kernel
def _measure_lines(data: Bytes) -> Ints:
    """Each line's start, first call, end (less trailing blanks) and number of columns."""
    lines = []
    at = 0
    while at < len(data):
        start = middle = at
        tabs = 0
        while data[at] != _NEWLINE and tabs < _FIXED_COLUMNS:
            tabs += data[at] == _TAB
            at += 1
            middle = at
        while at + _STRIP_BYTES <= len(data):
            # Sums of single bytes over a fixed length compile to a few vector instructions.
            strip_tabs = strip_ends = np.uint8(0)
            for step in range(_STRIP_BYTES):
                byte = data[np.uint64(at + step)]
                strip_tabs = np.uint8(strip_tabs + (byte == _TAB))
                strip_ends = np.uint8(strip_ends + (byte == _NEWLINE))
            if strip_ends:
                break
            tabs += int(strip_tabs)
            at += _STRIP_BYTES
        while data[at] != _NEWLINE:
            tabs += data[at] == _TAB
            at += 1
        end = at
        while end > start and data[end - 1] <= _SPACE:
            end -= 1
            tabs -= data[end] == _TAB
        lines.append((start, middle, end, tabs + 1))
        at += 1
    table = np.empty((len(lines), 4), np.int64)
    for row in range(len(lines)):
        table[row, 0], table[row, 1], table[row, 2], table[row, 3] = lines[row]
    return table


@inlined
def _read_allele(data: Bytes, at: int) -> tuple[int, int]:
    """An allele number and the place after it, which is `at` itself if there is none."""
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
    """A fault, the two allele numbers and the place after them."""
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
    data: Bytes, tasks: Ints, places: Ints, people: Ints, codes: Bytes, bounds: Ints
) -> tuple[int, int, int]:
    """See Codec.scan. The lines' columns have been counted, and each has a line end after it."""
    count = 0
    for task in range(len(tasks)):
        at, end, fields_before = tasks[task, 0], tasks[task, 1], tasks[task, 2]
        column = 0
        while at <= end:
            while at + 8 <= end and fields_before == 0:
                word = word_at(data, at)
                if word != _UNPHASED_PAIR and word != _PHASED_PAIR:
                    break
                at += 8
                column += 2
            to_skip = fields_before
            while to_skip and at < end and data[at] != _TAB:
                to_skip -= data[at] == _COLON
                at += 1
            first = second = UNCALLED  # a person's last fields may be left out
            if not to_skip:
                fault, first, second, at = _read_call(data, at, end)
                if fault != FINE:
                    return fault, task, column
                if max(first, second) > tasks[task, 4]:
                    return UNKNOWN_ALLELE, task, column
            code = call_code(first, second, tasks[task, 3], tasks[task, 5])
            if code and places[column] >= 0:
                people[count] = places[column]
                codes[count] = code
                count += 1
            while at < end and data[np.uint64(at)] != _TAB:
                at += 1
            at += 1
            column += 1
        bounds[task + 1] = count
    return FINE, 0, 0
