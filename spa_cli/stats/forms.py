"""Scores as quadratic forms in the carriers' residuals: the one shape that the kernels know.

The summation of partition approach splits a region's carriers into *cells*, such as the carriers
of one variant or of one pair, and adds up the squares of the cells' summed residuals. Written that
way, every score shares one permutation kernel and one way into the tail.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Bytes, Floats, Ints
from spa_cli.compiled import brief_kernel, inlined, kernel
from spa_cli.stats.carriers import equal_columns, sum_by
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


# How a score joins its terms. In a SQUARED_SUM a term is a weight times its left cell alone.
SUM, LARGEST, SQUARED_SUM = range(3)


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
    kinds: Bytes  # of each score

    @property
    def n_scores(self) -> int:
        return len(self.starts) - 1

    @property
    def cost(self) -> int:
        """Operations for one permutation."""
        return len(self.cells.rows) + len(self.weights)


def products(cells: Cells, left: Ints, right: Ints, weights: Floats, kind: int = SUM) -> Forms:
    return Forms(
        cells, np.array([0, len(weights)]), left, right, weights, np.array([kind], np.uint8)
    )


def squares(cells: Cells, weights: Floats | float = 1.0) -> Forms:
    each = np.arange(cells.n_cells, dtype=np.int32)
    return products(cells, each, each, np.full(cells.n_cells, weights))


def add(forms: Sequence[Forms]) -> Forms:
    """One score: the sum of all the given ones, which are sums themselves."""
    joined = stack(forms)
    return joined._replace(starts=joined.starts[[0, -1]], kinds=joined.kinds[:1])


def stack(forms: Sequence[Forms]) -> Forms:
    """All the given scores, in order."""
    cells, starts, left, right, weights, kinds = zip(*forms, strict=True)
    indices = np.concatenate(left + right, dtype=np.int32).reshape(2, -1)
    _shift(indices, np.array([(each.cells.n_cells, len(each.left)) for each in forms]))
    joined = np.concatenate(weights), np.concatenate(kinds)
    return Forms(join_cells(cells), _join_starts(starts), indices[0], indices[1], *joined)


def join_cells(parts: Sequence[Cells]) -> Cells:
    starts, rows, coefficients = zip(*parts, strict=True)
    return Cells(
        _join_starts(starts), np.concatenate(rows, dtype=np.int32), np.concatenate(coefficients)
    )


def _join_starts(parts: Sequence[Ints]) -> Ints:
    return _chain(np.concatenate(parts, dtype=np.int64), np.array([len(part) for part in parts]))


@brief_kernel
def _chain(starts: Ints, lengths: Ints) -> Ints:
    """Make each of these runs of starts go on from the end of the one before, in place."""
    read = written = 1
    for length in lengths:
        offset = starts[written - 1]
        for step in range(length - 1):
            starts[written + step] = starts[read + step] + offset
        read, written = read + length, written + length - 1
    return starts[:written]


@brief_kernel
def _shift(indices: Ints, counts: Ints) -> None:
    """Renumber the terms' cells, given each form's counts of cells and of terms."""
    cells = first = 0
    for form in range(len(counts)):
        for term in range(first, first + counts[form, 1]):
            indices[0, term] += cells
            indices[1, term] += cells
        cells, first = cells + counts[form, 0], first + counts[form, 1]


def pick(forms: Forms, score: int) -> Forms:
    """One of the scores, with no cell that it does not use. A squared sum becomes one cell."""
    terms, cells = slice(forms.starts[score], forms.starts[score + 1]), forms.cells
    left, right, weights = forms.left[terms], forms.right[terms], forms.weights[terms]
    if forms.kinds[score] != SQUARED_SUM:
        return simplify([products(cells, left, right, weights, forms.kinds[score])])
    of_entries = np.repeat(sum_by(left, weights, cells.n_cells), np.diff(cells.starts))
    return simplify([squares(Cells.single(sum_by(cells.rows, of_entries * cells.coefficients, 0)))])


def simplify(forms: Sequence[Forms]) -> Forms:
    """The same scores, stacked, with equal cells summed once and like terms gathered."""
    joined = stack(forms)
    cells, new_index = _distinct_cells(*joined.cells, joined.left, joined.right)
    return Forms(Cells(*cells), *_gather_terms(*joined[1:], new_index), joined.kinds)


@kernel
def _gather_terms(
    starts: Ints, left: Ints, right: Ints, weights: Floats, kinds: Bytes, new_index: Ints
) -> tuple[Ints, Ints, Ints, Floats]:
    """The terms over the cells' new indices. A term of an empty cell is dropped."""
    keys = np.empty((3, len(weights)), np.int32)  # the score and both cells, these from 1
    for score in range(len(starts) - 1):
        for term in range(starts[score], starts[score + 1]):
            one, other = new_index[left[term]] + 1, new_index[right[term]] + 1
            keys[0, term], keys[1, term], keys[2, term] = score, min(one, other), max(one, other)
    runs, order = equal_columns(keys, len(starts) + len(new_index))
    new_starts, sums = np.zeros(len(starts), np.int64), np.zeros(len(runs))
    lefts, rights, count = np.empty(len(runs), np.int32), np.empty(len(runs), np.int32), 0
    for run in range(len(runs) - 1):
        first = order[runs[run]]
        if keys[1, first]:
            lefts[count], rights[count] = keys[1, first] - 1, keys[2, first] - 1
            for index in range(runs[run], runs[run + 1]):
                old, more = sums[count], weights[order[index]]
                sums[count] = max(old, more) if kinds[keys[0, first]] == LARGEST else old + more
            count += 1
            new_starts[keys[0, first] + 1] = count
    for score in range(1, len(starts)):
        new_starts[score] = max(new_starts[score], new_starts[score - 1])
    return new_starts, lefts[:count], rights[:count], sums[:count]


@kernel
def _distinct_cells(
    starts: Ints, rows: Ints, coefficients: Floats, left: Ints, right: Ints
) -> tuple[tuple[Ints, Ints, Floats], Ints]:
    """Cells without zeros or repeats, and each old cell's new index: -1 if empty or unused."""
    new_index = np.full(len(starts) - 1, -1, np.int32)
    for term in range(len(left)):
        new_index[left[term]] = new_index[right[term]] = 0
    slots = np.full(2 * len(starts), -1, np.int32)
    new_starts = np.zeros(len(starts), np.int64)
    new_rows, new_coefficients = np.empty_like(rows), np.empty_like(coefficients)
    count = 0
    for cell in range(len(new_index)):
        if new_index[cell] < 0:
            continue
        end, digest = new_starts[count], np.uint64(0)
        for entry in range(starts[cell], starts[cell + 1]):
            if coefficients[entry] != 0:
                new_rows[end], new_coefficients[end] = rows[entry], coefficients[entry]
                digest = mix(digest + np.uint64(rows[entry] + 1))
                digest ^= np.float64(coefficients[entry]).view(np.uint64)
                end += 1
        if end == new_starts[count]:
            new_index[cell] = -1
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
        new_index[cell] = slots[slot]
    end = new_starts[count]
    kept = new_starts[: count + 1].copy(), new_rows[:end].copy(), new_coefficients[:end].copy()
    return kept, new_index


@inlined
def _same(starts: Ints, rows: Ints, coefficients: Floats, one: int, other: int) -> bool:
    if starts[one + 1] - starts[one] != starts[other + 1] - starts[other]:
        return False
    shift = starts[other] - starts[one]
    for entry in range(starts[one], starts[one + 1]):
        if rows[entry] != rows[entry + shift] or coefficients[entry] != coefficients[entry + shift]:
            return False
    return True
