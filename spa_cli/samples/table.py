"""Reads a table of people from a file: its header at once, then the wanted columns in one pass.

The separator and the header's line are not given. Each choice is tried on the first lines, and
the one that gives a column of IDs and rows of even width wins. An Oxford .sample file is
such a table, whose second line gives each column's type.
"""

import logging
import math
from array import array
from collections.abc import Callable, Iterator, Sequence, Set
from itertools import chain, islice
from typing import NamedTuple

from spa_cli.errors import DataError, counted
from spa_cli.io.delimited import (
    SEPARATORS,
    SPACES,
    extract_columns,
    filled_width,
    is_blank,
    pack,
    split,
    table_lines,
    unpack,
)
from spa_cli.samples.ids import is_id_name
from spa_cli.samples.values import Column, number_or_nan, tidy_text

log = logging.getLogger(__name__)

Line = tuple[int, str]
HEAD_LINES = 200
_BATCH_BYTES = 1 << 19  # small enough to stay in the processor's cache
_MOST_LINES_IN_A_FIELD = 100
_MOST_ROW_CHARACTERS = 10_000_000  # the first rows are split whole, at 20 times their size
_MOST_RAGGED_ROWS = 100
_MOST_TITLE_LINES = 50
_ROWS_TO_JUDGE_BY = 20
_OXFORD_TYPES = frozenset("0BCDP")  # bookkeeping, binary, continuous, discrete, phenotype


class _Header(NamedTuple):
    separator: str
    lines_above: int
    names: tuple[str, ...]  # a column may be unnamed


