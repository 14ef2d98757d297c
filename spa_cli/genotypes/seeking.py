"""Reads records from any virtual offset of a BGZF file."""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from spa_cli.genotypes import bgzf
from spa_cli.genotypes.records import Codec, Record, check_record_size
from spa_cli.genotypes.stream import PIECE_BYTES

END_OF_FILE = 1 << 63
_FIRST_BATCH_BYTES = 120_000
_NEAR_BYTES = 2048  # compressed; nearer than this, reading on is as quick as searching
_PLACE_BYTES = 256  # enough for CHROM and POS


class Batch(NamedTuple):
    """Whole records that follow one another."""

    records: list[Record]
    anchors: list[tuple[int, int]]  # places in the records' data, with their virtual offsets

    def offset_of(self, record: Record) -> int:
        place, offset = self.anchors[bisect_right(self.anchors, (record.start, END_OF_FILE)) - 1]
        return offset + record.start - place

    @property
    def last_block(self) -> int:
        return self.anchors[-1][1] >> 16


def pieces(file: BinaryIO, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
    """The inflated bytes between two virtual offsets, a block at a time, each with its offset."""
    skip = start & 0xFFFF
    for offset, block in bgzf.blocks(_reader(file, start >> 16), start >> 16):
        data = bgzf.inflate(offset, block)
        if skip > len(data):
            raise bgzf.DamageError(f"the compressed block at byte {offset:,} is too short")
        yield offset << 16 | skip, data[skip : stop - (offset << 16)]
        if offset + len(block) << 16 >= stop:
            return
        skip = 0
    if stop != END_OF_FILE:
        raise bgzf.DamageError("it is truncated")


def _reader(file: BinaryIO, byte: int) -> Callable[[int], bytes]:
    """A `read` with a place of its own, so that a search does not disturb a pass."""

    def read(size: int) -> bytes:
        nonlocal byte
        data = os.pread(file.fileno(), size, byte)
        byte += len(data)
        return data

    return read


def batches(file: BinaryIO, codec: Codec, start: int, stop: int) -> Iterator[Batch]:
    """Batches grow with what has been read, so that a reader who stops has wasted little."""
    held: list[bytes] = []
    anchors: list[tuple[int, int]] = []
    size = total = 0
    goal = _FIRST_BATCH_BYTES
    for offset, piece in pieces(file, start, stop):
        anchors.append((size, offset))
        held.append(piece)
        size += len(piece)
        if size < goal:
            continue
        data = b"".join(held)
        end = codec.whole_bytes(data)
        if end:
            yield Batch(codec.records(data, end)[0], anchors)
            kept = anchors[bisect_right(anchors, (end, END_OF_FILE)) - 1 :]
            anchors = [(place - end, offset) for place, offset in kept]
        held, size, total = [data[end:]], size - end, total + end
        check_record_size(size, codec)
        goal = size + max(size // 2, min(total // 8, PIECE_BYTES), _FIRST_BATCH_BYTES)
    data = b"".join(held)
    end = codec.whole_bytes(data)
    if end < len(data):
        data = data[:end] + codec.ending(data[end:])
    if data:
        yield Batch(codec.records(data, len(data))[0], anchors)


def line_before(file: BinaryIO, pos: int, start: int, stop: int) -> int:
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
    within = bgzf.find_block(os.pread(file.fileno(), bgzf.MOST_BYTES + bgzf.HEADER_BYTES, byte))
    if within < 0 or byte + within << 16 >= stop:
        return None
    for offset, data in pieces(file, byte + within << 16, stop):
        if at := data.find(b"\n") + 1:
            cells = data[at : at + _PLACE_BYTES].split(b"\t", 2)
            if len(cells) == 3 and cells[1].isdigit():
                return int(cells[1]), offset + at
    return None
