"""Whom a regression can learn from, and what it expects of them before any genotype is seen."""

from dataclasses import replace

import numpy as np

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.stats.null.heteroscedasticity import relative_spread
from spa_cli.stats.null.least_squares import centred, renumbered
from spa_cli.stats.null.regression import Problem, fit_trait, varies_within


def among(problem: Problem, chosen: Flags) -> Problem:
    """The same problem for some of its people, without the covariates that they all share."""
    columns = {name: column[chosen] for name, column in problem.covariates.items()}
    return replace(
        problem,
        trait=problem.trait[chosen],
        covariates={name: column for name, column in columns.items() if np.ptp(column) > 0},
        strata=renumbered(problem.strata[chosen]),
    )


def null_means(problem: Problem) -> Floats:
    """The fitted values. Where no other outcome is possible, as with a risk of 0, the trait."""
    means = problem.trait.astype(np.float64)
    free = varies_within(problem.trait, problem.strata)[problem.strata]
    if free.any():
        means[free] = fit_trait(among(problem, free)).means
    return means


def null_residuals(problem: Problem, bins: Ints) -> tuple[Floats, Floats]:
    """A quantitative trait's residuals, and each one's spread relative to its risk bin's.

    The run permutes their ratio. An effect is in the trait's units only in the residuals.
    """
    trait = problem.trait - problem.trait.min()  # a huge offset would round the fitted values
    residuals = centred(trait - null_means(replace(problem, trait=trait)), bins)
    residuals *= varies_within(trait, bins)[bins]
    spread = relative_spread(residuals, bins, problem.covariates) if problem.covariates else None
    return residuals, np.ones(len(trait)) if spread is None else spread
