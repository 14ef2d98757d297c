"""Genes, labels and weights from the genotypes' own INFO column.

INFO speaks of a whole record, so the main work is to find the part that means a site's own ALT.
Nothing is kept for a variant: a region reads INFO again when its variants are read.
"""

import re
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Flags, Ints, Texts
from spa_cli.errors import DataError, examples
from spa_cli.genotypes.block import Sites
from spa_cli.genotypes.model import InfoField
from spa_cli.regions.columns import Coded, flags
from spa_cli.regions.formats.fields import RowError, weight
from spa_cli.regions.model import NO_LABELS, Entries, Labels

_GENE_SEPARATOR = re.compile(r"[,&]|\\x3b|%3B")  # ANNOVAR writes a semicolon as \x3b
_INTERGENIC = frozenset({"intergenic_region", "intergenic_variant"})
_NOTHING = ("", ".")


class GeneEntries(NamedTuple):
    """The entries that speak of some sites' own ALTs, whichever genes they name."""

    sites: Ints
    genes: Coded  # sets of names
    labels: Coded
    unclear: Flags  # the sites whose own entries cannot be told from other alleles'


@dataclass(frozen=True)
class InfoKey:
    """A plain INFO key, which holds the names of genes or a weight."""

    key: str
    number: str

    def read_genes(self, sites: Sites) -> GeneEntries:
        values = Coded.of(self._own_values(sites).tolist())
        genes = values.map(lambda text: set(_GENE_SEPARATOR.split(text)).difference(_NOTHING))
        labels = values.map(lambda _: NO_LABELS)
        return GeneEntries(np.arange(len(sites)), genes, labels, np.zeros(len(sites), bool))

    def read_weights(self, sites: Sites) -> Entries:
        values, weights = self._own_values(sites), np.full(len(sites), np.nan)
        digits = np.strings.replace(values, ".", "", 1)
        is_plain = np.strings.isdecimal(digits) & (np.strings.str_len(digits) < 99)
        weights[is_plain] = values[is_plain].astype(np.float64)
        for at in np.flatnonzero(~is_plain & (values != ".")).tolist():
            weights[at] = self._weight(values[at].split(","), sites, at)
        return Entries(np.arange(len(sites)), weights=weights)

    def _own_values(self, sites: Sites) -> Texts:
        """With Number=A or R, a record has a value for each allele."""
        column = sites.info[self.key]
        if self.number not in ("A", "R"):
            return column
        own, skipped = column.copy(), int(self.number == "R")
        is_whole = (sites.alts == "") & (np.strings.count(column, ",") == 0) & (not skipped)
        for at in np.flatnonzero(~is_whole & (column != "") & (column != ".")):
            values, alts = column[at].split(","), (sites.alts[at] or sites.alt[at]).split(",")
            if len(values) != len(alts) + skipped:
                raise DataError(
                    f"INFO/{self.key} is declared Number={self.number}, but at {sites.names[at]} "
                    f"its values ({examples(values)}) do not match the alleles. "
                    "Annotate the genotypes again."
                )
            own[at] = values[alts.index(sites.alt[at]) + skipped]
        return own

    def _weight(self, values: list[str], sites: Sites, at: int) -> float:
        if len(set(values)) > 1:
            raise DataError(
                f"INFO/{self.key} has several values at {sites.names[at]} ({examples(values)}), "
                "and a weight is one number. If there is one for each ALT, declare Number=A."
            )
        try:
            return weight(values[0])
        except RowError as error:
            raise DataError(f"INFO/{self.key} at {sites.names[at]}: {error}") from None


class _Consequence(NamedTuple):
    allele: str  # in upper case
    allele_number: str
    genes: set[str]
    labels: Labels


