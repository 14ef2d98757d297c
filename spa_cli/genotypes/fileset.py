"""Joins genotype files, one a chromosome or a part of one, into a single cohort."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Protocol, TypeVar

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import Intervals, PackedSpans, Span, chromosome_key, merged
from spa_cli.genotypes.block import Sites, VariantBlock, Wanted
from spa_cli.genotypes.calls import BLOCK_ENTRIES, Undecoded
from spa_cli.genotypes.htslib import declared_info
from spa_cli.genotypes.model import Cohort, InfoField, ReadRequest, SampleList

log = logging.getLogger(__name__)

Columns = TypeVar("Columns", Sites, VariantBlock)
_BLOCK_SITES = 2048
_BEYOND_ANY_POSITION = 2**32 - 1
_PLINK_NUMBERS = frozenset({"23", "24", "25", "26"})
_PSEUDO_AUTOSOMAL = frozenset({"XY", "PAR1", "PAR2"})


class FileReader(Protocol):
    """Random access to one file. A contig is a chromosome as that file spells it."""

    portable: bool
    placeholders: int  # ALT alleles such as `*`, where opening the file has counted them

    @property
    def contigs(self) -> Collection[str]: ...

    def read(self, contig: str, intervals: Intervals, chrom: str) -> Iterator[Undecoded]:
        """The sites in the intervals, which name their chromosome `chrom`."""

    def size(self, contig: str, intervals: Intervals) -> float: ...

    def close(self) -> None: ...


class Source(Protocol):
    """One file, or one PLINK fileset, whose header has been read."""

    samples: SampleList
    paths: Sequence[str]
    meta: bytes  # the ## lines of a VCF or .pvar

    def load(self, request: ReadRequest, indices: Ints) -> FileReader:
        """`indices` has each person's index in the cohort, in the file's order; -1 if left out."""


class Fileset:
    """Sources that hold the same people, in any order."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self._sources: list[Source] = []
        self._orders: list[Ints | None] = []
        self.paths: list[str] = []
        for source in sources:
            self.samples: SampleList = (self._sources or [source])[0].samples
            self._sources.append(source)
            self.paths += source.paths
            self._orders.append(_order_in(self.samples, source.samples))
            source.samples = self.samples  # a biobank's IDs are too many to keep for each file

    @property
    def info_descriptions(self) -> Mapping[str, InfoField]:
        fields: dict[str, InfoField] = {}
        for source in self._sources:
            fields = declared_info(source.meta, source.paths[0]) | fields
        return fields

    def load(self, request: ReadRequest) -> Cohort:
        indices = np.full(len(self.samples.iids), -1, np.int32)
        indices[request.people] = np.arange(len(request.people))
        readers, paths = [], {}
        for source, order in zip(self._sources, self._orders, strict=True):
            readers.append(source.load(request, indices if order is None else indices[order]))
            paths.update(dict.fromkeys(readers[-1].contigs, source.paths[0]))
        _check_chromosomes(paths)
        if skipped := sum(reader.placeholders for reader in readers):
            log.info("Skipped %s (*, <*>, <NON_REF> or .)", counted(skipped, "placeholder ALT"))
        return JoinedCohort(readers, len(request.people))


class JoinedCohort:
    """Sends each span to the readers that hold its chromosome."""

    def __init__(self, readers: Sequence[FileReader], n_people: int) -> None:
        self._readers = readers
        self._n_people = n_people
        self._holders: dict[str, list[tuple[FileReader, str]]] = {}
        for reader in readers:
            for contig in reader.contigs:
                self._holders.setdefault(chromosome_key(contig), []).append((reader, contig))
        self.portable = all(reader.portable for reader in readers)
        # Where files differ, as `chr1` and `1`, the choice must not depend on their order.
        self.chromosomes = {
            key: max(printed_chromosome(contig) for _, contig in holders)
            for key, holders in self._holders.items()
        }

    def read_sites(self, spans: Sequence[Span] | None = None) -> Iterator[Sites]:
        if spans is None:
            spans = [Span(key, 0, _BEYOND_ANY_POSITION) for key in self._holders]
        found = (some.sites for some in self._read(spans) if len(some.sites))
        return _filled(found, lambda sites: len(sites) / _BLOCK_SITES)

    def read_blocks(self, spans: Sequence[Span], wanted: Wanted) -> Iterator[VariantBlock]:
        return _filled(
            (block for some in self._read(spans) for block in some.blocks(wanted, self._n_people)),
            lambda block: len(block.sites) / _BLOCK_SITES + len(block.calls.people) / BLOCK_ENTRIES,
        )

    def size(self, spans: Sequence[Span]) -> float:
        return sum(reader.size(contig, where) for reader, contig, where, _ in self._queries(spans))

    def close(self) -> None:
        for reader in self._readers:
            reader.close()

    def _read(self, spans: Sequence[Span]) -> Iterator[Undecoded]:
        for reader, contig, intervals, chrom in self._queries(spans):
            yield from reader.read(contig, intervals, chrom)

    def _queries(self, spans: Sequence[Span]) -> Iterator[tuple[FileReader, str, Intervals, str]]:
        if not isinstance(spans, PackedSpans):
            cut = (Span(key, start, min(end, _BEYOND_ANY_POSITION)) for key, start, end in spans)
            spans = PackedSpans.of(merged(cut, lowest=0))
        for key, bounds in sorted(spans.bounds.items()):
            intervals = np.minimum(bounds.astype(np.int64), _BEYOND_ANY_POSITION)
            for reader, contig in self._holders.get(key, ()):
                yield reader, contig, intervals, self.chromosomes[key]


