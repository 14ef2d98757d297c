"""From regions to their results.

Each row of the table is one region, trait, mask and cut-off; with --gene-p, one region and
trait. Rows are tested in batches, which share their random draws and fit in a bounded memory. No
result depends on its batch.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, product
from typing import NamedTuple, TypeVar

import numpy as np

from spa_cli.analysis.fields import (
    describe_carriers,
    describe_effects,
    describe_interactions,
    describe_result,
    describe_row,
    describe_untested,
)
from spa_cli.analysis.gene_p import GeneParts, used_by_mask
from spa_cli.analysis.plan import Analysis, Selection
from spa_cli.analysis.sharing import RareAlleles, rare_alleles
from spa_cli.analysis.variant_qc import (
    LoadedRegion,
    carriers_of,
    count_variants,
    list_variants,
    load_region,
)
from spa_cli.logs import show_activity
from spa_cli.regions.model import Region
from spa_cli.results.counts import Counts, Limit
from spa_cli.results.schema import Fields
from spa_cli.stats.permutation.engine import permute_regions
from spa_cli.stats.permutation.tally import Result, Tally
from spa_cli.stats.relatives import among_relatives
from spa_cli.stats.scores.model import Status
from spa_cli.stats.scores.registry import MINIMA, TESTS, RegionScores, build_scores, scores_behind
from spa_cli.threads import Workers

# Larger batches share draws better, but lose more work to a kill.
_BATCH_COUNT = 256
_BATCH_SIZE = 4_000_000
_ROWS_A_REGION = 4  # that a batch has room for, as masks and cut-offs can share their draws too
_FEW_PERMUTATIONS = 2_000  # enough for all but one null row in twelve

Item = TypeVar("Item")


@dataclass
class RegionResult:
    """What is kept of a finished region: all that a journal stores or a Dask worker returns."""

    name: str
    counts: Counts
    variant_lines: str  # for --variants-out
    rows: list[Fields] = field(default_factory=list)
    part_lines: dict[str, str] = field(default_factory=dict)  # for --parts-out, by trait
    rare_alleles: RareAlleles | None = None  # people's genotypes, so no file stores them


class _Row(NamedTuple):
    """A row of the table on its way."""

    region: RegionResult
    trait: int
    fields: Fields
    scores: RegionScores | None
    gene: GeneParts | None = None

    @property
    def size(self) -> int:
        return self.scores.size // 2 + (self.gene.size if self.gene else 0) if self.scores else 0


def analyse(
    analysis: Analysis, regions: Iterable[Region], workers: Workers
) -> Iterator[RegionResult]:
    """Each region's result, as it finishes."""
    return _gathered(analysis, _finished_rows(analysis, regions, workers))


def analyse_without_permuting(
    analysis: Analysis, regions: Iterable[Region], workers: Workers
) -> Iterator[RegionResult]:
    """Each region's counts, effects and observed scores."""

    def observed(row: _Row) -> _Row:
        if row.scores:
            scores = Tally(row.scores, analysis.traits[row.trait].null.shuffles).observed
            row.fields.update({f"score_{test}": scores.get(test) for test in analysis.tests})
            row.fields["status"] = row.scores.absent.get(analysis.tests[0], Status.OK)
        return row

    rows = chain.from_iterable(_row_batches(analysis, regions, workers))
    return _gathered(analysis, map(observed, rows))


def _gathered(analysis: Analysis, rows: Iterable[_Row]) -> Iterator[RegionResult]:
    for row in rows:
        row.region.rows.append(row.fields)
        if len(row.region.rows) == analysis.rows_a_region:
            yield row.region


