"""One run of splitting: halve a population of arrangements until it reaches the observed score."""

import zlib
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from threading import Event
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.stats.tail.swaps import NOBODY, Ladder, Level, Population, Stream, deal, stir
from spa_cli.stats.tail.tables import Board, Pool, swap_cost

FLOOR = 1e-50
_DEEPEST = FLOOR / 1_000  # so that a run cut short here would have added nothing to the others
_STALLED = 40  # levels on one rung, after which no swap is going to lead off it
_FEWEST_SWAPS = 60
_SWEEPS = 1.0
_CALL_COST = 2_000_000  # some tens of milliseconds, so that an interrupt is prompt


@dataclass(frozen=True)
class Climb:
    """The task that the runs of one test share."""

    test: str
    board: Board
    pool: Pool
    threshold: float
    tolerance: float

    @property
    def carriers(self) -> int:
        return len(self.board.groups)

    @property
    def swaps(self) -> int:
        """Tried on each clone."""
        return _FEWEST_SWAPS + int(_SWEEPS * self.carriers)

    @cached_property
    def cost(self) -> int:
        """The cells and products touched in stirring one clone."""
        return int(self.swaps * swap_cost(self.board))

    @property
    def ladder(self) -> Ladder:
        # Irrational, so that the round scores of a binary trait do not fall on a rung's edge.
        return Ladder(self.threshold, self.tolerance * 5**0.5)


class Run(NamedTuple):
    size: int  # of the population
    p: float  # 0 if the run ended short of the observed score
    reached: float  # the p-value of the highest score that it did reach


def split(climb: Climb, seed: int, number: int, size: int, cancelled: Event) -> Run:
    """Run `number`, with an even `size`. Each level leaves half of the probability above it."""
    stream = Stream(seed, zlib.crc32(climb.test.encode()), number, -1)
    held = np.empty((size, climb.carriers), np.uint32)
    population = Population(held, np.empty(size), np.empty(size))
    holders = np.full(len(climb.pool.values), NOBODY)
    fixed = climb.board, climb.pool, climb.ladder
    at_once = max(1, _CALL_COST // climb.cost)

    def stir_all(members: Ints, level: Level, depth: int, swaps: int) -> None:
        for first in range(0, len(members), at_once):
            if cancelled.is_set():
                raise CancelledError
            some = members[first : first + at_once]
            stir(*fixed, level, stream._replace(level=depth), swaps, holders, population, some)

    deal(climb.board.groups, climb.pool.starts, stream, holders, held)
    level, reached, stalled = Level(-np.inf, 1.0), 1.0, 0
    stir_all(np.arange(size), level, 0, 0)
    for depth in count():
        order = np.lexsort((-population.lots, population.rungs))
        worse, better = order[: size // 2], order[size // 2 :]
        rung, mass = float(population.rungs[worse[-1]]), 0.5**depth
        if rung >= 0:
            p = mass * np.count_nonzero(population.rungs >= 0) / size
            return Run(size, float(p), float(p))
        reached, stalled = (reached, stalled + 1) if rung == level.rung else (mass, 0)
        if stalled == _STALLED or reached < _DEEPEST:
            break
        level = Level(rung, float(population.lots[worse[-1]]))
        held[worse] = held[better]
        stir_all(worse, level, depth + 1, climb.swaps)
    return Run(size, 0.0, reached)
