"""The null model: what each person brings to a permutation, and with whom they may trade it.

The trait is regressed on the covariates, with an intercept for each stratum. People then exchange
residuals inside *risk bins*, which hold people of one stratum and of nearly one fitted value
(docs/adjustment.md). The fit is kept, so that effects and `explain` are adjusted as the test is.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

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


class Fitted(NamedTuple):
    """One regression, in the trait's units. Each array has an entry for each person."""

    covariates: Covariates  # those that were used
    strata: Ints  # 0, 1, ...; for local tests, crossed with the environment's levels
    means: Floats  # the trait itself where no other outcome is possible, as with a risk of 0
    residuals: Floats  # centred in the risk bins
    spread: Floats  # of a residual, relative to its bin's. What is permuted is their ratio
    shuffle: Shuffle


@dataclass(frozen=True)
class NullModel:
    """One trait, fitted once for the whole run."""

    name: str
    design: Design
    trait: Floats  # as analysed: after --inverse-normal, and less any huge offset
    fitted: Fitted  # without regard to the environment
    shuffles: Mapping[Scheme, Shuffle]  # residuals add up to 0

    @classmethod
    def fit(
        cls,
        name: str,
        trait: Floats,
        design: Design,
        adjustment: Adjustment,
        schemes: Collection[Scheme],
    ) -> "NullModel":
        fitter = _Fitter(name, trait, design, adjustment)
        fits = {local: fitter.fit(local) for local in sorted({each.local for each in schemes})}
        if False not in fits:
            fitter.log.muted = True  # no test of the run rests on this one
            fits[False] = fitter.fit(local=False)
        # Only cases and controls are ever permuted raw. A quantitative trait's own values would
        # still follow the covariates inside each risk bin.
        shuffles = {
            scheme: Shuffle(fitter.trait, fits[scheme.local].shuffle.groups)
            if scheme.raw and design.binary
            else fits[scheme.local].shuffle
            for scheme in sorted(schemes)
        }
        return cls(name, design, fitter.trait, fits[False], shuffles)

    @property
    def problem(self) -> Problem:
        """For a regression that adds a genotype to this one."""
        fitted = self.fitted
        return Problem(self.name, self.trait, self.design.binary, fitted.covariates, fitted.strata)


def inverse_normal(values: Floats) -> Floats:
    """Normal quantiles at (rank − 1/2) / n. Ties share their mean rank."""
    _, indices, ties = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(ties) - ties / 2) / len(values))[indices]


class _Fitter:
    def __init__(self, name: str, trait: Floats, design: Design, adjustment: Adjustment) -> None:
        self._name, self._design, self._adjustment = name, design, adjustment
        self.log = NullLog(name)
        self.trait = trait
        if adjustment.inverse_normal and design.binary:
            self.log.warning("--inverse-normal is not applied, as the trait is binary")
        elif adjustment.inverse_normal:
            self.trait = inverse_normal(trait)
        elif not design.binary:
            self.trait = _fit_to_square(name, trait)

    def fit(self, local: bool) -> Fitted:
        given, levels = self._adjustment.strata, self._design.levels if local else None
        trait, even = self.trait, np.ones(len(self.trait))
        strata = np.zeros(len(trait), np.int32) if given is None else renumbered(given)
        if given is None and not self._adjustment.covariates:
            shuffle = Shuffle(trait - trait.mean(), strata if levels is None else levels)
            return Fitted({}, strata, trait.mean() * even, shuffle.values, even, shuffle)
        if levels is not None:
            strata = _crossed(strata, levels)
        fit, local = self._binary if self._design.binary else self._quantitative, levels is not None
        return fit(strata, self._free(strata, local), local)

    def _binary(self, strata: Ints, free: Flags, local: bool) -> Fitted:
        risks, covariates = self._regress(self.trait, strata, free, local)
        # Those whose covariates allow one outcome only must not be handed the other.
        certain = free & (risks == self.trait)
        self.log.foregone(self.trait, certain)
        apart = _crossed(strata, np.where(certain, 1 + self.trait, 0).astype(np.int32))
        residuals, groups = self._binned(self.trait, risks, apart)
        self.log.misfit(residuals, groups, covariates, binary=True)
        even = np.ones(len(risks))
        return Fitted(covariates, strata, risks, residuals, even, Shuffle(residuals, groups))

    def _quantitative(self, strata: Ints, free: Flags, local: bool) -> Fitted:
        mean, unit = self.trait.mean(), float(self.trait.std())
        standard = (self.trait - mean) / unit
        means, covariates = self._regress(standard, strata, free, local)
        residuals, groups = self._binned(standard, means, strata)
        scaled, spread = residuals, np.ones(len(means))
        if covariates and (uneven := relative_spread(residuals, groups, covariates)) is not None:
            self.log.info("the spread follows the covariates, so residuals are scaled to match")
            scaled, spread = centred(residuals / uneven, groups), uneven
        if not self._adjustment.inverse_normal:
            self.log.skew(scaled[free])
        self.log.misfit(scaled, groups, covariates, binary=False)
        means = np.where(free, mean + unit * means, self.trait)
        shuffle = Shuffle(unit * scaled, groups)
        return Fitted(covariates, strata, means, unit * residuals, spread, shuffle)

    def _binned(self, trait: Floats, fitted: Floats, strata: Ints) -> tuple[Floats, Ints]:
        """The residuals, centred in the final groups, and those groups."""
        groups = risk_bins.split(strata, fitted)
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
            self.log.coarse_bins(residuals, fitted, strata, groups)
        return residuals, groups

    def _free(self, strata: Ints, local: bool) -> Flags:
        """Who is in a stratum where the trait varies."""
        given, names = self._adjustment.strata, self._adjustment.stratum_names
        free = varies_within(self.trait, strata)[strata]
        source = " and ".join(["--strata"] * (given is not None) + ["the environment"] * local)
        if not source:
            return free
        if not free.any():
            raise DataError(
                f"'{self._name}' does not vary inside any group of {source}, which leaves nothing "
                "to permute. Use fewer or wider groups, and none that follows the trait."
            )
        constant = []
        if given is not None and names and not local:
            constant = [names[code] for code in np.unique(given[~free])]
        self.log.constant_groups(strata, free, source, constant)
        self.log.small_groups(strata, source)
        return free

    def _regress(
        self, trait: Floats, strata: Ints, free: Flags, local: bool
    ) -> tuple[Floats, Covariates]:
        """Everyone's fitted value, and the covariates that went into it."""
        given = self._adjustment.covariates
        chosen = slice(None) if free.all() else free  # a slice copies nothing
        covariates = {name: column[chosen] for name, column in given.items()}
        strata = renumbered(strata[chosen])
        problem = Problem(self._name, trait[chosen], self._design.binary, covariates, strata)
        means = trait.copy()
        means[chosen], left_out = fit_trait(problem)
        self.log.left_out(left_out, self._adjustment.strata is not None, local)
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
