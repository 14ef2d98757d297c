"""Reads a .tbi or .csi as a list of marks: from this position on, records lie from this offset on.

A variant belongs to a region by its POS alone, so the index's search for overlaps is not needed.
An offset here is virtual: a BGZF block's place in the file, times 65,536, plus a place within it.
"""

import io
import struct
from bisect import bisect_right, insort
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spa_cli.errors import DataError
from spa_cli.genome import Intervals
from spa_cli.genotypes.disk import opened
from spa_cli.io.gzip import DamageError, gunzip

_TBI_SHIFT, _TBI_DEPTH = 14, 5
_TEXT_SETTINGS_BYTES = 28  # they precede the names of the contigs
_MOST_LEARNT_MARKS = 4096
_CHUNKS_KEPT = 4


class Chunk(NamedTuple):
    """Records from `start` to `stop`, of which the first has a POS from `low` to `high`."""

    start: int
    stop: int
    low: int
    high: int


class ContigIndex:
    def __init__(self, chunks: Sequence[Chunk], marks: Sequence[tuple[int, int]]) -> None:
        chunks = sorted(chunks)
        self.start = chunks[0].start
        self.stop = max(chunk.stop for chunk in chunks)
        self.extent = min(chunk.low for chunk in chunks) - 1, max(chunk.high for chunk in chunks)
        self.samples = spread(chunks, _CHUNKS_KEPT)  # to check the index against the file
        ends = [(chunk.high + 1, chunk.stop) for chunk in chunks]
        table = np.array(sorted([(0, self.start), *ends, *marks]), np.int64)
        best = np.append(np.diff(table[:, 0]) > 0, True)  # of the marks for one position
        self._positions = table[best, 0]
        self._offsets = np.minimum(np.maximum.accumulate(table[best, 1]), self.stop)
        self._learnt = [(0, self.start)]

    def offset_before(self, pos: int) -> int:
        """Where to start, to miss no record from `pos` on."""
        stored = int(self._offsets[self._positions.searchsorted(pos, "right") - 1])
        learnt = self._learnt
        return max(stored, learnt[bisect_right(learnt, (pos, self.stop)) - 1][1])

    def learn(self, pos: int, offset: int) -> None:
        """Add a mark found while reading: the stored ones are 16 kb, or many genes, apart.

        Threads need no lock, since an insertion can only make another look-up start earlier.
        """
        if len(self._learnt) >= _MOST_LEARNT_MARKS:
            self._learnt = [(0, self.start)]
        insort(self._learnt, (pos, offset))

    def size(self, intervals: Intervals) -> float:
        """Roughly the compressed bytes, from the stored marks alone so that all shards agree."""
        edges = intervals + np.array([0, 1])
        first, last = self._positions.searchsorted([edges[0, 0], edges[-1, 1]], "right")
        near = slice(first - 1, last + 1)
        amounts = np.interp(edges, self._positions[near], self._offsets[near] / 65536)
        return float((amounts[:, 1] - amounts[:, 0]).sum())


def spread(items: Sequence[Any], most: int) -> list[Any]:
    """The first, the last and a few evenly between."""
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(place)] for place in places]


def read_index(path: str, numbered_contigs: Mapping[int, str]) -> dict[str, ContigIndex]:
    """The contigs that have records. A BCF's index has no names, only the header's numbers."""
    with opened(path) as file:
        compressed = file.read()
    try:
        return _parse(io.BytesIO(b"".join(gunzip([compressed]))), numbered_contigs)
    except (DamageError, struct.error, ValueError, LookupError, OverflowError):
        raise DataError(
            f"{path}: it is damaged, or is not this file's index. Make it again with "
            "`bcftools index -f`, or delete it."
        ) from None


def _parse(data: io.BytesIO, names: Mapping[int, str]) -> dict[str, ContigIndex]:
    magic = data.read(4)
    if magic == b"TBI\1":
        shift, depth = _TBI_SHIFT, _TBI_DEPTH
        n_contigs, names_bytes = _take(data, "<I24xI")
        names = _names(data.read(names_bytes))
    elif magic == b"CSI\1":
        shift, depth, extra_bytes = _take(data, "<III")
        if extra := data.read(extra_bytes):
            names = _names(extra[_TEXT_SETTINGS_BYTES:])
        (n_contigs,) = _take(data, "<I")
    else:
        raise ValueError("not an index")
    if shift + 3 * depth > 60:
        raise ValueError("bins beyond any position")
    contigs = {}
    for number in range(n_contigs):
        chunks, marks = _bins(data, shift, depth, with_offsets=magic == b"CSI\1")
        if magic == b"TBI\1":
            windows = _take(data, f"<{_take(data, '<I')[0]}Q")
            marks = [((window << shift) + 1, offset) for window, offset in enumerate(windows)]
        if chunks:
            contigs[names[number]] = ContigIndex(chunks, marks)
    return contigs


def _bins(
    data: io.BytesIO, shift: int, depth: int, with_offsets: bool
) -> tuple[list[Chunk], list[tuple[int, int]]]:
    """Bins are numbered level by level, and each level cuts the last one's bins into eight."""
    first_bins = [(8**level - 1) // 7 for level in range(depth + 2)]
    chunks, marks = [], []
    for _ in range(_take(data, "<I")[0]):
        number, *first_offset, n_chunks = _take(data, "<IQI" if with_offsets else "<II")
        offsets = _take(data, f"<{2 * n_chunks}Q")
        level = bisect_right(first_bins, number) - 1
        if level > depth:  # holds counts, not records
            continue
        width = 1 << shift + 3 * (depth - level)
        low = (number - first_bins[level]) * width + 1
        marks += [(low, offset) for offset in first_offset]
        for start, stop in zip(offsets[::2], offsets[1::2], strict=True):
            chunks.append(Chunk(start, stop, low, low + width - 1))
    return chunks, marks


def _take(data: io.BytesIO, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, data.read(struct.calcsize(layout)))


def _names(joined: bytes) -> dict[int, str]:
    return dict(enumerate(joined.decode(errors="replace").split("\0")))
