"""Finds where residuals that are to be exchanged differ in spread.

Risk bins compare people of one mean. If, among them, one ancestry has the larger residuals, so do
the carriers of its variants, and every such region looks associated.
"""

import numpy as np
from scipy.special import fdtrc

from spa_cli.arrays import Floats, Ints
from spa_cli.stats.null.least_squares import Covariates, LeastSquares, group_means, renumbered

_EVIDENCE = 0.01
_STEPS = 8
_WIDEST = np.log(8)  # a covariate's outliers must not be scaled without end
_ROUNDING = 1e-9


def relative_spread(residuals: Floats, groups: Ints, covariates: Covariates) -> Floats | None:
    """Each person's expected |residual| over their group's, or None if covariates do not tell.

    The model is log-linear, fitted as a gamma regression. Residuals are of the order of 1.
    """
    usual = group_means(np.abs(residuals), groups)
    varying = usual > _ROUNDING * usual.max()
    sizes, groups = np.abs(residuals[varying]) / usual[varying], renumbered(groups[varying])
    model = LeastSquares({name: column[varying] for name, column in covariates.items()}, groups)
    if not _explains(model, sizes - group_means(sizes, groups)):
        return None
    logs = np.zeros(len(sizes))
    for _ in range(_STEPS):
        logs = np.clip(logs + model.fit(sizes * np.exp(-logs) - 1), -_WIDEST, _WIDEST)
    spread = np.ones(len(residuals))
    spread[varying] = np.exp(logs)
    return spread


def _explains(model: LeastSquares, response: Floats) -> bool:
    """The F test of all slopes. In a pair both residuals have one size, and nothing is left."""
    spare = len(response) - model.n_parameters
    if not model.n_slopes or spare <= 0 or response.std() < _ROUNDING:
        return False
    fitted = model.fit(response)
    left = max(float(np.var(response - fitted)), _ROUNDING**2)
    ratio = (np.var(fitted) / model.n_slopes) / (left / spare)
    return bool(fdtrc(model.n_slopes, spare, ratio) < _EVIDENCE)
