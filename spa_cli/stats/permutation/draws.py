"""Permutations as partial shuffles: only as many values are drawn as there are carriers.

A block of draws has a run of rows for each group of people and a column for each permutation. A
region's k-th carrier in a group reads the group's k-th row. Row k depends on the seed, the group
and the permutation's number alone, so many regions can share a block, and none can tell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.compiled import kernel
from spa_cli.stats.carriers import starts_of
from spa_cli.stats.streams import below, mix, random_bits


@dataclass(frozen=True)
class Shuffle:
    """A value for each person, and the groups inside which people exchange them."""

    values: Floats
    groups: Ints  # 0, 1, ...

    @cached_property
    def pool(self) -> Floats:
        """The values, group by group."""
        return self.values[np.argsort(self.groups, kind="stable")]

    @cached_property
    def pool_starts(self) -> Ints:
        return starts_of(np.bincount(self.groups))

    @cached_property
    def mean_square(self) -> float:
        return float(np.mean(self.values**2))

    @cached_property
    def skewness(self) -> float:
        return float(np.mean((self.values / np.sqrt(self.mean_square)) ** 3))


@dataclass(frozen=True)
class DrawLayout:
    """The rows of a block that serves several regions."""

    shuffle: Shuffle
    row_starts: Ints  # for each group
    rows: Sequence[Ints]  # for each region, the row that each carrier reads

    @classmethod
    def serving(cls, shuffle: Shuffle, regions: Sequence[Ints]) -> "DrawLayout":
        """Each region is given as its carriers' indices among the people."""
        groups = shuffle.groups.take(np.concatenate(regions)).astype(np.int32)
        starts = starts_of(np.array([len(people) for people in regions]))
        row_starts, rows = _lay_out(groups, starts, len(shuffle.pool_starts) - 1)
        return cls(shuffle, row_starts, [rows[slice(*ends)] for ends in pairwise(starts.tolist())])

    @property
    def n_rows(self) -> int:
        return int(self.row_starts[-1])

    @property
    def draw_cost(self) -> int:
        """The cost of drawing one permutation, in the units of `Forms.cost`."""
        return 20 * self.n_rows

    def draw(self, seed: int, first: int, count: int) -> Floats:
        """The block for the permutations numbered from `first`."""
        block = np.empty((self.n_rows, count))
        pool = self.shuffle.pool.copy()
        fill_block(pool, self.shuffle.pool_starts, self.row_starts, seed, first, block)
        return block


@kernel
def _lay_out(groups: Ints, starts: Ints, n_groups: int) -> tuple[Ints, Ints]:
    """Each group's first row, and each carrier's row. Region r has starts[r]:starts[r + 1]."""
    seen, row_starts = np.zeros(n_groups, np.int64), np.zeros(n_groups + 1, np.int64)
    rows = np.empty_like(groups)
    for region in range(len(starts) - 1):
        own = range(starts[region], starts[region + 1])
        for carrier in own:
            rows[carrier] = seen[groups[carrier]]
            seen[groups[carrier]] += 1
        for carrier in own:
            group = groups[carrier]
            row_starts[group + 1], seen[group] = max(row_starts[group + 1], seen[group]), 0
    for group in range(n_groups):
        row_starts[group + 1] += row_starts[group]
    for carrier in range(len(rows)):
        rows[carrier] += row_starts[groups[carrier]]
    return row_starts, rows


@kernel
def fill_block(
    pool: Floats, pool_starts: Ints, row_starts: Ints, seed: int, first: int, block: Floats
) -> None:
    """The first steps of a Fisher-Yates shuffle in each group. The pool ends as it began."""
    picks = np.empty(len(block), np.uint32)
    taken = np.empty(len(block))
    for group in range(len(pool_starts) - 1):
        values = pool[pool_starts[group] : pool_starts[group + 1]]
        drawn = block[row_starts[group] : row_starts[group + 1]]
        group_key = random_bits(mix(np.uint64(seed)), group)
        for column in range(block.shape[1] if len(drawn) else 0):
            key = random_bits(group_key, first + column)
            for step in range(len(drawn)):
                picks[step] = np.uint64(step) + below(random_bits(key, step), len(values) - step)
            for step in range(len(drawn)):
                pick = picks[step]
                drawn[step, column] = taken[step] = values[pick]
                values[pick] = values[step]
            for back in range(len(drawn)):
                undone = np.uint64(len(drawn) - 1 - back)
                values[picks[undone]] = taken[undone]
