"""How much of a score each variant gives. The terms add up to the observed score, or to its root.

A sum of squares over variants has a term for each. Any other score is split among the carriers, by
Euler's theorem, and each carrier's part among their variants. A term can then be negative, as for
a variant that works against the others in a burden.
"""

import numpy as np

from spa_cli.arrays import Floats
from spa_cli.stats.carriers import Carriers, sum_by
from spa_cli.stats.forms import Forms
from spa_cli.stats.scores.gene import VARIANCES, Kind, Part, driver
from spa_cli.stats.scores.model import Design, cell_sums, weights_or_ones
from spa_cli.stats.scores.registry import SCORES

# Their cells are the variants in order, once or for each level of the environment.
_BY_VARIANT = ("i1", "skat", "cocarrier", "gxe", "gxe_global")


def score_terms(name: str, carriers: Carriers, design: Design, residuals: Floats) -> Floats | None:
    """From the carriers' residuals. None for a score that is no quadratic form."""
    forms = SCORES[name].build(carriers, design)
    if not isinstance(forms, Forms):
        return None
    cells, count = forms.cells, carriers.n_variants
    sums = cell_sums(cells, residuals[:, np.newaxis])[:, 0]
    left, right = forms.weights * sums[forms.left], forms.weights * sums[forms.right]
    if name in _BY_VARIANT:
        return sum_by(forms.left % count, left * sums[forms.right], count)
    slopes = (sum_by(forms.left, right, len(sums)) + sum_by(forms.right, left, len(sums))) / 2
    of_entries = cells.coefficients * np.repeat(slopes, np.diff(cells.starts))
    of_carriers = residuals * sum_by(cells.rows, of_entries, len(residuals))
    weights = weights_or_ones(carriers) if SCORES[name].weighted else np.ones(count)
    return _among_variants(carriers, of_carriers, weights)


def part_terms(part: Part, carriers: Carriers, residuals: Floats) -> Floats:
    """For a part of --gene-p, over the variants of all the masks."""
    weights = np.zeros(carriers.n_variants)
    weights[part.variants] = 1 if part.weights is None else part.weights
    if part.members is not None:
        residuals = residuals * part.members
    if part.weights is None:
        return _among_variants(carriers, residuals, weights)
    if part.kind == Kind.SINGLE_VARIANT:
        return 1.0 * (np.arange(len(weights)) == driver(carriers, part, residuals))
    sums = sum_by(carriers.variants, carriers.copies * residuals[carriers.rows], len(weights))
    return weights * (sums**2 if part.kind in VARIANCES else sums)


def shares_of(terms: Floats) -> Floats:
    return terms / (terms.sum() or np.nan)


def _among_variants(carriers: Carriers, of_carriers: Floats, weights: Floats) -> Floats:
    claims = weights[carriers.variants] * carriers.copies
    totals = sum_by(carriers.rows, claims, len(of_carriers))
    each = of_carriers / np.where(totals > 0, totals, 1)
    return sum_by(carriers.variants, claims * each[carriers.rows], carriers.n_variants)
