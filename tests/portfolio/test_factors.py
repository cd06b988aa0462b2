"""Factor risk, on markets whose betas are known, and against a plain regression of the P&L."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import norm

import panelvar as pv
from panelvar._cli.main import main
from panelvar._report.factors import factor_table, parts_by_node_table
from tests.portfolio.support import rows
from tests.report.pages import SCRIPT, written

DATES = pd.bdate_range(end="2021-06-25", periods=1300)
NAMES = [f"S{number:02}" for number in range(24)]
RNG = np.random.default_rng(0)
BETAS = pd.DataFrame({"market": RNG.uniform(0.6, 1.4, 24), "value": RNG.normal(0, 1, 24)}, NAMES)
SIMPLE = pd.DataFrame(RNG.standard_t(5, (1300, 2)) * [0.008, 0.002], DATES, BETAS.columns)
SIMPLE.loc[DATES[-40:], "value"] *= 3  # the stocks' own scales hardly notice
FACTORS = np.log1p(SIMPLE)
RETURNS = np.log1p(SIMPLE @ BETAS.T + RNG.standard_t(5, (1300, 24)) * 0.004)
BOOK = pd.Series(np.where(BETAS["value"] > 0, 1e5, -4e4), NAMES)
RATES = pd.DataFrame({"EUR": np.exp(RNG.normal(0, 0.006, 1300).cumsum())}, DATES)
IN_DOLLARS = {"base_currency": "USD", "exchange_rates": RATES, "rates_quote": "base_per_unit"}


def split(book=BOOK, factors=FACTORS, returns=RETURNS, **options):
    return pv.factor_risk(returns, book, factors, **options).squeeze("asset")


def option(put_call, strike, quantity, asset="market", days=20, **more):
    terms = {"put_call": put_call, "strike": strike, "expiry": DATES[-1] + pd.Timedelta(days=days)}
    terms["multiplier"] = 1
    return {"asset": asset, "quantity": quantity, "implied_volatility": 0.2, **terms, **more}


def with_prices(returns):
    return {"returns": returns, "prices": 100 * np.exp(returns.cumsum() - returns.sum())}


@pytest.mark.parametrize("model", ["pooled", "ewma", "hs1000"])
def test_the_true_exposures_are_found_whatever_the_volatility_does(model):
    found = split(model=model)
    assert found["factor"].values.tolist() == ["market", "value", "specific"]
    assert_allclose(found["exposure"][:2], BOOK @ BETAS, rtol=0.03)


def test_plain_history_gives_the_regression_of_the_books_own_gains():
    gains, moves = (np.expm1(RETURNS) @ BOOK)[-1000:], SIMPLE[-1000:]
    slopes = np.linalg.lstsq(np.column_stack([moves, np.ones(1000)]), gains)[0][:2]
    tail = gains.nsmallest(25).index
    residuals = gains - moves @ slopes
    expected = [*-(moves.loc[tail] * slopes).mean(), -residuals[tail].mean()]
    found = split(model="hs1000")
    assert_allclose(found["exposure"][:2], slopes, rtol=1e-9)
    assert_allclose(found["contribution"], expected, rtol=1e-9)


@pytest.mark.parametrize("horizon", [1, 10])
def test_specific_is_the_tail_mean_of_the_residuals_at_todays_scale(horizon):
    scenarios = pv.scenario_pnl(RETURNS, BOOK, "pooled", horizon=horizon).squeeze("asset")
    pnl = scenarios["pnl"].to_pandas()
    simple, moves = np.expm1(RETURNS).loc[pnl.index], SIMPLE.loc[pnl.index]
    betas = np.linalg.lstsq(moves.assign(constant=1), simple)[0][:2]
    residuals = (pnl * (1 - moves.to_numpy() @ betas / simple)).sum(axis=1)
    tail = residuals[pnl.sum(axis=1).nsmallest(32).index]
    expected = -np.average(tail, weights=[1] * 31 + [0.25])  # 2.5% of 1,250
    assert_allclose(split(horizon=horizon)["contribution"][-1], expected, rtol=1e-6)


def test_an_options_parts_are_the_integrals_of_its_delta_along_the_move():
    book = rows(option("put", 97, -1e4, "S00", days=3650) | {"implied_volatility": 0.01})
    found = split(book, **with_prices(RETURNS), model="hs1000")
    simple, moves = np.expm1(RETURNS["S00"])[-1000:], SIMPLE[-1000:]
    betas, tail = np.linalg.lstsq(moves.assign(constant=1), simple)[0][:2], simple.nsmallest(25)
    parts = moves.loc[tail.index] * betas
    parts["specific"] = tail - parts.sum(axis=1)
    spots, spread = 100 * (1 + np.outer(np.linspace(0, 1, 999), tail)), 0.01 * 10**0.5
    delta = norm.cdf(-np.log(spots / 97) / spread - spread / 2).mean(axis=0)
    assert_allclose(found["contribution"], -1e6 * delta @ parts / 25, rtol=0.005)


@pytest.mark.parametrize("model", ["pooled", "garch", "hs250"])
@pytest.mark.parametrize("horizon", [1, 10])
def test_a_book_of_the_factors_has_its_positions_parts_and_nothing_specific(model, horizon):
    book = {"market": 1e6, "value": -2e6}
    found = split(book, list(book), FACTORS, model=model, horizon=horizon)
    risk = pv.portfolio_risk(FACTORS, book, model, 0.975, horizon=horizon).squeeze()
    assert_allclose(found["exposure"][:2], [1e6, -2e6])
    assert_allclose(found["contribution"], [*risk["next_contribution"].values, 0], atol=1e-4)


@pytest.mark.parametrize(("model", "horizon"), [("pooled", 1), ("pooled", 10), ("hs250", 10)])
def test_every_node_of_a_mixed_book_adds_up_to_its_expected_shortfall(model, horizon):
    returns = RETURNS.assign(VIX=-4 * FACTORS["market"] + RETURNS["S23"])
    returns.loc[DATES[:-300], "S02"] = returns.loc[DATES[::17], "S01"] = np.nan
    book = rows(
        {"desk": "a", "asset": "S00", "quantity": 900, "currency": "USD"},
        {"desk": "a", "asset": "S01", "quantity": -500, "currency": "EUR"},
        {"desk": "a", "asset": "S02", "quantity": 700, "currency": "EUR"},
        option("put", 95, -4000, "S03", desk="b", currency="EUR", volatility_series="VIX"),
        option("call", 100, 3000, "S00", 3, desk="b", currency="USD"),
        {"desk": "c", "asset": "EUR", "quantity": 5e4, "currency": "EUR"},
        {"desk": "d", "asset": "USD", "quantity": 5e4, "currency": "USD"},
    )
    given = with_prices(returns) | IN_DOLLARS | {"hierarchy": "desk", "horizon": horizon}
    found = pv.factor_risk(positions=book, factors=FACTORS, model=model, level=0.99, **given)
    risk = pv.portfolio_risk(positions=book, models=model, levels=0.99, **given).squeeze()
    assert_allclose(found["expected_shortfall"], risk["next_expected_shortfall"], rtol=1e-12)
    assert_allclose(found["contribution"].values.sum(axis=1), risk["next_expected_shortfall"])
    sectors = xr.DataArray(returns, dims=("time", "asset")).assign_coords(
        sector=("asset", ["Banks", "Mines"] * 12 + [""])
    )
    given |= {"returns": sectors, "model": model, "level": 0.99}
    by_sector = pv.factor_risk(positions=book, factors="sector", **given)["contribution"]
    assert_allclose(by_sector.values.sum(axis=1), risk["next_expected_shortfall"])
    assert_allclose(
        by_sector.sel(factor="currency"), found["contribution"].sel(factor="currency"), rtol=0.02
    )
    cash = found.sel(asset="c")
    assert_allclose(cash["contribution"], [0, 0, cash["expected_shortfall"], 0], atol=1e-8)
    assert_allclose(cash["exposure"][:3], [0, 0, 5e4 * RATES["EUR"].iloc[-1]])


def test_a_foreign_stocks_loss_is_split_into_its_own_and_the_currencys():
    book = rows({"asset": "market", "amount": 1e6, "currency": "EUR"})
    found = split(book, returns=FACTORS, model="hs1000", amounts_in="base", **IN_DOLLARS)
    local = SIMPLE["market"][-1000:]
    in_dollars = (1 + local) * (RATES["EUR"] / RATES["EUR"].shift()) - 1
    tail = in_dollars.nsmallest(25).index
    expected = -1e6 * np.array([local[tail].mean(), 0, (in_dollars - local)[tail].mean(), 0])
    assert_allclose(found["contribution"], expected, atol=1e-6)
    assert_allclose(found["exposure"][:3], [1e6, 0, 1e6], atol=1e-6)


def test_an_options_gamma_and_vega_go_to_the_factor_that_causes_them():
    returns = FACTORS.assign(VIX=np.log1p(-4 * SIMPLE["market"]))
    straddle = [option(side, 100, -1e4, volatility_series="VIX") for side in ("call", "put")]
    given = with_prices(returns) | {"model": "hs1000"}
    found = split(rows(*straddle), **given)
    returns.iloc[-1] = 0.0  # in this scenario only time passes
    still = pv.scenario_pnl(positions=rows(*straddle), **with_prices(returns), model="hs1000")
    decay = float(still["pnl"].isel(scenario=-1).sum())
    expected = [found["expected_shortfall"] + decay, 0, -decay]
    assert_allclose(found["contribution"], expected, atol=1e-4)
    risk = pv.portfolio_risk(positions=rows(*straddle), models=given.pop("model"), **given)
    of_vega = risk["vega"].sum() * 100 * 0.2 * -4
    assert_allclose(found["exposure"][0], risk["delta"].sum() + of_vega, rtol=1e-6)


def test_holidays_a_young_stock_and_a_missed_split_leave_the_betas_alone():
    returns = RETURNS.copy()
    closed = np.arange(5, 1290, 4)
    returns.iloc[closed + 1, 0] += returns.iloc[closed, 0].to_numpy()
    returns.iloc[closed, 0] = returns.iloc[:-300, 1] = np.nan
    returns.loc[SIMPLE["market"][-500:].idxmax(), "S02"] = np.log(7)
    books = pd.DataFrame(np.eye(24, 3), NAMES, ["shut", "young", "split"])
    books.loc["S23", "young"] = 1e-9  # it takes the scenarios back before the listing
    found = pv.factor_risk(returns, books, FACTORS)
    assert_allclose(found["exposure"].sel(factor="market"), BETAS["market"][:3], atol=0.05)
    assert_allclose(found["exposure"].sel(factor="value"), BETAS["value"][:3], atol=0.2)
    young = found.sel(asset="young")
    assert young["contribution"][0] > 0.5 * young["expected_shortfall"]


def test_the_dates_that_a_proxy_fills_in_have_betas_of_their_own():
    returns = FACTORS.assign(young=(FACTORS @ [1, 2])[-300:])
    young = {"asset": "young", "amount": 1e6, "currency": "EUR"}
    book = rows(young, {"asset": "market", "amount": 1e-6, "currency": "USD"})
    given = IN_DOLLARS | {"model": "hs1000", "amounts_in": "base", "proxies": {"young": "market"}}
    given["uncovered"] = "proxy"
    moves = pv.scenario_pnl(returns, book, **given)["move"].to_pandas().filter(like="young")
    moves = moves.squeeze()
    local = (1 + moves) / (RATES["EUR"] / RATES["EUR"].shift())[moves.index] - 1
    parts = pd.concat(
        SIMPLE.loc[span.index] * np.linalg.lstsq(SIMPLE.loc[span.index].assign(one=1), span)[0][:2]
        for span in (local[:-300], local[-300:])
    ).assign(currency=moves - local)
    expected = -1e6 * parts.loc[moves.nsmallest(25).index].mean()
    assert_allclose(split(book, returns=returns, **given)["contribution"][:3], expected, rtol=1e-6)


@pytest.mark.parametrize("model", ["pooled", "garch", "hs1000"])
def test_a_stock_too_young_for_the_model_has_the_exposures_of_its_own_returns(model):
    returns = FACTORS.assign(young=np.log1p(SIMPLE @ [1, 2])[-100:])
    options = {"model": model, "uncovered": "proxy", "proxies": {"young": "market"}}
    assert_allclose(split({"young": 1e6}, returns=returns, **options)["exposure"][:2], [1e6, 2e6])


def test_a_coin_is_set_against_a_weekday_factor_on_the_days_that_match():
    coin = FACTORS[["market"]].set_axis(pd.date_range(end=DATES[-1], periods=1300))
    of_weekdays = coin.cumsum()[coin.index.day_of_week < 5].diff()  # Monday's spans three days
    assert_allclose(split({"market": 1e6}, of_weekdays, coin, model="hs1000")["exposure"][0], 1e6)


def test_a_window_of_a_month_gives_exposures_to_a_few_factors_only():
    options = {"model": pv.Historical(window=30), "level": 0.9}
    assert_allclose(split(**options)["exposure"][:2], BOOK @ BETAS, rtol=0.15)
    with pytest.raises(pv.InputError, match="8 factors need 40 scenarios"):
        split(factors=NAMES[:8], **options)


def test_a_yield_is_a_factor_in_its_own_unit():
    levels = xr.DataArray(2 + 10 * SIMPLE.cumsum(), dims=("time", "asset"))
    book = rows({"asset": "value", "dv01": 500, "unit": "percent"})
    found = split(book, ["value"], pv.changes(levels, absolute=["market", "value"]))
    assert_allclose(found["exposure"][0], -500 * 100)
    assert_allclose(found["contribution"][0], found["expected_shortfall"])


class TestSectors:
    def panel(self, sectors):
        rng = np.random.default_rng(1)
        own = {name: rng.normal(0, 0.006, 1300) for name in sorted(set(sectors))}
        moves = [SIMPLE["market"] + own[name] + rng.normal(0, 0.004, 1300) for name in sectors]
        coords = {"asset": NAMES, "time": DATES, "sector": ("asset", sectors)}
        return xr.DataArray(np.log1p(moves), coords, ("asset", "time"))

    def test_a_bet_between_sectors_is_in_those_sectors(self):
        panel = self.panel(["Banks", "Mines", "Shops"] * 8)
        found = split(pd.Series([1e5, -1e5, 0] * 8, NAMES), "sector", panel)
        assert found["factor"].values.tolist() == ["market", "Banks", "Mines", "Shops", "specific"]
        assert_allclose(found["exposure"][:4], [0, 8e5, -8e5, 0], atol=5e4)
        shares = found["contribution"] / found["expected_shortfall"]
        assert_allclose(shares, [0, 0.5, 0.5, 0, 0], atol=0.15)

    def test_a_stock_has_its_whole_beta_to_the_market_and_no_other_sector(self):
        panel = self.panel(["Banks", "Mines", "Shops"] * 8)
        panel[::3] *= 2
        books = pd.DataFrame(np.eye(24, 2), NAMES, ["bank", "mine"])
        found = pv.factor_risk(panel, books, "sector", model="hs1000")["exposure"]
        recent = np.expm1(panel[:, -1000:])
        beta = np.polyfit(recent.mean("asset"), recent[0], 1)[0]
        assert_allclose(found.sel(asset="bank", factor=["market", "Mines"]), [beta, 0], rtol=0.01)

    def test_the_whole_market_is_all_market(self):
        found = split(pd.Series(1e5, NAMES), "sector", self.panel(["Banks", "Mines"] * 12))
        assert_allclose(found["exposure"][0], 24e5, rtol=0.002)
        assert_allclose(found["contribution"][0], found["expected_shortfall"], rtol=0.03)

    def test_the_book_may_give_them_and_a_tiny_one_is_specific(self):
        sectors = ["Banks"] * 12 + ["Mines"] * 9 + ["Tiny", "Tiny", ""]
        book = pd.DataFrame({"asset": NAMES, "amount": BOOK.to_numpy(), "sector": sectors})
        with pytest.warns(pv.DataWarning, match="there is no factor for Tiny"):
            found = split(book, "sector", self.panel(sectors).drop_vars("sector"))
        with pytest.warns(pv.DataWarning, match="there is no factor for Tiny"):
            xr.testing.assert_equal(found, split(BOOK, "sector", self.panel(sectors)))
        assert found["factor"].values.tolist() == ["market", "Banks", "Mines", "specific"]


def test_factors_may_come_in_any_form_and_on_other_dates():
    expected = split()
    longer = FACTORS.reindex(pd.date_range("2015-01-01", "2021-12-31")).assign(RF=1e-4)
    for factors in (longer[::-1], xr.DataArray(FACTORS, dims=("time", "factor")).chunk(factor=1)):
        xr.testing.assert_allclose(split(factors=factors), expected)
    lazy = xr.DataArray(RETURNS.join(FACTORS), dims=("time", "asset")).chunk(asset=5)
    xr.testing.assert_allclose(split(BOOK, ["market", "value"], lazy), expected)
    assert split(factors=FACTORS["value"])["factor"].values.tolist() == ["value", "specific"]


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        (100 * FACTORS, "market, value looks like returns in per cent"),
        (FACTORS * [1, 100], "factor value looks like returns in per cent"),
        (np.exp(FACTORS.cumsum()), "look like prices"),
        (FACTORS.assign(rate=FACTORS["value"].abs()), "rate next to never falls"),
        (FACTORS.assign(flat=0.0), "flat is missing on 1,000 of"),
        (FACTORS[600:].reindex(DATES, fill_value=0.0), "market is missing on 300 of"),
        (FACTORS[::5].reindex(DATES).ffill(), "only repeats a value"),
        (FACTORS.shift(1), "look shifted: .* market, value of the day after"),
        (FACTORS.shift(-1).fillna(0), "look shifted: .* of the day before"),
        (FACTORS.assign(market=FACTORS["market"].shift(1)), "look shifted: .* market of"),
        (FACTORS.to_numpy(), "pass them as a DataFrame"),
        (FACTORS.assign(both=FACTORS.sum(axis=1)), "collinear: 100.0% of the variance of"),
        (FACTORS.assign(twin=FACTORS["market"] + RETURNS["S00"] / 50), "is that of (twin|market),"),
        (FACTORS[:-100], "market is missing on 100 of the 1,000 dates"),
        (FACTORS[::5], "market is missing on 800 of"),
        (FACTORS.reset_index(drop=True), "with dates"),
        (FACTORS.rename(columns={"value": "specific"}), "rename that factor"),
        (["S00", "SPY"], "the returns have no SPY"),
        ([], "there is no factor"),
        ("sector", "needs the sectors"),
    ],
)
def test_factors_that_would_mislead_are_refused(factors, message):
    with pytest.raises(pv.InputError, match=message):
        split(factors=factors, model="hs1000")


def test_a_few_missing_dates_or_a_bad_print_are_named_and_do_no_harm():
    misprinted = FACTORS.copy()
    misprinted.loc["2020-03-02", "market"] = -2.0
    for factors, message in (
        (FACTORS.drop(DATES[-900:-890]), "market on 10 .between 2018-01-15 and 2018-01-26"),
        (misprinted, "market -86.5% on 2020-03-02"),
        (misprinted.replace(-2.0, -99.99), "market -100.* on 2020-03-02"),
    ):
        with pytest.warns(pv.DataWarning, match=message):
            assert_allclose(split(factors=factors)["exposure"][:2], BOOK @ BETAS, rtol=0.03)


def test_a_market_that_closes_later_is_only_warned_of():
    later = FACTORS["market"].shift(-1).fillna(0) + RETURNS["S00"].to_numpy()[::-1] / 2
    with pytest.warns(pv.DataWarning, match="with later of the day before"):
        found = split(factors=FACTORS.assign(later=later), model="hs1000")
    assert_allclose(found["exposure"][:2], BOOK @ BETAS, rtol=0.03)
    with pytest.warns(pv.DataWarning, match="with later of the day before"):
        split(factors=["later"], returns=RETURNS.assign(later=later), model="hs1000")


@pytest.mark.parametrize("dtype", ["str", "category"])
def test_sectors_may_be_the_values_of_a_pandas_column(dtype):
    sectors = pd.Series(["Banks", "Mines"] * 12, dtype=dtype)
    panel = xr.DataArray(RETURNS, dims=("time", "asset"))
    found, expected = (
        split(BOOK, "sector", panel.assign_coords(sector=("asset", cells)), model="hs250")
        for cells in (sectors.values, sectors.tolist())
    )
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize("codes", [["0", "7", "7"], [0, 7, 7]])
def test_a_level_of_the_hierarchy_may_be_a_column_of_numbers(codes):
    book = pd.DataFrame({"asset": ["market", "market", "value"], "amount": [1e5, 2e5, 4e5]})
    found = pv.factor_risk(FACTORS, book.assign(Strat=codes), FACTORS, hierarchy="strat")
    exposures = found["exposure"].sel(asset=["0", "7"])[:, :2]
    assert_allclose(exposures, [[1e5, 0], [2e5, 4e5]], atol=1e-3)


def test_a_portfolio_without_a_figure_has_no_parts():
    books = pd.DataFrame({"whole": [1.0, 0], "unknown": [0, 1.0]}, ["S00", "NEW"])
    found = pv.factor_risk(RETURNS, books, FACTORS, uncovered="leave_out")
    assert found["contribution"].notnull().values.tolist() == [[True] * 3, [False] * 3]


def test_the_tables_add_up_when_they_show_one_factor():
    found = pv.factor_risk(RETURNS, BOOK, NAMES[:4], model="hs250")
    parts = found["contribution"].values[0]
    largest = parts[abs(parts[:-1]).argmax()]
    expected = [largest, parts[:-1].sum() - largest, parts[-1]]
    assert_allclose(factor_table(found, 0, 1).rows["contribution"], expected)
    assert_allclose(parts_by_node_table(found, 1).rows.iloc[0, [0, -2, -1]].tolist(), expected)


def test_the_page_draws_each_part_from_an_axis(tmp_path):
    book, factors = {"market": 1e6, "S00": -3e5}, FACTORS.rename(columns={"value": SCRIPT})
    returns = RETURNS.join(FACTORS)
    found = pv.factor_risk(returns, book, factors, model="hs250")
    page = written(pv.portfolio_risk(returns, book, "hs250"), tmp_path, factors=found)
    styles = [bar.get("style") for bar in page.root.findall(".//*[@id='factors']//i")]
    sizes = [float(style.split("--size: ")[1].rstrip("%")) for style in styles]
    parts = found["contribution"].values[0]
    assert_allclose(sizes, 100 * abs(parts) / np.ptp([0, *parts]), atol=0.06)
    assert SCRIPT not in page.source
    with pytest.raises(pv.InputError, match="the factors are as of 2021-06-25"):
        written(pv.portfolio_risk(returns[:-1], book, "hs250"), tmp_path, factors=found)


def test_the_commands_show_what_python_gives(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prices = 100 * np.exp(RETURNS[-400:].cumsum())
    prices[:-1].to_csv("prices.csv")
    prices[-5:].to_csv("night.csv")
    (100 * SIMPLE).to_csv("factors.csv")
    BOOK.rename("amount").rename_axis("asset").to_csv("book.csv")
    run = ["portfolio", "prices.csv", "--positions=book.csv", "--models=hs250", "-o", "book.nc"]
    assert main([*run, "--factors", "factors.csv"]) == 1
    assert "--factors-hold percent" in capsys.readouterr().err
    assert main([*run, "--factors", "S00,SPY"]) == 1
    assert "Revaluing" not in capsys.readouterr().err

    def figures(returns):
        market = split(returns=returns, model="hs250", level=0.99).sel(factor="market")
        return [f"{market[name].item():,.0f}" for name in ("exposure", "contribution")]

    of_file = ["--factors", "factors.csv", "--factors-hold", "percent"]
    assert main([*run, *of_file]) == 0
    lines = [line.split()[:3] for line in capsys.readouterr().out.splitlines()]
    assert ["market", *figures(RETURNS[:-1])] in lines
    assert main(["update", "book.nc", "night.csv"]) == main(["report", "book.nc", *of_file]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(f">{figure}<" in page for figure in figures(RETURNS))
