"""Young holdings, and old prices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import panelvar as pv
from panelvar._cli.main import main
from tests.support import Quality, panel

DAYS, MODELS = 330, ["hs250", "adaptive"]


def market(days=DAYS):
    """Eight stocks with a beta of 1, and A8 with one of 1.5."""
    rng = np.random.default_rng(3)
    values = rng.normal(0, 0.01, days) * np.append(np.ones(8), 1.5)[:, None]
    return panel(values + rng.normal(0, 0.006, (9, days)))


def listed_late(returns, days):
    returns = returns.copy()
    returns[8, :-days] = np.nan
    return returns


@pytest.mark.parametrize(("days", "uncovered"), [(270, "refuse"), (30, "proxy")])
def test_a_dollar_of_a_young_stock_changes_nothing(days, uncovered):
    books = pd.DataFrame({"old": [4e7, 2e7, 0], "more": [4e7, 2e7, 1]}, ["A0", "A1", "A8"])
    risk = pv.portfolio_risk(listed_late(market(), days), books, MODELS, uncovered=uncovered)
    old, more = risk.isel(asset=0), risk.isel(asset=1)
    for name in ("value_at_risk", "next_expected_shortfall", "stressed_expected_shortfall"):
        assert_allclose(more[name], old[name], rtol=1e-6)
    assert more.value_at_risk[..., 250:].notnull().all()
    assert_allclose(more.proxied_share[:, 250:310], 1 / (6e7 + 1))
    assert (more.quality[:, 250:310] & Quality.PROXIED).all()
    assert not (old.quality & Quality.PROXIED).any()


def test_one_that_is_too_young_tomorrow_is_refused_with_the_remedy():
    with pytest.raises(pv.InputError, match=r'A8 \(too little history\).*uncovered="proxy"'):
        pv.portfolio_risk(listed_late(market(), 30), {"A0": 1, "A8": 1}, "hs250")


@pytest.mark.parametrize(("model", "days"), [("hs1000", 100), ("adaptive", 260), ("pooled", 100)])
def test_a_proxy_gives_the_beta_and_the_residual(model, days):
    books = pd.DataFrame({"long": [1, 1], "hedged": [-1.5, 1]}, ["A0", "A8"])
    whole, young = (
        pv.portfolio_risk(returns.chunk(), books, model, 0.975, uncovered="proxy")
        for returns in (market(1100), listed_late(market(1100), days))
    )
    assert_allclose(young.next_expected_shortfall, whole.next_expected_shortfall, rtol=0.15)
    assert_allclose(young.next_proxied_share[0], [0.5, 0.4])
    assert (young.worst_date < young.time[-days]).any()


def test_a_stock_is_not_regressed_on_its_own_part_of_the_mean():
    returns = panel(np.random.default_rng(0).normal(0, 0.01, (2, DAYS)))
    returns[0, 10], returns[1, :30] = -0.2, np.nan
    crash = {"crash": slice(*returns.time.values[[9, 10]])}
    assert abs(pv.stress_test(returns, {"A1": 1}, crash).pnl) < 0.03  # a beta of 1 gives 0.18


def test_a_named_series_or_a_sector_stands_in():
    returns = market()
    returns[5:] = -2 * returns[5].values
    returns = listed_late(returns, 60).assign_coords(sector=("asset", list("aaaaabbbb")))

    def hedged(proxies):
        options = {"uncovered": "proxy", "proxies": proxies}
        risk = pv.portfolio_risk(returns.chunk(), {"A7": -1, "A8": 1}, "hs250", 0.975, **options)
        return float(risk.next_expected_shortfall.sum())

    assert max(hedged("sector"), hedged({"A8": "A5"}), hedged("A5")) < 0.4 * hedged(None)
    with pytest.raises(pv.InputError, match="or a series of the returns; got SPY"):
        hedged("SPY")


def test_a_proxy_uses_nothing_from_its_own_day_or_later():
    returns, book = listed_late(market(), 60), {"A0": 1, "A8": 1}
    whole = pv.portfolio_risk(returns, book, MODELS, uncovered="proxy")
    for day in (260, 300):
        earlier = pv.portfolio_risk(returns[:, :day].chunk(), book, MODELS, uncovered="proxy")
        assert_array_equal(earlier.next_value_at_risk, whole.value_at_risk[..., day])


def test_the_residuals_have_their_size_and_are_drawn_apart_for_each_asset():
    returns = market(6000)
    returns[7:, :-1] = np.nan  # one day leaves them at the prior: a beta of 1, and 2% a day
    model, book = pv.Historical(window=5000), {"A0": 1, "A7": 1, "A8": 1}
    moves = pv.scenario_pnl(returns, book, model, uncovered="proxy", proxies="A0").move[:-1]
    guide, *young = np.log1p(moves.values.T)
    one, other = young - guide
    assert_allclose([one.mean(), one.std(), other.std()], [0, 0.018, 0.018], atol=0.002)
    assert abs(np.corrcoef([one[1:], other[1:], one[:-1], guide[1:]])[0, 1:]).max() < 0.06


def test_an_old_price_is_marked():
    returns, book = market(), {"A0": 83, "A1": 17}
    fresh = pv.portfolio_risk(returns, book, "adaptive")
    returns[0, -6:] = returns[1, 300] = np.nan
    risk = pv.portfolio_risk(returns, book, "adaptive")
    assert risk.next_quality == Quality.OLD_PRICE
    assert_array_equal(np.flatnonzero(risk.quality.values & Quality.OLD_PRICE), [327, 328, 329])
    assert risk.price_age.values.tolist() == [10, 0]
    assert_allclose(risk.next_value_at_risk, fresh.next_value_at_risk, rtol=0.2)


@pytest.mark.parametrize(
    ("last_price", "today", "named"),
    [("2002-04-01", "2002-04-04", "A0 (3 days)"), ("2002-03-28", "2002-04-01", None)],
    ids=["Monday's on Thursday", "Thursday's on Monday"],
)
def test_both_commands_name_the_same_old_prices(last_price, today, named, tmp_path, capsys):
    prices = np.exp(market().cumsum("time")).to_pandas().T[:today]
    prices.loc[prices.index > last_price, "A0"] = np.nan
    prices.to_csv(tmp_path / "prices.csv")
    (tmp_path / "book.csv").write_text("asset,amount\nA0,83\nA1,17\n")
    words = [str(tmp_path / "prices.csv"), "--positions", str(tmp_path / "book.csv")]
    for command in (["portfolio", "--models", "hs250"], ["stress"]):
        assert main([*command, *words]) == 0
        printed = capsys.readouterr().out
        assert named in printed if named else "Old prices" not in printed
    stresses = pv.stress_test(pv.log_returns(prices), {"A0": 83, "A1": 17})
    assert stresses.quality.item() == (Quality.OLD_PRICE if named else 0)


def test_a_gap_is_proxied_alike_in_a_stress_and_in_the_stressed_es():
    returns, book = market(), {"A0": 1, "A8": 1}
    returns[:, 100:140] *= 4
    whole = pv.portfolio_risk(returns, book, "hs250", 0.975)
    returns[8, 100:140] = np.nan
    risk = pv.portfolio_risk(returns, book, "hs250", 0.975)
    replay = pv.stress_test(returns, book, {"gap": slice(*returns.time.values[[90, 150]])})
    assert risk.stress_proxied_share.item() == replay.proxied_share.item() == 0.5
    assert_allclose(risk.stressed_expected_shortfall, whole.stressed_expected_shortfall, rtol=0.1)
