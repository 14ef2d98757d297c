"""The null model: what each person brings to a permutation, and with whom they may trade it.

The trait is regressed on the covariates, with an intercept for each stratum. People then exchange
residuals inside *risk bins*, which hold people of one stratum and of nearly one fitted value
(docs/adjustment.md). The fit is kept, so that effects and `explain` are adjusted as the test is.
"""

from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.errors import DataError, examples
from spa_cli.stats.forms import Cells
from spa_cli.stats.kinship import Kinship
from spa_cli.stats.null import risk_bins
from spa_cli.stats.null.curves import misfits, spline
from spa_cli.stats.null.diagnostics import NullLog
from spa_cli.stats.null.heteroscedasticity import relative_spread
from spa_cli.stats.null.least_squares import Covariates, centred, renumbered
from spa_cli.stats.null.regression import Problem, fit_trait, varies_within
from spa_cli.stats.null.whitening import UnfitError, in_large_family, whiten
from spa_cli.stats.permutation.draws import Shuffle
from spa_cli.stats.scores.model import Design
from spa_cli.stats.scores.registry import Scheme

_SPAN_RANGE = 1e-40, 1e40  # squares, times the weights' powers, must fit a float
_OUTLYING = 2.0  # standard deviations


@dataclass(frozen=True)
class Adjustment:
    """What to adjust for. A category's codes are integers, and a number's values are floats."""

    covariates: Mapping[str, Floats | Ints] = field(default_factory=dict)
    strata: Ints | None = None
    stratum_names: Sequence[str] = ()
    inverse_normal: bool = False
    kinship: Kinship | None = None  # with at least one pair


class Fitted(NamedTuple):
    """One regression, in the trait's units. Each array has an entry for each person."""

    covariates: Covariates  # those that were used
    strata: Ints  # 0, 1, ...; crossed with any relatedness classes, and local tests' levels
    means: Floats  # the trait itself where no other outcome is possible, as with a risk of 0
    residuals: Floats  # centred in the risk bins
    spread: Floats  # of a residual, relative to its bin's. What is permuted is their ratio
    shuffle: Shuffle


class Remedy(NamedTuple):
    """What is done about relatives, in the tests that rest on one fit."""

    shuffle: Shuffle
    mixing: Cells | None  # as in `Whitening`, if the shuffle is whitened
    unwhitened: Kinship | None  # the pairs of whom a score may hold only one


