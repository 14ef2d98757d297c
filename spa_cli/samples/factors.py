"""Making, cutting down and crossing categories."""

from collections.abc import Sequence

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.samples.model import Factor
from spa_cli.samples.numbers import number_text


def cross(factors: Sequence[Factor]) -> Factor:
    """The combinations that occur, ordered by the first factor's levels, then the second's."""
    crossed = take(factors[0], slice(None))
    for factor in factors[1:]:
        width = len(factor.levels)
        pairs, codes = np.unique(crossed.codes * width + factor.codes, return_inverse=True)
        names = (f"{crossed.levels[p // width]} & {factor.levels[p % width]}" for p in pairs)
        crossed = Factor(codes, tuple(names))
    return crossed


def take(factor: Factor, people: Ints | slice) -> Factor:
    """The factor over some people, without the levels that none of them has."""
    codes = factor.codes[people]
    occurs = np.bincount(codes, minlength=len(factor.levels)) > 0
    levels = tuple(factor.levels[code] for code in np.flatnonzero(occurs))
    return Factor((np.cumsum(occurs) - 1)[codes], levels)


def quantile_bins(numbers: Floats, bins: int) -> Factor:
    """Equal values go together, to the bin of their middle rank, so ties may leave fewer bins."""
    distinct, places, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    twice_middle = 2 * np.cumsum(counts) - counts
    _, firsts, codes = np.unique(
        twice_middle * bins // (2 * len(numbers)), return_index=True, return_inverse=True
    )
    lasts = np.append(firsts[1:], len(distinct)) - 1
    return Factor(codes[places], tuple(map(_range_text, distinct[firsts], distinct[lasts])))


def _range_text(low: float, high: float) -> str:
    return number_text(low) if low == high else f"{number_text(low)} to {number_text(high)}"
