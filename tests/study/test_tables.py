import numpy as np
import pytest

from fecstream.study.tables import Point, fitted_exponent, mean_point, median_point, rate_point


def test_a_mean_comes_with_its_interval():
    point = mean_point("band", 1, np.array([1.0, 3.0] * 50))
    assert point[2:] == pytest.approx((100, 2, 1.803, 2.197), abs=1e-3)


def test_a_median_and_its_interval_ignore_a_wild_sample():
    point = median_point("band", 1, np.array([*range(100), 1e9]))
    assert point[2:] == pytest.approx((101, 50, 40.25, 59.75), abs=0.01)


def test_a_rate_comes_with_wilsons_interval():
    assert rate_point("band", 1, 10, 100)[3:] == pytest.approx((0.1, 0.0552, 0.1744), abs=1e-4)


def test_no_failures_bound_the_rate_only_from_above():
    assert rate_point("band", 1, 0, 10**6)[3:] == pytest.approx((0, 0, 3.84e-6), rel=1e-2)


def test_the_exponent_of_a_power_law_is_found():
    curve = [Point("band", k, 1, 7 * k**1.5, 0, 0) for k in (10, 300, 5000)]
    assert fitted_exponent(curve) == pytest.approx(1.5)
