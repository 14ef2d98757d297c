"""Reads a .bim or .pvar: indexed once, with lines parsed only when a region needs them."""

import codecs
import logging
import os
from array import array
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise, takewhile
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.errors import DataError, counted
from spa_cli.genotypes.disk import opened, reading
from spa_cli.genotypes.fileset import Intervals
from spa_cli.genotypes.model import Site
from spa_cli.genotypes.positions import PositionIndex
from spa_cli.genotypes.sites import LAST_POSITION, PLACEHOLDERS, split_alleles

log = logging.getLogger(__name__)

_BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
_PIECE_BYTES = 1 << 20
_ROWS_A_PAGE = 32  # only the first row of a page has its offset kept
_ROWS_A_STEP = 1024
_TAB, _NEWLINE, _RETURN, _SPACE, _STAR, _COMMA, _MINUS, _DOT, _ZERO, _ANGLE = b"\t\n\r *,-.0<"
# The columns of what the kernel finds out about each line.
_START, _LINE, _N_CELLS, _POS, _NEW_CONTIG, _PLAIN_ALT = range(6)
_NOT_A_NUMBER = LAST_POSITION + 1


class Allele(NamedTuple):
    row: int
    number: int
    site: Site


class VariantTable:
    def __init__(self, path: str) -> None:
        self._name = path
        self._path = Path(path).absolute()
        self.n_rows = 0
        self.placeholders = 0
        self._index = PositionIndex()
        self._pages = array("q")
        self._extra_alts = array("I")  # a row, once for each ALT after its first
        with reading(path), self._path.open("rb") as file:
            offset, n_lines = self._read_header(file)
            file.seek(offset)
            unplaced = 0
            while data := file.read(_PIECE_BYTES) + file.readline():
                unplaced += self._add(data, offset, n_lines)
                offset, n_lines = offset + len(data), n_lines + data.count(b"\n")
        self._pages.append(offset)
        self._index.finish()
        if not self.n_rows:
            raise DataError(f"{path}: it lists no variants. Copy or make the fileset again.")
        if unplaced:
            log.info("Skipped %s with a negative position", counted(unplaced, "variant"))

    @property
    def contigs(self) -> Collection[str]:
        return self._index.contigs

    def count(self, contig: str, intervals: Intervals) -> int:
        return self._index.count(contig, intervals)

    def allele_offsets(self) -> Ints | None:
        """How many alleles, REF included, precede each row; None if every row has two."""
        if not self._extra_alts:
            return None
        counts = np.bincount(np.array(self._extra_alts) + 1, minlength=self.n_rows + 1)
        counts[1:] += 2
        return np.cumsum(counts, out=counts).view(np.uintp)

    def alleles(
        self, contig: str, intervals: Intervals, info_keys: Sequence[str]
    ) -> Iterator[list[Allele]]:
        """The ALT alleles in the intervals, some at a time, in the file's order."""
        found = self._index.rows(contig, intervals)
        for start in range(0, len(found), _ROWS_A_STEP):
            rows = found[start : start + _ROWS_A_STEP].tolist()
            alleles = []
            for row, line in zip(rows, self._lines(rows), strict=True):
                pos, *columns = self._pick([*self._cells(line), "."])
                for number, site in split_alleles(contig, int(pos), columns, info_keys):
                    alleles.append(Allele(row, number, site))
            yield alleles

    def _lines(self, rows: Sequence[int]) -> Iterator[bytes]:
        lines: list[bytes] = []
        first = 0
        with opened(self._path) as file:
            for at, row in enumerate(rows):
                if row >= first + len(lines):
                    page = last = row // _ROWS_A_PAGE
                    while at < len(rows) and rows[at] // _ROWS_A_PAGE <= last + 1:
                        last = rows[at] // _ROWS_A_PAGE
                        at += 1
                    start, end = self._pages[page], self._pages[last + 1]
                    data = os.pread(file.fileno(), end - start, start)
                    if len(data) < end - start:
                        raise DataError(f"{self._name}: it changed during the run. Run again.")
                    lines = [line for line in data.split(b"\n") if line.strip(b" \t\r")]
                    first = page * _ROWS_A_PAGE
                yield lines[row - first]

    def _cells(self, line: bytes) -> list[str]:
        cells = line.decode(errors="replace").strip(" \t\r\n")
        return [cell for cell in cells.replace(self._blank, "\t").split("\t") if cell]

    def _read_header(self, lines: Iterator[bytes]) -> tuple[int, int]:
        """Learn the columns. Returns the bytes and the lines before the first variant."""
        offset = n_lines = 0
        names: list[str] = []
        line = b""
        for line in lines:
            if not n_lines and line.startswith(codecs.BOM_UTF8):
                offset, line = len(codecs.BOM_UTF8), line.removeprefix(codecs.BOM_UTF8)
            if line.startswith(b"#CHROM"):
                names = line[1:].decode(errors="replace").split()
            elif line.strip() and not line.startswith(b"#"):
                break
            offset, n_lines = offset + len(line), n_lines + 1
        # Where tabs alone divide a .pvar's columns, INFO may hold spaces.
        self._blank = "\t" if "INFO" in names and line.count(b"\t") == len(names) - 1 else " "
        if not names:
            names = [name for name in _BIM_COLUMNS if name != "CM" or len(line.split()) != 5]
        if lacking := [name for name in ("POS", "REF", "ALT") if name not in names]:
            raise DataError(f"{self._name}: its header lacks {lacking[0]}. Mend the header.")
        self._columns = names
        wanted = ("POS", "ID", "REF", "ALT", "FILTER", "INFO")
        self._pick = itemgetter(*(names.index(name) if name in names else -1 for name in wanted))
        return offset, n_lines

    def _add(self, data: bytes, offset: int, n_lines: int) -> int:
        """Index whole lines. Returns how many have PLINK's mark for exclusion, a negative POS."""
        data += b"\n"
        pos, alt = self._columns.index("POS"), self._columns.index("ALT")
        facts = _survey(np.frombuffer(data, np.uint8), pos, alt, ord(self._blank))
        self._check(facts, n_lines)
        starts, placed = facts[:, _START], facts[:, _POS] >= 0
        rows = np.arange(self.n_rows, self.n_rows + len(facts))

        def cells(at: int) -> list[str]:
            return self._cells(data[starts[at] : data.index(b"\n", starts[at])])

        self._pages.extend((starts[rows % _ROWS_A_PAGE == 0] + offset).tolist())
        for first, end in pairwise([*np.flatnonzero(facts[:, _NEW_CONTIG]).tolist(), len(facts)]):
            run = first + np.flatnonzero(placed[first:end])
            self._index.add(cells(first)[0], facts[run, _POS], rows[run])
        for at in np.flatnonzero(facts[:, _PLAIN_ALT] == 0).tolist():
            alts = cells(at)[alt].split(",")
            self.placeholders += sum(allele in PLACEHOLDERS for allele in alts)
            self._extra_alts.extend([self.n_rows + at] * (len(alts) - 1))
        self.n_rows += len(facts)
        return int(np.count_nonzero(~placed))

    def _check(self, facts: Ints, n_lines: int) -> None:
        ragged = facts[:, _N_CELLS] != len(self._columns)
        faulty = np.flatnonzero(ragged | (facts[:, _POS] >= _NOT_A_NUMBER))
        if len(faulty):
            at = faulty[0]
            cause = f"its position is not a whole number up to {LAST_POSITION:,}"
            if ragged[at]:
                cause = f"it has {counted(facts[at, _N_CELLS], 'column')}, not {len(self._columns)}"
            raise DataError(
                f"{self._name}, line {n_lines + facts[at, _LINE] + 1:,}: {cause}. "
                "Mend the line, or make the fileset again."
            )


