"""A table of people: its header at once, then the wanted columns in one pass."""

import logging
from array import array
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass
from itertools import chain, islice

from spa_cli.errors import DataError, counted
from spa_cli.io.delimited import (
    SEPARATORS,
    extract_columns,
    filled_width,
    is_blank,
    pack,
    split,
    table_lines,
    unpack,
)
from spa_cli.samples.layout import find_layout

log = logging.getLogger(__name__)

Line = tuple[int, str]
_HEAD_LINES = 200
_BATCH_BYTES = 1 << 19  # small enough to stay in the processor's cache
_MOST_LINES_IN_A_CELL = 100


@dataclass(frozen=True)
class Column:
    """Cells are held as one run of bytes, a fifth of the memory of a string for each."""

    name: str
    path: str
    packed: bytes | bytearray
    locate: Callable[[int], str]  # a row's place, for a message
    among_semicolons: bool = False

    def cells(self) -> list[str]:
        return unpack(self.packed)

    def fault(self, row: int, problem: str) -> DataError:
        return DataError(f"{self.path}, {self.locate(row)}: {problem}")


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
        self._above = [
            (n, split(line, layout.separator)) for n, line in head[: layout.header_place]
        ]
        self._lines = chain(body, lines)
        self._batch_rows = 1 + _BATCH_BYTES // max(len(line) for _, line in head)
        if layout.header_place:
            log.info("%s: the header is line %d; skipped what is above", path, self.header_number)

    def first_cells(self, name: str) -> list[str]:
        place = self.names.index(name)
        return [row[place].strip() for row in self._first_rows if place < len(row)]

    def refuse_people_above_header(self, id_name: str, genotyped: Set[str]) -> None:
        """What is above the header is skipped as a title, but `sort` puts people there too."""
        place = self.names.index(id_name)
        for number, cells in self._above:
            is_row = self._fits(cells) and 2 * filled_width(cells) > self._named_width
            if is_row and place < len(cells) and cells[place].strip() in genotyped:
                raise DataError(
                    f"{self.path}, line {number}: a person's row is above the header (line "
                    f"{self.header_number}). Move the header to the top."
                )

    def read(self, names: Sequence[str], no_id: Set[str]) -> dict[str, Column]:
        """The named columns, led by the IDs, without rows whose ID is in `no_id`. Call it once."""
        places = [self._place(name) for name in names]
        packed = [bytearray() for _ in places]
        numbers = array("q")
        without_id: list[int] = []
        while batch := list(islice(self._lines, self._batch_rows)):
            if pieces := self._cut_plain(batch, places, no_id):
                numbers.extend(number for number, _ in batch)
            else:
                rows = []
                for number, cells in self._rows(iter(batch)):
                    if cells[places[0]].strip() in no_id:
                        without_id.append(number)
                    else:
                        numbers.append(number)
                        rows.append([cells[place] for place in places])
                pieces = [pack(cells) for cells in zip(*rows, strict=True)]
            for column, piece in zip(packed, pieces, strict=False):
                column += piece
        self._account_for_rows(len(numbers), without_id)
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

    def _account_for_rows(self, with_id: int, without_id: Sequence[int]) -> None:
        if not with_id:
            raise DataError(
                f"{self.path} has a header but no row with an ID. Add a row for each person."
            )
        if without_id:
            rows, first = counted(len(without_id), "row"), without_id[0]
            log.warning("%s: skipped %s without an ID, from line %d", self.path, rows, first)

    def _cut_plain(
        self, batch: Sequence[Line], places: Sequence[int], no_id: Set[str]
    ) -> list[bytes] | None:
        """The fast path, for a batch in which no line needs a closer look."""
        lines = [line for _, line in batch]
        if self._header in lines:
            return None
        pieces = extract_columns(lines, self._separator, len(self.names), places)
        return pieces if pieces and no_id.isdisjoint(map(str.strip, unpack(pieces[0]))) else None

    def _rows(self, batch: Iterator[Line]) -> Iterator[tuple[int, list[str]]]:
        for number, line in batch:
            if line == self._header:  # tables joined with `cat`
                continue
            cells = self._whole_row(number, line, chain(batch, self._lines))
            if self._fits(cells):
                yield number, cells
            elif not line.startswith("#"):
                raise self._ragged(number, cells)

    def _whole_row(self, number: int, line: str, following: Iterator[Line]) -> list[str]:
        """A quoted cell may span lines, but a stray quote must not swallow other people's rows."""
        opening = line
        for _ in range(_MOST_LINES_IN_A_CELL):
            cells = split(line, self._separator)
            if not cells or not cells[-1].endswith("\n"):
                return cells
            _, more = next(following, (0, ""))
            if not more or (self._is_a_row(opening) and self._is_a_row(more)):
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
