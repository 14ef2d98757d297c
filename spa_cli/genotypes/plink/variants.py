"""Reads a .bim or .pvar: indexed once, with lines parsed only when a region needs them.

A compressed table has no random access, so it is unpacked into a temporary file on the way.
"""

import codecs
import logging
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from pathlib import Path

import numpy as np

from spa_cli.arrays import Bytes, Flags, Ints
from spa_cli.errors import DataError, counted
from spa_cli.genome import Intervals
from spa_cli.genotypes.block import CallMatrix, Sites
from spa_cli.genotypes.calls import Undecoded
from spa_cli.genotypes.disk import Heap, PositionIndex, opened, read_items
from spa_cli.genotypes.simd import PADDING, as_array, padded
from spa_cli.genotypes.sites import (
    IS_REAL,
    LAST_POSITION,
    LINE,
    N_CELLS,
    NUMBER,
    POS,
    ROW,
    START,
    by_contig,
    cell_text,
    list_alleles,
    read_sites,
    split_lines,
)
from spa_cli.io.text import MOST_LINE_CHARACTERS, read_bytes

log = logging.getLogger(__name__)

Decode = Callable[[Ints, CallMatrix], int]
_BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
_ROWS_A_PAGE = 32  # only the first row of a page has its offset kept
_COMPRESSED = b"\x1f\x8b", b"\x28\xb5\x2f\xfd"
_VARIANT_LINE = re.compile(rb"^(?!#)[^\S\n]*\S.*", re.MULTILINE)
_ALLELES = re.compile(r"(?:(?:[ACGTN]+|<[^>]+>|[^,])(?:,|$))+", re.IGNORECASE)


