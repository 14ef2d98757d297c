"""Splits groups of people into bins whose residuals have nearly one distribution."""

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.stats.carriers import starts_of

SMALLEST_BIN = 50
_MOST_BINS = 20
_TIED = 1e-9


def split(groups: Ints, fitted: Floats) -> Ints:
    """Split each of the groups 0, 1, ... by quantiles of fitted values of the order of 1."""
    order = np.lexsort((fitted, groups))
    ordered, starts = fitted[order], starts_of(np.bincount(groups))
    opens_bin = np.zeros(len(groups), np.bool_)
    opens_bin[starts[:-1]] = True
    for group in np.flatnonzero(np.diff(starts) >= 2 * SMALLEST_BIN):
        own = slice(starts[group], starts[group + 1])
        opens_bin[own][_cuts(ordered[own])] = True
    bins = np.empty(len(groups), np.int32)
    bins[order] = np.cumsum(opens_bin) - 1
    return bins


def _cuts(ordered: Floats) -> list[int]:
    """Where bins start. A cut that falls among equal values moves to both ends of their run."""
    size = len(ordered)
    edges = np.flatnonzero(np.diff(ordered, prepend=-np.inf, append=np.inf) > _TIED)
    count = min(_MOST_BINS, size // SMALLEST_BIN)
    wanted = np.arange(1, count) * size // count
    below = edges[np.searchsorted(edges, wanted, side="right") - 1]
    above = edges[np.searchsorted(edges, wanted)]
    cuts = [0]
    for cut in np.union1d(below, above).tolist():
        if cuts[-1] + SMALLEST_BIN <= cut <= size - SMALLEST_BIN:
            cuts.append(cut)
    return cuts
