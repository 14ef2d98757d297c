"""SKAT's linear and quadratic kernels (Wu et al. 2011), as sums over cells."""

from spa_cli.arrays import Floats
from spa_cli.stats.carriers import Carriers
from spa_cli.stats.forms import Forms, add, squares
from spa_cli.stats.scores.marginal import allele_cells
from spa_cli.stats.scores.model import Design
from spa_cli.stats.scores.overlaps import shared_pairs
from spa_cli.stats.weights import beta_weights


def skat(carriers: Carriers, design: Design) -> Forms:
    return squares(allele_cells(carriers), _squared_weights(carriers))


def skatint(carriers: Carriers, design: Design) -> Forms:
    """r′Kr = (Σr)² + 2 Σ b_i² D_i² + Σ b_i² b_j² (Σ g_i g_j r)² over all i and j, and Σr = 0."""
    weights, linear = _squared_weights(carriers), allele_cells(carriers)
    pairs = shared_pairs(carriers)
    same = linear._replace(coefficients=carriers.copies**2)
    mixed = pairs.cells(carriers)._replace(coefficients=carriers.copies[pairs.entries].prod(axis=0))
    return add(
        [
            squares(linear, 2 * weights),
            squares(same, weights**2),
            squares(mixed, 2 * weights[pairs.variants].prod(axis=0)),
        ]
    )


def _squared_weights(carriers: Carriers) -> Floats:
    return (beta_weights(carriers.maf) if carriers.weights is None else carriers.weights) ** 2
