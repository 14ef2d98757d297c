"""Linear and logistic regression of a trait on its covariates and strata, for the fitted values.

Where the fit cannot be made, the message names the covariate at fault.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.errors import DataError, counted, examples
from spa_cli.stats.null.least_squares import Covariates, LeastSquares, is_category

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_CONVERGED = 1e-9  # the largest change of a risk in one step
_CERTAIN = 1e-7  # a risk this close to the outcome is on its way there
_LEAST_WEIGHT = 1e-15
_LONGEST_STEP = 4.0  # in log odds, away from anyone's outcome
_NOTHING_LEFT = 1e-10  # of the trait's variance
_ROUNDING = 1e-14
MOST_COLUMNS = 1_000


class NoConvergenceError(Exception):
    """Newton's method did not settle."""


def linear(model: LeastSquares, trait: Floats) -> Floats:
    """The fitted means: the trait itself where the model determines it."""
    fitted = model.fit(trait)
    fitted += model.fit(trait - fitted)  # wins back what nearly collinear columns lose
    return trait if np.var(trait - fitted) <= _NOTHING_LEFT * np.var(trait) else fitted


def logistic(model: LeastSquares, trait: Floats) -> Floats:
    """The fitted risks, by Newton's method. Each stratum has both cases and controls.

    Where covariates separate some people from the rest, as a category with no cases does, slopes
    grow without end but risks converge. Those people's risks are exactly their outcomes.
    """
    signs = 2 * trait - 1
    log_odds = np.full(len(trait), logit(trait.mean()))
    risks = expit(log_odds)
    for _ in range(_MOST_STEPS):
        step, _ = newton_step(model, log_odds, signs)
        log_odds = improved(log_odds, step, signs)
        if np.all(signs * log_odds > _CERTAIN):  # a multiple of these slopes predicts everyone
            return trait
        previous, risks = risks, expit(log_odds)
        if np.abs(risks - previous).max() < _CONVERGED:
            return np.where(np.abs(trait - risks) < _CERTAIN, trait, risks)
    raise NoConvergenceError


def newton_step(model: LeastSquares, log_odds: Floats, signs: Floats) -> tuple[Floats, Floats]:
    """The step in log odds, and the weights that the model now has. A case's sign is 1."""
    weights = np.maximum(expit(log_odds) * expit(-log_odds), _LEAST_WEIGHT)
    model.reweigh(weights)
    return model.fit(signs * expit(-signs * log_odds) / weights), weights


def loss(log_odds: Floats, signs: Floats) -> float:
    """Minus the log likelihood."""
    return float(np.logaddexp(0, -signs * log_odds).sum())


def improved(log_odds: Floats, step: Floats, signs: Floats) -> Floats:
    """Take the step, or as much of it as does not lower the likelihood beyond rounding."""
    # A small group at high risk overshoots to where its weights vanish, and the rest can hide that.
    against = float(np.max(-signs * step, where=signs * (log_odds + step) < 0, initial=0))
    step = step / max(1, against / _LONGEST_STEP)
    allowed = loss(log_odds, signs) * (1 + 1e-12)
    for _ in range(_MOST_HALVINGS):
        if loss(log_odds + step, signs) <= allowed:
            return log_odds + step
        step = step / 2
    raise NoConvergenceError


@dataclass(frozen=True)
class Problem:
    """A trait to fit, which varies in each of the strata 0, 1, ..."""

    name: str
    trait: Floats
    binary: bool
    covariates: Covariates
    strata: Ints


class Fit(NamedTuple):
    means: Floats
    left_out: dict[str, bool]  # of each such covariate, whether it is constant, or else collinear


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
    constant = {name: True for name in problem.covariates if name not in varying}
    return Fit(means, constant | dict.fromkeys(model.redundant, False))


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
