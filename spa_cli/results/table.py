"""The results table. It is held as text, so that ranking shards gives an unsharded run's bytes."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

from spa_cli.results.text import original_name

if TYPE_CHECKING:
    import pandas as pd

NA = "NA"
Row = list[str]

_LEADING = ("rank", "trait", "region", "mask", "max_maf", "chrom", "start", "end", "p", "q")
_TRAILING = (
    "n_samples", "n_variants", "n_carriers", "n_cocarriers", "mac", "carrier_mean",
    "noncarrier_mean", "p_low", "p_high", "permutations", "status",
)  # fmt: skip
_RANK, _TRAIT, _REGION, _MASK, _MAX_MAF, _, _, _, _P, _Q = range(len(_LEADING))
_NAMES = {"trait", "region", "mask"}
_WHOLE = {
    "rank", "start", "end", "n_samples", "n_variants", "n_carriers", "n_cocarriers", "mac",
    "permutations",
}  # fmt: skip
_REAL = {"max_maf", "p", "q", "carrier_mean", "noncarrier_mean"}
_DTYPES: dict[type, str] = {str: "string", int: "Int64", float: "float64"}


def columns(tests: Sequence[str]) -> list[str]:
    by_test = [f"{kind}_{test}" for kind in ("p", "score", "method") for test in tests]
    return [*_LEADING, *by_test, *_TRAILING]


def kind_of(column: str) -> type:
    """A column that is not known, such as one that a user added, is text."""
    if column in _WHOLE:
        return int
    is_real = column in _REAL or column.startswith(("p_", "score_"))
    return float if is_real else str


def format_p(p: float) -> str:
    return f"{p:.6g}"


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Row]

    @classmethod
    def ranked(cls, names: Sequence[str], rows: Iterable[Row]) -> "Table":
        """Put the rows in order, and fill in their rank and q."""
        ordered = sorted(rows, key=_order)
        for _, of_trait in groupby(ordered, key=lambda row: row[_TRAIT]):
            tested = [row for row in of_trait if row[_P] != NA]
            q = 1.0
            for rank, row in reversed(list(enumerate(tested, start=1))):
                q = min(q, float(row[_P]) * len(tested) / rank)
                row[_RANK], row[_Q] = str(rank), format_p(q)
        return cls(names, ordered)

    def column(self, name: str) -> list[str]:
        place = self.columns.index(name)
        return [row[place] for row in self.rows]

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

        def series(name: str) -> "pd.Series":
            kind = kind_of(name)
            convert = original_name if kind is str else kind
            values = [
                None if text == NA and name not in _NAMES else convert(text)
                for text in self.column(name)
            ]
            return pd.Series(values, dtype=_DTYPES[kind])

        return pd.DataFrame({name: series(name) for name in self.columns})


def _order(row: Row) -> tuple[str, float, str, str, float]:
    p = float("inf") if row[_P] == NA else float(row[_P])
    return row[_TRAIT], p, row[_REGION], row[_MASK], float(row[_MAX_MAF])
