"""Finds variants by name: by ID, or by position and alleles."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Flags, Ints
from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import Span, chromosome_key, chromosome_order
from spa_cli.genotypes import bridge
from spa_cli.genotypes.block import Sites, VariantBlock
from spa_cli.genotypes.model import Cohort, Site
from spa_cli.regions.columns import (
    BLOCK,
    Coded,
    Coder,
    Numbering,
    Texts,
    among,
    between,
    blocks,
    distinct,
    hashes,
    joined,
    texts,
)
from spa_cli.regions.site_table import NO_POSITION, SiteTable, clues_of, ids_in
from spa_cli.regions.spans import PackedSpans
from spa_cli.regions.spelling import allele_key, spelled_columns

# How well a site fits a name, from worst to best. An ID outranks the order of the alleles because
# PLINK 1 reorders alleles and keeps IDs.
_UNLIKE, _BY_ID, _SWAPPED, _EXACT, _SWAPPED_WITH_ID, _EXACT_WITH_ID = range(6)

_STEP = 16  # reading the sites between two positions this close costs less than another span


class Matches(NamedTuple):
    """Each name with each of the sites that fit it best, in the order of the names."""

    entries: Ints  # indices into the names
    rows: Ints  # of the `SiteTable`
    exact: Flags  # False when found only by swapping the alleles


class VariantNames:
    """Names to look for among the genotypes' sites. A name may occur more than once.

    An ID names every site that bears it, and so each ALT of a multiallelic record. A name that
    spells out a position is sought at that position alone, which spares a pass over the file.
    """

    def __init__(self, names: Sequence[str] | Texts) -> None:
        if not isinstance(names, np.ndarray):  # typed, and so maybe not Unicode
            names = texts([name.encode(errors="backslashreplace").decode() for name in names])
        self.texts = names
        self._positions = np.empty(len(names), np.uint32)
        chroms, refs, alts = Coder[str](), Coder[str](), Coder[str]()
        for block in blocks(len(names)):
            columns = spelled_columns(self.texts[block].tolist())
            chroms.extend(map(chromosome_key, columns[0]))
            positions = np.fromiter(map(int, columns[1]), np.int64)
            self._positions[block] = positions.clip(max=NO_POSITION)
            refs.extend(columns[2])
            alts.extend(columns[3])
        self._chroms, self._refs, self._alts = chroms.finish(), refs.finish(), alts.finish()
        self._clues = distinct(joined(list(self._all_clues())))

    def __len__(self) -> int:
        return len(self.texts)

    def wants(self, site: Site) -> bool:
        """Whether `match` must see the site."""
        known = self._clues.data
        for clue in clues_of(site):
            if (at := bisect_left(known, clue)) < len(known) and known[at] == clue:
                return True
        return False

    def wanted(self, sites: Sites) -> Flags:
        return np.array([self.wants(site) for site in bridge.one_by_one(sites)], bool)

    def read_one_each(self, cohort: Cohort, option: str) -> VariantBlock:
        def read(site: Site) -> VariantBlock:
            span = Span(chromosome_key(site.chrom), site.pos, site.pos)
            blocks = cohort.read_blocks(
                [span], lambda s: (s.names == site.name) & (s.id == site.id)
            )
            return VariantBlock.joined(list(blocks)).take(np.array([0]))

        return VariantBlock.joined(list(map(read, self.one_each(cohort, option).values())))

    def seeks(self, clues: Ints) -> Flags:
        return among(clues, self._clues)

    def candidates(self, cohort: Cohort) -> Iterator[Site]:
        """Every site that a name may mean, among others."""
        if self._are_ids(cohort.chromosomes).any():
            yield from cohort.sites()
            return
        for code, chrom in enumerate(self._chroms.values):
            if chrom not in cohort.chromosomes:
                continue
            positions = distinct(self._positions[self._chroms.codes == code])
            spans = iter(PackedSpans.around({chrom: positions}, _STEP))
            while some := list(islice(spans, BLOCK)):
                yield from cohort.sites(some)

    def match(self, table: SiteTable, allowed: Flags | None = None) -> Matches:
        """The sites of each name that has any, among the table's `allowed` rows."""
        are_ids, origins = self._are_ids(table.chromosomes), table.origins(self._chroms.values)
        refs, alts, site_refs, site_alts = _comparable(
            self._refs, self._alts, table.refs, table.alts
        )
        entries, found, exact = [], [], []
        for block in blocks(len(self)):
            names, chroms = self.texts[block].tolist(), self._chroms.codes[block]
            places = origins[chroms] + self._positions[block]
            which, rows = _claims(table, names, places, are_ids[chroms])
            ref, alt = refs(block)[which], alts(block)[which]
            site_ref, site_alt = site_refs(rows), site_alts(rows)
            is_here = table.places[rows] == places[which]
            likeness = _likeness(
                is_exact=is_here & (ref == site_ref) & (alt == site_alt),
                is_swapped=is_here & (ref == site_alt) & (alt == site_ref),
                has_id=_has_id(table.ids[rows].tolist(), [names[at] for at in which.tolist()]),
            )
            if allowed is not None:
                likeness[~allowed[rows]] = _UNLIKE
            best = np.full(len(names), _BY_ID)
            np.maximum.at(best, which, likeness)
            kept = likeness == best[which]
            entries.append(which[kept].astype(np.int32) + block.start)
            found.append(rows[kept].astype(np.int32))
            exact.append(likeness[kept] != _SWAPPED)
        return Matches(joined(entries), joined(found), joined(exact))

    def one_each(self, cohort: Cohort, option: str) -> dict[str, Site]:
        """The one site of each name, for an option such as `--condition`."""
        table = SiteTable(cohort, self.candidates(cohort), [self.seeks])
        entries, rows, _ = self.match(table)
        chosen = {}
        for entry, name in enumerate(self.texts.tolist()):
            sites = [Site(*key) for key in sorted(table.keys(rows[entries == entry]))]
            if not sites:
                raise DataError(
                    f"{option}: the genotypes have no variant '{name}'. "
                    "Give its ID or CHROM:POS:REF:ALT."
                )
            if len(sites) > 1:
                raise DataError(
                    f"{option}: '{name}' names {counted(len(sites), 'variant')} "
                    f"({examples(map(described, sites))}). "
                    "Name one alone, by CHROM:POS:REF:ALT or by an ID of its own."
                )
            chosen[name] = sites[0]
        return chosen

    def _are_ids(self, contigs: Iterable[str]) -> Flags:
        """For each chromosome of the names. `rs123:10177:A:AC` begins with none, so is an ID."""
        keys, known = self._chroms.values, set(contigs)
        return np.array([chromosome_order(key)[0] > 1 and key not in known for key in keys], bool)

    def _all_clues(self) -> Iterator[Ints]:
        """The genotypes' contigs are not known yet, so some names count in both ways."""
        maybe_ids = self._are_ids(contigs=())
        are_spelled = np.array([bool(key) for key in self._chroms.values], bool)
        chrom_hashes = hashes(self._chroms.values)
        for block in blocks(len(self)):
            chroms = self._chroms.codes[block]
            yield (chrom_hashes[chroms] ^ self._positions[block])[are_spelled[chroms]]
            yield hashes(self.texts[block][maybe_ids[chroms]].tolist())


