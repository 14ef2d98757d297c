"""The one p-value of `--gene-p`, from those of its parts (docs/gene-p.md).

The score is the weighted harmonic mean of the parts' p-values, which follows the smallest of them
and gains from others that come close. Where counting reaches, every permutation gets that score
from its own ranks, so the p-value is exact however the parts depend on each other. Beyond that,
the harmonic mean is nearly the p-value (Wilson 2019), as is Cauchy's combination (Liu and Xie
2020), from which it differs only in that a large p-value cannot cancel a small one.
"""

import math
from dataclasses import replace

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.compiled import kernel
from spa_cli.stats.permutation import pvalues
from spa_cli.stats.permutation.pvalues import Estimate, Method
from spa_cli.stats.permutation.tally import ENOUGH_HITS, Result, Tally

GENE = "gene"  # the test's name in the table
_FEWEST_HITS = 5  # of any part. With fewer, its rank may hide a far smaller p-value
_IN_TAIL = 0.005  # under which the harmonic mean is close to its own p-value
_ALLOWANCE = 2.0  # dependent parts leave it a tenth too small there, and ever less further out


class GeneTally(Tally):
    def stakes(self) -> dict[str, float]:
        mean = self._harmonic_mean()
        return {name: share / self._p(name) * mean for name, share in self.region.shares.items()}

    def is_counted(self, most: int) -> bool:
        if self.tails and self._harmonic_mean() < _IN_TAIL:
            return not self.in_tail
        enough = self._harmonic_mean() * self.permutations >= ENOUGH_HITS
        return enough and min(self.hits.values()) >= _FEWEST_HITS

    def result(self) -> Result:
        score = self._harmonic_mean()
        estimate = self._combined() if self.tails and score < _IN_TAIL else self._ranked()
        parts = super().result()
        estimates = {**parts.estimates, GENE: estimate}
        return replace(parts, scores={**parts.scores, GENE: score}, estimates=estimates)

    def _p(self, name: str) -> float:
        counted = (self.hits[name] + 1) / (self.permutations + 1)
        return self.estimate(name).p if name in self.tails else counted

    def _harmonic_mean(self) -> float:
        return 1 / math.fsum(share / self._p(name) for name, share in self.region.shares.items())

    def _ranked(self) -> Estimate:
        """Its interval allows for the parts' own counts, on which the observed score rests."""
        names, shares = zip(*self.region.shares.items(), strict=True)
        totals = np.zeros(self.permutations + 1)
        for name, share in self.region.shares.items():
            scores = np.append(self.observed[name], self.permuted[name])
            _add_over_ranks(scores, np.argsort(scores), self.tolerances[name], share, totals)
        hits = int(np.count_nonzero(totals[1:] >= totals[0] * (1 - 1e-12)))
        own = pvalues.from_hits(hits, self.permutations)
        ranks = np.array([self.hits[name] + 1 for name in names])
        error = (1 - own.p) * np.sum(shares / ranks**1.5) / np.sum(shares / ranks)
        low, high = own.p * math.exp(-2 * error), min(own.p * math.exp(2 * error), 1.0)
        if not all(self.hits.values()):  # that part's own p-value may be any amount smaller
            return Estimate(own.p, 0.0, own.high, Method.FLOOR)
        return Estimate(own.p, min(own.low, low), max(own.high, high), own.method)

    def _combined(self) -> Estimate:
        parts = {name: self.estimate(name) for name in self.region.shares}
        mean, stakes, low, high = self._harmonic_mean(), self.stakes(), 0.0, 0.0
        p = mean * (1 + _ALLOWANCE * math.sqrt(mean))
        for name, part in parts.items():
            known = part.method != Method.APPROXIMATE and part.low > 0
            low += stakes[name] * (part.p / part.low if known else 1)
            high += stakes[name] * (part.p / part.high if known else 1)
        if parts[max(parts, key=stakes.__getitem__)].method == Method.FLOOR:
            return Estimate(p, 0.0, min(p / high, 1.0), Method.FLOOR)
        return Estimate(p, p / low, min(p / high, 1.0), Method.COMBINATION)


@kernel
def _add_over_ranks(
    scores: Floats, order: Ints, tolerance: float, share: float, totals: Floats
) -> None:
    """Adds one part's share ÷ rank to each arrangement's total. Ties take the worst rank."""
    under = 0
    for index in order:
        while scores[order[under]] < scores[index] - tolerance:
            under += 1
        totals[index] += share / (len(scores) - under)