def _filled(parts: Iterable[Columns], share: Callable[[Columns], float]) -> Iterator[Columns]:
    """Joins parts until their shares of a block add up to 1. A wide file gives few sites a read."""
    held: list[Columns] = []
    total = 0.0
    for part in parts:
        held.append(part)
        if (total := total + share(part)) >= 1:
            yield part.joined(held)
            held, total = [], 0.0
    if held:
        yield held[0].joined(held)


@lru_cache(maxsize=65536)
def printed_chromosome(contig: str) -> str:
    """The file's own name, but for PLINK's codes, which become X, Y and MT."""
    prefix, bare = _split_prefix(contig)
    if bare in _PLINK_NUMBERS or bare in _PSEUDO_AUTOSOMAL:
        return prefix + chromosome_key(contig)
    return contig


def _check_chromosomes(paths: Mapping[str, str]) -> None:
    """Refuse a genome whose 23 to 26 are autosomes, given the file that holds each contig."""
    contigs = {_split_prefix(contig)[1]: contig for contig in paths}
    beyond_human = [bare for bare in map(str, range(27, 100)) if bare in contigs]
    for number in sorted(_PLINK_NUMBERS & contigs.keys()):
        key = chromosome_key(number)
        namesakes = [bare for bare in ("X", "Y", "MT", "M") if chromosome_key(bare) == key]
        for bare in namesakes + beyond_human:
            if bare in contigs:
                contig, rival = contigs[number], contigs[bare]
                where = "" if paths[rival] == paths[contig] else f" (in {paths[rival]})"
                raise DataError(
                    f"{paths[contig]}: chromosome {contig} is read as PLINK's code for the human "
                    f"{key}, but there is also a chromosome {rival}{where}. If {contig} is {key}, "
                    f"call it so; if it is an autosome, give it another name, such as A{number}."
                )


def _split_prefix(contig: str) -> tuple[str, str]:
    prefix = contig[:3] if contig[:3].lower() == "chr" else ""
    return prefix, contig[len(prefix) :].upper().lstrip("0")


def _order_in(first: SampleList, other: SampleList) -> Ints | None:
    """The index in `first` of each person of `other`; None if the order is the same."""
    if first.iids == other.iids and first.fids == other.fids:
        return None
    with_families = first.fids is not None and other.fids is not None
    ours, theirs = _names(first, with_families), _names(other, with_families)
    index = {name: number for number, name in enumerate(ours)}
    known = set(theirs)
    strangers = [
        f"{counted(len(names), 'is', 'are')} only in {samples.source} ({examples(names)})"
        for samples, names in (
            (first, [name for name in ours if name not in known]),
            (other, [name for name in theirs if name not in index]),
        )
        if names
    ]
    if strangers:
        raise DataError(
            f"{other.source}: its people differ from those of {first.source}: "
            f"{' and '.join(strangers)}. Cut every file down to the same people."
        )
    return np.array([index[name] for name in theirs], np.int32)


def _names(samples: SampleList, with_families: bool) -> Sequence[str]:
    names = samples.iids
    if with_families and samples.fids is not None:
        # For no family, PLINK 2 writes 0 and PLINK 1.9 the IID again.
        pairs = zip(samples.fids, names, strict=True)
        names = [iid if fid in ("0", iid) else f"{fid} {iid}" for fid, iid in pairs]
    check_unique(names, samples.source)
    return names


def check_unique(names: Sequence[str], path: str) -> None:
    if len(set(names)) < len(names):
        repeated = (name for name, count in Counter(names).items() if count > 1)
        raise DataError(
            f"{path}: some IDs name more than one person ({examples(repeated)}). "
            "Give each person an ID of their own."
        )
