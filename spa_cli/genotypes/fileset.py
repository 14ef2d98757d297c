"""Joins genotype files, one a chromosome or a part of one, into a single cohort."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import Span, chromosome_key
from spa_cli.genotypes import bridge
from spa_cli.genotypes.block import Sites, VariantBlock, Wanted
from spa_cli.genotypes.model import (
    Cohort,
    InfoField,
    ReadRequest,
    SampleList,
    Site,
    SiteFilter,
    Variant,
)
from spa_cli.genotypes.sites import check_chromosomes, printed_chromosome

log = logging.getLogger(__name__)

# Sorted, disjoint (start, end) pairs on one chromosome.
Intervals = Sequence[tuple[int, int]]


class Part(Protocol):
    """Random access to one file. A contig is a chromosome as that file spells it."""

    portable: bool
    placeholders: int  # ALT alleles such as `*`, where opening the file has counted them

    @property
    def contigs(self) -> Collection[str]: ...

    def sites(self, contig: str, intervals: Intervals) -> Iterator[Site]: ...

    def variants(
        self, contig: str, intervals: Intervals, wanted: SiteFilter
    ) -> Iterator[Variant]: ...

    def size(self, contig: str, intervals: Intervals) -> float: ...

    def close(self) -> None: ...


class Source(Protocol):
    """One file, or one PLINK fileset, whose header has been read."""

    roster: SampleList
    paths: Sequence[str]

    def info_descriptions(self) -> Mapping[str, InfoField]: ...

    def load(self, request: ReadRequest, places: Ints) -> Part:
        """`places` has each person's place in the cohort, in the file's order; -1 if left out."""


class Fileset:
    """Sources that hold the same people, in any order."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self._sources: list[Source] = []
        self._orders: list[Ints | None] = []
        for source in sources:
            self._sources.append(source)
            self._orders.append(_order_in(self.roster, source.roster))
            source.roster = self.roster  # a biobank's IDs are too many to keep for each file

    @property
    def roster(self) -> SampleList:
        return self._sources[0].roster

    samples = roster

    @property
    def paths(self) -> Sequence[str]:
        return [path for source in self._sources for path in source.paths]

    @property
    def info_descriptions(self) -> Mapping[str, InfoField]:
        fields: dict[str, InfoField] = {}
        for source in self._sources:
            fields = {**source.info_descriptions(), **fields}
        return fields

    def load(self, request: ReadRequest) -> Cohort:
        request = bridge.by_site(request)
        places = np.full(len(self.roster.iids), -1, np.int32)
        places[request.people] = np.arange(len(request.people))
        parts = [
            source.load(request, places if order is None else places[order])
            for source, order in zip(self._sources, self._orders, strict=True)
        ]
        check_chromosomes(
            {
                contig: source.paths[0]
                for source, part in zip(self._sources, parts, strict=True)
                for contig in part.contigs
            }
        )
        if skipped := sum(part.placeholders for part in parts):
            log.info("Skipped %s (*, <*>, <NON_REF> or .)", counted(skipped, "placeholder ALT"))
        return JoinedCohort(parts)


class JoinedCohort:
    """Sends each span to the parts that hold its chromosome."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        self._holders: dict[str, list[tuple[Part, str]]] = {}
        for part in parts:
            for contig in part.contigs:
                self._holders.setdefault(chromosome_key(contig), []).append((part, contig))
        self.portable = all(part.portable for part in parts)
        # Where files differ, as `chr1` and `1`, the choice must not depend on their order.
        self.chromosomes = {
            key: max(printed_chromosome(contig) for _, contig in holders)
            for key, holders in self._holders.items()
        }

    def sites(self, spans: Sequence[Span] | None = None) -> Iterator[Site]:
        if spans is None:
            spans = [Span(key, 0, _BEYOND_ANY_POSITION) for key in self._holders]
        for name, part, contig, intervals in self._queries(spans):
            for site in part.sites(contig, intervals):
                yield site if site.chrom == name else site._replace(chrom=name)

    def variants(self, spans: Sequence[Span], wanted: SiteFilter) -> Iterator[Variant]:
        for name, part, contig, intervals in self._queries(spans):
            if printed_chromosome(contig) == name:
                yield from part.variants(contig, intervals, wanted)
            else:
                yield from _renamed_variants(name, part, contig, intervals, wanted)

    def read_sites(self, spans: Sequence[Span] | None = None) -> Iterator[Sites]:
        return bridge.site_blocks(self.sites(spans))

    def read_blocks(self, spans: Sequence[Span], wanted: Wanted) -> Iterator[VariantBlock]:
        return bridge.variant_blocks(self.variants(spans, lambda _: True), wanted)

    def size(self, spans: Sequence[Span]) -> float:
        return sum(part.size(contig, where) for _, part, contig, where in self._queries(spans))

    def close(self) -> None:
        for part in self._parts:
            part.close()

    def _queries(self, spans: Sequence[Span]) -> Iterator[tuple[str, Part, str, Intervals]]:
        for key, intervals in _merged(spans).items():
            for part, contig in self._holders.get(key, ()):
                yield self.chromosomes[key], part, contig, intervals


_BEYOND_ANY_POSITION = 2**32 - 1


def _merged(spans: Sequence[Span]) -> dict[str, list[tuple[int, int]]]:
    merged: dict[str, list[tuple[int, int]]] = {}
    for key, start, end in sorted(spans):
        start, end = max(start, 0), min(end, _BEYOND_ANY_POSITION)
        if start > end:
            continue
        intervals = merged.setdefault(key, [])
        if intervals and start <= intervals[-1][1] + 1:
            intervals[-1] = intervals[-1][0], max(end, intervals[-1][1])
        else:
            intervals.append((start, end))
    return merged


def _renamed_variants(
    name: str, part: Part, contig: str, intervals: Intervals, wanted: SiteFilter
) -> Iterator[Variant]:
    for site, calls in part.variants(contig, intervals, lambda s: wanted(s._replace(chrom=name))):
        yield Variant(site._replace(chrom=name), calls)


def _order_in(first: SampleList, other: SampleList) -> Ints | None:
    """The place in `first` of each person of `other`; None if the order is the same."""
    if first.iids == other.iids and first.fids == other.fids:
        return None
    with_families = first.fids is not None and other.fids is not None
    ours, theirs = _names(first, with_families), _names(other, with_families)
    place = {name: number for number, name in enumerate(ours)}
    known = set(theirs)
    strangers = [
        f"{counted(len(names), 'is', 'are')} only in {roster.source} ({examples(names)})"
        for roster, names in (
            (first, [name for name in ours if name not in known]),
            (other, [name for name in theirs if name not in place]),
        )
        if names
    ]
    if strangers:
        raise DataError(
            f"{other.source}: its people differ from those of {first.source}: "
            f"{' and '.join(strangers)}. Cut every file down to the same people."
        )
    return np.array([place[name] for name in theirs], np.int32)


def _names(roster: SampleList, with_families: bool) -> Sequence[str]:
    names = roster.iids
    if with_families and roster.fids is not None:
        # For no family, PLINK 2 writes 0 and PLINK 1.9 the IID again.
        pairs = zip(roster.fids, names, strict=True)
        names = [iid if fid in ("0", iid) else f"{fid} {iid}" for fid, iid in pairs]
    check_unique(names, roster.source)
    return names


def check_unique(names: Sequence[str], path: str) -> None:
    if len(set(names)) < len(names):
        repeated = (name for name, count in Counter(names).items() if count > 1)
        raise DataError(
            f"{path}: some IDs name more than one person ({examples(repeated)}). "
            "Give each person an ID of their own."
        )
