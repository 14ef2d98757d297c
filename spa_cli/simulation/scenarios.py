"""The two null models and eight scenarios of Table S1 in Fan and Lo (2013), and draws from them.

A scenario says what a region's first few variants do to the trait. Variants are independent and in
Hardy-Weinberg equilibrium. A quantitative trait is measured in a random sample of the population.
For a binary trait, the population is screened until half the sample are cases.
"""

from collections.abc import Sequence
from math import log
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spa_cli.arrays import Floats, Ints
from spa_cli.errors import UsageError
from spa_cli.settings import between, require

BASELINE_LOG_ODDS = log(1 / 99)
EXPOSURE_LOG_ODDS = log(2)
COVARIATE_SLOPE = 0.5  # of U1 and of U2
SAMPLE_SIZE = between(4, 5_000_000)
_SCREENED_FOR_A_CASE = 50  # in a round; the baseline risk is 1 in 100
_ROUND = range(2_000, 50_001)
_MAX_SCREENED = 1_000_000  # people to screen before giving up on a group that hardly exists
_LEAST_SHARE = 1e-4


class EffectSizes(NamedTuple):
    constant: float
    per_decade: float  # times |log10 MAF|
    pair: float


LOG_ODDS = EffectSizes(constant=log(3), per_decade=log(5) / 4, pair=log(5))
SLOPES = EffectSizes(constant=0.8, per_decade=0.4, pair=1.5)


class Scenario(NamedTuple):
    """What a region's first variants do to the trait. The others do nothing."""

    marginal: tuple[float, ...] = ()  # a multiple of the effect size for each variant
    constant: bool = False  # or else rarer variants have larger effects
    interacting: tuple[int, int] = (0, 0)  # each of so many variants with each of so many next
    exposure: bool = False  # it has an effect of its own, and variants act only in the exposed
    mafs: tuple[float, float] = (0.0001, 0.01)  # uniform between these

    @property
    def n_causal(self) -> int:
        return max(len(self.marginal), sum(self.interacting))

    def effect(self, counts: Ints, maf: Floats, exposed: Ints, sizes: EffectSizes) -> Floats:
        """Each person's log odds ratio, or shift of the mean, from causal variants × people."""
        total = np.zeros(counts.shape[1])
        for variant, multiple in enumerate(self.marginal):
            size = sizes.constant if self.constant else -np.log10(maf[variant]) * sizes.per_decade
            total += multiple * size * counts[variant]
        if n_first := self.interacting[0]:
            carried = counts[: sum(self.interacting)] > 0
            first, second = carried[:n_first], carried[n_first:]
            # The paper's sign is (-1)^i, where i counts the first group's variants from 1.
            signed = first[1::2].sum(0, np.int8) - first[::2].sum(0, np.int8)
            total += sizes.pair * (signed * second.sum(0, np.int8))
        return total * exposed if self.exposure else total


_RISK, _PROTECTIVE = (1.0,) * 5, (-1.0,) * 5
_ONE_PERCENT = (0.01, 0.01)

SCENARIOS = {
    "null1": Scenario(),
    "null2": Scenario(exposure=True),
    "1": Scenario(_RISK, constant=True),
    "2": Scenario(_RISK),
    "3": Scenario(_RISK + _PROTECTIVE),
    "4": Scenario(interacting=(5, 5), mafs=_ONE_PERCENT),
    "5": Scenario(interacting=(6, 9), mafs=_ONE_PERCENT),
    # The paper's text gives this scenario a MAF of 0.01, though the note to Table S1 omits it.
    "6": Scenario((0.1, 0.1, -0.1, -0.1, -0.1), interacting=(6, 9), mafs=_ONE_PERCENT),
    "7": Scenario(_RISK, exposure=True),
    "8": Scenario(_RISK + _PROTECTIVE, exposure=True),
}


def check_study(scenarios: Sequence[str], trait_type: str, n_variants: int) -> None:
    for name in scenarios:
        if name not in SCENARIOS:
            known = ", ".join(SCENARIOS)
            raise UsageError(f"--scenario: there is no scenario '{name}'. They are {known}.")
        if SCENARIOS[name].exposure and trait_type != "binary":
            raise UsageError(
                f"The paper defines scenario {name} for a binary trait only. "
                "Give --trait-type binary."
            )
        least = max(1, SCENARIOS[name].n_causal)
        require(n_variants >= least, "n_variants", f"at least {least} in scenario {name}")


