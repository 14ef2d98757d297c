"""Power against sample size, as a picture."""

import io
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from spa_cli.errors import UsageError
from spa_cli.simulation.power import Rate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

Key = TypeVar("Key", bound=Hashable)

_FORMATS = ("png", "svg", "pdf")
_COLUMNS = 3
_MARKERS = "osD^vP*Xh"


def picture_format(path: str) -> str:
    suffix = Path(path).suffix[1:].lower()
    if suffix not in _FORMATS:
        raise UsageError("--plot must end in .png, .svg or .pdf.")
    return suffix


def power_curves(rates: Sequence[Rate], file_format: str, published: Sequence[Rate] = ()) -> bytes:
    """A panel for each trait type, alpha and scenario. Published rates are dotted lines."""
    from matplotlib.figure import Figure

    panels, others = (_grouped(each, _title) for each in (rates, published))
    tests = list(dict.fromkeys(rate.test for rate in rates))
    columns = min(len(panels), _COLUMNS)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3.3 * columns + 1.4, 2.7 * rows + 0.2), layout="constrained")
    handles: dict[object, Line2D] = {}
    for number, (title, shown) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        _draw_lines(axes, shown, tests, published=False)
        _draw_lines(axes, others.get(title, []), tests, published=True)
        _label(axes, title, shown)
        handles |= {line.get_label(): line for line in axes.get_lines()}
    figure.legend(
        [handles[test] for test in tests],
        tests,
        loc="outside right upper",
        frameon=False,
        title="dotted:\npublished" if published else None,
    )
    picture = io.BytesIO()
    figure.savefig(picture, format=file_format, dpi=110)
    return picture.getvalue()


def _title(rate: Rate) -> str:
    return f"Scenario {rate.scenario}, {rate.trait}, α = {rate.alpha:g}"


def _grouped(rates: Sequence[Rate], key: Callable[[Rate], Key]) -> dict[Key, list[Rate]]:
    groups: dict[Key, list[Rate]] = {}
    for rate in rates:
        groups.setdefault(key(rate), []).append(rate)
    return groups


def _draw_lines(axes: "Axes", rates: Sequence[Rate], tests: list[str], published: bool) -> None:
    for test, points in _grouped(rates, lambda rate: rate.test).items():
        style = tests.index(test)
        axes.plot(
            *zip(*sorted((point.samples, point.rate) for point in points), strict=True),
            color=f"C{style}",
            linestyle=":" if published else "-",
            linewidth=1.3,
            marker="" if published else _MARKERS[style % len(_MARKERS)],
            markersize=4,
            label=None if published else test,
        )


def _label(axes: "Axes", title: str, rates: Sequence[Rate]) -> None:
    null = rates[0].scenario.startswith("null")
    axes.axhline(rates[0].alpha, color="0.7", linewidth=0.8, zorder=0)
    axes.set_title(title, fontsize="medium")
    axes.set(xlabel="People", ylabel="Rejection rate" if null else "Power")
    axes.set_ylim(0, 1.3 * max(rates[0].alpha, *(rate.rate for rate in rates)) if null else 1.02)
    axes.spines[["top", "right"]].set_visible(False)
