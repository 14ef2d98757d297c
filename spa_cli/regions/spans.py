"""Arithmetic on stretches of the genome."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.genome import Span, chromosome_key, chromosome_order
from spa_cli.genotypes.model import Site


def merged(spans: Iterable[Span], flank: int = 0) -> tuple[Span, ...]:
    """The bases within `flank` of any of the spans, as disjoint spans in genome order."""
    runs: list[Span] = []
    for span in sorted(spans):
        if flank or span.start < 1:
            span = Span(span.chrom, max(span.start - flank, 1), span.end + flank)
        chrom, start, end = span
        if end < start:
            continue
        if runs and runs[-1].chrom == chrom and start <= runs[-1].end + 1:
            if end > runs[-1].end:
                runs[-1] = Span(chrom, runs[-1].start, end)
        else:
            runs.append(span)
    by_chromosome = {chrom: list(own) for chrom, own in groupby(runs, attrgetter("chrom"))}
    order = sorted(by_chromosome, key=chromosome_order)
    return tuple([span for chrom in order for span in by_chromosome[chrom]])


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
        return next(iter(self)) if index == 0 and self else tuple(self)[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))


class Coverage:
    """Tells quickly whether a site lies in any of many spans."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self._edges: dict[str, list[int]] = {}  # start, end + 1, start, end + 1, ...
        for chrom, start, end in merged(spans):
            self._edges.setdefault(chrom, []).extend((start, end + 1))

    def covers(self, site: Site) -> bool:
        return bisect_right(self._edges.get(chromosome_key(site.chrom), ()), site.pos) % 2 == 1
