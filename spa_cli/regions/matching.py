"""Finds variants by name: by ID, or by position and alleles."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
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


class Spelled(NamedTuple):
    """The variant that a name such as `1:100:A:G` or `1:100_A/G` spells out."""

    chrom: str
    pos: int
    ref: str
    alt: str


class Match(NamedTuple):
    sites: list[Site]  # by position and alleles; without INFO
    exact: bool  # False when found only by swapping the alleles

    @property
    def is_scattered(self) -> bool:
        return self.sites[0][:2] != self.sites[-1][:2]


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
        self._names = {name: spelled(name) for name in names}
        self._at: dict[tuple[str, int], list[tuple[str, Spelled]]] = {}
        for name, variant in self._names.items():
            if variant is not None:
                self._at.setdefault((variant.chrom, variant.pos), []).append((name, variant))

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def wants(self, site: Site) -> bool:
        """Whether `match` must see the site."""
        if (chromosome_key(site.chrom), site.pos) in self._at:
            return True
        return not self._names.keys().isdisjoint(_ids(site))

    def match(self, cohort: Cohort, within: Sequence[Span] | None = None) -> dict[str, Match]:
        """The sites of each name that has any."""
        ids = {name for name, at in self._names.items() if _is_id(at, cohort.chromosomes)}
        if within is None and not ids:
            within = merged(Span(c, pos, pos) for c, pos in self._at if c in cohort.chromosomes)
        best: dict[str, tuple[int, list[Site]]] = {}
        for site in cohort.sites(within) if within is None or within else ():
            claims = [(name, _BY_ID) for name in ids.intersection(_ids(site))]
            for name, variant in self._at.get((chromosome_key(site.chrom), site.pos), ()):
                claims.append((name, _likeness(name, variant, site)))
            for name, likeness in claims:
                if likeness > best.get(name, (_UNLIKE,))[0]:
                    best[name] = likeness, []
                if name in best and likeness == best[name][0]:
                    best[name][1].append(site if site.info is None else site._replace(info=None))
        return {
            name: Match(sorted(sites, key=site_key), likeness != _SWAPPED)
            for name, (likeness, sites) in best.items()
        }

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


def described(site: Site) -> str:
    """Both names of a site, for a message."""
    return site.name if site.id in (".", site.name) else f"{site.id} at {site.name}"


def settled(names: Iterable[str], matches: Mapping[str, Match]) -> dict[str, list[Site]]:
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


# How well a site fits a name, from worst to best. An ID outranks the order of the alleles because
# PLINK 1 reorders alleles and keeps IDs.
_UNLIKE, _BY_ID, _SWAPPED, _EXACT, _SWAPPED_WITH_ID, _EXACT_WITH_ID = range(6)


def _likeness(name: str, variant: Spelled, site: Site) -> int:
    has_id = name in _ids(site)
    alleles = _allele(site.ref), _allele(site.alt)
    if alleles == (variant.ref, variant.alt):
        return _EXACT_WITH_ID if has_id else _EXACT
    if alleles == (variant.alt, variant.ref):
        return _SWAPPED_WITH_ID if has_id else _SWAPPED
    return _BY_ID if has_id else _UNLIKE


def _is_id(variant: Spelled | None, chromosomes: Mapping[str, str]) -> bool:
    """`rs123:10177:A:AC` only seems to spell out a position."""
    if variant is None:
        return True
    is_usual_chromosome = chromosome_order(variant.chrom)[0] < 2
    return not is_usual_chromosome and variant.chrom not in chromosomes


def _ids(site: Site) -> Sequence[str]:
    if ";" in site.id:
        return [site.id, *site.id.split(";")]
    return () if site.id == "." else (site.id,)


def _allele(text: str) -> str:
    """Bases in any letter case are alike; PLINK's other codes, such as D and d, are not."""
    return text if text.strip("ACGTNacgtn") else text.upper()
