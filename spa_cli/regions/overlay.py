"""Lays the labels of `--annotations` and the weights of `--weights` over regions of any source."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import Span
from spa_cli.genotypes.model import Cohort, Site
from spa_cli.regions.info import InfoValues
from spa_cli.regions.lists import Lists
from spa_cli.regions.matching import Matches, described
from spa_cli.regions.members import MemberLookup, settled
from spa_cli.regions.model import Blockwise, Member, Region
from spa_cli.regions.sheet import Sheet
from spa_cli.regions.site_table import SiteTable, site_key
from spa_cli.regions.spans import merged
from spa_cli.regions.tables import read_annotations, read_weights

log = logging.getLogger(__name__)

UNANNOTATED = frozenset({"NULL"})  # regenie's label for a variant without a row


@dataclass(frozen=True)
class Overlaid(Blockwise):
    """A region whose members are those of another, with more said about them."""

    region: Region

    @property
    def name(self) -> str:
        return self.region.name

    @property
    def spans(self) -> Sequence[Span]:
        return self.region.spans

    def absent(self, found: Sequence[Site] = ()) -> Sequence[str]:
        return self.region.absent(found)


@dataclass(frozen=True)
class Annotated(Overlaid):
    rows: MemberLookup

    def member(self, site: Site) -> Member | None:
        member = self.region.member(site)
        if member is None:
            return None
        row = self.rows.get(site_key(site))
        if row is None:
            return Member(member.labels or UNANNOTATED, member.weight)
        return Member(
            member.labels | row.labels, member.weight if row.weight is None else row.weight
        )


@dataclass(frozen=True)
class Weighted(Overlaid):
    weights: MemberLookup | InfoValues

    def member(self, site: Site) -> Member | None:
        member = self.region.member(site)
        if member is None:
            return None
        if isinstance(self.weights, InfoValues):
            return Member(member.labels, self.weights.weight(site))
        row = self.weights.get(site_key(site))
        return Member(member.labels, None if row is None else row.weight)


class Annotations:
    def __init__(self, path: str, only: Sequence[str]) -> None:
        self._path = path
        sheet = Sheet(path)
        self._rows = Lists(sheet, read_annotations(sheet), only)
        self.names = self._rows.names
        self.labels = UNANNOTATED | self._rows.labels
        self.has_weights = self._rows.has_weights

    def lay_over(self, regions: Sequence[Region], cohort: Cohort, table: SiteTable) -> list[Region]:
        if not any(region.name in self._rows.entries for region in regions):
            raise DataError(
                f"{self._path} annotates none of the regions. Its second column has "
                f"{examples(self._rows.titles)}; the regions are "
                f"{examples(r.name for r in regions)}. Use the same names in both."
            )
        matches = _match(self._rows, regions, cohort, table, self._path)
        annotated = [Annotated(each, self._own(each.name, table, matches)) for each in regions]
        self._report(annotated)
        return list(annotated)

    def _report(self, annotated: list[Annotated]) -> None:
        if strangers := sorted(self._rows.entries.keys() - {each.name for each in annotated}):
            log.info(
                "%s: %s not tested (%s)",
                self._path,
                counted(
                    len(strangers), "name in its second column is", "names in its second column are"
                ),
                examples(strangers),
            )
        if bare := [each.name for each in annotated if each.spans and not each.rows]:
            log.warning(
                "%s annotates no variant of %s (%s)",
                self._path,
                counted(len(bare), "region"),
                examples(bare),
            )

    def _own(self, name: str, table: SiteTable, matches: Matches) -> MemberLookup:
        own = self._rows.entries.get(name, slice(0, 0))
        return settled(table, self._rows, matches, own, f"{self._path}, region '{name}'")


class WeightTable:
    def __init__(self, path: str) -> None:
        self._path = path
        sheet = Sheet(path)
        self._rows = Lists(sheet, read_weights(sheet))
        self.names = self._rows.names

    def lay_over(self, regions: Sequence[Region], cohort: Cohort, table: SiteTable) -> list[Region]:
        matches = _match(self._rows, regions, cohort, table, self._path)
        members = settled(table, self._rows, matches, slice(0, len(self.names)), self._path)
        return [Weighted(region, members.within(region.spans)) for region in regions]


def _match(
    lists: Lists, regions: Sequence[Region], cohort: Cohort, table: SiteTable, path: str
) -> Matches:
    inside = np.zeros(len(table), bool)
    for region in regions:
        inside[table.rows_in(region.spans)] = True
    matches = lists.names.match(table, inside)
    if not len(matches.entries):
        sites = examples(map(described, islice(sites_in(regions, cohort), 4)))
        raise DataError(
            f"{path} names no variant of the regions. It lists {lists.first_names()}; the regions "
            f"have {sites or 'no variants'}. Name variants by the genotypes' IDs, or as "
            "CHROM:POS:REF:ALT on the same genome build."
        )
    found = lists.flags(matches.entries)
    n_found, unmatched = lists.count(found), lists.first_names(~found)
    log.info(
        "%s: %s of its %s found in the regions%s",
        path,
        f"{n_found:,}",
        counted(n_found + lists.count(~found), "variant"),
        f" (not {unmatched})" if unmatched else "",
    )
    return matches


def sites_in(regions: Sequence[Region], cohort: Cohort) -> Iterator[Site]:
    return cohort.sites(merged(span for region in regions for span in region.spans))
