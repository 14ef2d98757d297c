"""Random access to a VCF or BCF through its index. Offsets are virtual, as `tabix` describes."""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.errors import DataError
from spa_cli.genome import Intervals
from spa_cli.genotypes.block import CallMatrix
from spa_cli.genotypes.calls import RecordError, Undecoded
from spa_cli.genotypes.disk import opened
from spa_cli.genotypes.simd import PADDING, padded
from spa_cli.genotypes.sites import POS, START
from spa_cli.genotypes.vcf.header import Header
from spa_cli.genotypes.vcf.records import PIECE_BYTES, Decoder, Records
from spa_cli.genotypes.vcf.tabix import Chunk, ContigIndex, read_index, spread
from spa_cli.io import gzip
from spa_cli.io.gzip import Block, DamageError

_END_OF_FILE = 1 << 63
_NOTHING = np.empty(0, np.uint8)
_CHUNKS_CHECKED = 12
_FIRST_BATCH_BYTES = 120_000
_NEAR_BYTES = 2048  # compressed; nearer than this, reading on is as quick as searching
_LOCUS_BYTES = 256  # enough for CHROM and POS


class _MismatchError(Exception):
    """The file does not hold what its index says."""


def find_index(path: str) -> str | None:
    """The newer, where there are both kinds."""
    found = [path + ending for ending in (".csi", ".tbi") if Path(path + ending).is_file()]
    return max(found, key=os.path.getmtime, default=None)


class IndexedReader:
    portable = True
    placeholders = 0  # most of the file may never be read

    def __init__(self, path: str, index_path: str, header: Header, decoder: Decoder) -> None:
        self._name = path
        self._path = Path(path).absolute()
        self._index_name = index_path
        self._is_text = not header.is_bcf
        self._decoder = decoder
        self._index = read_index(index_path, decoder.contigs)
        self.contigs = list(self._index)
        chunks = [(name, chunk) for name, index in self._index.items() for chunk in index.samples]
        with opened(path) as file, self._index_faults("checking its index"):
            _check_extent(file, self._index, header.n_bytes)
            for contig, chunk in spread(chunks, _CHUNKS_CHECKED):
                self._check_chunk(file, contig, chunk)

    def read(self, contig: str, intervals: Intervals, chrom: str) -> Iterator[Undecoded]:
        task = f"reading from {contig}:{intervals[0, 0]}"
        with opened(self._path) as file, self._index_faults(task):
            for batches in _grouped(self._records(file, contig, intervals)):
                found, _ = self._decoder.sites(contig, chrom, batches)
                yield found._replace(decode=partial(self._decode, found.decode))

    def size(self, contig: str, intervals: Intervals) -> float:
        return self._index[contig].size(intervals)

    def extent(self, contig: str) -> tuple[int, int]:
        return self._index[contig].extent

    def close(self) -> None:
        """No file stays open between queries."""

    def _decode(self, decode: Callable[..., int], keys: Ints, calls: CallMatrix) -> int:
        try:
            return decode(keys, calls)
        except RecordError as error:
            raise RecordError(f"{self._name}: {error}", error.line) from error

    def _records(self, file: BinaryIO, contig: str, intervals: Intervals) -> Iterator[Records]:
        """One pass through the intervals, which jumps only where that skips whole blocks."""
        index = self._index[contig]
        lows, highs = np.ascontiguousarray(intervals.T)
        low, previous = int(lows[0]), -1
        start: int | None = self._seek(file, index, low)
        while start is not None and start < index.stop:
            reader, start = _batches(file, self._decoder, contig, start, index.stop), None
            for batch in reader:
                data, table = batch.records
                positions = np.append(previous, table[:, POS])
                if (np.diff(positions) < 0).any():
                    raise _MismatchError
                ahead = highs.searchsorted(positions[1:])  # the first interval that is not passed
                n_early = int(ahead.searchsorted(len(highs)))
                inside = np.flatnonzero(table[:n_early, POS] >= lows[ahead[:n_early]])
                if len(inside):
                    yield Records(data, table[inside])
                previous = int(positions[n_early])
                if n_early < len(table):
                    index.learn(max(previous + 1, int(lows[-1])), batch.offset_of(n_early))
                    return
                sought, low = low, int(lows[ahead[-1]])
                if sought < low and previous < low:
                    target = self._seek(file, index, low, batch.last_block << 16)
                    if target >> 16 > batch.last_block:
                        start = target
                        break

    def _seek(self, file: BinaryIO, index: ContigIndex, pos: int, reached: int = 0) -> int:
        start = max(index.offset_before(pos), reached)
        return _line_before(file, pos, start, index.stop) if self._is_text else start

    def _check_chunk(self, file: BinaryIO, contig: str, chunk: Chunk) -> None:
        batch = next(_batches(file, self._decoder, contig, chunk.start, chunk.stop), None)
        if not batch or not chunk.low <= max(batch.records.table[0, POS], 1) <= chunk.high:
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
    start = min((contig.start for contig in index.values()), default=_END_OF_FILE)
    stop = max((contig.stop for contig in index.values()), default=n_bytes << 16)
    if stop >> 16 > n_bytes or (index and start >= stop):
        raise _MismatchError
    try:
        left = header_bytes
        for _, data in _pieces(file, 0, start):
            if data[max(left, 0) :].strip():
                raise _MismatchError
            left -= len(data)
        if left > 0 or any(data.strip() for _, data in _pieces(file, stop, _END_OF_FILE)):
            raise _MismatchError
    except DamageError as error:
        raise _MismatchError from error


