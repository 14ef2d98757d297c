"""How often each test rejects in a scenario, through the engine that `run` uses."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from math import ceil, nan, sqrt

import numpy as np

from spa_cli.arrays import Floats
from spa_cli.errors import UsageError, counted
from spa_cli.logs import progress_bar
from spa_cli.settings import PermutationSettings
from spa_cli.simulation.calls import Calls, draw_calls
from spa_cli.simulation.people import People, PlantedRegion, draw_people
from spa_cli.simulation.scenarios import SCENARIOS
from spa_cli.simulation.settings import PowerSettings
from spa_cli.stats.carriers import Carriers
from spa_cli.stats.null.model import Adjustment, fit_null
from spa_cli.stats.permutation.engine import permute_regions
from spa_cli.stats.scores.model import Design
from spa_cli.stats.scores.registry import SCORES, build_scores, schemes_behind, scores_behind
from spa_cli.threads import Workers

log = logging.getLogger(__name__)

COLUMNS = ("trait", "scenario", "samples", "alpha", "test", "rate", "se")
_HITS_AT_ALPHA = 20
_FEWEST_PERMUTATIONS = 999
_ADJUSTED_FOR_EXPOSURE = ("skat", "skatint")  # as in the paper


@dataclass(frozen=True)
class Rate:
    """The share of replicates with p <= alpha: power, or under a null model type I error."""

    trait: str
    scenario: str
    samples: int
    alpha: float
    test: str
    rate: float
    se: float


@dataclass(frozen=True)
class Replicate:
    people: People
    carriers: Carriers | None  # None if no one carries any variant
    seed: int  # of its permutations


def estimate_power(settings: PowerSettings, workers: Workers) -> list[Rate]:
    _check_tests(settings)
    studies = list(product(dict.fromkeys(settings.scenario), dict.fromkeys(settings.n_samples)))
    log.info(
        "%s of %s, with up to %s each",
        counted(settings.replicates, "replicate"),
        counted(len(studies), "study", "studies"),
        counted(most_permutations(min(settings.alpha)), "permutation"),
    )
    rates: list[Rate] = []
    untested: Counter[str] = Counter()
    with progress_bar(len(studies) * settings.replicates, "replicate") as bar:
        for scenario, n_people in studies:
            p_values = []
            task = partial(replicate_p_values, settings, scenario, n_people)
            for outcome in workers.map(task, range(settings.replicates)):
                p_values.append(outcome)
                bar.update()
            table = np.array(p_values)
            rates += rejection_rates(settings, scenario, n_people, table)
            untested.update(dict(zip(settings.tests, np.isnan(table).sum(0).tolist(), strict=True)))
    for test, count in (+untested).items():
        log.info(
            "%s had no p-value, and so did not reject, in %s", test, counted(count, "replicate")
        )
    return rates


def table_lines(rates: Sequence[Rate]) -> Iterator[str]:
    yield "\t".join(COLUMNS) + "\n"
    for row in rates:
        cell = f"{row.trait}\t{row.scenario}\t{row.samples}\t{row.alpha:g}\t{row.test}"
        yield f"{cell}\t{row.rate:.6g}\t{row.se:.3g}\n"


def most_permutations(alpha: float) -> int:
    """One less than a multiple of 1/alpha, so that a p-value can equal alpha."""
    return max(ceil(round(_HITS_AT_ALPHA / alpha, 6)) - 1, _FEWEST_PERMUTATIONS)


def draw_replicate(settings: PowerSettings, scenario: str, n_people: int, number: int) -> Replicate:
    """It depends on neither the tests nor the other studies that were asked for."""
    binary = settings.trait_type == "binary"
    stream = (list(SCENARIOS).index(scenario), int(binary), n_people, number)
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=stream))
    model = SCENARIOS[scenario]
    region = PlantedRegion(model, rng.uniform(*model.mafs, settings.n_variants))
    people = draw_people(rng, [region], n_people, binary)
    causal = Calls.from_counts(people.causal_counts[0])
    neutral = draw_calls(rng, region.maf[model.n_causal :], n_people)
    return Replicate(people, _carriers([causal, neutral], n_people), int(rng.integers(2**63)))


def _carriers(blocks: Sequence[Calls], n_people: int) -> Carriers | None:
    """Every variant that has a carrier, however frequent it came out."""
    carried = [
        (calls, slice(start, stop))
        for calls in blocks
        for start, stop in pairwise(calls.starts.tolist())
        if stop > start
    ]
    if not carried:
        return None
    people = [calls.people[part] for calls, part in carried]
    copies = [calls.copies[part] for calls, part in carried]
    maf = np.array([each.sum() for each in copies]) / (2 * n_people)
    return Carriers.from_lists(people, copies, maf, n_people)


def replicate_p_values(
    settings: PowerSettings, scenario: str, n_people: int, number: int
) -> list[float]:
    replicate = draw_replicate(settings, scenario, n_people, number)
    if replicate.carriers is None:
        return [nan] * len(settings.tests)
    people = replicate.people
    design = Design(settings.trait_type == "binary", people.exposed.astype(np.int32))
    permutations = PermutationSettings(None, most_permutations(min(settings.alpha)), replicate.seed)
    adjusted = _ADJUSTED_FOR_EXPOSURE if SCENARIOS[scenario].exposure else ()
    analyses = [
        ([test for test in settings.tests if test not in adjusted], {}),
        ([test for test in settings.tests if test in adjusted], {"exposure": people.exposed}),
    ]
    found: dict[str, float] = {}
    for tests, covariates in analyses:
        if tests:
            schemes = schemes_behind(tests)
            shuffles = fit_null("trait", people.trait, design, Adjustment(covariates), schemes)
            scores = build_scores(replicate.carriers, design, tests)
            [(_, result)] = permute_regions([scores], shuffles, permutations, Workers(), tail=False)
            found |= {test: estimate.p for test, estimate in result.estimates.items()}
    return [found.get(test, nan) for test in settings.tests]


def rejection_rates(
    settings: PowerSettings, scenario: str, n_people: int, table: Floats
) -> Iterator[Rate]:
    for alpha in dict.fromkeys(settings.alpha):
        for test, rate in zip(
            settings.tests, np.mean(table <= alpha, axis=0).tolist(), strict=True
        ):
            se = sqrt(rate * (1 - rate) / len(table))
            yield Rate(settings.trait_type, scenario, n_people, alpha, test, rate, se)


def _check_tests(settings: PowerSettings) -> None:
    for name in scores_behind(settings.tests):
        if SCORES[name].binary_only and settings.trait_type != "binary":
            raise UsageError(
                f"The test {name} compares cases with controls. Take it out of --tests, or give "
                "--trait-type binary."
            )
