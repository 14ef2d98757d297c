"""The four cells of a pair of regions: carriers in neither, in one, in the other and in both.

Their means are of the trait as it was given, so they describe a result and do not test it.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from spa_cli.arrays import Floats, Ints
from spa_cli.stats.carriers import Carriers
from spa_cli.stats.interactions.pure import FIRST, SECOND

_Z = float(ndtri(0.975))


class Cell(NamedTuple):
    """With a 95% interval: Wilson's for a share of cases, and else Student's."""

    n: int
    mean: float | None = None
    low: float | None = None
    high: float | None = None


class FourCells:
    def __init__(self, trait: Floats, binary: bool) -> None:
        self._trait, self._binary = trait, binary
        self._origin = 0.0 if binary else float(trait.mean())
        self._totals = self._moments(trait, np.zeros(len(trait), np.int64))[:, 0]

    def of(self, carriers: Carriers, sides: Ints) -> list[Cell]:
        """Neither, the first only, the second only, both. Shared variants are not looked at."""
        cells = np.zeros(len(carriers.people), np.int64)
        for side, code in (FIRST, 1), (SECOND, 2):
            cells[carriers.rows[sides[carriers.variants] == side]] |= code
        moments = self._moments(self._trait[carriers.people], cells)
        moments[:, 0] = self._totals - moments[:, 1:].sum(axis=1)
        return [self._cell(*each) for each in moments.T.tolist()]

    def _moments(self, values: Floats, cells: Ints) -> Floats:
        return np.array([np.bincount(cells, (values - self._origin) ** k, 4) for k in range(3)])

    def _cell(self, size: float, total: float, squares: float) -> Cell:
        if not size:
            return Cell(0)
        centre = mean = self._origin + total / size
        if self._binary:
            centre = (total + _Z**2 / 2) / (size + _Z**2)
            margin = _Z * sqrt(total * (1 - mean) + _Z**2 / 4) / (size + _Z**2)
            low, high = (centre - margin) * (total > 0), centre + margin if total < size else 1.0
            return Cell(int(size), mean, abs(low), high)
        if size < 2:
            return Cell(1, mean)
        variance = max(squares - total**2 / size, 0) / (size - 1)
        margin = float(stdtrit(size - 1, 0.975)) * sqrt(variance / size)
        return Cell(int(size), mean, mean - margin, mean + margin)
