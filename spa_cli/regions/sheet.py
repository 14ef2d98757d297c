"""A file of rows, as a program wrote it or as a person saved it from a spreadsheet."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, compress, takewhile
from typing import NamedTuple

from spa_cli.errors import DataError
from spa_cli.io.text import read_lines
from spa_cli.regions.cells import CellError, has_digit, is_chromosome, is_position, shown

log = logging.getLogger(__name__)

# Whether a row's cells look like a format's data. It only has to find the separator and the first
# row: parsers do the checking.
Fits = Callable[[list[str]], bool]

SEQUENCES_FOLLOW = "##FASTA"  # ends the rows of a GFF3 file

_HEAD_ROWS = 100
_MOST_HEADINGS = 10
_SEPARATORS = ("\t", " ", ";", ",", "|")  # " " stands for any white space
_PADDING = ' \t\xa0,;|"'
_OTHER_SEPARATORS = re.compile(r"[\t,;]| [^ ]+ ")  # one space may belong to a name
_SPACED_THOUSANDS = re.compile(r"\t[0-9]{1,3}([^\S\t][0-9]{3})+(\t|$)")  # one number, not two
_TRACK_LINE = re.compile(r"track([\s,;].*=.*)?$|browser[\s,;]")
_COLUMN_NAME = re.compile(
    r"((gene|set|region|group|snp|variant|marker|mask|label|anno|annotation|category|weight|name"
    r"|id|symbol)s?[_. -]?){1,3}|(V|X|col|column ?)[0-9]",
    re.I,
)
_CELLS = {
    separator: re.compile(rf' *"((?:[^"]|"")*+)" *(?:[{separator}]|$)|([^{separator}]*).?')
    for separator in _SEPARATORS
} | {" ": re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')}


class Layout(NamedTuple):
    separator: str
    headings: int  # the titles and the header above the first row of data
    fitting: int
    misfits: int


def is_content(line: str) -> bool:
    """False for blank rows, comments and a genome browser's lines."""
    text = line.strip(_PADDING)
    return bool(text) and text[0] != "#" and not text.isspace() and not _TRACK_LINE.match(text)


def split(line: str, separator: str) -> list[str]:
    """The cells without their quotes and padding, up to the last that holds anything."""
    if '"' in line:
        found = _CELLS[separator].findall(line)
        cells = [(quoted.replace('""', '"') or bare).strip() for quoted, bare in found]
    elif separator == " ":
        return line.split()
    else:
        cells = list(map(str.strip, line.split(separator)))
    while cells and not cells[-1]:
        cells.pop()
    return cells


