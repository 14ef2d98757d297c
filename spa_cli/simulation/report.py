"""Runs a power study, and writes its table and its picture."""

from dataclasses import asdict
from pathlib import Path

from spa_cli.cores import allowed_cores
from spa_cli.errors import UsageError
from spa_cli.execution.destination import Destination, print_lines
from spa_cli.io.atomic import Content, check_writable, write_files
from spa_cli.results.provenance import provenance_text
from spa_cli.simulation.curves import picture_format, power_curves
from spa_cli.simulation.power import estimate_power, table_lines
from spa_cli.simulation.settings import PowerSettings
from spa_cli.threads import Workers


def report_power(
    settings: PowerSettings, out: str | None, plot: str | None, threads: int | None
) -> None:
    destination = Destination(out)
    destination.check()
    if plot:
        picture_format(plot)
        check_writable(plot)
        if out and Path(out).resolve() == Path(plot).resolve():
            raise UsageError("--plot would overwrite the table. Rename it.")
    with Workers(threads or allowed_cores()) as workers:
        rates = estimate_power(settings, workers)
    contents: dict[str, Content] = {}
    if plot:
        contents[plot] = power_curves(rates, picture_format(plot))
    if destination.record_path:
        contents[destination.record_path] = [provenance_text({"settings": asdict(settings)})]
    if destination.table_path:
        contents[destination.table_path] = table_lines(rates)
    write_files(contents)
    if not destination.table_path:
        print_lines(table_lines(rates))
