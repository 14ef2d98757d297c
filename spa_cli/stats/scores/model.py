"""What a score is given and what it returns."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.stats.carriers import Carriers


@dataclass(frozen=True)
class Design:
    """What a score may know of the people. It never sees the trait's values."""

    binary: bool
    levels: Ints | None = None  # each person's level of the environment


class Direct(Protocol):
    """A score that is no quadratic form, and so has a kernel of its own and no tail estimate."""

    @property
    def cost(self) -> int:
        """Operations for one permutation, in the units of `Forms.cost`."""

    def __call__(self, drawn: Floats, everyone: Floats) -> Floats:
        """A score for each column of carriers × arrangements, drawn from everyone's values."""


class NoScoreError(Exception):
    """The region has no such score; `status` says why, in the table."""

    def __init__(self, status: str, *, past_limit: bool = False) -> None:
        super().__init__(status)
        self.status = status
        self.past_limit = past_limit  # the score exists, so a minimum cannot do without it


def weights_or_ones(carriers: Carriers) -> Floats:
    return np.ones(carriers.n_variants) if carriers.weights is None else carriers.weights


def require_variants(carriers: Carriers, least: int) -> None:
    if carriers.n_variants < least:
        raise NoScoreError("too_few_variants")