def _grouped(batches: Iterator[Records]) -> Iterator[list[Records]]:
    """A few megabytes at a time, since parsing sites has a cost however few they are."""
    held: list[Records] = []
    for batch in batches:
        held.append(batch)
        if sum(len(each.data) for each in held) > 2 * PIECE_BYTES:
            yield held
            held = []
    if held:
        yield held


class _Batch(NamedTuple):
    """Whole records that follow one another."""

    records: Records
    anchors: list[tuple[int, int]]  # where each block starts in the records' data, and its offset

    def offset_of(self, row: int) -> int:
        start = int(self.records.table[row, START])
        at, offset = self.anchors[bisect_right(self.anchors, (start, _END_OF_FILE)) - 1]
        return offset + start - at

    @property
    def last_block(self) -> int:
        return self.anchors[-1][1] >> 16


def _batches(
    file: BinaryIO, decoder: Decoder, contig: str, start: int, stop: int
) -> Iterator[_Batch]:
    """Batches grow with what has been read, so that a reader who stops has wasted little."""

    def parsed(data: Bytes, end: int) -> list[_Batch]:
        found, _ = decoder.records(data, end)
        if found.keys() - {contig}:
            raise _MismatchError
        return [_Batch(records, anchors) for records in found.values()]

    held: list[Block] = []
    anchors: list[tuple[int, int]] = []
    rest, size, total, goal = _NOTHING, -(start & 0xFFFF), 0, _FIRST_BATCH_BYTES
    for block in _blocks(file, start, stop):
        anchors.append((size, block.offset << 16))
        held.append(block)
        size += block.inflated_size
        if size >= goal:
            end, rest = decoder.cut(data := _inflate(rest, held, start, stop))
            yield from parsed(data, end)
            kept = anchors[bisect_right(anchors, (end, _END_OF_FILE)) - 1 :]
            anchors = [(at - end, offset) for at, offset in kept]
            held, size, total = [], len(rest), total + end
            goal = size + max(size // 2, min(total // 8, PIECE_BYTES), _FIRST_BATCH_BYTES)
    end, rest = decoder.cut(data := _inflate(rest, held, start, stop) if held else padded(rest))
    if len(rest):
        decoder.check_ending(bytes(rest))
    yield from parsed(data, end + len(rest))


def _blocks(file: BinaryIO, start: int, stop: int) -> Iterator[Block]:
    """The blocks that hold the bytes between two offsets."""

    def chunks(byte: int) -> Iterator[bytes]:
        """From a position of their own, so that a search does not disturb a pass."""
        size = gzip.MOST_BYTES
        while data := os.pread(file.fileno(), size, byte):
            byte, size = byte + len(data), min(2 * size, PIECE_BYTES // 4)
            yield data

    for block in gzip.blocks(chunks(start >> 16), start >> 16):
        yield block
        if block.offset + len(block.data) << 16 >= stop:
            return
    if stop != _END_OF_FILE:
        raise DamageError("it is truncated")


def _inflate(rest: Bytes, blocks: Sequence[Block], start: int, stop: int) -> Bytes:
    """`rest`, and as much of the blocks' content as lies between two offsets; padded."""
    first, last, end = blocks[0], blocks[-1], len(rest) + gzip.inflated_size(blocks)
    data = np.empty(end + len(PADDING), np.uint8)
    data[: len(rest)] = rest
    gzip.inflate(blocks, data[len(rest) : end].data)
    skip = max(start - (first.offset << 16), 0)  # only at the start, where there is no rest
    if skip > first.inflated_size:
        raise DamageError(f"the compressed block at byte {first.offset:,} is too short")
    end = max(end - max((last.offset << 16) + last.inflated_size - stop, 0), skip)
    data[end : end + len(PADDING)] = PADDING
    return data[skip : end + len(PADDING)]


def _pieces(file: BinaryIO, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
    """The bytes between two offsets, a block at a time, each with its offset."""
    for block in _blocks(file, start, stop):
        data = _inflate(_NOTHING, [block], start, stop)[: -len(PADDING)]
        yield max(block.offset << 16, start), data.tobytes()


def _line_before(file: BinaryIO, pos: int, start: int, stop: int) -> int:
    """The offset of a line shortly before `pos`, in sorted text of one contig.

    The index only comes within 16 kb, which for a biobank is a gigabyte of text. A line's start
    can be found from anywhere, so gallop from there and then bisect.
    """
    low, high, step = start >> 16, stop >> 16, _NEAR_BYTES
    while high - low > _NEAR_BYTES:
        middle = low + min(step, (high - low) // 2)
        found = _first_line(file, middle, min(high << 16, stop))
        if found and found[0] < pos:
            start = found[1]
            low, step = start >> 16, 2 * step
        else:
            high = middle
    return start


def _first_line(file: BinaryIO, byte: int, stop: int) -> tuple[int, int] | None:
    """POS and the offset of a line that starts soon after a byte of the compressed file."""
    within = gzip.find_block(os.pread(file.fileno(), gzip.MOST_BYTES + gzip.HEADER_BYTES, byte))
    if within < 0 or byte + within << 16 >= stop:
        return None
    for offset, data in _pieces(file, byte + within << 16, stop):
        if at := data.find(b"\n") + 1:
            cells = data[at : at + _LOCUS_BYTES].split(b"\t", 2)
            if len(cells) == 3 and cells[1].isdigit():
                return int(cells[1]), offset + at
    return None
