"""Parsers of the tables that add to regions: annotations, and weights."""

from spa_cli.regions.cells import CellError, has_digit, is_position, is_weight, position, weight
from spa_cli.regions.model import Member
from spa_cli.regions.sets import Listings, labelled
from spa_cli.regions.sheet import Sheet


def read_annotations(sheet: Sheet) -> Listings:
    """Each region's variants, from rows of VARIANT REGION [DOMAIN] LABEL [WEIGHT]."""
    sheet.arrange(_fits_annotation)
    rows = sheet.sample(_fits_annotation)[1]
    width = max(len(rows[0]), 3)
    weighted = width > 3 and 2 * sum(is_weight(cells[-1]) for cells in rows) > len(rows)
    for cells in sheet.rows():
        if len(cells) != width or width > 4 + weighted or not all(cells):
            raise CellError(
                "each row must be VARIANT REGION [DOMAIN] LABEL [WEIGHT], with as many columns "
                "as the first. Mend the row."
            )
        number = weight(cells.pop(), decimal_comma=sheet.separator == ";") if weighted else None
        member = labelled(*cells[2:])
        yield cells[1], cells[:1], [member if number is None else Member(member.labels, number)]


def read_weights(sheet: Sheet) -> Listings:
    """One list without a name, from rows of VARIANT WEIGHT or of CHROM POS REF ALT WEIGHT."""
    sheet.arrange(_fits_weight)
    for cells in sheet.rows():
        if len(cells) not in (2, 5) or not all(cells):
            raise CellError(
                "a row of weights is VARIANT WEIGHT, or CHROM POS REF ALT WEIGHT. "
                "Mend the row; write NA for a weight that is missing."
            )
        if len(cells) == 5:
            cells[1] = str(position(cells[1]))
        member = Member(weight=weight(cells[-1], decimal_comma=sheet.separator == ";"))
        yield "", [":".join(cells[:-1])], [member]


def _fits_annotation(cells: list[str]) -> bool:
    return 3 <= len(cells) <= 5 and has_digit(cells[0])


def _fits_weight(cells: list[str]) -> bool:
    return (len(cells) == 2 or (len(cells) == 5 and is_position(cells[1]))) and is_weight(cells[-1])
