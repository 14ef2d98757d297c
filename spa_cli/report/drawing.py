"""What all plots share: their look, the axis of p-values, and the way they are saved."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spa_cli.arrays import Flags, Floats

# Blue and orange stay apart for colour-blind readers.
INK, MUTED, GREY, PALE = "#1d2733", "#5d6b7a", "#a9b4c0", "#e9edf1"
BLUE, ORANGE = "#23649e", "#d2600f"
WIDE = 10.4  # inches; a page shows 100 pixels of each
MANY_POINTS = 500  # more are drawn as a picture inside SVG and PDF
DASHED: dict[str, Any] = {"color": MUTED, "linewidth": 0.7, "linestyle": (0, (4, 3))}
_LINEAR_UP_TO = 10

_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
    "text.parse_math": False,  # a $ in a name is a $
    "mathtext.default": "regular",
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handletextpad": 0.3,
    "legend.borderaxespad": 0.2,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",
    "svg.hashsalt": "spa-test",
    "pdf.fonttype": 42,  # journals refuse Type 3
}
# No date, so that the same table gives the same bytes.
_METADATA: dict[str, dict[str, Any]] = {
    "png": {},
    "svg": dict.fromkeys(["Date", "Creator", "Format", "Type"]),
    "pdf": {"CreationDate": None},
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save inside this. No matplotlibrc reaches a plot."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # SVG leaves it to the browser
        yield


def saved(figure: Figure, kind: str, dpi: int = 300) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=dpi, metadata=_METADATA[kind])
    return file.getvalue()


def embedded(figure: Figure) -> str:
    """The source of an <img>, inside which SVG can neither run nor fetch anything."""
    return "data:image/svg+xml;base64," + base64.b64encode(saved(figure, "svg", 170)).decode()


def label_p_axis(axes: Axes, which: str, before: str = "", after: str = "") -> None:
    """The words around −log10 p are ours, never a user's."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_label_text(f"{before} −log$_{{10}}$ p {after}".strip(), parse_math=True)


def scale_p_axis(axes: Axes, which: str, highest: float, headroom: float = 1.06) -> None:
    """Beyond 1e-10 the axis is logarithmic, where one strong hit would flatten all the rest."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    limits = axes.set_xlim if which == "x" else axes.set_ylim
    if highest <= 3 * _LINEAR_UP_TO:
        limits(0, headroom * max(highest, 1))
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        return
    (axes.set_xscale if which == "x" else axes.set_yscale)("function", functions=(_fold, _unfold))
    top = float(_unfold(headroom * _fold(np.array(highest))))
    axis.set_ticks([tick for tick in (0, 2, 4, 6, 8, 10, 20, 40, 80, 160, 320) if tick <= top])
    limits(0, top)
    span = axes.axvspan if which == "x" else axes.axhspan
    span(_LINEAR_UP_TO, top, color="#f6f8f9", linewidth=0, zorder=0)


def points(axes: Axes, x: Floats, y: Floats, at_floor: Flags, **look: Any) -> None:
    """Dots, and triangles for p-values that may be far smaller than they are drawn."""
    look = {"markersize": 4.0, "markeredgewidth": 0, "clip_on": False, "zorder": 3} | look
    look |= {"rasterized": len(x) > MANY_POINTS, "in_layout": False}
    axes.plot(x[~at_floor], y[~at_floor], "o", **look)
    if at_floor.any():
        look |= {"markersize": look["markersize"] + 2, "label": None}
        axes.plot(x[at_floor], y[at_floor], "^", **look)


def _fold(values: Floats) -> Floats:
    return np.minimum(values, _LINEAR_UP_TO) + 2 * np.log2(np.maximum(values / _LINEAR_UP_TO, 1))


def _unfold(values: Floats) -> Floats:
    beyond = np.clip(values - _LINEAR_UP_TO, 0, 200)
    return np.minimum(values, _LINEAR_UP_TO) * 2 ** (beyond / 2)
