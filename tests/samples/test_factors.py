import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.samples import cross
from spa_cli.samples.model import Factor, quantile_bins


@given(st.lists(st.tuples(*[st.integers(0, 2)] * 3), min_size=1), st.integers(1, 3))
def test_cross_has_the_sorted_combinations_that_occur(rows, count):
    rows = [row[:count] for row in rows]
    crossed = cross([Factor(codes, ("a", "b", "c")) for codes in np.array(rows).T])
    occurring = sorted(set(rows))
    assert crossed.codes.tolist() == [occurring.index(row) for row in rows]
    assert crossed.levels == tuple(" & ".join("abc"[code] for code in row) for row in occurring)


@given(st.lists(st.integers(0, 12), min_size=1), st.integers(2, 6))
def test_a_value_goes_to_the_bin_of_its_middle_rank(values, bins):
    middles = [sum(other < value for other in values) + values.count(value) / 2 for value in values]
    raw = [middle * bins // len(values) for middle in middles]
    factor = quantile_bins(np.array(values, dtype=float), bins)
    assert factor.codes.tolist() == [sorted(set(raw)).index(place) for place in raw]
    assert len(factor.levels) == len(set(raw))


def test_distinct_values_fill_bins_evenly():
    factor = quantile_bins(np.arange(9.0), 3)
    assert factor.levels == ("0 to 2", "3 to 5", "6 to 8")
