"""Parsers of GTF and GFF3. These files run to millions of lines, so the loops are kept lean."""

import re
from collections.abc import Iterator
from urllib.parse import unquote

from spa_cli.errors import DataError
from spa_cli.genome import Span
from spa_cli.regions.cells import CellError, interval, is_position, shown
from spa_cli.regions.intervals import Pieces
from spa_cli.regions.sheet import SEQUENCES_FOLLOW, Sheet, is_content, split

# GTF leaves the stop codon out of the CDS, where GFF3, refFlat and BED12 include it.
_KINDS = {"gene": {"gene"}, "exon": {"exon"}, "cds": {"CDS", "stop_codon"}}
_GFF3_PARTS = frozenset(
    {"exon", "CDS", "start_codon", "stop_codon", "five_prime_UTR", "three_prime_UTR"}
)
_GFF3_GENE = re.compile(r".*(gene|RNA|transcript)")


def _gtf_attribute(key: str) -> re.Pattern[str]:
    # The key comes first so that the search can skip ahead to it; `ref_gene_id` is not `gene_id`.
    return re.compile(rf'{key}(?<![^; ]{key}) +"?([^";\s][^";]*)')


_GENE_ID, _GENE_NAME, _GENE, _TRANSCRIPT_ID = map(
    _gtf_attribute, ("gene_id", "gene_name", "gene", "transcript_id")
)
_PARENT = re.compile(r"Parent(?<![^; ]Parent)=([^;]+)")


def fits_gff(cells: list[str]) -> bool:
    return (
        len(cells) >= 9
        and is_position(cells[3])
        and is_position(cells[4])
        and cells[6] in ("+", "-", ".", "?")
    )


def fits_gff3(cells: list[str]) -> bool:
    return fits_gff(cells) and re.match(r"\w+=", cells[8]) is not None


def read_gtf(sheet: Sheet, feature: str) -> Pieces:
    """A gene is its `gene` row or, in a file without these, the extent of each transcript."""
    kinds = _KINDS[feature]
    names: dict[str, str] = {}
    spans: dict[str, set[Span]] = {}
    extents: dict[tuple[str, str, str], Span] = {}
    settled = "\n"  # how the attributes begin of a gene whose other kinds of rows add nothing
    for cells in _records(sheet):
        kind, attributes = cells[2], cells[8]
        if kind not in kinds and attributes.startswith(settled):
            continue
        found = _GENE_ID.search(attributes)
        if found is None:
            raise CellError("the row has no gene_id. For GFF3, give --regions-format gff3.")
        gene = found[1].strip()
        if gene not in names and (
            name := _GENE_NAME.search(attributes) or _GENE.search(attributes)
        ):
            names[gene] = name[1].strip()
        own = spans.setdefault(gene, set())
        if kind in kinds:
            own.add(_span(cells))
        elif feature == "gene" and not own:
            _extend(extents, gene, cells)
        if gene in names and (own or feature != "gene") and found.end() < len(attributes):
            settled = attributes[: found.end() + 1]
    for (gene, _, _), span in extents.items():
        if not spans[gene]:
            yield names.get(gene, gene), span
    for gene, own in spans.items():
        for piece in own or [None]:
            yield names.get(gene, gene), piece


def _extend(extents: dict[tuple[str, str, str], Span], gene: str, cells: list[str]) -> None:
    span, transcript = _span(cells), _TRANSCRIPT_ID.search(cells[8])
    key = gene, transcript[1] if transcript else "", span.chrom
    known = extents.get(key, span)
    extents[key] = Span(span.chrom, min(known.start, span.start), max(known.end, span.end))


def read_gff3(sheet: Sheet, feature: str) -> Pieces:
    """A gene is a gene, or a transcript, that has no parent. Rows may come in any order."""
    kinds = _KINDS[feature]
    names: dict[str, str] = {}
    parents: dict[str, list[str]] = {}
    parts: dict[str, list[Span]] = {}  # by their Parent
    for cells in _records(sheet):
        kind = cells[2]
        if kind in _GFF3_PARTS:
            if kind in kinds and (parent := _PARENT.search(cells[8])):
                parts.setdefault(parent[1].strip(), []).append(_span(cells))
            continue
        attributes = _gff3_attributes(cells[8])
        identifier = attributes.get("ID", "")
        if "Parent" in attributes:
            parents[identifier] = attributes["Parent"].split(",")
        elif _GFF3_GENE.fullmatch(kind):
            names[identifier] = _gff3_name(attributes)
            yield names[identifier], _span(cells) if feature == "gene" else None
        else:
            parents[identifier] = []
    for listed, spans in parts.items():
        for gene in _genes_above(listed.split(","), parents, names, sheet.path):
            yield from ((gene, span) for span in spans)


def _gff3_attributes(text: str) -> dict[str, str]:
    pairs = (pair.partition("=") for pair in text.split(";"))
    return {key.strip(): value.strip() for key, _, value in pairs}


def _gff3_name(attributes: dict[str, str]) -> str:
    for key in ("gene_name", "gene", "Name", "gene_id", "ID"):
        if attributes.get(key):
            return unquote(attributes[key])
    raise CellError("the gene has neither Name nor ID. For GTF, give --regions-format gtf.")


def _genes_above(
    identifiers: list[str], parents: dict[str, list[str]], names: dict[str, str], path: str
) -> set[str]:
    genes, seen = set(), set()
    while identifiers:
        identifier = identifiers.pop()
        if identifier in names:
            genes.add(names[identifier])
        elif identifier not in parents:
            raise DataError(
                f"{path}: no row has the ID {shown(identifier)}, which another names as its "
                "Parent. Keep the rows of genes and transcripts in the file."
            )
        elif identifier not in seen:
            seen.add(identifier)
            identifiers += parents[identifier]
    return genes


def _records(sheet: Sheet) -> Iterator[list[str]]:
    """The nine cells of each row."""
    for number, line in sheet.lines():
        sheet.line_number = number
        cells = line.split("\t")
        if len(cells) != 9 or cells[8][:1] in '" ' or line[0] in '#" ' or " " in cells[2]:
            if line.startswith(SEQUENCES_FOLLOW):
                return
            if not is_content(line):
                continue
            cells = _resaved_record(line, sheet.separator)
        yield cells


def _resaved_record(line: str, separator: str) -> list[str]:
    cells = line.split(maxsplit=8) if separator == " " else split(line, separator)
    if len(cells) < 9:
        raise CellError(f"the row has {len(cells)} of its 9 columns. Complete it, or remove it.")
    return [*cells[:8], separator.join(cells[8:])]


def _span(cells: list[str]) -> Span:
    return interval(cells[0].strip(), cells[3].strip(), cells[4].strip(), zero_based=False)
