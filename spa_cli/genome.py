"""Chromosomes' names, and stretches of the genome."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from spa_cli.arrays import Ints

Intervals = Ints  # rows of start and end on one chromosome, sorted and disjoint

# PLINK's human codes. Its pseudo-autosomal codes carry X's coordinates.
_ALIASES = {
    "23": "X", "24": "Y", "25": "X", "XY": "X", "PAR1": "X", "PAR2": "X", "26": "MT", "M": "MT",
}  # fmt: skip
HAPLOID_CHROMOSOMES = frozenset({"X", "Y", "MT"})


class Span(NamedTuple):
    """A stretch of a chromosome, 1-based and inclusive. `chrom` is a `chromosome_key`."""

    chrom: str
    start: int
    end: int


@lru_cache(maxsize=65536)
def chromosome_key(name: str) -> str:
    """One spelling for all the names of a chromosome: `chr1` is `1`, `23` is `X`."""
    bare = name[3:] if name[:3].lower() == "chr" and len(name) > 3 else name
    if bare.isascii() and bare.isdigit():
        bare = bare.lstrip("0") or "0"
    upper = bare.upper()
    return upper if upper in HAPLOID_CHROMOSOMES else _ALIASES.get(upper, bare)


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
