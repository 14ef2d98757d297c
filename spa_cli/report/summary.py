"""What the report shows of one trait: its hits, its inflation, and the table of its regions."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from spa_cli.report.formatting import ABSENT, ALPHA, GridColumn, grid, name_of_test
from spa_cli.stats.inflation import inflation
from spa_cli.stats.permutation.pvalues import Method
from spa_cli.stats.scores.registry import PURE

_INFLATED = 1.1  # with thousands of regions, far less than this is beyond chance


def _cutoff(max_maf: object, max_mac: Any = None) -> str:
    return f"{max_maf}" if pd.isna(max_mac) else f"{max_maf}, MAC ≤ {max_mac}"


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
    def is_gene_p(self) -> bool:
        """A row's mask and counts then follow its result, so rows must not be split by them."""
        return "best_part" in self.rows

    @property
    def is_of_pairs(self) -> bool:
        return "partner" in self.rows

    @property
    def _has_max_mac(self) -> bool:
        return "max_mac" in self.rows and bool(self.rows.max_mac.notna().any())

    @property
    def is_inflated(self) -> bool:
        found = self.inflation
        return found is not None and found.factor > max(found.high, _INFLATED)

    @property
    def by_mask(self) -> list[tuple[object, ...]]:
        """Each mask and cut-off with its tests, λ and hits, if there are several."""
        keys = ["mask", "max_maf", *["max_mac"] * self._has_max_mac]
        if self.is_gene_p or self.rows.groupby(keys, dropna=False).ngroups < 2:
            return []
        return [
            (mask, _cutoff(*cutoffs), len(own), inflation(own.p.to_numpy()).factor, own.hit.sum())
            for (mask, *cutoffs), own in self.tested.groupby(keys, dropna=False)
        ]

    @property
    def grid(self) -> list[GridColumn]:
        rows = self.rows
        headings = {"rank": "Rank", "region": "Region", "partner": "Partner", "linked": "Linked"}
        if set(rows["mask"]) != {"all"}:
            headings["mask"] = "Mask"
        if rows.max_maf.nunique() > 1:
            headings["max_maf"] = "Max MAF"
        if self._has_max_mac:
            headings["max_mac"] = "Max MAC"
        headings |= {
            "best_part": "Best part",
            "locus": "Start",
            "p": "p",
            "q": "q",
            **{f"p_{test}": f"p of {name_of_test(test)}" for test in self.tests[1:]},
            **{
                f"{column}_{test}": f"{words} of {test}"
                for test in PURE
                for column, words in (("effect", "Size"), ("effect_se", "SE"))
            },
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
