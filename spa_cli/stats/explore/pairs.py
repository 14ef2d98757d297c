"""The pairs of variants that someone carries together, and the four cells that each one makes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.stats.carriers import Carriers, sum_by
from spa_cli.stats.scores.partitions import Overlaps

A_ONLY, B_ONLY, BOTH, NEITHER = range(4)
SIGNS = np.array([-1, -1, 1, 1])  # of the cells, in the contrast that measures an interaction
LINKED_SHARE = 0.8


class Evidence(NamedTuple):
    """For each pair, NaN where the two variants' separate effects cannot be told apart."""

    expected: Floats  # the co-carriers' mean trait, as the separate effects predict it
    p: Floats  # two-sided, for the departure from that


@dataclass(frozen=True)
class Pairs:
    carriers: Carriers
    overlaps: Overlaps

    @cached_property
    def members(self) -> Ints:
        """The co-carriers' places among the people, pair after pair."""
        return self.carriers.people[self.carriers.rows[self.overlaps.entries[0]]]

    @cached_property
    def sizes(self) -> Floats:
        return self.sums(np.ones(self.carriers.n_samples))

    def sums(self, values: Floats) -> Floats:
        """Cells × pairs, from a value for each person."""
        count = len(self.overlaps.sizes)
        both = sum_by(np.repeat(np.arange(count), self.overlaps.sizes), values[self.members], count)
        a, b = variant_sums(self.carriers, values)[self.overlaps.variants]
        return np.array([a - both, b - both, both, values.sum() - a - b + both])

    def means(self, values: Floats) -> Floats:
        """Cells × pairs, with NaN for an empty cell."""
        return self.sums(values) / np.where(self.sizes > 0, self.sizes, np.nan)

    @property
    def together(self) -> Floats:
        """The share of the rarer variant's carriers who have the other one too."""
        return self.sizes[BOTH] / (self.sizes[BOTH] + self.sizes[[A_ONLY, B_ONLY]].min(axis=0))

    @property
    def linked(self) -> Flags:
        """One person is no pattern: a singleton is always together with whatever it meets."""
        return (self.together >= LINKED_SHARE) & (self.sizes[BOTH] > 1)


def variant_sums(carriers: Carriers, values: Floats) -> Floats:
    """Over each variant's carriers, from a value for each person."""
    return sum_by(carriers.variants, values[carriers.people[carriers.rows]], carriers.n_variants)
