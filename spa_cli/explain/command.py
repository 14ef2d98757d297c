"""From the options of `spa-test explain` to its files."""

import json
import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from spa_cli.analysis.rows import describe_carriers, describe_region, describe_result
from spa_cli.cores import allowed_cores
from spa_cli.errors import DataError, UsageError
from spa_cli.execution.destination import Destination
from spa_cli.explain.columns import effect_name, people_columns, tsv_lines
from spa_cli.explain.findings import Findings, find
from spa_cli.explain.page import region_page
from spa_cli.explain.subject import Subject, read_subject
from spa_cli.io.atomic import Content, check_writable, write_files
from spa_cli.logs import recorded_warnings
from spa_cli.results.provenance import describe_input, describe_settings, provenance_text
from spa_cli.results.schema import original_name
from spa_cli.settings import Settings
from spa_cli.threads import Workers

log = logging.getLogger(__name__)

EXPLORATORY = (
    "Apart from the region's own p-values, all of this is exploratory: a region chosen for its "
    "result has its effects overstated, and a variant or a pair needs new data to confirm it."
)


@dataclass(frozen=True)
class ExplainSettings:
    region: str
    out: str
    refine: int
    list_people: bool


def explain(settings: Settings, own: ExplainSettings) -> None:
    paths = _paths(settings, own)
    threads = settings.run.threads or allowed_cores()
    with recorded_warnings() as warnings, threadpool_limits(1), Workers(threads) as workers:
        subject = read_subject(settings, original_name(own.region), threads)
        for path in paths.values():
            Destination(path).protect(subject.plan.paths)
        findings = find(subject, own.refine, workers)
    record = _record(findings, own) | {
        "files": [Path(path).name for path in paths.values()],
        "warnings": warnings if own.list_people else _without_ids(warnings, subject),
    }
    contents: dict[str, Content] = {
        "variants.tsv": tsv_lines(findings.variants),
        "pairs.tsv": tsv_lines(findings.pairs),
        "json": [provenance_text(record)],
        "html": [region_page(findings, record)],
    }
    if findings.levels:
        contents["levels.tsv"] = tsv_lines(findings.levels)
    if own.list_people:
        contents["people.tsv"] = tsv_lines(people_columns(subject))
    write_files({path: contents[ending] for ending, path in paths.items()})
    log.info(f"Wrote {', '.join(paths.values())}")
    log.info(EXPLORATORY)


def _paths(settings: Settings, own: ExplainSettings) -> dict[str, str]:
    if own.out in ("", "-") or own.out.endswith(os.sep):
        raise UsageError("--out is the start of several files' names, such as results/BRCA1.")
    levels = ["levels.tsv"] * settings.has_environment
    people = ["people.tsv"] * own.list_people
    endings = ["variants.tsv", "pairs.tsv", *levels, *people, "json", "html"]
    paths = {ending: f"{own.out}.{ending}" for ending in endings}
    for path in paths.values():
        check_writable(path)
    if Path(paths["json"]).exists() and not _is_ours(paths["json"]):
        raise DataError(
            f"{paths['json']} exists, and explain did not write it. Give another --out."
        )
    return paths


def _is_ours(path: str) -> bool:
    """The prefix of a run's table or of a simulated cohort would overwrite its record."""
    try:
        return bool(json.loads(Path(path).read_bytes())["command"] == "explain")
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _record(findings: Findings, own: ExplainSettings) -> dict[str, Any]:
    subject, burden = findings.subject, findings.burden
    analysis, tests = subject.plan.analysis, subject.settings.model.tests
    row = describe_region(
        analysis, subject.model, subject.loaded.region, analysis.masks[0], *analysis.filters.max_maf
    )
    row |= describe_carriers(subject.carriers, subject.trait.values)
    numbers = {effect_name(subject): burden.estimate, "low": burden.low, "high": burden.high}
    return {
        "command": "explain",
        "note": EXPLORATORY,
        "region": subject.name,
        "row": row | describe_result(tests, findings.result),
        "burden": {
            **{name: None if math.isnan(x) else float(f"{x:.6g}") for name, x in numbers.items()},
            "status": burden.status,
        },
        "leave_one_out": {
            "test": findings.test,
            "permutations": findings.permutations_without,
            "refine": own.refine,
        },
        "variants_left_out": subject.left_out,
        "settings": describe_settings(subject.settings),
        "inputs": [describe_input(path) for path in subject.plan.paths],
        "people": dict(subject.plan.samples.counts),
        "traits": subject.plan.describe_traits(),
    }


def _without_ids(warnings: Sequence[str], subject: Subject) -> list[str]:
    """A warning about a file's IDs quotes some of them, so it stays in the log."""
    sources = subject.plan.paths
    return [
        "A warning about people's IDs is in the log only, as it may name them."
        if "ID" in text and any(source in text for source in sources)
        else text
        for text in warnings
    ]
