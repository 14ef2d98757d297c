"""What one region's permutations have shown so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from spa_cli.arrays import Floats
from spa_cli.stats.permutation import pvalues
from spa_cli.stats.permutation.draws import Shuffle
from spa_cli.stats.permutation.kernel import TIE_BAND, observe
from spa_cli.stats.permutation.pvalues import Estimate
from spa_cli.stats.scores.model import Status
from spa_cli.stats.scores.registry import SCORES, RegionScores, Scheme


@dataclass(frozen=True)
class Result:
    """Of every test and part: a score and a p-value, or else the status that says why not."""

    scores: Mapping[str, float]
    estimates: Mapping[str, Estimate]
    absent: Mapping[str, Status]
    permutations: int
    no_tail: Mapping[str, Status] = field(default_factory=dict)  # scores that stop at the floor


class Tally:
    def __init__(self, region: RegionScores, shuffles: Mapping[Scheme, Shuffle]) -> None:
        self.region = region
        self.observed: dict[str, float] = {}
        self.tolerances: dict[str, float] = {}
        for scheme, named in region.forms.items():
            shuffle = shuffles[scheme]
            seen = observe(named.forms, shuffle.values[region.people], shuffle.mean_square)
            self.observed.update(zip(named.names, seen.scores.tolist(), strict=True))
            self.tolerances.update(zip(named.names, seen.tolerances.tolist(), strict=True))
        for name, score in region.direct.items():
            values = shuffles[SCORES[name].scheme].values
            self.observed[name] = float(score(values[region.people].reshape(-1, 1), values)[0])
            self.tolerances[name] = TIE_BAND * (1 + abs(self.observed[name]))
        self.permutations = 0
        self.hits = dict.fromkeys(self.observed, 0)
        # A minimum ranks every arrangement, so its parts' permuted scores are kept.
        self.permuted: dict[str, Floats] = {
            part: np.empty(0)
            for parts in region.minima.values()
            if len(parts) > 1
            for part in parts
        }

    def threshold(self, name: str) -> float:
        """The least score that counts as a hit."""
        return self.observed[name] - self.tolerances[name]

    def make_room(self, permutations: int) -> None:
        for name, earlier in self.permuted.items():
            self.permuted[name] = np.empty(permutations)
            self.permuted[name][: len(earlier)] = earlier

    def result(self) -> Result:
        """The p-values so far. This ends the tally."""
        scores = dict(self.observed)
        estimates = {
            name: pvalues.from_hits(hits, self.permutations) for name, hits in self.hits.items()
        }
        for test, parts in self.region.minima.items():
            scores[test] = min(estimates[part].p for part in parts)
            estimates[test] = self._minimum(parts) if len(parts) > 1 else estimates[parts[0]]
        self.permuted.clear()
        return Result(scores, estimates, self.region.absent, self.permutations)

    def deepened(self, counted: Result, tails: Mapping[str, Estimate]) -> Result:
        """The result with the given tail estimates in it, and the minima that follow from them."""
        believed = {
            name: tail
            for name, tail in tails.items()
            if pvalues.improves_on(tail, self.hits[name], self.permutations)
        }
        scores, estimates = dict(counted.scores), {**counted.estimates, **believed}
        for test, parts in self.region.minima.items():
            if any(part in believed for part in parts):
                of_parts = [estimates[part] for part in parts]
                scores[test] = min(part.p for part in of_parts)
                estimates[test] = pvalues.bound(of_parts, counted.estimates[test])
        return replace(counted, scores=scores, estimates=estimates)

    def _minimum(self, parts: Sequence[str]) -> Estimate:
        best = min(self.hits[part] for part in parts)
        hits = pvalues.minimum_hits(
            [self.permuted[part] for part in parts],
            [self.observed[part] for part in parts],
            [self.tolerances[part] for part in parts],
            best,
        )
        return pvalues.from_minimum(hits, best, self.permutations)
