"""Independent variants in Hardy-Weinberg equilibrium, at a cost that follows their carriers."""

from dataclasses import dataclass

import numpy as np

from spa_cli.arrays import Floats, Ints


@dataclass(frozen=True)
class Calls:
    """The genotypes of a few variants that are not 0/0, in order of variant and person."""

    n_variants: int
    variants: Ints
    people: Ints
    copies: Ints

    @classmethod
    def from_counts(cls, counts: Ints) -> "Calls":
        """From a variants × people matrix."""
        variants, people = np.nonzero(counts)
        return cls(len(counts), variants, people, counts[variants, people])

    @property
    def starts(self) -> Ints:
        return np.searchsorted(self.variants, np.arange(self.n_variants + 1))


def draw_calls(rng: np.random.Generator, maf: Floats, n_people: int) -> Calls:
    chromosomes = _minor_chromosomes(rng, maf, n_people)
    chromosomes.sort()
    distinct = chromosomes[np.diff(chromosomes, prepend=-1) > 0]
    cells, copies = np.unique(distinct // 2, return_counts=True)
    return Calls(len(maf), cells // n_people, cells % n_people, copies)


def draw_counts(rng: np.random.Generator, maf: Floats, n_people: int) -> Ints:
    """The same genotypes as `draw_calls`, as a variants × people matrix."""
    alleles = np.zeros(len(maf) * n_people * 2, np.int8)
    alleles[_minor_chromosomes(rng, maf, n_people)] = 1
    return (alleles[::2] + alleles[1::2]).reshape(len(maf), n_people)


def _minor_chromosomes(rng: np.random.Generator, maf: Floats, n_people: int) -> Ints:
    """Places in a flat variants × people × 2 array, with repeats.

    A Poisson number of uniform hits, at this rate, reaches each chromosome independently and with
    a probability of exactly the MAF.
    """
    n_chromosomes = 2 * n_people
    hits = rng.poisson(-np.log1p(-maf) * n_chromosomes)
    offsets = np.repeat(np.arange(len(maf)) * n_chromosomes, hits)
    return offsets + rng.integers(n_chromosomes, size=len(offsets))
