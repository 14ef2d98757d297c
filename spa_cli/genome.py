"""Chromosomes' names, and stretches of the genome.

`chromosome_key` settles the spellings that mean the same in every species. What a number such as
23 means depends on the species, and a run's `Karyotype` settles that. Sites leave the genotype
readers with it settled, so only the names that a user wrote need the karyotype.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import groupby, pairwise
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.errors import DataError

Intervals = Ints  # rows of start and end on one chromosome, sorted and disjoint

_HUMAN_CHROMOSOMES = [*map(str, range(1, 23)), "X", "Y"]
_PSEUDO_AUTOSOMAL = ("XY", "PAR1", "PAR2")  # in PLINK, with X's coordinates
_ALIASES = {
    **dict.fromkeys(("X", *_PSEUDO_AUTOSOMAL), "X"),
    **dict.fromkeys(("M", "MT", "NC_012920", "NC_001807"), "MT"),
    "Y": "Y",
    # RefSeq's accessions: those of GRCh37 and GRCh38, and those of T2T-CHM13.
    **{f"NC_{1 + at:06}": key for at, key in enumerate(_HUMAN_CHROMOSOMES)},
    **{f"NC_{60925 + at:06}": key for at, key in enumerate(_HUMAN_CHROMOSOMES)},
}
_ACCESSION_VERSION = re.compile(r"(?<=^NC_[0-9]{6})\.[0-9]+$")
HAPLOID_CHROMOSOMES = frozenset({"X", "Y", "MT"})


class Span(NamedTuple):
    """A stretch of a chromosome, 1-based and inclusive. `chrom` is a `chromosome_key`."""

    chrom: str
    start: int
    end: int


@lru_cache(maxsize=65536)
def chromosome_key(name: str) -> str:
    """One spelling for all the names of a chromosome: `chr1` and `NC_000001.11` are `1`."""
    bare = _without_prefix(name)
    if bare.isascii() and bare.isdigit():
        return bare.lstrip("0") or "0"
    return _ALIASES.get(_ACCESSION_VERSION.sub("", bare.upper()), bare)


def _without_prefix(name: str) -> str:
    return name[3:] if name[:3].lower() == "chr" and len(name) > 3 else name


def chromosome_order(key: str) -> tuple[int, int, str]:
    """Sorts keys as 1, 2, ..., 22, X, Y, MT and then the rest."""
    if key.isascii() and key.isdigit():
        return 0, int(key), ""
    if key in HAPLOID_CHROMOSOMES:
        return 1, ("X", "Y", "MT").index(key), ""
    return 2, 0, key


def merged(spans: Iterable[Span], flank: int = 0, lowest: int = 1) -> tuple[Span, ...]:
    """The positions within `flank` of any of the spans, as disjoint spans in genome order.

    A region starts at base 1 at the lowest. A reader passes 0, which VCF allows for a telomere.
    """
    by_chromosome: dict[str, list[Span]] = {}
    for span in sorted(spans):
        if flank or span.start < lowest:
            span = Span(span.chrom, max(span.start - flank, lowest), span.end + flank)
        chrom, start, end = span
        if end < start:
            continue
        runs = by_chromosome.setdefault(chrom, [])
        if not runs or start > runs[-1].end + 1:
            runs.append(span)
        elif end > runs[-1].end:
            runs[-1] = Span(chrom, runs[-1].start, end)
    order = sorted(by_chromosome, key=chromosome_order)
    return tuple([span for chrom in order for span in by_chromosome[chrom]])


@dataclass(frozen=True)
class Karyotype:
    """How many autosomes there are. As in PLINK, the next four numbers are X, Y, XY and MT."""

    autosomes: int = 22
    is_stated: bool = False  # by --autosomes or ##chrSet, rather than assumed

    @cached_property
    def codes(self) -> dict[str, str]:
        keys = enumerate(("X", "Y", "X", "MT"), self.autosomes + 1)
        return {str(number): key for number, key in keys}

    def key(self, name: str) -> str:
        key = chromosome_key(name)
        return self.codes.get(key, key)

    def printed(self, contig: str) -> str:
        """The file's own name, but for PLINK's codes, which become X, Y and MT."""
        bare = _without_prefix(contig)
        if chromosome_key(contig) in self.codes or bare.upper() in _PSEUDO_AUTOSOMAL:
            return contig.removesuffix(bare) + self.key(contig)
        return contig

    def check_names(self, paths: Mapping[str, str]) -> None:
        """Stop if a code may be an autosome, given the file that has each chromosome."""
        if self.is_stated and self.autosomes == HUMAN.autosomes:
            return
        own = (name for name in paths if _without_prefix(name).upper() not in _PSEUDO_AUTOSOMAL)
        names = {chromosome_key(name): name for name in own}
        beyond = [str(number) for number in range(99, self.autosomes + 4, -1)]
        for code, key in self.codes.items():
            for rival in (names[each] for each in (*beyond, key) if each in names):
                if contig := names.get(code):
                    where = "" if paths[rival] == paths[contig] else f" (in {paths[rival]})"
                    reason = f"there is also a chromosome {rival}{where}"
                    raise self.doubt(paths[contig], contig, reason)

    def translated(self, regions: dict[str, list[Span]], path: str) -> dict[str, list[Span]]:
        """A file's regions, with X, Y and MT for the codes."""
        names = {span.chrom for spans in regions.values() for span in spans}
        if names.isdisjoint(self.codes):
            return regions
        self.check_names(dict.fromkeys(names, path))
        x, _, tips, _ = self.codes
        if not self.is_stated and {x, tips} <= names:
            both = merged(s for spans in regions.values() for s in spans if s.chrom in (x, tips))
            for one, other in pairwise(sorted(both, key=attrgetter("start"))):
                if other.start <= one.end:
                    reason = f"so is {x}, and regions on both cover base {other.start:,}"
                    raise self.doubt(path, tips, reason)
        return {
            name: [Span(self.key(chrom), start, end) for chrom, start, end in spans]
            for name, spans in regions.items()
        }

    def doubt(self, path: str, contig: str, reason: str) -> DataError:
        key = self.key(contig)
        meaning = f"{key} with {self.autosomes} autosomes" if self.is_stated else f"the human {key}"
        remedy = "call it so" if self.is_stated else "give --autosomes 22"
        return DataError(
            f"{path}: chromosome {contig} is read as PLINK's code for {meaning}, but {reason}. If "
            f"it is an autosome, say how many the species has with --autosomes N. If it is {key}, "
            f"{remedy}."
        )


