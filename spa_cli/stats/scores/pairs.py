"""I2, at the cost of the pairs that someone carries rather than of all pairs."""

import numpy as np

from spa_cli.stats.carriers import Carriers, sum_by
from spa_cli.stats.forms import Cells, Forms, join_cells, products
from spa_cli.stats.scores.marginal import carrier_cells
from spa_cli.stats.scores.model import Design, require_variants
from spa_cli.stats.scores.overlaps import shared_pairs


def i2(carriers: Carriers, design: Design) -> Forms:
    """Σ a_i S_i² − 2 Σ S_i T_i + Σ c_ij B_ij², where B_ij sums over the carriers of both i and j.

    With n people in a pair's three cells and u in "i only", that cell adds α (S_i − B_ij)², where
    α = n²/u². Gathering these over j gives a_i = Σ α and T_i = Σ α B_ij. A pair that nobody
    carries has B_ij = 0 and adds to a_i alone, in closed form.
    """
    require_variants(carriers, 2)
    k, m = carriers.n_variants, carriers.sizes.astype(np.float64)
    pairs = shared_pairs(carriers)
    both = pairs.sizes
    unshared_size = m[pairs.variants].sum(axis=0)
    n_squared = (unshared_size - both) ** 2

    # Σ (m_i + m_j)² over j ≠ i, less the shared pairs: whole numbers, so nothing cancels inexactly.
    apart = (k - 4) * m**2 + 2 * m * m.sum() + np.sum(m**2)
    a = np.zeros(k)
    t_coefficients = np.zeros(len(carriers.rows))
    c = n_squared / both**2
    for variants, entries in zip(pairs.variants, pairs.entries, strict=True):
        only = m[variants] - both
        alpha = np.where(only > 0, n_squared / np.maximum(only, 1) ** 2, 0)
        apart -= sum_by(variants, unshared_size**2, k)
        a += sum_by(variants, alpha, k)
        t_coefficients += sum_by(entries, np.repeat(alpha, both), len(t_coefficients))
        c += alpha
    a += apart / np.maximum(m, 1) ** 2

    t_cells = Cells(carriers.starts, carriers.rows, t_coefficients)
    s, t, b = np.split(np.arange(2 * k + len(both), dtype=np.int32), [k, 2 * k])
    return products(
        join_cells([carrier_cells(carriers), t_cells, pairs.cells(carriers)]),
        left=np.concatenate([s, s, b]),
        right=np.concatenate([s, t, b]),
        weights=np.concatenate([a, np.full(k, -2.0), c]),
    )
