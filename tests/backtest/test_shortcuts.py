"""Where the backtests do a library's work themselves, to be quick, they give its answers."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import false_discovery_control

import panelvar as pv
from panelvar._backtest import basel, dynamic_quantile, groups, shortfall
from panelvar._backtest.forecasts import breach_days
from panelvar._backtest.null import correct_histories, resampled_sums
from panelvar._backtest.sample import fz0, in_rows
from panelvar._backtest.summary import discoveries


@pytest.mark.parametrize("count", [5, 256, 3001])
def test_resamples_are_those_of_numpy(count):
    """Of the three million draws for 3,001 values, NumPy passes over some words."""
    values = np.arange(count) - 7.0
    drawn = values[np.random.default_rng([1, count]).integers(count, size=(count, 999))]
    expected = drawn.sum(axis=0), np.square(drawn).sum(axis=0)
    np.testing.assert_array_equal(resampled_sums(values, [1, count]), expected)


@pytest.mark.parametrize("days", [257, None, 508, 512])
def test_simulated_regressions_are_those_of_least_squares_wherever_they_are_cut(days):
    rate, histories = 0.1, correct_histories(512, 0.1, 0)
    null = dynamic_quantile._null_hits(512, rate, 0)
    days = days or null.pair_days.item(10 * dynamic_quantile._PAIRS_A_CHECKPOINT) + 1
    var = np.random.default_rng(days).random(days)
    regressor = dynamic_quantile._standardised(var, 512)
    terms = days, rate, regressor, np.square(regressor).sum()
    found = dynamic_quantile._regress(null, *terms)[0]
    assert np.isfinite(found).sum() == 1999
    for history in range(0, 1999, 37):
        own = histories.days[histories.starts[history] : histories.starts[history + 1]]
        hits = np.isin(np.arange(days), own) - rate
        lagged = [hits[4 - lag : days - lag] for lag in range(1, 5)]
        design = np.column_stack([np.ones(days - 4), var[4:], *lagged])
        fitted = design @ np.linalg.lstsq(design, hits[4:])[0]
        assert found[history] == pytest.approx(fitted @ fitted / (rate * (1 - rate)))


@pytest.mark.parametrize("power", [1, 2, 5, 50])
def test_discoveries_are_those_of_scipy(power):
    pvalues = (np.random.default_rng(power).random(200) ** power).round(3)
    assert discoveries(pvalues, 0.05).sum() == (false_discovery_control(pvalues) <= 0.05).sum()


def holed(seed, rows, days=120):
    """Whole numbers, so that there are ties, with gaps, infinities, and empty days at each end."""
    random = np.random.default_rng(seed)
    values = random.integers(-4, 5, (rows, days)).astype(float)
    values[random.random(values.shape) < 0.25] = np.nan
    values[random.random(values.shape) < 0.03] = np.inf
    for row, (first, last) in zip(values, random.integers(1, 15, (rows, 2)), strict=True):
        row[:first] = row[-last:] = np.nan
    return values


@pytest.mark.parametrize("seed", range(12))
def test_exceptions_are_those_of_a_count_day_by_day(seed):
    var, *gains = holed(seed, 2 + seed % 2)
    usable = np.isfinite(var + gains[0])
    judged = usable & (np.arange(120) > 30) & (np.arange(120) % 7 > 0)
    period, most = (
        np.arange(120)[[slice(None), slice(20, 90), slice(0, None, 2)][seed % 3]],
        8 * seed,
    )
    first, last = np.flatnonzero(usable)[0], np.flatnonzero(np.isfinite(gains).any(axis=0))[-1]
    lacks_a_figure = ~usable & np.isfinite([var, *gains]).any(axis=0)
    days = [d for d in period if first <= d <= last and (judged[d] or lacks_a_figure[d])]
    days = days[::-1][:most][::-1]
    known = np.isfinite(np.array(gains) + var)
    rows = (in_rows(own, (120,)) for own in (var, judged, *gains))
    found, flags = basel._exceptions(period.copy(), most, *rows)
    assert found.tolist() == days
    np.testing.assert_array_equal(
        flags, np.array([known & (-np.array(gains) > var), ~known])[..., days]
    )


def test_breach_days_are_those_of_numpy():
    gains, var = holed(0, 200, 40) - 2, holed(1, 200, 40) - 1
    usable = np.isfinite(gains) & np.isfinite(var)
    hit = usable & (-gains > var)
    surplus = 2 * (hit & (var < 0)).sum(axis=1) - usable.sum(axis=1)
    assert {-1, 0, 1} <= set(surplus)
    expected = hit & (surplus <= 0)[:, None], usable & (surplus <= 0)[:, None], surplus > 0
    np.testing.assert_equal(breach_days(gains, var), expected)


def test_steps_and_their_sums_are_those_of_numpy():
    values = np.array([[0.125, 0.375, -0.375, np.nan], [np.inf, -1e300, 0.4, 7]]).T
    steps = groups.as_integers(values, 2)
    assert steps.T.tolist() == [[0, 2, -2, 0], [2**43, -(2**43), 2, 28]]
    sums = np.zeros((1, 2, 2), np.int64)
    groups._add_by_group(steps[None], np.array([1, -1, 1, 0]), sums)
    np.testing.assert_array_equal(sums[0], [steps[3], steps[0] + steps[2]])


def test_totals_are_each_historys_sum():
    histories = correct_histories(20, 0.05, 0)
    expected = [own.sum() for own in np.split(histories.depths, histories.starts[1:-1])]
    np.testing.assert_allclose(histories.totals(histories.depths), expected, atol=1e-11)


def test_scores_and_tails_leave_out_the_days_without_a_usable_es():
    losses, var = np.random.default_rng(0).integers(-2, 3, (2, 120)).astype(float)
    (es,) = holed(0, 1)
    used, rows = (es > 0) & (es < np.inf), np.empty((4, 120))
    scores = fz0(losses, var, es, 0.1)
    days, hits, is_below = shortfall._in_units_of_es(losses, var, es, rows)
    assert np.isnan(scores).tolist() == (~used).tolist()
    losses, var, es = losses[used], var[used], es[used]
    hit, gaps = losses > var, 1 - var / es
    assert scores[used] == pytest.approx(hit * (losses - var) / 0.1 / es - gaps + np.log(es))
    assert is_below
    np.testing.assert_array_equal(rows[:2, :days], [gaps, gaps**2])
    np.testing.assert_array_equal(
        rows[2:, :hits], np.array([losses / es - 1, (losses - var) / es])[:, hit]
    )


def test_pits_that_end_alike_do_not_share_a_result():
    pit = np.tile(np.random.default_rng(0).random(100), (2, 1))
    pit[1, 0] = 0.999
    days = {"returns": 0 * pit, "value_at_risk": pit, "pit": pit}
    risk = xr.Dataset({k: (("asset", "time"), v) for k, v in days.items()}, {"level": 0.99})
    assert len(np.unique(pv.backtest(risk, tests="uniformity")["uniformity_statistic"])) == 2
