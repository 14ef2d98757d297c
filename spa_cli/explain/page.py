"""The page of one region. Its sentences are in report/templates/region.html."""

from collections.abc import Mapping
from typing import Any

from spa_cli.explain.plots import region_plots
from spa_cli.explain.tables import Explanation
from spa_cli.report.figures import data_uri
from spa_cli.report.formatting import grid, render
from spa_cli.stats.permutation.pvalues import Method

_MOST_PAIRS = 2_000
_VARIANT_HEADINGS = {
    "variant": "Variant",
    "id": "ID",
    "labels": "Labels",
    "maf": "MAF",
    "n_carriers": "Carriers",
    "n_cases": "Cases",
    "n_controls": "Controls",
    "carrier_mean": "Carriers' mean",
    "direction": "Direction",
    "i1_share": "Share of I1",
    "p_without": "p without it",
    "method_without": "Method",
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
    "gxe_share": "Share of gxe",
    **_EFFECTS,
    **{f"{effect}_{end}": end.title() for effect in _EFFECTS for end in ("low", "high")},
    "status": "Status",
}


def region_page(found: Explanation, record: Mapping[str, Any]) -> str:
    variants, pairs = found.variants, found.pairs.head(_MOST_PAIRS)
    resolved = variants[variants.p_without.notna() & (variants.method_without != Method.FLOOR)]
    notes = pairs.status.replace("ok", "").mask(pairs.warning != "", "travel together")
    return render(
        "region.html",
        record,
        found=found,
        most_needed=resolved.iloc[resolved.p_without.argmax()] if len(resolved) else None,
        plots={name: data_uri(figure) for name, figure in region_plots(found).items()},
        variants=[column for column in grid(variants, _VARIANT_HEADINGS) if any(column.cells)],
        pairs=grid(pairs.assign(note=notes), _PAIR_HEADINGS),
        sizes=grid(found.interaction_table(), _SIZE_HEADINGS),
        levels=grid(found.levels, _LEVEL_HEADINGS),
    )
