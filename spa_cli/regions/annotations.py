"""Adds the labels of `--annotations` and the weights of a table to regions of any source."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import merged
from spa_cli.genotypes.block import Sites
from spa_cli.genotypes.model import Cohort
from spa_cli.regions.columns import between
from spa_cli.regions.formats.delimited import DelimitedFile
from spa_cli.regions.formats.sets import read_annotations, read_weights
from spa_cli.regions.matching import Matches, SiteTable, described
from spa_cli.regions.model import Region
from spa_cli.regions.variant_lists import VariantLists

log = logging.getLogger(__name__)

UNANNOTATED = frozenset({"NULL"})  # regenie's label for a variant without a row


class AnnotationTable(VariantLists):
    """A list of labelled variants for each region."""

    def __init__(self, path: str, only: Sequence[str]) -> None:
        file = DelimitedFile(path)
        super().__init__(file, read_annotations(file), only)
        self.labels |= UNANNOTATED

    def add_to(self, regions: list[Region], cohort: Cohort, table: SiteTable) -> list[Region]:
        if not any(region.name in self.entries for region in regions):
            raise DataError(
                f"{self.path} annotates none of the regions. Its second column has "
                f"{examples(self.titles)}; the regions are "
                f"{examples(r.name for r in regions)}. Use the same names in both."
            )
        matches = _match(self, regions, cohort, table)
        rows = {}
        for name in (region.name for region in regions):
            own = self.settle(name, matches, f"{self.path}, region '{name}'")
            rows[name] = self.listed(table, *own)
        if strangers := sorted(self.entries.keys() - rows.keys()):
            log.info(
                "%s: %s not tested (%s)",
                self.path,
                counted(
                    len(strangers), "name in its second column is", "names in its second column are"
                ),
                examples(strangers),
            )
        if bare := [r.name for r in regions if r.spans and not len(rows[r.name].keys)]:
            log.warning(
                "%s annotates no variant of %s (%s)",
                self.path,
                counted(len(bare), "region"),
                examples(bare),
            )
        return [
            replace(r, annotators=(*r.annotators, rows[r.name].entries), default_labels=UNANNOTATED)
            for r in regions
        ]


class WeightTable(VariantLists):
    """One list of weighted variants for all regions."""

    def __init__(self, path: str) -> None:
        file = DelimitedFile(path)
        super().__init__(file, read_weights(file))

    def add_to(self, regions: list[Region], cohort: Cohort, table: SiteTable) -> list[Region]:
        entries, rows = self.settle("", _match(self, regions, cohort, table), self.path)

        def weighted(region: Region) -> Region:
            inside = table.rows_in(region.spans).astype(rows.dtype)
            _, own = between(rows, inside, inside)
            return replace(region, weights=self.listed(table, entries[own], rows[own]).entries)

        return list(map(weighted, regions))


def _match(lists: VariantLists, regions: list[Region], cohort: Cohort, table: SiteTable) -> Matches:
    inside = np.zeros(len(table.loci), bool)
    for region in regions:
        inside[table.rows_in(region.spans)] = True
    matches = lists.names.match(table, inside)
    if not len(matches.entries):
        sites = examples(described(sites_in(regions, cohort)))
        raise DataError(
            f"{lists.path} names no variant of the regions. It lists {lists.first_names()}; "
            f"the regions have {sites or 'no variants'}. Name variants by the genotypes' IDs, "
            "or as CHROM:POS:REF:ALT on the same genome build."
        )
    found = lists.flags(matches.entries)
    n_found, unmatched = lists.count(found), lists.first_names(~found)
    log.info(
        "%s: %s of its %s found in the regions%s",
        lists.path,
        f"{n_found:,}",
        counted(n_found + lists.count(~found), "variant"),
        f" (not {unmatched})" if unmatched else "",
    )
    return matches


def sites_in(regions: Sequence[Region], cohort: Cohort) -> Iterator[Sites]:
    return cohort.read_sites(merged(span for region in regions for span in region.spans))
