"""Draws a study's people from a population in which some regions affect the trait."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.errors import UsageError
from spa_cli.simulation import scenarios
from spa_cli.simulation.calls import draw_counts
from spa_cli.simulation.scenarios import EffectSizes, Scenario

_SCREENED_FOR_A_CASE = 50  # in a round; the baseline risk is 1 in 100
_ROUND = range(2_000, 50_001)
_PATIENCE = 1_000_000  # people to screen before giving up on a group that hardly exists
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class PlantedRegion:
    scenario: Scenario
    maf: Floats  # in the population, of all its variants
    effect_scale: float = 1.0

    @property
    def causal_maf(self) -> Floats:
        return self.maf[: self.scenario.n_causal]


@dataclass(frozen=True)
class People:
    """Variants that are not causal are independent of all this, and so can be drawn later."""

    trait: Floats
    exposed: Ints
    causal_counts: Sequence[Ints]  # for each planted region, causal variants × people
    covariates: dict[str, Floats]


def draw_people(
    rng: np.random.Generator, planted: Sequence[PlantedRegion], n_people: int, binary: bool
) -> People:
    draw = _cases_and_controls if binary else _measured
    return draw(rng, planted, n_people)


def _measured(rng: np.random.Generator, planted: Sequence[PlantedRegion], n_people: int) -> People:
    exposed, counts, effect = _population(rng, planted, n_people, scenarios.SLOPES)
    u1, u2 = rng.standard_normal(n_people), rng.integers(2, size=n_people).astype(np.float64)
    trait = scenarios.COVARIATE_SLOPE * (u1 + u2) + effect + rng.standard_normal(n_people)
    return People(trait, exposed, counts, {"U1": u1, "U2": u2})


def _cases_and_controls(
    rng: np.random.Generator, planted: Sequence[PlantedRegion], n_people: int
) -> People:
    """Screen the population until half the places hold cases and the others controls."""
    is_case = rng.permutation(n_people) < n_people // 2
    exposed = np.empty(n_people, np.int8)
    counts = [np.empty((region.scenario.n_causal, n_people), np.int8) for region in planted]
    vacant = {status: np.flatnonzero(is_case == status) for status in (True, False)}
    screened = 0
    while most_vacant := max(map(len, vacant.values())):
        size = int(np.clip(_SCREENED_FOR_A_CASE * most_vacant, _ROUND[0], _ROUND[-1]))
        their_exposure, their_counts, effect = _population(rng, planted, size, scenarios.LOG_ODDS)
        log_odds = scenarios.BASELINE_LOG_ODDS + effect
        if any(region.scenario.exposure for region in planted):
            log_odds += scenarios.EXPOSURE_LOG_ODDS * their_exposure
        affected = rng.random(size) < 0.5 + 0.5 * np.tanh(log_odds / 2)
        screened += size
        for status, places in vacant.items():
            chosen = np.flatnonzero(affected == status)[: len(places)]
            filled, vacant[status] = np.split(places, [len(chosen)])
            exposed[filled] = their_exposure[chosen]
            for ours, theirs in zip(counts, their_counts, strict=True):
                ours[:, filled] = theirs[:, chosen]
            if len(vacant[status]):
                _check_found(status, n_people // 2 - len(vacant[status]), screened)
    return People(is_case.astype(np.float64), exposed, counts, {})


def _population(
    rng: np.random.Generator, planted: Sequence[PlantedRegion], size: int, sizes: EffectSizes
) -> tuple[Ints, list[Ints], Floats]:
    """Random people's exposure, causal genotypes, and the sum of the regions' effects."""
    exposed = rng.integers(2, size=size, dtype=np.int8)
    counts = [draw_counts(rng, region.causal_maf, size) for region in planted]
    effect = np.zeros(size)
    for region, own in zip(planted, counts, strict=True):
        effect += region.effect_scale * region.scenario.effect(own, region.maf, exposed, sizes)
    return exposed, counts, effect


def _check_found(cases: bool, found: int, screened: int) -> None:
    if screened >= _PATIENCE and found < _LEAST_SHARE * screened:
        raise UsageError(
            f"Hardly anyone in this population is a {'case' if cases else 'control'}. "
            "Lower --effect-scale or --maf-range, or list fewer scenarios."
        )
