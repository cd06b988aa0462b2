import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import panelvar as pv
from tests.models.slow_measures import slow_measures
from tests.support import computing_nothing, panel, random_returns, shared_file

DAYS = 460
MODELS = [
    pv.Historical(),
    pv.Filtered(),
    pv.Adaptive(window=300, quantile="inverted_cdf"),
    pv.Gjr(window=200, refit_every=90, quantile="inverted_cdf"),
]
BOOK = {"A0": 100.0, "A1": -60.0, "A2": 45.0, "A3": 10.0}
FIGURES = ["value_at_risk", "expected_shortfall", "next_value_at_risk", "next_expected_shortfall"]


@pytest.fixture
def returns():
    """Correlated, with holidays, and with moves too large for the kernel's series."""
    own = random_returns(5, DAYS, seed=8)
    returns = own[:4] + own.values[4]
    returns[1, 40::31] = returns[2, [100, 101, 420]] = np.nan
    returns[0, 300], returns[3, 333] = -0.7, 0.4
    return returns.assign_coords(sector=("asset", list("xxyy")))


def plain(returns, positions, models=MODELS, **options):
    return pv.portfolio_risk(returns, positions, models, correct_correlation=False, **options)


def slow_correction(gains):
    """The factors for a table of the positions' P&L, with the scenarios down."""
    sizes = pd.DataFrame({"total": gains.sum(axis=1).abs(), "parts": gains.abs().sum(axis=1)})
    weeks = [week for _, week in sizes.groupby(sizes.index.to_period("W"))]
    recent = usual = pd.concat(weeks[1:]).mean()
    ratios = [usual.total / usual.parts] * len(weeks[0])
    for week in weeks[1:]:
        ratios += [recent.total / recent.parts] * len(week)
        kept = 0.94 ** len(week)
        recent = kept * recent + (1 - kept) * (week.mean() + 0.4 * (usual - week.mean()))
    return recent.total / recent.parts / np.array(ratios)


@pytest.mark.parametrize("asset", ["A0", "A1"])
def test_one_long_position_has_its_assets_risk(returns, asset):
    book = pv.portfolio_risk(returns, {asset: 1000, "A3": 0}, MODELS).isel(asset=0)
    own = pv.forecast(returns.sel(asset=asset), MODELS)
    for name in ("value_at_risk", "next_value_at_risk"):
        assert_allclose(book[name], -1000 * np.expm1(-own[name]), rtol=1e-12)
    assert_allclose(book.pit, own.pit, rtol=1e-12)
    assert_allclose(book.returns, 1000 * np.expm1(own.returns))
    assert book.as_of == own.as_of


@pytest.mark.parametrize("correct", [False, True])
def test_the_kernel_agrees_with_a_plain_revaluation(returns, correct):
    model = pv.Ewma(window=200)
    risk = pv.portfolio_risk(returns, BOOK, model, 0.975, correct_correlation=correct).squeeze()
    sigma = pv.forecast(returns, model).sigma[0].to_pandas().T.ffill().shift()
    table = returns.to_pandas().T
    for day in (430, 459):
        moves = np.expm1(table / sigma * sigma.iloc[day]).fillna(0)[day - 200 : day]
        losses = -(moves @ pd.Series(BOOK)).values
        if correct:
            losses = losses * slow_correction(moves * pd.Series(BOOK))
        realized = -np.expm1(table.iloc[day]).fillna(0) @ pd.Series(BOOK)
        got = [risk[name][day] for name in ("value_at_risk", "expected_shortfall", "pit")]
        assert_allclose(got, slow_measures(losses, np.ones(200), realized, 0.975, "weibull"))


def test_many_assets_and_portfolios_are_a_matrix_product():
    returns, rng = random_returns(110, 252), np.random.default_rng(0)
    returns[::7, [5, 200, 251]] = -0.4
    amounts = rng.normal(size=(110, 40)) * (rng.random((110, 40)) < np.geomspace(1, 0.1, 40))
    amounts[:50, :4] = amounts[30:, 4:8] = 0
    risk = plain(returns, pd.DataFrame(amounts, index=returns.asset.values), "hs250")
    losses = -np.expm1(returns.values[:, 2:]).T @ amounts
    assert_allclose(risk.next_value_at_risk[0, 1], np.sort(losses, axis=0)[-3], rtol=1e-12)


def test_long_and_short_of_the_same_series_has_no_risk(returns):
    twins = panel([returns[1], returns[1]])
    risk = pv.portfolio_risk(twins, {"A0": 5e6, "A1": -5e6}, MODELS)
    assert (risk.next_value_at_risk == 0).all()
    assert (risk.next_expected_shortfall == 0).all()
    assert (risk.next_contribution.sum("position") == 0).all()
    assert (risk.value_at_risk[..., -1] == 0).all()


def test_twice_the_book_has_twice_the_risk(returns):
    books = pd.DataFrame({"once": BOOK}).eval("twice = 2 * once")
    risk = pv.portfolio_risk(returns, books, MODELS, horizon=10)
    for name in [*FIGURES, "next_contribution", "stressed_expected_shortfall"]:
        assert_array_equal(risk[name].sel(asset="twice"), 2 * risk[name].sel(asset="once"))
        assert risk[name].notnull().any()