class TextTable:
    """A text file or a workbook. It is opened once and read once, so it may be a pipe."""

    def __init__(self, path: str, id_column: str | None) -> None:
        self.path = path
        lines = (pair for pair in table_lines(path) if not is_blank(pair[1]))
        lines = (pair for pair in lines if not pair[1].startswith("##"))
        head = [_within_limit(line, path) for line in islice(lines, HEAD_LINES)]
        if not head:
            raise DataError(f"{path} is empty. It needs a header and a row for each person.")
        header = _find_header([line for _, line in head], id_column)
        if header is None:
            raise DataError(
                f"{path} has one column, or an unknown separator. It needs a column of IDs and "
                "one of values, separated by tabs, commas, semicolons or spaces."
            )
        self._separator, above, self.names = header
        self._header_number, self._header = head[above]
        self._named_width = filled_width(self.names)
        body = head[above + 1 :]
        self._first_rows = [split(line, self._separator) for _, line in body]
        self.types = _oxford_types(self.names, self._first_rows)
        if self.types:
            del body[0], self._first_rows[0]
        self._above = [(number, split(line, self._separator)) for number, line in head[:above]]
        self._lines = chain(body, lines)
        self._batch_rows = 1 + _BATCH_BYTES // max(len(line) for _, line in head)
        if above:
            log.info("%s: the header is line %d; skipped what is above", path, self._header_number)

    def first_fields(self, name: str) -> list[str]:
        index = self.names.index(name)
        return [row[index].strip() for row in self._first_rows if index < len(row)]

    def check_unnamed_ids(self, genotyped: Set[str]) -> None:
        """No column has the name of an ID, perhaps because there is no header."""
        if not genotyped.isdisjoint(self.names[:2]):
            raise DataError(
                f"{self.path}, line {self._header_number}: this is a person's row, where the "
                "header should be. Add a first line that names the columns, such as "
                "'FID IID trait'."
            )

    def check_ids(self, id_name: str, genotyped: Set[str]) -> None:
        """What is above the header is skipped as a title, but `sort` puts people there too."""
        index = self.names.index(id_name)
        for number, fields in self._above:
            is_row = self._fits(fields) and 2 * filled_width(fields) > self._named_width
            if is_row and index < len(fields) and fields[index].strip() in genotyped:
                raise DataError(
                    f"{self.path}, line {number}: a person's row is above the header (line "
                    f"{self._header_number}). Move the header to the top."
                )

    def read(
        self, names: Sequence[str], no_id: Set[str], matters: Callable[[str], bool]
    ) -> dict[str, Column]:
        """The named columns, led by the IDs, without rows whose ID is in `no_id`. Call it once.

        A row of the wrong width is a fault if its line `matters`, and is skipped otherwise.
        """
        header = f"{self.path}, line {self._header_number}"
        indices = [index_of(name, self.names, header) for name in names]
        packed = [bytearray() for _ in indices]
        numbers = array("q")
        without_id: list[int] = []
        ragged: list[int] = []
        fault = None
        doubtful = {*no_id, *self.names, *(f"#{name}" for name in self.names)}
        while batch := list(islice(self._lines, self._batch_rows)):
            if pieces := self._extract(batch, indices, doubtful):
                numbers.extend(number for number, _ in batch)
            else:
                rows = []
                for number, fields in self._rows(iter(batch)):
                    if self._is_header_again(number, fields, names[0]):
                        continue
                    if not self._fits(fields):
                        fault = self._ragged(number, fields)
                        ragged.append(number)
                        if len(ragged) > _MOST_RAGGED_ROWS or matters("\t".join(fields)):
                            raise fault
                    elif fields[indices[0]].strip() in no_id:
                        without_id.append(number)
                    else:
                        numbers.append(number)
                        rows.append([fields[index] for index in indices])
                pieces = [pack(fields) for fields in zip(*rows, strict=True)]
            for column, piece in zip(packed, pieces, strict=False):
                column += piece
        if fault:
            if ragged[-1] > max(numbers[-1:], default=0):  # the file may have been cut there
                raise fault
            log.warning(
                f"{self.path}: skipped {counted(len(ragged), 'row')} of the wrong width, from line "
                f"{ragged[0]}, in people who are left out anyway"
            )
        count_rows(self.path, len(numbers), without_id, "line {}".format)
        return {
            name: Column(
                name,
                self.path,
                column,
                lambda row: f"line {numbers[row]}",
                among_semicolons=self._separator == ";",
                categorical=self.types.get(name) == "D",
                quantitative=self.types.get(name) in ("C", "P"),
            )
            for name, column in zip(names, packed, strict=True)
        }

    def _extract(
        self, batch: Sequence[Line], indices: Sequence[int], no_id: Set[str]
    ) -> list[bytes] | None:
        """The fast path, for a batch in which no line needs a closer look."""
        lines = [line for _, line in batch]
        if self._header in lines:
            return None
        pieces = extract_columns(lines, self._separator, len(self.names), indices)
        return pieces if pieces and no_id.isdisjoint(map(str.strip, unpack(pieces[0]))) else None

    def _rows(self, batch: Iterator[Line]) -> Iterator[tuple[int, list[str]]]:
        for number, line in batch:
            if line == self._header:  # tables joined with `cat`
                continue
            fields = self._whole_row(number, line, chain(batch, self._lines))
            if self._fits(fields) or not line.startswith("#"):
                yield number, fields

    def _is_header_again(self, number: int, fields: Sequence[str], id_name: str) -> bool:
        """The rows under a header in another order would be read into the wrong columns."""
        if not id_name or (id_name not in fields and f"#{id_name}" not in fields):
            return False
        names = column_names(fields)
        if len({*names} & {*self.names} - {""}) < 2:
            return False
        if names[: filled_width(names)] != self.names[: self._named_width]:
            raise DataError(
                f"{self.path}, line {number}: this header differs from that on line "
                f"{self._header_number}. Give the joined tables the same columns, in one order."
            )
        return True

    def _whole_row(self, number: int, line: str, following: Iterator[Line]) -> list[str]:
        """A quoted field may span lines, but a stray quote must not swallow other people's rows."""
        opening = line
        for _ in range(_MOST_LINES_IN_A_FIELD):
            fields = split(line, self._separator)
            if not fields or not fields[-1].endswith("\n"):
                return fields
            _, more = next(following, (0, ""))
            if not more or (self._is_a_row(opening) and self._is_a_row(more)):
                break
            line += "\n" + more
        raise DataError(
            f'{self.path}, line {number}: a quote (") is opened and not closed. Remove or close it.'
        )

    def _is_a_row(self, line: str) -> bool:
        return len(split(line.replace('"', "'"), self._separator)) == len(self.names)

    def _fits(self, fields: Sequence[str]) -> bool:
        if len(fields) == len(self.names):
            return True
        # Among commas, one empty field too many may be a row that a decimal comma has shifted.
        if self._separator == "," and len(fields) > len(self.names):
            usual = sum(len(row) == len(fields) for row in self._first_rows)
            if 2 * usual <= len(self._first_rows):
                return False
        return filled_width(fields) <= self._named_width <= len(fields)

    def _ragged(self, number: int, fields: Sequence[str]) -> DataError:
        separators = SEPARATORS[self._separator]
        fix = (
            "Write NA for a missing value, and check that the file is complete."
            if len(fields) < self._named_width
            else f"Name every column, and put quotes around a value that holds {separators}."
        )
        return DataError(
            f"{self.path}, line {number}: the row has {counted(len(fields), 'cell')} separated by "
            f"{separators}, but the header (line {self._header_number}) has {self._named_width}. "
            + fix
        )


