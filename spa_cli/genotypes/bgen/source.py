"""Opens a BGEN, finds where its variants lie, and reads them by position.

Their places come from bgenix's index if there is one that fits, and otherwise from a walk from
each variant to the next. Either way they must fill the file exactly, which shows any truncation.
"""

import logging
import os
import sqlite3
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import groupby, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.errors import DataError
from spa_cli.genome import Intervals
from spa_cli.genotypes.bgen.people import check_fits, read_sample
from spa_cli.genotypes.bgen.records import Head, inflated, library_reader, read_dosages, read_head
from spa_cli.genotypes.block import CallMatrix, Sites
from spa_cli.genotypes.calls import BLOCK_ENTRIES, RecordError, Undecoded
from spa_cli.genotypes.disk import PositionIndex, memory_file, opened
from spa_cli.genotypes.dosage import append_calls
from spa_cli.genotypes.model import ReadRequest, SampleList
from spa_cli.genotypes.simd import padded
from spa_cli.genotypes.sites import LAST_POSITION, NUMBER, ROW, TABS_ONLY, read_sites, split_lines
from spa_cli.io.gzip import DamageError

log = logging.getLogger(__name__)

# A variant's contig and position, its first and end bytes, and whether it is *plain*: it has two
# alleles, and each starts with a letter, as no placeholder does.
Place = tuple[str, int, int, int, bool]
_IN_THE_INDEX = (
    "SELECT chromosome, position, file_start_position, file_start_position + size_in_bytes, "
    "number_of_alleles = 2 AND ifnull(min(allele1, allele2), '') >= 'A' "
    "FROM Variant ORDER BY file_start_position"
)
_PLACES_A_STEP = 65_536
_VARIANTS_CHECKED = 20


class BgenSource:
    meta = b""

    def __init__(self, path: str, sample: SampleList | None) -> None:
        """Without `sample`, a .sample file beside the BGEN goes before the IDs inside it."""
        if path == "-" or (Path(path).exists() and not Path(path).is_file()):
            raise DataError(f"{path}: --bgen needs a file, not a folder or a pipe. Name the file.")
        with opened(path) as file, _faults(path):
            if os.pread(file.fileno(), 4, 16) not in (b"bgen", bytes(4)):
                raise DataError(f"{path}: it is not a BGEN file, or is damaged. Check the path.")
            with library_reader(file) as reader:
                header = reader.header
                own_ids = reader.samples if header.has_sample_ids else []
        if header.layout != 2:
            raise DataError(
                f"{path}: it is older than BGEN 1.2. Convert it with `plink2 --bgen FILE "
                "ref-first --sample FILE --make-pgen`, and give --pfile."
            )
        if not sample and (beside := Path(path).with_suffix(".sample")).is_file():
            log.info(f"{path}: its people are named by {beside}")
            sample = read_sample(str(beside))
        if sample:
            check_fits(sample, path, header.nsamples, own_ids)
        elif not own_ids:
            raise DataError(f"{path}: it holds no IDs. Give its .sample file with --sample.")
        self.samples = sample or SampleList(path, own_ids, None, {})
        self.paths: Sequence[str] = [path, sample.source] if sample else [path]
        self._header = header

    def load(self, request: ReadRequest, indices: Ints) -> "BgenFile":
        path, header = self.paths[0], self._header
        with opened(path) as file, _faults(path):
            places = _indexed_places(file, path, header.offset + 4, header.nvariants)
            if not places:
                with library_reader(file) as reader:
                    places = Places(map(_place, reader), file, header.offset + 4, header.nvariants)
        return BgenFile(path, places, header.compression, indices, request)


def _place(variant: Any) -> Place:
    is_plain = len(alleles := variant.alleles) == 2 and min(alleles) >= "A"
    return variant.chrom, variant.pos, variant.fileoffset, variant.next_variant_offset, is_plain


class Places:
    """Where each variant lies, in the genome and in the file: 20 bytes a variant."""

    def __init__(self, places: Iterable[Place], file: BinaryIO, start: int, count: int) -> None:
        self.index = PositionIndex()
        self.offsets, self.positions = array("q", [start]), array("I")
        self.not_plain: list[tuple[str, Ints]] = []  # rows of one contig
        for contig, run in groupby(places, itemgetter(0)):
            while step := [place[1:] for place in islice(run, _PLACES_A_STEP)]:
                positions, starts, ends, plain = np.array(step, np.int64).T
                if ((starts != np.append(self.offsets[-1], ends[:-1])) | (ends <= starts)).any():
                    raise DamageError("its variants do not follow one another")
                if positions.min() < 0 or positions.max() > LAST_POSITION:
                    raise DamageError(f"a position is past {LAST_POSITION:,}")
                self.index.add(contig, positions, len(self.positions) + np.arange(len(step)))
                if not plain.all():
                    self.not_plain.append(
                        (contig, len(self.positions) + np.flatnonzero(plain == 0))
                    )
                self.positions.extend(positions.tolist())
                self.offsets.extend(ends.tolist())
        self.index.finish()
        if len(self.positions) != count:
            raise DamageError(f"it has {len(self.positions):,} variants, not {count:,}")
        if (size := os.fstat(file.fileno()).st_size) != self.offsets[-1]:
            raise DamageError(f"it has {size:,} bytes, not {self.offsets[-1]:,}")

    def head(self, file: BinaryIO, contig: str, row: int) -> Head:
        head = read_head(file, self.offsets[row], self.offsets[row + 1])
        if head[:2] != (contig, self.positions[row]):
            raise DamageError(f"it is on {head.contig!r} at {head.pos}, against its .bgi index")
        return head


