"""A run, from its settings to its table."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from spa_cli.analysis.batches import analyse
from spa_cli.analysis.plan import Plan, planned
from spa_cli.analysis.reports import RegionReport
from spa_cli.analysis.summary import log_summary, nothing_to_test
from spa_cli.cores import allowed_cores
from spa_cli.errors import DataError, UsageError, counted
from spa_cli.execution.cluster import analyse_on_cluster, connected
from spa_cli.execution.collector import Collector
from spa_cli.execution.destination import Destination
from spa_cli.execution.identity import describe_run
from spa_cli.execution.journal import Journal
from spa_cli.execution.shards import Shard, parse_shard
from spa_cli.logs import progress_bar, recorded_warnings
from spa_cli.regions.model import Region
from spa_cli.results.provenance import describe_settings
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
        closing(Journal(path)) if path else nullcontext() as journal,
        nullcontext() if options.scheduler is None else connected(options.scheduler) as client,
        recorded_warnings() as warnings,
        threadpool_limits(1),  # the last bits of a threaded BLAS depend on its threads
        planned(settings, threads) as plan,
        closing(Collector(settings.model.tests)) as collector,
    ):
        job = _Job(settings, plan, shard, destination, journal, collector)
        regions = job.own_regions()
        destination.protect(plan.paths)
        destination.check_room(len(regions) * plan.analysis.rows_a_region)
        record = job.begin()
        left = [region for region in regions if region.name not in collector.names]
        job.gather(_reports(plan, left, client, threads), len(regions))
        return job.finish(record, warnings)


@dataclass(frozen=True)
class _Job:
    settings: Settings
    plan: Plan
    shard: Shard | None
    destination: Destination
    journal: Journal | None
    collector: Collector

    def own_regions(self) -> Sequence[Region]:
        regions, cohort = self.plan.regions, self.plan.analysis.cohort
        if self.shard is None:
            return regions
        places = self.shard.share([cohort.size(region.spans) for region in regions])
        log.info(f"Shard {self.shard} has {len(places):,} of {counted(len(regions), 'region')}")
        if not cohort.portable:
            log.info("With no index, every shard reads all the genotypes")
        return [regions[place] for place in places]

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
        for report in self.journal.resume(header):
            self.collector.add(report)
        log.info(f"Resuming with {counted(len(self.collector.names), 'region')} done")
        return record

    def gather(self, reports: Iterator[RegionReport], total: int) -> None:
        with progress_bar(total, "region", done=len(self.collector.names)) as bar:
            for report in reports:
                if self.journal:
                    self.journal.add(report)
                self.collector.add(report)
                bar.update()

    def finish(self, record: dict[str, Any], warnings: list[str]) -> Table:
        counts = self.collector.counts
        if self.shard:
            # `merge` makes the summary's warnings anew, from all the shards.
            record["shard"] = {**self.shard._asdict(), "warnings": list(warnings)}
        elif fault := nothing_to_test(counts, describe_settings(self.settings)):
            if self.journal:
                self.journal.discard()
            raise DataError(fault)
        table = self.collector.table()
        log_summary(table, counts, self.plan.describe_traits())
        self.destination.write(table, record, counts, warnings, self.collector.variant_lines())
        if self.journal:
            self.journal.discard()
        return table


def _reports(
    plan: Plan, regions: Sequence[Region], client: Any, threads: int
) -> Iterator[RegionReport]:
    where = counted(threads, "thread") if client is None else "Dask"
    tests = ", ".join(plan.analysis.tests)
    log.info(f"Testing {counted(len(regions), 'region')} with {tests} on {where}")
    if client is not None:
        yield from analyse_on_cluster(client, plan.analysis, regions)
        return
    with Workers(threads) as workers:
        yield from analyse(plan.analysis, regions, workers)
