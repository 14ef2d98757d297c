"""A file's lists of variants, in columns: its sets, each region's annotations, or its weights.

Annotations and weights can be added to regions of any source.
"""

import logging
import math
from array import array
from collections.abc import Hashable, Iterable, Iterator, Sequence, Set
from dataclasses import replace
from heapq import nsmallest
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Flags, Floats, Ints, Texts
from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import merged
from spa_cli.genotypes.block import Sites
from spa_cli.genotypes.model import Cohort
from spa_cli.regions.columns import (
    BLOCK,
    Coded,
    Coder,
    Numbering,
    among,
    between,
    blocks,
    distinct,
    flags,
    hashes,
    joined,
    repeats,
    texts,
)
from spa_cli.regions.formats.delimited import DelimitedFile
from spa_cli.regions.formats.fields import RowError, shown
from spa_cli.regions.formats.sets import Listings, read_annotations, read_weights
from spa_cli.regions.matching import Matches, SiteTable, VariantNames, described, site_keys
from spa_cli.regions.model import NO_LABELS, Entries, Labels, Region

log = logging.getLogger(__name__)

UNANNOTATED = frozenset({"NULL"})  # regenie's label for a variant without a row
_SHOWN = 4  # enough for `examples` to tell that there are more


class ListedSites(NamedTuple):
    """One list's entries for one region's sites."""

    keys: Ints  # `site_keys` in rising order; a site that is mentioned twice is there twice
    labels: Coded | None
    weights: Floats | None

    def holds(self, sites: Sites) -> Flags:
        return among(site_keys(sites), self.keys)

    def entries(self, sites: Sites) -> Entries:
        keys = site_keys(sites)
        which, found = between(self.keys, keys, keys)
        labels = None if self.labels is None else self.labels[found]
        return Entries(which, labels, None if self.weights is None else self.weights[found])


