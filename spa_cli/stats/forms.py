"""Scores as quadratic forms in the carriers' residuals: the one shape that the kernels know."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.stats.carriers import starts_of, sum_by
from spa_cli.stats.streams import mix


class Cells(NamedTuple):
    """Cell c sums coefficients[e] × residual[rows[e]] over e in starts[c]:starts[c + 1]."""

    starts: Ints
    rows: Ints
    coefficients: Floats

    @classmethod
    def plain(cls, starts: Ints, rows: Ints) -> "Cells":
        return cls(starts, rows, np.ones(len(rows)))

    @classmethod
    def single(cls, coefficients: Floats) -> "Cells":
        """One cell that holds every carrier."""
        return cls(np.array([0, len(coefficients)]), np.arange(len(coefficients)), coefficients)

    @property
    def n_cells(self) -> int:
        return len(self.starts) - 1


class Forms(NamedTuple):
    """Score s sums weights[t] × cell[left[t]] × cell[right[t]] over t in starts[s]:starts[s + 1].

    Most terms are squares. Products let a cell such as "i only" be written as a difference of two
    others, without listing its people again.
    """

    cells: Cells
    starts: Ints
    left: Ints
    right: Ints
    weights: Floats

    @property
    def n_scores(self) -> int:
        return len(self.starts) - 1

    @property
    def cost(self) -> int:
        """Operations for one permutation."""
        return len(self.cells.rows) + len(self.weights)


def products(cells: Cells, left: Ints, right: Ints, weights: Floats) -> Forms:
    return Forms(cells, np.array([0, len(weights)]), left, right, weights)


def squares(cells: Cells, weights: Floats | float = 1.0) -> Forms:
    each = np.arange(cells.n_cells, dtype=np.int32)
    return products(cells, each, each, np.full(cells.n_cells, weights))


def add(forms: Sequence[Forms]) -> Forms:
    """One score: the sum of all the given ones."""
    joined = stack(forms)
    return joined._replace(starts=joined.starts[[0, -1]])


def stack(forms: Sequence[Forms]) -> Forms:
    """All the given scores, in order."""
    offsets = starts_of(np.array([form.cells.n_cells for form in forms]))[:-1].tolist()
    shifted = list(zip(forms, offsets, strict=True))
    return Forms(
        join_cells([form.cells for form in forms]),
        _join_starts([form.starts for form in forms]),
        np.concatenate([form.left + offset for form, offset in shifted], dtype=np.int32),
        np.concatenate([form.right + offset for form, offset in shifted], dtype=np.int32),
        np.concatenate([form.weights for form in forms]),
    )


def join_cells(parts: Sequence[Cells]) -> Cells:
    return Cells(
        _join_starts([part.starts for part in parts]),
        np.concatenate([part.rows for part in parts], dtype=np.int32),
        np.concatenate([part.coefficients for part in parts]),
    )


def _join_starts(parts: Sequence[Ints]) -> Ints:
    return starts_of(np.concatenate([part[1:] - part[:-1] for part in parts]))


def pick(forms: Forms, score: int) -> Forms:
    """One of the scores, with no cell that it does not use."""
    terms = slice(forms.starts[score], forms.starts[score + 1])
    alone = products(forms.cells, forms.left[terms], forms.right[terms], forms.weights[terms])
    return simplify([alone])


def simplify(forms: Sequence[Forms]) -> Forms:
    """The same scores, stacked, with equal cells summed once and like terms gathered."""
    joined = stack(forms)
    cells, new_place = _distinct_cells(*joined.cells, joined.left, joined.right)
    distinct = Cells(*cells)
    n_cells = max(distinct.n_cells, 1)
    left, right = new_place[joined.left], new_place[joined.right]
    score = np.repeat(np.arange(joined.n_scores), np.diff(joined.starts))
    keys = (score * n_cells + np.minimum(left, right)) * n_cells + np.maximum(left, right)
    alive = (left >= 0) & (right >= 0)
    terms, term_of = np.unique(keys[alive], return_inverse=True)
    return Forms(
        distinct,
        np.searchsorted(terms, np.arange(joined.n_scores + 1) * n_cells**2),
        (terms // n_cells % n_cells).astype(np.int32),
        (terms % n_cells).astype(np.int32),
        sum_by(term_of, joined.weights[alive], len(terms)),
    )


@kernel
def _distinct_cells(
    starts: Ints, rows: Ints, coefficients: Floats, left: Ints, right: Ints
) -> tuple[tuple[Ints, Ints, Floats], Ints]:
    """Cells without zeros or repeats, and each old cell's new place: -1 if empty or unused."""
    new_place = np.full(len(starts) - 1, -1, np.int32)
    for term in range(len(left)):
        new_place[left[term]] = new_place[right[term]] = 0
    slots = np.full(2 * len(starts), -1, np.int32)
    new_starts = np.zeros(len(starts), np.int64)
    new_rows, new_coefficients = np.empty_like(rows), np.empty_like(coefficients)
    count = 0
    for cell in range(len(new_place)):
        if new_place[cell] < 0:
            continue
        end, digest = new_starts[count], np.uint64(0)
        for entry in range(starts[cell], starts[cell + 1]):
            if coefficients[entry] != 0:
                new_rows[end], new_coefficients[end] = rows[entry], coefficients[entry]
                digest = mix(digest + np.uint64(rows[entry] + 1))
                digest ^= np.float64(coefficients[entry]).view(np.uint64)
                end += 1
        if end == new_starts[count]:
            new_place[cell] = -1
            continue
        new_starts[count + 1] = end
        slot = np.int64(mix(digest) % np.uint64(len(slots)))
        while slots[slot] >= 0 and not _same(
            new_starts, new_rows, new_coefficients, slots[slot], count
        ):
            slot = (slot + 1) % len(slots)
        if slots[slot] < 0:
            slots[slot] = count
            count += 1
        new_place[cell] = slots[slot]
    end = new_starts[count]
    kept = new_starts[: count + 1].copy(), new_rows[:end].copy(), new_coefficients[:end].copy()
    return kept, new_place


@inlined
def _same(starts: Ints, rows: Ints, coefficients: Floats, one: int, other: int) -> bool:
    if starts[one + 1] - starts[one] != starts[other + 1] - starts[other]:
        return False
    shift = starts[other] - starts[one]
    for entry in range(starts[one], starts[one + 1]):
        if rows[entry] != rows[entry + shift] or coefficients[entry] != coefficients[entry + shift]:
            return False
    return True