def described(site: Site) -> str:
    """Both names of a site, for a message."""
    return site.name if site.id in (".", site.name) else f"{site.id} at {site.name}"


def _comparable(*columns: Coded[str]) -> list[Callable[[Ints | slice], Ints]]:
    """For each column of alleles, a look-up of numbers that are equal where the alleles are."""
    numbering = Numbering[str]()

    def look_up(column: Coded[str]) -> Callable[[Ints | slice], Ints]:
        numbers = numbering.numbers(map(allele_key, column.values))
        return lambda indices: numbers[column.codes[indices]]

    return list(map(look_up, columns))


def _claims(table: SiteTable, names: list[str], places: Ints, are_ids: Flags) -> tuple[Ints, Ints]:
    """Pairs of an index into `names` and a row that the name may mean, in the names' order."""
    which, rows = between(table.places, places, places)  # an ID's place is nowhere
    ids, bearers = table.bearing(hashes(compress(names, are_ids.data)))
    which = np.concatenate((which, np.flatnonzero(are_ids)[ids]))
    order = which.argsort(kind="stable")
    return which[order], np.concatenate((rows, bearers))[order]


def _has_id(ids: list[str], names: list[str]) -> Flags:
    pairs = zip(ids, names, strict=True)
    return np.array(
        [own == name or (";" in own and name in ids_in(own)) for own, name in pairs], bool
    )


def _likeness(is_exact: Flags, is_swapped: Flags, has_id: Flags) -> Ints:
    return np.select(
        [is_exact & has_id, is_exact, is_swapped & has_id, is_swapped, has_id],
        [_EXACT_WITH_ID, _EXACT, _SWAPPED_WITH_ID, _SWAPPED, _BY_ID],
        _UNLIKE,
    )
