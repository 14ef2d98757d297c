"""RB, the replication-based test of Ionita-Laza et al. (2011)."""

import numpy as np
from scipy.special import gammaln

from spa_cli.arrays import Floats
from spa_cli.stats.carriers import Carriers, starts_of
from spa_cli.stats.scores.direct import PreparedScore, Scorer, cell_sums, column_totals
from spa_cli.stats.scores.marginal import allele_cells
from spa_cli.stats.scores.model import Design, Direct


def rb(carriers: Carriers, design: Design) -> Direct:
    """The evidence of the variants that lean to cases, or of those that lean to controls."""
    cells = allele_cells(carriers)
    counts, of_variants = np.unique(carriers.allele_counts.astype(np.int64), return_inverse=True)
    table_starts = starts_of(counts + 1)[of_variants, None]

    def prepare(is_case: Floats) -> Scorer:
        cases = int(is_case.sum())
        controls = len(is_case) - cases
        risk = np.concatenate([_evidence(count, cases, controls) for count in counts])
        protection = np.concatenate([_evidence(count, controls, cases)[::-1] for count in counts])

        def score(drawn: Floats) -> Floats:
            places = table_starts + cell_sums(cells, drawn).astype(np.int64)
            return np.maximum(column_totals(risk[places]), column_totals(protection[places]))

        return score

    return PreparedScore(prepare, cost=4 * len(carriers.rows) + 50 * carriers.n_variants)


def _evidence(alleles: int, ours: int, others: int) -> Floats:
    """For each number of a variant's alleles in one group: −log P(so many here, so few there).

    The two counts are Poisson, with means in proportion to the groups' sizes. The evidence is 0
    unless the variant is more frequent here. Logarithms keep a large count from underflowing.
    """
    share = ours / (ours + others)
    # Past twice the mean each term is under half the last, so 60 more exhaust a double.
    log_here = _log_poisson(alleles * share, 2 * alleles + 60)
    log_at_least = np.logaddexp.accumulate(log_here[::-1])[::-1][: alleles + 1]
    log_at_most = np.logaddexp.accumulate(_log_poisson(alleles * (1 - share), alleles))[::-1]
    here = np.arange(alleles + 1)
    return np.where(here * others > (alleles - here) * ours, -log_at_least - log_at_most, 0.0)


def _log_poisson(mean: float, most: int) -> Floats:
    counts = np.arange(most + 1)
    return counts * np.log(mean) - mean - gammaln(counts + 1)
