"""A score and a shuffle, rearranged so that one swap is cheap to propose and to evaluate.

Swaps are proposed by raffle. A carrier holds more tickets the more it can move the score, and a
value the more extreme it is. Uniform proposals would seldom offer a rare case, or an outlier, to
the few carriers who matter.
"""

from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.stats.carriers import starts_of, sum_by
from spa_cli.stats.draws import Shuffle
from spa_cli.stats.forms import Forms


class Links(NamedTuple):
    """A sparse matrix: item i links to targets[e] with factors[e], over starts[i]:starts[i + 1]."""

    starts: Ints
    targets: Ints
    factors: Floats

    @classmethod
    def gather(cls, items: Ints, targets: Ints, factors: Floats, n_items: int) -> "Links":
        order = np.argsort(items, kind="stable")
        starts = starts_of(np.bincount(items, minlength=n_items))
        return cls(starts.astype(np.uint32), targets[order].astype(np.uint32), factors[order])


class Raffle(NamedTuple):
    shares: Floats  # how many tickets each entrant holds
    tickets: Ints  # the holder of each ticket, in ascending order

    @classmethod
    def of(cls, shares: Ints) -> "Raffle":
        entrants = np.arange(len(shares), dtype=np.uint32)
        return cls(shares.astype(np.float64), np.repeat(entrants, shares))


class Pool(NamedTuple):
    """Everyone's values, group by group, and each group's run of values and of tickets."""

    values: Floats
    starts: Ints
    raffle: Raffle
    ticket_starts: Ints


class Board(NamedTuple):
    """One score, seen from its carriers."""

    groups: Ints  # of each carrier
    raffle: Raffle  # among the carriers
    cells: Links  # from a carrier to its cells, with its coefficients
    squares: Floats  # the weight of each cell's square
    products: Links  # from a cell to those that multiply it, with the weights


def build_pool(shuffle: Shuffle) -> Pool:
    """A value's tickets go as 1 / (its rank from the nearer end): every scale gets its turn."""
    starts = shuffle.pool_starts
    order = np.lexsort((shuffle.values, shuffle.groups))
    values, groups = shuffle.values[order], shuffle.groups[order]
    is_new = np.append(True, (values[1:] != values[:-1]) | (groups[1:] != groups[:-1]))
    tie = np.cumsum(is_new) - 1
    tie_starts = starts_of(np.bincount(tie))
    ranks = np.minimum(tie_starts[tie + 1] - starts[groups], starts[groups + 1] - tie_starts[tie])
    means = sum_by(groups, 1 / ranks, len(starts) - 1)[groups] / np.diff(starts)[groups]
    shares = _shares(1 / ranks / means)
    return Pool(values, starts, Raffle.of(shares), starts_of(shares)[starts])


def build_board(forms: Forms, groups: Ints, pool: Pool) -> Board:
    """`forms` holds one score, and `groups` is given for each of the region's carriers."""
    cells = forms.cells
    cell_of = np.repeat(np.arange(cells.n_cells), np.diff(cells.starts))
    # A carrier in no cell is like anyone else outside the region, and needs no place of its own.
    carriers, rows = np.unique(cells.rows, return_inverse=True)
    groups = groups[carriers].astype(np.uint32)
    lefts, rights = np.append(forms.left, forms.right), np.append(forms.right, forms.left)
    weights = np.tile(forms.weights, 2)
    mixed = lefts != rights

    # The usual slope of the score along a cell, and then along a carrier's value.
    spreads = np.sqrt(sum_by(cell_of, cells.coefficients**2, cells.n_cells))
    slopes = sum_by(lefts, np.abs(weights) * spreads[rights], cells.n_cells)
    pull = sum_by(rows, np.abs(cells.coefficients) * slopes[cell_of], len(carriers))
    can_move = pool.values[pool.starts[groups]] != pool.values[pool.starts[groups + 1] - 1]
    shares = np.where(can_move, _shares(pull / pull[can_move].mean()), 0)
    return Board(
        groups,
        Raffle.of(shares),
        Links.gather(rows, cell_of, cells.coefficients, len(carriers)),
        sum_by(lefts[~mixed], weights[~mixed] / 2, cells.n_cells),
        Links.gather(lefts[mixed], rights[mixed], weights[mixed], cells.n_cells),
    )


def swap_cost(board: Board) -> float:
    """The mean number of cells and products that a raffled carrier touches."""
    of_cells = 1 + np.diff(board.products.starts)[board.cells.targets]
    shares = np.repeat(board.raffle.shares, np.diff(board.cells.starts))
    return float(np.sum(shares * of_cells) / len(board.raffle.tickets))


def _shares(merits: Floats) -> Ints:
    """For merits whose mean is 1: a ticket for everyone, and about as many again by merit."""
    return 1 + np.rint(merits).astype(np.int64)
