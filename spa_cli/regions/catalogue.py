"""From the settings to regions and masks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from spa_cli.errors import DataError, UsageError, did_you_mean, examples
from spa_cli.files.text import read_lines
from spa_cli.genome import Span, chromosome_key, chromosome_order
from spa_cli.genotypes.model import Cohort, InfoField, Site
from spa_cli.regions.model import Mask, Member, Region
from spa_cli.regions.spans import Coverage, merged
from spa_cli.settings import RegionSettings


@dataclass(frozen=True)
class IntervalRegion:
    name: str
    spans: tuple[Span, ...]

    def member(self, site: Site) -> Member:
        return Member()

    def absent(self, found: Sequence[Site]) -> Sequence[str]:
        return ()


class RegionCatalogue:
    def __init__(self, settings: RegionSettings, info_fields: Mapping[str, InfoField]) -> None:
        if settings.regions is None:
            raise UsageError("Give the regions to test with --regions FILE.")
        self.paths = (settings.regions,)
        self.info_keys: tuple[str, ...] = ()
        spans = _read_bed(settings.regions)
        for name in settings.only:
            if name not in spans:
                raise DataError(
                    f"{settings.regions}: no region is named '{name}'.{did_you_mean(name, spans)}"
                )
        self._regions = [
            IntervalRegion(name, merged(spans[name], settings.flank))
            for name in set(settings.only or spans)
        ]
        self._coverage = Coverage(span for region in self._regions for span in region.spans)

    def wants(self, site: Site) -> bool:
        return self._coverage.covers(site)

    def locate(self, cohort: Cohort) -> tuple[list[Region], list[Mask]]:
        chromosomes = {span.chrom for region in self._regions for span in region.spans}
        if chromosomes.isdisjoint(cohort.chromosomes):
            raise DataError(
                f"{self.paths[0]}: its chromosomes ({examples(sorted(chromosomes))}) are not "
                f"the genotypes' ({examples(cohort.chromosomes.values())})."
            )
        regions: list[Region] = list(self._regions)
        regions.sort(key=lambda r: (chromosome_order(r.spans[0].chrom), r.spans[0].start, r.name))
        return regions, [Mask("all")]


def _read_bed(path: str) -> dict[str, list[Span]]:
    spans: dict[str, list[Span]] = {}
    for number, line in read_lines(path):
        cells = line.split()
        if not cells or cells[0] in ("track", "browser") or cells[0].startswith("#"):
            continue
        try:
            span = Span(chromosome_key(cells[0]), int(cells[1]) + 1, int(cells[2]))
        except (ValueError, IndexError):
            raise DataError(f"{path}, line {number}: expected CHROM START END [NAME].") from None
        name = cells[3] if len(cells) > 3 else f"{cells[0]}:{span.start}-{span.end}"
        spans.setdefault(name, []).append(span)
    return spans
