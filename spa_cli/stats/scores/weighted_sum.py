"""WS, the weighted-sum test of Madsen and Browning (2009). It is one-sided."""

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.compiled import kernel
from spa_cli.stats.carriers import Carriers, starts_of, sum_by
from spa_cli.stats.forms import Cells
from spa_cli.stats.scores.direct import PreparedScore, Scorer, cell_sums
from spa_cli.stats.scores.marginal import allele_cells
from spa_cli.stats.scores.model import Design, Direct

_EQUAL_LOADS = 1 + 1e-12  # the same weights may have been added in another order


def ws(carriers: Carriers, design: Design) -> Direct:
    return _rank_sum(carriers) if design.binary else _weighted_burden(carriers)


def _rank_sum(carriers: Carriers) -> Direct:
    """The cases' sum of ranks, less its mean, when people are ranked by their weighted alleles.

    The weights come from the controls, so each arrangement has its own weights and ranks.
    """
    alleles = allele_cells(carriers)
    members, genotypes = _groups(carriers)
    sizes = np.diff(members.starts).astype(np.float64)

    def prepare(is_case: Floats) -> Scorer:
        cases = float(is_case.sum())
        controls = len(is_case) - cases

        def score(drawn: Floats) -> Floats:
            in_controls = carriers.allele_counts[:, None] - cell_sums(alleles, drawn)
            loads = cell_sums(genotypes, _weights(in_controls, controls)).T.copy()
            group_cases = cell_sums(members, drawn).T.copy()
            return _centred_rank_sums(loads, np.argsort(loads), group_cases, sizes, cases, controls)

        return score

    return PreparedScore(prepare, cost=8 * len(carriers.rows) + 200 * len(sizes))


def _weighted_burden(carriers: Carriers) -> Direct:
    """Without controls, the form of Price et al. (2010): everyone's frequencies, and no ranks."""
    weighted = _weights(carriers.allele_counts, carriers.n_samples)[carriers.variants]
    loads = sum_by(carriers.rows, weighted * carriers.copies, len(carriers.people))
    cell = Cells.single(loads / np.sqrt(np.sum(loads**2)))

    def prepare(trait: Floats) -> Scorer:
        mean, spread = trait.mean(), trait.std()
        return lambda drawn: cell_sums(cell, drawn - mean)[0] / spread

    return PreparedScore(prepare, cost=8 * len(loads))


def _weights(alleles: Floats, people: float) -> Floats:
    frequency = (alleles + 1) / (2 * people + 2)
    return 1 / np.sqrt(frequency * (1 - frequency))


def _groups(carriers: Carriers) -> tuple[Cells, Cells]:
    """Carriers who always tie, so that there is less to sort: their rows, and their variants.

    Those with the same copies of one variant and no other form a group. A co-carrier stands alone.
    """
    starts, entries = carriers.entries_by_carrier()
    first = entries[starts[:-1]]
    only_call = 2 * carriers.variants[first] + (carriers.copies[first] > 1)
    keys = np.where(carriers.variants_carried == 1, only_call, -1 - np.arange(len(first)))
    _, examples, groups = np.unique(keys, return_index=True, return_inverse=True)
    members = Cells.plain(starts_of(np.bincount(groups)), np.argsort(groups, kind="stable"))
    theirs = np.flatnonzero(np.isin(carriers.rows, examples))
    theirs = theirs[np.argsort(groups[carriers.rows[theirs]], kind="stable")]
    genotype_starts = starts_of(carriers.variants_carried[examples])
    return members, Cells(genotype_starts, carriers.variants[theirs], carriers.copies[theirs])


@kernel
def _centred_rank_sums(
    loads: Floats, order: Ints, group_cases: Floats, sizes: Floats, cases: float, controls: float
) -> Floats:
    """From arrangements × groups. Ties share their mean rank, and non-carriers tie for the lowest.

    Ranks are multiples of a half, so the sums are exact.
    """
    sums = np.empty(len(loads))
    for arrangement in range(len(loads)):
        load, ranked = loads[arrangement], order[arrangement]
        tied, tied_cases, tied_load = cases + controls, cases, 0.0
        for group in range(len(sizes)):
            tied -= sizes[group]
            tied_cases -= group_cases[arrangement, group]
        below = total = 0.0
        for group in ranked:
            if load[group] > tied_load * _EQUAL_LOADS:
                total += tied_cases * (below + tied / 2)
                below += tied
                tied, tied_cases, tied_load = 0.0, 0.0, load[group]
            tied += sizes[group]
            tied_cases += group_cases[arrangement, group]
        sums[arrangement] = total + tied_cases * (below + tied / 2) - cases * (cases + controls) / 2
    return sums
