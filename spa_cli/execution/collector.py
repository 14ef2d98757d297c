"""Gathers the regions' reports, in whatever order they come, into the run's outputs."""

import sys
import tempfile
from collections.abc import Iterator, Sequence

from spa_cli.analysis.accounts import VARIANT_COLUMNS
from spa_cli.analysis.reports import Counts, RegionReport, add_counts
from spa_cli.io.atomic import writing
from spa_cli.results.schema import Row, Schema
from spa_cli.results.table import Table


class Collector:
    def __init__(self, tests: Sequence[str]) -> None:
        self.counts: Counts = {}
        self.names: set[str] = set()
        self._tests = tests
        self._rows: list[Row] = []
        # A line for each variant can run to gigabytes, so those wait on disk.
        self._spool = tempfile.SpooledTemporaryFile(max_size=1 << 24)  # noqa: SIM115
        self._extents: dict[str, tuple[int, int]] = {}

    def add(self, report: RegionReport) -> None:
        self.names.add(report.name)
        # Most fields recur in other rows, and all the rows are held until they can be ranked.
        self._rows.extend(list(map(sys.intern, row)) for row in report.rows)
        add_counts(self.counts, report.counts)
        if report.variant_lines:
            with writing("A temporary file (see TMPDIR)"):
                start = self._spool.tell()
                self._extents[report.name] = start, self._spool.write(report.variant_lines.encode())

    def table(self) -> Table:
        return Table.ranked(Schema(self._tests).names, self._rows)

    def variant_lines(self) -> Iterator[str]:
        """In the order of the regions' names."""
        yield "\t".join(VARIANT_COLUMNS) + "\n"
        for _, (start, length) in sorted(self._extents.items()):
            self._spool.seek(start)
            yield self._spool.read(length).decode()

    def close(self) -> None:
        self._spool.close()