def _within_limit(line: Line, path: str) -> Line:
    if len(line[1]) > _MOST_ROW_CHARACTERS:
        raise DataError(
            f"{path}, line {line[0]}: the row is longer than the limit of "
            f"{_MOST_ROW_CHARACTERS:,} characters. Check that its line ends were kept, or keep "
            "only the columns that you need."
        )
    return line


def _oxford_types(names: Sequence[str], rows: Sequence[list[str]]) -> dict[str, str]:
    """Each column's type, if the first row gives types and is not a person whose ID is 0."""
    codes = [field.strip() for field in rows[0][: len(names)]] if rows else []
    if codes[:1] != ["0"] or not _OXFORD_TYPES.issuperset(codes):
        return {}
    heads_numbers = any(
        code != "0" and not math.isnan(number_or_nan(field))
        for row in rows[1:]
        for code, field in zip(codes, row, strict=False)
    )
    has_oxford_names = [name.upper() for name in names[:3]] == ["ID_1", "ID_2", "MISSING"]
    return dict(zip(names, codes, strict=False)) if heads_numbers or has_oxford_names else {}


def index_of(name: str, names: Sequence[str], header: str) -> int:
    if names.count(name) > 1:
        raise DataError(
            f"{header}: more than one column is named '{name}'. Rename or remove the others."
        )
    return names.index(name)


def count_rows(
    path: str, with_id: int, without_id: Sequence[int], locate: Callable[[int], str]
) -> None:
    if not with_id:
        raise DataError(f"{path} has a header but no row with an ID. Add a row for each person.")
    if without_id:
        rows = counted(len(without_id), "row")
        log.warning("%s: skipped %s without an ID, from %s", path, rows, locate(without_id[0]))


def _find_header(lines: Sequence[str], id_column: str | None) -> _Header | None:
    """The likeliest header among a table's first lines; None if no line has two fields."""
    lines = lines[: _MOST_TITLE_LINES + _ROWS_TO_JUDGE_BY]
    candidates = []
    for separator in SEPARATORS:
        rows = [split(line, separator) for line in lines]
        for index, fields in enumerate(rows[:_MOST_TITLE_LINES]):
            below = rows[index + 1 : index + 1 + _ROWS_TO_JUDGE_BY]
            names = column_names(fields)
            if _has_row_names(lines[index:], names, below):
                names = ("", *names)
            if sum(map(bool, names)) >= 2:
                header = _Header(separator, index, names)
                candidates.append((_plausibility(header, below, id_column), header))
    # Of equals, max takes the first, so the order of SEPARATORS breaks ties.
    return max(candidates, key=lambda pair: pair[0])[1] if candidates else None


def column_names(fields: Sequence[str]) -> tuple[str, ...]:
    names = [tidy_text(field) for field in fields]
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


def _plausibility(
    header: _Header, below: Sequence[list[str]], id_column: str | None
) -> tuple[int, ...]:
    names = header.names
    named = filled_width(names)
    fitting = sum(len(row) == len(names) or filled_width(row) <= named <= len(row) for row in below)
    fits = bool(below) and 2 * fitting >= len(below)
    names_iid = id_column in names or "IID" in map(str.upper, names)
    # Split at spaces, any title may hold a word such as 'sample'.
    names_id = names_iid or (any(map(is_id_name, names)) and (fits or header.separator != SPACES))
    spans_rows = sum(map(bool, names)) + 1 >= max(map(filled_width, below), default=0)
    return names_id and fits, names_id, names_iid, fits, spans_rows, -header.lines_above
