"""Finds the rows of a table by position, in eight bytes a row, whatever their order."""

from array import array
from collections.abc import Collection

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.genotypes.fileset import Intervals


class PositionIndex:
    """Filled with `add`, then sorted once with `finish`, then searched."""

    def __init__(self) -> None:
        self._growing: dict[str, tuple[array[int], array[int]]] = {}
        self._sorted: dict[str, tuple[Ints, Ints]] = {}

    def add(self, contig: str, positions: Ints, rows: Ints) -> None:
        columns = self._growing.setdefault(contig, (array("I"), array("I")))
        for column, values in zip(columns, (positions, rows), strict=True):
            column.frombytes(values.astype(np.uint32).tobytes())

    def finish(self) -> None:
        for contig in list(self._growing):
            positions, rows = (np.frombuffer(c, np.uint32) for c in self._growing.pop(contig))
            if np.any(positions[1:] < positions[:-1]):
                order = np.argsort(positions, kind="stable")
                positions, rows = positions[order], rows[order]
            self._sorted[contig] = positions, rows

    @property
    def contigs(self) -> Collection[str]:
        return self._sorted.keys()

    def rows(self, contig: str, intervals: Intervals) -> Ints:
        """In rising order, so that the table is read from front to back."""
        rows = self._sorted[contig][1]
        starts, ends = self._bounds(contig, intervals)
        pieces = [rows[a:b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]
        return np.sort(np.concatenate(pieces))

    def count(self, contig: str, intervals: Intervals) -> int:
        starts, ends = self._bounds(contig, intervals)
        return int((ends - starts).sum())

    def _bounds(self, contig: str, intervals: Intervals) -> tuple[Ints, Ints]:
        positions = self._sorted[contig][0]
        starts, ends = np.array(intervals, np.uint32).T  # any other type would copy `positions`
        return positions.searchsorted(starts, "left"), positions.searchsorted(ends, "right")
