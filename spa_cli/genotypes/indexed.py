"""Random access to a VCF or BCF through its index."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from spa_cli.errors import DataError
from spa_cli.genotypes.bgzf import DamageError
from spa_cli.genotypes.disk import opened
from spa_cli.genotypes.fileset import Intervals
from spa_cli.genotypes.header import Header
from spa_cli.genotypes.model import Site, SiteFilter, Variant
from spa_cli.genotypes.records import Allele, Decoder, Record, RecordError
from spa_cli.genotypes.seeking import END_OF_FILE, batches, line_before, pieces
from spa_cli.genotypes.stream import PIECE_BYTES
from spa_cli.genotypes.tabix import Chunk, ContigIndex, read_index, spread

_CHUNKS_CHECKED = 12


class _MismatchError(Exception):
    """The file does not hold what its index says."""


def find_index(path: str) -> str | None:
    """The newer, where there are both kinds."""
    found = [path + ending for ending in (".csi", ".tbi") if Path(path + ending).is_file()]
    return max(found, key=os.path.getmtime, default=None)


class IndexedVcf:
    portable = True
    placeholders = 0  # most of the file may never be read

    def __init__(self, path: str, index_path: str, header: Header, decoder: Decoder) -> None:
        self._name = path
        self._path = Path(path).absolute()
        self._index_name = index_path
        self._is_text = not header.is_bcf
        self._decoder = decoder
        self._index = read_index(index_path, decoder.codec.contigs)
        chunks = [(name, chunk) for name, index in self._index.items() for chunk in index.samples]
        with opened(path) as file, self._index_faults("checking its index"):
            _check_extent(file, self._index, header.n_bytes)
            for contig, chunk in spread(chunks, _CHUNKS_CHECKED):
                self._check_chunk(file, contig, chunk)

    @property
    def contigs(self) -> Collection[str]:
        return self._index.keys()

    def sites(self, contig: str, intervals: Intervals) -> Iterator[Site]:
        for alleles in self._alleles(contig, intervals):
            yield from (allele.site for allele in alleles)

    def variants(self, contig: str, intervals: Intervals, wanted: SiteFilter) -> Iterator[Variant]:
        try:
            for alleles in self._alleles(contig, intervals):
                yield from self._decoder.variants([one for one in alleles if wanted(one.site)])
        except RecordError as error:
            raise DataError(f"{self._name}: {error}") from error

    def size(self, contig: str, intervals: Intervals) -> float:
        return self._index[contig].size(intervals)

    def close(self) -> None:
        """No file stays open between queries."""

    def _alleles(self, contig: str, intervals: Intervals) -> Iterator[list[Allele]]:
        records: list[Record] = []
        held = 0
        task = f"reading from {contig}:{intervals[0][0]}"
        with opened(self._path) as file, self._index_faults(task):
            for record in self._records(file, contig, intervals):
                if not records or record.data is not records[-1].data:
                    held += len(record.data)
                records.append(record)
                if held > 2 * PIECE_BYTES:
                    yield self._decoder.alleles(records)[0]
                    records, held = [], 0
            if records:
                yield self._decoder.alleles(records)[0]

    def _records(self, file: BinaryIO, contig: str, intervals: Intervals) -> Iterator[Record]:
        """One pass through the intervals, which jumps only where that skips whole blocks."""
        index = self._index[contig]
        ahead = iter(intervals)
        low, high = next(ahead)
        start: int | None = self._seek(file, index, low)
        previous = -1
        while start is not None and start < index.stop:
            reader, start = batches(file, self._decoder.codec, start, index.stop), None
            for batch in reader:
                sought = low
                for record in batch.records:
                    if record.contig != contig or record.pos < previous:
                        raise _MismatchError
                    while record.pos > high:
                        if (interval := next(ahead, None)) is None:
                            index.learn(max(previous + 1, low), batch.offset_of(record))
                            return
                        low, high = interval
                    previous = record.pos
                    if record.pos >= low:
                        yield record
                if sought < low and previous < low:
                    target = self._seek(file, index, low, batch.last_block << 16)
                    if target >> 16 > batch.last_block:
                        start = target
                        break

    def _seek(self, file: BinaryIO, index: ContigIndex, pos: int, reached: int = 0) -> int:
        start = max(index.offset_before(pos), reached)
        return line_before(file, pos, start, index.stop) if self._is_text else start

    def _check_chunk(self, file: BinaryIO, contig: str, chunk: Chunk) -> None:
        batch = next(batches(file, self._decoder.codec, chunk.start, chunk.stop), None)
        records = batch.records if batch else []
        if not records or not chunk.low <= max(records[0].pos, 1) <= chunk.high:
            raise _MismatchError
        if any(record.contig != contig for record in records):
            raise _MismatchError

    @contextmanager
    def _index_faults(self, task: str) -> Iterator[None]:
        """Junk where a record should start may be the fault of the file or of its index."""
        again = f"make it again with `bcftools index -f {self._name}`"
        doubt = f"If the file is sound, {self._index_name} is stale: {again}."
        try:
            yield
        except _MismatchError:
            raise DataError(
                f"{self._index_name}: it is stale, or the index of another file. Delete it, or "
                f"{again}."
            ) from None
        except DamageError as error:
            raise DataError(
                f"{self._name}, while {task}: {error}. Copy or make the file again. {doubt}"
            ) from error
        except RecordError as error:
            raise DataError(f"{self._name}, while {task}: {error} {doubt}") from error


def _check_extent(file: BinaryIO, index: Mapping[str, ContigIndex], header_bytes: int) -> None:
    """The index must run from the header to the end, which few changes to a file leave true."""
    n_bytes = file.seek(0, os.SEEK_END)
    start = min((contig.start for contig in index.values()), default=END_OF_FILE)
    stop = max((contig.stop for contig in index.values()), default=n_bytes << 16)
    if stop >> 16 > n_bytes or (index and start >= stop):
        raise _MismatchError
    try:
        left = header_bytes
        for _, data in pieces(file, 0, start):
            if data[max(left, 0) :].strip():
                raise _MismatchError
            left -= len(data)
        if left > 0 or any(data.strip() for _, data in pieces(file, stop, END_OF_FILE)):
            raise _MismatchError
    except DamageError as error:
        raise _MismatchError from error
