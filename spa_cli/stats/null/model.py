"""The null model: what each person brings to a permutation, and with whom they may trade it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.errors import DataError, examples
from spa_cli.stats.null import risk_bins
from spa_cli.stats.null.diagnostics import NullLog
from spa_cli.stats.null.heteroscedasticity import relative_spread
from spa_cli.stats.null.least_squares import Covariates, centred, renumbered
from spa_cli.stats.null.regression import Problem, fit_trait, varies_within
from spa_cli.stats.permutation.draws import Shuffle
from spa_cli.stats.scores.model import Design
from spa_cli.stats.scores.registry import Scheme

_SPAN_RANGE = 1e-40, 1e40  # squares, times the weights' powers, must fit a float


@dataclass(frozen=True)
class Adjustment:
    """What to adjust for. A category's codes are integers, and a number's values are floats."""

    covariates: Mapping[str, Floats | Ints] = field(default_factory=dict)
    strata: Ints | None = None
    stratum_names: Sequence[str] = ()
    inverse_normal: bool = False


def fit_null(
    name: str, trait: Floats, design: Design, adjustment: Adjustment, schemes: Collection[Scheme]
) -> dict[Scheme, Shuffle]:
    """A shuffle for each of the schemes. Residuals add up to 0. `name` is the trait's.

    Only cases and controls are ever permuted raw. A quantitative trait's own values would still
    follow the covariates inside each risk bin.
    """
    model = _NullModel(name, trait, design, adjustment)
    residuals = {local: model.shuffle(local) for local in sorted({each.local for each in schemes})}
    return {
        scheme: Shuffle(model.trait, residuals[scheme.local].groups)
        if scheme.raw and design.binary
        else residuals[scheme.local]
        for scheme in sorted(schemes)
    }


def inverse_normal(values: Floats) -> Floats:
    """Normal quantiles at (rank − 1/2) / n. Ties share their mean rank."""
    _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(ties) - ties / 2) / len(values))[places]


class _NullModel:
    """A *cell* is a stratum, crossed for a local test with the environment's levels."""

    def __init__(self, name: str, trait: Floats, design: Design, adjustment: Adjustment) -> None:
        self._name, self._design, self._adjustment = name, design, adjustment
        self._log = NullLog(name)
        self.trait = trait
        if adjustment.inverse_normal and design.binary:
            self._log.warning("--inverse-normal is not applied, as the trait is binary")
        elif adjustment.inverse_normal:
            self.trait = inverse_normal(trait)
        elif not design.binary:
            self.trait = _fit_to_square(name, trait)

    def shuffle(self, local: bool) -> Shuffle:
        strata, levels = self._adjustment.strata, self._design.levels if local else None
        everyone = np.zeros(len(self.trait), np.int32)
        if strata is None and not self._adjustment.covariates:
            return Shuffle(self.trait - self.trait.mean(), everyone if levels is None else levels)
        cells = everyone if strata is None else renumbered(strata)
        if levels is not None:
            cells = _crossed(cells, levels)
        if self._design.binary:
            return self._binary(cells, local=levels is not None)
        return self._quantitative(cells, local=levels is not None)

    def _binary(self, cells: Ints, local: bool) -> Shuffle:
        free = self._free(cells, local)
        risks, covariates = self._fit(self.trait, cells, free, local)
        # Those whose covariates allow one outcome only must not be handed the other.
        certain = free & (risks == self.trait)
        self._log.foregone(self.trait, certain)
        cells = _crossed(cells, np.where(certain, 1 + self.trait, 0).astype(np.int32))
        residuals, groups = self._binned(self.trait, risks, cells)
        self._log.misfit(residuals, groups, covariates, binary=True)
        return Shuffle(residuals, groups)

    def _quantitative(self, cells: Ints, local: bool) -> Shuffle:
        free = self._free(cells, local)
        unit = float(self.trait.std())
        standard = (self.trait - self.trait.mean()) / unit
        means, covariates = self._fit(standard, cells, free, local)
        residuals, groups = self._binned(standard, means, cells)
        if covariates and (spread := relative_spread(residuals, groups, covariates)) is not None:
            self._log.info("the spread follows the covariates, so residuals are scaled to match")
            residuals = centred(residuals / spread, groups)
        if not self._adjustment.inverse_normal:
            self._log.skew(residuals[free])
        self._log.misfit(residuals, groups, covariates, binary=False)
        return Shuffle(unit * residuals, groups)

    def _binned(self, trait: Floats, fitted: Floats, cells: Ints) -> tuple[Floats, Ints]:
        """The residuals, centred in the final groups, and those groups."""
        groups = risk_bins.split(cells, fitted)
        varies = varies_within(trait, groups)
        if not varies.any():
            raise DataError(
                f"The covariates ({examples(self._adjustment.covariates, 6)}) determine "
                f"'{self._name}': it does not vary among people of like fitted value. Take out "
                "any that the trait was derived from."
            )
        # In a bin with no cases, y − fitted would hold the covariates and nothing else.
        residuals = np.where(varies[groups], centred(trait - fitted, groups), 0)
        if self._adjustment.strata is not None:
            self._log.coarse_bins(residuals, fitted, cells, groups)
        return residuals, groups

    def _free(self, cells: Ints, local: bool) -> Flags:
        """Who is in a cell where the trait varies."""
        strata, names = self._adjustment.strata, self._adjustment.stratum_names
        free = varies_within(self.trait, cells)[cells]
        source = " and ".join(["--strata"] * (strata is not None) + ["the environment"] * local)
        if not source:
            return free
        if not free.any():
            raise DataError(
                f"'{self._name}' does not vary inside any group of {source}, which leaves nothing "
                "to permute. Use fewer or wider groups, and none that follows the trait."
            )
        constant = []
        if strata is not None and names and not local:
            constant = [names[code] for code in np.unique(strata[~free])]
        self._log.constant_groups(cells, free, source, constant)
        self._log.small_groups(cells, source)
        return free

    def _fit(
        self, trait: Floats, cells: Ints, free: Flags, local: bool
    ) -> tuple[Floats, Covariates]:
        """Everyone's fitted value, and the covariates that went into it."""
        given = self._adjustment.covariates
        chosen = slice(None) if free.all() else free  # a slice copies nothing
        covariates = {name: column[chosen] for name, column in given.items()}
        strata = renumbered(cells[chosen])
        fit = fit_trait(Problem(self._name, trait[chosen], self._design.binary, covariates, strata))
        self._log.left_out(fit, self._adjustment.strata is not None, local)
        means = trait.copy()
        means[chosen] = fit.means
        left_out = {*fit.constant, *fit.collinear}
        return means, {name: column for name, column in given.items() if name not in left_out}


def _fit_to_square(name: str, trait: Floats) -> Floats:
    """The values, less any offset so large that their mean would be rounded against their span."""
    lowest, (least, most) = float(trait.min()), _SPAN_RANGE
    span = float(trait.max()) - lowest
    if not least <= span <= most:
        raise DataError(
            f"The values of '{name}' span {span:g}, and must span from {least:g} to {most:g}. "
            "Look for a code for missing values, rescale them, or give --inverse-normal."
        )
    return trait - lowest if abs(lowest) > 2 * span else trait  # an exact shift


def _crossed(one: Ints, other: Ints) -> Ints:
    return renumbered(one.astype(np.int64) * (int(other.max()) + 1) + other)