def _indexed_places(file: BinaryIO, path: str, start: int, count: int) -> Places | None:
    if not (index := Path(f"{path}.bgi")).is_file():
        return None
    try:
        # Immutable, so that SQLite takes no lock, which many network file systems refuse.
        uri = f"{index.absolute().as_uri()}?mode=ro&immutable=1"
        with closing(sqlite3.connect(uri, uri=True)) as database:
            places = Places(database.execute(_IN_THE_INDEX), file, start, count)
        for contig in places.index.contigs:
            rows = np.concatenate([*places.index.rows(contig, np.array([[0, LAST_POSITION]]))])
            for at in np.linspace(0, len(rows) - 1, _VARIANTS_CHECKED).astype(int):
                places.head(file, contig, int(rows[at]))
    except (sqlite3.Error, DamageError, TypeError, ValueError):
        log.warning(f"{index} does not fit {path}, which is read without it. Run `bgenix` again.")
        return None
    return places


class BgenFile:
    portable = True

    def __init__(
        self,
        path: str,
        places: Places,
        compression: str | None,
        indices: Ints,
        request: ReadRequest,
    ) -> None:
        self.contigs = list(places.index.contigs)
        self._name, self._path = path, Path(path).absolute()
        self._places, self._compression, self._indices = places, compression, indices
        self._info_keys, self._threshold = request.info_keys, request.hard_call_threshold
        self.placeholders = sum(self._sites(own, rows, own)[2] for own, rows in places.not_plain)

    def read(self, contig: str, intervals: Intervals, chrom: str) -> Iterator[Undecoded]:
        for rows in self._places.index.rows(contig, intervals):
            sites, alleles, _ = self._sites(contig, rows, chrom)
            keys = np.column_stack((rows[alleles[:, ROW]], alleles[:, NUMBER]))
            yield Undecoded(sites, keys, partial(self._decode, contig))

    def size(self, contig: str, intervals: Intervals) -> float:
        return self._places.index.count(contig, intervals)

    def extent(self, contig: str) -> tuple[int, int]:
        return self._places.index.extent(contig)

    def close(self) -> None:
        """No file stays open between queries."""

    def _sites(self, contig: str, rows: Ints, chrom: str) -> tuple[Sites, Ints, int]:
        lines = []
        with opened(self._path) as file:
            for row in rows.tolist():
                with _faults(self._where(contig, row)):
                    _, pos, name, (ref, *alts), _ = self._places.head(file, contig, row)
                lines.append(b"%d\t%b\t%b\t%b\n" % (pos, name, ref, b",".join(alts) or b"."))
        data = padded(text := b"".join(lines))
        table, _ = split_lines(data, len(text), 4, 0, TABS_ONLY)
        return read_sites(chrom, data, table, (1, 2, 3, -1, -1), self._info_keys)

    def _decode(self, contig: str, keys: Ints, calls: CallMatrix) -> int:
        indices, is_sound, count = self._indices, self._compression == "zlib", 0
        with opened(self._path) as file, memory_file() as room:
            for site, (row, allele) in enumerate(keys.tolist(), 1):
                with _faults(self._where(contig, row)):
                    *_, alleles, start = self._places.head(file, contig, row)
                    block = os.pread(file.fileno(), self._places.offsets[row + 1] - start, start)
                    content = inflated(block, self._compression)
                    dosages, ploidy = read_dosages(
                        room, content, len(indices), len(alleles), allele, is_sound
                    )
                if ploidy.max() > 2 and (faulty := (ploidy > 2) & (indices >= 0)).any():
                    if site > 1:
                        return site - 1  # only the first key's fault can be excused
                    raise RecordError(
                        f"{self._where(contig, row)}: person {faulty.argmax() + 1:,} has more than "
                        "two alleles. Only haploid and diploid calls can be tested."
                    )
                steps = 2 ** content[9 + len(indices)] - 1  # from the bits of a probability
                count = append_calls(dosages, steps, self._threshold, indices, calls, count)
                calls.starts[site] = count
                if count > BLOCK_ENTRIES:
                    break
        return site

    def _where(self, contig: str, row: int) -> str:
        return f"{self._name}, variant {row + 1:,} ({contig}:{self._places.positions[row]})"


@contextmanager
def _faults(place: str) -> Iterator[None]:
    try:
        yield
    except DamageError as error:
        raise DataError(
            f"{place}: it is truncated or damaged ({error}). Copy or make the file again."
        ) from error