@pytest.mark.parametrize("seed", range(3))
def test_expected_shortfall_is_subadditive(seed):
    returns = random_returns(4, DAYS, seed)
    amounts = np.random.default_rng(seed).normal(size=(4, 2))
    books = pd.DataFrame(amounts, returns.asset.values, ["a", "b"]).eval("both = a + b")
    a, b, both = plain(returns, books).expected_shortfall.transpose("asset", ...)[..., 349:]
    assert (both <= (a + b) * (1 + 1e-12)).all()


def test_correlated_normal_returns_meet_the_closed_form():
    covariance = 1e-6 * np.array([[1, 0.6, -0.2], [0.6, 2, 0.3], [-0.2, 0.3, 1.5]])
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 20_001)
    amounts = np.array([300, -100, 200])
    positions = dict(zip(["A0", "A1", "A2"], amounts, strict=True))
    risk = plain(
        panel(draws.T, "1940-01-01"), positions, pv.Historical(window=20_000), levels=0.975
    )
    sigma, z = np.sqrt(amounts @ covariance @ amounts), stats.norm.ppf(0.975)
    shortfall = sigma * stats.norm.pdf(z) / 0.025
    assert_allclose(risk.next_value_at_risk, sigma * z, rtol=0.03)
    assert_allclose(risk.next_expected_shortfall, shortfall, rtol=0.03)
    parts = amounts * (covariance @ amounts) / sigma**2 * shortfall
    assert_allclose(risk.next_contribution.squeeze(), parts, atol=0.03 * shortfall)


def test_nothing_looks_ahead(returns):
    positions = xr.DataArray(list(BOOK.values()), {"asset": list(BOOK)}) * xr.ones_like(returns)
    before = pv.portfolio_risk(returns, positions, MODELS)
    changed, moved = returns.copy(), positions.copy()
    changed[:, 400:] *= -4
    moved[:2, 400:] = 0
    after = pv.portfolio_risk(changed, moved, MODELS)
    for name in ("value_at_risk", "expected_shortfall", "quality"):
        assert_array_equal(before[name][..., :401], after[name][..., :401])
    assert (before.value_at_risk[..., 401] != after.value_at_risk[..., 401]).all()
    earlier = pv.portfolio_risk(returns[:, :400], positions[:, :400], MODELS)
    assert_array_equal(earlier.next_value_at_risk, before.value_at_risk[..., 400])


def test_chunks_order_and_neighbours_change_no_bit(returns):
    books = pd.DataFrame({"mine": BOOK, "other": {"A1": 5.0}}).fillna(0)
    expected = pv.portfolio_risk(returns, books, MODELS, horizon=3)
    alone = pv.portfolio_risk(returns, books[["other"]], MODELS, horizon=3)
    xr.testing.assert_identical(alone, expected.sel(asset=["other"]))
    with computing_nothing():
        shuffled = returns[::-1].chunk(asset=1, time=100)
        lazy = pv.portfolio_risk(shuffled, books[::-1], MODELS, horizon=3)
    xr.testing.assert_identical(lazy.compute(), expected)


@pytest.mark.parametrize("lazy", ["returns", "volume"])
def test_returns_and_inputs_may_each_be_lazy_alone(returns, lazy):
    def risk(returns, volume):
        return pv.portfolio_risk(returns, BOOK, "pooled", inputs={"volume": volume}).compute()

    given = {"returns": returns, "volume": 1e6 * (1 + 50 * abs(returns))}
    xr.testing.assert_identical(risk(**given | {lazy: given[lazy].chunk(asset=2)}), risk(**given))


def test_the_blocks_of_dates_change_no_bit(monkeypatch):
    monkeypatch.setattr("panelvar._portfolio.model_runs._LONGEST_BLOCK", DAYS)
    returns = random_returns(4, 560)
    returns[1, ::31] = returns[2, :200] = np.nan
    in_blocks = pv.portfolio_risk(returns.chunk(), BOOK, MODELS)
    in_one = pv.portfolio_risk(returns[:, :DAYS].chunk(), BOOK, MODELS)
    assert [risk.pit.chunksizes["time"] for risk in (in_blocks, in_one)] == [(280, 280), (DAYS,)]
    daily = ["value_at_risk", "expected_shortfall", "pit", "quality", "proxied_share"]
    xr.testing.assert_equal(in_blocks[daily].isel(time=slice(DAYS)), in_one[daily])


def test_empty_dates_change_nothing(returns):
    every_day = pd.date_range(returns.time.values[0], returns.time.values[-1])
    risk = pv.portfolio_risk(returns.reindex(time=every_day), BOOK, MODELS)
    xr.testing.assert_equal(risk.sel(time=returns.time), pv.portfolio_risk(returns, BOOK, MODELS))