class VariantTable:
    def __init__(self, path: str, heap: Heap) -> None:
        self.name, self._path = path, Path(path).absolute()
        self.n_rows = self.placeholders = self._unplaced = 0
        self.index = PositionIndex()
        self.faults: dict[str, str] = {}  # by contig; they stop only a run that reads it
        self._pages = array("q")
        self._extra_alts = array("I")  # a row, once for each ALT after its first
        with opened(path) as file:
            self.copy = heap if file.read(4).startswith(_COMPRESSED) else None
        pieces = _whole_lines(path)
        offset, n_lines, rest = self._read_header(pieces)
        offset = heap.offsets[-1] if self.copy else offset
        for data in chain([rest], pieces):
            n_lines += self._add(padded(data), offset, n_lines)
            offset += len(data)
            if self.copy:
                heap.extend(as_array(data), np.array([len(data)]))
        self._pages.append(offset)
        self.index.finish()
        for fault in self.faults.values():
            log.warning(fault)
        if not self.n_rows:
            raise DataError(f"{path}: it lists no variants. Copy or make the fileset again.")
        if self._unplaced:  # PLINK's mark for exclusion
            log.info("Skipped %s with a negative position", counted(self._unplaced, "variant"))

    def allele_offsets(self) -> Ints | None:
        """How many alleles, REF included, precede each row; None if every row has two."""
        if not self._extra_alts:
            return None
        counts = np.bincount(np.array(self._extra_alts) + 1, minlength=self.n_rows + 1)
        counts[1:] += 2
        return np.cumsum(counts, out=counts).view(np.uintp)

    def are_multiallelic(self, rows: Ints) -> Flags:
        return np.isin(rows, self._extra_alts)

    def sites(self, rows: Ints, chrom: str, info_keys: Sequence[str]) -> tuple[Sites, Ints]:
        """The sites of rising rows, and the row and the allele number of each."""
        pages, within = np.divmod(rows, _ROWS_A_PAGE)
        is_new = np.append(True, pages[1:] > pages[:-1])
        with nullcontext(self.copy.file) if self.copy else opened(self._path) as file:
            data = padded(read_items(file, np.frombuffer(self._pages, np.int64), pages[is_new]))
        table, _ = self._split(data)
        chosen = (np.cumsum(is_new) - 1) * _ROWS_A_PAGE + within
        if chosen[-1] >= len(table):
            raise DataError(f"{self.name}: it changed during the run. Run again.")
        sites, alleles, _ = read_sites(chrom, data, table[chosen], self._cells, info_keys)
        return sites, np.column_stack((rows[alleles[:, ROW]], alleles[:, NUMBER]))

    def _split(self, data: Bytes) -> tuple[Ints, int]:
        layout = len(self._columns), self._columns.index("POS"), ord(self._blank)
        return split_lines(data, len(data) - len(PADDING), *layout)

    def _read_header(self, pieces: Iterator[bytes]) -> tuple[int, int, bytes]:
        """Learn the columns. Gives the bytes and lines before the first variant, and the rest."""
        head = bytearray(next(pieces, b""))
        start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
        head[:start] = b""
        end = 0
        while not (first := _VARIANT_LINE.search(head, end)) and (more := next(pieces, b"")):
            end = len(head)
            head.extend(more)
        end, line = (first.start(), first[0]) if first else (len(head), b"")
        self.meta = bytes(head[:end])
        headers = re.findall(r"^#(CHROM.*)", self.meta.decode(errors="replace"), re.MULTILINE)
        names = headers[-1].split() if headers else []
        # Where tabs alone divide a .pvar's columns, INFO may hold spaces.
        self._blank = "\t" if "INFO" in names and line.count(b"\t") >= len(names) - 1 else " "
        self._usual_width = len(line.split(b"\t" if self._blank == "\t" else None))
        if not names:
            names = [name for name in _BIM_COLUMNS if name != "CM" or self._usual_width != 5]
        if lacking := [name for name in ("POS", "REF", "ALT") if name not in names]:
            raise DataError(f"{self.name}: its header lacks {lacking[0]}. Mend the header.")
        wanted = ("ID", "REF", "ALT", "FILTER", "INFO")
        self._cells = tuple(names.index(name) if name in names else -1 for name in wanted)
        self._named_width = len(names)
        self._columns = names[: max(names.index("POS"), *self._cells) + 1]  # the rest go unread
        return start + end, self.meta.count(b"\n"), bytes(head[end:])

    def _add(self, data: Bytes, offset: int, lines_before: int) -> int:
        """Index whole lines. Returns their number."""
        table, n_lines = self._split(data)
        self._check_widths(data, table, lines_before)
        first_page = -self.n_rows % _ROWS_A_PAGE
        self._pages.extend((table[first_page::_ROWS_A_PAGE, START] + offset).tolist())
        for contig, rows in by_contig(data, table).items():
            positions = table[rows, POS]
            for line in table[rows[positions > LAST_POSITION][:1]]:
                written = cell_text(data, line, self._columns.index("POS"))[:20]
                cause = f"its position, {written!r}, is not a whole number up to {LAST_POSITION:,}"
                self.faults.setdefault(contig, self._fault(line, lines_before, cause))
            placed = rows[positions >= 0]
            self.index.add(contig, table[placed, POS], self.n_rows + placed)
            self._unplaced += len(rows) - len(placed)
        alleles = list_alleles(data, table, *self._cells[1:3])
        self.placeholders += len(alleles) - int(alleles[:, IS_REAL].sum())
        self._extra_alts.extend((self.n_rows + alleles[alleles[:, NUMBER] > 1, ROW]).tolist())
        self.n_rows += len(table)
        return n_lines

    def _check_widths(self, data: Bytes, table: Ints, n_lines: int) -> None:
        """PLINK ignores extra columns. One that comes from a space in an ID shifts the alleles."""
        widths, needed = table[:, N_CELLS], len(self._columns)
        is_odd = (widths != self._usual_width) | (self.n_rows + np.arange(len(table)) == 0)
        for line in table[(widths != needed) & is_odd]:
            alleles = ",".join(cell_text(data, line, cell) for cell in self._cells[1:3])
            is_shifted = line[N_CELLS] > self._named_width and not _ALLELES.fullmatch(alleles)
            if line[N_CELLS] < needed or is_shifted:
                cause = f"it has {counted(line[N_CELLS], 'column')}, not {self._named_width}"
                raise DataError(self._fault(line, n_lines, cause))

    def _fault(self, line: Ints, n_lines: int, cause: str) -> str:
        place = f"{self.name}, line {n_lines + line[LINE] + 1:,}"
        return f"{place}: {cause}. Mend the line, or make the fileset again."


def _whole_lines(path: str) -> Iterator[bytes]:
    held = bytearray()
    for chunk in read_bytes(path):
        held += chunk
        if end := held.rfind(b"\n", len(held) - len(chunk)) + 1:
            yield bytes(held[:end])
            del held[:end]
        elif len(held) > MOST_LINE_CHARACTERS:
            raise DataError(
                f"{path}: a line is over {MOST_LINE_CHARACTERS:,} characters long. "
                "Check that it is the right file."
            )
    yield bytes(held)


class TableReader:
    """Sites from a table, and their calls from `decode`, whose keys are a row and an allele."""

    def __init__(self, table: VariantTable, info_keys: Sequence[str], decode: Decode) -> None:
        self.placeholders, self.contigs = table.placeholders, list(table.index.contigs)
        self._table, self._info_keys, self._decode = table, info_keys, decode
        self.portable = table.copy is None

    def read(self, contig: str, intervals: Intervals, chrom: str) -> Iterator[Undecoded]:
        if fault := self._table.faults.get(contig):
            raise DataError(fault)
        for rows in self._table.index.rows(contig, intervals):
            yield Undecoded(*self._table.sites(rows, chrom, self._info_keys), self._decode)

    def size(self, contig: str, intervals: Intervals) -> float:
        return self._table.index.count(contig, intervals)

    def extent(self, contig: str) -> tuple[int, int]:
        table = self._table
        return (0, LAST_POSITION) if contig in table.faults else table.index.extent(contig)

    def close(self) -> None:
        """No file stays open between queries."""
