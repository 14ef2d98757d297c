"""A table of people: its header at once, then the wanted columns in one pass."""

import logging
from array import array
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from spa_cli.errors import DataError, counted
from spa_cli.samples.layout import SEPARATORS, SPACES, filled_width, find_layout, is_blank, split
from spa_cli.samples.spreadsheet import table_lines

log = logging.getLogger(__name__)

CELL_END = "\0"  # no text file holds one
_HEAD_LINES = 200
_BATCH_ROWS = 500
_MOST_LINES_IN_A_CELL = 100


@dataclass(frozen=True)
class Column:
    """Cells are held as one run of bytes, a fifth of the memory of a string for each."""

    name: str
    path: str
    packed: bytes | bytearray  # each cell is followed by CELL_END
    locate: Callable[[int], str]  # a row's place, for a message
    among_semicolons: bool = False

    def cells(self) -> list[str]:
        return self.packed.decode().split(CELL_END)[:-1]

    def fault(self, row: int, problem: str) -> DataError:
        return DataError(f"{self.path}, {self.locate(row)}: {problem}")


def pack(cells: Sequence[str]) -> bytes:
    return CELL_END.join([*cells, ""]).encode()


class Table:
    """The file is opened once and read once, so it may be a pipe."""

    def __init__(self, path: str, id_column: str | None) -> None:
        self.path = path
        lines = (pair for pair in table_lines(path) if not is_blank(pair[1]))
        lines = (pair for pair in lines if not pair[1].startswith("##"))
        head = list(islice(lines, _HEAD_LINES))
        if not head:
            raise DataError(f"{path} is empty. It needs a header and a row for each person.")
        layout = find_layout([line for _, line in head], id_column)
        if layout is None:
            raise DataError(
                f"{path} has one column, or an unknown separator. It needs a column of IDs and "
                "one of values, separated by tabs, commas, semicolons or spaces."
            )
        self.names = layout.names
        self.header_number, self._header = head[layout.header_place]
        self._separator = layout.separator
        self._named_width = filled_width(self.names)
        body = head[layout.header_place + 1 :]
        self._first_rows = [split(line, layout.separator) for _, line in body]
        self._lines = chain(body, lines)
        if layout.header_place:
            log.info("%s: the header is line %d; skipped what is above", path, self.header_number)

    def first_cells(self, name: str) -> list[str]:
        place = self.names.index(name)
        return [row[place].strip() for row in self._first_rows if place < len(row)]

    def read(self, names: Collection[str], id_name: str, no_id: set[str]) -> dict[str, Column]:
        """The named columns, without the rows whose ID is one of `no_id`. May be called once."""
        places = [self._place(name) for name in names]
        packed = [bytearray() for _ in places]
        numbers = array("q")
        rows = self._rows_with_ids(max(places), self._place(id_name), no_id)
        while batch := list(islice(rows, _BATCH_ROWS)):
            numbers.extend(number for number, _ in batch)
            for place, column in zip(places, packed, strict=True):
                column += pack([cells[place] for _, cells in batch])
        if not numbers:
            raise DataError(f"{self.path} has a header but no people. Add a row for each person.")
        semicolons = self._separator == ";"
        return {
            name: Column(name, self.path, column, lambda row: f"line {numbers[row]}", semicolons)
            for name, column in zip(names, packed, strict=True)
        }

    def _place(self, name: str) -> int:
        if self.names.count(name) > 1:
            raise DataError(
                f"{self.path}, line {self.header_number}: more than one column is named "
                f"'{name}'. Rename or remove the others."
            )
        return self.names.index(name)

    def _rows_with_ids(
        self, last_place: int, id_place: int, no_id: set[str]
    ) -> Iterator[tuple[int, list[str]]]:
        skipped = []
        for number, cells in self._rows(last_place):
            if cells[id_place].strip() in no_id:
                skipped.append(number)
            else:
                yield number, cells
        if skipped:
            rows = counted(len(skipped), "row")
            log.warning("%s: skipped %s without an ID, from line %d", self.path, rows, skipped[0])

    def _rows(self, last_place: int) -> Iterator[tuple[int, list[str]]]:
        separator, width = self._separator, len(self.names)
        for number, line in self._lines:
            if line == self._header:  # tables joined with `cat`
                continue
            if separator != SPACES and '"' not in line and line.count(separator) == width - 1:
                yield number, line.split(separator, last_place + 1)
                continue
            cells = self._whole_row(number, line)
            if self._fits(cells):
                yield number, cells
            elif not line.startswith("#"):
                raise self._ragged(number, cells)

    def _whole_row(self, number: int, line: str) -> list[str]:
        """A quoted cell may span lines, but a stray quote must not swallow other people's rows."""
        for _ in range(_MOST_LINES_IN_A_CELL):
            cells = split(line, self._separator)
            if not cells or not cells[-1].endswith("\n"):
                return cells
            _, more = next(self._lines, (0, ""))
            if not more or self._is_a_row(more):
                break
            line += "\n" + more
        raise DataError(
            f'{self.path}, line {number}: a quote (") is opened and not closed. Remove or close it.'
        )

    def _is_a_row(self, line: str) -> bool:
        return len(split(line.replace('"', "'"), self._separator)) == len(self.names)

    def _fits(self, cells: Sequence[str]) -> bool:
        if len(cells) == len(self.names):
            return True
        # Among commas, one empty cell too many may be a row that a decimal comma has shifted.
        if self._separator == "," and len(cells) > len(self.names):
            usual = sum(len(row) == len(cells) for row in self._first_rows)
            if 2 * usual <= len(self._first_rows):
                return False
        return filled_width(cells) <= self._named_width <= len(cells)

    def _ragged(self, number: int, cells: Sequence[str]) -> DataError:
        separators = SEPARATORS[self._separator]
        fix = (
            "Write NA for a missing value, and check that the file is complete."
            if len(cells) < self._named_width
            else f"Name every column, and put quotes around a value that holds {separators}."
        )
        return DataError(
            f"{self.path}, line {number}: the row has {counted(len(cells), 'cell')} separated by "
            f"{separators}, but the header (line {self.header_number}) has {self._named_width}. "
            + fix
        )