HUMAN = Karyotype()


@dataclass(frozen=True)
class Assembly:
    """What the genotypes' headers declare about their genome."""

    karyotype: Karyotype = HUMAN
    contigs: Mapping[str, int] = field(default_factory=dict)  # as written; the length, or 0
    references: tuple[str, ...] = ()  # ##reference, ##assembly, and the contigs' assembly=
    source: str = "the genotypes"  # for messages
    has_true_lengths: bool = True  # False where PLINK may have made them up

    @property
    def lengths(self) -> dict[str, int]:
        """By key. PLINK writes one more than the last variant's position, so only a lower bound."""
        by_length = sorted(self.contigs.items(), key=itemgetter(1))
        return {self.karyotype.key(name): length for name, length in by_length if length}


@dataclass(frozen=True, eq=False)
class PackedSpans(Sequence[Span]):
    """Stands in for a tuple of spans, of which a set has about one for each variant."""

    bounds: Mapping[str, Intervals]

    @classmethod
    def of(cls, spans: Sequence[Span]) -> "PackedSpans":
        """For disjoint spans in genome order."""
        if isinstance(spans, PackedSpans):
            return spans
        by_chromosome = groupby(spans, attrgetter("chrom"))
        return cls({chrom: np.array([span[1:] for span in own]) for chrom, own in by_chromosome})

    @classmethod
    def around(cls, positions: Mapping[str, Ints], step: int = 1) -> "PackedSpans":
        """Joins each chromosome's rising positions where they are at most `step` apart."""
        bounds = {}
        for chrom, own in positions.items():
            if len(own := own.astype(np.uint32)):
                gaps = np.flatnonzero(np.diff(own) > step)
                bounds[chrom] = np.column_stack(
                    (own[np.append(0, gaps + 1)], own[np.append(gaps, -1)])
                )
        return cls(bounds)

    def __len__(self) -> int:
        return sum(map(len, self.bounds.values()))

    def __iter__(self) -> Iterator[Span]:
        for chrom, own in self.bounds.items():
            for start, end in zip(own[:, 0].data, own[:, 1].data, strict=True):
                yield Span(chrom, start, end)

    def __getitem__(self, index: Any) -> Any:
        if len(self.bounds) != 1:
            return tuple(self)[index]
        ((chrom, own),) = self.bounds.items()
        return Span(chrom, *own[index].tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))
