"""What INFO says of one ALT allele: its genes, its consequences in each, and a weight."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from spa_cli.errors import DataError, examples
from spa_cli.genotypes.model import InfoField, Site
from spa_cli.regions.cells import CellError, weight

_GENE_SEPARATOR = re.compile(r"[,&]|\\x3b|%3B")  # ANNOVAR writes a semicolon as \x3b
_INTERGENIC = frozenset({"intergenic_region", "intergenic_variant"})


class Reading(NamedTuple):
    genes: dict[str, set[str]]  # the variant's labels in each of its genes
    is_clear: bool  # False when its own entries cannot be told from other alleles'


@dataclass(frozen=True)
class InfoValues:
    """A plain INFO key."""

    key: str
    number: str

    def text(self, site: Site) -> str:
        return site.info.get(self.key, "") if site.info else ""

    def own(self, site: Site) -> list[str]:
        """The values that speak of the site's own ALT."""
        values = self.text(site).split(",")
        if self.number not in ("A", "R") or values in ([""], ["."]):
            return values
        alts = site.alts or (site.alt,)
        if len(values) != len(alts) + (self.number == "R"):
            raise DataError(
                f"INFO/{self.key} is declared Number={self.number}, but at {site.name} its values "
                f"({examples(values)}) do not match the alleles. Annotate the genotypes again."
            )
        return [values[alts.index(site.alt) + (self.number == "R")]]

    def read(self, site: Site) -> Reading:
        names = _GENE_SEPARATOR.split(",".join(self.own(site)))
        return Reading({name: set() for name in names if name not in ("", ".")}, is_clear=True)

    def weight(self, site: Site) -> float | None:
        values = self.own(site)
        if len(set(values)) > 1:
            raise DataError(
                f"INFO/{self.key} has several values at {site.name} ({examples(values)}), and a "
                "weight is one number. If there is one for each ALT, declare Number=A."
            )
        try:
            return weight(values[0])
        except CellError as error:
            raise DataError(f"INFO/{self.key} at {site.name}: {error}") from None


@dataclass(frozen=True)
class Consequences:
    """VEP's CSQ or SnpEff's ANN: entries of '|'-separated fields, here given by their places."""

    values: InfoValues
    gene_places: tuple[int, ...]  # the symbol, then the ID that stands in for it
    label_places: tuple[int, ...]
    allele_place: int | None
    allele_number_place: int | None
    width: int  # how many fields must be read

    def read(self, site: Site) -> Reading:
        entries = self._entries(site)
        own = self._own(entries, site)
        genes: dict[str, set[str]] = {}
        for entry in entries if own is None else own:
            labels = {label for place in self.label_places for label in entry[place].split("&")}
            if _INTERGENIC.isdisjoint(labels):  # SnpEff names the neighbours of such a variant
                names = next(filter(None, (entry[place] for place in self.gene_places)), "")
                for name in filter(None, names.split("&")):
                    genes.setdefault(name, set()).update(() if own is None else labels - {""})
        return Reading(genes, is_clear=bool(own) or not entries)

    def _entries(self, site: Site) -> list[list[str]]:
        texts = [text for text in self.values.text(site).split(",") if text not in ("", ".")]
        # Writers may leave off empty fields at the end.
        return [(text + "|" * self.width).split("|", self.width) for text in texts]

    def _own(self, entries: list[list[str]], site: Site) -> list[list[str]] | None:
        """None where the entries do not say which ALT they mean, and could mean another."""
        numbered = self.allele_number_place
        if numbered is not None and site.alts:
            number = str(site.alts.index(site.alt) + 1)
            return [entry for entry in entries if entry[numbered] == number]
        if self.allele_place is not None:
            written = _as_written(site, {entry[self.allele_place].upper() for entry in entries})
            return [entry for entry in entries if entry[self.allele_place].upper() == written]
        # Splitting a record copies every allele's entries to each part, under the old numbers.
        was_split = numbered is not None and len({entry[numbered] for entry in entries}) > 1
        return None if site.alts or was_split else entries


def gene_reader(key: str, field: InfoField) -> InfoValues | Consequences:
    values = InfoValues(key, field.number)
    if "|" not in field.description and key not in ("CSQ", "ANN"):
        return values
    listed = re.split(r"Format:|annotations:", field.description)[-1]
    columns = [column.strip(" '\"").lower() for column in listed.split("|")]
    genes = _places(columns, "symbol", "gene_name", "hgnc", "gene", "gene_id")
    labels = _places(columns, "consequence", "annotation", "impact", "annotation_impact")
    if not genes or not labels or "(" in columns[0]:
        raise DataError(
            f"The header line of INFO/{key} does not list a gene and a consequence as VEP's CSQ "
            "and SnpEff's ANN do. Restore the annotator's own line, or choose another key."
        )
    allele, number = _places(columns, "allele"), _places(columns, "allele_num")
    width = max(genes + labels + allele + number) + 1
    return Consequences(
        values, genes, labels, min(allele, default=None), min(number, default=None), width
    )


def _places(columns: list[str], *names: str) -> tuple[int, ...]:
    return tuple(columns.index(name) for name in names if name in columns)


def _as_written(site: Site, written: set[str]) -> str | None:
    """How the entries spell the site's ALT.

    SnpEff copies it. VEP drops the first base from the alleles of an indel, if all share it. So T
    may stand for A>T or for A>AT, and the record's other alleles must decide.
    """
    ref, alt = site.ref.upper(), site.alt.upper()
    if site.alts:
        whole = {other.upper() for other in site.alts if other.isalpha()}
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
