"""Writes a simulated cohort's files, all of them or none."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from spa_cli.errors import UsageError, counted
from spa_cli.io.atomic import check_writable, writing
from spa_cli.logs import progress_bar
from spa_cli.results.provenance import provenance_text
from spa_cli.simulation import plink, vcf
from spa_cli.simulation.cohort import Block, Cohort, variant_name
from spa_cli.simulation.settings import CohortSettings

log = logging.getLogger(__name__)

_FORMATS = {"vcf": vcf, "bed": plink}
_ROWS_AT_ONCE = 10_000


def write_cohort(settings: CohortSettings, file_format: str, prefix: str) -> None:
    if not prefix or prefix.endswith(os.sep):
        raise UsageError("--out must be the start of the files' names, such as data/cohort.")
    writer = _FORMATS[file_format]
    suffixes = [*writer.SUFFIXES, ".regions.bed", ".traits.tsv", ".json"]
    with _drafts(prefix, suffixes) as paths:
        cohort = Cohort(settings)
        writer.write(cohort, _blocks(cohort), paths)
        _write_regions(cohort, paths[".regions.bed"])
        _write_traits(cohort, paths[".traits.tsv"])
        record = {"settings": asdict(settings), "causal_regions": list(_causal_regions(cohort))}
        paths[".json"].write_text(provenance_text(record))
    log.info(
        "Wrote %s and %s of %s to %s.",
        counted(settings.n_samples, "person", "people"),
        counted(settings.n_regions, "region"),
        counted(settings.n_variants, "variant"),
        ", ".join(prefix + suffix for suffix in suffixes),
    )


@contextmanager
def _drafts(prefix: str, suffixes: Sequence[str]) -> Iterator[Mapping[str, Path]]:
    """A path for each suffix, in a hidden folder. The files get their names when all are whole."""
    for suffix in suffixes:
        check_writable(prefix + suffix)
    beside = Path(prefix + suffixes[0]).parent
    with writing(prefix), TemporaryDirectory(".draft", ".simulate.", beside) as folder:
        paths = {suffix: Path(folder, f"cohort{suffix}") for suffix in suffixes}
        yield paths
        for suffix, path in paths.items():
            path.replace(prefix + suffix)


def _blocks(cohort: Cohort) -> Iterator[Block]:
    with progress_bar(cohort.settings.n_regions * cohort.settings.n_variants, "variant") as bar:
        for region in cohort.regions():
            for block in cohort.blocks(region):
                yield block
                bar.update(len(block.positions))


def _write_regions(cohort: Cohort, path: Path) -> None:
    with path.open("w") as file:
        for region in cohort.regions():
            start, end = region.positions[0] - 1, region.positions[-1]
            file.write(f"{region.chrom}\t{start}\t{end}\t{region.name}\n")


def _write_traits(cohort: Cohort, path: Path) -> None:
    columns = cohort.columns()
    layout = "%s" + "\t%.6g" * len(columns) + "\n"
    with path.open("w") as file:
        file.write("\t".join(["IID", *columns]) + "\n")
        for first in range(0, len(cohort.ids), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            rows = np.column_stack([column[part] for column in columns.values()]).tolist()
            for person, row in zip(cohort.ids[part], rows, strict=True):
                file.write(layout % (person, *row))


def _causal_regions(cohort: Cohort) -> Iterator[dict[str, Any]]:
    named = zip(cohort.settings.scenario, cohort.planted, cohort.regions(), strict=False)
    for scenario, planted, region in named:
        causal_maf = {
            variant_name(region.chrom, position): float(f"{maf:.6g}")
            for position, maf in zip(region.positions, planted.causal_maf, strict=False)
        }
        if causal_maf:
            yield {"region": region.name, "scenario": scenario, "causal_variant_mafs": causal_maf}
