"""Parsers of the formats that list each set's variants by name."""

import re
from collections.abc import Iterator
from functools import lru_cache

from spa_cli.regions.cells import (
    CellError,
    has_digit,
    is_chromosome,
    is_position,
    is_weight,
    shown,
    weight,
)
from spa_cli.regions.model import Member
from spa_cli.regions.sheet import Sheet
from spa_cli.regions.spelling import spelled

# A set's name, some of its variants, and what the file says of each.
Listing = tuple[str, list[str], list[Member]]
Listings = Iterator[Listing]

_SAIGE_LINES = ("var", "anno", "weight")
_PLAIN = Member()


def fits_regenie(cells: list[str]) -> bool:
    """Such a row can pass for BED too, but for the place of the chromosome."""
    if len(cells) < 4 or not is_chromosome(cells[1]) or not is_position(cells[2]):
        return False
    return not is_chromosome(cells[0]) or "," in cells[3]


def fits_saige(cells: list[str]) -> bool:
    return len(cells) >= 3 and cells[1] in _SAIGE_LINES


def fits_epacts(cells: list[str]) -> bool:
    markers = _markers(cells)
    return bool(markers) and spelled(markers[0]) is not None


def fits_listed_ids(cells: list[str]) -> bool:
    """SAIGE's older form with IDs: like a row of almost any table, so it is tried last."""
    return len(cells) >= 2 and all(has_digit(cell) and not is_weight(cell) for cell in cells[1:])


def fits_any_saige(cells: list[str]) -> bool:
    return fits_saige(cells) or fits_listed_ids(cells)


def fits_skat(cells: list[str]) -> bool:
    return len(cells) == 2 and has_digit(cells[1])


def fits_plink_set(cells: list[str]) -> bool:
    if re.search('[,;"]', cells[0]):
        return False
    return cells[-1] == "END" or all(map(has_digit, cells[1:]))


def read_regenie(sheet: Sheet) -> Listings:
    for cells in sheet.rows():
        if len(cells) < 4 or not is_position(cells[2]):
            raise CellError("a row of a set list is NAME CHROM POS ID,ID,... Mend the row.")
        yield _listing(cells[0], ",".join(cells[3:]).replace(",", " ").split())


def read_epacts(sheet: Sheet) -> Listings:
    for cells in sheet.rows():
        yield _listing(cells[0], _markers(cells))


def read_skat(sheet: Sheet) -> Listings:
    for cells in sheet.rows():
        if len(cells) != 2:
            raise CellError(
                "a row of a SetID file is SET VARIANT. Mend the row, or name the file's format "
                "with --regions-format."
            )
        yield _listing(cells[0], cells[1:])


def read_plink_sets(sheet: Sheet) -> Listings:
    name, variants = None, list[str]()
    for word in (word for cells in sheet.rows() for cell in cells for word in cell.split()):
        if word == "END":
            if name is None:
                raise CellError("this END closes no set. Remove it, or name a set above it.")
            yield name, variants, [_PLAIN] * len(variants)
            name, variants = None, []
        elif name is None:
            name = word
        else:
            variants.append(word)
    if name is not None:
        raise CellError(f"the set {shown(name)} has no END. Check that the file is complete.")


def read_saige(sheet: Sheet) -> Listings:
    if not sheet.resembles(fits_saige):  # the older form, which EPACTS shares
        yield from read_epacts(sheet)
        return
    groups: dict[str, dict[str, tuple[int, list[str]]]] = {}
    for cells in sheet.rows():
        if not fits_saige(cells):
            raise CellError("expected NAME, then var, anno or weight, then values. Mend the row.")
        name, kind, *values = cells
        if groups.setdefault(name, {}).setdefault(kind, (sheet.line_number, values))[1] != values:
            raise CellError(f"{shown(name)} has a second '{kind}' line. Keep one.")
    for name, lines in groups.items():
        yield _saige_group(sheet, name, lines)


def _saige_group(sheet: Sheet, name: str, lines: dict[str, tuple[int, list[str]]]) -> Listing:
    variants = lines["var"][1] if "var" in lines else []
    members = [_PLAIN] * len(variants)
    for kind in filter(lines.__contains__, _SAIGE_LINES):
        sheet.line_number, values = lines[kind]
        if len(values) != len(variants):
            raise CellError(
                f"the 'var' line of {shown(name)} has {len(variants)} values and its '{kind}' "
                f"line has {len(values)}. Give one for each variant."
            )
        if kind == "var":
            _listing(name, values)
        elif kind == "anno":
            members = [labelled(label) for label in values]
        else:
            weights = (weight(text, decimal_comma=sheet.separator == ";") for text in values)
            members = [Member(old.labels, new) for old, new in zip(members, weights, strict=True)]
    return name, variants, members


@lru_cache(maxsize=4096)
def labelled(*labels: str) -> Member:
    """Millions of variants share a few labels, and so a few objects."""
    return Member(frozenset(filter(None, labels)))


def combined(variant: str, first: Member | None, second: Member) -> Member:
    """What two mentions of one variant say together."""
    if first is None or first == second:
        return second
    if first.weight is not None and second.weight not in (None, first.weight):
        raise CellError(
            f"{shown(variant)} has two weights, {first.weight:g} and {second.weight:g}. Keep one."
        )
    return Member(
        first.labels | second.labels, second.weight if first.weight is None else first.weight
    )


def _listing(name: str, variants: list[str]) -> Listing:
    if not name or not variants or not all(variants):
        raise CellError("a set's name or one of its variants is missing. Mend the row.")
    return name, variants, [_PLAIN] * len(variants)


def _markers(cells: list[str]) -> list[str]:
    """Some group files put CHROM START END between the name and the markers."""
    has_span = len(cells) > 4 and is_position(cells[2]) and is_position(cells[3])
    return cells[4:] if has_span and not is_position(cells[4]) else cells[1:]