@dataclass(frozen=True)
class NullModel:
    """One trait, fitted once for the whole run."""

    name: str
    design: Design
    trait: Floats  # as analysed: after --inverse-normal, and less any huge offset
    fitted: Fitted  # without regard to the environment
    shuffles: Mapping[Scheme, Shuffle]  # residuals add up to 0
    curved: Sequence[str] = ()  # the covariates that have a spline in any test's model
    kinship: Kinship | None = None
    remedies: Mapping[Scheme, Remedy] = field(default_factory=dict)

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
        of_fits = {local: fitter.remedy(fit) for local, fit in fits.items()}
        curved = sorted(fitter.curved)
        fitter.log.muted = True  # if it is still to be fitted, no test of the run rests on it
        fitted = fits.get(False) or fitter.fit(local=False)
        # Only cases and controls are ever permuted raw. A quantitative trait's own values would
        # still follow the covariates inside each risk bin.
        shuffles = {
            scheme: Shuffle(fitter.trait, fits[scheme.local].shuffle.groups)
            if scheme.raw and design.binary
            else of_fits[scheme.local].shuffle
            for scheme in sorted(schemes)
        }
        remedies = {scheme: of_fits[scheme.local] for scheme in shuffles}
        return cls(
            name, design, fitter.trait, fitted, shuffles, curved, adjustment.kinship, remedies
        )

    def with_outliers_pulled_in(self) -> "NullModel":
        """For --gene-p. A long tail makes chance sums of a few people large, and so costs power.

        One function is applied to everyone, so those who could trade residuals still can.
        """
        if self.design.binary:
            return self
        values, groups = self.shuffles[Scheme()].values, self.shuffles[Scheme()].groups
        normal, unit = inverse_normal(values), values.std()
        limits = unit * np.minimum(normal, -_OUTLYING), unit * np.maximum(normal, _OUTLYING)
        shuffle = Shuffle(centred(values.clip(*limits), groups), groups)
        return replace(self, shuffles={**self.shuffles, Scheme(): shuffle})

    @cached_property
    def correlation(self) -> float:
        """Of two people's residuals, for each unit of their relatedness (Haseman and Elston)."""
        if self.kinship is None:
            return 0.0
        residuals, spread = self.fitted.residuals, np.sum(self.kinship.relatedness**2)
        covariance = np.sum(residuals * self.kinship.times(residuals)) / spread
        return max(float(covariance / np.mean(residuals**2)), 0)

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
        self.curved: set[str] = set()
        self._classes = adjustment.kinship.classes if adjustment.kinship else None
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
        if self._classes is not None:
            strata = crossed(strata, self._classes)
        elif given is None and not self._adjustment.covariates:
            shuffle = Shuffle(trait - trait.mean(), strata if levels is None else levels)
            return Fitted({}, strata, trait.mean() * even, shuffle.values, even, shuffle)
        if levels is not None:
            strata = crossed(strata, levels)
        return self._bent(strata, self._free(strata, levels is not None), levels is not None)

    def remedy(self, fit: Fitted) -> Remedy:
        if (kinship := self._adjustment.kinship) is None:
            return Remedy(fit.shuffle, None, None)
        try:
            if self._design.binary:
                raise UnfitError("the trait is binary")
            large = in_large_family(kinship)
            white = whiten(fit.shuffle, fit.strata, kinship.between(~large))
        except UnfitError as reason:
            self.log.unrelated_carriers(str(reason), kinship.share_kept().mean())
            return Remedy(fit.shuffle, None, kinship)
        self.log.whitened(white, int(large.sum()))
        return Remedy(white.shuffle, white.mixing, kinship.between(large) if large.any() else None)

    def _bent(self, strata: Ints, free: Flags, local: bool) -> Fitted:
        """Each number enters as a line, and then as a spline if the residuals still follow it."""
        fit = self._binary if self._design.binary else self._quantitative
        given = self._adjustment.covariates
        with self.log.held() as remarks:
            fitted = fit(given, strata, free, local)
        splines: dict[str, Covariates] = {}
        while True:
            numbers = {name: fitted.covariates[name] for name in given if name in fitted.covariates}
            followed = misfits(fitted.shuffle, numbers, self._design.binary)
            more = {name: spline(name, given[name]) for name in followed if name not in splines}
            if not more:
                break
            columns = ChainMap(*map(dict, [*more.values(), *splines.values(), given]))
            try:
                with self.log.held() as newer:
                    fitted = fit(columns, strata, free, local)
            except DataError:  # the curve would fit too well, or take too many parameters
                break
            splines, remarks = splines | more, newer
        self.log.release(remarks)
        self.log.curves(list(splines), followed)
        self.curved.update(splines)
        return fitted

    def _binary(self, given: Covariates, strata: Ints, free: Flags, local: bool) -> Fitted:
        risks, covariates = self._regress(self.trait, given, strata, free, local)
        # Those whose covariates allow one outcome only must not be handed the other.
        certain = free & (risks == self.trait)
        self.log.foregone(self.trait, certain)
        apart = crossed(strata, np.where(certain, 1 + self.trait, 0).astype(np.int32))
        residuals, groups = self._binned(self.trait, risks, apart)
        even = np.ones(len(risks))
        return Fitted(covariates, strata, risks, residuals, even, Shuffle(residuals, groups))

    def _quantitative(self, given: Covariates, strata: Ints, free: Flags, local: bool) -> Fitted:
        mean, unit = self.trait.mean(), float(self.trait.std())
        standard = (self.trait - mean) / unit
        means, covariates = self._regress(standard, given, strata, free, local)
        residuals, groups = self._binned(standard, means, strata)
        scaled, spread = residuals, np.ones(len(means))
        if covariates and (uneven := relative_spread(residuals, groups, covariates)) is not None:
            self.log.info("the spread follows the covariates, so residuals are scaled to match")
            scaled, spread = centred(residuals / uneven, groups), uneven
        if not self._adjustment.inverse_normal:
            self.log.skew(scaled[free])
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
        sources = ["--strata"] * (given is not None) + ["the environment"] * local
        if not (source := " and ".join(sources + ["relatedness"] * (self._classes is not None))):
            return free
        if not free.any():
            raise DataError(
                f"'{self._name}' does not vary inside any group of {source}, which leaves nothing "
                "to permute. Use fewer or wider groups, and none that follows the trait."
            )
        constant = []
        if given is not None and names and not local and self._classes is None:
            constant = [names[code] for code in np.unique(given[~free])]
        self.log.constant_groups(strata, free, source, constant)
        self.log.small_groups(strata, source)
        return free

    def _regress(
        self, trait: Floats, given: Covariates, strata: Ints, free: Flags, local: bool
    ) -> tuple[Floats, Covariates]:
        """Everyone's fitted value, and the covariates that went into it."""
        chosen = slice(None) if free.all() else free  # a slice copies nothing
        covariates = {name: column[chosen] for name, column in given.items()}
        strata = renumbered(strata[chosen])
        problem = Problem(self._name, trait[chosen], self._design.binary, covariates, strata)
        means = trait.copy()
        means[chosen], left_out = fit_trait(problem)
        named = {name: why for name, why in left_out.items() if name in self._adjustment.covariates}
        self.log.left_out(
            named, self._adjustment.strata is not None, self._classes is not None, local
        )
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


def crossed(one: Ints, other: Ints) -> Ints:
    return renumbered(one.astype(np.int64) * (int(other.max()) + 1) + other)
