"""Arrays that stand in for Python's lists and dicts where there is an entry for each variant."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import NDArray

from spa_cli.arrays import Flags, Ints

Texts = NDArray[Any]  # of `StringDType`: 16 bytes each, plus the length of one that is over 15

BLOCK = 8192  # entries are Python objects only this many at a time

_Key = TypeVar("_Key", bound=Hashable)


class Numbering(dict[_Key, int]):
    """Numbers its keys as they come."""

    def __missing__(self, key: _Key) -> int:
        return self.setdefault(key, len(self))

    def numbers(self, keys: Iterable[_Key]) -> Ints:
        return np.fromiter(map(self.__getitem__, keys), np.int32)


@dataclass(frozen=True)
class Coded(Generic[_Key]):
    """A column with few different values, in a byte or two an entry."""

    values: list[_Key]
    codes: Ints  # each entry's index into `values`

    def tolist(self, indices: Ints) -> list[_Key]:
        return [self.values[code] for code in self.codes[indices].tolist()]

    def take(self, indices: Ints) -> "Coded[_Key]":
        return Coded(self.values, self.codes[indices])


class Coder(Generic[_Key]):
    """Builds a `Coded` column, a block at a time."""

    def __init__(self) -> None:
        self._numbering = Numbering[_Key]()
        self._pieces = [np.empty(0, np.uint8)]

    def extend(self, values: Iterable[_Key]) -> None:
        codes = self._numbering.numbers(values)
        self._pieces.append(codes.astype(np.min_scalar_type(len(self._numbering))))

    def finish(self) -> Coded[_Key]:
        return Coded(list(self._numbering), joined(self._pieces))


def blocks(length: int) -> Iterator[slice]:
    """At least one, so that there is always something to concatenate."""
    return (slice(start, start + BLOCK) for start in range(0, max(length, 1), BLOCK))


def texts(strings: Sequence[str]) -> Texts:
    return np.array(strings, StringDType())


def joined(pieces: list[Any]) -> Any:
    """Concatenates the pieces and lets them go."""
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole


def hashes(strings: Iterable[str]) -> Ints:
    """They hold in this process only, and unequal strings may share one."""
    return np.fromiter(map(hash, strings), np.int64)


def distinct(values: Ints) -> Ints:
    """As `np.unique`, in a fraction of its memory. Sorts `values` in place."""
    values.sort()
    is_new = np.ones(len(values), bool)
    is_new[1:] = values[1:] != values[:-1]
    return values[is_new]


def among(values: Ints, ordered: Ints) -> Flags:
    """As `np.isin`, for a second array that is sorted already."""
    if not len(ordered):
        return np.zeros(len(values), bool)
    return np.equal(ordered.take(ordered.searchsorted(values), mode="clip"), values)


def repeats(values: Ints) -> Ints:
    """The indices of the values that occur more than once."""
    ordered = np.sort(values)
    return np.flatnonzero(among(values, ordered[1:][ordered[1:] == ordered[:-1]]))


def between(ordered: Ints, lows: Ints, highs: Ints) -> tuple[Ints, Ints]:
    """Every pair of indices (i, j) with lows[i] <= ordered[j] <= highs[i], as two columns."""
    starts = ordered.searchsorted(lows, "left")
    counts = ordered.searchsorted(highs, "right") - starts
    which = np.repeat(np.arange(len(lows)), counts)
    return which, np.arange(len(which)) + (starts + counts - counts.cumsum())[which]
