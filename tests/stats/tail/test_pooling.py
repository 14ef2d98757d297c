import numpy as np
import pytest
from scipy.stats import sem, t

from spa_cli.stats.permutation.pvalues import Estimate
from spa_cli.stats.tail.splitting import FIRST_SIZE, FLOOR, RUNS, Run, next_size, pooled

ROOM = 10**6


def runs_of(p_values, size=FIRST_SIZE):
    return [Run(size, p, p) for p in p_values]


def test_the_interval_is_students_on_the_log_scale_stretched_upwards():
    p_values = np.array([1, 9, 2, 14, 3, 1, 7, 5]) * 1e-10
    estimate = pooled(runs_of(p_values))
    margin = np.exp(t.ppf(0.975, 7) * sem(p_values) / p_values.mean())
    found = np.array([estimate.low, estimate.p, estimate.high]) / p_values.mean()
    assert found == pytest.approx([1 / margin, 1, margin**1.5])


def test_runs_that_agree_by_luck_still_have_an_interval():
    estimate = pooled(runs_of([1e-10] * RUNS))
    assert 1.4 < estimate.p / estimate.low < 1.7


def test_runs_count_by_their_size_and_a_lost_one_as_zero():
    runs = [*runs_of([4e-9], size=384), Run(128, 0.0, 1e-7)]
    assert pooled(runs).p / 3e-9 == pytest.approx(1)


def test_runs_that_agree_end_the_search():
    assert next_size(runs_of([1e-9, 1.2e-9] * 4), ROOM) == 0


@pytest.mark.parametrize(
    ("room", "expected"), [(ROOM, [128, 512, 2048, 2048]), (301, [128, 300, 300, 300])]
)
def test_runs_that_disagree_grow_within_bounds(room, expected):
    runs, sizes = [], []
    while size := next_size(runs, room):
        sizes.append(size)
        runs += runs_of([1e-9 * 1e3 ** len(sizes) / 1e12] + [1e-30] * (RUNS - 1), size)
    assert sizes == expected


def test_runs_under_the_floor_end_the_search():
    runs = [Run(FIRST_SIZE, 0.0, 1e-54)] * RUNS
    assert next_size(runs, ROOM) == 0
    assert pooled(runs) == Estimate(FLOOR, 0.0, FLOOR, "floor")


def test_stalled_runs_try_again_and_give_only_an_upper_limit():
    runs = [Run(FIRST_SIZE, 0.0, 1e-17)] * RUNS
    assert next_size(runs, ROOM) > FIRST_SIZE
    assert pooled(runs) == Estimate(1e-17, 0.0, 1e-17, "floor")
