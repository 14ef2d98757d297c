"""The scores of interaction terms in a fit of main effects, and their p-value.

The carriers are split into *cells* that share no one. Each cell has the same few contrasts, from
which the whole model is projected out. Each score is turned into the normal deviate with the same
tail, so that a skewed trait or a rare disease cannot pass for evidence, and their squares add up.
"""

from functools import cached_property
from math import log1p, sqrt

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.stats.carriers import grouped, sum_by
from spa_cli.stats.interactions.design import predict_by_cell, sums_by_cell
from spa_cli.stats.interactions.main_effects import MOST_LEVERAGE, MainEffects
from spa_cli.stats.interactions.saddlepoint import Deviates, Outcomes, deviates_of, tail_of_squares

_INSEPARABLE = 1e-4  # the share of a contrast's variance that the main effects leave
_LEAST_VARIANCE = 1e-3
_OWN_SHARE = 0.5  # of a score's variance, that must come from its own cell


class Contrasts:
    """`cells` has each carrier's, or -1. `values` is carriers × contrasts, orthogonal in a cell."""

    def __init__(self, fit: MainEffects, cells: Ints, values: Floats) -> None:
        self.fit, self.cells, self.values = fit, cells, values
        self._n_cells, weighted = int(cells.max()) + 1, fit.weights[:, None] * values
        products = sums_by_cell(fit.rows, cells, weighted, self._n_cells, len(fit.ridges))
        flat = products.reshape(-1, len(fit.ridges))
        slopes = flat @ fit.covariance
        raw = self._by_cell(weighted * values).ravel()
        self.covariance = np.diag(raw) - slopes @ (flat + slopes * fit.ridges).T
        self.variances = self.covariance.diagonal()
        self.separable = self.variances > np.maximum(_INSEPARABLE * raw, _LEAST_VARIANCE)
        self.projected = values - predict_by_cell(fit.rows, cells, slopes.reshape(products.shape))
        self.scores = self._by_cell(fit.residuals[:, None] * values)

    def _by_cell(self, values: Floats) -> Floats:
        sums = [sum_by(self.cells + 1, column, self._n_cells + 1)[1:] for column in values.T]
        return np.column_stack(sums)

    @cached_property
    def _own_variances(self) -> Floats:
        return self._by_cell(self.fit.weights[:, None] * self.projected**2).ravel()

    def residuals_left(self) -> Floats:
        """The fit's residuals once these contrasts are fitted too. For a single cell."""
        slopes = self.scores.ravel() / np.where(self.separable, self.variances, np.inf)
        return self.fit.residuals - self.fit.weights * (self.projected @ slopes)

    def p_together(self) -> float:
        """For a single cell: every contrast counts alike."""
        deviates = self._deviates().of_equal_tail.ravel()
        if np.count_nonzero(self.separable) == 1 and not self.fit.baseline.binary:
            deviates[self.separable] = self._without_replacement(deviates[self.separable].item())
        return self._tail(deviates, np.flatnonzero(self.separable), np.ones(len(deviates)))

    def p_apart(self) -> float | None:
        """Larger cells count for more. None unless two cells have a score of their own."""
        # Elsewhere a few people outside the cell decide, and they are no normal term.
        used = np.flatnonzero(self.separable & (self._own_variances > _OWN_SHARE * self.variances))
        if len(np.unique(used // self.values.shape[1])) < 2:
            return None
        found = self._deviates()
        deviates = found.of_few_cases if self.fit.baseline.binary else found.of_equal_tail
        return self._tail(deviates.ravel(), used, np.sqrt(np.abs(self.variances)))

    def _tail(self, deviates: Floats, used: Ints, weights: Floats) -> float:
        errors = np.sqrt(self.variances[used])
        correlations = self.covariance[np.ix_(used, used)] / errors / errors[:, None]
        return tail_of_squares(deviates[used], correlations, weights[used])

    def _deviates(self) -> Deviates:
        fit, rest = self.fit, np.maximum(self.variances - self._own_variances, 0)
        freedom = 1 - np.minimum(fit.leverages, MOST_LEVERAGE)
        if fit.baseline.binary:
            # Fitted risks understate the variance by what the fit has used up.
            coefficients = self.projected * np.sqrt((fit.weights > 0) / freedom)[:, None]
            widened = self._by_cell(fit.weights[:, None] * coefficients**2).ravel()
            rest *= widened / np.maximum(self._own_variances, np.finfo(float).tiny)
            outcomes = Outcomes.of_risks(fit.risks)
        else:
            coefficients, free = self.projected * np.sqrt(fit.weights)[:, None], fit.free
            sample = fit.residuals[free] / np.sqrt((fit.weights * freedom)[free])
            rest *= max(1, float(np.mean(sample**2)))
            outcomes = Outcomes.of_sample(sample)
        starts, members = grouped(self.cells + 1, self._n_cells + 1)
        rest = rest.reshape(self.scores.shape)
        return deviates_of(self.scores, rest, (starts[1:], members), coefficients, outcomes)

    def _without_replacement(self, deviate: float) -> float:
        """The residuals that are drawn from hold the interaction too, which widens them.

        This undoes that as the t test does: from a correlation to its normal deviate.
        """
        own_share = (self._own_variances[self.separable] / self.variances[self.separable]).item()
        freedom = float(np.sum(1 - self.fit.leverages[self.fit.free])) / own_share**2
        explained = float(np.clip(deviate**2 / freedom, 1e-300, 0.5))
        return deviate * sqrt((1 - 1.5 / freedom) * -log1p(-explained) / explained)
