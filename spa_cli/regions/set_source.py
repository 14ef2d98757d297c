"""Regions that list their variants."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from spa_cli.arrays import Flags
from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import Span
from spa_cli.genotypes.model import Cohort, Site
from spa_cli.regions.columns import Texts
from spa_cli.regions.detect import SetFormat
from spa_cli.regions.lists import Lists
from spa_cli.regions.matching import Matches, described
from spa_cli.regions.members import MemberLookup, settled
from spa_cli.regions.model import Blockwise, Member
from spa_cli.regions.sheet import Sheet
from spa_cli.regions.site_table import SiteTable, site_key
from spa_cli.regions.source import chosen

log = logging.getLogger(__name__)

_EXAMPLES = 4


@dataclass(frozen=True)
class SetRegion(Blockwise):
    name: str
    spans: Sequence[Span]
    members: MemberLookup
    unmatched: Texts

    def member(self, site: Site) -> Member | None:
        return self.members.get(site_key(site))

    def absent(self, found: Sequence[Site] = ()) -> Sequence[str]:
        return tuple(sorted(set(self.unmatched.tolist())))


class SetSource:
    def __init__(self, sheet: Sheet, form: SetFormat, only: Sequence[str]) -> None:
        self._path = sheet.path
        self._sets = Lists(sheet, form.read(sheet), only, arranged=sorted)
        log.info(
            "%s: %s, read as %s", sheet.path, counted(len(self._sets.titles), "set"), form.title
        )
        self._chosen = chosen(self._sets.titles, only, sheet.path)
        self.names = self._sets.names
        self.labels = self._sets.labels
        self.has_labels = bool(self.labels)
        self.has_weights = self._sets.has_weights
        self._first_sites: list[Site] = []

    def wants(self, site: Site) -> bool:
        # A stream keeps only what is wanted, so if nothing matches these are the only examples.
        if len(self._first_sites) < _EXAMPLES:
            self._first_sites.append(site)
        return self.names.wants(site)

    def regions(self, cohort: Cohort, table: SiteTable) -> list[SetRegion]:
        matches = self.names.match(table)
        if not len(matches.entries):
            sites = self._first_sites or islice(cohort.sites(), _EXAMPLES)
            raise DataError(
                f"{self._path}: none of its variants is in the genotypes. It lists "
                f"{self._sets.first_names() or 'none'}; the genotypes have "
                f"{examples(map(described, sites)) or 'none'}. Name variants by the genotypes' "
                "IDs, or as CHROM:POS:REF:ALT on the same genome build."
            )
        regions = []
        unmatched = np.ones(len(self.names), bool)
        for name in self._chosen:
            own = self._sets.entries[name]
            members = settled(table, self._sets, matches, own, f"{self._path}, set '{name}'")
            unmatched[members.entries] = False
            absent = self.names.texts[own][unmatched[own]]
            regions.append(SetRegion(name, table.spans(members.rows), members, absent))
        self._report_matches(matches, table)
        self._report_absences(regions, unmatched)
        return regions

    def _report_matches(self, matches: Matches, table: SiteTable) -> None:
        sets, (entries, rows, exact) = self._sets, matches
        if (swapped := sets.flags(entries[~exact])).any():
            log.info(
                "%s: %s with the alleles swapped (%s)",
                self._path,
                counted(sets.count(swapped), "name matches", "names match"),
                sets.least_names(swapped),
            )
        twins = np.flatnonzero(entries[1:] == entries[:-1])
        are_apart = table.places[rows[twins]] != table.places[rows[twins + 1]]
        if (scattered := sets.flags(entries[twins[are_apart]])).any():
            log.warning(
                "%s: %s at several positions in the genotypes, and all are used (%s)",
                self._path,
                counted(sets.count(scattered), "ID occurs", "IDs occur"),
                sets.least_names(scattered),
            )

    def _report_absences(self, regions: list[SetRegion], unmatched: Flags) -> None:
        if unmatched.any():
            log.warning(
                "%s: the genotypes lack %s of its %s (%s); --variants-out lists them",
                self._path,
                f"{self._sets.count(unmatched):,}",
                counted(self._sets.count(), "variant"),
                self._sets.least_names(unmatched),
            )
        if empty := [region.name for region in regions if not region.members]:
            log.warning(
                "%s: %s no variant in the genotypes (%s)",
                self._path,
                counted(len(empty), "set has", "sets have"),
                examples(empty),
            )
