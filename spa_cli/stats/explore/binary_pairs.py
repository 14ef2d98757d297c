"""Whether co-carriers are cases more or less often than the product of two odds ratios predicts.

The test conditions on the number of cases among each variant's carriers and in the whole cohort.
That removes both separate effects without estimating them, so empty and tiny cells do no harm.
Without covariates it is the exact test of no three-way interaction in a 2 × 2 × 2 table.
"""

from math import exp, lgamma, log, log1p

import numpy as np
from scipy.special import logit

from spa_cli.arrays import Floats, Ints
from spa_cli.compiled import kernel
from spa_cli.stats.explore.pairs import A_ONLY, B_ONLY, BOTH, NEITHER, SIGNS, Evidence, Pairs
from spa_cli.stats.null.least_squares import renumbered

_CLASS_WIDTH = 0.2  # people this close in log odds are given their mean risk
_CONVERGED = 1e-10
_MOST_STEPS = 1_000


def binary_evidence(pairs: Pairs, trait: Floats, risks: Floats) -> Evidence:
    """People whose null risk is 0 or 1 say nothing of an effect, and are expected as they are."""
    uncertain = risks != trait
    classes = np.full(len(trait), -1, np.int64)
    classes[uncertain] = renumbered(np.round(logit(risks[uncertain]) / _CLASS_WIDTH))
    in_cohort = np.bincount(classes[uncertain]).astype(np.float64)
    log_odds = logit(np.bincount(classes[uncertain], risks[uncertain]) / in_cohort)

    carriers = pairs.carriers
    of_entries = classes[carriers.people[carriers.rows]]
    in_variants = np.zeros((carriers.n_variants, len(log_odds)))
    np.add.at(in_variants, (carriers.variants[of_entries >= 0], of_entries[of_entries >= 0]), 1)

    expected, p = _test_pairs(
        (pairs.overlaps.variants.astype(np.int64, order="C"), pairs.overlaps.starts),
        (in_cohort, in_variants, classes[pairs.members]),
        pairs.sums(trait * uncertain),
        log_odds,
    )
    return Evidence((expected + pairs.sums(trait * ~uncertain)[BOTH]) / pairs.sizes[BOTH], p)


@kernel
def _test_pairs(
    pairs: tuple[Ints, Ints], classes: tuple[Floats, Floats, Ints], cases: Floats, log_odds: Floats
) -> tuple[Floats, Floats]:
    """The cases expected among each pair's co-carriers, and the p-value."""
    (variants, starts), (in_cohort, in_variants, of_members) = pairs, classes
    expected, p = np.full(len(starts) - 1, np.nan), np.full(len(starts) - 1, np.nan)
    cells = np.empty((4, len(log_odds)))  # people, by cell and class of risk
    for pair in range(len(p)):
        cells[BOTH] = 0
        for member in range(starts[pair], starts[pair + 1]):
            if of_members[member] >= 0:
                cells[BOTH, of_members[member]] += 1
        for kind in range(len(log_odds)):
            a, b = in_variants[variants[0, pair], kind], in_variants[variants[1, pair], kind]
            cells[A_ONLY, kind] = a - cells[BOTH, kind]
            cells[B_ONLY, kind] = b - cells[BOTH, kind]
            cells[NEITHER, kind] = in_cohort[kind] - a - b + cells[BOTH, kind]
        if min(cells[A_ONLY].sum(), cells[B_ONLY].sum(), cells[BOTH].sum(), cells[NEITHER].sum()):
            expected[pair] = _predicted_cases(cells, cases[:, pair], log_odds)
            p[pair] = _mid_p(cells, cases[:, pair], log_odds)
    return expected, p


@kernel
def _predicted_cases(cells: Floats, cases: Floats, log_odds: Floats) -> float:
    """Each other cell gets one more person, at its null risk, so that no effect is infinite."""
    shift = 0.0
    for cell in A_ONLY, B_ONLY, NEITHER:
        size = cells[cell].sum()
        share = (cases[cell] + _cases_at(cells[cell], log_odds, 0.0) / size) / (size + 1)
        shift -= SIGNS[cell] * _shift_to(cells[cell], log_odds, share)
    return _cases_at(cells[BOTH], log_odds, shift)


@kernel
def _mid_p(cells: Floats, cases: Floats, log_odds: Floats) -> float:
    """A case more among the co-carriers is one fewer in each "only" cell, one more in neither."""
    seen = int(cases[BOTH])
    chances = np.zeros(int(cells[BOTH].sum()) + 1)
    for count in range(len(chances)):
        for cell in range(4):
            moved = cases[cell] + SIGNS[cell] * (count - seen)
            chances[count] += _log_ways(cells[cell], log_odds, moved)
    highest, fewer, more = chances.max(), 0.0, 0.0
    for count in range(len(chances)):
        chance = exp(chances[count] - highest) / (2 if count == seen else 1)
        fewer += chance * (count <= seen)
        more += chance * (count >= seen)
    return 2 * min(fewer, more) / (fewer + more)


@kernel
def _log_ways(people: Floats, log_odds: Floats, cases: float) -> float:
    """The log of the product of the cases' odds, summed over every choice of that many cases.

    It is the binomial coefficient, times the ratio of the sum's tilted normal approximation to
    that of the coefficient. This is exact for equal odds, and when everyone or no one is a case.
    """
    size = people.sum()
    if cases < 0 or cases > size:
        return -np.inf
    if cases == 0 or cases == size:
        return (people * log_odds).sum() if cases else 0.0
    shift = _shift_to(people, log_odds, cases / size)
    total = lgamma(size + 1) - lgamma(cases + 1) - lgamma(size - cases + 1)
    total += cases * (log(cases / size) - shift) + (size - cases) * log1p(-cases / size)
    variance = 0.0
    for kind in range(len(people)):
        if people[kind]:
            odds = exp(log_odds[kind] + shift)
            total += people[kind] * log1p(odds)
            variance += people[kind] * odds / (1 + odds) ** 2
    return total - log(variance / (cases * (1 - cases / size))) / 2


@kernel
def _shift_to(people: Floats, log_odds: Floats, share: float) -> float:
    """What to add to everyone's log odds to give that share of cases. No step overshoots."""
    size, shift = people.sum(), 0.0
    for _ in range(_MOST_STEPS):
        now = _cases_at(people, log_odds, shift) / size
        gap = log(share / now) - log((1 - share) / (1 - now))
        shift += gap
        if size * gap * gap < _CONVERGED:
            break
    return shift


@kernel
def _cases_at(people: Floats, log_odds: Floats, shift: float) -> float:
    total = 0.0
    for kind in range(len(people)):
        if people[kind]:
            total += people[kind] / (1 + exp(-log_odds[kind] - shift))
    return total
