"""The people of a run, and their traits, covariates and categories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from spa_cli.arrays import Floats, Ints

ABSENT = -1  # in place of a row that a person lacks, or of a missing category


@dataclass(frozen=True)
class Factor:
    """A category for each person. Levels are sorted, so no file's order reaches the codes."""

    codes: Ints
    levels: tuple[str, ...]

    def __getitem__(self, people: Ints | slice) -> "Factor":
        """The factor over some people, without the levels that none of them has."""
        codes = self.codes[people]
        occurs = np.bincount(codes, minlength=len(self.levels)) > 0
        return Factor((np.cumsum(occurs) - 1)[codes], tuple(compress(self.levels, occurs)))


@dataclass(frozen=True)
class Trait:
    """One trait, over the people who have it and every covariate, stratum and environment."""

    name: str
    binary: bool
    people: Ints  # ascending indices in the cohort's order
    values: Floats  # a binary trait is 1 for cases and 0 for controls
    covariates: Mapping[str, Floats | Factor]
    strata: Factor | None  # crossed
    environment: Factor | None  # crossed
    dropped: Mapping[str, int]  # genotyped people left out, by reason; the counts add up

    def covariate_arrays(self) -> dict[str, Floats | Ints]:
        """As the null model takes them: a category is its integer codes."""
        return {
            name: column.codes if isinstance(column, Factor) else column
            for name, column in self.covariates.items()
        }


@dataclass(frozen=True)
class Samples:
    """The cohort is everyone who is analysed for any trait, ordered by ID."""

    sample_indices: Ints  # where each person is in the genotype files
    ids: Sequence[str]
    traits: Sequence[Trait]
    counts: Mapping[str, int]  # how many were genotyped, in the table, matched and so on
    paths: Sequence[str]  # the files that were read
