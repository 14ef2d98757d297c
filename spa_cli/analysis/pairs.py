"""`--region-pairs`: a row for each pair of regions, with each region read only once.

Of each pair, the region with more partners is *held* in memory for the whole run. The other is read
in its turn, like any region of a scan, and brings the rows of its pairs with it. So journals,
shards and Dask deal in regions as they always do, and one region against all holds just that one.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from itertools import product

import numpy as np

from spa_cli.analysis.batches import RegionResult, analyse
from spa_cli.analysis.fields import (
    describe_carriers,
    describe_effects,
    describe_interactions,
    describe_row,
    describe_untested,
)
from spa_cli.analysis.plan import Analysis, Plan, Selection
from spa_cli.analysis.sharing import rare_alleles
from spa_cli.analysis.variant_qc import (
    LoadedRegion,
    carriers_of,
    count_variants,
    list_variants,
    load_region,
)
from spa_cli.arrays import Flags, Ints
from spa_cli.errors import DataError
from spa_cli.regions.model import Region
from spa_cli.regions.pairs import Pair, are_linked
from spa_cli.results.schema import CELL_COLUMNS, PAIR_CELLS, Fields
from spa_cli.stats.carriers import Carriers, starts_of
from spa_cli.stats.interactions.baseline import Baseline
from spa_cli.stats.interactions.cells import FourCells
from spa_cli.stats.interactions.pure import FIRST, SECOND, SHARED
from spa_cli.stats.scores.model import Status
from spa_cli.stats.scores.registry import GXG_PURE
from spa_cli.threads import Workers

MAX_HELD = 200_000_000  # in the units of `Variants.size`: about 1 GB


@dataclass(frozen=True)
class PairAnalysis(Analysis):
    pairs: Mapping[str, Sequence[Pair]] = field(default_factory=dict)  # by the region not held
    held: Mapping[str, LoadedRegion] = field(default_factory=dict)
    cells: Sequence[FourCells] = ()  # for each trait
    # Where a pair's fit starts, by its first region, trait and selection. Filled on the way.
    starts: dict[tuple[str, int, Selection], Baseline] = field(default_factory=dict)


def ready_for(plan: Plan, regions: Sequence[Region], threads: int) -> Analysis:
    """The plan's analysis, holding whatever partners these regions need."""
    analysis = plan.analysis
    if plan.pairs is None:
        return analysis
    pairs = {region.name: plan.pairs.by_region.get(region.name, ()) for region in regions}
    needed = {name for own, listed in pairs.items() for pair in listed for name in {*pair} - {own}}
    held, size = {}, 0
    with Workers(threads) as workers:
        wanted = (region for region in plan.regions if region.name in needed)
        for loaded in workers.map(partial(load_region, analysis), wanted):
            held[loaded.region.name] = loaded
            size += loaded.variants.size if loaded.variants else 0
            if size > MAX_HELD:
                raise DataError(
                    f"--region-pairs: one region of each pair is held in memory, and these "
                    f"{len(needed):,} would take more than 1 GB. Split the run with --shard, or "
                    "narrow the regions with --mask or --max-maf."
                )
    own = {each.name: getattr(analysis, each.name) for each in fields(analysis)}
    cells = [FourCells(trait.values, trait.cases is not None) for trait in analysis.traits]
    return PairAnalysis(**own, pairs=pairs, held=held, cells=cells)


def analyse_regions(
    analysis: Analysis, regions: Iterable[Region], workers: Workers
) -> Iterator[RegionResult]:
    """As `analyse`, for a run of either kind."""
    if isinstance(analysis, PairAnalysis):
        return workers.map(partial(_with_partners, analysis), regions)
    return analyse(analysis, regions, workers)


def _with_partners(analysis: PairAnalysis, region: Region) -> RegionResult:
    loaded = analysis.held.get(region.name) or load_region(analysis, region)
    listing = list_variants(analysis, loaded) if analysis.lists_variants else ""
    result = RegionResult(region.name, count_variants(analysis, loaded), listing)
    result.rare_alleles = rare_alleles(analysis, loaded)
    for pair in analysis.pairs[region.name]:
        first, second = (loaded if name == region.name else analysis.held[name] for name in pair)
        result.rows += pair_rows(analysis, first, second)
    return result


def pair_rows(
    analysis: PairAnalysis, first: LoadedRegion, second: LoadedRegion
) -> Iterator[Fields]:
    linked = are_linked(first.region, second.region)
    for trait, selection in product(range(len(analysis.traits)), analysis.selections):
        row = describe_row(analysis, analysis.traits[trait], first.region, selection)
        row |= {"partner": second.region.name, "linked": "yes" if linked else "no"}
        yield row | {"permutations": 0} | _tested(analysis, first, second, trait, selection, linked)


def _tested(
    analysis: PairAnalysis,
    first: LoadedRegion,
    second: LoadedRegion,
    trait: int,
    selection: Selection,
    linked: bool,
) -> Fields:
    model = analysis.traits[trait]
    if first.past_limit or second.past_limit:
        return describe_untested(Status.TOO_MANY_VARIANTS)
    sides = [
        (each.variants, used)
        for each in (first, second)
        if each.variants and len(used := each.variants.used(trait, selection))
    ]
    own = [carriers_of(analysis, variants, trait, used) for variants, used in sides]
    if len(own) < 2:
        found = describe_carriers(own[0] if own else None, model) | {"n_cocarriers": 0}
        return found | describe_untested(Status.NO_VARIANTS)
    shared = [np.zeros(each.n_variants, np.bool_) for each in own]
    if linked:
        ours, theirs = (variants.sites.take(used).names.tolist() for variants, used in sides)
        both = {*ours} & {*theirs}
        shared = [np.array([name in both for name in names]) for names in (ours, theirs)]
    carriers, variant_sides = _joined(own[0], own[1], shared[0], shared[1])
    found = describe_carriers(carriers, model)
    for name, cell in zip(
        PAIR_CELLS, analysis.cells[trait].of(carriers, variant_sides), strict=True
    ):
        found |= {f"{column}_{name}": x for column, x in zip(CELL_COLUMNS, cell, strict=True)}
    found["n_cocarriers"] = found["n_both"]
    if min(each.n_variants for each in own) < analysis.filters.min_variants:
        return found | describe_untested(Status.TOO_FEW_VARIANTS)

    def start() -> Baseline:
        if (key := (first.region.name, trait, selection)) not in analysis.starts:
            analysis.starts[key] = model.interactions.moved_by(own[0])
        return analysis.starts[key]

    outcome = model.interactions.between(carriers, variant_sides, start)
    found |= describe_effects(carriers, model, analysis.tests)
    return found | describe_interactions(analysis.tests, {GXG_PURE: outcome})


def _joined(
    first: Carriers, second: Carriers, first_shared: Flags, second_shared: Flags
) -> tuple[Carriers, Ints]:
    """The carriers of either region, and each variant's side. A shared variant comes once."""
    kept = ~second_shared[second.variants]
    people = np.concatenate([first.people[first.rows], second.people[second.rows[kept]]])
    everyone, rows = np.unique(people, return_inverse=True)
    carriers = Carriers(
        people=everyone,
        starts=starts_of(np.concatenate([first.sizes, second.sizes[~second_shared]])),
        rows=rows.astype(np.int32),
        copies=np.concatenate([first.copies, second.copies[kept]]),
        maf=np.concatenate([first.maf, second.maf[~second_shared]]),
        n_samples=first.n_samples,
    )
    sides = np.full(carriers.n_variants, SECOND)
    sides[: first.n_variants] = np.where(first_shared, SHARED, FIRST)
    return carriers, sides
