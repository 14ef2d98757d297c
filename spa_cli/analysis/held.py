"""Variants that are in memory already, as a cohort."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from spa_cli.genome import Span
from spa_cli.genotypes import bridge
from spa_cli.genotypes.block import Sites, VariantBlock, Wanted
from spa_cli.genotypes.model import Site, SiteFilter, Variant


@dataclass(frozen=True)
class HeldCohort:
    """It answers for the spans of the regions that it was filled for, and no others."""

    chromosomes: Mapping[str, str]
    by_spans: Mapping[tuple[Span, ...], Sequence[Variant]]
    portable: bool = True

    def sites(self, spans: Sequence[Span] | None = None) -> Iterator[Site]:
        held = self.by_spans.values() if spans is None else [self.by_spans[tuple(spans)]]
        return (variant.site for variants in held for variant in variants)

    def variants(self, spans: Sequence[Span], wanted: SiteFilter) -> Iterator[Variant]:
        return (variant for variant in self.by_spans[tuple(spans)] if wanted(variant.site))

    def read_sites(self, spans: Sequence[Span] | None = None) -> Iterator[Sites]:
        return bridge.site_blocks(self.sites(spans))

    def read_blocks(self, spans: Sequence[Span], wanted: Wanted) -> Iterator[VariantBlock]:
        return bridge.variant_blocks(self.variants(spans, lambda _: True), wanted)

    def size(self, spans: Sequence[Span]) -> float:
        return len(self.by_spans[tuple(spans)])

    def close(self) -> None:
        """Nothing is open."""
