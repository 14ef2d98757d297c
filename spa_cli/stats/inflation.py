"""How a scan's p-values compare with uniform ones.

Confounding and true signals both raise λ, which is read from the median. They differ in the *bulk*,
the p-values above 0.05: confounding lifts every test, and true signals leave the others uniform.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, betaincinv, chdtr, chdtri

from spa_cli.arrays import Floats

FEWEST_TESTS = 20  # for a verdict
_ENDS = (0.025, 0.975)
TOLERATED = 1.1  # with thousands of regions, far less than this is beyond chance
_BULK_ABOVE = 0.05
_BULK_MIDDLE = (1 + _BULK_ABOVE) / 2


class Verdict(Enum):
    TOO_FEW = auto()
    CALIBRATED = auto()
    MANY_SIGNALS = auto()  # λ is high, over a flat bulk
    INFLATED = auto()


class Inflation(NamedTuple):
    """The genomic inflation factor, and its 95% range over as many independent null tests."""

    factor: float
    low: float
    high: float


def inflation(p: Floats) -> Inflation:
    middle = (len(p) + 1) / 2
    medians = np.array([np.median(p), *betaincinv(middle, middle, _ENDS[::-1])])
    return Inflation(*(chdtri(1, medians) / chdtri(1, 0.5)).tolist())


def verdict(p: Floats, false_alarms: float) -> Verdict:
    """Independent valid p-values, however discrete, are found high with at most that chance."""
    if len(p) < FEWEST_TESTS:
        return Verdict.TOO_FEW
    factor = inflation(p).factor
    chance = bdtrc(np.count_nonzero(p <= 0.5) - 1, len(p), 0.5)
    if factor <= TOLERATED or chance > false_alarms:
        return Verdict.CALIBRATED
    return Verdict.MANY_SIGNALS if _has_flat_bulk(p, factor) else Verdict.INFLATED


def _has_flat_bulk(p: Floats, factor: float) -> bool:
    """Most tests are in it, it fits a tolerable λ, and it rules out the λ of the whole."""
    size = np.count_nonzero(p > _BULK_ABOVE)
    lower = size - np.count_nonzero(p > _BULK_MIDDLE)
    return bool(
        2 * size > len(p)
        and bdtrc(lower - 1, size, _lower_share(TOLERATED)) > 0.025
        and bdtr(lower, size, _lower_share(factor)) < 0.05
    )


def _lower_share(factor: float) -> float:
    """How much of the bulk is under its middle, if every χ² is multiplied by the factor."""
    middle, end = chdtr(1, chdtri(1, np.array([_BULK_MIDDLE, _BULK_ABOVE])) / factor)
    return float(1 - middle / end)


def expected_p(count: int) -> Floats:
    """The means of that many uniform p-values, once sorted."""
    return np.arange(1, count + 1) / (count + 1)


def band(ranks: Floats, count: int) -> tuple[Floats, Floats]:
    """The 95% range of the uniform p-value at each rank, from 1."""
    low, high = (betaincinv(ranks, count + 1 - ranks, end) for end in _ENDS)
    return low, high
