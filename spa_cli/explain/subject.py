"""Reads the one region that is to be explained, and refuses anything that is not one row."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spa_cli.analysis.accounts import count_variants, left_out
from spa_cli.analysis.plan import Plan, planned
from spa_cli.analysis.selection import (
    MAX_VARIANTS,
    Candidate,
    LoadedRegion,
    carriers_of,
    load_region,
)
from spa_cli.analysis.traits import TraitModel
from spa_cli.arrays import Floats
from spa_cli.errors import DataError, UsageError, counted, examples, itemised
from spa_cli.samples.model import Trait
from spa_cli.settings import Settings
from spa_cli.stats.carriers import Carriers, sum_by
from spa_cli.stats.explore.pairs import Pairs
from spa_cli.stats.null.model import inverse_normal
from spa_cli.stats.null.regression import Problem
from spa_cli.stats.scores.model import NoScoreError
from spa_cli.stats.scores.partitions import MAX_CARRIED_PAIRS, shared_pairs

MAX_PAIRS = 500_000
_NARROW = "Narrow it with --mask, --feature or --max-maf."


@dataclass(frozen=True)
class Subject:
    """One row of a run's table: a region, a trait, a mask and a cut-off."""

    settings: Settings
    plan: Plan
    loaded: LoadedRegion
    variants: Sequence[Candidate]
    carriers: Carriers
    pairs: Pairs

    @property
    def name(self) -> str:
        return self.loaded.region.name

    @property
    def trait(self) -> Trait:
        return self.plan.samples.traits[0]

    @property
    def model(self) -> TraitModel:
        return self.plan.analysis.traits[0]

    @property
    def transformed(self) -> bool:
        return self.settings.model.inverse_normal and not self.trait.binary

    @cached_property
    def problem(self) -> Problem:
        """The trait on the scale that is tested, with what the run adjusts it for."""
        trait = self.trait
        return Problem(
            name=trait.name,
            trait=inverse_normal(trait.values) if self.transformed else trait.values,
            binary=trait.binary,
            covariates=trait.covariate_arrays(),
            strata=trait.strata.codes if trait.strata else np.zeros(len(trait.values), np.int32),
        )

    @cached_property
    def alleles(self) -> Floats:
        """Each person's count of the region's minor alleles."""
        carriers = self.carriers
        return sum_by(carriers.people[carriers.rows], carriers.copies, carriers.n_samples)

    @cached_property
    def left_out(self) -> dict[str, int]:
        return _left_out(self.plan, self.loaded)


def read_subject(settings: Settings, region: str, threads: int) -> Subject:
    _require_one(UsageError, "--trait", settings.samples.trait)
    _require_one(UsageError, "--mask", settings.regions.mask)
    _require_one(UsageError, "--max-maf", settings.filters.max_maf)
    settings = replace(settings, regions=replace(settings.regions, only=(region,)))
    with _planned(settings, threads) as plan:
        analysis = plan.analysis
        _require_one(DataError, "--trait", [trait.name for trait in analysis.traits])
        _require_one(DataError, "--mask", [mask.name for mask in analysis.masks])
        loaded = load_region(analysis, plan.regions[0])
    if loaded.past_limit:
        raise DataError(f"{region} has more than {MAX_VARIANTS:,} usable variants. {_NARROW}")
    variants = loaded.used(0, analysis.masks[0], settings.filters.max_maf[0])
    if len(variants) < settings.filters.min_variants:
        reasons = itemised(_left_out(plan, loaded))
        raise DataError(
            f"{region} has {counted(len(variants), 'usable variant')}"
            + (f" (left out: {reasons})" if reasons else "")
            + ", too few to test. Check --max-maf, --min-variants, the mask and the genome build."
        )
    carriers = carriers_of(analysis, 0, variants)
    return Subject(settings, plan, loaded, variants, carriers, _pairs(carriers, region))


@contextmanager
def _planned(settings: Settings, threads: int) -> Iterator[Plan]:
    """The shares of I1 and of gxe need those tests' residuals, whichever tests were asked for."""
    tests = dict.fromkeys([*settings.model.tests, "i1", *["gxe"] * settings.has_environment])
    widened = replace(settings, model=replace(settings.model, tests=tuple(tests)))
    with ExitStack() as stack:
        try:
            plan = stack.enter_context(planned(widened, threads))
        except DataError as error:
            raise DataError(str(error).replace("--only", "--region")) from None
        yield plan


def _require_one(fault: type[Exception], option: str, names: Sequence[object]) -> None:
    if len(names) > 1:
        raise fault(
            f"explain looks at one row of a run's table, and there are {len(names)} choices "
            f"({examples(names)}). Name one of them with {option}."
        )


def _left_out(plan: Plan, loaded: LoadedRegion) -> dict[str, int]:
    (counts,) = count_variants(plan.analysis, loaded).values()
    return left_out(counts)


def _pairs(carriers: Carriers, region: str) -> Pairs:
    try:
        overlaps = shared_pairs(carriers)
    except NoScoreError:
        raise DataError(
            f"In {region}, people carry more than {MAX_CARRIED_PAIRS:,} pairs of variants. "
            + _NARROW
        ) from None
    if len(overlaps.sizes) > MAX_PAIRS:
        raise DataError(
            f"{region} has {len(overlaps.sizes):,} pairs of variants with a co-carrier, and "
            f"explain takes up to {MAX_PAIRS:,}. {_NARROW}"
        )
    return Pairs(carriers, overlaps)
