"""The page of one region. Its sentences are in report/templates/region.html."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spa_cli.explain.plots import region_plots
from spa_cli.explain.tables import Explanation
from spa_cli.report.figures import data_uri
from spa_cli.report.findings import driver_text, effect_text
from spa_cli.report.formatting import grid, number_text, render
from spa_cli.report.methods import adjustment
from spa_cli.report.words import name_of_test
from spa_cli.stats.permutation.pvalues import Method

_MOST_PAIRS = 2_000
_CLEARLY = 5  # a ratio of p-values that Monte Carlo error does not give
_VARIANT_HEADINGS = {
    "variant": "Variant",
    "share": "Share",
    "p": "Its own p",
    "odds_ratio": "Odds ratio",
    "slope": "Effect",
    "interval": "95% interval",
    "p_without": "p without it",
    "n_carriers": "Carriers",
    "n_cases": "Cases",
    "carrier_mean": "Carriers' mean",
    "maf": "MAF",
    "id": "ID",
    "labels": "Labels",
    "method_without": "Method, without it",
}
_CELLS = {"a_only": "first only", "b_only": "second only", "both": "both"}
_PAIR_HEADINGS = {
    "variant_a": "First",
    "variant_b": "Second",
    **{f"n_{cell}": words.capitalize() for cell, words in _CELLS.items()},
    **{f"mean_{cell}": f"Mean, {words}" for cell, words in _CELLS.items()},
    "expected_both": "Predicted",
    "p": "p",
    "p_adjusted": "Adjusted p",
    "note": "Note",
}
_SIZE_HEADINGS = {
    "test": "Test",
    "between": "Between",
    "p": "p",
    "size": "Size",
    "low": "Low",
    "high": "High",
    "method": "Method",
}
_EFFECTS = {"odds_ratio": "Odds ratio", "slope": "Slope"}
_LEVEL_HEADINGS = {
    "level": "Level",
    "n_samples": "People",
    "n_carriers": "Carriers",
    "carrier_mean": "Carriers' mean",
    "noncarrier_mean": "Others' mean",
    "gxe_share": "Share of the G×E score",
    **_EFFECTS,
    **{f"{effect}_{end}": end.title() for effect in _EFFECTS for end in ("low", "high")},
    "status": "Note",
}


def region_page(found: Explanation, record: Mapping[str, Any]) -> str:
    region, variants, pairs = found.region, found.variants_by_share, found.pairs.head(_MOST_PAIRS)
    effects = variants[["effect", "effect_low", "effect_high"]].to_numpy(float)
    effects = np.exp(effects) if region.trait.binary else effects
    variants = variants.assign(
        **{region.effect_name: effects[:, 0]},
        interval=[
            " to ".join(map(number_text, ends)) * (ends[0] < ends[1])
            for ends in effects[:, 1:].tolist()
        ],
        id=variants.id.where(variants.id != variants.variant, ""),
    )
    notes = pairs.status.mask(pairs.warning != "", pairs.warning)
    sizes = found.interaction_table()
    if len(sizes):
        sizes["test"] = [name_of_test(test).removeprefix("the ") for test in sizes.test]
    gene = {name: value for name, value in region.gene_row.items() if value is not None}
    return render(
        "region.html",
        record,
        found=found,
        adjusted=adjustment(record["traits"][region.trait.name], record["settings"]),
        mask=region.mask,
        gene_effect=gene and effect_text(gene, found.test, region.trait.binary, region.transformed),
        gene_driver=gene and driver_text(gene, found.test),
        most_needed=_most_needed(found),
        plots={name: data_uri(figure) for name, figure in region_plots(found).items()},
        variants=[column for column in grid(variants, _VARIANT_HEADINGS) if any(column.cells)],
        pairs=grid(pairs.assign(note=notes), _PAIR_HEADINGS),
        sizes=grid(sizes, _SIZE_HEADINGS),
        levels=grid(found.levels, _LEVEL_HEADINGS),
    )


def _most_needed(found: Explanation) -> "pd.Series[Any] | None":
    """The variant without which the region is clearly weakest, if there is one.

    An upper limit counts as the most that it may be, so it can spoil the claim but not make it.
    """
    weakest = found.variants.dropna(subset="p_without").sort_values("p_without", ascending=False)
    if weakest.empty or found.estimate is None or weakest.method_without.iloc[0] == Method.FLOOR:
        return None
    rival = max([found.estimate.p, *weakest.p_without.iloc[1:]])
    return weakest.iloc[0] if weakest.p_without.iloc[0] > _CLEARLY * rival else None
