"""Arithmetic on stretches of the genome."""

from bisect import bisect_right
from collections.abc import Iterable

from spa_cli.genome import Span, chromosome_key, chromosome_order
from spa_cli.genotypes.model import Site


def merged(spans: Iterable[Span], flank: int = 0) -> tuple[Span, ...]:
    """The bases within `flank` of any of the spans, as disjoint spans in genome order."""
    runs: list[Span] = []
    for chrom, start, end in sorted(spans):
        start, end = max(start - flank, 1), end + flank
        if end < start:
            continue
        if runs and runs[-1].chrom == chrom and start <= runs[-1].end + 1:
            if end > runs[-1].end:
                runs[-1] = Span(chrom, runs[-1].start, end)
        else:
            runs.append(Span(chrom, start, end))
    return tuple(sorted(runs, key=lambda span: chromosome_order(span.chrom)))


class Coverage:
    """Tells quickly whether a site lies in any of many spans."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self._edges: dict[str, list[int]] = {}  # start, end + 1, start, end + 1, ...
        for chrom, start, end in merged(spans):
            self._edges.setdefault(chrom, []).extend((start, end + 1))

    def covers(self, site: Site) -> bool:
        return bisect_right(self._edges.get(chromosome_key(site.chrom), ()), site.pos) % 2 == 1
