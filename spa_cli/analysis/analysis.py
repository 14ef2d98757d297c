"""All that a thread or a remote worker needs in order to test any region."""

from collections.abc import Sequence
from dataclasses import dataclass

from spa_cli.analysis.traits import TraitModel
from spa_cli.genotypes.model import Cohort
from spa_cli.regions.model import Mask
from spa_cli.settings import FilterSettings, PermutationSettings


@dataclass(frozen=True)
class Analysis:
    cohort: Cohort
    traits: Sequence[TraitModel]
    masks: Sequence[Mask]
    tests: Sequence[str]
    filters: FilterSettings
    permutation: PermutationSettings
    weights: str | None  # as the option has it
    set_aside: frozenset[str]  # the variants in --condition and --env-variant
    lists_variants: bool  # for --variants-out

    @property
    def rows_a_region(self) -> int:
        return len(self.traits) * len(self.masks) * len(self.filters.max_maf)
