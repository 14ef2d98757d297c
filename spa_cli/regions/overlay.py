"""Lays the labels of `--annotations` and the weights of `--weights` over regions of any source."""

import logging
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import Span, chromosome_key
from spa_cli.genotypes.model import Cohort, Site
from spa_cli.regions.info import InfoValues
from spa_cli.regions.matching import Match, SiteKey, VariantNames, described, settled, site_key
from spa_cli.regions.model import Member, Region
from spa_cli.regions.set_source import by_site
from spa_cli.regions.spans import merged
from spa_cli.regions.tables import read_annotations, read_weights

log = logging.getLogger(__name__)

UNANNOTATED = frozenset({"NULL"})  # regenie's label for a variant without a row


@dataclass(frozen=True)
class Overlaid:
    """A region whose members are those of another, with more said about them."""

    region: Region

    @property
    def name(self) -> str:
        return self.region.name

    @property
    def spans(self) -> Sequence[Span]:
        return self.region.spans

    def absent(self, found: Sequence[Site]) -> Sequence[str]:
        return self.region.absent(found)


@dataclass(frozen=True)
class Annotated(Overlaid):
    rows: Mapping[SiteKey, Member]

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
    weights: Mapping[SiteKey, float | None] | InfoValues

    def member(self, site: Site) -> Member | None:
        member = self.region.member(site)
        if member is None:
            return None
        if isinstance(self.weights, InfoValues):
            return Member(member.labels, self.weights.weight(site))
        return Member(member.labels, self.weights.get(site_key(site)))


class Annotations:
    def __init__(self, path: str, only: Sequence[str]) -> None:
        self._path = path
        rows = read_annotations(path)
        members = {member for listed in rows.values() for member in listed.values()}
        self.labels = UNANNOTATED.union(*(member.labels for member in members))
        self.has_weights = any(member.weight is not None for member in members)
        self._region_examples = examples(rows)
        self._rows = {name: rows[name] for name in only or rows if name in rows}
        self.names = VariantNames(name for listed in self._rows.values() for name in listed)

    def lay_over(self, regions: Sequence[Region], cohort: Cohort) -> list[Region]:
        if not any(region.name in self._rows for region in regions):
            raise DataError(
                f"{self._path} annotates none of the regions. Its second column has "
                f"{self._region_examples}; the regions are {examples(r.name for r in regions)}. "
                "Use the same names in both."
            )
        matches = _match(self.names, regions, cohort, self._path)
        annotated = [Annotated(region, self._own(region.name, matches)) for region in regions]
        self._report(annotated)
        return list(annotated)

    def _report(self, annotated: list[Annotated]) -> None:
        if strangers := sorted(self._rows.keys() - {each.name for each in annotated}):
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

    def _own(self, name: str, matches: Mapping[str, Match]) -> dict[SiteKey, Member]:
        listed = self._rows.get(name, {})
        return by_site(listed, settled(listed, matches), f"{self._path}, region '{name}'")


class WeightTable:
    def __init__(self, path: str) -> None:
        self._path = path
        self._listed = read_weights(path)
        self.names = VariantNames(self._listed)

    def lay_over(self, regions: Sequence[Region], cohort: Cohort) -> list[Region]:
        matches = _match(self.names, regions, cohort, self._path)
        members = by_site(self._listed, settled(self._listed, matches), self._path)
        keys = sorted(members, key=_place)
        return [
            Weighted(region, {key: members[key].weight for key in _inside(keys, region.spans)})
            for region in regions
        ]


def _match(
    names: VariantNames, regions: Sequence[Region], cohort: Cohort, path: str
) -> dict[str, Match]:
    spans = merged(span for region in regions for span in region.spans)
    matches = names.match(cohort, within=spans)
    if not matches:
        sites = examples(map(described, islice(cohort.sites(spans), 4)))
        raise DataError(
            f"{path} names no variant of the regions. It lists {examples(names)}; the regions "
            f"have {sites or 'no variants'}. Name variants by the genotypes' IDs, or as "
            "CHROM:POS:REF:ALT on the same genome build."
        )
    unmatched = examples(name for name in names if name not in matches)
    log.info(
        "%s: %s of its %s found in the regions%s",
        path,
        f"{len(matches):,}",
        counted(len(names), "variant"),
        f" (not {unmatched})" if unmatched else "",
    )
    return matches


def _place(key: SiteKey) -> tuple[str, int]:
    return chromosome_key(key[0]), key[1]


def _inside(keys: list[SiteKey], spans: Sequence[Span]) -> Iterable[SiteKey]:
    for chrom, start, end in spans:
        first = bisect_left(keys, (chrom, start), key=_place)
        yield from keys[first : bisect_left(keys, (chrom, end + 1), lo=first, key=_place)]
