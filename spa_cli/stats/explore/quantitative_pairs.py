"""Whether the co-carriers' mean departs from the sum of two variants' separate effects.

The contrast of the four cells' mean residuals is free of both separate effects. Its p-value is
the chance of one as large if each cell were drawn from the cohort's own residuals. A normal curve
would turn one co-carrier in the long tail of a skewed trait into a discovery.
"""

import numpy as np
from scipy.special import logsumexp, ndtr

from spa_cli.arrays import Floats, Ints
from spa_cli.stats.explore.pairs import BOTH, NEITHER, SIGNS, Evidence, Pairs

_POOLED_PEOPLE = 20  # the weight of the cohort's variance in that of a group
_RESOLUTION = 0.01  # of the residuals, in standard deviations
_TILTS = 0.01 * np.sinh(np.linspace(-12, 12, 1_200))  # dense near 0, which it leaves out
_HALVINGS = 32
_SMALL_P = 0.05
_NEAR_ZERO = 0.05  # standard errors; r* is 0/0 at 0
_LEAST_RATIO = 0.05  # at the very end of the sample's range, no variance is left


def quantitative_evidence(
    pairs: Pairs, trait: Floats, residuals: Floats, spread: Floats, groups: Ints
) -> Evidence:
    """The residuals' variance may differ between the groups, and inside one as `spread` does."""
    contrast = np.sum(SIGNS[:, None] * pairs.means(residuals), axis=0)
    variances = spread**2 * _group_variances(residuals / spread, groups)[groups]
    known = ~np.isnan(contrast)
    weights = (SIGNS[:, None] * np.sqrt(pairs.means(variances)) / pairs.sizes)[:, known]
    draws = _Draws(residuals / np.sqrt(variances))
    p = np.full(len(contrast), np.nan)
    p[known] = draws.p_values(weights, pairs.sizes[:, known], contrast[known])
    return Evidence(pairs.means(trait)[BOTH] - contrast, p)


def _group_variances(residuals: Floats, groups: Ints) -> Floats:
    squares = np.bincount(groups, residuals**2) + _POOLED_PEOPLE * np.mean(residuals**2)
    return squares / (np.bincount(groups) + _POOLED_PEOPLE)


class _Draws:
    """Weighted sums of draws from a sample. A sum is a column of cells, each of `size` draws."""

    def __init__(self, sample: Floats) -> None:
        values, counts = np.unique(np.round(sample / _RESOLUTION), return_counts=True)
        self._chances = counts / len(sample)
        self._values = values = _RESOLUTION * (values - np.average(values, weights=counts))
        logs = np.outer(_TILTS, values) + np.log(self._chances)
        cumulants = logsumexp(logs, axis=1)
        tilted = np.exp(logs - cumulants[:, None])
        means = np.sum(tilted * values, axis=1)
        self._variances = np.sum(tilted * (values - means[:, None]) ** 2, axis=1)
        # Divided by powers of the tilt, these are smooth enough to interpolate.
        self._means, self._rates = means / _TILTS, (_TILTS * means - cumulants) / _TILTS**2

    def p_values(self, weights: Floats, sizes: Floats, observed: Floats) -> Floats:
        """The chance that each sum is as far from 0 as the observed one."""
        spread = np.sqrt(np.sum(sizes * weights**2, axis=0))
        weights, least = weights / spread, np.abs(observed) / spread
        p = self._tail(weights, sizes, least) + self._tail(-weights, sizes, least)
        for place in np.flatnonzero(p < _SMALL_P):
            alone = self._by_one_draw(weights[:, place], sizes[:, place], least[place])
            p[place] = max(p[place], alone)
        return np.minimum(p, 1)

    def _tail(self, weights: Floats, sizes: Floats, least: Floats) -> Floats:
        """Barndorff-Nielsen's r*, with the tilt found by halving on a log scale."""
        log_tilt, stride = np.zeros(len(least)), 16.0
        for _ in range(_HALVINGS):
            stride /= 2
            mean = np.sum(sizes * weights * _at(np.exp(log_tilt) * weights, self._means, 1), axis=0)
            log_tilt += np.where(mean < least, stride, -stride)
        tilt = np.exp(log_tilt)
        root = np.sqrt(2 * np.sum(sizes * _at(tilt * weights, self._rates, 2), axis=0))
        variance = np.sum(sizes * weights**2 * _at(tilt * weights, self._variances, 0), axis=0)
        ratio = np.maximum(tilt * np.sqrt(variance) / root, _LEAST_RATIO)
        return ndtr(-np.where(least < _NEAR_ZERO, least, root + np.log(ratio) / root))

    def _by_one_draw(self, weights: Floats, sizes: Floats, least: float) -> float:
        """The normal p-value, plus what each draw adds by coming from the sample instead.

        Where a single outlier would be enough, this is near the truth and r* is too small.
        """
        drawn = np.outer(weights, self._values)
        rest = np.sqrt(np.maximum(1 - weights**2, _RESOLUTION**2))[:, None]
        reached = ndtr((drawn - least) / rest) + ndtr((-drawn - least) / rest)
        normal = 2 * ndtr(-least)
        added = np.sum(reached * self._chances, axis=1) - normal
        return float(normal + np.sum((sizes * added)[:NEITHER]))


def _at(tilts: Floats, table: Floats, power: int) -> Floats:
    tilts = np.clip(tilts, _TILTS[0], _TILTS[-1])
    return np.interp(tilts, _TILTS, table) * tilts**power
