"""The results table. It is held as text, so that ranking shards gives an unsharded run's bytes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

from spa_cli.output.text import original_name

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
_WHOLE = {"rank", "start", "end", "mac", "permutations"}


def columns(tests: Sequence[str]) -> list[str]:
    by_test = [f"{kind}_{test}" for kind in ("p", "score", "method") for test in tests]
    return [*_LEADING, *by_test, *_TRAILING]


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

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        def series(name: str) -> "pd.Series":
            texts = self.column(name)
            if name in _NAMES:
                return pd.Series([original_name(text) for text in texts], dtype="string")
            if name in ("chrom", "status") or name.startswith("method_"):
                names = [None if text == NA else original_name(text) for text in texts]
                return pd.Series(names, dtype="string")
            if name in _WHOLE or name.startswith("n_"):
                return pd.Series(
                    [None if text == NA else int(text) for text in texts], dtype="Int64"
                )
            return pd.Series([None if text == NA else float(text) for text in texts], dtype=float)

        return pd.DataFrame({name: series(name) for name in self.columns})


def _order(row: Row) -> tuple[str, float, str, str, float]:
    p = float("inf") if row[_P] == NA else float(row[_P])
    return row[_TRAIT], p, row[_REGION], row[_MASK], float(row[_MAX_MAF])
