"""Parsers of the formats that hold an interval, or a transcript, on each row."""

import re
from collections.abc import Iterator

from spa_cli.errors import DataError
from spa_cli.genome import Span
from spa_cli.regions.cells import CellError, interval, is_position, position, shown
from spa_cli.regions.sheet import Sheet

# A region's name with one of its spans. None stands for a row that lacks the feature asked for.
Pieces = Iterator[tuple[str, Span | None]]

_RANGE = re.compile(r"(.+):([0-9]+)-([0-9]+)")
_NAME_COLUMN = re.compile(r"name|gene|symbol|gene[_. ]?(name|symbol|id)|region|set|id", re.I)
_REFFLAT_COLUMNS = "GENE TRANSCRIPT CHROM STRAND START END CDS_START CDS_END EXONS STARTS ENDS"
_CDS_STATES = frozenset({"none", "unk", "incmpl", "cmpl"})


def fits_bed(cells: list[str]) -> bool:
    return len(cells) >= 3 and is_position(cells[1]) and is_position(cells[2])


def fits_refflat(cells: list[str]) -> bool:
    return len(cells) >= 11 and cells[3] in ("+", "-") and all(map(is_position, cells[4:9]))


def fits_rvtests(cells: list[str]) -> bool:
    return len(cells) >= 2 and _RANGE.fullmatch(cells[1].partition(",")[0]) is not None


def read_bed(sheet: Sheet, feature: str) -> Pieces:
    _check_name_column(sheet)
    named = None
    for cells in sheet.rows():
        if len(cells) < 3:
            raise CellError("a BED row needs CHROM START END. Complete it, or remove it.")
        span = interval(*cells[:3], zero_based=True)
        named = len(cells) > 3 if named is None else named
        if named != (len(cells) > 3):
            raise CellError("some rows have a name and some have none. Name them all, or none.")
        name = _name(cells[3]) if named else "."
        if name == ".":
            name = f"{cells[0]}:{span.start}-{span.end}"
        if feature == "gene":
            yield name, span
        else:
            yield from _transcript(name, *_bed_blocks(cells, span, feature), feature)


def read_plink_ranges(sheet: Sheet, feature: str) -> Pieces:
    _check_name_column(sheet)
    for cells in sheet.rows():
        if len(cells) not in (4, 5):  # PLINK allows a group's label after the name
            raise CellError("a row of a PLINK range list is CHR START END NAME. Mend the row.")
        yield _name(cells[3]), interval(*cells[:3], zero_based=False)


def read_rvtests(sheet: Sheet, feature: str) -> Pieces:
    for name, *cells in sheet.rows():
        for text in _items(cells) or [""]:
            found = _RANGE.fullmatch(text)
            if found is None:
                raise CellError(f"{shown(text)} is not a range. Write NAME 1:100-200,1:250-300.")
            yield _name(name), interval(*found.groups(), zero_based=False)


def read_refflat(sheet: Sheet, feature: str) -> Pieces:
    for cells in sheet.rows():
        if len(cells) < 11:
            raise CellError(f"a refFlat row is {_REFFLAT_COLUMNS}. Complete it, or remove it.")
        name, chrom = _name(_gene_of_transcript(cells, sheet.header)), cells[2]
        span = interval(chrom, cells[4], cells[5], zero_based=True)
        if feature == "gene":
            yield name, span
            continue
        exons = [
            interval(chrom, start, end, zero_based=True) for start, end in _paired_lists(cells[8:])
        ]
        _check_inside(exons, span)
        coding = interval(chrom, cells[6], cells[7], zero_based=True)
        yield from _transcript(name, exons, coding, feature)


def _gene_of_transcript(cells: list[str], header: list[str]) -> str:
    """UCSC's other gene tables, such as refGene, begin with a bin that many genes share."""
    if len(cells) >= 15 and cells[0].isdigit() and cells[13] in _CDS_STATES:
        return cells[12]
    if header[:1] == ["bin"]:
        raise CellError("the first column is UCSC's bin. Put the gene's name in its place.")
    return cells[0]


def _bed_blocks(cells: list[str], span: Span, feature: str) -> tuple[list[Span], Span]:
    if len(cells) < 12:
        raise CellError(
            f"--feature {feature} needs the 12 columns of BED12, and this row has {len(cells)}. "
            "Leave the option out to test the intervals as they are."
        )
    exons = []
    for size, offset in _paired_lists(cells[9:]):
        start = span.start + position(offset)
        exons.append(Span(span.chrom, start, start + position(size) - 1))
    _check_inside(exons, span)
    return exons, interval(cells[0], cells[6], cells[7], zero_based=True)


def _paired_lists(cells: list[str]) -> list[tuple[str, str]]:
    """Reads a count and two comma-separated lists of that length."""
    count, items = position(cells[0]), _items(cells[1:3])
    if len(items) != 2 * count or len(_items(cells[1:2])) != count:
        raise CellError(
            f"the two lists of exons do not each hold {count}. A spreadsheet may have turned "
            "them into numbers: use the original file."
        )
    return list(zip(items[:count], items[count:], strict=True))


def _check_inside(exons: list[Span], transcript: Span) -> None:
    if any(exon.start < transcript.start or exon.end > transcript.end for exon in exons):
        raise CellError("an exon lies outside its transcript. Mend the row.")


def _transcript(name: str, exons: list[Span], coding: Span, feature: str) -> Pieces:
    yield name, None
    for chrom, start, end in exons:
        if feature == "cds":
            start, end = max(start, coding.start), min(end, coding.end)
        if start <= end:
            yield name, Span(chrom, start, end)


def _items(cells: list[str]) -> list[str]:
    return " ".join(cells).replace(",", " ").split()


def _name(cell: str) -> str:
    if cell in ("", "+", "-"):
        raise CellError(f"{shown(cell)} stands where the region's name belongs. Put a name there.")
    return cell


def _check_name_column(sheet: Sheet) -> None:
    """A table of CHROM START END SCORE GENE would otherwise be grouped by its scores."""
    places = [place for place, cell in enumerate(sheet.header) if _NAME_COLUMN.fullmatch(cell)]
    if places and 3 not in places and sheet.header[0].lower().startswith("chr"):
        raise DataError(
            f"{sheet.path}: the header has {shown(sheet.header[places[0]])} in column "
            f"{places[0] + 1}. Put the columns in the order CHROM START END NAME."
        )
