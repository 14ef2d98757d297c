"""The null model: what each person brings to a permutation, and with whom they may trade it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.stats.draws import Shuffle
from spa_cli.stats.scores.model import Design
from spa_cli.stats.scores.registry import Scheme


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
    everyone = np.zeros(len(trait), np.int32)
    return {
        scheme: Shuffle(
            trait if scheme.raw else trait - trait.mean(),
            design.levels if scheme.local and design.levels is not None else everyone,
        )
        for scheme in sorted(schemes)
    }
