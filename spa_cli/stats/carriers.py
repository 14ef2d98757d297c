"""The minor alleles of one region, as a list of carriers for each variant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spa_cli.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Carriers:
    """A sparse variants × carriers matrix. An *entry* is one person's copies of one variant."""

    people: Ints  # the carriers' places among the trait's people, ascending
    starts: Ints  # variant i has the entries starts[i]:starts[i + 1]
    rows: Ints  # each entry's place in `people`, ascending within a variant
    copies: Floats  # each entry's count of minor alleles, 1 or 2
    maf: Floats
    n_samples: int
    weights: Floats | None = None

    @classmethod
    def from_lists(
        cls, people: Sequence[Ints], copies: Sequence[Ints], maf: Floats, n_samples: int
    ) -> "Carriers":
        """From each variant's carriers, in ascending order, and their copies."""
        everyone, rows = np.unique(np.concatenate(people), return_inverse=True)
        starts = starts_of(np.array([len(listed) for listed in people]))
        counts = np.concatenate(copies).astype(np.float64)
        return cls(everyone, starts, rows.astype(np.int32), counts, maf, n_samples)

    @classmethod
    def from_counts(cls, counts: Ints) -> "Carriers":
        """From a people × variants matrix of minor-allele counts, with a carrier in each column."""
        people = [np.flatnonzero(column) for column in counts.T]
        copies = [column[listed] for column, listed in zip(counts.T, people, strict=True)]
        return cls.from_lists(people, copies, counts.mean(axis=0) / 2, len(counts))

    @property
    def n_variants(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> Ints:
        """The number of carriers of each variant."""
        return np.diff(self.starts)

    @cached_property
    def variants(self) -> Ints:
        """The variant of each entry."""
        return np.repeat(np.arange(self.n_variants, dtype=np.int32), self.sizes)

    @cached_property
    def allele_counts(self) -> Floats:
        return sum_by(self.variants, self.copies, self.n_variants)

    @cached_property
    def variants_carried(self) -> Ints:
        """The number of variants that each carrier has."""
        return np.bincount(self.rows, minlength=len(self.people))

    def entries_by_carrier(self) -> tuple[Ints, Ints]:
        """Starts and entries: each carrier's entries, in the order of their variants."""
        return starts_of(self.variants_carried), np.argsort(self.rows, kind="stable")

    def among(self, chosen: Flags) -> "Carriers":
        """The entries of the chosen carriers alone. Rows and variants keep their numbers."""
        kept = chosen[self.rows]
        starts = starts_of(np.bincount(self.variants[kept], minlength=self.n_variants))
        return replace(self, starts=starts, rows=self.rows[kept], copies=self.copies[kept])


def starts_of(sizes: Ints) -> Ints:
    """Where each of several runs of these sizes starts, and where the last one ends."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def sum_by(places: Ints, values: Floats, length: int) -> Floats:
    return np.bincount(places, values, length).astype(np.float64, copy=False)


def beta_weights(maf: Floats) -> Floats:
    """The Beta(1, 25) density, as in SKAT."""
    return 25 * (1 - maf) ** 24


def madsen_browning_weights(maf: Floats) -> Floats:
    return 1 / np.sqrt(maf * (1 - maf))


FREQUENCY_WEIGHTS = {"beta": beta_weights, "mb": madsen_browning_weights}
