"""One trait's rows of a results table, as arrays."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.errors import DataError
from spa_cli.results.schema import NA, Row, original_name
from spa_cli.results.table import Table

ALPHA = 0.05
_ALLELE_COUNTS = {"1–9": 0, "10–99": 10, "100–999": 100, "≥ 1,000": 1_000}


@dataclass(frozen=True)
class Scan:
    trait: str
    table: Table

    def numbers(self, column: str) -> Floats:
        return np.array([np.nan if x == NA else float(x) for x in self.table.column(column)])

    def names(self, column: str) -> NDArray[np.object_]:
        return np.array([original_name(text) for text in self.table.column(column)], object)

    @cached_property
    def tests(self) -> list[str]:
        """The first ranks the table."""
        named = (name.removeprefix("p_") for name in self.table.columns if name.startswith("p_"))
        return [test for test in named if test not in ("low", "high")]

    def methods(self, test: str) -> NDArray[np.object_]:
        if f"method_{test}" in self.table.columns:
            return self.names(f"method_{test}")
        return np.full(len(self.table.rows), "", object)

    @cached_property
    def p(self) -> Floats:
        return self.numbers("p")

    @cached_property
    def at_floor(self) -> Flags:
        return self.methods(self.tests[0] if self.tests else "") == "floor"

    @cached_property
    def tested(self) -> "Scan":
        """The rows that have a p-value, smallest first."""
        return self.take(np.argsort(self.p, kind="stable")[: np.count_nonzero(~np.isnan(self.p))])

    @property
    def threshold(self) -> float:
        """Bonferroni's, for the rows that were tested."""
        return ALPHA / len(self.tested.p)

    def take(self, places: Ints) -> "Scan":
        rows = [self.table.rows[place] for place in places.tolist()]
        return Scan(self.trait, Table(self.table.columns, rows))

    def by_allele_count(self) -> dict[str, Flags]:
        """The rows in each range of minor allele counts, empty ranges included."""
        ranges = np.digitize(self.numbers("mac"), list(_ALLELE_COUNTS.values())) - 1
        return {name: ranges == place for place, name in enumerate(_ALLELE_COUNTS)}

    def by_mask(self) -> dict[tuple[str, str], list[int]]:
        """The rows of each mask and cut-off."""
        places = defaultdict(list)
        for place, key in enumerate(zip(self.names("mask"), self.names("max_maf"), strict=True)):
            places[key].append(place)
        return dict(sorted(places.items()))


def split_by_trait(table: Table, path: str) -> list[Scan]:
    rows: dict[str, list[Row]] = defaultdict(list)
    for trait, row in zip(table.column("trait"), table.rows, strict=True):
        rows[original_name(trait)].append(row)
    scans = [Scan(trait, Table(table.columns, own)) for trait, own in rows.items()]
    for scan in scans:
        for column in "p", *(f"p_{test}" for test in scan.tests):
            p = scan.numbers(column)
            if len(wrong := np.flatnonzero((p <= 0) | (p > 1))):
                raise DataError(
                    f"{path}: {scan.names('region')[wrong[0]]} has {p[wrong[0]]:g} for {column}, "
                    "which is no p-value that spa-test writes. Use the table as it was written."
                )
    return scans
