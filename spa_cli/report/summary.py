"""What the report says of one trait: its hits, its inflation, and the table of its regions."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spa_cli.errors import counted, itemised
from spa_cli.report.formatting import (
    ABSENT,
    ALPHA,
    FLOOR_MARK,
    Column,
    Grid,
    Headline,
    name_of_test,
    number_column,
    p_text,
    text_column,
    whole_text,
)
from spa_cli.stats.inflation import inflation
from spa_cli.stats.permutation.pvalues import Method

_INFLATED = 1.1  # with thousands of regions, far less than this is beyond chance
_MEAN_HINT = "Of the trait; the share of cases if it is binary"
_COCARRIER_HINT = "People with two or more of the variants"


@dataclass(frozen=True)
class TraitSummary:
    """One trait's rows of a results table. The page's template reads these properties."""

    trait: str
    rows: pd.DataFrame  # an absent number is NaN, and absent text is empty
    tests: Sequence[str]  # the first ranks the table
    record: Mapping[str, Any]  # what the table's .json says of the trait, which may be nothing

    @cached_property
    def tested(self) -> pd.DataFrame:
        """The rows that have a p-value, smallest first, with `at_floor` and `significant`."""
        rows = self.rows.assign(at_floor=self.methods(self.first_test) == Method.FLOOR)
        rows = rows.dropna(subset="p").sort_values("p", kind="stable")
        return rows.assign(significant=rows.p <= self.threshold)

    @property
    def threshold(self) -> float:
        """Bonferroni's, for the rows that were tested."""
        return ALPHA / max(int(self.rows.p.count()), 1)

    @property
    def first_test(self) -> str:
        return self.tests[0] if self.tests else ""

    def methods(self, test: str) -> "pd.Series[str]":
        """How each p-value was reached; empty where the user has cut that column."""
        return self.rows.get(f"method_{test}", pd.Series("", self.rows.index))

    @property
    def headlines(self) -> list[Headline]:
        rows, tested, cases = self.rows, self.tested, self.record.get("cases")
        kind = counted(cases, "case") if isinstance(cases, int) else self.record.get("type", "")
        regions = f"in {counted(tested.region.nunique(), 'region')}"
        untested = itemised(Counter(rows.status[rows.p.isna()]))
        sizes = [
            Headline("People", whole_text(rows.n_samples.iloc[0]), kind),
            Headline("Tests", f"{len(tested):,}", regions + (untested and f"; NA: {untested}")),
        ]
        if tested.empty:
            return sizes
        factor, low, high = inflation(tested.p.to_numpy())
        levels = f"at p ≤ {p_text(self.threshold)}; {(rows.q <= ALPHA).sum():,} at q ≤ {ALPHA}"
        return [
            *sizes,
            Headline("Inflation λ", f"{factor:.2f}", f"chance gives {low:.2f} to {high:.2f}"),
            Headline("Significant", f"{tested.significant.sum():,}", levels),
        ]

    @property
    def cautions(self) -> list[str]:
        if self.tested.empty:
            return ["No region has a p-value. The last column of the table says why."]
        cautions = []
        factor, _, high = inflation(self.tested.p.to_numpy())
        if factor > max(high, _INFLATED):
            cautions.append(
                f"λ = {factor:.2f} is more than chance gives. Unless many regions truly matter, "
                "ancestry, relatives or batches confound this run: see --covariates and --strata."
            )
        floors = self.tested.p[self.tested.at_floor]
        if count := len(floors):
            advice = " That floor is above the threshold of significance: allow more permutations."
            cautions.append(
                f"{counted(count, 'p-value')} marked {FLOOR_MARK} {'is' if count == 1 else 'are'} "
                "at the floor of what the run could resolve, and may be far smaller."
                + (advice if floors.max() > self.threshold else "")
            )
        return cautions

    @property
    def by_mask(self) -> list[list[str]]:
        """The tests, λ and hits of each mask and cut-off, if there are several."""
        if self.rows.groupby(["mask", "max_maf"]).ngroups < 2:
            return []
        table = []
        for key, own in self.tested.groupby(["mask", "max_maf"]):
            factor, hits = inflation(own.p.to_numpy()).factor, own.significant.sum()
            table.append([*map(str, key), f"{len(own):,}", f"{factor:.2f}", f"{hits:,}"])
        return table

    @property
    def grid(self) -> Grid:
        def p_values(label: str, column: str, test: str = "") -> Column:
            return Column(label, list(map(p_text, rows[column], self.methods(test))))

        rows, others = self.rows, self.tests[1:]
        starts = rows.chrom + rows.start.map(":{:.0f}".format)
        methods = np.where(rows.p.isna(), rows.status, self.methods(self.first_test))
        columns = [
            number_column("Rank", rows["rank"], whole_text),
            text_column("Region", rows.region),
            *[text_column("Mask", rows["mask"])] * (set(rows["mask"]) != {"all"}),
            *[number_column("Max MAF", rows.max_maf, str)] * (rows.max_maf.nunique() > 1),
            text_column("Start", np.where(rows.start.isna(), ABSENT, starts)),
            p_values("p", "p", self.first_test),
            p_values("q", "q"),
            *(p_values(f"p of {name_of_test(test)}", f"p_{test}", test) for test in others),
            number_column("Variants", rows.n_variants, whole_text),
            number_column("Carriers", rows.n_carriers, whole_text),
            number_column("Co\u2011carriers", rows.n_cocarriers, whole_text, _COCARRIER_HINT),
            number_column("MAC", rows.mac, whole_text, "The count of minor alleles"),
            number_column("Carriers' mean", rows.carrier_mean, hint=_MEAN_HINT),
            number_column("Others' mean", rows.noncarrier_mean, hint=_MEAN_HINT),
            text_column("Method", methods, "How p was reached, or why it is absent"),
        ]
        return Grid(columns)
