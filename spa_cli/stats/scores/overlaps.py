"""Finds the pairs or triples of variants that someone carries together."""

from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.compiled import kernel
from spa_cli.stats.carriers import Carriers, starts_of
from spa_cli.stats.forms import Cells
from spa_cli.stats.scores.model import NoScoreError

# A person with k variants carries k(k − 1)/2 pairs. These totals over people bound the memory.
MAX_CARRIED_PAIRS = 10_000_000
MAX_CARRIED_TRIPLES = 1_000_000


class Overlaps(NamedTuple):
    """Tuple t is carried by the members starts[t]:starts[t + 1]. Tuples are in ascending order."""

    variants: Ints  # 2 or 3 × tuples
    starts: Ints
    entries: Ints  # 2 or 3 × members: the member's entry for each of the tuple's variants

    @property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    def cells(self, carriers: Carriers) -> Cells:
        """The sum of residuals over each tuple's members."""
        return Cells.plain(self.starts, carriers.rows[self.entries[0]])


def count_pairs(carriers: Carriers) -> int:
    carried = carriers.variants_carried
    total = int(np.sum(carried * (carried - 1) // 2))
    if total > MAX_CARRIED_PAIRS:
        raise NoScoreError("too_many_pairs", past_limit=True)
    return total


def shared_pairs(carriers: Carriers) -> Overlaps:
    return _overlaps(carriers, 2, count_pairs(carriers))


def shared_triples(carriers: Carriers) -> Overlaps:
    carried = carriers.variants_carried
    total = int(np.sum(carried * (carried - 1) * (carried - 2) // 6))
    if total > MAX_CARRIED_TRIPLES:
        raise NoScoreError("too_many_triples", past_limit=True)
    return _overlaps(carriers, 3, total)


def _overlaps(carriers: Carriers, order: int, total: int) -> Overlaps:
    entries = np.empty((order, total), np.int32)
    _list_tuples(*carriers.entries_by_carrier(), entries)
    keys = np.zeros(total, np.int64)
    for of_variant in entries:
        keys = keys * carriers.n_variants + carriers.variants[of_variant]
    entries = entries[:, np.argsort(keys, kind="stable")]
    starts = starts_of(np.unique(keys, return_counts=True)[1])
    return Overlaps(carriers.variants[entries[:, starts[:-1]]], starts, entries)


@kernel
def _list_tuples(starts: Ints, entries: Ints, tuples: Ints) -> None:
    count = 0
    for carrier in range(len(starts) - 1):
        end = starts[carrier + 1]
        for one in range(starts[carrier], end):
            for two in range(one + 1, end):
                if len(tuples) == 2:
                    tuples[0, count], tuples[1, count] = entries[one], entries[two]
                    count += 1
                    continue
                for three in range(two + 1, end):
                    tuples[0, count], tuples[1, count] = entries[one], entries[two]
                    tuples[2, count] = entries[three]
                    count += 1
