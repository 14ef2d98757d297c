"""Numbers as people and spreadsheets write them."""

import math
import re
from array import array

import numpy as np

from spa_cli.arrays import Floats
from spa_cli.io.delimited import FIELD_END
from spa_cli.samples.table import Column


def _whole_cell(pattern: str) -> re.Pattern[str]:
    """The patterns run over a whole column at once, which is far quicker than cell by cell."""
    return re.compile(rf"{FIELD_END} *[+-]?(?:{pattern}) *(?={FIELD_END})")


_LEAD = r"[1-9]\d{0,2}"
_DECIMAL_COMMA = _whole_cell(
    rf"(?!{_LEAD},\d{{3}} *{FIELD_END})[\d.' ]*,\d+(?:[eE][+-]?\d+)?|{_LEAD}(?:\.\d{{3}}){{2,}}"
)
_COMMA_GROUPS = _whole_cell(rf"{_LEAD}(?:,\d{{3}})+(?:\.\d*)?")
_SURE_COMMA_GROUPS = _whole_cell(rf"{_LEAD}(?:,\d{{3}})+(?:\.\d*|,\d{{3}})")
_SPACE_GROUPS = _whole_cell(rf"{_LEAD}(?:[ ']\d{{3}})+(?:\.\d*)?")
_NOT_POINT_GROUPS = _whole_cell(rf"(?!{_LEAD}\.\d{{3}} *{FIELD_END})\d*\.\d+(?:[eE][+-]?\d+)?")
_HUNDREDS = _whole_cell(r"[1-9]\d\d")
# float() would read the label 1_2 as twelve.
_RESPELLINGS = {"_": "?", "\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"}


def read_numbers(column: Column) -> Floats:
    """Each cell's number, or NaN where it has none, or one that could be read in two ways."""
    text = FIELD_END + column.packed.decode()
    for written, plain in _RESPELLINGS.items():
        text = text.replace(written, plain)
    if _has_decimal_commas(text, column.among_semicolons):
        text = text.replace(",", "_").replace(".", ",").replace("_", ".")
    if "," in text and _SURE_COMMA_GROUPS.search(text):
        text = _COMMA_GROUPS.sub(lambda cell: cell[0].replace(",", ""), text)
    if " " in text or "'" in text:
        text = _SPACE_GROUPS.sub(lambda cell: re.sub("[ ']", "", cell[0]), text)
    numbers = _floats(text.split(FIELD_END)[1:-1])
    numbers[np.isinf(numbers)] = np.nan
    return numbers + 0.0  # -0.0 becomes 0.0


def _floats(cells: list[str]) -> Floats:
    """As `number_or_nan` on each cell, but Python code runs only where one is not a number."""
    numbers, pending = array("d"), map(float, cells)
    while len(numbers) < len(cells):
        try:
            numbers.extend(pending)
        except ValueError:
            numbers.append(math.nan)
    return np.array(numbers)


def number_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def number_text(number: float) -> str:
    """The shortest spelling that tells a number from every other."""
    return repr(float(number)).removesuffix(".0")


def _has_decimal_commas(text: str, among_semicolons: bool) -> bool:
    """In 1,234 the comma may be either mark, so other cells or the table's separator decide."""
    if "," not in text and not among_semicolons:
        return False
    if "," not in text:  # 1.234 beside 987 may well be thousands
        return "." in text and bool(_HUNDREDS.search(text)) and not _NOT_POINT_GROUPS.search(text)
    if not _DECIMAL_COMMA.search(text):
        return among_semicolons and not _NOT_POINT_GROUPS.search(text)
    points = len(_NOT_POINT_GROUPS.findall(text)) if "." in text else 0
    return points <= text.count(",")  # the rarer mark is the one to report
