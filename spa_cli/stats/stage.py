"""Takes several regions through the same run of permutations, on shared draws."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.stats.draws import Layout, Shuffle
from spa_cli.stats.kernel import FormBatch
from spa_cli.stats.lanes import LANES
from spa_cli.stats.scores.model import Direct
from spa_cli.stats.scores.registry import SCORES, Scheme
from spa_cli.stats.tally import Tally
from spa_cli.stats.workers import Workers

# A task takes some tens of milliseconds: long enough to hide Python, short enough to interrupt.
_TASK_COST = 200_000_000
_TASK_SCORES = 1_000_000
_DIRECT_DRAWS = 500_000


class Batch(Protocol):
    @property
    def cost(self) -> int: ...

    def permuted(self, first: int, count: int) -> Floats:
        """Scores × permutations."""


class DirectBatch:
    """Scores with kernels of their own, on the draws that the forms see."""

    def __init__(self, layout: Layout, scores: Sequence[Direct], seed: int) -> None:
        self._layout, self._scores, self._seed = layout, scores, seed

    @property
    def cost(self) -> int:
        return self._layout.draw_cost + sum(score.cost for score in self._scores)

    def permuted(self, first: int, count: int) -> Floats:
        scores = np.empty((len(self._scores), count))
        step = max(LANES, _DIRECT_DRAWS // self._layout.n_rows)
        for done in range(0, count, step):
            block = self._layout.draw(self._seed, first + done, min(step, count - done))
            for out, score, rows in zip(scores, self._scores, self._layout.rows, strict=True):
                out[done : done + step] = score(block[rows], self._layout.shuffle.values)
        return scores


Owners = Sequence[tuple[Tally, str]]  # whose score each of a batch's rows is


def batches(
    tallies: Sequence[Tally], shuffles: Mapping[Scheme, Shuffle], seed: int
) -> Iterator[tuple[Batch, Owners]]:
    for scheme, shuffle in shuffles.items():
        if users := [tally for tally in tallies if scheme in tally.region.forms]:
            layout = Layout.serving(shuffle, [tally.region.people for tally in users])
            forms = [tally.region.forms[scheme].forms for tally in users]
            owners = [(tally, name) for tally in users for name in tally.region.forms[scheme].names]
            yield FormBatch(layout, forms, seed), owners
        owners = [
            (tally, name)
            for tally in tallies
            for name in tally.region.direct
            if SCORES[name].scheme == scheme
        ]
        if owners:
            layout = Layout.serving(shuffle, [tally.region.people for tally, _ in owners])
            scores = [tally.region.direct[name] for tally, name in owners]
            yield DirectBatch(layout, scores, seed), owners


def run_stage(
    tallies: Sequence[Tally],
    shuffles: Mapping[Scheme, Shuffle],
    seed: int,
    target: int,
    workers: Workers,
) -> None:
    """Bring tallies that stand at the same count up to `target` permutations."""
    numbers = range(tallies[0].permutations, target)
    for tally in tallies:
        tally.make_room(target)
    for batch, owners in batches(tallies, shuffles, seed):
        hits = _count_hits(batch, owners, numbers, workers)
        for (tally, name), more in zip(owners, hits.tolist(), strict=True):
            tally.hits[name] += more
    for tally in tallies:
        tally.permutations = target


def _count_hits(batch: Batch, owners: Owners, numbers: range, workers: Workers) -> Ints:
    thresholds = np.array([[tally.threshold(name)] for tally, name in owners])
    kept = [
        (row, tally.permuted[name])
        for row, (tally, name) in enumerate(owners)
        if name in tally.permuted
    ]
    longest = max(1, min(_TASK_COST // batch.cost, _TASK_SCORES // len(owners)))
    rounds = -(-len(numbers) // (longest * workers.count))
    step = -(-len(numbers) // (rounds * workers.count * LANES)) * LANES

    def task(first: int) -> Ints:
        count = min(step, numbers.stop - first)
        scores = batch.permuted(first, count)
        for row, permuted in kept:
            permuted[first : first + count] = scores[row]
        return np.count_nonzero(scores >= thresholds, axis=1)

    return sum(workers.map(task, numbers[::step]), start=np.zeros(len(owners), np.int64))
