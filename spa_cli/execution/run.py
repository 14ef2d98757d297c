"""A run, from its settings to its table."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from spa_cli.analysis.batches import RegionResult, analyse
from spa_cli.analysis.plan import Plan, planned
from spa_cli.analysis.summary import log_summary, nothing_to_test
from spa_cli.analysis.variant_qc import VARIANT_COLUMNS
from spa_cli.cores import allowed_cores
from spa_cli.errors import DataError, UsageError, counted
from spa_cli.execution.cluster import analyse_on_cluster, connected
from spa_cli.execution.destination import Destination
from spa_cli.execution.fingerprint import describe_run
from spa_cli.execution.journal import Journal
from spa_cli.execution.shards import Shard, parse_shard
from spa_cli.io.atomic import writing
from spa_cli.logs import progress_bar, recorded_warnings
from spa_cli.regions.model import Region
from spa_cli.results.counts import Counts, add_counts
from spa_cli.results.schema import Row, Schema
from spa_cli.results.table import Table
from spa_cli.settings import Settings
from spa_cli.threads import Workers

log = logging.getLogger(__name__)


def run(settings: Settings) -> Table:
    """Writes the files that the settings name, and returns the table."""
    options = settings.run
    destination = Destination(options.out, options.variants_out)
    shard = None if options.shard is None else parse_shard(options.shard, os.environ)
    if (shard or options.resume) and not destination.journal_path:
        raise UsageError(f"--{'shard' if shard else 'resume'} needs --out to name a file.")
    destination.check()
    threads = options.threads or allowed_cores()
    path = destination.journal_path
    with (
        closing(Journal(path, settings.model.tests)) if path else nullcontext() as journal,
        nullcontext() if options.scheduler is None else connected(options.scheduler) as client,
        recorded_warnings() as warnings,
        threadpool_limits(1),  # the last bits of a threaded BLAS depend on its threads
        planned(settings, threads) as plan,
        closing(_Collector(settings.model.tests)) as collector,
    ):
        job = _Job(settings, plan, shard, destination, journal, collector)
        regions = job.own_regions()
        destination.protect(plan.paths)
        destination.check_room(len(regions) * plan.analysis.rows_a_region)
        record = job.begin()
        left = [region for region in regions if region.name not in collector.names]
        job.gather(_results(plan, left, client, threads), len(regions))
        return job.finish(record, warnings)


class _Collector:
    """Gathers the regions' results, in whatever order they come."""

    def __init__(self, tests: Sequence[str]) -> None:
        self.counts: Counts = {}
        self.names: set[str] = set()
        self._schema = Schema(tests)
        self._rows: list[Row] = []
        # A line for each variant can run to gigabytes, so those wait on disk.
        self._spool = tempfile.SpooledTemporaryFile(max_size=1 << 24)  # noqa: SIM115
        self._extents: dict[str, tuple[int, int]] = {}

    def add(self, result: RegionResult) -> None:
        self.names.add(result.name)
        # Most fields recur in other rows, and all the rows are held until they can be ranked.
        self._rows.extend(list(map(sys.intern, self._schema.row(row))) for row in result.rows)
        add_counts(self.counts, result.counts)
        if result.variant_lines:
            with writing("A temporary file (see TMPDIR)"):
                start = self._spool.tell()
                self._extents[result.name] = start, self._spool.write(result.variant_lines.encode())

    def table(self) -> Table:
        return Table.ranked(self._schema.names, self._rows)

    def variant_lines(self) -> Iterator[str]:
        """In the order of the regions' names."""
        yield "\t".join(VARIANT_COLUMNS) + "\n"
        for _, (start, length) in sorted(self._extents.items()):
            self._spool.seek(start)
            yield self._spool.read(length).decode()

    def close(self) -> None:
        self._spool.close()


@dataclass(frozen=True)
class _Job:
    settings: Settings
    plan: Plan
    shard: Shard | None
    destination: Destination
    journal: Journal | None
    collector: _Collector

    def own_regions(self) -> Sequence[Region]:
        regions, cohort = self.plan.regions, self.plan.analysis.cohort
        if self.shard is None:
            return regions
        indices = self.shard.share([cohort.size(region.spans) for region in regions])
        log.info(f"Shard {self.shard} has {len(indices):,} of {counted(len(regions), 'region')}")
        if not cohort.portable:
            log.info("With no index, every shard reads all the genotypes")
        return [regions[index] for index in indices]

    def begin(self) -> dict[str, Any]:
        """Take up or start the journal, and give the run's record so far."""
        if self.journal is None:
            return {}
        self.destination.remove_drafts()
        record = describe_run(self.settings, self.plan)
        header = record | {
            "shard": self.shard and str(self.shard),
            "lists_variants": self.plan.analysis.lists_variants,
        }
        if not self.settings.run.resume:
            self.journal.start(header)
            return record
        for result in self.journal.resume(header):
            self.collector.add(result)
        log.info(f"Resuming with {counted(len(self.collector.names), 'region')} done")
        return record

    def gather(self, results: Iterator[RegionResult], total: int) -> None:
        with progress_bar(total, "region", done=len(self.collector.names)) as bar:
            for result in results:
                if self.journal:
                    self.journal.add(result)
                self.collector.add(result)
                bar.update()

    def finish(self, record: dict[str, Any], warnings: list[str]) -> Table:
        counts = self.collector.counts
        if self.shard:
            # `merge` makes the summary's warnings anew, from all the shards.
            record["shard"] = {**self.shard._asdict(), "warnings": list(warnings)}
        elif fault := nothing_to_test(counts, self.settings.describe()):
            if self.journal:
                self.journal.discard()
            raise DataError(fault)
        table = self.collector.table()
        log_summary(table, counts, self.plan.describe_traits())
        self.destination.write(table, record, counts, warnings, self.collector.variant_lines())
        if self.journal:
            self.journal.discard()
        return table


def _results(
    plan: Plan, regions: Sequence[Region], client: Any, threads: int
) -> Iterator[RegionResult]:
    where = counted(threads, "thread") if client is None else "Dask"
    tests = ", ".join(plan.analysis.tests)
    log.info(f"Testing {counted(len(regions), 'region')} with {tests} on {where}")
    if client is not None:
        yield from analyse_on_cluster(client, plan.analysis, regions)
        return
    with Workers(threads) as workers:
        yield from analyse(plan.analysis, regions, workers)
