"""The three sources of regions: a file of intervals, a file of variant sets, or an INFO key."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence, Set
from itertools import islice
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from spa_cli.arrays import Flags
from spa_cli.errors import DataError, counted, did_you_mean, examples
from spa_cli.genome import Karyotype, Span, chromosome_key, chromosome_order, merged
from spa_cli.genotypes.block import Sites
from spa_cli.genotypes.model import Cohort, InfoField
from spa_cli.regions.formats.delimited import DelimitedFile
from spa_cli.regions.formats.detect import IntervalFormat, SetFormat
from spa_cli.regions.info import Consequences, InfoGene, gene_reader
from spa_cli.regions.matching import Coverage, Matches, SiteTable, described
from spa_cli.regions.model import Region
from spa_cli.regions.variant_lists import VariantLists
from spa_cli.settings import RegionSettings

log = logging.getLogger(__name__)

_EXAMPLES = 4
# A gene from INFO has one span in each window of this many bases: few spans, and none across the
# gap between two genes of one name.
_WINDOW = 100_000


class Only(NamedTuple):
    """The regions that were asked for by name, and the option that named them."""

    names: Sequence[str]
    option: str

    def choose(self, names: Collection[str], origin: str) -> list[str]:
        """The names that are left, sorted."""
        for name in self.names:
            if name not in names:
                raise DataError(
                    f"{origin} has no region named '{name}' ({self.option})."
                    + (did_you_mean(name, names) or f" It has {examples(sorted(names))}.")
                )
        _warn_of_lookalikes(names, origin)
        return sorted(set(self.names) or names)


class Source:
    has_labels = False
    has_weights = False
    labels: Set[str] | None = frozenset()  # those that occur; None while only the genotypes know


class IntervalSource(Source):
    """A region holds every variant inside its intervals."""

    def __init__(
        self,
        file: DelimitedFile,
        form: IntervalFormat,
        settings: RegionSettings,
        only: Only,
        karyotype: Karyotype,
    ) -> None:
        self._path = file.path
        spans = karyotype.translated(_read_intervals(file, form, settings.feature), file.path)
        log.info("%s: %s, read as %s", file.path, counted(len(spans), "region"), form.title)
        names = only.choose(spans, file.path)
        self._regions = [
            Region(name, merged(spans.pop(name), settings.flank))
            for name in _having_feature(names, spans, settings, file.path)
        ]
        self._coverage = Coverage(span for region in self._regions for span in region.spans)
        _warn_of_scattered(self._regions, file.path)
        empty = [region.name for region in self._regions if not region.spans]
        why = "no base, because START equals END and END is excluded"
        _warn_of(empty, file.path, "region covers", "regions cover", why)

    def wanted(self, sites: Sites) -> Flags:
        return self._coverage.covers(sites)

    def regions(self, cohort: Cohort) -> list[Region]:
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
        subject = counted(len(stranded), "region is", "regions are")
        what = f"on chromosomes that the genotypes lack ({examples(lacking)})"
        log.warning(f"{self._path}: {subject} {what}")
        return self._regions


class SetSource(Source):
    """A region holds the variants that its set names."""

    def __init__(self, file: DelimitedFile, form: SetFormat, only: Only) -> None:
        self._path = file.path
        self._sets = sets = VariantLists(file, form.read(file), only.names)
        log.info(f"{file.path}: {counted(len(sets.titles), 'set')}, read as {form.title}")
        self._chosen = only.choose(sets.titles, file.path)
        self.names, self.labels = sets.names, sets.labels
        self.has_labels, self.has_weights = bool(sets.labels), sets.has_weights
        self._first_sites: list[str] = []

    def wanted(self, sites: Sites) -> Flags:
        # A stream keeps only what is wanted, so if nothing matches these are the only examples.
        if len(self._first_sites) < _EXAMPLES:
            self._first_sites += islice(described([sites]), _EXAMPLES)
        return self.names.wanted(sites)

    def regions(self, cohort: Cohort, table: SiteTable) -> list[Region]:
        cohort.karyotype.check_names(dict.fromkeys(self.names.chromosomes, self._path))
        matches = self.names.match(table)
        if not len(matches.entries):
            sites = self._first_sites or described(cohort.read_sites())
            raise DataError(
                f"{self._path}: none of its variants is in the genotypes. It lists "
                f"{self._sets.first() or 'none'}; the genotypes have "
                f"{examples(sites) or 'none'}. Name variants by the genotypes' "
                "IDs, or as CHROM:POS:REF:ALT on the same genome build."
            )
        regions = []
        unmatched = np.ones(len(self.names), bool)
        for name in self._chosen:
            found, rows = self._sets.settle(name, matches, f"{self._path}, set '{name}'")
            unmatched[found] = False
            own = self._sets.entries[name]
            absent = self.names.texts[own][unmatched[own]]
            spans = table.genome.spans(table.loci[rows])
            members = self._sets.listed(table, found, rows)
            said = (members.entries,) if self.has_labels or self.has_weights else ()
            regions.append(Region(name, spans, members.holds, said, unmatched=absent))
        self._report(matches, table, unmatched)
        empty = [region.name for region in regions if not region.spans]
        _warn_of(empty, self._path, "set has", "sets have", "no variant in the genotypes")
        return regions

    def _report(self, matches: Matches, table: SiteTable, unmatched: Flags) -> None:
        sets, (entries, rows, exact) = self._sets, matches
        if (swapped := sets.flags(entries[~exact])).any():
            subject = counted(sets.count(swapped), "name matches", "names match")
            log.info(f"{self._path}: {subject} with the alleles swapped ({sets.least(swapped)})")
        twins = np.flatnonzero(entries[1:] == entries[:-1])
        are_apart = table.loci[rows[twins]] != table.loci[rows[twins + 1]]
        if (scattered := sets.flags(entries[twins[are_apart]])).any():
            subject = counted(sets.count(scattered), "ID occurs", "IDs occur")
            what = "at several positions in the genotypes, and all are used"
            log.warning(f"{self._path}: {subject} {what} ({sets.least(scattered)})")
        if unmatched.any():
            log.warning(
                f"{self._path}: the genotypes lack {sets.count(unmatched):,} of its "
                f"{counted(sets.count(), 'variant')} ({sets.least(unmatched)}); "
                "--variants-out lists them"
            )


class InfoSource(Source):
    """A region holds the variants whose INFO names its gene."""

    def __init__(self, key: str, field: InfoField, only: Only) -> None:
        self._key, self._only, self._origin = key, only, f"INFO/{key}"
        self._reader = gene_reader(key, field)
        self.has_labels = isinstance(self._reader, Consequences)
        self.labels = None

    def wanted(self, sites: Sites) -> Flags:
        return np.asarray(sites.info[self._key] != ".")

    def regions(self, cohort: Cohort) -> list[Region]:
        windows = self._survey(cohort)
        if not windows:
            raise DataError(
                f"{self._origin} puts no variant in a gene. Annotate the genotypes, "
                "choose another key, or give --regions."
            )
        log.info("%s: %s", self._origin, counted(len(windows), "gene"))
        genes = (InfoGene(name, self._reader) for name in self._only.choose(windows, self._origin))
        regions = [
            Region(gene.name, merged(windows[gene.name].values()), gene.holds, (gene.entries,))
            for gene in genes
        ]
        _warn_of_scattered(regions, self._origin)
        return regions

    def _survey(self, cohort: Cohort) -> dict[str, dict[tuple[str, int], Span]]:
        """Each gene's span in each window. Gathers the labels on the way."""
        windows: dict[str, dict[tuple[str, int], Span]] = defaultdict(dict)
        self.labels = seen = set[str]()
        n_unclear, least_unclear = 0, list[str]()
        for sites in cohort.read_sites():
            owners, genes, labels, unclear = self._reader.read_genes(sites)
            n_unclear += int(unclear.sum())
            least_unclear = sorted([*least_unclear, *sites.take(unclear).names])[:1]
            chroms, positions = sites.chrom[owners].tolist(), sites.pos[owners].tolist()
            for chrom, pos, names, own in zip(chroms, positions, genes[:], labels[:], strict=True):
                for name in names:
                    seen |= own
                    window = chromosome_key(chrom), pos // _WINDOW
                    _, start, end = windows[name].get(window, (chrom, pos, pos))
                    windows[name][window] = Span(window[0], min(start, pos), max(end, pos))
        if n_unclear:
            log.warning(
                f"{self._origin}: for {counted(n_unclear, 'variant')} (such as {least_unclear[0]}) "
                "no entry names the ALT allele, so they have no labels and may be in no gene. "
                "Split and normalise the records before annotating them"
            )
        return windows


