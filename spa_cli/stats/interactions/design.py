"""A sparse design matrix, and the sums that a regression needs of it.

A person has a few entries: one for each covariate, and one for each variant that they carry. So a
fit costs in proportion to its people, however many variants and categories it has.
"""

from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.compiled import kernel


class Rows(NamedTuple):
    """Row i has the entries starts[i]:starts[i + 1]. Entries in one column of a row add up."""

    starts: Ints
    columns: Ints
    values: Floats

    @classmethod
    def of_equal_length(cls, columns: Ints, values: Floats) -> "Rows":
        """From two matrices of people × entries."""
        starts = np.arange(len(values) + 1) * values.shape[1]
        return cls(starts, columns.astype(np.int32).ravel(), values.astype(np.float64).ravel())

    def beside(self, other: "Rows") -> "Rows":
        """The same people, with the entries of both."""
        return Rows(self.starts + other.starts, *_interleaved(self, other))


@kernel
def _interleaved(left: Rows, right: Rows) -> tuple[Ints, Floats]:
    size, filled = len(left.values) + len(right.values), 0
    columns, values = np.empty(size, np.int32), np.empty(size)
    for row in range(len(left.starts) - 1):
        for side in left, right:
            for entry in range(side.starts[row], side.starts[row + 1]):
                columns[filled], values[filled] = side.columns[entry], side.values[entry]
                filled += 1
    return columns, values


@kernel
def predict(rows: Rows, coefficients: Floats) -> Floats:
    """Xb."""
    fitted = np.zeros(len(rows.starts) - 1)
    for row in range(len(fitted)):
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            fitted[row] += rows.values[entry] * coefficients[rows.columns[entry]]
    return fitted


@kernel
def column_sums(rows: Rows, values: Floats, width: int) -> Floats:
    """X'v."""
    sums = np.zeros(width)
    for row in range(len(values)):
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            sums[rows.columns[entry]] += rows.values[entry] * values[row]
    return sums


def gram(rows: Rows, weights: Floats, width: int) -> Floats:
    """X'WX."""
    half = _half_gram(rows, weights, width)
    return half + half.T


@kernel
def _half_gram(rows: Rows, weights: Floats, width: int) -> Floats:
    # Unsigned indices spare the innermost loop its checks for negative ones.
    half, columns = np.zeros((width, width)), rows.columns.view(np.uint32)
    for row in range(len(weights)):
        first = np.uint64(rows.starts[row])
        for one in range(first, np.uint64(rows.starts[row + 1])):
            sums, weighted = half[columns[one]], weights[row] * rows.values[one]
            sums[columns[one]] += weighted * rows.values[one] / 2
            for other in range(first, one):
                sums[columns[other]] += weighted * rows.values[other]
    return half


@kernel
def row_squares(rows: Rows, matrix: Floats) -> Floats:
    """The diagonal of XMX', for a symmetric M."""
    squares, columns = np.zeros(len(rows.starts) - 1), rows.columns.view(np.uint32)
    for row in range(len(squares)):
        first = np.uint64(rows.starts[row])
        for one in range(first, np.uint64(rows.starts[row + 1])):
            line = matrix[columns[one]]
            total = line[columns[one]] * rows.values[one] / 2
            for other in range(first, one):
                total += line[columns[other]] * rows.values[other]
            squares[row] += 2 * rows.values[one] * total
    return squares


class Members(NamedTuple):
    """Who is in which of the cells 0, 1, ... A person may be in several, or in none."""

    rows: Ints
    cells: Ints


@kernel
def sums_by_cell(rows: Rows, members: Members, values: Floats, n_cells: int, width: int) -> Floats:
    """X'v inside each cell, for each column v of the members' values."""
    sums = np.zeros((n_cells, values.shape[1], width))
    for member, row in enumerate(members.rows):
        for index in range(values.shape[1]):
            own, value = sums[members.cells[member], index], values[member, index]
            for entry in range(rows.starts[row], rows.starts[row + 1]):
                own[rows.columns[entry]] += rows.values[entry] * value
    return sums


@kernel
def predict_by_cell(rows: Rows, members: Members, coefficients: Floats) -> Floats:
    """Xb for each member, and each of the vectors b that its cell has."""
    fitted = np.zeros((len(members.rows), coefficients.shape[1]))
    for member, row in enumerate(members.rows):
        for index in range(fitted.shape[1]):
            own = coefficients[members.cells[member], index]
            for entry in range(rows.starts[row], rows.starts[row + 1]):
                fitted[member, index] += rows.values[entry] * own[rows.columns[entry]]
    return fitted
