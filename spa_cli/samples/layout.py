"""Where a table's header is, and what separates its cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

from spa_cli.io.delimited import SEPARATORS, SPACES, filled_width, split

_MOST_TITLE_LINES = 50
_ROWS_TO_JUDGE_BY = 20
_ID_NAME = re.compile(
    r"(sample|subject|participant|person|patient|individual)(id|name)?|(i|e|ind|indiv)?id"
)


@dataclass(frozen=True)
class Layout:
    separator: str
    header_place: int  # among the lines that were judged
    names: tuple[str, ...]  # a column may be unnamed


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(re.sub(r"[\W_]", "", name.casefold())))


def find_layout(lines: Sequence[str], id_column: str | None) -> Layout | None:
    """The likeliest header among a table's first lines; None if no line has two cells."""
    lines = lines[: _MOST_TITLE_LINES + _ROWS_TO_JUDGE_BY]
    candidates = []
    for separator in SEPARATORS:
        rows = [split(line, separator) for line in lines]
        for place, cells in enumerate(rows[:_MOST_TITLE_LINES]):
            below = rows[place + 1 : place + 1 + _ROWS_TO_JUDGE_BY]
            names = _names(cells)
            if _has_row_names(lines[place:], names, below):
                names = ("", *names)
            if sum(map(bool, names)) >= 2:
                layout = Layout(separator, place, names)
                candidates.append((_merit(layout, below, id_column), layout))
    # Of equals, max takes the first, so the order of SEPARATORS breaks ties.
    return max(candidates, key=lambda pair: pair[0])[1] if candidates else None


def _names(cells: Sequence[str]) -> tuple[str, ...]:
    names = [normalize("NFC", " ".join(cell.split())) for cell in cells]
    if names[:1] == ["#"] and names[1:2] == ["FID"]:
        del names[0]
    return (*(name.lstrip("# ") for name in names[:1]), *names[1:])


def _has_row_names(lines: Sequence[str], names: Sequence[str], below: Sequence[list[str]]) -> bool:
    """R's write.table starts each row with a quoted name, and gives that column no heading."""
    return (
        bool(below)
        and all(line.startswith('"') for line in lines[: len(below) + 1])
        and all(len(row) == len(names) + 1 and row[-1] for row in below)
    )


def _merit(layout: Layout, below: Sequence[list[str]], id_column: str | None) -> tuple[int, ...]:
    names = layout.names
    named = filled_width(names)
    fitting = sum(len(row) == len(names) or filled_width(row) <= named <= len(row) for row in below)
    fits = bool(below) and 2 * fitting >= len(below)
    names_iid = id_column in names or "IID" in map(str.upper, names)
    # Split at spaces, any title may hold a word such as 'sample'.
    names_id = names_iid or (any(map(is_id_name, names)) and (fits or layout.separator != SPACES))
    spans_rows = sum(map(bool, names)) + 1 >= max(map(filled_width, below), default=0)
    return names_id and fits, names_id, names_iid, fits, spans_rows, -layout.header_place