def _read_intervals(
    file: DelimitedFile, form: IntervalFormat, feature: str
) -> dict[str, list[Span]]:
    if feature != "gene" and not form.has_exons:
        raise DataError(
            f"--feature {feature} does not apply to {file.path}, which is {form.title}. "
            "Leave it out, or give GTF, GFF3, refFlat or BED12."
        )
    spans: dict[str, list[Span]] = {}
    with file.locating_errors():
        for name, span in form.read(file, feature):
            own = spans.setdefault(name, [])
            if span is not None:
                own.append(span)
    if not spans:
        raise DataError(f"{file.path}, read as {form.title}, has no genes. Keep their rows in it.")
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
        genes = counted(len(lacking), "gene")
        log.info(f"{path}: left out {genes} with no {settings.feature} ({examples(lacking)})")
    return [name for name in names if spans[name]]


def _warn_of_lookalikes(names: Iterable[str], origin: str) -> None:
    """A name typed two ways splits its region in two."""
    spellings: dict[str, list[str]] = {}
    for name in sorted(names):
        spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), []).append(name)
    if alike := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
        log.warning("%s: names that look alike are separate regions (%s)", origin, examples(alike))


def _warn_of_scattered(regions: Iterable[Region], origin: str) -> None:
    """A set may cross chromosomes on purpose; a gene does so when its name is used twice."""
    names = [r.name for r in regions if r.spans and r.spans[0].chrom != r.spans[-1].chrom]
    what = "on more than one chromosome, each tested as one region"
    _warn_of(names, origin, "name occurs", "names occur", what)


def _warn_of(names: list[str], origin: str, singular: str, plural: str, what: str) -> None:
    if names:
        subject = counted(len(names), singular, plural)
        log.warning("%s: %s %s (%s)", origin, subject, what, examples(names))
