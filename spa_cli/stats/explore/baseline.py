"""Whom a regression can learn from, and what it expects of them before any genotype is seen."""

from dataclasses import replace

import numpy as np

from spa_cli.arrays import Flags, Floats
from spa_cli.stats.least_squares import renumbered
from spa_cli.stats.trait_fit import Problem, fit_trait, varies_within


def among(problem: Problem, chosen: Flags) -> Problem:
    """The same problem for some of its people, without the covariates that they all share."""
    columns = {name: column[chosen] for name, column in problem.covariates.items()}
    return replace(
        problem,
        trait=problem.trait[chosen],
        covariates={name: column for name, column in columns.items() if np.ptp(column) > 0},
        strata=renumbered(problem.strata[chosen]),
    )


def null_risks(problem: Problem) -> Floats:
    """A binary trait's fitted risks. Where no other outcome is possible, the risk is 0 or 1."""
    risks = problem.trait.astype(np.float64)
    free = varies_within(problem.trait, problem.strata)[problem.strata]
    if free.any():
        risks[free] = fit_trait(among(problem, free)).means
    return risks
