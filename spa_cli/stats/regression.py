"""Linear and logistic regression, for their fitted values alone."""

import numpy as np
from scipy.special import expit, logit

from spa_cli.arrays import Floats
from spa_cli.stats.least_squares import LeastSquares

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_CONVERGED = 1e-9  # the largest change of a risk in one step
_CERTAIN = 1e-7  # a risk this close to the outcome is on its way there
_LEAST_WEIGHT = 1e-15
_LONGEST_STEP = 4.0  # in log odds, away from anyone's outcome
_NOTHING_LEFT = 1e-10  # of the trait's variance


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
