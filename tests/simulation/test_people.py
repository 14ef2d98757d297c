"""The generator against Table S1, written out term by term."""

from itertools import product
from math import log, log10

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binom, chisquare

from spa_cli.errors import UsageError
from spa_cli.simulation.scenarios import (
    LOG_ODDS,
    SCENARIOS,
    SLOPES,
    PlantedRegion,
    draw_counts,
    draw_people,
)


def table_s1(name, x, maf, exposed, binary):
    """The genetic terms for one person. Variants count from 1, as in the paper."""
    x, maf = [None, *x], [None, *maf]

    def marginal(first, last):
        unit = log(5) / 4 if binary else 0.4
        return sum(abs(log10(maf[i])) * unit * x[i] for i in range(first, last + 1))

    def pairs(middle, last):
        both = product(range(1, middle + 1), range(middle + 1, last + 1))
        return sum((log(5) if binary else 1.5) * (-1) ** i for i, j in both if x[i] and x[j])

    return {
        "null1": 0,
        "null2": 0,
        "1": (log(3) if binary else 0.8) * sum(x[1:6]),
        "2": marginal(1, 5),
        "3": marginal(1, 5) - marginal(6, 10),
        "4": pairs(5, 10),
        "5": pairs(6, 15),
        "6": 0.1 * (marginal(1, 2) - marginal(3, 5)) + pairs(6, 15),
        "7": exposed * marginal(1, 5),
        "8": exposed * (marginal(1, 5) - marginal(6, 10)),
    }[name]


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("name", SCENARIOS)
def test_effects_follow_table_s1(name, binary):
    rng = np.random.default_rng(1)
    counts = rng.binomial(2, 0.3, (20, 40)).astype(np.int8)
    maf, exposed = rng.uniform(1e-4, 0.01, 20), rng.integers(2, size=40)
    scenario = SCENARIOS[name]
    sizes = LOG_ODDS if binary else SLOPES
    people = zip(counts.T.tolist(), exposed, strict=True)
    assert scenario.effect(counts[: scenario.n_causal], maf, exposed, sizes) == pytest.approx(
        [table_s1(name, x, maf, own, binary) for x, own in people]
    )


def test_genotypes_are_in_hardy_weinberg_equilibrium():
    maf, people = np.array([0.01, 0.2, 0.5]), 200_000
    counts = draw_counts(np.random.default_rng(1), maf, people).toarray()
    for variant, frequency in zip(counts, maf, strict=True):
        expected = people * binom.pmf([0, 1, 2], 2, frequency)
        assert chisquare(np.bincount(variant), expected).pvalue > 1e-3
    assert abs(np.corrcoef(counts) - np.eye(3)).max() < 0.01


def test_sparse_and_dense_draws_agree():
    maf = np.array([0.3, 1e-9, 0.05])
    sparse = draw_counts(np.random.default_rng(1), maf, 500)
    rng, alleles = np.random.default_rng(1), np.zeros((3, 1_000), int)
    for variant, hits in zip(alleles, rng.poisson(-np.log1p(-maf) * 1_000), strict=True):
        variant[rng.integers(1_000, size=hits)] = 1
    dense = alleles.reshape(3, 500, 2).sum(2)
    assert np.array_equal(sparse.toarray(), dense)
    assert np.array_equal(np.diff(sparse.indptr), np.count_nonzero(dense, axis=1))


def test_cases_and_controls_follow_bayes_rule():
    maf = np.full(5, 0.05)
    people = draw_people(
        np.random.default_rng(1), [PlantedRegion(SCENARIOS["7"], maf)], 20_001, binary=True
    )
    assert people.trait.sum() == 10_000
    exposed, alleles = np.mgrid[:2, :11]
    prior = binom.pmf(alleles, 10, 0.05)
    risk = expit(log(1 / 99) + exposed * (log(2) + alleles * -log10(0.05) * log(5) / 4))
    cells = 4 * people.exposed + np.minimum(people.causal_counts[0].sum(0), 3)
    for status, joint in (1, prior * risk), (0, prior * (1 - risk)):
        seen = np.bincount(cells[people.trait == status])
        expected = np.add.reduceat(joint, range(4), axis=1).ravel() / joint.sum()
        assert chisquare(seen, expected * seen.sum()).pvalue > 1e-3


def test_planted_regions_add_up_in_a_quantitative_trait():
    planted = [PlantedRegion(SCENARIOS["1"], np.full(5, 0.1), scale) for scale in (1, 2)]
    people = draw_people(np.random.default_rng(1), planted, 100_000, binary=False)
    burdens = [counts.sum(0) for counts in people.causal_counts]
    design = np.column_stack([*people.covariates.values(), *burdens, people.exposed])
    slopes, [squares], *_ = np.linalg.lstsq(design, people.trait)
    assert slopes == pytest.approx([0.5, 0.5, 0.8, 1.6, 0], abs=0.03)
    assert squares / 100_000 == pytest.approx(1, abs=0.02)


def test_a_population_without_controls_is_refused():
    planted = [PlantedRegion(SCENARIOS["1"], np.full(5, 0.5), 100)] * 3
    with pytest.raises(UsageError, match="Hardly anyone in this population is a control"):
        draw_people(np.random.default_rng(1), planted, 1_000, binary=True)
