"""Arrays that stand in for Python's lists and dicts where there is an entry for each variant."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import shake_128
from typing import Any, TypeVar

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import DTypeLike, NDArray

from spa_cli.arrays import Flags, Ints, Texts

Objects = NDArray[np.object_]

BLOCK = 8192  # entries are Python objects only this many at a time

_FACTORS = np.frombuffer(shake_128().digest(8 * 48), "<i8")
_Key = TypeVar("_Key", bound=Hashable)


class Numbering(dict[_Key, int]):
    """Numbers its keys as they come."""

    def __missing__(self, key: _Key) -> int:
        return self.setdefault(key, len(self))

    def numbers(self, keys: Iterable[_Key]) -> Ints:
        return np.fromiter(map(self.__getitem__, keys), np.intp)


@dataclass(frozen=True, slots=True)
class Coded:
    """A column with few different values, in a byte or two an entry."""

    values: NDArray[Any]
    codes: Ints  # each entry's index into `values`

    @classmethod
    def of(cls, values: Iterable[Hashable]) -> "Coded":
        return Coder().extend(values).finish()

    def __getitem__(self, indices: Ints | slice) -> NDArray[Any]:
        return self.values[self.codes[indices]]

    def take(self, indices: Ints) -> "Coded":
        return Coded(self.values, self.codes[indices])

    def map(self, function: Callable[[Any], Any], dtype: DTypeLike = object) -> "Coded":
        """Calls the function once for each different value."""
        return Coded(np.fromiter(map(function, self.values), dtype), self.codes)

    def __reduce__(self) -> tuple[Any, ...]:
        """A part of a column is pickled without the values of the rest."""
        used, codes = np.unique(self.codes, return_inverse=True)
        return Coded, (self.values[used], codes.astype(self.codes.dtype))


class Coder:
    """Builds a `Coded` column, a block at a time."""

    def __init__(self) -> None:
        self._numbering = Numbering[Hashable]()
        self._pieces = [np.empty(0, np.uint8)]

    def extend(self, values: Iterable[Hashable]) -> "Coder":
        codes = self._numbering.numbers(values)
        self._pieces.append(codes.astype(np.min_scalar_type(len(self._numbering))))
        return self

    def finish(self) -> Coded:
        return Coded(np.fromiter(self._numbering, object), joined(self._pieces))


def blocks(length: int) -> Iterator[slice]:
    """At least one, so that there is always something to concatenate."""
    return (slice(start, start + BLOCK) for start in range(0, max(length, 1), BLOCK))


def texts(strings: Sequence[str]) -> Texts:
    return np.array(strings, StringDType())


def flags(indices: Ints, length: int) -> Flags:
    chosen = np.zeros(length, bool)
    chosen[indices] = True
    return chosen


def by_run(column: Texts, function: Callable[[str], int]) -> Ints:
    """Calls the function once for each run of equal texts, as chromosomes come."""
    if not len(column):
        return np.empty(0, np.int64)
    edges = np.concatenate(([0], np.flatnonzero(column[1:] != column[:-1]) + 1, [len(column)]))
    return np.array([function(column[at]) for at in edges[:-1]]).repeat(edges[1:] - edges[:-1])


def joined(pieces: list[Any]) -> Any:
    """Concatenates the pieces and lets them go."""
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole


def hashes(column: Texts) -> Ints:
    """64 bits for each text, the same on every machine: a randomly weighted sum of its letters."""
    lengths = np.strings.str_len(column)
    width = min(lengths.max(initial=1), len(_FACTORS))
    sums: Ints = column.astype(f"U{width}").view(np.int32).reshape(-1, width) @ _FACTORS[:width]
    for at in np.flatnonzero(lengths > width):
        sums[at] = np.frombuffer(shake_128(column[at].encode()).digest(8), "<i8")[0]
    return sums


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
