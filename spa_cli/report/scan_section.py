"""What the report says of one trait, in words and numbers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spa_cli.errors import counted, itemised
from spa_cli.report.html import Column, Fact, Grid
from spa_cli.report.scan import ALPHA, Scan
from spa_cli.report.wording import (
    ABSENT,
    FLOOR_MARK,
    name_of_test,
    number_text,
    p_text,
    whole_text,
)
from spa_cli.results.schema import NA
from spa_cli.stats.inflation import inflation

_INFLATED = 1.1  # with thousands of regions, far less than this is beyond chance


@dataclass(frozen=True)
class Section:
    trait: str
    test: str
    facts: Sequence[Fact]
    cautions: Sequence[str]
    by_mask: Sequence[Sequence[str]]
    plots: Mapping[str, str]
    grid: Grid


def section_of(scan: Scan, described: Mapping[str, Any], plots: Mapping[str, str]) -> Section:
    """`described` is what the table's record says of the trait, which may be nothing."""
    return Section(
        trait=scan.trait,
        test=name_of_test(scan.tests[0]) if scan.tests else "",
        facts=_facts(scan, described),
        cautions=_cautions(scan),
        by_mask=_by_mask(scan) if len(scan.by_mask()) > 1 else [],
        plots=plots,
        grid=_grid(scan),
    )


def _facts(scan: Scan, described: Mapping[str, Any]) -> list[Fact]:
    p, cases = scan.tested.p, described.get("cases")
    kind = counted(cases, "case") if isinstance(cases, int) else str(described.get("type", ""))
    untested = itemised(Counter(scan.names("status")[np.isnan(scan.p)]))
    regions = counted(len(set(scan.tested.names("region"))), "region")
    facts = [
        Fact("People", whole_text(scan.numbers("n_samples")[0]), kind),
        Fact("Tests", f"{len(p):,}", f"in {regions}" + (f"; NA: {untested}" if untested else "")),
    ]
    if not len(p):
        return facts
    factor, low, high = inflation(p)
    discoveries = np.count_nonzero(scan.numbers("q") <= ALPHA)
    return [
        *facts,
        Fact("Inflation λ", f"{factor:.2f}", f"chance gives {low:.2f} to {high:.2f}"),
        Fact(
            "Significant",
            f"{np.count_nonzero(p <= scan.threshold):,}",
            f"at p ≤ {p_text(scan.threshold)}; {discoveries:,} at q ≤ {ALPHA}",
        ),
    ]


def _cautions(scan: Scan) -> list[str]:
    tested = scan.tested
    if not len(tested.p):
        return ["No region has a p-value. The last column of the table says why."]
    cautions = []
    factor, _, high = inflation(tested.p)
    if factor > max(high, _INFLATED):
        cautions.append(
            f"λ = {factor:.2f} is more than chance gives. Unless many regions truly matter, "
            "ancestry, relatives or batches confound this run: see --covariates and --strata."
        )
    if count := int(tested.at_floor.sum()):
        floor = tested.p[tested.at_floor].max()
        cautions.append(
            f"{counted(count, 'p-value')} marked {FLOOR_MARK} {'is' if count == 1 else 'are'} at "
            "the floor of what the run could resolve, and may be far smaller."
            + (
                " That floor is above the threshold of significance: allow more permutations."
                if floor > scan.threshold
                else ""
            )
        )
    return cautions


def _by_mask(scan: Scan) -> list[list[str]]:
    rows = []
    for key, places in scan.tested.by_mask().items():
        p = scan.tested.p[places]
        significant = np.count_nonzero(p <= scan.threshold)
        rows.append([*key, f"{len(p):,}", f"{inflation(p).factor:.2f}", f"{significant:,}"])
    return rows


def _grid(scan: Scan) -> Grid:
    def whole(label: str, column: str, hint: str = "") -> Column:
        return Column(label, list(map(whole_text, scan.numbers(column).tolist())), hint=hint)

    def mean(label: str, column: str) -> Column:
        cells = list(map(number_text, scan.numbers(column).tolist()))
        return Column(label, cells, hint="Of the trait; the share of cases if it is binary")

    def p_values(label: str, column: str, test: str = "") -> Column:
        return Column(label, list(map(p_text, scan.numbers(column).tolist(), scan.methods(test))))

    lead, *others = scan.tests or [""]
    starts = zip(scan.names("chrom"), scan.table.column("start"), strict=True)
    positions = [ABSENT if start == NA else f"{chrom}:{start}" for chrom, start in starts]
    masks, cutoffs = scan.names("mask").tolist(), scan.table.column("max_maf")
    methods = np.where(np.isnan(scan.p), scan.names("status"), scan.methods(lead)).tolist()
    return Grid(
        [
            whole("Rank", "rank"),
            Column("Region", scan.names("region").tolist(), numeric=False),
            *[Column("Mask", masks, numeric=False)] * (set(masks) != {"all"}),
            *[Column("Max MAF", cutoffs)] * (len(set(cutoffs)) > 1),
            Column("Start", positions, numeric=False),
            p_values("p", "p", lead),
            p_values("q", "q"),
            *(p_values(f"p of {name_of_test(test)}", f"p_{test}", test) for test in others),
            whole("Variants", "n_variants"),
            whole("Carriers", "n_carriers"),
            whole("Co\u2011carriers", "n_cocarriers", "People with two or more of the variants"),
            whole("MAC", "mac", "The count of minor alleles"),
            mean("Carriers' mean", "carrier_mean"),
            mean("Others' mean", "noncarrier_mean"),
            Column("Method", methods, numeric=False, hint="How p was reached, or why it is absent"),
        ]
    )
