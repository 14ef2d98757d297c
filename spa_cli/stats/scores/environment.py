"""Scores taken inside each level of the environment, and added up."""

from collections.abc import Callable

import numpy as np

from spa_cli.stats.carriers import Carriers
from spa_cli.stats.forms import Forms, add
from spa_cli.stats.scores.marginal import i1
from spa_cli.stats.scores.model import Design
from spa_cli.stats.scores.overlaps import count_pairs
from spa_cli.stats.scores.pairs import i2


def gxe(carriers: Carriers, design: Design) -> Forms:
    return _within_levels(i1, carriers, design)


def gxgxe(carriers: Carriers, design: Design) -> Forms:
    count_pairs(carriers)  # the limit holds for the levels together
    return _within_levels(i2, carriers, design)


def _within_levels(
    score: Callable[[Carriers, Design], Forms], carriers: Carriers, design: Design
) -> Forms:
    assert design.levels is not None
    levels = design.levels[carriers.people]
    return add([score(carriers.among(levels == level), design) for level in np.unique(levels)])
