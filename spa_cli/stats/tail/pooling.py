"""From independent runs to one estimate, and to the decision to run more."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from spa_cli.stats.pvalues import Estimate
from spa_cli.stats.tail.splitting import FLOOR, Run

RUNS = 8  # in a round
FIRST_SIZE = 128
_LAST_SIZE = 2_048
_ROUNDS = 4
_GROWTH = 4  # the most that a round's populations exceed the last one's
_GOOD_ERROR = 0.22  # relative: a factor of 2 is then three standard errors away
# Runs are skewed: those that miss a rare, large outcome have both a low mean and a small spread.
# So the interval reaches this much further up than down, on the log scale.
_UPWARD = 1.5


def next_size(runs: Sequence[Run], room: int) -> int:
    """The population of each run in the next round, or 0 if the runs so far will do.

    Runs disagree when they lose a mode of the tail, so later runs are larger, and not just more.
    """
    if not runs:
        return FIRST_SIZE
    error = _relative_error(runs)
    if error <= _GOOD_ERROR or len(runs) == _ROUNDS * RUNS or pooled(runs).p == FLOOR:
        return 0
    # Aim beyond the mark, or every other round would fall just short of it.
    wanted = sum(run.size for run in runs) * (1.3 * (error / _GOOD_ERROR) ** 2 - 1) / RUNS
    size = max(FIRST_SIZE, min(wanted, _GROWTH * runs[-1].size, _LAST_SIZE, room))
    return 2 * int(size / 2)


def pooled(runs: Sequence[Run]) -> Estimate:
    """The mean of the runs, with Student's interval on the log scale.

    Runs that end short of the observed score give only an upper limit, as does a mean under the
    floor.
    """
    p = _mean(runs)
    # Small runs say little about the spread, so they count for less than a degree of freedom.
    sizes = np.array([run.size for run in runs])
    freedom = sizes.sum() ** 2 / np.sum(sizes**2) - 1
    margin = math.exp(stdtrit(freedom, 0.975) * _relative_error(runs)) if p else 1.0
    high = min(p * margin**_UPWARD, 1.0)
    if p > FLOOR:
        return Estimate(p, p / margin, high, "splitting")
    limit = max(FLOOR, float(np.median([run.reached for run in runs])))
    return Estimate(limit, 0.0, max(limit, high), "floor")


def _mean(runs: Sequence[Run]) -> float:
    return sum(run.size * run.p for run in runs) / sum(run.size for run in runs)


def _relative_error(runs: Sequence[Run]) -> float:
    """From the runs' spread. They may agree by luck, so never less than perfect stirring leaves."""
    p, total = _mean(runs), sum(run.size for run in runs)
    if not p:
        return math.inf
    spread = sum(run.size * (run.p / p - 1) ** 2 for run in runs) / (len(runs) - 1)
    return math.sqrt(max(spread, -math.log2(p)) / total)
