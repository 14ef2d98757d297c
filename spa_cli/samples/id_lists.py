"""The lists of people given to --keep and --remove."""

import logging
from collections.abc import Iterator
from itertools import chain

from spa_cli.arrays import Flags
from spa_cli.errors import DataError, counted
from spa_cli.io.delimited import SEPARATORS, SPACES, filled_width, is_blank, split, table_lines
from spa_cli.logs import QUOTES_IDS
from spa_cli.samples.layout import is_id_name
from spa_cli.samples.matching import ABSENT, Ids, match, mismatch

log = logging.getLogger(__name__)


def listed_people(path: str, genotyped: Ids, *, required: bool) -> Flags:
    """Whether each genotyped person is listed. A required list must name at least one of them."""
    known = set(genotyped.iids)
    listed = _read_list(path, known)
    if required and not listed.iids:
        raise DataError(f"{path} lists nobody. Give an ID, or an FID and an IID, on each line.")
    found = match(listed, genotyped)
    if not found.count and not known.isdisjoint(listed.fids or ()):  # such as an ID and a reason
        raise DataError(
            f"{path}: its column of FIDs names genotyped people, and its column of IIDs names "
            "none. Keep only the column of IDs, or put a header above it that calls it IID."
        )
    if listed.iids and (problem := mismatch(found, listed, genotyped)):
        if required and not found.count:
            raise DataError(f"{problem} Give an ID, or an FID and an IID, on each line.")
        log.warning("%s", problem, extra=QUOTES_IDS)
    return found.rows != ABSENT


def _read_list(path: str, known: set[str]) -> Ids:
    rows = _rows(path, known)
    first = next(rows, None)
    if first is None:
        return Ids(path, [])
    places = _header_places(first[1], known)
    if not places:
        rows = chain([first], rows)
        places = [0] if len(first[1]) == 1 else [1, 0]  # FID and IID, as in a .fam file
    columns: list[list[str]] = [[] for _ in places]
    for number, cells in rows:
        if len(cells) <= max(places) or len(first[1]) == 1 < len(cells):
            raise DataError(
                f"{path}, line {number}: the line has {counted(len(cells), 'cell')}, unlike "
                f"line {first[0]}. Give an ID on every line, or an FID and an IID on every line."
            )
        for column, place in zip(columns, places, strict=True):
            column.append(cells[place])
    return Ids.of(path, *columns)


def _rows(path: str, known: set[str]) -> Iterator[tuple[int, list[str]]]:
    for number, line in table_lines(path):
        if is_blank(line):
            continue
        cells = _cells(line, known)
        is_comment = cells[0].startswith("#") and cells[0].upper() not in ("#FID", "#IID")
        if not is_comment or cells[0] in known:
            yield number, cells


def _cells(line: str, known: set[str]) -> list[str]:
    line = line.rstrip()
    if line.lstrip() in known:  # an ID may hold a space
        return [line.lstrip()]
    separator = next((separator for separator in SEPARATORS if separator in line), SPACES)
    cells = [cell.strip() for cell in split(line, separator)]
    return cells[: filled_width(cells) or 1]


def _header_places(cells: list[str], known: set[str]) -> list[int]:
    """Where a header puts the IID and then any FID. Empty if the cells are not a header."""
    names = [cell.lstrip("#").upper() for cell in cells]
    ids = ["IID"] if "IID" in names else [name for name in names if is_id_name(name)]
    if not ids or not known.isdisjoint(cells):
        return []
    return [names.index(name) for name in (ids[0], "FID") if name in names]
