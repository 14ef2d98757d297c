"""Reads a .bim or .pvar: indexed once, with lines parsed only when a region needs them."""

import codecs
import logging
from array import array
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.errors import DataError, counted
from spa_cli.genome import Intervals
from spa_cli.genotypes.block import CallMatrix, Sites
from spa_cli.genotypes.calls import Undecoded
from spa_cli.genotypes.disk import PositionIndex, opened, read_items, reading
from spa_cli.genotypes.simd import PADDING, padded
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
    list_alleles,
    read_sites,
    split_lines,
)

log = logging.getLogger(__name__)

Decode = Callable[[Ints, CallMatrix], int]
_BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
_PIECE_BYTES = 1 << 20
_ROWS_A_PAGE = 32  # only the first row of a page has its offset kept


class VariantTable:
    def __init__(self, path: str) -> None:
        self._name = path
        self._path = Path(path).absolute()
        self.n_rows = self.placeholders = self._unplaced = 0
        self.index = PositionIndex()
        self._pages = array("q")
        self._extra_alts = array("I")  # a row, once for each ALT after its first
        with reading(path), self._path.open("rb") as file:
            offset, n_lines = self._read_header(file)
            file.seek(offset)
            while data := file.read(_PIECE_BYTES) + file.readline():
                n_lines += self._add(padded(data), offset, n_lines)
                offset += len(data)
        self._pages.append(offset)
        self.index.finish()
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

    def sites(self, rows: Ints, chrom: str, info_keys: Sequence[str]) -> tuple[Sites, Ints]:
        """The sites of rising rows, and the row and the allele number of each."""
        pages, within = np.divmod(rows, _ROWS_A_PAGE)
        is_new = np.append(True, pages[1:] > pages[:-1])
        with opened(self._path) as file:
            data = padded(read_items(file, np.frombuffer(self._pages, np.int64), pages[is_new]))
        table, _ = self._split(data)
        chosen = (np.cumsum(is_new) - 1) * _ROWS_A_PAGE + within
        if chosen[-1] >= len(table):
            raise DataError(f"{self._name}: it changed during the run. Run again.")
        sites, alleles, _ = read_sites(chrom, data, table[chosen], self._cells, info_keys)
        return sites, np.column_stack((rows[alleles[:, ROW]], alleles[:, NUMBER]))

    def _split(self, data: Bytes) -> tuple[Ints, int]:
        layout = len(self._columns), self._columns.index("POS"), ord(self._blank)
        return split_lines(data, len(data) - len(PADDING), *layout)

    def _read_header(self, lines: Iterator[bytes]) -> tuple[int, int]:
        """Learn the columns. Returns the bytes and the lines before the first variant."""
        offset = n_lines = 0
        names, meta, line = list[str](), bytearray(), b""
        for line in lines:
            if not n_lines and line.startswith(codecs.BOM_UTF8):
                offset, line = len(codecs.BOM_UTF8), line.removeprefix(codecs.BOM_UTF8)
            if line.startswith(b"#CHROM"):
                names = line[1:].decode(errors="replace").split()
            elif line.strip() and not line.startswith(b"#"):
                break
            meta += line
            offset, n_lines = offset + len(line), n_lines + 1
        # Where tabs alone divide a .pvar's columns, INFO may hold spaces.
        self._blank = "\t" if "INFO" in names and line.count(b"\t") == len(names) - 1 else " "
        if not names:
            names = [name for name in _BIM_COLUMNS if name != "CM" or len(line.split()) != 5]
        if lacking := [name for name in ("POS", "REF", "ALT") if name not in names]:
            raise DataError(f"{self._name}: its header lacks {lacking[0]}. Mend the header.")
        self._columns, self.meta = names, bytes(meta)
        wanted = ("ID", "REF", "ALT", "FILTER", "INFO")
        self._cells = tuple(names.index(name) if name in names else -1 for name in wanted)
        return offset, n_lines

    def _add(self, data: Bytes, offset: int, lines_before: int) -> int:
        """Index whole lines. Returns their number."""
        table, n_lines = self._split(data)
        self._check(table, lines_before)
        first_page = -self.n_rows % _ROWS_A_PAGE
        self._pages.extend((table[first_page::_ROWS_A_PAGE, START] + offset).tolist())
        for contig, rows in by_contig(data, table).items():
            placed = rows[table[rows, POS] >= 0]
            self.index.add(contig, table[placed, POS], self.n_rows + placed)
            self._unplaced += len(rows) - len(placed)
        alleles = list_alleles(data, table, self._columns.index("ALT"))
        self.placeholders += len(alleles) - int(alleles[:, IS_REAL].sum())
        self._extra_alts.extend((self.n_rows + alleles[alleles[:, NUMBER] > 1, ROW]).tolist())
        self.n_rows += len(table)
        return n_lines

    def _check(self, table: Ints, n_lines: int) -> None:
        ragged = table[:, N_CELLS] != len(self._columns)
        faulty = np.flatnonzero(ragged | (table[:, POS] > LAST_POSITION))
        if len(faulty):
            at = faulty[0]
            cause = f"its position is not a whole number up to {LAST_POSITION:,}"
            if ragged[at]:
                cause = f"it has {counted(table[at, N_CELLS], 'column')}, not {len(self._columns)}"
            raise DataError(
                f"{self._name}, line {n_lines + table[at, LINE] + 1:,}: {cause}. "
                "Mend the line, or make the fileset again."
            )


class TableReader:
    """Sites from a table, and their calls from `decode`, whose keys are a row and an allele."""

    portable = True

    def __init__(self, table: VariantTable, info_keys: Sequence[str], decode: Decode) -> None:
        self.placeholders, self.contigs = table.placeholders, list(table.index.contigs)
        self._table, self._info_keys, self._decode = table, info_keys, decode

    def read(self, contig: str, intervals: Intervals, chrom: str) -> Iterator[Undecoded]:
        for rows in self._table.index.rows(contig, intervals):
            yield Undecoded(*self._table.sites(rows, chrom, self._info_keys), self._decode)

    def size(self, contig: str, intervals: Intervals) -> float:
        return self._table.index.count(contig, intervals)

    def close(self) -> None:
        """No file stays open between queries."""