@pytest.mark.parametrize("horizon", [1, 10])
def test_contributions_sum_to_the_total_and_group_by_sector(returns, horizon):
    risk = pv.portfolio_risk(returns, BOOK, MODELS, horizon=horizon)
    by_sector = risk.next_contribution.groupby("sector").sum()
    assert_allclose(by_sector.sum("sector"), risk.next_expected_shortfall, rtol=1e-12)
    assert (risk.next_contribution.sel(position="A0") > 0).all()


@pytest.mark.parametrize("horizon", [1, 10])
def test_contributions_are_the_slopes_of_expected_shortfall(returns, horizon):
    nudged = {name: BOOK | {name: (1 + 1e-7) * BOOK[name]} for name in BOOK}
    risk = plain(returns.chunk(), pd.DataFrame({"book": BOOK} | nudged), horizon=horizon)
    risk = risk[["next_expected_shortfall", "next_contribution"]].compute()
    slopes = (risk.next_expected_shortfall[..., 1:] - risk.next_expected_shortfall[..., 0]) / 1e-7
    assert_allclose(risk.next_contribution.sel(asset="book"), slopes, rtol=1e-4)


def test_contributions_are_those_of_skfolio():
    prices = pv.read_prices(shared_file("reference/r_peers/prices_last_1001.csv"))
    book = {"IBM": 500_000, "JPM": 300_000, "XOM": -200_000}
    risk = pv.portfolio_risk(pv.log_returns(prices).chunk(), book, ["hs250", "hs1000"])
    theirs = pd.read_csv(shared_file("reference/r_peers/component_es.csv"))
    assert_allclose(risk.next_contribution.values.reshape(4, 3), theirs.iloc[:, -3:], rtol=1e-7)
    assert_allclose(risk.next_expected_shortfall.values.ravel(), theirs["es"], rtol=1e-7)


def test_the_correction_leaves_copies_of_one_position_alone(returns):
    copies, book = panel([returns[1, :300]] * 3), {"A0": 100, "A1": -30, "A2": 7}
    on, off = (run(copies, book, "adaptive") for run in (pv.portfolio_risk, plain))
    assert on.value_at_risk.notnull().any()
    xr.testing.assert_equal(on, off)


def test_the_worst_scenarios_and_the_worst_period_are_dated(returns):
    risk = plain(returns, BOOK, "hs250", levels=0.975).squeeze()
    losses = -risk.returns.to_series()
    worst = losses[-250:].nlargest(10)
    assert_allclose(risk.worst_loss, worst)
    assert_array_equal(risk.worst_date, worst.index)
    shortfall = losses.rolling(250).apply(
        lambda window: slow_measures(window, np.ones(250), 0, 0.975, "inverted_cdf")[1], raw=True
    )
    assert_allclose(risk.stressed_expected_shortfall, shortfall.max())
    assert_allclose(shortfall[risk.stress_end.values], shortfall.max())
    assert len(losses[risk.stress_start.values : risk.stress_end.values]) == 250


def test_ten_days_of_one_position_are_its_assets_ten_days(returns):
    book = pv.portfolio_risk(returns, {"A1": 1000}, MODELS, horizon=10, paths=10_000)
    book = book.isel(asset=0)
    own = pv.forecast(returns.sel(asset="A1"), MODELS, horizon=10, paths=10_000)
    assert_allclose(book.next_value_at_risk[2:], -1000 * np.expm1(-own.next_value_at_risk[2:]))
    one_day = plain(returns, {"A1": 1000}).isel(asset=0)
    assert_allclose(book.next_value_at_risk[:2], np.sqrt(10) * one_day.next_value_at_risk[:2])
    assert_array_equal(book.horizon_method, own.horizon_method)


def test_the_correction_follows_a_rise_in_correlation():
    rng = np.random.default_rng(0)
    common = np.where(np.arange(700) < 640, 0.1, 0.8)
    values = np.sqrt(common) * rng.normal(size=700) + np.sqrt(1 - common) * rng.normal(
        size=(30, 700)
    )
    returns = panel(values / 100)
    positions = xr.ones_like(returns.isel(time=0, drop=True))
    off = plain(returns, positions, "adaptive").next_value_at_risk
    on = pv.portfolio_risk(returns, positions, "adaptive").next_value_at_risk
    assert (on > 1.2 * off).all()


def test_backtest_save_and_report_take_the_result_unchanged(returns, tmp_path):
    risk = pv.portfolio_risk(returns, BOOK, ["hs250", "adaptive"], base_currency="EUR")
    assert set(pv.forecast(returns, "hs250").data_vars) <= set(risk.data_vars)
    assert risk.value_at_risk.dims == ("model", "level", "asset", "time")
    assert risk.value_at_risk.units == risk.returns.units == "EUR"
    assert (pv.backtest(risk).hits == (-risk.returns > risk.value_at_risk).sum("time")).all()
    pv.save(risk, tmp_path / "book.nc")
    with pv.open_archive(tmp_path / "book.nc") as archive:
        xr.testing.assert_identical(archive.compute(), risk)
    pv.report(risk, tmp_path / "book.html")
    assert "EUR" in (tmp_path / "book.html").read_text(encoding="utf-8")
