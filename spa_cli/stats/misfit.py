"""Finds covariates that residuals still follow, because their effect is no straight line."""

import numpy as np
from scipy.special import chdtri

from spa_cli.arrays import Floats, Ints
from spa_cli.stats.least_squares import Covariates, group_means, is_category

_DECILES = np.arange(1, 10) / 10
_CLEAR = float(chdtri(len(_DECILES), 1e-6))
_LEAST_SHARE = 1e-3  # of the variance: in a biobank, every model is detectably wrong


def followed(values: Floats, groups: Ints, covariates: Covariates) -> list[str]:
    """The numeric covariates whose tenths differ in the values, which are centred in groups."""
    variances = group_means(values**2, groups)
    threshold = max(_CLEAR, _LEAST_SHARE * len(values))
    return [
        name
        for name, column in covariates.items()
        if not is_category(column) and _chi_square(values, variances, column) > threshold
    ]


def _chi_square(values: Floats, variances: Floats, column: Floats | Ints) -> float:
    tenths = np.searchsorted(np.quantile(column, _DECILES, method="lower"), column)
    expected = np.bincount(tenths, variances)
    # Without a floor, one case in a tenth that expects almost none would be evidence enough.
    expected = np.maximum(expected, max(expected.mean(), 1e-12))
    return float(np.sum(np.bincount(tenths, values) ** 2 / expected))
