"""Fits one trait to its covariates and strata, or says why that cannot be done."""

from dataclasses import dataclass

import numpy as np

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.errors import DataError, counted, examples
from spa_cli.stats.least_squares import Covariates, LeastSquares, is_category
from spa_cli.stats.regression import NoConvergenceError, linear, logistic

MOST_COLUMNS = 1_000
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Problem:
    """A trait to fit, which varies in each of the strata 0, 1, ..."""

    name: str
    trait: Floats
    binary: bool
    covariates: Covariates
    strata: Ints


@dataclass(frozen=True)
class Fit:
    means: Floats
    constant: list[str]  # covariates that were left out
    collinear: list[str]


def varies_within(values: Floats, groups: Ints) -> Flags:
    """For each of the groups 0, 1, ..., whether its values differ."""
    sample = np.empty(int(groups.max()) + 1)
    sample[groups] = values
    return np.bincount(groups, values != sample[groups]) > 0


def fit_trait(problem: Problem) -> Fit:
    varying = {name: column for name, column in problem.covariates.items() if _varies(column)}
    _check_columns(problem, varying)
    model = LeastSquares(varying, problem.strata)
    if model.n_parameters >= len(problem.trait):
        raise DataError(
            f"The null model of '{problem.name}' has too many parameters: as many as the "
            f"{counted(len(problem.trait), 'person', 'people')} it is fitted to. Use fewer "
            "--covariates, fewer categories or wider --strata."
        )
    means = _means(problem, model)
    if np.array_equal(means, problem.trait):
        raise _determined(problem, varying)
    return Fit(means, [name for name in problem.covariates if name not in varying], model.redundant)


def _means(problem: Problem, model: LeastSquares) -> Floats:
    if not problem.binary or not model.n_slopes:  # the strata's means, under either model
        return linear(model, problem.trait)
    try:
        return logistic(model, problem.trait)
    except NoConvergenceError:
        raise DataError(
            f"The logistic null model of '{problem.name}' does not converge: its covariates "
            "nearly separate the cases from the controls. Use fewer --covariates, and look for "
            "extreme values in them."
        ) from None


def _varies(column: Floats | Ints) -> bool:
    low, high = float(column.min()), float(column.max())
    return high - low > (0 if is_category(column) else _ROUNDING * abs(high))


def _check_columns(problem: Problem, covariates: Covariates) -> None:
    widths = {
        name: len(np.unique(column)) - 1 if is_category(column) else 1
        for name, column in covariates.items()
    }
    if (total := sum(widths.values())) > MOST_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        fix = f"Move '{widest}' to --strata" if widths[widest] > 1 else "Use fewer --covariates"
        raise DataError(
            f"The null model of '{problem.name}' has too many parameters: its covariates need "
            f"{total:,}, and the limit is {MOST_COLUMNS:,}. {fix}."
        )


def _determined(problem: Problem, covariates: Covariates) -> DataError:
    def suffices(name: str) -> bool:
        alone = LeastSquares({name: covariates[name]}, problem.strata)
        return np.array_equal(_means(problem, alone), problem.trait)

    if culprit := next(filter(suffices, covariates), None):
        verb = "separates the cases from the controls of" if problem.binary else "determines"
        cause, fix = f"The covariate '{culprit}' {verb}", "Take it out of the covariates"
    else:
        verb = "separate the cases from the controls of" if problem.binary else "determine"
        cause = f"Together, the covariates ({examples(covariates, 6)}) {verb}"
        fix = "Use fewer, and none that the trait was derived from"
    return DataError(f"{cause} '{problem.name}', which leaves nothing to test. {fix}.")
