"""Regions that list their variants."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import Span, chromosome_key
from spa_cli.genotypes.model import Cohort, Site
from spa_cli.regions.cells import CellError
from spa_cli.regions.detect import SetFormat
from spa_cli.regions.matching import Match, SiteKey, VariantNames, described, settled, site_key
from spa_cli.regions.model import Member
from spa_cli.regions.sets import combined
from spa_cli.regions.sheet import Sheet
from spa_cli.regions.source import chosen
from spa_cli.regions.spans import merged

log = logging.getLogger(__name__)

_EXAMPLES = 4


@dataclass(frozen=True)
class SetRegion:
    name: str
    spans: tuple[Span, ...]
    members: Mapping[SiteKey, Member]
    unmatched: tuple[str, ...]

    def member(self, site: Site) -> Member | None:
        return self.members.get(site_key(site))

    def absent(self, found: Sequence[Site]) -> Sequence[str]:
        return self.unmatched


class SetSource:
    def __init__(self, sheet: Sheet, form: SetFormat, only: Sequence[str]) -> None:
        self._path = sheet.path
        sets: dict[str, dict[str, Member]] = {}
        with sheet.placing_errors():
            for name, variants in form.read(sheet):
                listed = sets.setdefault(name, {})
                for variant, member in variants:
                    listed[variant] = combined(variant, listed.get(variant), member)
        log.info("%s: %s, read as %s", sheet.path, counted(len(sets), "set"), form.title)
        members = {member for listed in sets.values() for member in listed.values()}
        self.labels = {label for member in members for label in member.labels}
        self.has_labels = bool(self.labels)
        self.has_weights = any(member.weight is not None for member in members)
        self._sets = {name: sets[name] for name in chosen(sets, only, sheet.path)}
        self._names = VariantNames(name for listed in self._sets.values() for name in listed)
        self._first_sites: list[Site] = []

    def wants(self, site: Site) -> bool:
        # A stream keeps only what is wanted, so if nothing matches these are the only examples.
        if len(self._first_sites) < _EXAMPLES:
            self._first_sites.append(site)
        return self._names.wants(site)

    def regions(self, cohort: Cohort) -> list[SetRegion]:
        matches = self._names.match(cohort)
        if not matches:
            listed = (name for names in self._sets.values() for name in names)
            sites = self._first_sites or islice(cohort.sites(), _EXAMPLES)
            raise DataError(
                f"{self._path}: none of its variants is in the genotypes. It lists "
                f"{examples(listed) or 'none'}; the genotypes have "
                f"{examples(map(described, sites)) or 'none'}. Name variants by the genotypes' "
                "IDs, or as CHROM:POS:REF:ALT on the same genome build."
            )
        regions = [self._region(name, matches) for name in self._sets]
        self._report_matches(matches)
        self._report_absences(regions)
        return regions

    def _region(self, name: str, matches: Mapping[str, Match]) -> SetRegion:
        listed = self._sets[name]
        found = settled(listed, matches)
        members = by_site(listed, found, f"{self._path}, set '{name}'")
        spans = merged(Span(chromosome_key(chrom), pos, pos) for chrom, pos, *_ in members)
        return SetRegion(name, spans, members, tuple(sorted(listed.keys() - found.keys())))

    def _report_matches(self, matches: Mapping[str, Match]) -> None:
        if swapped := sorted(name for name, match in matches.items() if not match.exact):
            log.info(
                "%s: %s with the alleles swapped (%s)",
                self._path,
                counted(len(swapped), "name matches", "names match"),
                examples(swapped),
            )
        if repeated := sorted(name for name, match in matches.items() if match.is_scattered):
            log.warning(
                "%s: %s at several positions in the genotypes, and all are used (%s)",
                self._path,
                counted(len(repeated), "ID occurs", "IDs occur"),
                examples(repeated),
            )

    def _report_absences(self, regions: list[SetRegion]) -> None:
        if unmatched := sorted({name for region in regions for name in region.unmatched}):
            log.warning(
                "%s: the genotypes lack %s of its %s (%s); --variants-out lists them",
                self._path,
                f"{len(unmatched):,}",
                counted(len(self._names), "variant"),
                examples(unmatched),
            )
        if empty := [region.name for region in regions if not region.members]:
            log.warning(
                "%s: %s no variant in the genotypes (%s)",
                self._path,
                counted(len(empty), "set has", "sets have"),
                examples(empty),
            )


def by_site(
    listed: Mapping[str, Member], found: Mapping[str, Sequence[Site]], origin: str
) -> dict[SiteKey, Member]:
    """Moves what is known of each name to its sites. Two names may mean one site."""
    members: dict[SiteKey, Member] = {}
    try:
        for name, sites in found.items():
            for site in sites:
                key = site_key(site)
                members[key] = combined(name, members.get(key), listed[name])
    except CellError as error:
        raise DataError(f"{origin}: under its different names, {error}") from None
    return members
