"""The null model: what each person brings to a permutation, and with whom they may trade it."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.errors import DataError, counted, examples
from spa_cli.stats import risk_bins
from spa_cli.stats.draws import Shuffle
from spa_cli.stats.least_squares import centred, renumbered
from spa_cli.stats.scores.model import Design
from spa_cli.stats.scores.registry import Scheme
from spa_cli.stats.trait_fit import Fit, Problem, fit_trait, varies_within

log = logging.getLogger(__name__)

_SMALL_STRATUM = 5
_STRONG_SKEW = 2.0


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
    """A shuffle for each of the schemes. Residuals add up to 0. `name` is the trait's."""
    if adjustment.inverse_normal and design.binary:
        log.warning(f"{name}: --inverse-normal is not applied, as the trait is binary")
    elif adjustment.inverse_normal:
        trait = inverse_normal(trait)
    model = _NullModel(name, trait, design, adjustment)
    residuals = {local: model.residuals(local) for local in sorted({s.local for s in schemes})}
    return {
        scheme: Shuffle(trait, residuals[scheme.local].groups)
        if scheme.raw
        else residuals[scheme.local]
        for scheme in sorted(schemes)
    }


def inverse_normal(values: Floats) -> Floats:
    """Normal quantiles at (rank − 1/2) / n. Ties share their mean rank."""
    _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(ties) - ties / 2) / len(values))[places]


class _NullModel:
    def __init__(self, name: str, trait: Floats, design: Design, adjustment: Adjustment) -> None:
        self._name, self._trait, self._design, self._adjustment = name, trait, design, adjustment
        self._said: set[str] = set()

    def residuals(self, local: bool) -> Shuffle:
        strata, levels = self._adjustment.strata, self._design.levels if local else None
        everyone = np.zeros(len(self._trait), np.int32)
        if strata is None and not self._adjustment.covariates:
            return Shuffle(self._trait - self._trait.mean(), everyone if levels is None else levels)
        cells = everyone if strata is None else renumbered(strata)
        if levels is not None:
            cells = _crossed(cells, levels)
        return self._adjusted(cells, local=levels is not None)

    def _adjusted(self, cells: Ints, local: bool) -> Shuffle:
        """Cells are the strata, crossed with the environment's levels for a local test."""
        binary = self._design.binary
        free = varies_within(self._trait, cells)[cells]
        self._review_cells(cells, free, local)
        unit = 1.0 if binary else float(self._trait.std())
        trait = self._trait if binary else (self._trait - self._trait.mean()) / unit
        chosen = slice(None) if free.all() else free  # a slice copies nothing
        covariates = {name: column[chosen] for name, column in self._adjustment.covariates.items()}
        fit = fit_trait(
            Problem(self._name, trait[chosen], binary, covariates, renumbered(cells[chosen]))
        )
        self._review_covariates(fit, local)
        means = trait.copy()
        means[chosen] = fit.means
        if binary:
            cells = self._without_foregone(cells, free & (means == trait))
        groups = risk_bins.split(cells, means)
        residuals = unit * centred(trait - means, groups)
        if not binary:
            self._review_skew(residuals[chosen])
        return Shuffle(residuals, groups)

    def _without_foregone(self, cells: Ints, foregone: Flags) -> Ints:
        """Set apart the cases, and the controls, whose covariates allow no other outcome."""
        if foregone.any():
            cases = int(self._trait[foregone].sum())
            controls = int(foregone.sum()) - cases
            share = max(cases / self._trait.sum(), controls / (1 - self._trait).sum())
            self._say(
                logging.WARNING if share > 0.25 else logging.INFO,
                f"the covariates predict {counted(cases, 'case')} and "
                f"{counted(controls, 'control')} with certainty (as in a category with no cases), "
                "so these people add nothing to a score",
            )
        return _crossed(cells, np.where(foregone, 1 + self._trait, 0).astype(np.int32))

    def _review_cells(self, cells: Ints, free: Flags, local: bool) -> None:
        strata = self._adjustment.strata
        options = " and ".join(["--strata"] * (strata is not None) + ["the environment"] * local)
        if not free.any():
            raise DataError(
                f"'{self._name}' does not vary inside any group of {options}, which leaves "
                "nothing to permute. Use fewer or wider groups, and none that follows the trait."
            )
        if not free.all():
            named = ""
            if strata is not None and not local and (names := self._adjustment.stratum_names):
                named = f" ({examples(names[code] for code in np.unique(strata[~free]))})"
            self._say(
                logging.INFO if free.mean() >= 0.5 else logging.WARNING,
                f"the trait does not vary in {counted(len(np.unique(cells[~free])), 'group')} of "
                f"{options}{named}, so {counted(int(np.sum(~free)), 'person', 'people')} "
                "cannot add to a score",
            )
        if options and (cramped := np.mean(np.bincount(cells)[cells] < _SMALL_STRATUM)) > 0.5:
            self._say(
                logging.WARNING,
                f"{cramped:.0%} of people are in groups of {options} with fewer than "
                f"{_SMALL_STRATUM} members, so few carriers can move and power is low. Unless "
                "these are matched sets, use wider groups, or make some of them --covariates.",
            )

    def _review_covariates(self, fit: Fit, local: bool) -> None:
        for name in fit.constant:
            self._say(logging.WARNING, f"the covariate '{name}' is constant, and is left out")
        others = "the strata and " if self._adjustment.strata is not None else ""
        for name in fit.collinear:
            text = f"the covariate '{name}' is collinear with {others}earlier covariates"
            if not local:
                self._say(logging.WARNING, f"{text}, and is left out")
            elif f"{text}, and is left out" not in self._said:
                self._say(
                    logging.INFO, f"{text} inside the environment's levels: local tests omit it"
                )

    def _review_skew(self, residuals: Floats) -> None:
        skew = np.mean((residuals / residuals.std()) ** 3)
        if abs(skew) > _STRONG_SKEW and not self._adjustment.inverse_normal:
            self._say(
                logging.WARNING,
                "the residuals are strongly skewed, so a few extreme people can decide a "
                "p-value. Consider --inverse-normal.",
            )

    def _say(self, level: int, text: str) -> None:
        """Once, though both models may find the same thing."""
        if text not in self._said:
            self._said.add(text)
            log.log(level, f"{self._name}: {text}")


def _crossed(one: Ints, other: Ints) -> Ints:
    return renumbered(one.astype(np.int64) * (int(other.max()) + 1) + other)
