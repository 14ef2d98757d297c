"""Power against sample size, as a picture: `spa-test power --plot`."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spa_cli.report.figures import GREY, figure_bytes, styled

_COLUMNS = 3
_MARKERS = "osD^vP*Xh"


@styled()
def power_curves(rates: pd.DataFrame, file_format: str) -> bytes:
    """A panel for each trait type, alpha and scenario. A column `published` gives dotted lines."""
    panels = rates.groupby(["scenario", "trait", "alpha"], sort=False)
    tests = list(rates.test.unique())
    columns = min(len(panels), _COLUMNS)
    rows = -(-len(panels) // columns)
    figure = Figure((3.3 * columns + 1.4, 2.7 * rows + 0.2))
    for number, (_, panel) in enumerate(panels, 1):
        _draw_panel(figure.add_subplot(rows, columns, number), panel, tests)
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    title = "dotted:\npublished" if "published" in rates else None
    figure.legend([lines[test] for test in tests], tests, loc="outside right upper", title=title)
    return figure_bytes(figure, file_format, dpi=110)


def _draw_panel(axes: Axes, rates: pd.DataFrame, tests: list[str]) -> None:
    for test, own in rates.sort_values("samples").groupby("test", sort=False):
        index = tests.index(str(test))
        style = f"C{index % 10}-{_MARKERS[index % len(_MARKERS)]}"
        (line,) = axes.plot(own.samples, own.rate, style, linewidth=1.3, markersize=4, label=test)
        if "published" in own:
            axes.plot(own.samples, own.published, ":", color=line.get_color(), linewidth=1.3)
    scenario, trait, alpha = rates.iloc[0][["scenario", "trait", "alpha"]]
    null = scenario.startswith("null")
    axes.axhline(alpha, color=GREY, linewidth=0.8, zorder=0)
    axes.set_title(f"Scenario {scenario}, {trait}, α = {alpha:g}")
    axes.set(xlabel="People", ylabel="Rejection rate" if null else "Power")
    axes.set_ylim(0, 1.3 * max(alpha, rates.rate.max()) if null else 1.02)
