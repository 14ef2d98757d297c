"""Reads the one region that is to be explained, exactly as `run` would.

Options that would give `run` more than one row for it are refused.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spa_cli.analysis.plan import Plan, planned
from spa_cli.analysis.traits import TraitModel
from spa_cli.analysis.variant_qc import (
    MAX_VARIANTS,
    Variants,
    carriers_of,
    count_variants,
    load_region,
)
from spa_cli.arrays import Floats, Ints
from spa_cli.errors import DataError, UsageError, counted, examples, itemised
from spa_cli.genotypes.block import Sites
from spa_cli.results.counts import left_out
from spa_cli.samples.model import Trait
from spa_cli.settings import Settings
from spa_cli.stats.carriers import Carriers, sum_by
from spa_cli.stats.explore.pairs import Pairs
from spa_cli.stats.null.model import NullModel
from spa_cli.stats.scores.model import NoScoreError
from spa_cli.stats.scores.partitions import MAX_CARRIED_PAIRS, shared_pairs

MAX_PAIRS = 500_000
_NARROW = "Narrow it with --mask, --feature or --max-maf."


@dataclass(frozen=True)
class ExplainedRegion:
    """One row of a run's table: a region, a trait, a mask and a cut-off."""

    settings: Settings
    plan: Plan
    variants: Variants
    used: Ints  # indices among the variants
    carriers: Carriers
    pairs: Pairs
    left_out: dict[str, int]  # the number of variants, by reason

    @property
    def name(self) -> str:
        return self.plan.regions[0].name

    @property
    def trait(self) -> Trait:
        return self.plan.samples.traits[0]

    @property
    def model(self) -> TraitModel:
        return self.plan.analysis.traits[0]

    @property
    def null(self) -> NullModel:
        return self.model.null

    @property
    def transformed(self) -> bool:
        return self.settings.model.inverse_normal and not self.trait.binary

    @property
    def values(self) -> Floats:
        """The trait on the scale that is tested, with any offset that the null model took off."""
        return self.null.trait if self.transformed else self.trait.values

    @property
    def effect_name(self) -> str:
        return "odds_ratio" if self.trait.binary else "slope"

    @cached_property
    def sites(self) -> Sites:
        return self.variants.sites.take(self.used)

    @cached_property
    def variant_names(self) -> NDArray[np.object_]:
        return self.sites.names.astype(object)

    @cached_property
    def alleles(self) -> Floats:
        """Each person's count of the region's minor alleles."""
        carriers = self.carriers
        return sum_by(carriers.people[carriers.rows], carriers.copies, carriers.n_samples)


def read_region(settings: Settings, name: str, threads: int) -> ExplainedRegion:
    _require_one(UsageError, "--trait", settings.samples.trait)
    _require_one(UsageError, "--mask", settings.regions.mask)
    _require_one(UsageError, "--max-maf", settings.filters.max_maf)
    settings = replace(settings, regions=replace(settings.regions, only=(name,)))
    # The shares of I1 and of gxe need those tests' residuals, whichever tests were asked for.
    tests = dict.fromkeys([*settings.model.tests, "i1", *["gxe"] * settings.has_environment])
    widened = replace(settings, model=replace(settings.model, tests=tuple(tests)))
    with planned(widened, threads, only_option="--region") as plan:
        analysis = plan.analysis
        _require_one(DataError, "--trait", [trait.name for trait in analysis.traits])
        _require_one(DataError, "--mask", [mask.name for mask in analysis.masks])
        loaded = load_region(analysis, plan.regions[0])
    if loaded.past_limit:
        raise DataError(f"{name} has more than {MAX_VARIANTS:,} usable variants. {_NARROW}")
    variants = loaded.variants
    used = variants.used(0, analysis.selections[0]) if variants else np.empty(0, np.int64)
    (counts,) = count_variants(analysis, loaded).values()
    if variants is None or len(used) < settings.filters.min_variants:
        reasons = itemised(left_out(counts))
        raise DataError(
            f"{name} has {counted(len(used), 'usable variant')}"
            + (f" (left out: {reasons})" if reasons else "")
            + ", too few to test. Check --max-maf, --min-variants, the mask and the genome build."
        )
    carriers = carriers_of(analysis, variants, 0, used)
    pairs = _pairs(carriers, name)
    return ExplainedRegion(settings, plan, variants, used, carriers, pairs, left_out(counts))


def _require_one(fault: type[Exception], option: str, names: Sequence[object]) -> None:
    if len(names) > 1:
        raise fault(
            f"explain looks at one row of a run's table, and there are {len(names)} choices "
            f"({examples(names)}). Name one of them with {option}."
        )


def _pairs(carriers: Carriers, name: str) -> Pairs:
    try:
        overlaps = shared_pairs(carriers)
    except NoScoreError:
        raise DataError(
            f"In {name}, people carry more than {MAX_CARRIED_PAIRS:,} pairs of variants. " + _NARROW
        ) from None
    if len(overlaps.sizes) > MAX_PAIRS:
        raise DataError(
            f"{name} has {len(overlaps.sizes):,} pairs of variants with a co-carrier, and "
            f"explain takes up to {MAX_PAIRS:,}. {_NARROW}"
        )
    return Pairs(carriers, overlaps)
