"""A book over several days: its history, its outcomes, and markets that close at other hours."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import norm

import panelvar as pv
from panelvar._cli.main import main
from panelvar._estimators.closing_hours import allowance, lag_correlations
from panelvar._panel.quality import quality_names
from tests.portfolio.support import rows
from tests.support import computing_nothing, panel, random_returns

MODELS = ["hs250", "adaptive", "pooled"]
HORIZONS = [1, 3, 10]
BOOKS = pd.DataFrame(
    {"long": [1e3, 2e3, 0, 5e2], "hedged": [1e3, -1e3, 3e2, 0], "one": [0, 0, 1e3, 0]},
    ["A0", "A1", "A2", "A3"],
)
HEDGE = {"east": 1.0, "west": -1.0}


def two_closes(days, seed=0):
    """One random walk with 1% a day, seen at two closes twelve hours apart."""
    halves = np.random.default_rng(seed).normal(0, 0.01 / np.sqrt(2), 2 * days + 1)
    moves = halves[:-1] + halves[1:]
    return panel([moves[::2], moves[1::2]], names=["east", "west"])


@pytest.fixture(scope="module")
def returns():
    """Two closes of one market, a stock with holidays, and a young one."""
    returns = random_returns(4, 640)
    returns[:2] = two_closes(640).values
    returns[2, 5::7] = returns[3, :480] = np.nan
    return returns


@pytest.fixture(scope="module")
def risk(returns):
    return pv.portfolio_risk(returns, BOOKS, MODELS, horizon=HORIZONS, uncovered="proxy")


def test_a_list_adds_the_dimension_and_changes_no_figure_of_one_day(returns, risk):
    assert risk.value_at_risk.dims == ("model", "level", "horizon", "asset", "time")
    assert risk.next_contribution.dims == ("model", "level", "horizon", "asset", "position")
    assert risk.outcome.dims == ("horizon", "asset", "time")
    assert risk.horizon_method.values.tolist() == ["square_root_of_time", "direct", "direct"]
    one_day = pv.portfolio_risk(returns, BOOKS, MODELS, uncovered="proxy")
    for name in one_day.data_vars:
        assert_array_equal(risk.sel(horizon=1)[name], one_day[name], err_msg=name)
    assert_array_equal(risk.outcome.sel(horizon=1), risk.returns)
    benchmark = risk.value_at_risk.sel(model="hs250")
    assert_array_equal(benchmark.sel(horizon=10), np.sqrt(10) * benchmark.sel(horizon=1))


@pytest.mark.parametrize("date", [-1, -76])
def test_each_day_has_the_figure_that_was_reported_on_its_eve(returns, risk, date):
    then = pv.portfolio_risk(
        returns[:, :date].chunk(), BOOKS, MODELS, horizon=10, uncovered="proxy"
    )
    now = risk.isel(time=date).sel(horizon=10)
    assert now.value_at_risk.notnull().all()
    assert_array_equal(then.next_value_at_risk, now.value_at_risk)
    assert_array_equal(then.next_expected_shortfall, now.expected_shortfall)


def test_it_is_lazy_and_the_same_in_any_chunks_blocks_and_company(returns, risk, monkeypatch):
    monkeypatch.setattr("panelvar._portfolio.model_runs._LONGEST_BLOCK", 170)
    with computing_nothing():
        lazy = pv.portfolio_risk(
            returns.chunk(asset=1), BOOKS[["hedged"]], MODELS, horizon=[10], uncovered="proxy"
        )
    names = ["value_at_risk", "outcome", "next_expected_shortfall"]
    xr.testing.assert_equal(lazy[names].compute(), risk[names].sel(asset=["hedged"], horizon=[10]))


def test_the_outcome_is_that_of_the_eves_positions_left_alone(returns):
    returns, dates = returns[:, -60:], returns.time.values[-60:]
    held = xr.DataArray(
        np.stack([BOOKS, 3 * BOOKS[::-1]]),
        {"time": dates[[0, 25]], "asset": BOOKS.index, "portfolio": BOOKS.columns},
    )
    risk = pv.portfolio_risk(returns.chunk(), held, pv.Historical(window=40), 0.9, horizon=[3, 10])
    outcome = risk.outcome.compute()
    for days in (3, 10):
        for name in BOOKS:
            expected = np.full(60, np.nan)
            for date in range(1, 60):
                amounts = held.sel(portfolio=name)[int(date > 25)].values
                moves = returns.values[amounts != 0, date:]
                sessions = np.flatnonzero(np.isfinite(moves).any(axis=0))
                if len(sessions) >= days and sessions[0] == 0:
                    total = np.nansum(moves[:, : sessions[days - 1] + 1], axis=1)
                    expected[date] = amounts[amounts != 0] @ np.expm1(total)
            assert_allclose(outcome.sel(horizon=days, asset=name), expected, atol=1e-9)


def test_one_position_has_its_assets_figure_and_an_option_is_revalued_at_that_move():
    returns = random_returns(1, 1100)
    returns[:] = np.random.default_rng(2).normal(0, 0.01, 1100)  # a book thins no heavy tail
    prices = 100 * np.exp(returns.cumsum("time"))
    model = pv.Pooled(window=1050, quantile="inverted_cdf")
    fall = np.expm1(-pv.forecast(returns, model, 0.99, horizon=10).next_value_at_risk.item())
    book = rows(
        {"portfolio": "shares", "asset": "A0", "quantity": 100},
        {"portfolio": "sold puts", "asset": "A0", "quantity": -100, "multiplier": 1}
        | {"delta": -0.5, "gamma": 0.01},
    )
    options = {"prices": prices, "horizon": 10, "correct_correlation": False}
    risk = pv.portfolio_risk(returns.chunk(), book, model, 0.99, **options)
    change = fall * prices[0, -1].item()
    expected = {"shares": -100 * change, "sold puts": 100 * (-0.5 * change + 0.01 * change**2 / 2)}
    assert risk.next_value_at_risk[0, 0].to_series().to_dict() == pytest.approx(expected)


def test_parts_scenarios_trades_and_benchmarks_give_the_reported_figure(returns, risk):
    reported = risk.sel(horizon=10)
    assert_allclose(risk.next_contribution.sum("position"), risk.next_expected_shortfall)
    assert_allclose(risk.next_value_at_risk_share.sum("position"), 1)
    options = {"horizon": 10, "uncovered": "proxy"}
    spreads = []
    for model in MODELS:
        scenarios = pv.scenario_pnl(returns, BOOKS["hedged"], model, **options)
        losses = -scenarios.pnl.sum("position").values[0]
        spreads.append(losses.std())
        found = np.quantile(losses, [0.975, 0.99], method=scenarios.attrs["quantile"])
        assert_allclose(found, reported.next_value_at_risk.sel(model=model, asset="hedged"))

    trades = BOOKS["hedged"] - BOOKS["long"]
    change = pv.what_if(returns, BOOKS["long"], trades, MODELS, **options)
    assert_allclose(change.expected_shortfall[:, :, 0], reported.next_expected_shortfall[..., :2])

    books = pd.DataFrame({"fund": BOOKS["hedged"] + BOOKS["long"], "index": BOOKS["long"]})
    relative = pv.portfolio_risk(
        returns.chunk(), books, MODELS, benchmark="index", horizon=HORIZONS, uncovered="proxy"
    ).sel(asset="fund")
    active = risk.sel(asset="hedged")
    assert_allclose(relative.next_relative_value_at_risk_at_horizon, active.next_value_at_risk)
    assert_allclose(relative.next_relative_value_at_risk, active.next_value_at_risk.sel(horizon=1))
    assert_allclose(relative.next_tracking_error_at_horizon.sel(horizon=1), active.next_volatility)
    assert_allclose(relative.next_tracking_error_at_horizon.sel(horizon=10), spreads)


def test_one_table_of_limits_serves_several_horizons(risk):
    limits = pd.DataFrame({"node": "long", "measure": "VaR", "level": 0.99, "horizon": [1, 10]})
    limits = limits.assign(limit=100, model="pooled")
    uses, own = pv.check_limits(risk, limits), risk.sel(model="pooled", level=0.99, asset="long")
    assert_allclose(uses["used"], own.next_value_at_risk.sel(horizon=[1, 10]))
    assert_allclose(100 * uses["previous_utilisation"], own.value_at_risk[[0, 2], -1])
    assert pv.check_limits(risk.sel(horizon=10), limits[1:]).equals(uses[1:].reset_index(drop=True))
    selected = risk.sel(horizon=[10, 1], level=0.99, model="pooled", asset="long")
    assert pv.check_limits(selected, limits).equals(uses)
    with pytest.raises(pv.InputError, match="does not say its horizon"):
        pv.check_limits(risk.sel(horizon=10, drop=True), limits[1:])
    with pytest.raises(pv.InputError, match="--horizon 1,3,10,20"):
        pv.check_limits(risk, limits.assign(horizon=20))


def test_the_command_gives_the_same_and_a_night_fills_in_the_outcomes(returns, tmp_path, capsys):
    prices = (100 * np.exp(returns[:2].cumsum("time"))).to_pandas().T
    prices[:-2].to_csv(tmp_path / "prices.csv")
    prices[-5:].to_csv(tmp_path / "week.csv")
    (tmp_path / "book.csv").write_text("asset,amount\nA0,1000\nA1,-1000\n")
    (tmp_path / "limits.csv").write_text("node,measure,horizon,limit\nportfolio,VaR,10,900\n")
    archive, limits = str(tmp_path / "fund"), ["--limits", str(tmp_path / "limits.csv")]
    words = ["portfolio", str(tmp_path / "prices.csv"), "--positions", str(tmp_path / "book.csv")]
    words += ["--models", "pooled", "--levels", "0.99", *limits]
    assert main(words) == 1
    assert main([*words, "--horizon", "1,10", "-o", archive]) == 0
    assert main(["update", archive, str(tmp_path / "week.csv"), *limits]) == 0
    assert capsys.readouterr().out.count("10-day 99% VaR, pooled") == 2
    whole = pv.portfolio_risk(
        pv.log_returns(prices), {"A0": 1000, "A1": -1000}, "pooled", 0.99, horizon=[1, 10]
    )
    for name in ("value_at_risk", "outcome", "next_contribution"):
        assert_allclose(pv.open_archive(archive)[name], whole[name], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("paths", [None, 4000])
def test_a_walk_seen_at_two_closes_gets_about_its_true_risk(paths):
    books = pd.DataFrame({"long": {"east": 1.0, "west": 1.0}, "hedged": HEDGE})
    options = {"horizon": 10, "paths": paths}
    risk = pv.portfolio_risk(two_closes(1300).chunk(), books, "gjr", 0.99, **options)
    truth = norm.ppf(0.99) * 0.01 * np.array([np.sqrt(39), 1])
    long, hedged = risk.next_value_at_risk.values.ravel() / truth
    assert 0.85 < long < 1.15
    assert 0.7 < hedged < 1.4


def test_the_best_hedge_over_ten_days_is_whole_where_that_of_one_day_is_half():
    returns = two_closes(1300)
    one, ten = (
        pv.what_if(returns, {"east": 1.0}, {"west": -1.0}, "gjr", 0.975, horizon=days)
        for days in (1, 10)
    )
    assert one.best_size.item() == pytest.approx(0.5, abs=0.15)
    assert ten.best_size.item() == pytest.approx(1, abs=0.1)


def slow_lag_correlation(totals):
    bound = 4 * np.abs(totals).mean()
    values = np.clip(totals - totals.mean(), -bound, bound)
    values -= values.mean()
    lags = np.correlate(values, values, "full")[len(values) :] / (values @ values)
    kept = max(1 - (4 / (len(values) * lags[0] ** 2)) ** 2, 0)
    decay = min(np.abs(np.roots([np.clip(lags[0], -0.5, 0.5), -1, np.clip(lags[0], -0.5, 0.5)])))
    return max(kept * (lags @ min(decay, 0.8) ** np.arange(len(lags))), -0.5)


def test_the_autocorrelation_against_a_slow_twin_and_moving_averages():
    noise = np.random.default_rng(0).standard_t(5, (6, 10_001))
    slopes = np.array([-1, -0.5, 0, 0.03, 0.4, 0.9])
    totals = 3 + noise[:, 1:] + slopes[:, None] * noise[:, :-1]
    totals[1] -= 3
    totals[:, :700] = np.nan
    found = lag_correlations(totals)
    assert_allclose(found, [slow_lag_correlation(row[700:]) for row in totals], atol=1e-7)
    assert_allclose(found, slopes / (1 + slopes**2), atol=0.07)
    assert found[2] == 0
    assert lag_correlations(np.array([[np.nan] * 3, [0.0] * 3, [np.nan, np.nan, 1]])).sum() == 0


@pytest.mark.parametrize("staleness", [0.2, 0.4, 0.6])
def test_a_price_that_catches_up_slowly_gets_the_spread_of_its_ten_days(staleness):
    totals = lfilter([1], [1, -staleness], np.random.default_rng(2).normal(size=(1, 5000)))
    truth = np.sqrt((staleness ** np.abs(np.subtract.outer(range(10), range(10)))).sum() / 10)
    assert allowance(lag_correlations(totals), 10).item() == pytest.approx(truth, rel=0.07)


def test_a_bad_print_is_not_taken_for_a_hedge():
    totals = np.random.default_rng(1).normal(size=(1, 1000))
    totals[0, 500:502] = 100, -100
    assert lag_correlations(totals) == 0


@pytest.mark.parametrize(("shocked", "held"), [("east", "west"), ("west", "east")])
def test_a_shock_reaches_a_market_that_closes_at_another_hour_in_full(shocked, held):
    returns = two_closes(700)
    for holiday in range(10, 690, 17):
        returns[0, holiday + 1] += returns[0, holiday]
        returns[0, holiday] = np.nan
    stress = pv.stress_test(returns, {held: 1.0}, {"fall": {shocked: -0.2}})
    assert stress.pnl.item() == pytest.approx(-0.2, abs=0.025)


def test_series_that_do_not_lag_keep_their_plain_betas_through_turbulence_and_holidays():
    rng = np.random.default_rng(0)
    scale = 0.01 * np.where(np.arange(500) % 100 < 5, 6, 1)
    index = scale * rng.normal(size=500)
    stocks = index + scale * rng.normal(size=(100, 500))
    stocks[:, 7::37] = np.nan
    returns = panel([index, *stocks])
    books = pd.DataFrame(np.eye(100), *[returns.asset.values[1:]] * 2)
    stress = pv.stress_test(returns, books, {"fall": {"A0": -0.2}})
    betas = np.nansum(stocks * index, axis=1) / (np.isfinite(stocks) @ index**2)
    assert np.isclose(stress.pnl.values.ravel(), 0.8**betas - 1).sum() >= 94


@pytest.mark.parametrize(("model", "margin"), [("pooled", 1.042), ("adaptive", 1.042), ("ewma", 1)])
def test_the_hedged_share_of_a_book_is_spared_the_margin_for_skew(model, margin):
    returns = random_returns(3, 1100)
    returns[1:] = [[2], [1]] * returns.values[0]
    returns = returns.assign_coords(change_kind=("asset", ["log", "log", "absolute"]))
    book = rows(
        {"portfolio": "short", "asset": "A0", "amount": -1},
        {"portfolio": "short", "asset": "A1", "amount": -1},
        {"portfolio": "half hedged", "asset": "A0", "amount": 6},
        {"portfolio": "half hedged", "asset": "A1", "amount": -1},
        {"portfolio": "with a future", "asset": "A0", "amount": 3},
        {"portfolio": "with a future", "asset": "A2", "quantity": -1, "multiplier": 1},
    )
    one, ten = (pv.scenario_pnl(returns, book, model, horizon=h).correction for h in (1, 10))
    expected = {"short": 1, "half hedged": margin ** (-0.5 * 0.9), "with a future": 1}
    assert (ten / one)[:, -1].to_series().to_dict() == pytest.approx(expected)


def test_a_day_is_marked_if_a_bought_option_has_no_loss_at_the_longer_horizon_alone():
    returns = panel(np.random.default_rng(0).normal(0, 0.01, (1, 400)))
    straddle = {"asset": "A0", "quantity": 1, "multiplier": 1, "delta": 0, "gamma": 0.04}
    book = rows(straddle, {"asset": "A0", "quantity": 0.01})
    prices = xr.full_like(returns, 100.0)
    risk = pv.portfolio_risk(returns, book, "pooled", 0.9, prices=prices, horizon=[1, 20])
    last = risk.isel(time=-1).squeeze()
    assert last.value_at_risk.notnull().values.tolist() == [True, False]
    assert "var_not_positive" in quality_names(last.quality.item())
