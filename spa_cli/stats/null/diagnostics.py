"""Checks a fitted null model for what could spoil the permutations, and tells the user."""

import logging
from functools import partialmethod

import numpy as np
from scipy.special import chdtri

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.errors import counted, examples
from spa_cli.stats.null.least_squares import Covariates, centred, group_means, is_category

log = logging.getLogger(__name__)

_SMALL_GROUP = 5
_STRONG_SKEW = 2.0
# Where risk bins are too coarse: a skew past that of one case to three controls, in many strata
# that are each too small to resolve their extremes.
_SOME_SKEW = 1.0
_MANY_STRATA = 10
_AMPLE_STRATUM = 1_000


class NullLog:
    """Says each thing once, though the models of global and of local tests may both find it."""

    def __init__(self, trait: str) -> None:
        self._trait = trait
        self._said: set[str] = set()
        self.muted = False

    def _say(self, level: int, text: str, topic: str = "") -> None:
        if not self.muted and (topic or text) not in self._said:
            self._said.add(topic or text)
            log.log(level, f"{self._trait}: {text}")

    info, warning = partialmethod(_say, logging.INFO), partialmethod(_say, logging.WARNING)

    def constant_groups(self, strata: Ints, free: Flags, source: str, names: list[str]) -> None:
        if free.all():
            return
        say = self.info if free.mean() >= 0.5 else self.warning
        named = f" ({examples(names)})" if names else ""
        say(
            f"the trait does not vary in {counted(len(np.unique(strata[~free])), 'group')} of "
            f"{source}{named}, which leaves {counted(int(np.sum(~free)), 'person', 'people')} "
            "with a residual of 0"
        )

    def small_groups(self, strata: Ints, source: str) -> None:
        if (cramped := np.mean(np.bincount(strata)[strata] < _SMALL_GROUP)) > 0.5:
            self.warning(
                f"{cramped:.0%} of people are in groups of {source} with fewer than "
                f"{_SMALL_GROUP} members, so few carriers can move and power is low. Unless these "
                "are matched sets, use wider groups, or make some of them --covariates.",
                topic="small groups",
            )

    def left_out(self, constant: dict[str, bool], stratified: bool, local: bool) -> None:
        say, where = (self.info, " of local tests") if local else (self.warning, "")
        others = ["the strata"] * stratified + ["the environment"] * local + ["earlier covariates"]
        for name, is_constant in constant.items():
            reason = "constant" if is_constant else f"collinear with {' and '.join(others)}"
            say(f"the covariate '{name}' is {reason}, and is left out{where}", topic=f"'{name}'")

    def foregone(self, trait: Floats, certain: Flags) -> None:
        cases = int(trait[certain].sum())
        controls = int(certain.sum()) - cases
        if cases or controls:
            share = max(cases / trait.sum(), controls / np.sum(1 - trait))
            (self.warning if share > 0.25 else self.info)(
                f"the covariates predict {counted(cases, 'case')} and "
                f"{counted(controls, 'control')} with certainty (as in a category with no cases), "
                "so their residuals are 0",
                topic="certainty",
            )

    def skew(self, residuals: Floats) -> None:
        if abs(skewness := _skewness(residuals)) > _STRONG_SKEW:
            self.warning(
                f"the residuals are strongly skewed (skewness {skewness:.1f}), so a few extreme "
                "people can decide a p-value. Consider --inverse-normal.",
                topic="skew",
            )

    def coarse_bins(self, residuals: Floats, fitted: Floats, strata: Ints, groups: Ints) -> None:
        sizes = np.bincount(strata)
        if (
            len(sizes) > _MANY_STRATA
            and np.mean(sizes[strata] < _AMPLE_STRATUM) > 0.5
            and abs(_skewness(residuals)) > _SOME_SKEW
            and not np.allclose(centred(fitted, groups), 0)
        ):
            self.warning(
                "the trait is unbalanced or skewed, and its strata are too small to match people "
                "closely on their covariates. If allele frequencies follow a covariate inside the "
                "strata, p-values will be too small: move the --strata to --covariates, as "
                "categories."
            )

    def misfit(self, residuals: Floats, groups: Ints, covariates: Covariates, binary: bool) -> None:
        aspects = {"mean": residuals}
        if not binary:
            aspects["spread"] = centred(np.abs(residuals), groups)
        for aspect, values in aspects.items():
            for name in followed(values, groups, covariates):
                self.warning(
                    f"the residuals' {aspect} still follows '{name}', whose effect is not a "
                    "straight line. If allele frequencies follow it too, p-values will be too "
                    "small: add its square as a covariate.",
                    topic=f"misfit of '{name}'",
                )


def _skewness(centred_values: Floats) -> float:
    squares = centred_values**2
    return float(np.mean(squares * centred_values) / np.mean(squares) ** 1.5)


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
