import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dstorm.analysis.statistics import Sample, estimate, log_slope, run_average
from dstorm.analysis.window import in_window
from dstorm.base.quantities import COSTS, METRICS


def test_the_interval_is_scipys():
    values = np.random.default_rng(0).normal(3, 2, 7)
    found, wanted = estimate(values), stats.ttest_1samp(values, 0).confidence_interval()
    assert (found.mean, found.std) == pytest.approx((values.mean(), values.std(ddof=1)))
    assert (found.low, found.high) == pytest.approx(wanted)


def test_equal_values_have_no_spread_and_huge_ones_do_not_overflow():
    assert estimate([76.38] * 10).std == 0
    assert estimate([1e200, 3e200]).std == pytest.approx(2**0.5 * 1e200)


def test_what_is_missing_says_why():
    assert (estimate([2.0]).mean, estimate([2.0]).why) == (2.0, "one seed")
    assert not estimate([2.0]).has_interval
    assert estimate([1, np.inf, 2]).why == "not finite in 1 of 3"
    assert Sample({0: 1.0}).minus(Sample({1: 1.0})).estimate().why == "no shared seed"
    assert Sample(why="diverged").minus(Sample({1: 1.0})).estimate().why == "diverged"


def test_differences_are_paired_by_seed_and_not_by_position():
    found = Sample({0: 9.0, 1: 1.0, 2: 5.0, 3: 2.0}).minus(Sample({3: 1.5, 2: 4.0, 1: 0.8, 7: 0.0}))
    wanted = stats.ttest_rel([1, 5, 2], [0.8, 4, 1.5]).confidence_interval()
    assert (found.estimate().low, found.estimate().high) == pytest.approx(wanted)


def test_the_slope_is_scipys():
    x = np.array([1, 2, 4, 8, 16.0])
    y = x ** (-2 / 3) * np.exp(np.random.default_rng(0).normal(0, 0.1, 5))
    found, wanted = log_slope(x, y), stats.linregress(np.log(x), np.log(y))
    assert found.mean == pytest.approx(wanted.slope)
    assert found.high - found.mean == pytest.approx(stats.t.ppf(0.975, 3) * wanted.stderr)
    assert log_slope([1, 10], [1, 100]).mean == pytest.approx(2)
    assert not log_slope([1, 10], [1, 100]).has_interval
    assert not log_slope([3, 3], [1, 2]).known


@given(st.dictionaries(st.integers(1, 200), st.floats(0, 10), min_size=1))
def test_the_run_average_is_the_mean_over_every_iteration_but_the_last(records):
    k, values = np.array(sorted({0: 1.0, **records}.items())).T
    assert run_average(k, values) == pytest.approx(np.interp(np.arange(k[-1]), k, values).mean())


@pytest.mark.parametrize(
    ("window", "wanted"),
    [
        (None, [80, 90, 100]),
        ({"passes": None, "iterations": None}, [80, 90, 100]),
        ({"passes": [10, 20], "iterations": None}, [20, 30, 40]),
        ({"passes": None, "iterations": [10, 20]}, [10, 20]),
        ({"passes": [60, 70]}, []),
    ],
)
def test_a_window_includes_its_ends(window, wanted):
    k = np.arange(0, 101, 10)
    assert list(k[in_window({"iteration": k, "passes": k / 2}, window)]) == wanted


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("train_loss", 0.33077, "0.3308"),
        ("train_loss", 3.2e-5, "3.2e-5"),
        ("train_loss", 1.5e12, "1.50e12"),
        ("stationarity", 1.234e-4, "1.23e-4"),
        ("nonzeros_pct", 0.0, "0"),
        ("nonzeros_pct", 0.004, "4.0e-3"),
        ("passes", 12.34, "12.3"),
        ("rounds", 20000, "20,000"),
        ("bytes", 3.21e8, "321 MB"),
    ],
)
def test_numbers_are_written_so_that_only_zero_looks_like_zero(name, value, text):
    assert (METRICS | COSTS)[name].write(value) == text
