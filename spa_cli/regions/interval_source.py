"""Regions that hold every variant inside their intervals."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from spa_cli.errors import DataError, counted, examples
from spa_cli.genome import Span, chromosome_order
from spa_cli.genotypes.model import Cohort, Site
from spa_cli.regions.detect import IntervalFormat
from spa_cli.regions.model import Blockwise, Member
from spa_cli.regions.sheet import Sheet
from spa_cli.regions.source import chosen, warn_of_scattered
from spa_cli.regions.spans import Coverage, merged
from spa_cli.settings import RegionSettings

log = logging.getLogger(__name__)

_PLAIN = Member()


@dataclass(frozen=True)
class IntervalRegion(Blockwise):
    name: str
    spans: tuple[Span, ...]

    def member(self, site: Site) -> Member:
        return _PLAIN

    def absent(self, found: Sequence[Site] = ()) -> Sequence[str]:
        return ()


class IntervalSource:
    has_labels = False
    has_weights = False
    labels: frozenset[str] = frozenset()

    def __init__(self, sheet: Sheet, form: IntervalFormat, settings: RegionSettings) -> None:
        self._path = sheet.path
        spans = _read(sheet, form, settings.feature)
        log.info("%s: %s, read as %s", sheet.path, counted(len(spans), "region"), form.title)
        names = chosen(spans, settings.only, sheet.path)
        self._regions = [
            IntervalRegion(name, merged(spans.pop(name), settings.flank))
            for name in _having_feature(names, spans, settings, sheet.path)
        ]
        self._coverage = Coverage(span for region in self._regions for span in region.spans)
        warn_of_scattered(self._regions, sheet.path)
        if empty := [region.name for region in self._regions if not region.spans]:
            log.warning(
                "%s: %s no base, because START equals END and END is excluded (%s)",
                sheet.path,
                counted(len(empty), "region covers", "regions cover"),
                examples(empty),
            )

    def wants(self, site: Site) -> bool:
        return self._coverage.covers(site)

    def regions(self, cohort: Cohort) -> list[IntervalRegion]:
        placed = {r.name: {span.chrom for span in r.spans} for r in self._regions if r.spans}
        stranded = [name for name, keys in placed.items() if keys.isdisjoint(cohort.chromosomes)]
        if not stranded:
            return self._regions
        lacking = sorted({key for name in stranded for key in placed[name]}, key=chromosome_order)
        if len(stranded) == len(placed):
            raise DataError(
                f"{self._path}: no region is on a chromosome of the genotypes. The regions are on "
                f"{examples(lacking)}; the genotypes have "
                f"{examples(cohort.chromosomes.values()) or 'no variants'}. "
                "Give files that cover the same chromosomes, under the same names."
            )
        log.warning(
            "%s: %s on chromosomes that the genotypes lack (%s)",
            self._path,
            counted(len(stranded), "region is", "regions are"),
            examples(lacking),
        )
        return self._regions


def _read(sheet: Sheet, form: IntervalFormat, feature: str) -> dict[str, list[Span]]:
    if feature != "gene" and not form.has_exons:
        raise DataError(
            f"--feature {feature} does not apply to {sheet.path}, which is {form.title}. "
            "Leave it out, or give GTF, GFF3, refFlat or BED12."
        )
    spans: dict[str, list[Span]] = {}
    with sheet.placing_errors():
        for name, span in form.read(sheet, feature):
            own = spans.setdefault(name, [])
            if span is not None:
                own.append(span)
    if not spans:
        raise DataError(f"{sheet.path}, read as {form.title}, has no genes. Keep their rows in it.")
    return spans


def _having_feature(
    names: list[str], spans: dict[str, list[Span]], settings: RegionSettings, path: str
) -> list[str]:
    """Non-coding genes are no regions under `--feature cds`, unless they were asked for by name."""
    lacking = [name for name in names if not spans[name]]
    if lacking and (settings.only or len(lacking) == len(names)):
        raise DataError(
            f"{path} gives no {settings.feature} for {examples(lacking)}. Choose another --feature."
        )
    if lacking:
        log.info(
            "%s: left out %s with no %s (%s)",
            path,
            counted(len(lacking), "gene"),
            settings.feature,
            examples(lacking),
        )
    return [name for name in names if spans[name]]
