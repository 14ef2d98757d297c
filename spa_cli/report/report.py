"""From a results table to its page and its plots."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from spa_cli.errors import DataError, UsageError, counted, did_you_mean, examples
from spa_cli.execution.destination import Destination
from spa_cli.io.atomic import Content, check_writable, write_files, writing
from spa_cli.report.drawing import embedded, saved, styled
from spa_cli.report.html import render, settings_shown
from spa_cli.report.scan import Scan, split_by_trait
from spa_cli.report.scan_plots import scan_plots
from spa_cli.report.scan_section import Section, section_of
from spa_cli.results.provenance import provenance_path, read_record
from spa_cli.results.table import Table, read_table

log = logging.getLogger(__name__)

MAX_TRAITS = 50
MAX_ROWS = 500_000
_SHAPES = {"settings": dict, "traits": dict, "inputs": list, "warnings": list, "shard": dict}


@dataclass(frozen=True)
class ReportSettings:
    results: str
    out: str | None = None
    trait: tuple[str, ...] = ()
    plots: str | None = None
    plot_format: str | None = None


def write_report(settings: ReportSettings) -> None:
    _check(settings)
    record = _record(settings.results)
    table = read_table(settings.results)
    scans = _chosen(split_by_trait(table, settings.results), settings)
    doubts = _doubts(table, record)
    for doubt in doubts:
        log.warning(f"{settings.results}: {doubt}")
    plot_paths = _plot_stems(settings.plots, scans) if settings.plots else {}
    kind = settings.plot_format or "png"
    contents: dict[str, Content] = {}
    sections = []
    with styled():
        for scan in scans:
            figures = scan_plots(scan)
            if stem := plot_paths.get(scan.trait):
                for name, figure in figures.items():
                    contents[f"{stem}.{name}.{kind}"] = saved(figure, kind)
            if settings.out:
                sources = {name: embedded(figure) for name, figure in figures.items()}
                sections.append(section_of(scan, record["traits"].get(scan.trait, {}), sources))
    n_plots = len(contents)
    if settings.out:
        contents[settings.out] = [_page(settings.results, sections, record, doubts)]
    write_files(contents)
    written = [settings.out, settings.plots and counted(n_plots, "plot")]
    log.info(f"Wrote {' and '.join(filter(None, written))}")


def _check(settings: ReportSettings) -> None:
    if not settings.out and not settings.plots:
        raise UsageError("Give --out FILE.html for the page, --plots for the plots, or both.")
    if settings.plot_format and not settings.plots:
        raise UsageError("--plot-format needs --plots, which says where the plots go.")
    if settings.out == "-":
        raise UsageError("--out needs a file, such as results.html.")
    if settings.out:
        Destination(settings.out).protect([settings.results, provenance_path(settings.results)])
        check_writable(settings.out)


def _record(results: str) -> dict[str, Any]:
    """The table's record, with empty parts for those that it lacks."""
    record = {name: shape() for name, shape in _SHAPES.items()} | (read_record(results) or {})
    sound = all(isinstance(record[name], shape) for name, shape in _SHAPES.items())
    if not sound or not all(
        isinstance(each, dict) for each in (*record["inputs"], *record["traits"].values())
    ):
        raise DataError(
            f"{provenance_path(results)}: this is not a run's record. Copy or make it again."
        )
    return record


def _chosen(scans: Sequence[Scan], settings: ReportSettings) -> Sequence[Scan]:
    path, names = settings.results, [scan.trait for scan in scans]
    if not scans:
        raise DataError(f"{path} has no rows. If it is an empty shard, merge the shards first.")
    wanted = set() if settings.trait else set(names)
    for pattern in settings.trait:
        found = [pattern] if pattern in names else [x for x in names if fnmatchcase(x, pattern)]
        if not found:
            hint = did_you_mean(pattern, names) or f" It has {examples(names)}."
            raise DataError(f"{path} has no trait '{pattern}' (--trait).{hint}")
        wanted.update(found)
    scans = [scan for scan in scans if scan.trait in wanted]
    rows = sum(len(scan.table.rows) for scan in scans)
    if len(scans) > MAX_TRAITS or rows > MAX_ROWS:
        raise DataError(
            f"{path}: {counted(len(scans), 'trait')} in {rows:,} rows are too many for one report, "
            f"which takes up to {MAX_TRAITS} traits and {MAX_ROWS:,} rows. Choose with --trait."
        )
    return scans


def _plot_stems(prefix: str, scans: Sequence[Scan]) -> dict[str, str]:
    """For each trait, a path that its name cannot lead astray and that no other trait has."""
    if prefix.endswith(os.sep) or Path(prefix).is_dir():
        with writing(prefix):
            Path(prefix).mkdir(parents=True, exist_ok=True)
        prefix = prefix.removesuffix(os.sep) + os.sep
    else:
        prefix += "."
    stems: dict[str, str] = {}
    for scan in scans:
        stem = prefix + (re.sub(r"[^\w-]+", "_", scan.trait).strip("-_")[:50] or "trait")
        while stem.casefold() in map(str.casefold, stems.values()):
            stem += "_"
        stems[scan.trait] = stem
    check_writable(f"{prefix}plots")
    return stems


def _doubts(table: Table, record: Mapping[str, Any]) -> list[str]:
    """Reasons to think that the table is not one whole run."""
    doubts = []
    if shard := record["shard"]:
        doubts.append(
            f"This is shard {shard.get('number')} of {shard.get('of')}. Its ranks, q-values, "
            "thresholds and λ cover only its own regions: join the shards with spa-test merge."
        )
    if "table_sha256" in record and record["table_sha256"] != table.digest():
        doubts.append(
            "The table is not the one that its .json describes. If rows were taken out, its "
            "thresholds, QQ plots and λ mislead. If it is another run's, so do the settings."
        )
    return doubts


def _page(
    results: str, sections: Sequence[Section], record: Mapping[str, Any], doubts: Sequence[str]
) -> str:
    return render(
        "report.html",
        name=Path(results).name,
        sections=sections,
        record=record,
        doubts=doubts,
        settings=settings_shown(record["settings"]),
    )
