"""Reads the first filled sheet of an .xlsx workbook as tab-separated lines.

A workbook stores each formula's last result beside it, and that is what is read. A program that
writes formulas without calculating them stores no result, or 0. Such a cell is read as
UNCALCULATED, so that it passes neither for a missing value nor for a number.
"""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import repeat
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import ZipFile

from spa_cli.errors import DataError, counted, examples

log = logging.getLogger(__name__)

UNCALCULATED = "#UNCALCULATED!"
RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it."
MOST_UNPACKED_BYTES = 1 << 30  # about 25 million cells
# These are held in memory whole, at several times their size.
MOST_TEXT_BYTES = 128 << 20
MOST_ROW_BYTES = 16 << 20
_CHUNK_BYTES = 1 << 20
_FORMULA = re.compile(rb"[<:]f[ >/]")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def is_workbook(path: str) -> bool:
    with suppress(OSError):  # read_lines says why
        if path != "-" and Path(path).is_file():  # a look would use up the start of a pipe
            with Path(path).open("rb") as file:
                return file.read(4) == b"PK\x03\x04"
    return False


def workbook_lines(path: str) -> Iterator[tuple[int, str]]:
    # It warns of styles and other features that it would lose on saving.
    warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
    try:
        with Path(path).open("rb") as file:
            yield from _lines(file, path)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise DataError(
            f"{path} is a damaged .xlsx workbook, or another kind of zip archive ({error}). "
            "Save the table again, as .xlsx or as text."
        ) from None


def _lines(file: BinaryIO, path: str) -> Iterator[tuple[int, str]]:
    from openpyxl import load_workbook

    has_formulas, never_calculated = _survey(ZipFile(file), path)
    workbook = load_workbook(file, read_only=True, data_only=True)
    sheets = [sheet for sheet in workbook.worksheets if _has_content(sheet)]
    if not sheets:
        return
    if len(sheets) > 1:
        log.warning("%s has several sheets; reading '%s'", path, sheets[0].title)
    formula_rows: Iterator[Any] = repeat(())
    if has_formulas:  # openpyxl gives results or formulas, never both
        with_formulas = load_workbook(file, read_only=True)[sheets[0].title]
        with_formulas.reset_dimensions()
        formula_rows = with_formulas.iter_rows()
    width, uncalculated = 0, []
    for number, (row, formulas) in enumerate(zip(sheets[0].rows, formula_rows, strict=False), 1):
        texts = list(map(_cell_text, row))
        for index, formula in enumerate(formulas):
            if formula.data_type == "f" and _lacks_result(row[index], never_calculated):
                texts[index] = UNCALCULATED
                uncalculated.append(formula.coordinate)
        width = max(width, len(row))  # empty cells at the end of a row are not stored
        yield number, "\t".join(texts + [""] * (width - len(row)))
    if uncalculated:
        log.warning(
            f"{path} has {counted(len(uncalculated), 'formula')} with no stored value "
            f"({examples(uncalculated)}). {RECALCULATE}"
        )


def _survey(archive: ZipFile, path: str) -> tuple[bool, bool]:
    """Holds it to the limits. Tells whether it has formulas, and asks for all to be calculated."""

    def limit(size: int, most: int, what: str) -> None:
        if size > most:
            raise DataError(
                f"{path}: {what} unpacks to more than the limit of {most >> 20:,} MiB. Save the "
                "table as text, which may be of any size."
            )

    # zipfile never gives more of a part than the size that it declares.
    parts = archive.infolist()
    limit(sum(part.file_size for part in parts), MOST_UNPACKED_BYTES, "the workbook")
    texts = (part.file_size for part in parts if "sharedstrings" in part.filename.lower())
    limit(sum(texts), MOST_TEXT_BYTES, "the workbook's text")
    has_formulas = never_calculated = False
    for part in (part for part in parts if part.filename.endswith((".xml", ".rels"))):
        if "pivotCache" in part.filename or "calcChain" in part.filename:
            continue  # long, without rows, and never loaded
        with archive.open(part) as stream:
            in_row, text = 0, b""
            while chunk := stream.read(_CHUNK_BYTES):
                text = text[-32:] + chunk
                in_row = 0 if b"row>" in text or b"si>" in text else in_row + len(chunk)
                limit(in_row, MOST_ROW_BYTES, f"one entry of {part.filename}")
                has_formulas = has_formulas or bool(_FORMULA.search(text))
                never_calculated = never_calculated or bool(_NEVER_CALCULATED.search(text))
    return has_formulas, never_calculated


def _lacks_result(cell: Any, never_calculated: bool) -> bool:
    if cell.value is None:
        return bool(cell.data_type == "n")  # a result of "" is stored as text
    return never_calculated and cell.value == 0


def _has_content(sheet: Any) -> bool:
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table short
    return sheet.sheet_state == "visible" and any(map(any, sheet.iter_rows(values_only=True)))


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
