import numpy as np
import pytest
from scipy import stats

from spa_cli.stats.inflation import band, expected_p, inflation


@pytest.mark.parametrize("factor", [0.5, 1, 1.3])
def test_scaled_statistics_give_their_scale(factor):
    p = stats.chi2.sf(factor * stats.chi2.isf(expected_p(1001), 1), 1)
    assert inflation(p).factor == pytest.approx(factor)


def test_the_band_and_the_range_hold_95_percent_of_null_scans():
    scans = np.sort(np.random.default_rng(1).random((4000, 41)))
    low, high = band(np.arange(1.0, 42), 41)
    assert np.mean((low < scans) & (scans < high), axis=0) == pytest.approx(0.95, abs=0.015)
    inside = [each.low < each.factor < each.high for each in map(inflation, scans)]
    assert np.mean(inside) == pytest.approx(0.95, abs=0.015)
