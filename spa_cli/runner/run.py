"""A run, from its settings to its table."""

import logging
from contextlib import closing
from typing import Any

from threadpoolctl import threadpool_limits

from spa_cli.errors import counted
from spa_cli.logs import progress_bar, recorded_warnings
from spa_cli.output.provenance import describe_input, describe_settings
from spa_cli.output.table import Table
from spa_cli.runner.batches import analyse
from spa_cli.runner.collector import Collector
from spa_cli.runner.destination import Destination
from spa_cli.runner.plan import Plan, planned
from spa_cli.runner.resources import allowed_cores
from spa_cli.runner.summary import log_summary, require_variants
from spa_cli.settings import Settings
from spa_cli.stats.workers import Workers

log = logging.getLogger(__name__)


def run(settings: Settings) -> Table:
    """Writes the files that the settings name, and returns the table."""
    destination = Destination(settings.run.out, settings.run.variants_out)
    destination.check()
    threads = settings.run.threads or allowed_cores()
    with (
        recorded_warnings() as warnings,
        threadpool_limits(1),  # the last bits of a threaded BLAS depend on its threads
        planned(settings, threads) as plan,
        closing(Collector(settings.model.tests)) as collector,
    ):
        destination.protect(plan.paths)
        record = _describe(settings, plan) if destination.record_path else {}
        _test_regions(plan, collector, threads)
        require_variants(collector.counts, settings.regions.regions or plan.paths[0])
        table = collector.table()
        log_summary(table, collector.counts, plan.describe_traits())
        record |= {"counts": collector.sorted_counts(), "warnings": warnings}
        destination.write(table, record, collector.variant_lines())
    return table


def _test_regions(plan: Plan, collector: Collector, threads: int) -> None:
    log.info(
        f"Testing {counted(len(plan.regions), 'region')} with {', '.join(plan.analysis.tests)} "
        f"on {counted(threads, 'thread')}"
    )
    with Workers(threads) as workers, progress_bar(len(plan.regions), "region") as bar:
        for report in analyse(plan.analysis, plan.regions, workers):
            collector.add(report)
            bar.update()


def _describe(settings: Settings, plan: Plan) -> dict[str, Any]:
    return {
        "settings": describe_settings(settings),
        "inputs": [describe_input(path) for path in plan.paths],
        "people": dict(plan.samples.counts),
        "traits": plan.describe_traits(),
        "regions": len(plan.regions),
    }
