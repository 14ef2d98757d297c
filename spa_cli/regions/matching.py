"""Finds variants by name: by ID, or by position and alleles."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import Span, chromosome_key, chromosome_order
from spa_cli.genotypes.model import Cohort, Site
from spa_cli.regions.spans import merged

# Tells records apart, so that an ID picks one of two records of the same variant.
SiteKey = tuple[str, int, str, str, str]

_ANY_ALLELES = re.compile(r"([^:]+):([0-9]{1,12})[:_]([^:/,;]+)[:/](<[^>]+>|[^:/,;]+)")
_BASES_ONLY = re.compile(r"([^:]+?)[:_-]([0-9]{1,12})[:_-]([ACGTN]+)[:_/>-]([ACGTN]+)", re.I)
# EPACTS may append an ID or an annotation to a marker.
_EPACTS_MARKER = re.compile(r"([^:]+):([0-9]{1,12})_([ACGTN]+)/([ACGTN]+)_.*", re.I)

# How well a site fits a name, from worst to best. An ID outranks the order of the alleles because
# PLINK 1 reorders alleles and keeps IDs.
_UNLIKE, _BY_ID, _SWAPPED, _EXACT, _SWAPPED_WITH_ID, _EXACT_WITH_ID = range(6)


class Spelled(NamedTuple):
    """The variant that a name such as `1:100:A:G` or `1:100_A/G` spells out."""

    chrom: str
    pos: int
    ref: str
    alt: str


class Match(NamedTuple):
    sites: tuple[Site, ...]  # by position and alleles; without INFO
    likeness: int

    @property
    def exact(self) -> bool:
        """False when found only by swapping the alleles."""
        return self.likeness != _SWAPPED

    @property
    def is_scattered(self) -> bool:
        return self.sites[0][:2] != self.sites[-1][:2]


_NO_MATCH = Match((), _BY_ID)  # any likeness but _UNLIKE can take its place


def site_key(site: Site) -> SiteKey:
    return site.chrom, site.pos, site.ref, site.alt, site.id


def spelled(name: str) -> Spelled | None:
    found = (
        _BASES_ONLY.fullmatch(name)
        or _EPACTS_MARKER.fullmatch(name)
        or _ANY_ALLELES.fullmatch(name)
    )
    if found is None:
        return None
    chrom, pos, ref, alt = found.groups()
    return Spelled(chromosome_key(chrom), int(pos), _allele(ref), _allele(alt))


class VariantNames:
    """Names to look for among the genotypes' sites.

    An ID names every site that bears it, and so each ALT of a multiallelic record. A name that
    spells out a position is sought at that position alone, which spares a pass over the file.
    """

    def __init__(self, names: Iterable[str]) -> None:
        self._names = dict.fromkeys(names)
        self._at: dict[str, dict[int, tuple[str, ...]]] = {}
        self._ids: set[str] = set()
        for name in self._names:
            if variant := spelled(name):
                positions = self._at.setdefault(variant.chrom, {})
                positions[variant.pos] = (*positions.get(variant.pos, ()), name)
            else:
                self._ids.add(name)

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def wants(self, site: Site) -> bool:
        """Whether `match` must see the site."""
        return bool(self._names_at(site)) or not self._names.keys().isdisjoint(_ids(site))

    def match(self, cohort: Cohort, within: Sequence[Span] | None = None) -> dict[str, Match]:
        """The sites of each name that has any."""
        ids = self._ids.union(self._seeming_positions(cohort))
        if within is None and not ids:
            present = self._at.keys() & cohort.chromosomes.keys()
            within = merged(Span(chrom, pos, pos) for chrom in present for pos in self._at[chrom])
        matches: dict[str, Match] = {}
        for site in cohort.sites(within) if within is None or within else ():
            claims = [(name, _BY_ID) for name in ids.intersection(_ids(site))]
            claims += [(name, _likeness(name, site)) for name in self._names_at(site)]
            for name, likeness in claims:
                best = matches.get(name, _NO_MATCH)
                if likeness >= best.likeness:
                    equals = best.sites if likeness == best.likeness else ()
                    kept = site if site.info is None else site._replace(info=None)
                    matches[name] = Match(tuple(sorted((*equals, kept), key=site_key)), likeness)
        return matches

    def one_each(self, cohort: Cohort, option: str) -> dict[str, Site]:
        """The one site of each name, for an option such as `--condition`."""
        matches = self.match(cohort)
        for name in self._names:
            if name not in matches:
                raise DataError(
                    f"{option}: the genotypes have no variant '{name}'. "
                    "Give its ID or CHROM:POS:REF:ALT."
                )
            sites = matches[name].sites
            if len(sites) > 1:
                raise DataError(
                    f"{option}: '{name}' names {counted(len(sites), 'variant')} "
                    f"({examples(map(described, sites))}). "
                    "Name one alone, by CHROM:POS:REF:ALT or by an ID of its own."
                )
        return {name: matches[name].sites[0] for name in self._names}

    def _names_at(self, site: Site) -> tuple[str, ...]:
        positions = self._at.get(chromosome_key(site.chrom))
        return positions.get(site.pos, ()) if positions else ()

    def _seeming_positions(self, cohort: Cohort) -> Iterator[str]:
        """IDs such as `rs123:10177:A:AC`, which begin with no chromosome."""
        for chrom, positions in self._at.items():
            is_usual = chromosome_order(chrom)[0] < 2
            if not is_usual and chrom not in cohort.chromosomes:
                yield from chain.from_iterable(positions.values())


def described(site: Site) -> str:
    """Both names of a site, for a message."""
    return site.name if site.id in (".", site.name) else f"{site.id} at {site.name}"


def settled(names: Iterable[str], matches: Mapping[str, Match]) -> dict[str, Sequence[Site]]:
    """The sites of one list's names. A swapped name yields a site that another names exactly.

    A list with both A>AT and AT>A means two variants, even where the genotypes have only one.
    """
    found = {name: matches[name] for name in names if name in matches}
    taken = {site_key(site) for match in found.values() if match.exact for site in match.sites}
    return {
        name: match.sites
        for name, match in found.items()
        if match.exact or taken.isdisjoint(map(site_key, match.sites))
    }


def _likeness(name: str, site: Site) -> int:
    """For a name that spells out the site's position."""
    named = (spelled(name) or ())[2:]
    has_id = name in _ids(site)
    alleles = _allele(site.ref), _allele(site.alt)
    if alleles == named:
        return _EXACT_WITH_ID if has_id else _EXACT
    if alleles == named[::-1]:
        return _SWAPPED_WITH_ID if has_id else _SWAPPED
    return _BY_ID if has_id else _UNLIKE


def _ids(site: Site) -> Sequence[str]:
    if ";" in site.id:
        return [site.id, *site.id.split(";")]
    return () if site.id == "." else (site.id,)


def _allele(text: str) -> str:
    """Bases in any letter case are alike; PLINK's other codes, such as D and d, are not."""
    return text if text.strip("ACGTNacgtn") else text.upper()
