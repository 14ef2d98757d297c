"""VT, the variable-threshold test of Price et al. (2010)."""

import numpy as np

from spa_cli.arrays import Floats
from spa_cli.stats.carriers import Carriers, starts_of, sum_by
from spa_cli.stats.forms import Cells
from spa_cli.stats.scores.direct import PreparedScore, Scorer, cell_sums
from spa_cli.stats.scores.model import Design, Direct


def vt(carriers: Carriers, design: Design) -> Direct:
    """The largest z of the burdens of variants up to each allele count. It is one-sided."""
    counts, of_variants = np.unique(carriers.allele_counts, return_inverse=True)
    thresholds = of_variants[carriers.variants]  # the first at which each entry is let in
    order = np.argsort(thresholds, kind="stable")
    let_in = Cells(starts_of(np.bincount(thresholds)), carriers.rows[order], carriers.copies[order])
    norms = np.sqrt(np.cumsum(sum_by(thresholds, carriers.copies**2, len(counts))))

    def prepare(residuals: Floats) -> Scorer:
        spreads = (residuals.std() * norms)[:, None]
        return lambda drawn: (np.cumsum(cell_sums(let_in, drawn), axis=0) / spreads).max(axis=0)

    return PreparedScore(prepare, cost=4 * len(carriers.rows) + 50 * len(counts))
