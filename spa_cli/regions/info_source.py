"""Regions that the genotypes' own INFO column defines."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from spa_cli.errors import DataError, counted
from spa_cli.genome import Span, chromosome_key
from spa_cli.genotypes.model import Cohort, InfoField, Site
from spa_cli.regions.info import Consequences, InfoValues, gene_reader
from spa_cli.regions.model import Blockwise, Member
from spa_cli.regions.source import chosen, warn_of_scattered
from spa_cli.regions.spans import merged

log = logging.getLogger(__name__)

# A gene has one span in each window of this many bases: few spans, and none across the gap between
# two genes of one name.
_WINDOW = 100_000


@dataclass(frozen=True)
class InfoRegion(Blockwise):
    """Reads each site's INFO when asked, so that nothing is held for each variant."""

    name: str
    spans: tuple[Span, ...]
    reader: InfoValues | Consequences

    def member(self, site: Site) -> Member | None:
        labels = self.reader.read(site).genes.get(self.name)
        return None if labels is None else Member(frozenset(labels))

    def absent(self, found: Sequence[Site] = ()) -> Sequence[str]:
        return ()


class InfoSource:
    has_weights = False

    def __init__(self, key: str, field: InfoField, only: Sequence[str]) -> None:
        self._key, self._only = key, only
        self._origin = f"INFO/{key}"
        self._reader = gene_reader(key, field)
        self.has_labels = isinstance(self._reader, Consequences)
        self.labels: set[str] | None = None  # known only once the genotypes have been read

    def wants(self, site: Site) -> bool:
        return site.info is not None and self._key in site.info

    def regions(self, cohort: Cohort) -> list[InfoRegion]:
        windows = self._survey(cohort)
        if not windows:
            raise DataError(
                f"{self._origin} puts no variant in a gene. Annotate the genotypes, "
                "choose another key, or give --regions."
            )
        log.info("%s: %s", self._origin, counted(len(windows), "gene"))
        regions = [
            InfoRegion(name, merged(windows[name].values()), self._reader)
            for name in chosen(windows, self._only, self._origin)
        ]
        warn_of_scattered(regions, self._origin)
        return regions

    def _survey(self, cohort: Cohort) -> dict[str, dict[tuple[str, int], Span]]:
        """Each gene's span in each window. Gathers the labels on the way."""
        windows: dict[str, dict[tuple[str, int], Span]] = {}
        self.labels = set()
        unclear, example = 0, ""
        for site in filter(self.wants, cohort.sites()):
            genes, is_clear = self._reader.read(site)
            if not is_clear:
                unclear, example = unclear + 1, min(example or site.name, site.name)
            chrom, pos = chromosome_key(site.chrom), site.pos
            for name, labels in genes.items():
                self.labels |= labels
                spans, window = windows.setdefault(name, {}), (chrom, pos // _WINDOW)
                _, start, end = spans.get(window, (chrom, pos, pos))
                spans[window] = Span(chrom, min(start, pos), max(end, pos))
        if unclear:
            log.warning(
                "%s: for %s (such as %s) no entry names the ALT allele, so they have no labels and "
                "may be in no gene. Split and normalise the records before annotating them",
                self._origin,
                counted(unclear, "variant"),
                example,
            )
        return windows
