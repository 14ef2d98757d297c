"""The results table: ranked, written and read back.

It is held as it is written, as text, so that ranking shards gives an unsharded run's bytes.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

from spa_cli.errors import DataError
from spa_cli.io.text import read_lines
from spa_cli.results.schema import NA, Row, Schema, column_named, format_p

if TYPE_CHECKING:
    import pandas as pd

_RANK, _TRAIT, _P, _Q = map(Schema([]).names.index, ("rank", "trait", "p", "q"))
_ORDER = "trait", "p", "region", "partner", "mask", "max_maf", "max_mac"
_DTYPES: dict[type, str] = {int: "Int64", float: "float64"}


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Row]

    @classmethod
    def ranked(cls, names: Sequence[str], rows: Iterable[Row]) -> "Table":
        """Put the rows in order, and fill in their rank and q."""
        ordered = sorted(rows, key=_ordering(names))
        for _, of_trait in groupby(ordered, key=lambda row: row[_TRAIT]):
            tested = [row for row in of_trait if row[_P] != NA]
            q = 1.0
            for rank, row in reversed(list(enumerate(tested, start=1))):
                q = min(q, float(row[_P]) * len(tested) / rank)
                row[_RANK], row[_Q] = str(rank), format_p(q)
        return cls(names, ordered)

    @property
    def tests(self) -> list[str]:
        """The first ranks the table."""
        own = (name for name in self.columns if column_named(name).name == "p_{test}")
        return [name.removeprefix("p_") for name in own]

    def column(self, name: str) -> list[str]:
        """All NA for a column that is newer than the table."""
        if name not in self.columns and column_named(name).since > 1:
            return [NA] * len(self.rows)
        index = self.columns.index(name)
        return [row[index] for row in self.rows]

    def lines(self) -> Iterator[str]:
        for row in self.columns, *self.rows:
            yield "\t".join(row) + "\n"

    def digest(self) -> str:
        """The SHA-256 of the uncompressed file."""
        digest = hashlib.sha256()
        for line in self.lines():
            digest.update(line.encode())
        return digest.hexdigest()

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        frame = {}
        for name in self.columns:
            column = column_named(name)
            values = list(map(column.value, self.column(name)))
            frame[name] = pd.Series(values, dtype=_DTYPES.get(column.kind, "string"))
        return pd.DataFrame(frame)


def _ordering(names: Sequence[str]) -> Callable[[Row], tuple[Any, ...]]:
    """Among numbers, NA comes last."""

    def number(text: str) -> float:
        return math.inf if text == NA else float(text)

    keys: list[tuple[int, Callable[[str], Any]]] = [
        (names.index(name), number if column_named(name).kind in _DTYPES else str)
        for name in _ORDER
        if name in names
    ]
    return lambda row: tuple(key(row[index]) for index, key in keys)


def read_table(path: str) -> Table:
    lines = ((number, line.split("\t")) for number, line in read_lines(path) if line.strip())
    _, names = next(lines, (0, []))
    if lacking := [name for name in Schema([], version=1).names if name not in names]:
        raise DataError(
            f"{path}: line 1 has no column '{lacking[0]}'. Give a table that spa-test run wrote."
        )
    kinds = (column_named(name).kind for name in names)
    numeric = [(index, kind) for index, kind in enumerate(kinds) if kind in _DTYPES]
    rows = []
    for number, row in lines:
        if len(row) != len(names):
            raise DataError(
                f"{path}: line {number} has {len(row)} fields, but the header has {len(names)}. "
                "The file was cut or edited: copy or make it again."
            )
        for index, kind in numeric:
            if not _is_number(row[index], kind):
                raise DataError(
                    f"{path}: line {number} has '{row[index]}' for {names[index]}, which is no "
                    "number that spa-test writes. Use the table as it was written."
                )
        rows.append(row)
    return Table(names, rows)


def _is_number(text: str, kind: type) -> bool:
    try:
        return text == NA or math.isfinite(kind(text))
    except (ValueError, OverflowError):
        return False
