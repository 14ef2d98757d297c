import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.stats.null.risk_bins import SMALLEST_BIN, split


def in_one_group(fitted):
    return split(np.zeros(len(fitted), int), np.asarray(fitted, float))


@given(st.integers(0, 2**32 - 1), st.integers(5, 2000), st.integers(1, 5), st.integers(0, 3))
def test_bins_are_runs_of_one_group_that_keep_equal_values_together(seed, size, count, decimals):
    rng = np.random.default_rng(seed)
    groups, exact = rng.permutation(size) % count, rng.normal(size=size).round(decimals)
    bins = split(groups, exact + rng.normal(0, 1e-13, size))
    assert np.array_equal(bins, split(groups, exact))
    assert set(np.diff(bins[np.lexsort((exact, groups))])) <= {0, 1}
    assert bins.min() == 0
    assert len(set(zip(bins, groups, strict=True))) == bins.max() + 1
    assert len(set(zip(groups, exact, bins, strict=True))) == len(
        set(zip(groups, exact, strict=True))
    )
    assert np.all(np.bincount(bins)[bins] >= np.minimum(SMALLEST_BIN, np.bincount(groups)[groups]))


def test_bins_are_finest_at_the_extremes_and_more_in_a_larger_cohort():
    sizes = np.bincount(in_one_group(np.arange(10_000)))
    assert len(sizes) == 30
    assert max(sizes[0], sizes[-1]) < 10
    assert len(np.bincount(in_one_group(np.arange(100_000)))) > 50


def test_a_small_category_between_large_ones_has_its_own_bin():
    categories = np.repeat([0, 1, 2], [4_000, 12, 6_000])
    assert np.array_equal(in_one_group(categories), categories)


def test_a_small_group_stays_whole():
    assert not in_one_group(np.arange(19)).any()