def _finished_rows(
    analysis: Analysis, regions: Iterable[Region], workers: Workers
) -> Iterator[_Row]:
    """The few rows that need many permutations wait, so that several batches' share those draws."""
    waiting: list[_Row] = []
    for rows in _row_batches(analysis, regions, workers):
        yield from (row for row in rows if row.scores is None)
        waiting += yield from _permute(analysis, rows, workers, give_up_after=_FEW_PERMUTATIONS)
        if _is_full(len(waiting) // len(analysis.traits), sum(row.size for row in waiting)):
            waiting = yield from _permute(analysis, waiting, workers)
    yield from _permute(analysis, waiting, workers)


def _row_batches(
    analysis: Analysis, regions: Iterable[Region], workers: Workers
) -> Iterator[list[_Row]]:
    """Each batch of regions is read once, for all the traits."""

    def start(trait: int, job: tuple[tuple[LoadedRegion, RegionResult], Selection]) -> _Row:
        (loaded, result), selection = job
        prepare = _prepare_gene if analysis.gene_p else _prepare
        return _Row(result, trait, *prepare(analysis, loaded, trait, selection))

    def read(region: Region) -> tuple[LoadedRegion, RegionResult]:
        loaded = load_region(analysis, region)
        listing = list_variants(analysis, loaded) if analysis.lists_variants else ""
        counts, rare = count_variants(analysis, loaded), rare_alleles(analysis, loaded)
        return loaded, RegionResult(region.name, counts, listing, rare_alleles=rare)

    opened = _announced("reading region", workers.map(read, regions))
    for batch in _batched(opened, lambda pair: pair[0].variants.size if pair[0].variants else 0):
        for trait in range(len(analysis.traits)):
            jobs = product(batch, analysis.row_selections)
            rows = _announced("fitting row", workers.map(partial(start, trait), jobs))
            yield from _batched(rows, lambda row: row.size, _ROWS_A_REGION)


def _announced(activity: str, items: Iterable[Item]) -> Iterator[Item]:
    """No region is finished while a batch is made ready, so the progress bar counts these."""
    for number, item in enumerate(items, start=1):
        show_activity(f"{activity} {number:,}")
        yield item


def _prepare(
    analysis: Analysis, loaded: LoadedRegion, trait: int, selection: Selection
) -> tuple[Fields, RegionScores | None]:
    model, variants = analysis.traits[trait], loaded.variants
    fields = describe_row(analysis, model, loaded.region, selection) | {"permutations": 0}
    if loaded.past_limit:
        return fields | describe_untested(Status.TOO_MANY_VARIANTS), None
    if variants is None or not len(used := variants.used(trait, selection)):
        return fields | describe_carriers(None, model) | describe_untested(Status.NO_VARIANTS), None
    carriers = carriers_of(analysis, variants, trait, used)
    fields |= describe_carriers(carriers, model)
    if carriers.n_variants < analysis.filters.min_variants:
        return fields | describe_untested(Status.TOO_FEW_VARIANTS), None
    fields |= describe_effects(carriers, model, analysis.tests)
    fields |= describe_interactions(analysis.tests, model.interactions.within(carriers))
    if not scores_behind(analysis.tests):
        return fields, None
    scores = build_scores(carriers, model.null.design, analysis.tests)
    return fields, among_relatives(scores, carriers, model.null)


def _prepare_gene(
    analysis: Analysis, loaded: LoadedRegion, trait: int, selection: Selection
) -> tuple[Fields, RegionScores | None, GeneParts | None]:
    """Until there is a best part, the row describes the variants of all the masks together."""
    model, variants = analysis.traits[trait], loaded.variants
    fields = describe_row(analysis, model, loaded.region, selection) | {"permutations": 0}
    if len(analysis.masks) > 1:
        del fields["mask"]
    if loaded.past_limit:
        return fields | describe_untested(Status.TOO_MANY_VARIANTS), None, None
    if variants is None or not (used := used_by_mask(analysis, variants, trait)).any():
        fields |= describe_carriers(None, model)
        return fields | describe_untested(Status.NO_VARIANTS), None, None
    carriers = carriers_of(analysis, variants, trait, np.flatnonzero(used.any(axis=0)))
    status = Status.TOO_FEW_VARIANTS
    if carriers.n_variants >= analysis.filters.min_variants:
        gene, status = GeneParts(analysis, variants, trait, used, carriers), Status.ZERO_WEIGHTS
        if gene.scores:
            return fields, gene.scores, gene
    return fields | describe_carriers(carriers, model) | describe_untested(status), None, None


def _permute(
    analysis: Analysis, rows: Sequence[_Row], workers: Workers, give_up_after: int | None = None
) -> Generator[_Row, None, list[_Row]]:
    """Yields the rows that finish, and returns those that were given up."""
    given_up: list[_Row] = []
    for trait, model in enumerate(analysis.traits):
        left = dict(enumerate(row for row in rows if row.scores and row.trait == trait))
        scores = [row.scores for row in left.values() if row.scores]
        for index, result in permute_regions(
            scores, model.null.shuffles, analysis.permutation, workers, give_up_after=give_up_after
        ):
            row = left.pop(index)
            row.fields.update(describe_result(analysis.tests, result))
            if row.gene:
                row.fields.update(row.gene.describe_best(result))
            if row.gene and analysis.lists_parts:
                row.region.part_lines[model.name] = row.gene.lines(row.region.name, result)
            for limit in _limits(analysis.tests, result):
                row.region.counts[model.name][limit] = 1  # once, whatever the region's rows
            yield row
        given_up += left.values()
    return given_up


def _limits(tests: Sequence[str], result: Result) -> Iterator[Limit]:
    """A part that is no test by itself counts for the test that it serves."""

    def test_of(name: str) -> str:
        served = (test for test in tests if name in MINIMA.get(test, ()))
        return name if name in TESTS else next(served, tests[0])

    yield from (Limit(test_of(name), why) for name, why in result.absent.items() if why.past_limit)
    yield from (Limit(test_of(name), why, tail=True) for name, why in result.no_tail.items())


def _batched(
    items: Iterable[Item], size_of: Callable[[Item], int], count_as_one: int = 1
) -> Iterator[list[Item]]:
    batch: list[Item] = []
    size = 0
    for item in items:
        batch.append(item)
        size += size_of(item)
        if _is_full(len(batch) // count_as_one, size):
            yield batch
            batch.clear()  # so that the caller's hold on it frees the memory as well
            size = 0
    if batch:
        yield batch


def _is_full(count: int, size: int) -> bool:
    return count >= _BATCH_COUNT or size >= _BATCH_SIZE
