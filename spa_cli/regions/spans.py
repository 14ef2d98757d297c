"""Arithmetic on stretches of the genome."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import groupby
from operator import attrgetter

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


class Coverage:
    """Tells quickly whether a site lies in any of many spans."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self._edges: dict[str, list[int]] = {}  # start, end + 1, start, end + 1, ...
        for chrom, start, end in merged(spans):
            self._edges.setdefault(chrom, []).extend((start, end + 1))

    def covers(self, site: Site) -> bool:
        return bisect_right(self._edges.get(chromosome_key(site.chrom), ()), site.pos) % 2 == 1
