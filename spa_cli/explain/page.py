"""The page of one region: its headline figures, a few sentences, and its tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spa_cli.errors import counted, itemised
from spa_cli.explain.plots import region_plots
from spa_cli.explain.tables import Explanation
from spa_cli.report.figures import data_uri
from spa_cli.report.formatting import (
    ABSENT,
    ALPHA,
    Column,
    Grid,
    Headline,
    name_of_test,
    number_column,
    number_text,
    p_phrase,
    p_text,
    render,
    share_text,
    text_column,
    whole_text,
)
from spa_cli.results.schema import original_name
from spa_cli.stats.permutation.pvalues import Method

_MOST_PAIRS = 2_000
_PAGE_SIZE = 10


def region_page(explanation: Explanation, record: Mapping[str, Any]) -> str:
    plots = {name: data_uri(figure) for name, figure in region_plots(explanation).items()}
    levels = explanation.levels
    return render(
        "region.html",
        record,
        subtitle=_subtitle(explanation, record["row"]),
        headlines=_headlines(explanation),
        summary=[*_about_variants(explanation), _about_pairs(explanation.pairs)],
        plots=plots,
        binary=explanation.region.trait.binary,
        test_has_p=not np.isnan(explanation.variants.p_without).all(),
        variants=_variant_grid(explanation.variants),
        pairs=_pair_grid(explanation.pairs.head(_MOST_PAIRS)),
        n_pairs=len(explanation.pairs),
        levels=len(levels) and _level_grid(levels, explanation.region.effect_name),
        environment=" & ".join(explanation.region.settings.samples.env),
        n_drawn=max(map(len, explanation.permuted.values()), default=0),
    )


def _subtitle(explanation: Explanation, row: Mapping[str, str]) -> str:
    region = explanation.region
    adjusted = [*region.trait.covariates, *region.settings.samples.strata]
    parts = [
        region.trait.name + " (inverse-normal, as are all means here)" * region.transformed,
        "chrom" in row
        and f"{original_name(row['chrom'])}:{int(row['start']):,}–{int(row['end']):,}",
        f"MAF ≤ {row['max_maf']}",
        row["mask"] != "all" and f"mask {original_name(row['mask'])}",
        f"adjusted for {', '.join(adjusted)}" if adjusted else "unadjusted",
    ]
    return " · ".join(part for part in parts if part)


def _headlines(explanation: Explanation) -> list[Headline]:
    region, burden, carriers = explanation.region, explanation.burden, explanation.region.carriers
    label = f"Region's p-value, by {name_of_test(explanation.test)}"
    if estimate := explanation.result.estimates.get(explanation.test):
        p = Headline(label, p_text(estimate.p, estimate.method), f"method: {estimate.method}")
    else:
        p = Headline(label, ABSENT, explanation.result.absent[explanation.test])
    interval = f"95% interval {number_text(burden.low)} to {number_text(burden.high)}"
    left_out = itemised(region.left_out)
    cocarriers = counted(int(np.count_nonzero(carriers.variants_carried > 1)), "co-carrier")
    return [
        p,
        Headline(
            f"{'Odds ratio' if region.trait.binary else 'Slope'} for each minor allele",
            number_text(burden.estimate),
            interval if burden.status == "ok" else f"not estimated: {burden.status}",
        ),
        Headline("Variants", f"{carriers.n_variants:,}", left_out and f"left out: {left_out}"),
        Headline(
            "Carriers",
            f"{len(carriers.people):,}",
            f"of {carriers.n_samples:,} people; {cocarriers}",
        ),
    ]


def _about_variants(explanation: Explanation) -> list[str]:
    variants = explanation.variants
    first, sentences = variants.iloc[0], []
    if first.i1_share > 0:
        sentences.append(f"{first.variant} has the largest share of I1, {first.i1_share:.0%}.")
    resolved = variants[variants.p_without.notna() & (variants.method_without != Method.FLOOR)]
    if len(resolved):
        most = resolved.iloc[resolved.p_without.argmax()]
        p = p_phrase(most.p_without, most.method_without)
        sentences.append(f"The region is weakest without {most.variant}, which leaves {p}.")
    return sentences


def _about_pairs(pairs: pd.DataFrame) -> str:
    tested = int(np.count_nonzero(pairs.status == "ok"))
    if not tested:
        return "No pair of variants can be tested for an interaction."
    among, p = f"{counted(tested, 'pair')} tested", p_text(pairs.p_adjusted[0])
    if pairs.p_adjusted[0] > ALPHA:
        most = counted(int(pairs.n_both[:tested].max()), "co-carrier")
        return (
            f"No pair departs clearly from its variants' separate effects, among {among} with at "
            f"most {most} each."
        )
    return (
        f"Among {among}, {pairs.variant_a[0]} with {pairs.variant_b[0]} departs most from "
        f"its variants' separate effects (adjusted p = {p})."
    )


def _variant_grid(variants: pd.DataFrame) -> Grid:
    names = {"variant": "Variant", "id": "ID", "labels": "Labels"}
    counts = {"n_carriers": "Carriers", "n_cases": "Cases", "n_controls": "Controls"}
    counted_here = [name for name in counts if name in variants]
    without = list(map(p_text, variants.p_without, variants.method_without))
    columns = [
        *(
            text_column(label, variants[name])
            for name, label in names.items()
            if any(variants[name])
        ),
        number_column("MAF", variants.maf, p_text),
        *(number_column(counts[name], variants[name], whole_text) for name in counted_here),
        number_column("Carriers' mean", variants.carrier_mean),
        text_column("Direction", variants.direction),
        number_column("Share of I1", variants.i1_share, share_text),
        Column("p without it", without),
        text_column("Method", variants.method_without),
    ]
    return Grid(columns, _PAGE_SIZE)


def _pair_grid(pairs: pd.DataFrame) -> Grid:
    cells = {"a_only": "first only", "b_only": "second only", "both": "both"}
    notes = np.select(
        [pairs.warning != "", pairs.status != "ok"], ["travel together", pairs.status], ""
    )
    columns = [
        text_column("First", pairs.variant_a),
        text_column("Second", pairs.variant_b),
        *(
            number_column(cells[cell].capitalize(), pairs[f"n_{cell}"], whole_text)
            for cell in cells
        ),
        *(number_column(f"Mean, {cells[cell]}", pairs[f"mean_{cell}"]) for cell in cells),
        number_column("Predicted", pairs.expected_both, hint="From the separate effects"),
        number_column("p", pairs.p, p_text),
        number_column("Adjusted p", pairs.p_adjusted, p_text, "Times the number of pairs tested"),
        text_column("Note", notes),
    ]
    return Grid(columns, _PAGE_SIZE)


def _level_grid(levels: pd.DataFrame, effect: str) -> Grid:
    columns = [
        text_column("Level", levels.level),
        number_column("People", levels.n_samples, whole_text),
        number_column("Carriers", levels.n_carriers, whole_text),
        number_column("Carriers' mean", levels.carrier_mean),
        number_column("Others' mean", levels.noncarrier_mean),
        number_column("Share of gxe", levels.gxe_share, share_text),
        number_column(effect.replace("_", " ").capitalize(), levels[effect]),
        number_column("Low", levels[f"{effect}_low"]),
        number_column("High", levels[f"{effect}_high"]),
        text_column("Status", levels.status),
    ]
    return Grid(columns, _PAGE_SIZE)
