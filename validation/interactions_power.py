"""The power of the tests of interaction, beside that of a regression on the burden.

Every variant has the same mild main effect and the variance is constant, which is where the
regression is valid and at its best. It is a t test, or a likelihood ratio test.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, expit, stdtr

from spa_cli.arrays import Floats
from spa_cli.stats.carriers import sum_by
from validation.interactions_scenarios import (
    TRAITS,
    Cohort,
    Scenario,
    draw_cohort,
    draw_trait,
    p_values,
)

SCENARIO = Scenario("power", "mild", n_people=5_000, n_variants=80, largest=100)
ALPHAS = 0.05, 0.001


class Study(NamedTuple):
    test: str
    trait: str
    both_ways: bool
    size: float  # of each variant's interaction, in standard deviations or log odds


STUDIES = [
    Study(test, trait, both_ways, size * (times if both_ways else 1))
    for test, trait, size, times in (
        ("gxe_pure", "normal", 0.25, 2),
        ("gxe_pure", "1:5", 0.65, 2),
        ("gxg_pure", "normal", 0.5, 2.5),
        ("gxg_pure", "1:5", 1.1, 2.5),
        ("region pairs", "normal", 0.75, 2.5),
        ("region pairs", "1:5", 1.6, 2.5),
    )
    for both_ways in (False, True)
]


def trial(rng: np.random.Generator, study: Study) -> tuple[float, float]:
    """The p-values of the test and of the regression, on one cohort."""
    cohort = draw_cohort(rng, SCENARIO)
    count, binary = cohort.carriers.n_variants, TRAITS[study.trait] is not None
    signs, odd = np.ones(count), np.arange(count) % 2
    if study.both_ways:  # by turns, in order of frequency, so that they nearly cancel
        signs[np.lexsort((cohort.carriers.sizes, odd))] = np.resize([1, -1, -1, 1], count)
    burden, signed = cohort.summed(np.ones(count)), cohort.summed(signs)
    if study.test == "gxe_pure":
        main, term, planted = [burden], burden * cohort.exposure, signed * (cohort.exposure - 0.5)
    elif study.test == "gxg_pure":  # a pair's direction is the mean of its variants' signs
        own = cohort.carriers
        squares = sum_by(own.people[own.rows], own.copies**2, own.n_samples)
        main, term = [burden], (burden**2 - squares) / 2
        planted = term * signed / np.maximum(burden, 1)
    else:
        main = [cohort.summed(1.0 - odd), cohort.summed(1.0 * odd)]
        term, planted = main[0] * main[1], cohort.summed(signs * (1 - odd)) * main[1]
    trait = draw_trait(rng, cohort._replace(means=cohort.means + study.size * planted), study.trait)
    (p,) = p_values(cohort, trait, binary, (study.test,))
    return float(p), regression_p(cohort, trait, binary, [*main, term])


def regression_p(cohort: Cohort, trait: Floats, binary: bool, terms: list[Floats]) -> float:
    """Of the last term."""
    x = np.column_stack([np.ones(len(trait)), *cohort.covariates.values(), cohort.exposure, *terms])
    if binary:
        return float(chdtrc(1, max(_deviance(x[:, :-1], trait) - _deviance(x, trait), 0)))
    inverse, freedom = np.linalg.pinv(x.T @ x), len(x) - x.shape[1]
    slopes = inverse @ (x.T @ trait)
    error = np.sqrt(inverse[-1, -1] * np.sum((trait - x @ slopes) ** 2) / freedom)
    return float(2 * stdtr(freedom, -abs(slopes[-1]) / error))


def _deviance(x: Floats, trait: Floats) -> float:
    log_odds = np.zeros(len(x))
    for _ in range(6):
        risks = expit(log_odds)
        information = (x.T * risks * (1 - risks)) @ x + 1e-9 * np.eye(x.shape[1])
        log_odds += x @ np.linalg.solve(information, x.T @ (trait - risks))
    return 2 * float(np.logaddexp(0, (1 - 2 * trait) * log_odds).sum())
