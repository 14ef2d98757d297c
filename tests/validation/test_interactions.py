import numpy as np
import pytest

from validation import interactions, interactions_power
from validation.interactions_scenarios import SCENARIOS, TESTS, TRAITS


@pytest.fixture(scope="module")
def sliver():
    return interactions.null_round(seed=7, number=0, trials=8)


def test_main_effects_set_off_the_control_and_not_the_tests(sliver):
    tested, control = sliver[..., : len(TESTS)], sliver[1:, ..., -1]
    tested, control = tested[~np.isnan(tested)], control[~np.isnan(control)]
    assert len(tested) > 500
    assert 0.02 < np.mean(tested <= 0.05) < 0.08
    assert tested.min() > 1e-5
    assert np.mean(control <= 0.05) > 0.6
    assert "| all | " in interactions.null_table(sliver)


def test_the_verdict_sees_a_slight_excess_and_a_control_that_shows_nothing():
    null = np.random.default_rng(1).random((len(SCENARIOS), len(TRAITS), 1_500, len(TESTS) + 1))
    assert len(interactions.failures(null)) == len(SCENARIOS) - 1
    null[..., -1] = 0
    assert interactions.failures(null) == []
    null[2, 1, :10, 0] = 5e-4
    assert any(f"{SCENARIOS[2].name}, skewed" in each for each in interactions.failures(null))


def test_opposite_interactions_are_found_more_often_than_by_the_regression():
    study, rng = interactions_power.STUDIES[1], np.random.default_rng(7)
    found = np.array([interactions_power.trial(rng, study) for _ in range(25)])
    ours, theirs = np.mean(found <= 0.05, axis=0)
    assert study.both_ways
    assert ours > theirs + 0.3
