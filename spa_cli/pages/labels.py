"""Puts names beside points without letting them collide."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.transforms import Bbox

from spa_cli.arrays import Floats
from spa_cli.pages.drawing import GREY
from spa_cli.pages.wording import shortened

_GAP = 6.0  # pixels
_RINGS = 5


def label_points(axes: Axes, x: Floats, y: Floats, names: Sequence[tuple[int, str]]) -> None:
    """Label the points at the given places, in that order of priority. Call this last.

    Each name takes the nearest spot that covers no point, guide line or other name. Without
    one it is left off.
    """
    figure = axes.get_figure(root=True)
    assert figure is not None
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # the spots are found for this layout
    dots = axes.transData.transform(np.column_stack([x, y]))
    taken: list[Bbox] = []
    guides = (line for line in axes.lines if line.get_linestyle() != "None")
    ends = (line.get_transform().transform(line.get_xydata()) for line in guides)
    lines = [np.linspace(start, end, 500) for start, end in ends]
    for place, name in names:
        text = axes.text(0, 0, shortened(name), fontsize=8.5, ha="center", va="center", zorder=5)
        for ring, box in _spots(dots[place], np.array(text.get_window_extent(renderer).size)):
            nearest = np.clip(dots[place], box.min, box.max)
            leader = np.linspace(dots[place], nearest, 20)
            clear = not any(other.count_contains(leader) for other in taken)
            if clear and _is_free(box, axes.bbox, taken, np.vstack([dots, *lines])):
                to_data = axes.transData.inverted().transform
                text.set_position(tuple(to_data(box.get_points().mean(axis=0))))
                if ring:
                    axes.plot(*to_data(leader[[0, -1]]).T, color=GREY, linewidth=0.6, zorder=2)
                    lines.append(leader)
                taken.append(box)
                break
        else:
            text.remove()


def _spots(dot: Floats, size: Floats) -> Iterator[tuple[int, Bbox]]:
    ways = np.array([(0, 1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1), (0, -1)])
    for ring in range(_RINGS):
        for way in ways:
            centre = dot + way * (size / 2 + _GAP + ring * size[1])
            yield ring, Bbox(np.array([centre - size / 2, centre + size / 2]))


def _is_free(box: Bbox, frame: Bbox, taken: Sequence[Bbox], dots: Floats) -> bool:
    padded = box.padded(_GAP - 1.5)
    inside = np.all(padded.min >= frame.min) and np.all(box.max <= frame.max)
    return bool(inside) and not padded.count_contains(dots) and not any(map(padded.overlaps, taken))
