"""From the settings to regions and masks.

The files are read and checked first, so that their faults show before a long pass over a VCF.
Their variants are then located among the genotypes.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace

from spa_cli.arrays import Flags
from spa_cli.errors import DataError, UsageError, did_you_mean, examples
from spa_cli.genome import Assembly, Karyotype, chromosome_order
from spa_cli.genotypes.block import Sites
from spa_cli.genotypes.model import Cohort, InfoField
from spa_cli.regions.formats.detect import IntervalFormat, open_regions
from spa_cli.regions.formats.fields import MAX_POSITION
from spa_cli.regions.info import InfoKey
from spa_cli.regions.masks import mask_requests, needs_labels, resolve
from spa_cli.regions.matching import SiteTable
from spa_cli.regions.model import Mask, Region
from spa_cli.regions.sources import InfoSource, IntervalSource, Only, SetSource
from spa_cli.regions.variant_lists import AnnotationTable, WeightTable, sites_in
from spa_cli.settings import RegionSettings

log = logging.getLogger(__name__)

InfoFields = Mapping[str, InfoField]

_UNDECLARED = Assembly()
_WEIGHTS_WITHOUT_A_FILE = (None, "beta", "mb", "sets")


class Catalogue:
    """A source of regions, the tables that add to them, and the masks."""

    def __init__(
        self,
        settings: RegionSettings,
        info_fields: InfoFields,
        only_option: str = "--only",
        assembly: Assembly = _UNDECLARED,
    ) -> None:
        """Messages call `settings.only` by the name `only_option`."""
        _check_options(settings)
        self._settings = settings
        self._requests = mask_requests(settings)
        self._info_weights = _info_weights(settings.weights, info_fields)
        only = Only(settings.only, only_option)
        self._source = _open_source(settings, info_fields, only, assembly.karyotype)
        self._annotations = (
            AnnotationTable(settings.annotations, settings.only) if settings.annotations else None
        )
        has_table = not self._info_weights and settings.weights not in _WEIGHTS_WITHOUT_A_FILE
        table = settings.weights if has_table else None
        self._tables = [each for each in (self._annotations, table and WeightTable(table)) if each]
        self._check_sources()
        # A mistyped label is caught before the genotypes are read, unless they hold the labels.
        self._masks = None if self._source.labels is None else self._resolve_masks()

        paths = settings.regions, settings.annotations, settings.mask_file, table
        self.paths = tuple(filter(None, paths))
        keys = settings.regions_from_info, self._info_weights and self._info_weights.key
        self.info_keys = tuple(dict.fromkeys(key for key in keys if key))

    def wanted(self, sites: Sites) -> Flags:
        """The sites that may belong to a region."""
        wanted = self._source.wanted(sites)
        # A table's names must meet the same rival sites in a stream as in an indexed file.
        for each in self._tables:
            wanted |= each.names.wanted(sites)
        return wanted

    def locate(self, cohort: Cohort) -> tuple[list[Region], list[Mask]]:
        """The regions, with distinct names and in genome order, and at least one mask."""
        # All the files find their names in one table of sites, and so in one pass.
        seekers = [each.names for each in self._tables]
        if isinstance(source := self._source, SetSource):
            sites = source.names.candidates(cohort)
            table = SiteTable.gather(cohort, sites, [source.names, *seekers])
            regions = source.regions(cohort, table)
        else:
            regions = source.regions(cohort)
            table = SiteTable.gather(cohort, sites_in(regions, cohort) if seekers else (), seekers)
        for each in self._tables:
            regions = each.add_to(regions, cohort, table)
        if self._info_weights:
            regions = [replace(r, weights=self._info_weights.read_weights) for r in regions]
        return sorted(regions, key=_genome_order), self._masks or self._resolve_masks()

    @property
    def _origin(self) -> str:
        settings = self._settings
        source = settings.regions or f"INFO/{settings.regions_from_info}"
        if settings.annotations and self._source.has_labels:
            return f"{source} and {settings.annotations}"
        return settings.annotations or source

    def _resolve_masks(self) -> list[Mask]:
        labels = {*(self._source.labels or ())}
        if self._annotations:
            labels |= self._annotations.labels
        return resolve(self._requests, labels, self._origin)

    def _check_sources(self) -> None:
        """Refuses the options that the files give nothing to work on."""
        masked = any(map(needs_labels, self._requests))
        if masked and not (self._source.has_labels or self._annotations):
            raise DataError(
                f"Masks choose variants by their labels, and {self._origin} has none. Add "
                "--annotations, or take the regions from VEP's or SnpEff's --regions-from-info."
            )
        if self._settings.weights == "sets":
            if not any(each and each.has_weights for each in (self._source, self._annotations)):
                raise DataError(
                    f"--weights sets: there are no weights in {self._origin}. They come from a "
                    "SAIGE group file's 'weight' lines or the last column of --annotations."
                )
        elif self._annotations and not masked:
            log.warning("No mask uses the labels of --annotations: add --mask or --mask-file")


def _check_options(settings: RegionSettings) -> None:
    if bool(settings.regions) == bool(settings.regions_from_info):
        raise UsageError("Give one source of regions: --regions FILE or --regions-from-info KEY.")
    if not 0 <= settings.flank <= MAX_POSITION:
        raise UsageError(f"--flank must be between 0 and {MAX_POSITION:,} bases.")
    if settings.weights in ("", "info:"):
        raise UsageError("--weights takes beta, mb, sets, info:KEY or a file.")
    option = "--regions-format" if settings.regions_format else _interval_option(settings)
    if settings.regions_from_info and option:
        raise UsageError(f"{option} does not apply to --regions-from-info. Leave it out.")


def _interval_option(settings: RegionSettings) -> str | None:
    return "--feature" if settings.feature != "gene" else "--flank" if settings.flank else None


def _open_source(
    settings: RegionSettings, info_fields: InfoFields, only: Only, karyotype: Karyotype
) -> InfoSource | IntervalSource | SetSource:
    if not settings.regions:
        key = str(settings.regions_from_info)
        return InfoSource(key, _declared(key, info_fields, "--regions-from-info"), only)
    file, form = open_regions(settings.regions, settings.regions_format)
    if isinstance(form, IntervalFormat):
        return IntervalSource(file, form, settings, only, karyotype)
    if option := _interval_option(settings):
        raise DataError(
            f"{option} does not apply to {file.path}, which is {form.title} and lists variants "
            "rather than intervals. Leave it out."
        )
    return SetSource(file, form, only)


def _info_weights(weights: str | None, info_fields: InfoFields) -> InfoKey | None:
    if weights is None or not weights.startswith("info:"):
        return None
    key = weights.removeprefix("info:")
    return InfoKey(key, _declared(key, info_fields, "--weights").number)


def _declared(key: str, info_fields: InfoFields, option: str) -> InfoField:
    if key in info_fields:
        return info_fields[key]
    if not info_fields:
        raise DataError(
            f"{option} needs INFO/{key}, but the genotypes have no INFO keys (a PLINK 1 fileset "
            "never has). Give the annotated VCF."
        )
    raise DataError(
        f"{option}: the genotypes' header declares no INFO/{key}."
        + (did_you_mean(key, info_fields) or f" It has {examples(sorted(info_fields), most=8)}.")
    )


def _genome_order(region: Region) -> tuple[object, ...]:
    """Regions that lie nowhere come last."""
    if not region.spans:
        return 1, region.name
    first = region.spans[0]
    return 0, chromosome_order(first.chrom), first.start, region.name
