"""What the report shows of one trait: its hits, its inflation, and the table of its regions."""

from collections import Counter
from collections.abc import Sequence

import pandas as pd

from spa_cli.report.formatting import ABSENT, ALPHA, GridColumn, grid, name_of_test
from spa_cli.stats.inflation import inflation
from spa_cli.stats.permutation.pvalues import Method

_INFLATED = 1.1  # with thousands of regions, far less than this is beyond chance


class TraitSummary:
    """One trait's rows of a results table, as the plots and the page's template read them."""

    def __init__(self, rows: pd.DataFrame, tests: Sequence[str]) -> None:
        self.trait, self.tests = rows.trait.iloc[0], tests  # the first test ranks the table
        self.threshold = ALPHA / max(int(rows.p.count()), 1)  # Bonferroni's
        texts = [name for name in rows if rows[name].dtype == "string"]
        rows = rows.fillna(dict.fromkeys(texts, "")).astype(dict.fromkeys(texts, object))
        methods = rows.get(f"method_{tests[0]}", "") if tests else ""
        self.rows = rows = rows.assign(method=rows.status.where(rows.p.isna(), methods))
        self.untested = Counter(rows.status[rows.p.isna()])
        marked = rows.assign(at_floor=rows.method == Method.FLOOR, hit=rows.p <= self.threshold)
        self.tested = marked.dropna(subset="p").sort_values("p", kind="stable")
        self.inflation = inflation(self.tested.p.to_numpy()) if len(self.tested) else None

    @property
    def is_inflated(self) -> bool:
        found = self.inflation
        return found is not None and found.factor > max(found.high, _INFLATED)

    @property
    def by_mask(self) -> list[tuple[object, ...]]:
        """Each mask and cut-off with its tests, λ and hits, if there are several."""
        if self.rows.groupby(["mask", "max_maf"]).ngroups < 2:
            return []
        return [
            (*key, len(own), inflation(own.p.to_numpy()).factor, own.hit.sum())
            for key, own in self.tested.groupby(["mask", "max_maf"])
        ]

    @property
    def grid(self) -> list[GridColumn]:
        rows = self.rows
        headings = {"rank": "Rank", "region": "Region"}
        if set(rows["mask"]) != {"all"}:
            headings["mask"] = "Mask"
        if rows.max_maf.nunique() > 1:
            headings["max_maf"] = "Max MAF"
        headings |= {
            "locus": "Start",
            "p": "p",
            "q": "q",
            **{f"p_{test}": f"p of {name_of_test(test)}" for test in self.tests[1:]},
            "n_variants": "Variants",
            "n_carriers": "Carriers",
            "n_cocarriers": "Co\u2011carriers",
            "mac": "MAC",
            "carrier_mean": "Carriers' mean",
            "noncarrier_mean": "Others' mean",
            "method": "Method",
        }
        locus = (rows.chrom + ":" + rows.start.astype(str)).where(rows.start.notna(), ABSENT)
        return grid(rows.assign(locus=locus), headings)
