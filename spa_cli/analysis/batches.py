"""Tests regions in batches that share their draws and fit in a bounded memory."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple, TypeVar

from spa_cli.analysis.accounts import count_variants, list_variants
from spa_cli.analysis.analysis import Analysis
from spa_cli.analysis.reports import RegionReport
from spa_cli.analysis.rows import describe_carriers, describe_region, describe_result, untested
from spa_cli.analysis.selection import LoadedRegion, carriers_of, load_region
from spa_cli.regions.model import Mask, Region
from spa_cli.stats.permutation.engine import permute_regions
from spa_cli.stats.scores.registry import RegionScores, build_scores
from spa_cli.threads import Workers

# Larger batches share draws better, but lose more work to a kill. Results never depend on them.
_BATCH_COUNT = 256
_BATCH_SIZE = 4_000_000
_FEW_PERMUTATIONS = 8_000  # enough for all but one null row in fifty

Item = TypeVar("Item")


class _Row(NamedTuple):
    """A row of the table on its way: one region, trait, mask and cut-off."""

    report: RegionReport
    trait: int
    fields: dict[str, str]
    scores: RegionScores | None

    @property
    def size(self) -> int:
        return self.scores.size // 2 if self.scores else 0


def analyse(
    analysis: Analysis, regions: Iterable[Region], workers: Workers
) -> Iterator[RegionReport]:
    """A report on each region, as it finishes."""
    for row in _finished_rows(analysis, regions, workers):
        row.report.add_row(analysis.tests, row.fields)
        if len(row.report.rows) == analysis.rows_a_region:
            yield row.report


def _finished_rows(
    analysis: Analysis, regions: Iterable[Region], workers: Workers
) -> Iterator[_Row]:
    """The few rows that need many permutations wait, so that several batches' share those draws."""
    waiting: list[_Row] = []
    for rows in _row_batches(analysis, regions, workers):
        yield from (row for row in rows if row.scores is None)
        waiting += yield from _permute(analysis, rows, workers, give_up_after=_FEW_PERMUTATIONS)
        if _is_full(len(waiting), sum(row.size for row in waiting)):
            waiting = yield from _permute(analysis, waiting, workers)
    yield from _permute(analysis, waiting, workers)


def _row_batches(
    analysis: Analysis, regions: Iterable[Region], workers: Workers
) -> Iterator[list[_Row]]:
    """Each batch of regions is read once, for all the traits."""

    def start(trait: int, job: tuple[tuple[LoadedRegion, RegionReport], Mask, float]) -> _Row:
        (loaded, report), mask, max_maf = job
        return _Row(report, trait, *_prepare(analysis, trait, loaded, mask, max_maf))

    opened = workers.map(partial(_open_region, analysis), regions)
    for batch in _batched(opened, lambda pair: pair[0].size):
        for trait in range(len(analysis.traits)):
            jobs = product(batch, analysis.masks, analysis.filters.max_maf)
            yield from _batched(workers.map(partial(start, trait), jobs), lambda row: row.size)


def _open_region(analysis: Analysis, region: Region) -> tuple[LoadedRegion, RegionReport]:
    loaded = load_region(analysis, region)
    listing = list_variants(analysis, loaded) if analysis.lists_variants else ""
    return loaded, RegionReport(region.name, count_variants(analysis, loaded), listing)


def _permute(
    analysis: Analysis, rows: Sequence[_Row], workers: Workers, give_up_after: int | None = None
) -> Generator[_Row, None, list[_Row]]:
    """Yields the rows that finish, and returns those that were given up."""
    given_up: list[_Row] = []
    for trait, model in enumerate(analysis.traits):
        left = dict(enumerate(row for row in rows if row.scores and row.trait == trait))
        scores = [row.scores for row in left.values() if row.scores]
        for place, result in permute_regions(
            scores, model.null.shuffles, analysis.permutation, workers, give_up_after=give_up_after
        ):
            row = left.pop(place)
            row.fields.update(describe_result(analysis.tests, result))
            row.report.note_limits(model.name, result.absent)
            yield row
        given_up += left.values()
    return given_up


def _prepare(
    analysis: Analysis, trait: int, loaded: LoadedRegion, mask: Mask, max_maf: float
) -> tuple[dict[str, str], RegionScores | None]:
    model = analysis.traits[trait]
    fields = describe_region(analysis, model, loaded.region, mask, max_maf)
    if loaded.past_limit:
        return fields | untested("too_many_variants"), None
    used = loaded.used(trait, mask, max_maf)
    carriers = carriers_of(analysis, trait, used) if used else None
    fields |= describe_carriers(carriers, model.values)
    if carriers is None:
        return fields | untested("no_variants"), None
    if carriers.n_variants < analysis.filters.min_variants:
        return fields | untested("too_few_variants"), None
    return fields, build_scores(carriers, model.null.design, analysis.tests)


def _batched(items: Iterable[Item], size_of: Callable[[Item], int]) -> Iterator[list[Item]]:
    batch: list[Item] = []
    size = 0
    for item in items:
        batch.append(item)
        size += size_of(item)
        if _is_full(len(batch), size):
            yield batch
            batch.clear()  # so that the caller's hold on it frees the memory as well
            size = 0
    if batch:
        yield batch


def _is_full(count: int, size: int) -> bool:
    return count >= _BATCH_COUNT or size >= _BATCH_SIZE
