"""Puts names beside points without letting them collide."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.transforms import Bbox

from spa_cli.arrays import Floats
from spa_cli.report.drawing import GREY
from spa_cli.report.wording import shortened

_GAP = 6.0  # pixels
_ROWS = 4  # of a column of names, above and below its points
_AROUND = np.array([(0, 1), (1, 0), (-1, 0), (1, 1), (-1, 1), (0, -1), (1, -1), (-1, -1)])


def label_points(axes: Axes, x: Floats, y: Floats, names: Sequence[tuple[int, str]]) -> None:
    """Label the points at the given places, in that order of priority. Call this last.

    Each name takes the nearest spot that covers no point, line or other name, if there is one.
    """
    figure = axes.get_figure(root=True)
    assert figure is not None
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # the spots are found for this layout
    dots = axes.transData.transform(np.column_stack([x, y]))
    taken: list[Bbox] = []
    obstacles = [np.vstack([dots, *_along_lines(axes)])]
    named, to_data = dots[[place for place, _ in names]], axes.transData.inverted().transform
    for dot, (_, name) in zip(named, names, strict=True):
        text = axes.text(0, 0, shortened(name), fontsize=8.5, ha="center", va="center", zorder=5)
        size = np.array(text.get_window_extent(renderer).size)
        crowded = int(np.sum(np.hypot(*(named - dot).T) < 2 * size[1])) > 2
        for start, way in _spots(dot, size[1], crowded):
            centre, leader = start + way * size / 2, np.linspace(dot, start, 30)
            box = Bbox(np.array([centre - size / 2, centre + size / 2]))
            clear = not any(other.count_contains(leader) for other in taken)
            if clear and _is_free(box, axes.bbox, taken, np.vstack(obstacles)):
                text.set_position(tuple(to_data(centre)))
                if np.hypot(*(start - dot)) > 2 * _GAP:
                    obstacles.append(leader[:-4])
                    axes.plot(*to_data(leader[[0, -4]]).T, color=GREY, linewidth=0.6, zorder=2)
                taken.append(box)
                break
        else:
            text.remove()


def _along_lines(axes: Axes) -> Iterator[Floats]:
    """Pixels along the straight guide lines and stems."""
    ends = [
        line.get_transform().transform(line.get_xydata())
        for line in axes.lines
        if line.get_linestyle() != "None"
    ]
    for stems in axes.collections:
        if isinstance(stems, LineCollection):
            ends += map(axes.transData.transform, stems.get_segments())
    for start, end in ends:
        yield np.linspace(start, end, 2 + int(np.hypot(*(end - start)) / 2))


def _spots(dot: Floats, height: float, crowded: bool) -> Iterator[tuple[Floats, Floats]]:
    """Where a name may touch, and which way it lies from there. A crowd fans out in columns."""
    if not crowded:
        yield from ((dot + _GAP * way, way) for way in _AROUND)
    for reach in 4 * _GAP, 9 * _GAP:
        for row in sorted(range(-_ROWS, _ROWS + 1), key=lambda row: abs(row - 0.1)):
            for side in 1, -1:
                yield dot + np.array([side * reach, row * (height + _GAP)]), np.array([side, 0])


def _is_free(box: Bbox, frame: Bbox, taken: Sequence[Bbox], dots: Floats) -> bool:
    padded = box.padded(_GAP / 2)
    inside = np.all(padded.min >= frame.min) and np.all(box.max <= frame.max)
    return bool(inside) and not padded.count_contains(dots) and not any(map(padded.overlaps, taken))
