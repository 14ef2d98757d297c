"""A region's p-value without each of its variants, at a bounded cost.

Every variant is counted by permutation. Where that leaves too few hits, the few variants that
matter most get a tail estimate, and the rest an approximation from the region's own.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import log, nan
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.settings import PermutationSettings
from spa_cli.stats.carriers import Carriers, starts_of
from spa_cli.stats.explore.distribution import cost_of, permuted_scores
from spa_cli.stats.permutation.draws import Shuffle
from spa_cli.stats.permutation.engine import FIRST_STAGE, permute_regions
from spa_cli.stats.permutation.tally import Result
from spa_cli.stats.scores.model import Design
from spa_cli.stats.scores.registry import MINIMA, RegionScores, Scheme, build_scores
from spa_cli.threads import Workers

MAX_VARIANTS = 1_000
MAX_PERMUTATIONS = 100_000
_BUDGET = 10_000_000_000  # operations, for all the variants: a few seconds
_BUILDING = 4_000  # the permutations that building a region's scores costs as much as
_HELD = 4_000_000  # of RegionScores.size, at a time
_FEW_HITS = 10
_FOR_A_MEAN = 512
_LEAST_LOG_P = -690.0


class Without(NamedTuple):
    """A p-value and its method, or NaN and the reason."""

    p: float
    method: str


@dataclass(frozen=True)
class Question:
    """One test of one region, and what the run found."""

    carriers: Carriers
    design: Design
    shuffles: Mapping[Scheme, Shuffle]
    test: str
    settings: PermutationSettings
    result: Result

    def scores(self, carriers: Carriers) -> RegionScores:
        return build_scores(carriers, self.design, [self.test])


def without_variant(carriers: Carriers, variant: int) -> Carriers:
    kept = carriers.variants != variant
    remaining, rows = np.unique(carriers.rows[kept], return_inverse=True)
    return Carriers(
        people=carriers.people[remaining],
        starts=starts_of(np.delete(carriers.sizes, variant)),
        rows=rows.astype(np.int32),
        copies=carriers.copies[kept],
        maf=np.delete(carriers.maf, variant),
        n_samples=carriers.n_samples,
        weights=None if carriers.weights is None else np.delete(carriers.weights, variant),
    )


class LeaveOneOut:
    def __init__(self, question: Question, workers: Workers) -> None:
        self._question, self._workers = question, workers
        whole = question.scores(question.carriers)
        affordable = 10 * _BUDGET // ((FIRST_STAGE + _BUILDING) * cost_of(whole))
        self.n_variants = min(question.carriers.n_variants, MAX_VARIANTS, max(affordable, 10))
        share = max(_BUDGET // (self.n_variants * cost_of(whole)), FIRST_STAGE)
        asked = question.settings.permutations or question.settings.max_permutations
        self.permutations = min(asked, MAX_PERMUTATIONS, share // FIRST_STAGE * FIRST_STAGE)
        self._at_a_time = max(1, _HELD // whole.size)
        (self._excess,) = self._excesses([whole], [question.result])

    def p_values(self, by_priority: Ints, refine: int) -> list[Without]:
        """For each variant. Past the budget, only the first by priority have one."""
        question = self._question
        if question.carriers.n_variants == 1:
            return [Without(nan, "no_variants")]
        found = [Without(nan, "not_computed")] * question.carriers.n_variants
        changes = {}
        chosen = by_priority[: self.n_variants].tolist()
        for first in range(0, len(chosen), self._at_a_time):
            for variant, without, change in self._counted(chosen[first : first + self._at_a_time]):
                found[variant] = without
                if change is not None:
                    changes[variant] = change
        deepest = sorted(changes, key=lambda variant: -changes[variant])[:refine]
        # A region beyond the reach of tail estimates would only put its variants there too.
        if question.result.estimates[question.test].method != "floor":
            for variant in deepest:
                (result,) = self._permuted(self._regions([variant]), tail=True)
                found[variant] = self._read(result)
        return found

    def _counted(self, variants: list[int]) -> Iterator[tuple[int, Without, float | None]]:
        """Where counting falls short: an approximation, and how far it moves the p-value."""
        regions = self._regions(variants)
        results = self._permuted(regions, tail=False)
        short = [place for place, result in enumerate(results) if self._is_unresolved(result)]
        found = self._excesses([regions[at] for at in short], [results[at] for at in short])
        excesses = dict(zip(short, found, strict=True))
        for place, (variant, result) in enumerate(zip(variants, results, strict=True)):
            if place in excesses:
                yield variant, *self._approximated(result, excesses[place])
            else:
                yield variant, self._read(result), None

    def _regions(self, variants: Sequence[int]) -> list[RegionScores]:
        question = self._question
        lacking = (without_variant(question.carriers, variant) for variant in variants)
        return list(self._workers.map(question.scores, lacking))

    def _permuted(self, regions: Sequence[RegionScores], tail: bool) -> list[Result]:
        settings = replace(self._question.settings, max_permutations=self.permutations)
        if settings.permutations:
            settings = replace(settings, permutations=self.permutations)
        shuffles = self._question.shuffles
        results = dict(permute_regions(regions, shuffles, settings, self._workers, tail=tail))
        return [results[place] for place in range(len(regions))]

    def _excesses(
        self, regions: Sequence[RegionScores], results: Sequence[Result]
    ) -> list[dict[str, float]]:
        """How far each observed score stands above the mean of its permutations."""
        question = self._question
        permuted = permuted_scores(regions, question.shuffles, question.settings.seed, _FOR_A_MEAN)
        return [
            {name: result.scores[name] - float(scores.mean()) for name, scores in own.items()}
            for own, result in zip(permuted, results, strict=True)
        ]

    def _read(self, result: Result) -> Without:
        if estimate := result.estimates.get(self._question.test):
            return Without(estimate.p, estimate.method)
        return Without(nan, result.absent[self._question.test])

    def _is_unresolved(self, result: Result) -> bool:
        estimate = result.estimates.get(self._question.test)
        if estimate is None or self._question.settings.permutations:
            return False
        return estimate.p * (result.permutations + 1) < _FEW_HITS + 0.5

    def _approximated(self, result: Result, excess: Mapping[str, float]) -> tuple[Without, float]:
        """Also gives the size of the step, in log p, from the region's own p-value.

        Far in the tail, log p is nearly proportional to a score's excess over its mean.
        """
        test, estimates = self._question.test, self._question.result.estimates
        parts = [part for part in MINIMA.get(test, (test,)) if part in excess]
        logs = {
            part: log(estimates[part].p) * excess[part] / self._excess[part]
            for part in parts
            if self._excess[part] > 0
        }
        if not logs:
            return self._read(result), np.inf
        best, counted = min(logs, key=logs.__getitem__), result.estimates[test]
        at_floor = estimates[best].method == "floor"
        if at_floor and counted.method != "floor":  # a few hits say more than a scaled limit
            return self._read(result), np.inf
        scaled = len(parts) * float(np.exp(max(logs[best], _LEAST_LOG_P)))
        p = min(max(scaled, counted.low), counted.high)
        return Without(p, "floor" if at_floor else "approximate"), abs(log(p / estimates[test].p))
