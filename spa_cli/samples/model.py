"""The people of a run and what is known of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from spa_cli.arrays import Floats, Ints


@dataclass(frozen=True)
class Factor:
    """A category for each person. Levels are sorted, so no file's order reaches the codes."""

    codes: Ints
    levels: tuple[str, ...]


@dataclass(frozen=True)
class Trait:
    """One trait, over the people who have it and every covariate, stratum and environment."""

    name: str
    binary: bool
    people: Ints  # ascending places in the cohort's order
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

    roster_places: Ints
    ids: Sequence[str]
    traits: Sequence[Trait]
    counts: Mapping[str, int]  # how many were genotyped, in the table, matched and so on
    paths: Sequence[str]  # the files that were read