class Sheet:
    """Reads its file once, holding the first rows back so that their layout can be judged."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.comments: list[str] = []  # those above the first row, track lines included
        self.head: list[tuple[int, str]] = []
        self.separator = "\t"
        self.header: list[str] = []  # failing a real one, the last comment
        self._header_row: list[str] | None = None
        self.line_number = 0
        self._rest = read_lines(path)
        for number, line in self._rest:
            if line.startswith(SEQUENCES_FOLLOW):
                self._rest = iter(())
                break
            if is_content(line):
                self.head.append((number, line))
                if len(self.head) == _HEAD_ROWS:
                    break
            elif not self.head and line.strip(_PADDING):
                self.comments.append(line.strip(_PADDING))
        if not self.head:
            raise DataError(f"{path} has no rows of data. Check that it is the right file.")
        self.is_long = len(self.head) == _HEAD_ROWS

    def resembles(self, fits: Fits) -> bool:
        layout = self._best_layout(fits)
        return layout.fitting >= max(layout.misfits, 1)

    def sample(self, fits: Fits) -> tuple[str, list[list[str]]]:
        """The separator, and the first rows of data."""
        separator, headings, *_ = self._best_layout(fits)
        return separator, [split(line, separator) for _, line in self.head[headings:]]

    def arrange(self, fits: Fits) -> None:
        """Settles the separator, and steps past the titles and the header."""
        self.separator, headings, *_ = self._best_layout(fits)
        above, self.head = self.head[:headings], self.head[headings:]
        if self.comments:
            self.header = split(self.comments[-1].lstrip("# "), self.separator)
        width = len(split(self.head[0][1], self.separator))
        for number, line in above:
            cells = split(line, self.separator)
            if _are_column_names(cells) or (len(cells) == width and not has_digit(line)):
                self.header = self._header_row = cells
                log.info("%s: line %d is a header: %s", self.path, number, shown(line))
            else:
                log.warning("%s: line %d is skipped as a title: %s", self.path, number, shown(line))

    def lines(self) -> Iterator[tuple[int, str]]:
        """The numbered lines from the first row of data on, later comments included."""
        return chain(self.head, self._rest)

    def rows(self) -> Iterator[list[str]]:
        for number, line in self.lines():
            self.line_number = number
            # Files joined with `cat` repeat their header.
            if is_content(line) and (cells := split(line, self.separator)) != self._header_row:
                if '"' in line and any('"' in cell for cell in cells):
                    raise CellError("a quotation mark is out of place. Remove it, or close it.")
                yield cells

    @contextmanager
    def placing_errors(self) -> Iterator[None]:
        """Gives a `CellError` the file and the line that was being read."""
        try:
            yield
        except CellError as error:
            is_first = self.line_number == self.head[0][0]
            hint = " If the line is a title, begin it with #." if is_first else ""
            raise DataError(f"{self.path}, line {self.line_number}: {error}{hint}") from None

    def _best_layout(self, fits: Fits) -> Layout:
        is_tabbed = any(_SPACED_THOUSANDS.search(line) for _, line in self.head)
        separators = ("\t",) if is_tabbed else _SEPARATORS
        # The first of equals wins: white space would hide a row's empty cell, and tabs do not.
        best = max((self._layout(fits, each) for each in separators), key=lambda each: each.fitting)
        if best.fitting:
            return best
        # No row is sound. Cut them as well as may be, so that the parser can name the fault.
        first, last = self.head[0][1], self.head[-1][1]
        separator = max(separators, key=lambda each: min(len(split(last, each)), 4))
        return Layout(separator, int(has_digit(last) and not has_digit(first)), 0, len(self.head))

    def _layout(self, fits: Fits, separator: str) -> Layout:
        rows = [split(line, separator) for _, line in self.head]
        fitting = [_is_cut_right(cells, separator) and fits(cells) for cells in rows]
        marks = {mark for cells in compress(rows, fitting) for mark in _marks(cells)}

        widths = set(map(len, compress(rows, fitting)))

        def is_heading(place: int) -> bool:
            cells = rows[place]
            is_data = fitting[place] or (bool(cells) and _is_damaged(cells, marks, widths))
            return _are_column_names(cells) or not is_data

        headings = len(list(takewhile(is_heading, range(min(len(rows), _MOST_HEADINGS)))))
        return Layout(separator, headings, sum(fitting[headings:]), fitting[headings:].count(False))


def _is_cut_right(cells: list[str], separator: str) -> bool:
    """A first cell that holds another separator was most likely cut at the wrong one."""
    return bool(cells) and (separator == "\t" or not _OTHER_SEPARATORS.search(cells[0]))


def _are_column_names(cells: list[str]) -> bool:
    return len(cells) > 1 and all(_COLUMN_NAME.fullmatch(cell) for cell in cells)


def _is_damaged(cells: list[str], marks: set[tuple[int, str]], widths: set[int]) -> bool:
    """Whether a row that does not fit is data all the same, and must not pass for a title."""
    return (
        not marks.isdisjoint(_marks(cells))
        or any(map(is_chromosome, [*_words(cells[0])[:1], *cells[1:2]]))
        or sum(map(is_position, cells)) >= 2
        or (len(cells) in widths and any(cell[:1].isdigit() for cell in cells))
    )


def _marks(cells: list[str]) -> set[tuple[int, str]]:
    """What a file's rows tend to share: the first word of a cell, numbers aside (rs1, rs22)."""
    words = ((place, word) for place, cell in enumerate(cells[:4]) for word in _words(cell)[:1])
    return {(place, re.sub("[0-9]+", "0", word)) for place, word in words if not word.isdigit()}


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\s,;:]+", cell[:200])
