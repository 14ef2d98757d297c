"""I3: the seven cells of each triple, by inclusion and exclusion from the sums that exist."""

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.stats.carriers import Carriers
from spa_cli.stats.forms import Forms, join_cells, products
from spa_cli.stats.scores.marginal import carrier_cells
from spa_cli.stats.scores.model import Design, NoScoreError, require_variants
from spa_cli.stats.scores.overlaps import shared_pairs, shared_triples

MAX_VARIANTS = 200  # every triple is visited once
_PARITY = np.array([1, -1, -1, 1, -1, 1, 1, -1])  # (−1) to the number of bits set


def i3(carriers: Carriers, design: Design) -> Forms:
    require_variants(carriers, 3)
    k = carriers.n_variants
    if k > MAX_VARIANTS:
        raise NoScoreError("too_many_variants", past_limit=True)
    triples, pairs = shared_triples(carriers), shared_pairs(carriers)
    cells = join_cells([carrier_cells(carriers), pairs.cells(carriers), triples.cells(carriers)])
    pair_cells = np.full((k, k), -1)
    pair_cells[tuple(pairs.variants)] = k + np.arange(len(pairs.sizes))
    shared = np.ascontiguousarray(triples.variants.T)
    keys, weights = _expand(pair_cells, shared, np.diff(cells.starts))
    return products(cells, keys // cells.n_cells, keys % cells.n_cells, weights)


@kernel
def _expand(pair_cells: Ints, shared: Ints, sizes: Ints) -> tuple[Ints, Floats]:
    """The terms of I3, keyed by left × cells + right. `shared` lists the last of the cells."""
    terms = {0: 0.0}
    # For each subset of the triple, as bits: the cell of those who carry it all, or -1.
    cell_of = np.full(8, -1)
    found = 0
    for i in range(len(pair_cells)):
        for j in range(i + 1, len(pair_cells)):
            for k in range(j + 1, len(pair_cells)):
                cell_of[1], cell_of[2], cell_of[4] = i, j, k
                cell_of[3], cell_of[5] = pair_cells[i, j], pair_cells[i, k]
                cell_of[6], cell_of[7] = pair_cells[j, k], -1
                if found < len(shared) and (i, j, k) == (
                    shared[found, 0], shared[found, 1], shared[found, 2]
                ):  # fmt: skip
                    cell_of[7] = len(sizes) - len(shared) + found
                    found += 1
                _add_triple(terms, cell_of, sizes)
    keys, weights = np.empty(len(terms), np.int64), np.empty(len(terms))
    for place, (key, weight) in enumerate(terms.items()):
        keys[place], weights[place] = key, weight
    return keys, weights


@inlined
def _add_triple(terms: dict[int, float], cell_of: Ints, sizes: Ints) -> None:
    anyone = -_signed_size(cell_of, sizes, 0)
    for exactly in range(1, 8):
        size = _signed_size(cell_of, sizes, exactly) if cell_of[exactly] >= 0 else 0
        if size == 0:
            continue
        weight = (anyone / size) ** 2
        for left in range(exactly, 8):
            if left & exactly != exactly or cell_of[left] < 0:
                continue
            for right in range(left, 8):
                if right & exactly == exactly and cell_of[right] >= 0:
                    key = cell_of[left] * len(sizes) + cell_of[right]
                    factor = _PARITY[left ^ right] * (1 if left == right else 2)
                    terms[key] = terms.get(key, 0.0) + factor * weight


@inlined
def _signed_size(cell_of: Ints, sizes: Ints, subset: int) -> int:
    """Inclusion and exclusion over the supersets: how many carry exactly this subset."""
    size = 0
    for superset in range(subset, 8):
        if superset & subset == subset and cell_of[superset] >= 0:
            size += _PARITY[superset ^ subset] * sizes[cell_of[superset]]
    return size