def meta_lines(path: str) -> bytes:
    """The ## lines at the top of a .pvar."""
    with reading(path), Path(path).open("rb") as file:
        lines: Iterator[bytes] = (line.removeprefix(codecs.BOM_UTF8) for line in file)
        meta = list(takewhile(lambda line: line.startswith(b"##"), lines))
    return b"".join(meta)


@kernel
def _survey(data: Bytes, pos_column: int, alt_column: int, blank: int) -> Ints:
    """A row of facts for each line that is not blank. Tabs and `blank` divide the cells."""
    n_lines = 0
    for byte in data:
        n_lines += byte == _NEWLINE
    facts = np.zeros((n_lines, 6), np.int64)
    row = at = contig_start = contig_end = 0
    for line in range(n_lines):
        end = at
        while data[end] != _NEWLINE:
            end += 1
        following = end + 1
        while end > at and _is_padding(data[end - 1]):
            end -= 1
        while at < end and _is_padding(data[at]):
            at += 1
        if at < end:
            facts[row, _START], facts[row, _LINE] = at, line
            while at < end:
                start = at
                while at < end and data[at] != _TAB and data[at] != blank:
                    at += 1
                column = facts[row, _N_CELLS]
                if column == 0:
                    facts[row, _NEW_CONTIG] = _differ(data, start, at, contig_start, contig_end)
                    contig_start, contig_end = start, at
                elif column == pos_column:
                    facts[row, _POS] = _position(data, start, at)
                elif column == alt_column:
                    facts[row, _PLAIN_ALT] = _is_plain_alt(data, start, at)
                facts[row, _N_CELLS] += 1
                while at < end and (data[at] == _TAB or data[at] == blank):
                    at += 1
            row += 1
        at = following
    return facts[:row]


@inlined
def _is_padding(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB) | (byte == _RETURN)


@inlined
def _differ(data: Bytes, start: int, end: int, other_start: int, other_end: int) -> bool:
    differ = end - start != other_end - other_start
    for step in range(min(end - start, other_end - other_start)):
        differ |= data[start + step] != data[other_start + step]
    return differ


@inlined
def _position(data: Bytes, start: int, end: int) -> int:
    negative = data[start] == _MINUS and end > start + 1
    number = 0
    for at in range(start + negative, end):
        digit = int(data[at]) - _ZERO
        number = min(10 * number + digit, _NOT_A_NUMBER) if 0 <= digit <= 9 else _NOT_A_NUMBER
    return -number if negative and number < _NOT_A_NUMBER else number


@inlined
def _is_plain_alt(data: Bytes, start: int, end: int) -> bool:
    """Whether it is surely one allele, and no placeholder."""
    plain = True
    for at in range(start, end):
        byte = data[at]
        plain &= (byte != _COMMA) & (byte != _STAR) & (byte != _DOT) & (byte != _ANGLE)
    return plain
