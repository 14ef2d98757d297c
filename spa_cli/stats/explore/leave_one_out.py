"""A region's p-value without each of its variants, at a bounded cost.

Every variant is counted by permutation. Where that leaves too few hits, the few variants that
matter most get a tail estimate, and the rest an approximation from the region's own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import log, nan
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.settings import PermutationSettings
from spa_cli.stats.carriers import Carriers, starts_of
from spa_cli.stats.interactions.model import InteractionModel
from spa_cli.stats.interactions.pure import without_carriers
from spa_cli.stats.null.model import NullModel
from spa_cli.stats.permutation.draws import Shuffle
from spa_cli.stats.permutation.engine import batches, permute_regions
from spa_cli.stats.permutation.pvalues import Method
from spa_cli.stats.permutation.tally import Result, Tally
from spa_cli.stats.relatives import among_relatives
from spa_cli.stats.scores.model import Status
from spa_cli.stats.scores.registry import MINIMA, RegionScores, Scheme, build_scores
from spa_cli.threads import Workers

MAX_VARIANTS = 1_000
FEWEST_PERMUTATIONS = 1_000
MAX_PERMUTATIONS = 100_000
_BUDGET = 10_000_000_000  # operations, for all the variants: a few seconds
_BUILDING = 4_000  # the permutations that building a region's scores costs as much as
_IN_MEMORY = 4_000_000  # of RegionScores.size, at a time
_REFITTED = 1_000_000  # entries, over all the fits of a test of interaction: a few seconds
_FEW_HITS = 10
_FOR_A_MEAN = 512
_LEAST_LOG_P = -690.0


class Without(NamedTuple):
    """A p-value and its method, or NaN and the reason."""

    p: float
    method: str


def without_variant(carriers: Carriers, variant: int) -> Carriers:
    kept = carriers.variants != variant
    remaining, rows = np.unique(carriers.rows[kept], return_inverse=True)
    return replace(
        carriers,
        people=carriers.people[remaining],
        starts=starts_of(np.delete(carriers.sizes, variant)),
        rows=rows.astype(np.int32),
        copies=carriers.copies[kept],
        maf=np.delete(carriers.maf, variant),
        weights=None if carriers.weights is None else np.delete(carriers.weights, variant),
    )


@dataclass
class LeaveOneOut:
    """One test of one region, whose `result` with all its variants is known."""

    carriers: Carriers
    null: NullModel
    test: str
    settings: PermutationSettings
    result: Result
    workers: Workers

    def __post_init__(self) -> None:
        whole = self._scores(self.carriers)
        affordable = 10 * _BUDGET // ((FEWEST_PERMUTATIONS + _BUILDING) * cost_of(whole))
        self.n_variants = min(self.carriers.n_variants, MAX_VARIANTS, max(affordable, 10))
        share = max(_BUDGET // (self.n_variants * cost_of(whole)), FEWEST_PERMUTATIONS)
        asked = self.settings.permutations or self.settings.max_permutations
        self.permutations = min(
            asked, MAX_PERMUTATIONS, share // FEWEST_PERMUTATIONS * FEWEST_PERMUTATIONS
        )
        self._at_a_time = max(1, _IN_MEMORY // whole.size)
        self._whole_excess = self._excess(whole, self.result)

    def p_values(self, by_priority: Ints, refine: int) -> list[Without]:
        """For each variant. Past the budget, only the first by priority have one."""
        if self.carriers.n_variants == 1:
            return [Without(nan, Status.NO_VARIANTS)]
        found = [Without(nan, "not_computed")] * self.carriers.n_variants
        changes = {}
        chosen = by_priority[: self.n_variants].tolist()
        for first in range(0, len(chosen), self._at_a_time):
            variants = chosen[first : first + self._at_a_time]
            regions = list(self.workers.map(self._scores_without, variants))
            results = self._permuted(regions, tail=False)
            for variant, region, result in zip(variants, regions, results, strict=True):
                found[variant] = self._read(result)
                if self._is_unresolved(result):
                    found[variant], changes[variant] = self._approximated(region, result)
        # A region beyond the reach of tail estimates would only put its variants there too.
        if self.result.estimates[self.test].method != Method.FLOOR:
            for variant in sorted(changes, key=lambda variant: -changes[variant])[:refine]:
                (result,) = self._permuted([self._scores_without(variant)], tail=True)
                found[variant] = self._read(result)
        return found

    def _scores_without(self, variant: int) -> RegionScores:
        return self._scores(without_variant(self.carriers, variant))

    def _scores(self, carriers: Carriers) -> RegionScores:
        scores = build_scores(carriers, self.null.design, [self.test])
        return among_relatives(scores, carriers, self.null)

    def _permuted(self, regions: Sequence[RegionScores], tail: bool) -> list[Result]:
        settings = replace(self.settings, max_permutations=self.permutations)
        if settings.permutations:
            settings = replace(settings, permutations=self.permutations)
        results = permute_regions(regions, self.null.shuffles, settings, self.workers, tail=tail)
        return [result for _, result in sorted(results, key=lambda pair: pair[0])]

    def _excess(self, region: RegionScores, result: Result) -> dict[str, float]:
        """How far each observed score stands above the mean of its permutations."""
        permuted = permuted_scores(region, self.null.shuffles, self.settings.seed, _FOR_A_MEAN)
        return {name: result.scores[name] - float(own.mean()) for name, own in permuted.items()}

    def _read(self, result: Result) -> Without:
        if estimate := result.estimates.get(self.test):
            return Without(estimate.p, estimate.method)
        return Without(nan, result.absent[self.test])

    def _is_unresolved(self, result: Result) -> bool:
        estimate = result.estimates.get(self.test)
        if estimate is None or self.settings.permutations:
            return False
        return estimate.p * (result.permutations + 1) < _FEW_HITS + 0.5

    def _approximated(self, region: RegionScores, result: Result) -> tuple[Without, float]:
        """Also gives the size of the step, in log p, from the region's own p-value.

        Far in the tail, log p is nearly proportional to a score's excess over its mean.
        """
        test, estimates, excess = self.test, self.result.estimates, self._excess(region, result)
        parts = [part for part in MINIMA.get(test, (test,)) if part in excess]
        logs = {
            part: log(estimates[part].p) * excess[part] / self._whole_excess[part]
            for part in parts
            if self._whole_excess[part] > 0
        }
        if not logs:
            return self._read(result), np.inf
        best, counted = min(logs, key=logs.__getitem__), result.estimates[test]
        at_floor = estimates[best].method == Method.FLOOR
        if at_floor and counted.method != Method.FLOOR:  # a few hits say more than a scaled limit
            return self._read(result), np.inf
        scaled = len(parts) * float(np.exp(max(logs[best], _LEAST_LOG_P)))
        p = min(max(scaled, counted.low), counted.high)
        method = Method.FLOOR if at_floor else Method.APPROXIMATE
        return Without(p, method), abs(log(p / estimates[test].p))


def without_each(
    model: InteractionModel, test: str, carriers: Carriers, by_priority: Ints, workers: Workers
) -> list[Without]:
    """For a test of interaction, which leaves a variant's carriers out with it.

    As non-carriers they would keep its main effect, and the model would no longer know of it.
    """

    def tested(variant: int) -> Without:
        others = without_carriers(carriers, np.arange(carriers.n_variants) == variant)
        outcome = model.tested(test, others)
        return Without(nan, outcome) if isinstance(outcome, Status) else Without(*outcome[:2])

    found = [Without(nan, "not_computed")] * carriers.n_variants
    chosen = by_priority[: min(MAX_VARIANTS, max(_REFITTED // len(carriers.rows), 10))].tolist()
    for variant, without in zip(chosen, workers.map(tested, chosen), strict=True):
        found[variant] = without
    return found


def permuted_scores(
    region: RegionScores, shuffles: Mapping[Scheme, Shuffle], seed: int, count: int
) -> dict[str, Floats]:
    """The region's scores in the first `count` permutations of a run with that seed."""
    return {
        name: scores
        for batch, owners in batches([Tally(region, shuffles)], shuffles, seed)
        for (_, name), scores in zip(owners, batch.permuted(0, count), strict=True)
    }


def cost_of(region: RegionScores) -> int:
    """Operations for one permutation."""
    return region.size + sum(score.cost for score in region.direct.values())
