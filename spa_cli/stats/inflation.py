"""How a scan's p-values compare with uniform ones."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, chdtri

from spa_cli.arrays import Floats

_ENDS = (0.025, 0.975)


class Inflation(NamedTuple):
    """The genomic inflation factor, and its 95% range over as many independent null tests."""

    factor: float
    low: float
    high: float


def inflation(p: Floats) -> Inflation:
    middle = (len(p) + 1) / 2
    medians = np.array([np.median(p), *betaincinv(middle, middle, _ENDS[::-1])])
    return Inflation(*(chdtri(1, medians) / chdtri(1, 0.5)).tolist())


def expected_p(count: int) -> Floats:
    """The means of that many uniform p-values, once sorted."""
    return np.arange(1, count + 1) / (count + 1)


def band(ranks: Floats, count: int) -> tuple[Floats, Floats]:
    """The 95% range of the uniform p-value at each rank, from 1."""
    low, high = (betaincinv(ranks, count + 1 - ranks, end) for end in _ENDS)
    return low, high
