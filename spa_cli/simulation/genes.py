"""Genes as an exome has them, and the architectures by which one may act on a trait.

About half of a gene's variants are seen once, whatever the size of the cohort, and a larger cohort
shows more of them. Selection keeps loss-of-function variants rarer than the others.
"""

from collections.abc import Callable
from enum import Enum, auto
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from spa_cli.arrays import Flags, Floats, Ints


class Label(NamedTuple):
    name: str  # in regenie's annotations
    consequence: str  # with its impact, as VEP writes them
    share: float  # of a gene's variants
    exponent: float  # k copies have a chance in proportion to 1 / k^exponent
    top_maf: float


LABELS = (
    Label("LoF", "stop_gained|HIGH", 0.07, 2.1, 0.0015),
    Label("missense", "missense_variant|MODERATE", 0.63, 1.72, 0.008),
    Label("synonymous", "synonymous_variant|LOW", 0.30, 1.62, 0.008),
)
LOF, MISSENSE, SYNONYMOUS = range(3)
LONGEST = 4  # times the average gene
_LENGTH_SPREAD = 0.55  # of the logarithm
_LARGEST_EFFECT = 3.0  # in standard deviations of the noise


def average_variants(n_people: int) -> int:
    """In a gene: 190 among 50,000 people."""
    return max(3, round(190 * (n_people / 50_000) ** 0.55))


def draw_labels(rng: Generator, average: int, shortest: float = 0) -> Ints:
    """Each variant's index in LABELS, along a gene of random length. Every label occurs."""
    length = np.clip(rng.lognormal(-(_LENGTH_SPREAD**2) / 2, _LENGTH_SPREAD), shortest, LONGEST)
    others = max(0, int(length * average) - len(LABELS))
    drawn = rng.choice(len(LABELS), others, p=[label.share for label in LABELS])
    return rng.permutation(np.append(drawn, np.arange(len(LABELS))))


def draw_copies(rng: Generator, labels: Ints, n_people: int) -> Ints:
    """Each variant's count of minor alleles."""
    copies = np.empty(len(labels), np.int64)
    for index, label in enumerate(LABELS):
        chances = np.arange(1, ceil(2 * n_people * label.top_maf) + 1) ** -label.exponent
        own = labels == index
        copies[own] = 1 + rng.choice(len(chances), own.sum(), p=chances / chances.sum())
    return copies


class Affected(Enum):
    CARRIERS = auto()
    EXPOSED_CARRIERS = auto()
    COCARRIERS = auto()  # once, however many of the variants they have


class Architecture(NamedTuple):
    """How a gene acts. Its effects are scaled to a strength, so that it is about as hard to find
    in any cohort: the sum over people of the squared shift, where the noise has variance 1."""

    pattern: Callable[[Generator, Ints, Ints], Floats | Flags]  # from the labels and the copies
    strength: float
    affected: Affected = Affected.CARRIERS
    shortest: float = 0  # times the average gene

    def draw_effects(
        self, rng: Generator, labels: Ints, counts: csr_array, exposed: Ints
    ) -> Floats:
        """Each variant's effect. `counts` is variants × people."""
        pattern = self.pattern(rng, labels, counts.sum(axis=1)).astype(np.float64)
        squares = np.sum(self.shifts(pattern, counts, exposed) ** 2)
        size = np.sqrt(self.strength / squares) if squares else 0
        return np.clip(size * pattern, -_LARGEST_EFFECT, _LARGEST_EFFECT)

    def shifts(self, effects: Floats, counts: csr_array, exposed: Ints) -> Floats:
        """What the gene adds to each person's trait."""
        if self.affected is Affected.COCARRIERS:
            return effects.max() * ((effects > 0) * 1.0 @ (counts > 0) > 1)
        return effects @ counts * (exposed if self.affected is Affected.EXPOSED_CARRIERS else 1)


def _some(rng: Generator, share: float, among: Flags) -> Flags:
    """Rounded up, so that it is never none of them."""
    chosen = rng.choice(np.flatnonzero(among), ceil(share * among.sum()), replace=False)
    return np.isin(np.arange(len(among)), chosen)


def _loss_of_function(rng: Generator, labels: Ints, copies: Ints) -> Floats:
    return (labels == LOF) + 0.4 * _some(rng, 0.15, (labels == MISSENSE) & (copies <= 5))


def _rarest(rng: Generator, labels: Ints, copies: Ints) -> Flags:
    return _some(rng, 0.45, (labels != SYNONYMOUS) & (copies <= 3))


def _both_directions(rng: Generator, labels: Ints, copies: Ints) -> Floats:
    return _some(rng, 0.3, labels != SYNONYMOUS) * rng.normal(size=len(labels)) * copies**-0.2


def _driver(rng: Generator, labels: Ints, copies: Ints) -> Flags:
    commonest = np.argsort(copies * (labels != SYNONYMOUS), kind="stable")[-2:]
    return np.arange(len(labels)) == rng.choice(commonest)


def _diffuse(rng: Generator, labels: Ints, copies: Ints) -> Floats:
    return _some(rng, 0.7, labels != SYNONYMOUS) * rng.gamma(4, size=len(labels)) * copies**-0.15


def _nonsynonymous(rng: Generator, labels: Ints, copies: Ints) -> Flags:
    return np.asarray(labels != SYNONYMOUS)


ARCHITECTURES = {
    "lof": Architecture(_loss_of_function, 50),
    "rarest": Architecture(_rarest, 110),
    "mixed": Architecture(_both_directions, 90),
    "driver": Architecture(_driver, 48),
    "diffuse": Architecture(_diffuse, 60),
    # Only in a long gene do many people have two variants.
    "pairs": Architecture(_nonsynonymous, 45, Affected.COCARRIERS, shortest=2),
    "gxe": Architecture(_nonsynonymous, 90, Affected.EXPOSED_CARRIERS, shortest=1),
}
