"""A column's cells sorted into numbers, words and missing values."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from unicodedata import normalize

import numpy as np

from spa_cli.arrays import Flags, Floats
from spa_cli.errors import DataError
from spa_cli.samples.numbers import number_or_nan, number_text, read_numbers
from spa_cli.samples.table import Column

log = logging.getLogger(__name__)

PLINK_MISSING = -9.0
_MISSING_WORDS = frozenset({"", ".", "na", "nan", "n/a", "#n/a", "<na>", "null"})
_LIKELY_MISSING_CODES = (-9.0, -99.0, -999.0, -9999.0)
_LARGEST = 1e100  # scores square a trait, and must stay finite
_UNCLEAR_NUMBER = re.compile(r"[+-]?\d*[.,]\d+")


@dataclass(frozen=True)
class Values:
    """A row has a number, or a word, or is missing."""

    column: Column
    numbers: Floats  # NaN where there is none
    words: dict[int, str]  # by row

    @property
    def has_number(self) -> Flags:
        return ~np.isnan(self.numbers)

    @property
    def mostly_numbers(self) -> bool:
        unclear = {word for word in set(self.words.values()) if _UNCLEAR_NUMBER.fullmatch(word)}
        other_words = sum(word not in unclear for word in self.words.values())
        return self.has_number.sum() + len(self.words) >= 2 * other_words

    def without(self, number: float) -> "Values":
        return replace(self, numbers=np.where(self.numbers == number, np.nan, self.numbers))

    def only_numbers(self, other_fix: str = "") -> Floats:
        """The numbers, if no word is among them."""
        if self.words:
            raise self._stray(min(self.words), other_fix)
        if (huge := np.abs(self.numbers) > _LARGEST).any():
            raise self.column.fault(
                int(huge.argmax()),
                f"'{self.column.name}' is beyond {_LARGEST:g}. Correct or rescale it.",
            )
        return self.numbers

    def _stray(self, row: int, other_fix: str) -> DataError:
        name, word = self.column.name, self.words[row]
        if _UNCLEAR_NUMBER.fullmatch(word):
            return self.column.fault(
                row,
                f"'{name}' holds '{word}', and the column does not make clear which mark is the "
                "decimal one. Save it with decimal points and no thousands separators.",
            )
        return self.column.fault(
            row,
            f"'{name}' holds '{word[:60]}' among numbers. Correct it, or list it in --missing if "
            f"it marks a missing value.{other_fix}",
        )


def missing_codes(typed: Sequence[str] | None, name: str) -> list[str] | None:
    """What --missing says of one column: each CODE, and each NAME=CODE with its name."""
    parts = (entry.rpartition("=") for entry in typed or ())
    codes = [code.strip() for scope, _, code in parts if scope in ("", name)]
    return codes if codes or typed == () else None


def read_values(column: Column, codes: Sequence[str] | None) -> Values:
    """Without `codes`, -9 is missing unless the column's other values put that in doubt."""
    numbers = read_numbers(column)
    missing_words = _MISSING_WORDS.union(code.casefold() for code in codes or ())
    values = Values(column, numbers, _words(column, numbers, missing_words))
    if codes is None:
        _refuse_doubtful_code(values)
    for number in [PLINK_MISSING] if codes is None else map(number_or_nan, codes):
        values = values.without(number)
    _warn_of_unlisted_code(values)
    return values


def _words(column: Column, numbers: Floats, missing_words: frozenset[str]) -> dict[int, str]:
    rows = np.flatnonzero(np.isnan(numbers)).tolist()
    cells = column.cells() if rows else []
    word_of = {cell: normalize("NFC", " ".join(cell.split())) for cell in {cells[r] for r in rows}}
    word_of = {cell: word for cell, word in word_of.items() if word.casefold() not in missing_words}
    return {row: word_of[cells[row]] for row in rows if cells[row] in word_of}


def _refuse_doubtful_code(values: Values) -> None:
    coded = values.numbers == PLINK_MISSING
    near = values.numbers[(np.abs(values.numbers - PLINK_MISSING) <= 1) & ~coded]
    if coded.any() and near.size:
        name = values.column.name
        raise values.column.fault(
            int(coded.argmax()),
            f"-9 in '{name}' may be a value or mark a missing one, since the column also holds "
            f"{number_text(near[0])}. Give --missing {name}=-9 if it is missing, or "
            f"--missing {name}=NA if it is a value.",
        )


def _warn_of_unlisted_code(values: Values) -> None:
    numbers = values.numbers[values.has_number]
    lowest = numbers.min(initial=0)
    if lowest in _LIKELY_MISSING_CODES and numbers[numbers > lowest].min(initial=0) > lowest / 2:
        log.warning(
            "%s: %g in '%s' is read as a value, far below the rest. If it marks a missing value, "
            "list it in --missing.",
            values.column.path,
            lowest,
            values.column.name,
        )
