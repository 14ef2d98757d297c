"""The two null models and eight scenarios of Table S1 in Fan and Lo (2013)."""

from dataclasses import dataclass
from math import log

import numpy as np

from spa_cli.arrays import Floats, Ints

BASELINE_LOG_ODDS = log(1 / 99)
EXPOSURE_LOG_ODDS = log(2)
COVARIATE_SLOPE = 0.5  # of U1 and of U2


@dataclass(frozen=True)
class EffectSizes:
    constant: float
    per_decade: float  # times |log10 MAF|
    pair: float


LOG_ODDS = EffectSizes(constant=log(3), per_decade=log(5) / 4, pair=log(5))
SLOPES = EffectSizes(constant=0.8, per_decade=0.4, pair=1.5)


@dataclass(frozen=True)
class Scenario:
    """What a region's first variants do to the trait. The others do nothing."""

    marginal: tuple[float, ...] = ()  # a multiple of the effect size for each variant
    constant: bool = False  # or else rarer variants have larger effects
    interacting: tuple[int, int] = (0, 0)  # each of so many variants with each of so many next
    exposure: bool = False  # it has an effect of its own, and variants act only in the exposed
    mafs: tuple[float, float] = (0.0001, 0.01)  # uniform between these

    @property
    def n_causal(self) -> int:
        return max(len(self.marginal), sum(self.interacting))

    def effect(self, counts: Ints, maf: Floats, exposed: Ints, sizes: EffectSizes) -> Floats:
        """Each person's log odds ratio, or shift of the mean, from causal variants × people."""
        total = np.zeros(counts.shape[1])
        for variant, multiple in enumerate(self.marginal):
            size = sizes.constant if self.constant else -np.log10(maf[variant]) * sizes.per_decade
            total += multiple * size * counts[variant]
        if n_first := self.interacting[0]:
            carried = counts[: sum(self.interacting)] > 0
            first, second = carried[:n_first], carried[n_first:]
            # The paper's sign is (-1)^i, where i counts the first group's variants from 1.
            signed = first[1::2].sum(0, np.int8) - first[::2].sum(0, np.int8)
            total += sizes.pair * (signed * second.sum(0, np.int8))
        return total * exposed if self.exposure else total


_RISK, _PROTECTIVE = (1.0,) * 5, (-1.0,) * 5
_ONE_PERCENT = (0.01, 0.01)

SCENARIOS = {
    "null1": Scenario(),
    "null2": Scenario(exposure=True),
    "1": Scenario(_RISK, constant=True),
    "2": Scenario(_RISK),
    "3": Scenario(_RISK + _PROTECTIVE),
    "4": Scenario(interacting=(5, 5), mafs=_ONE_PERCENT),
    "5": Scenario(interacting=(6, 9), mafs=_ONE_PERCENT),
    # The paper's text gives this scenario a MAF of 0.01, though the note to Table S1 omits it.
    "6": Scenario((0.1, 0.1, -0.1, -0.1, -0.1), interacting=(6, 9), mafs=_ONE_PERCENT),
    "7": Scenario(_RISK, exposure=True),
    "8": Scenario(_RISK + _PROTECTIVE, exposure=True),
}
