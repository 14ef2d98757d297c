"""An .xlsx workbook as tab-separated lines, so that one parser serves both."""

import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spa_cli.errors import DataError
from spa_cli.io.text import read_lines

log = logging.getLogger(__name__)


def table_lines(path: str) -> Iterator[tuple[int, str]]:
    """The numbered lines of a text file, or the rows of a workbook's first filled sheet."""
    return _workbook_lines(path) if _is_workbook(path) else read_lines(path)


def _is_workbook(path: str) -> bool:
    try:
        if not Path(path).is_file():  # a look would use up the start of a pipe
            return False
        with Path(path).open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError:
        return False  # read_lines says why


def _workbook_lines(path: str) -> Iterator[tuple[int, str]]:
    import openpyxl

    # It warns of styles and other features that it would lose on saving.
    warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
    try:
        with Path(path).open("rb") as file:
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [sheet for sheet in workbook.worksheets if _has_content(sheet)]
            if len(sheets) > 1:
                log.warning("%s has several sheets; reading '%s'", path, sheets[0].title)
            if sheets:
                yield from _sheet_lines(sheets[0])
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise DataError(
            f"{path} is a damaged .xlsx workbook, or another kind of zip archive ({error}). "
            "Save the table again, as .xlsx or as text."
        ) from None


def _has_content(sheet: Any) -> bool:
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table short
    return sheet.sheet_state == "visible" and any(map(any, sheet.iter_rows(values_only=True)))


def _sheet_lines(sheet: Any) -> Iterator[tuple[int, str]]:
    width = 0
    for number, row in enumerate(sheet.iter_rows(), start=1):
        width = max(width, len(row))  # empty cells at the end of a row are not stored
        yield number, "\t".join([*map(_cell_text, row), *[""] * (width - len(row))])


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is int and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # an ID that is shown with leading zeros
    text = " ".join(str(value).replace("\t", " ").splitlines())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
