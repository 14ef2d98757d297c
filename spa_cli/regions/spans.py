"""Arithmetic on stretches of the genome."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from spa_cli.arrays import Flags, Ints
from spa_cli.genome import Span, chromosome_key, chromosome_order, merged
from spa_cli.genotypes.block import Sites
from spa_cli.regions.columns import by_run

_ROOM = 2**42  # for each chromosome: more than the highest position and the widest flank together


@dataclass(frozen=True, eq=False)
class PackedSpans(Sequence[Span]):
    """Stands in for a tuple of spans, of which a set has about one for each variant."""

    bounds: Mapping[str, Ints]  # for each chromosome, rows of start and end

    @classmethod
    def of(cls, spans: Sequence[Span]) -> "PackedSpans":
        """For spans in genome order."""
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


class Genome:
    """Lays chromosomes end to end, so that a *locus* is one number, which sorts in genome order."""

    def __init__(self, chromosomes: Iterable[str]) -> None:
        self.chromosomes = sorted(chromosomes, key=chromosome_order)
        self._origins = {chrom: rank * _ROOM for rank, chrom in enumerate(self.chromosomes)}

    def origin(self, chrom: str) -> int:
        """Any other chromosome lies before them all."""
        return self._origins.get(chrom, -_ROOM)

    def loci(self, sites: Sites) -> Ints:
        return by_run(sites.chrom, lambda chrom: self.origin(chromosome_key(chrom))) + sites.pos

    def split(self, loci: Ints) -> tuple[Ints, Ints]:
        """Indices into `chromosomes`, and positions."""
        return np.divmod(loci, _ROOM)

    def bounds(self, spans: Sequence[Span]) -> Ints:
        """Rows of the first and last locus, for spans in genome order."""
        packed = PackedSpans.of(spans).bounds.items()
        rows = [own.astype(np.int64) + self.origin(chrom) for chrom, own in packed]
        return np.concatenate([np.empty((0, 2), np.int64), *rows])

    def spans(self, loci: Ints) -> PackedSpans:
        """Those that cover just these loci, which are in rising order."""
        ranks, positions = self.split(loci)
        own = {self.chromosomes[rank]: positions[ranks == rank] for rank in np.unique(ranks)}
        return PackedSpans.around(own)


class Coverage:
    """Tells which sites lie in any of many spans."""

    def __init__(self, spans: Iterable[Span]) -> None:
        disjoint = merged(spans)
        self._genome = Genome({span.chrom for span in disjoint})
        self._edges = (self._genome.bounds(disjoint) + np.array([0, 1])).ravel()

    def covers(self, sites: Sites) -> Flags:
        return self._edges.searchsorted(self._genome.loci(sites), "right") % 2 == 1