def draw_counts(rng: np.random.Generator, maf: Floats, n_people: int) -> csr_array:
    """Counts of minor alleles, variants × people, at a cost that follows the carriers.

    A Poisson number of uniform hits, at this rate, reaches each chromosome independently and with
    a probability of exactly the MAF.
    """
    hits = rng.poisson(-np.log1p(-maf) * 2 * n_people)
    offsets = np.repeat(np.arange(len(maf)) * 2 * n_people, hits)
    chromosomes = np.sort(offsets + rng.integers(2 * n_people, size=len(offsets)))
    distinct = chromosomes[np.diff(chromosomes, prepend=-1) > 0]
    alleles = np.ones(len(distinct), np.int8)  # a homozygote's two are added up
    return csr_array((alleles, np.divmod(distinct // 2, n_people)), (len(maf), n_people))


class PlantedRegion(NamedTuple):
    scenario: Scenario
    maf: Floats  # in the population, of all its variants
    effect_scale: float = 1.0

    @property
    def causal_maf(self) -> Floats:
        return self.maf[: self.scenario.n_causal]


class People(NamedTuple):
    """Variants that are not causal are independent of all this, and so can be drawn later."""

    trait: Floats
    exposed: Ints
    causal_counts: Sequence[Ints]  # for each planted region, causal variants × people
    covariates: dict[str, Floats]


def draw_people(
    rng: np.random.Generator, planted: Sequence[PlantedRegion], n_people: int, binary: bool
) -> People:
    if binary:
        return _cases_and_controls(rng, planted, n_people)
    exposed, counts, effect = _population(rng, planted, n_people, SLOPES)
    u1, u2 = rng.standard_normal(n_people), rng.integers(2, size=n_people).astype(np.float64)
    trait = COVARIATE_SLOPE * (u1 + u2) + effect + rng.standard_normal(n_people)
    return People(trait, exposed, counts, {"U1": u1, "U2": u2})


def _cases_and_controls(
    rng: np.random.Generator, planted: Sequence[PlantedRegion], n_people: int
) -> People:
    """Screen the population until half the sample are cases and the others controls."""
    is_case = rng.permutation(n_people) < n_people // 2
    exposed = np.empty(n_people, np.int8)
    counts = [np.empty((region.scenario.n_causal, n_people), np.int8) for region in planted]
    vacant = {status: np.flatnonzero(is_case == status) for status in (True, False)}
    screened = 0
    while most_vacant := max(map(len, vacant.values())):
        size = int(np.clip(_SCREENED_FOR_A_CASE * most_vacant, _ROUND[0], _ROUND[-1]))
        their_exposure, their_counts, effect = _population(rng, planted, size, LOG_ODDS)
        log_odds = BASELINE_LOG_ODDS + effect
        if any(region.scenario.exposure for region in planted):
            log_odds += EXPOSURE_LOG_ODDS * their_exposure
        affected = rng.random(size) < 0.5 + 0.5 * np.tanh(log_odds / 2)
        screened += size
        for status, indices in vacant.items():
            chosen = np.flatnonzero(affected == status)[: len(indices)]
            filled, vacant[status] = np.split(indices, [len(chosen)])
            exposed[filled] = their_exposure[chosen]
            for ours, theirs in zip(counts, their_counts, strict=True):
                ours[:, filled] = theirs[:, chosen]
            share = (n_people // 2 - len(vacant[status])) / screened
            if len(vacant[status]) and screened >= _MAX_SCREENED and share < _LEAST_SHARE:
                raise UsageError(
                    f"Hardly anyone in this population is a {'case' if status else 'control'}. "
                    "Lower --effect-scale or --maf-range, or list fewer scenarios."
                )
    return People(is_case.astype(np.float64), exposed, counts, {})


def _population(
    rng: np.random.Generator, planted: Sequence[PlantedRegion], size: int, sizes: EffectSizes
) -> tuple[Ints, list[Ints], Floats]:
    """Random people's exposure, causal genotypes, and the sum of the regions' effects."""
    exposed = rng.integers(2, size=size, dtype=np.int8)
    counts = [draw_counts(rng, region.causal_maf, size).toarray() for region in planted]
    effect = np.zeros(size)
    for region, own in zip(planted, counts, strict=True):
        effect += region.effect_scale * region.scenario.effect(own, region.maf, exposed, sizes)
    return exposed, counts, effect
