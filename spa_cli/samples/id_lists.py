"""The lists of people given to --keep and --remove."""

import logging

from spa_cli.arrays import Flags
from spa_cli.errors import DataError, counted
from spa_cli.samples.layout import SEPARATORS, SPACES, filled_width, is_blank, is_id_name, split
from spa_cli.samples.matching import ABSENT, Ids, match, mismatch
from spa_cli.samples.spreadsheet import table_lines

log = logging.getLogger(__name__)


def listed_people(path: str, genotyped: Ids, *, required: bool) -> Flags:
    """Whether each genotyped person is listed. A required list must name at least one of them."""
    listed = _read_list(path, set(genotyped.iids))
    if required and not listed.iids:
        raise DataError(f"{path} lists nobody. Give an ID, or an FID and an IID, on each line.")
    found = match(listed, genotyped)
    if listed.iids and (problem := mismatch(found, listed, genotyped)):
        if required and not found.count:
            raise DataError(f"{problem} Give an ID, or an FID and an IID, on each line.")
        log.warning("%s", problem)
    return found.rows != ABSENT


def _read_list(path: str, known: set[str]) -> Ids:
    iids: list[str] = []
    fids: list[str] = []
    width, iid_place, fid_place = 0, 0, None
    for number, line in table_lines(path):
        if is_blank(line):
            continue
        cells = _cells(line, known)
        if not iids and known.isdisjoint(cells) and (places := _header_places(cells)):
            width, (iid_place, fid_place) = max(place or 0 for place in places) + 1, places
        elif cells[0].startswith("#") and cells[0] not in known:
            continue
        else:
            if not width:  # no header: the first row decides, as in a .fam file
                width, iid_place, fid_place = (1, 0, None) if len(cells) == 1 else (2, 1, 0)
                alone = width == 1
            elif not iids:
                alone = False
            if len(cells) < width or (alone and len(cells) > 1):
                raise DataError(
                    f"{path}, line {number}: the line has {counted(len(cells), 'cell')}, unlike "
                    "those above. Give an ID on every line, or an FID and an IID on every line."
                )
            iids.append(cells[iid_place])
            if fid_place is not None:
                fids.append(cells[fid_place])
    return Ids(path, iids, fids or None)


def _cells(line: str, known: set[str]) -> list[str]:
    line = line.rstrip()
    if line.lstrip() in known:  # an ID may hold a space
        return [line.lstrip()]
    separator = next((separator for separator in SEPARATORS if separator in line), SPACES)
    cells = [cell.strip() for cell in split(line, separator)]
    return cells[: filled_width(cells) or 1]


def _header_places(cells: list[str]) -> tuple[int, int | None] | None:
    names = [cell.lstrip("#").upper() for cell in cells]
    ids = [name for name in names if name == "IID"] or [name for name in names if is_id_name(name)]
    if not ids or (not names[0] and cells[0]):
        return None
    return names.index(ids[0]), names.index("FID") if "FID" in names else None