@dataclass(frozen=True)
class Consequences:
    """VEP's CSQ or SnpEff's ANN: entries of '|'-separated fields, here given by their indices."""

    key: str
    gene_fields: tuple[int, ...]  # the symbol, then the ID that stands in for it
    label_fields: tuple[int, ...]
    allele_field: int | None
    allele_number_field: int | None

    def read_genes(self, sites: Sites) -> GeneEntries:
        owners, entries = self._split(sites.info[self.key].tolist())
        is_own, is_unsure = self._own(sites, owners, entries)
        genes, labels = entries.map(lambda each: each.genes), entries.map(lambda each: each.labels)
        # An entry that may mean another ALT still gives the gene, but no label.
        codes = np.where(is_unsure, np.int64(len(labels.values)), labels.codes)
        labels = Coded(np.array([*labels.values, NO_LABELS], object), codes)
        kept = np.flatnonzero(is_own | is_unsure)
        unclear = flags(owners, len(sites)) & ~flags(owners[is_own], len(sites))
        return GeneEntries(owners[kept], genes.take(kept), labels.take(kept), unclear)

    def _split(self, column: list[str]) -> tuple[Ints, Coded]:
        """Each entry's site and content. Those alike in the fields in use are parsed once."""
        commas = np.fromiter(map(str.count, column, repeat(",")), np.int64)
        owners = np.arange(len(column)).repeat(commas + 1)
        used = {*self.gene_fields, *self.label_fields, self.allele_field, self.allele_number_field}
        indices = sorted(index for index in used if index is not None)
        # Writers may leave off empty fields at the end. The first group marks an entry of nothing.
        fields = ("([^|,]*)" if index in used else "[^|,]*" for index in range(indices[-1] + 1))
        pattern = r"(?=(\.?,)|)" + r"\|?".join(fields) + "[^,]*,"
        found = Coded.of(re.findall(pattern, ",".join([*column, ""])))
        real = np.flatnonzero(found.map(lambda groups: not groups[0], bool)[:])
        parsed = found.map(lambda groups: self._parse(dict(zip(indices, groups[1:], strict=True))))
        return owners[real], parsed.take(real)

    def _parse(self, fields: dict[int | None, str]) -> _Consequence:
        labels = Labels("&".join(fields[index] for index in self.label_fields).split("&")) - {""}
        names = next(filter(None, (fields[index] for index in self.gene_fields)), "")
        # SnpEff names the neighbours of an intergenic variant.
        genes = set(names.split("&")) - {""} if _INTERGENIC.isdisjoint(labels) else set()
        allele, number = fields.get(self.allele_field, ""), fields.get(self.allele_number_field, "")
        return _Consequence(allele.upper(), number, genes, labels)

    def _own(self, sites: Sites, owners: Ints, entries: Coded) -> tuple[Flags, Flags]:
        """The entries that mean their site's ALT, and those that may as well mean another."""
        is_own, is_unsure = np.ones(len(owners), bool), np.zeros(len(owners), bool)
        differs = entries.map(lambda each: each.allele)[:] != sites.alt.astype(object)[owners]
        # Most records have one ALT, and all their entries spell it out.
        is_plain = (sites.alts == "") & (sites.alt != sites.ref) & (sites.alt != "-")
        starts = owners.searchsorted(np.arange(len(sites) + 1))
        for at in np.unique(owners[~is_plain[owners] | differs]).tolist():
            run = slice(starts[at], starts[at + 1])
            alts = sites.alts[at].split(",") if sites.alts[at] else []
            own = self._own_of_site(sites.ref[at], sites.alt[at], alts, entries[run].tolist())
            is_own[run], is_unsure[run] = own or False, own is None
        return is_own, is_unsure

    def _own_of_site(
        self, ref: str, alt: str, alts: list[str], entries: list[_Consequence]
    ) -> list[bool] | None:
        if self.allele_number_field is not None and alts:
            return [entry.allele_number == str(alts.index(alt) + 1) for entry in entries]
        if self.allele_field is not None:
            written = _as_written(ref.upper(), alt.upper(), alts, {each.allele for each in entries})
            return [entry.allele == written for entry in entries]
        # Splitting a record copies every allele's entries to each part, under the old numbers.
        was_split = len({entry.allele_number for entry in entries}) > 1
        return None if alts or was_split else [True] * len(entries)


@dataclass(frozen=True, slots=True)
class InfoGene:
    """The entries that name one gene."""

    name: str
    reader: InfoKey | Consequences

    def holds(self, sites: Sites) -> Flags:
        return flags(self.entries(sites).sites, len(sites))

    def entries(self, sites: Sites) -> Entries:
        owners, genes, labels, _ = self.reader.read_genes(sites)
        own = np.flatnonzero(genes.map(lambda names: self.name in names, bool)[:])
        return Entries(owners[own], labels[own])


def gene_reader(key: str, field: InfoField) -> InfoKey | Consequences:
    if "|" not in field.description and key not in ("CSQ", "ANN"):
        return InfoKey(key, field.number)
    listed = re.split(r"Format:|annotations:", field.description)[-1]
    columns = [column.strip(" '\"").lower() for column in listed.split("|")]
    genes = _indices(columns, "symbol", "gene_name", "hgnc", "gene", "gene_id")
    labels = _indices(columns, "consequence", "annotation", "impact", "annotation_impact")
    if not genes or not labels or "(" in columns[0]:
        raise DataError(
            f"The header line of INFO/{key} does not list a gene and a consequence as VEP's CSQ "
            "and SnpEff's ANN do. Restore the annotator's own line, or choose another key."
        )
    allele, number = _indices(columns, "allele"), _indices(columns, "allele_num")
    return Consequences(key, genes, labels, min(allele, default=None), min(number, default=None))


def _indices(columns: list[str], *names: str) -> tuple[int, ...]:
    return tuple(columns.index(name) for name in names if name in columns)


def _as_written(ref: str, alt: str, alts: list[str], written: set[str]) -> str | None:
    """How the entries spell a site's ALT.

    SnpEff copies it. VEP drops the first base from the alleles of an indel, if all share it. So T
    may stand for A>T or for A>AT, and the record's other alleles must decide.
    """
    if alts:
        whole = {other.upper() for other in alts if other.isalpha()}
        trimmed = {_trimmed(ref, other) for other in whole}
        were_trimmed = None not in trimmed and len(written & trimmed) > len(written & whole)
        return (were_trimmed and _trimmed(ref, alt)) or alt
    spellings = [alt, _trimmed(ref, alt), _minimal(ref, alt)]
    if "-" in written or ref in written:  # no whole ALT looks so, even in a record since split
        spellings = spellings[1:]
    if not alt.isalpha() and len(written) == 1:  # VEP writes <DEL> as 'deletion'
        spellings = list(written)
    return next((spelling for spelling in spellings if spelling in written), None)


def _trimmed(ref: str, alt: str) -> str | None:
    return (alt[1:] or "-") if alt[:1] == ref[:1] else None


def _minimal(ref: str, alt: str) -> str:
    """VEP's spelling under --minimal."""
    while ref and ref[:1] == alt[:1]:
        ref, alt = ref[1:], alt[1:]
    while ref and ref[-1:] == alt[-1:]:
        ref, alt = ref[:-1], alt[:-1]
    return alt or "-"
