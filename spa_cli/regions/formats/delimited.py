"""A file of rows, as a program wrote it or as a person saved it from a spreadsheet.

Region files have no header to go by. The separator is the one under which most of the first rows
fit a format, and the data begin at the first row that looks like them.
"""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, compress, takewhile
from operator import attrgetter
from typing import NamedTuple

from spa_cli.errors import DataError
from spa_cli.io.delimited import has_stray_quote, split_trimmed, table_lines
from spa_cli.regions.formats.fields import RowError, has_digit, is_chromosome, is_position, shown

log = logging.getLogger(__name__)

# Whether a row's fields look like a format's data. It only has to find the separator and the first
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


class Dialect(NamedTuple):
    separator: str
    headings: int  # the titles and the header above the first row of data
    fitting: int
    misfits: int


def is_content(line: str) -> bool:
    """False for blank rows, comments and a genome browser's lines."""
    text = line.strip(_PADDING)
    if not text or text[0] == "#" or text.isspace():
        return False
    return text[0] not in "tb" or not _TRACK_LINE.match(text)


class DelimitedFile:
    """Reads its file once, holding the first rows back so that their dialect can be judged."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.comments: list[str] = []  # those above the first row, track lines included
        self.head: list[tuple[int, str]] = []
        self.comments_in_head: list[tuple[int, str]] = []
        self.separator = "\t"
        self.header: list[str] = []  # failing a real one, the last comment
        self.aliases: dict[str, str] = {}  # the chromosome of each accession that it explains
        self._header_row: list[str] | None = None
        self.line_number = 0
        self._rest = table_lines(path)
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
            elif line.startswith("#"):
                self.comments_in_head.append((number, line))
        if not self.head:
            raise DataError(f"{path} has no rows of data. Check that it is the right file.")
        self.is_long = len(self.head) == _HEAD_ROWS

    def resembles(self, fits: Fits) -> bool:
        dialect = self._best_dialect(fits)
        return dialect.fitting >= max(dialect.misfits, 1)

    def sample(self, fits: Fits) -> tuple[str, list[list[str]]]:
        """The separator, and the first rows of data."""
        separator, headings, *_ = self._best_dialect(fits)
        return separator, [split_trimmed(line, separator) for _, line in self.head[headings:]]

    def arrange(self, fits: Fits) -> None:
        """Settles the separator, and steps past the titles and the header."""
        self.separator, headings, *_ = self._best_dialect(fits)
        above, self.head = self.head[:headings], self.head[headings:]
        if self.comments:
            self.header = split_trimmed(self.comments[-1].lstrip("# "), self.separator)
        width = len(split_trimmed(self.head[0][1], self.separator))
        for number, line in above:
            fields = split_trimmed(line, self.separator)
            if _are_column_names(fields) or (len(fields) == width and not has_digit(line)):
                self.header = self._header_row = fields
                log.info("%s: line %d is a header: %s", self.path, number, shown(line))
            else:
                log.warning("%s: line %d is skipped as a title: %s", self.path, number, shown(line))

    def lines(self) -> Iterator[tuple[int, str]]:
        """The numbered lines from the first row of data on, later comments included."""
        return chain(self.head, self._rest)

    def rows(self) -> Iterator[list[str]]:
        for number, line in self.lines():
            self.line_number = number
            if not is_content(line):
                continue
            fields = split_trimmed(line, self.separator)
            if fields != self._header_row:  # files joined with `cat` repeat their header
                if has_stray_quote(line, self.separator):
                    raise RowError("a quotation mark is out of place. Remove it, or close it.")
                yield fields

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Gives a `RowError` the file and the line that was being read."""
        try:
            yield
        except RowError as error:
            is_first = self.line_number == self.head[0][0]
            hint = " If the line is a title, begin it with #." if is_first else ""
            raise DataError(f"{self.path}, line {self.line_number}: {error}{hint}") from None

    def _best_dialect(self, fits: Fits) -> Dialect:
        is_tabbed = any(_SPACED_THOUSANDS.search(line) for _, line in self.head)
        separators = ("\t",) if is_tabbed else _SEPARATORS
        # The first of equals wins: white space would hide a row's empty field, and tabs do not.
        best = max((self._dialect(fits, each) for each in separators), key=attrgetter("fitting"))
        if best.fitting:
            return best
        # No row is sound. Cut them as well as may be, so that the parser can name the fault.
        first, last = self.head[0][1], self.head[-1][1]
        separator = max(separators, key=lambda each: min(len(split_trimmed(last, each)), 4))
        return Dialect(separator, int(has_digit(last) and not has_digit(first)), 0, len(self.head))

    def _dialect(self, fits: Fits, separator: str) -> Dialect:
        rows = [split_trimmed(line, separator) for _, line in self.head]
        fitting = [_is_cut_right(fields, separator) and fits(fields) for fields in rows]
        marks = {mark for fields in compress(rows, fitting) for mark in _marks(fields)}
        widths = set(map(len, compress(rows, fitting)))

        def is_heading(index: int) -> bool:
            fields = rows[index]
            is_data = fitting[index] or (bool(fields) and _is_damaged(fields, marks, widths))
            return _are_column_names(fields) or not is_data

        headings = len(list(takewhile(is_heading, range(min(len(rows), _MOST_HEADINGS)))))
        below = fitting[headings:]
        return Dialect(separator, headings, below.count(True), below.count(False))


def _is_cut_right(fields: list[str], separator: str) -> bool:
    """A first field that holds another separator was most likely cut at the wrong one."""
    return bool(fields) and (separator == "\t" or not _OTHER_SEPARATORS.search(fields[0]))


def _are_column_names(fields: list[str]) -> bool:
    return len(fields) > 1 and all(_COLUMN_NAME.fullmatch(field) for field in fields)


def _is_damaged(fields: list[str], marks: set[tuple[int, str]], widths: set[int]) -> bool:
    """Whether a row that does not fit is data all the same, and must not pass for a title."""
    return (
        not marks.isdisjoint(_marks(fields))
        or any(map(is_chromosome, [*_words(fields[0])[:1], *fields[1:2]]))
        or sum(map(is_position, fields)) >= 2
        or (len(fields) in widths and any(field[:1].isdigit() for field in fields))
    )


def _marks(fields: list[str]) -> set[tuple[int, str]]:
    """What a file's rows tend to share: the first word of a field, numbers aside (rs1, rs22)."""
    words = ((index, word) for index, field in enumerate(fields[:4]) for word in _words(field)[:1])
    return {(index, re.sub("[0-9]+", "0", word)) for index, word in words if not word.isdigit()}


def _words(field: str) -> list[str]:
    return re.findall(r"[^\s,;:]+", field[:200])
