"""Arithmetic on stretches of the genome."""

from collections.abc import Iterable, Sequence

import numpy as np

from spa_cli.arrays import Flags, Ints
from spa_cli.genome import PackedSpans, Span, chromosome_key, chromosome_order, merged
from spa_cli.genotypes.block import Sites
from spa_cli.regions.columns import by_run

_ROOM = 2**42  # for each chromosome: more than the highest position and the widest flank together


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
