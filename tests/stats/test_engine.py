from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from spa_cli.stats.permutation import engine, pvalues
from spa_cli.stats.permutation.pvalues import Estimate
from tests.stats import definitions
from tests.stats.helpers import permute, random_counts

PARTS = ["i1", "i2", "cocarrier", "burden"]
MINIMA = {"pstar": PARTS[:2], "omnibus": PARTS}
DRAWS = 200_000


def exact_p_values(g, y, arrangements, names, levels=None):
    """For each score, the p-value of every arrangement. The observed one comes first."""
    binary = set(y) == {0, 1}
    exact = {}
    for name in names:
        scores = [definitions.score(name, g, a - y.mean(), binary, levels) for a in arrangements]
        scores = np.array(scores)
        exact[name] = (scores[None, :] >= scores[:, None] - 1e-8).mean(axis=1)
    return exact


def assert_near(estimate, exact):
    assert estimate.p == pytest.approx(exact, abs=4.5 * np.sqrt(exact * (1 - exact) / DRAWS) + 1e-5)


def case_sets(people, cases):
    return [np.isin(np.arange(people), ill) * 1.0 for ill in combinations(range(people), cases)]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["binary", "decimals"])
def test_p_values_agree_with_full_enumeration(kind, seed):
    rng = np.random.default_rng(seed)
    if kind == "binary":
        arrangements = case_sets(11, 4)
    else:  # 0.1 + 0.2 ties with 0.3 + 0, but not in floating point
        arrangements = [np.array(each) for each in permutations([0.1, 0.2, 0.3, 0.0, 0.3, 0.7])]
    y = arrangements[0]
    g = random_counts(rng, len(y), 3, 0.2)
    g[0, :2] = 1

    (result,) = permute([g], y, [*MINIMA, *PARTS], permutations=DRAWS)

    exact = exact_p_values(g, y, arrangements, PARTS)
    for name in PARTS:
        assert_near(result.estimates[name], exact[name][0])
    for name, parts in MINIMA.items():
        best = np.min([exact[part] for part in parts], axis=0)
        # Sampled ranks can fall either side of the observed one where exact ones nearly tie.
        margin = 6 * np.sqrt(best[0] / DRAWS)
        least = np.mean(best < best[0] - margin)
        most = np.mean(best <= best[0] + margin)
        assert max(least, best[0]) - 0.005 <= result.estimates[name].p <= most + 0.005


def test_local_permutation_agrees_with_enumeration_inside_levels():
    g = random_counts(np.random.default_rng(5), 12, 3, 0.2)
    levels = np.repeat([0, 1], 6)
    arrangements = [np.concatenate([a, b]) for a in case_sets(6, 4) for b in case_sets(6, 1)]
    y = arrangements[0]
    (result,) = permute([g], y, ["gxe", "gxgxe"], levels=levels, permutations=DRAWS)
    for name, exact in exact_p_values(g, y, arrangements, ["gxe", "gxgxe"], levels).items():
        assert_near(result.estimates[name], exact[0])


@given(seed=st.integers(0, 2**32), count=st.integers(1, 60), distinct=st.integers(1, 30))
def test_the_minimum_counts_as_ranking_every_arrangement_does(seed, count, distinct):
    rng = np.random.default_rng(seed)
    scores = rng.integers(distinct, size=(3, count + 1))
    ranks = (scores[:, None, :] >= scores[:, :, None]).sum(axis=2).min(axis=0)
    noisy = scores + rng.normal(0, 1e-13, scores.shape)
    hits = pvalues.minimum_hits(noisy[:, 1:], noisy[:, 0], [1e-9] * 3, ranks[0] - 1)
    assert hits == np.sum(ranks[1:] <= ranks[0])


@pytest.mark.parametrize("hits", [0, 1, 37, 999, 1000])
def test_the_interval_is_clopper_and_pearsons(hits):
    estimate = pvalues.from_hits(hits, 1000)
    assert (estimate.low, estimate.high) == pytest.approx(binomtest(hits, 1000).proportion_ci())
    assert estimate.p == (hits + 1) / 1001
    assert estimate.method == ("permutation" if hits else "floor")


@pytest.mark.parametrize(
    ("tail", "hits", "expected"),
    [
        (Estimate(1e-12, 5e-13, 2e-12, "splitting"), 0, True),
        (Estimate(1e-12, 5e-13, 2e-12, "splitting"), 1, False),
        (Estimate(5e-6, 3e-6, 8e-6, "splitting"), 20, True),
        (Estimate(1e-4, 7e-5, 2e-4, "splitting"), 3, False),
        (Estimate(1e-17, 0, 1e-17, "floor"), 0, True),
        (Estimate(1e-17, 0, 1e-17, "floor"), 1, False),
        (Estimate(1e-4, 0, 1e-4, "floor"), 0, False),
    ],
)
def test_a_count_stands_against_a_tail_estimate_that_it_rules_out(tail, hits, expected):
    assert pvalues.improves_on(tail, hits, 1_000_000) == expected


def test_the_bound_is_capped_by_the_count():
    parts = [Estimate(2e-5, 1e-5, 3e-5, "splitting"), Estimate(0.1, 0.09, 0.11, "permutation")]
    counted = Estimate(2.2e-5, 1.4e-5, 3.3e-5, "permutation")
    assert pvalues.bound(parts, counted) == Estimate(3.3e-5, 1e-5, 3.3e-5, "bound")


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(11)
    matrices = [random_counts(rng, 400, variants, 0.02) for variants in rng.integers(1, 12, 30)]
    return matrices, rng.normal(size=400) + 0.25 * matrices[0].sum(axis=1)


def test_no_result_depends_on_threads_neighbours_or_memory(cohort, monkeypatch):
    matrices, y = cohort
    tests, settings = ["pstar", "i1", "omnibus"], {"max_permutations": 20_000}
    together = permute(matrices, y, tests, **settings)
    assert len({result.permutations for result in together}) > 2
    assert permute(matrices, y, tests, threads=3, **settings) == together
    assert [permute([g], y, tests, **settings)[0] for g in matrices] == together
    monkeypatch.setattr(engine, "_KEPT_SCORES", 20_000)
    assert permute(matrices[::-1], y, tests, **settings)[::-1] == together
    assert permute(matrices, y, tests, seed=2, **settings) != together


def test_stages_end_at_the_first_with_enough_hits(cohort):
    matrices, y = cohort
    for g, result in zip(matrices, permute(matrices, y, ["i1"]), strict=True):
        assert result.estimates["i1"].p * (result.permutations + 1) > 100.5
        assert permute([g], y, ["i1"], permutations=result.permutations) == [result]
        if result.permutations > engine.FIRST_STAGE:
            (before,) = permute([g], y, ["i1"], permutations=result.permutations // 2)
            assert before.estimates["i1"].p * (before.permutations + 1) < 100.5


def test_fixed_permutations_report_the_floor():
    g = np.zeros((200, 2), int)
    g[:15, 0] = g[15:30, 1] = 1
    (result,) = permute([g], np.arange(200) < 30, ["pstar", "i1"], permutations=999)
    assert (result.estimates["i1"].p, result.scores["pstar"]) == (0.001, 0.001)
    for estimate in result.estimates.values():
        assert (estimate.method, estimate.low) == ("floor", 0)


def test_a_minimum_of_one_part_is_that_part(cohort):
    matrices, y = cohort
    (result,) = permute([matrices[1][:, :1]], y, ["pstar"])
    assert result.estimates["pstar"] == result.estimates["i1"]
    assert result.absent == {"i2": "too_few_variants"}