class VariantLists:
    """The lists that `--only` leaves, one after another. An entry is one mention of a variant."""

    def __init__(self, file: DelimitedFile, listings: Listings, only: Sequence[str] = ()) -> None:
        self.path = file.path
        # These titles, `labels` and `has_weights` are the whole file's, whatever `only` says.
        self.titles = Numbering[str]()
        self.labels: set[str] = set()
        with file.locating_errors():
            names, owners, labels, weights = self._read(file, listings, frozenset(only))
        self.labels.update(*labels.values)
        self.has_weights = weights is not None
        chosen = sorted(self.titles.keys() & (only or self.titles))
        order, runs = _grouped(owners, self.titles.numbers(chosen), len(self.titles))
        self.entries = dict(zip(chosen, runs, strict=True))
        self._labels, self._weights = _take(labels if self.labels else None, weights, order)
        names = names[order]
        del owners, order, weights  # what follows is the peak in memory
        self.names = VariantNames(names)

    def settle(self, title: str, matches: Matches, origin: str) -> tuple[Ints, Ints]:
        """The entries of one list that found a site, and the sites' rows, which rise.

        A swapped name yields a site that another names exactly: a list with both A>AT and AT>A
        means two variants, even where the genotypes have only one.
        """
        own = self.entries.get(title, slice(0, 0))
        listed = slice(*matches.entries.searchsorted(np.array([own.start, own.stop], np.int32)))
        entries, rows, exact = matches.entries[listed], matches.rows[listed], matches.exact[listed]
        if not exact.all():
            yielding = entries[~exact & among(rows, np.sort(rows[exact]))]
            kept = ~among(entries, yielding)
            entries, rows = entries[kept], rows[kept]
        if self._weights is not None:  # two names may mean one site
            twins = repeats(rows)
            for _, clash in _clashes(entries[twins], rows[twins], self.names.texts, self._weights):
                raise DataError(f"{origin}: under its different names, {clash}")
        order = rows.argsort(kind="stable")
        return entries[order], rows[order]

    def listed(self, table: SiteTable, entries: Ints, rows: Ints) -> ListedSites:
        keys = site_keys(table.sites(rows))
        order = keys.argsort()
        return ListedSites(keys[order], *_take(self._labels, self._weights, entries[order]))

    def flags(self, entries: Ints) -> Flags:
        return flags(entries, len(self.names))

    def count(self, chosen: Flags | None = None) -> int:
        """Of different names. It goes by their hashes, which is sure enough for a message."""
        return len(distinct(joined(list(map(hashes, self._names(chosen))))))

    def first(self, chosen: Flags | None = None) -> str:
        """Examples, in the order of the entries."""
        first: dict[str, None] = {}
        for names in self._names(chosen):
            first |= dict.fromkeys(names)
            if len(first) >= _SHOWN:
                break
        return examples(first)

    def least(self, chosen: Flags) -> str:
        """Examples, in alphabetical order."""
        least: list[str] = []
        for names in self._names(chosen):
            least = nsmallest(_SHOWN, {*least, *names.tolist()})
        return examples(least)

    def _names(self, chosen: Flags | None) -> Iterator[Texts]:
        for block in blocks(len(self.names)):
            names = self.names.texts[block]
            yield names if chosen is None else names[chosen[block]]

    def _read(
        self, file: DelimitedFile, listings: Listings, only: Set[str]
    ) -> tuple[Texts, Ints, Coded, Floats | None]:
        """Each entry's name, the number of its list, its labels and, if any has one, its weight."""
        names, pending, labels, pending_labels = [], list[str](), Coder(), list[Labels]()
        runs, weights = array("i"), array("d")  # a run is a list's number, a line and a length
        for title, variants, own_labels, own_weights in listings:
            number = self.titles[title]
            # Outside `--only`, all that matters is which labels occur and whether weights clash.
            if only and title not in only and own_weights is None:
                self.labels.update(*own_labels or ())
                continue
            pending += variants
            pending_labels += own_labels or [NO_LABELS] * len(variants)
            weights.extend(own_weights or [math.nan] * len(variants))
            runs.extend((number, file.line_number, len(variants)))
            if len(pending) >= BLOCK:
                names.append(texts(pending))
                labels.extend(pending_labels)
                pending, pending_labels = [], []
        names.append(texts(pending))
        numbers, lines, lengths = np.asarray(runs).reshape(-1, 3).T
        all_names, owners, all_weights = joined(names), numbers.repeat(lengths), np.asarray(weights)
        if np.isnan(all_weights).all():
            return all_names, owners, labels.extend(pending_labels).finish(), None
        twins = repeats(joined([hashes(all_names[each]) for each in blocks(len(owners))]) ^ owners)
        mentions = zip(owners[twins], all_names[twins], strict=True)
        for entry, clash in _clashes(twins, mentions, all_names, all_weights):
            file.line_number = lines.repeat(lengths).item(entry)
            raise RowError(clash)
        return all_names, owners, labels.extend(pending_labels).finish(), all_weights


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
            verb = "in its second column " + ("is" if len(strangers) == 1 else "are")
            subject = counted(len(strangers), "name")
            log.info(f"{self.path}: {subject} {verb} not tested ({examples(strangers)})")
        if bare := [r.name for r in regions if r.spans and not len(rows[r.name].keys)]:
            subject = counted(len(bare), "region")
            log.warning(f"{self.path} annotates no variant of {subject} ({examples(bare)})")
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
            f"{lists.path} names no variant of the regions. It lists {lists.first()}; "
            f"the regions have {sites or 'no variants'}. Name variants by the genotypes' IDs, "
            "or as CHROM:POS:REF:ALT on the same genome build."
        )
    found = lists.flags(matches.entries)
    n_found, unmatched = lists.count(found), lists.first(~found)
    listed = counted(n_found + lists.count(~found), "variant")
    lacking = f" (not {unmatched})" if unmatched else ""
    log.info(f"{lists.path}: {n_found:,} of its {listed} found in the regions{lacking}")
    return matches


def sites_in(regions: Sequence[Region], cohort: Cohort) -> Iterator[Sites]:
    return cohort.read_sites(merged(span for region in regions for span in region.spans))


def _take(
    labels: Coded | None, weights: Floats | None, entries: Ints
) -> tuple[Coded | None, Floats | None]:
    return labels and labels.take(entries), None if weights is None else weights[entries]


def _grouped(owners: Ints, chosen: Ints, n_lists: int) -> tuple[Ints, list[slice]]:
    """The order that puts the chosen lists' entries together, and where each list then lies."""
    ranks = np.full(n_lists, len(chosen), np.int32)
    ranks[chosen] = np.arange(len(chosen))
    edges = [0, *np.bincount(owners, minlength=n_lists)[chosen].cumsum().tolist()]
    order = ranks[owners].argsort(kind="stable")[: edges[-1]]
    return order, [slice(*ends) for ends in pairwise(edges)]


def _clashes(
    entries: Ints, variants: Iterable[Hashable], names: Texts, weights: Floats
) -> Iterator[tuple[int, str]]:
    """The entries that give their variant a second weight, each with a message."""
    firsts: dict[Hashable, float] = {}
    for entry, variant in zip(entries.tolist(), variants, strict=True):
        weight = weights.item(entry)
        if not math.isnan(weight) and (first := firsts.setdefault(variant, weight)) != weight:
            name = shown(names[entry])
            yield entry, f"{name} has two weights, {first:g} and {weight:g}. Keep one."
