"""The comparison with the paper, as Markdown tables and power curves."""

from collections.abc import Iterator, Sequence

import pandas as pd

from spa_cli.simulation.curves import power_curves
from spa_cli.stats.permutation.combination import GENE
from validation.paper_criteria import Criterion, published_power, type_one_errors
from validation.paper_studies import OURS

_DRAWN = ("pstar", "omnibus", "i1", "i2", "skat", "skatint", "ws", "gxe", "gxe_global")
_REPRODUCED = ("pstar", "i1", "i2", "gxe", "gxe_global")


def summary(cells: pd.DataFrame, criteria: Sequence[Criterion]) -> str:
    return "\n\n".join(
        [
            "## Criteria",
            _markdown(pd.DataFrame(map(_verdict, criteria)).set_index("criterion")),
            "## Power, ours minus published",
            _markdown(_differences(cells)),
            "## Type I error, pooled over the null models and sample sizes",
            _markdown(_pooled_levels(cells)),
        ]
    )


def page(cells: pd.DataFrame, criteria: Sequence[Criterion]) -> str:
    parts = ["# Fan and Lo (2013), reproduced", summary(cells, criteria), *_tables(cells)]
    return "\n\n".join(parts) + "\n"


def pictures(cells: pd.DataFrame) -> dict[str, bytes]:
    power = cells[(cells.alpha == 0.05) & ~cells.scenario.str.startswith("null")]
    drawn = {
        f"power_{trait}.png": power_curves(_rates(rows, _DRAWN).drop(columns="published"), "png")
        for trait, rows in power.groupby("trait")
    }
    binary = power[power.trait == "binary"]
    drawn["power_published.png"] = power_curves(_rates(binary, _REPRODUCED), "png")
    return drawn


def _rates(cells: pd.DataFrame, tests: Sequence[str]) -> pd.DataFrame:
    return pd.concat(cells[cells.test == test] for test in tests)


def _verdict(criterion: Criterion) -> dict[str, str]:
    return {
        "criterion": criterion.what,
        "measured": f"{criterion.measured:.3g}",
        "limit": f"{'≥' if criterion.at_least else '≤'} {criterion.limit:.3g}",
        "verdict": "met" if criterion.met else "MISSED",
    }


def _differences(cells: pd.DataFrame) -> pd.DataFrame:
    differences = published_power(cells).groupby(["trait", "test"], sort=False).difference
    return differences.agg(
        cells="size",
        mean=lambda each: f"{each.mean():+.3f}",
        **{"mean absolute": lambda each: f"{each.abs().mean():.3f}"},
        largest=lambda each: f"{max(each, key=abs):+.3f}",
    ).sort_index(level="trait", sort_remaining=False)


def _pooled_levels(cells: pd.DataFrame) -> pd.DataFrame:
    rates = type_one_errors(cells).pivot_table("rate", "test", ["trait", "alpha"], sort=False)
    rates.columns = [f"{trait}, α = {alpha}" for trait, alpha in rates.columns]
    return rates.map("{:.4f}".format, na_action="ignore")


def _tables(cells: pd.DataFrame) -> Iterator[str]:
    """Each of the paper's tables, and then the same studies for the tests that it lacks."""
    shown = cells.rate.map("{:.3f}".format)
    beside = cells.assign(text=shown + cells.published.map(" ({:.3f})".format))
    own = cells.assign(text=shown)[cells.test.isin(("pstar", GENE, *OURS))]
    tables = {f"Table {name}: ours (published)": rows for name, rows in beside.groupby("table")}
    for title, rows in {**tables, "Tests that are not from the paper, beside `pstar`": own}.items():
        study = ["trait", "alpha", "scenario", "samples"]
        yield f"## {title}"
        yield _markdown(rows.pivot(index=study, columns="test", values="text"))


def _markdown(table: pd.DataFrame) -> str:
    flat = table.reset_index().astype(object).fillna("")
    rows = [flat.columns, ["---"] * flat.shape[1], *flat.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
