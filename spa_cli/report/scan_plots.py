"""The plots of one trait's scan. Each takes the rows that have a p-value, smallest first."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spa_cli.arrays import Floats, Ints
from spa_cli.errors import counted
from spa_cli.genome import chromosome_key, chromosome_order
from spa_cli.report.drawing import (
    BLUE,
    DASHED,
    GREY,
    INK,
    ORANGE,
    PALE,
    WIDE,
    label_p_axis,
    points,
    scale_p_axis,
    styled,
)
from spa_cli.report.labels import label_points
from spa_cli.report.scan import ALPHA, Scan
from spa_cli.report.wording import shortened
from spa_cli.results.schema import NA
from spa_cli.stats.inflation import band, expected_p, inflation

_FEWEST_LABELS, _MOST_LABELS = 3, 12
_COUNT_COLOURS = ("#e3a018", "#58b0e0", BLUE, INK)  # from light to dark as counts grow
_FEWEST_FOR_LAMBDA = 10
_SPREAD = "other"  # where sets that span chromosomes go


@styled()
def scan_plots(scan: Scan) -> dict[str, Figure]:
    tested = scan.tested
    if not len(tested.p):
        return {}
    plots = {"manhattan": manhattan(tested), "qq": qq(tested), "qq_by_mac": qq_by_mac(tested)}
    if {"i1", "i2"} <= set(scan.tests):
        both = np.flatnonzero(~np.isnan(tested.numbers("p_i1") + tested.numbers("p_i2")))
        if len(both):
            plots["i1_i2"] = i1_against_i2(tested.take(both), scan.threshold)
    return plots


def manhattan(scan: Scan) -> Figure:
    figure = Figure((WIDE, 3.2))
    axes = figure.subplots()
    x, chromosome = _lay_out(axes, scan)
    y, significant = -np.log10(scan.p), scan.p <= scan.threshold
    size = _dot_size(len(x))
    for chosen, colour, markersize in (
        (~significant & (chromosome % 2 == 0), BLUE, size),
        (~significant & (chromosome % 2 == 1), GREY, size),
        (significant, ORANGE, 5.5),
    ):
        at_floor = scan.at_floor[chosen]
        points(axes, x[chosen], y[chosen], at_floor, color=colour, markersize=markersize)
    line = -np.log10(scan.threshold)
    axes.axhline(line, **DASHED)
    scale_p_axis(axes, "y", max(y.max(), line), headroom=1.16)
    label_p_axis(axes, "y")
    label_points(axes, x, y, _top_regions(scan, _MOST_LABELS))
    return figure


def qq(scan: Scan) -> Figure:
    figure, axes = _qq_frame(scan)
    x, y = -np.log10(expected_p(len(scan.p))), -np.log10(scan.p)
    ranks = np.geomspace(1, len(x), 200)
    low, high = -np.log10(band(ranks, len(x)))
    axes.fill_between(-np.log10(ranks / (len(x) + 1)), low, high, color=PALE, linewidth=0)
    points(axes, x, y, scan.at_floor, color=BLUE, markersize=_dot_size(len(x)) + 0.5)
    axes.set_title(_lambda_text(scan.p), fontsize=9, fontweight="normal")
    return figure


def qq_by_mac(scan: Scan) -> Figure:
    figure, axes = _qq_frame(scan)
    for (name, rows), colour in zip(scan.by_allele_count().items(), _COUNT_COLOURS, strict=True):
        if len(p := scan.p[rows]):
            x, y = -np.log10(expected_p(len(p))), -np.log10(p)
            few = len(p) < _FEWEST_FOR_LAMBDA
            label = f"{name}: " + (counted(len(p), "test") if few else _lambda_text(p))
            size = _dot_size(len(scan.p)) + 0.5
            points(axes, x, y, scan.at_floor[rows], color=colour, label=label, markersize=size)
    axes.legend(
        loc="lower left", bbox_to_anchor=(-0.04, 1), ncols=2, handlelength=1, columnspacing=0.8
    )
    return figure


def i1_against_i2(scan: Scan, threshold: float) -> Figure:
    figure, axes = _square()
    x, y = (-np.log10(scan.numbers(f"p_{test}")) for test in ("i1", "i2"))
    at_floor = (scan.methods("i1") == "floor") | (scan.methods("i2") == "floor")
    highest, significant = max(x.max(), y.max()), scan.p <= threshold
    for chosen, colour, size in (~significant, BLUE, _dot_size(len(x))), (significant, ORANGE, 5.5):
        points(axes, x[chosen], y[chosen], at_floor[chosen], color=colour, markersize=size)
    for which, test in ("x", "I1"), ("y", "I2"):
        scale_p_axis(axes, which, highest, headroom=1.12)
        label_p_axis(axes, which, after=f"of {test}")
    axes.plot(axes.get_xlim(), axes.get_xlim(), color=GREY, linewidth=0.8)
    label_points(axes, x, y, _top_regions(scan, 5))
    return figure


def _square() -> tuple[Figure, Axes]:
    """With fixed margins, so that the plots line up side by side."""
    figure = Figure((3.35, 3.6))
    figure.set_layout_engine("none")
    return figure, figure.add_axes((0.15, 0.125, 0.81, 0.754))


def _qq_frame(scan: Scan) -> tuple[Figure, Axes]:
    figure, axes = _square()
    count = len(scan.p)
    furthest = np.log10(count + 1)
    axes.plot([0, furthest], [0, furthest], color=GREY, linewidth=0.8, zorder=2)
    axes.set_xlim(0, 1.04 * furthest)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    scale_p_axis(axes, "y", -np.log10(min(scan.p[0], ALPHA / 2 / count)))
    label_p_axis(axes, "x", "Expected")
    label_p_axis(axes, "y", "Observed")
    return figure, axes


def _lay_out(axes: Axes, scan: Scan) -> tuple[Floats, Ints]:
    """Each row's place along the axis, and its chromosome's number there."""
    middles = (scan.numbers("start") + scan.numbers("end")) / 2e6
    keys = np.array([chromosome_key(name) for name in scan.names("chrom")], object)
    keys[np.isnan(middles) | (keys == NA)] = _SPREAD
    names = sorted(set(keys), key=lambda key: (key == _SPREAD, chromosome_order(key)))
    numbers = {name: number for number, name in enumerate(names)}
    chromosome = np.array([numbers[key] for key in keys])
    if len(names) == 1 and names != [_SPREAD]:
        axes.set_xlabel(f"Chromosome {shortened(names[0])} (Mb)")
        margin = 0.03 * np.ptp(middles) or 0.01
        axes.set_xlim(middles.min() - margin, middles.max() + margin)
        axes.ticklabel_format(axis="x", useOffset=False)
        return middles, chromosome
    spread = keys == _SPREAD
    middles[spread] = np.unique(scan.names("region")[spread], return_inverse=True)[1]
    return _side_by_side(axes, middles, chromosome, names), chromosome


def _side_by_side(axes: Axes, middles: Floats, chromosome: Ints, names: list[str]) -> Floats:
    first, last = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    np.minimum.at(first, chromosome, middles)
    np.maximum.at(last, chromosome, middles)
    lengths = last - first
    spread = np.array(names) == _SPREAD
    usual = np.where(spread, 0, lengths).mean() or 1
    widths = np.where(spread, 1.5 * usual, np.maximum(lengths, 0.4 * usual))
    gap = 0.12 * widths.mean()
    centres = np.cumsum(widths + gap) - widths / 2
    total = centres[-1] + widths[-1] / 2 + gap
    shown, free_from = [], -np.inf
    for number, name in enumerate(names):
        half = 0.0042 * total * (min(len(name), 10) + 0.3)  # about a label's half width
        if centres[number] - half >= free_from:
            shown.append(number)
            free_from = centres[number] + half
    axes.set_xticks(centres[shown], [shortened(names[number], 10) for number in shown])
    axes.tick_params(axis="x", length=0, pad=5)
    axes.set(xlim=(0, total), xlabel="Chromosome")
    stretch = widths / np.where(lengths > 0, lengths, 1)
    return centres[chromosome] + (middles - (first + last)[chromosome] / 2) * stretch[chromosome]


def _top_regions(scan: Scan, most: int) -> list[tuple[int, str]]:
    """Each region's best row: for those with q of at most 0.05, and a few in any case."""
    best: dict[str, int] = {}
    for place, (name, q) in enumerate(zip(scan.names("region"), scan.numbers("q"), strict=True)):
        if len(best) == most or (len(best) >= _FEWEST_LABELS and not q <= ALPHA):
            break
        best.setdefault(name, place)
    return [(place, name) for name, place in best.items()]


def _lambda_text(p: Floats) -> str:
    return f"λ = {inflation(p).factor:.2f}"


def _dot_size(count: int) -> float:
    return 4.5 if count < 500 else 2.6
