"""Limits, and what changed in a book, against hand calculations and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelvar as pv

DATES = pd.bdate_range("2020-01-01", periods=300)


@pytest.fixture(scope="module")
def returns():
    """The third worst move is −3% until the last day, and −4% after it."""
    moves = np.tile([0.001, -0.001], 150)
    moves[[100, 110, 120, -1]] = -0.05, -0.04, -0.03, -0.10
    return pd.DataFrame({"A": np.log1p(moves), "B": np.log1p(moves)}, DATES)


@pytest.fixture(scope="module")
def risk(returns):
    books = pd.DataFrame({"Fund": [1000, 0], "Index": [0, 400]}, ["A", "B"])
    return pv.portfolio_risk(returns, books, "hs250", 0.99)


def limits_in(tmp_path, text):
    (path := tmp_path / "limits.csv").write_text(text)
    return path


def test_each_kind_of_limit_by_hand(risk, tmp_path):
    path = limits_in(
        tmp_path,
        "Limits of the fund\n\nNode;Measure;Level;Limit;NAV;Reference\n"
        "Fund;VaR;99%;1.600,00;;\nFund;VaR;0,99;3,5%;1000;\nFund;VaR;99;2;;Index\n"
        "Fund;ES;99%;10%;1000;\n",
    )
    table = pv.check_limits(risk, path)
    np.testing.assert_allclose(table["limit"], [1600, 35, 32, 100])
    np.testing.assert_allclose(table["used"], [40, 40, 40, (100 + 50 + 40 / 2) / 2.5])
    np.testing.assert_allclose(table["utilisation"][:3], [40 / 1600, 40 / 35, 1.25])
    np.testing.assert_allclose(table["previous_utilisation"][:3], [30 / 1600, 30 / 35, 1.25])
    assert table["in_breach"].tolist() == [False, True, True, False]
    assert table["newly_in_breach"].tolist() == [False, True, False, False]


def test_a_stress_limit_takes_the_worst_scenario_or_the_named_one(returns, risk):
    books = pd.DataFrame({"Fund": [1000, 0], "Index": [0, 400]}, ["A", "B"])
    stresses = pv.stress_test(returns, books, {"dip": {"A": -0.1}, "crash": {"A": -0.3}})
    limits = pd.DataFrame(
        {"node": "Fund", "measure": "stress", "limit": 200, "scenario": ["", "dip"]}
    )
    table = pv.check_limits(risk, limits, stresses=stresses)
    np.testing.assert_allclose(table["utilisation"], [1.5, 0.5])
    assert table["scenario"].tolist() == ["crash", "dip"]
    with pytest.raises(pv.InputError, match="the stresses are as of"):
        pv.check_limits(risk.isel(time=slice(-1)), limits, stresses=stresses)


def test_a_breach_is_new_unless_it_is_known_to_have_been_one(risk):
    limits = pd.DataFrame({"node": ["Fund"], "measure": "VaR", "limit": 20})
    assert not pv.check_limits(risk, limits, previous=risk)["newly_in_breach"].item()
    table = pv.check_limits(risk, limits, previous=risk.sel(asset=["Index"]))
    assert np.isnan(table["previous_utilisation"].item())
    assert table["newly_in_breach"].item()


def test_a_limit_without_a_figure_is_not_within(risk):
    blank = risk.assign(next_value_at_risk=risk["next_value_at_risk"] * np.nan)
    table = pv.check_limits(blank, pd.DataFrame({"node": ["Fund"], "measure": "VaR", "limit": 9e9}))
    assert table[["status", "in_breach"]].to_numpy().tolist() == [["no figure", True]]


def test_limits_on_what_is_held_by_hand(returns):
    prices = 100 * np.exp(returns.cumsum()).assign(Y=np.linspace(0.03, 0.04, 300))
    prices[["A", "B"]] *= 100 / prices[["A", "B"]].iloc[-1]
    changes = pv.changes(prices, absolute=["Y"]).assign_coords(unit=("asset", ["", "", "percent"]))
    call = {"put_call": "call", "strike": 100, "implied_volatility": 0.2, "expiry": "2021-08-24"}
    book = pd.DataFrame(
        [
            {"desk": "stocks", "asset": "A", "amount": 1000},
            {"desk": "stocks", "asset": "B", "quantity": -30},
            {"desk": "stocks", "asset": "USD", "amount": 9000},
            {"desk": "rates", "asset": "Y", "dv01": -70},
            {"desk": "calls", "asset": "A", "quantity": -10, "multiplier": 1, **call},
            {"desk": "deltas", "asset": "A", "quantity": 10, "multiplier": 1, "delta": 0.5},
            {"desk": "closed", "asset": "A", "amount": 0},
        ]
    )
    given = {"prices": prices, "hierarchy": "desk", "base_currency": "USD"}
    risk = pv.portfolio_risk(changes, book, "hs250", 0.99, **given)
    vega = 10 * stats.norm.pdf(0.1 * 0.5**0.5) * 0.5**0.5
    expected = [
        ("stocks", "gross", 4000),
        ("stocks", "Net exposure", 2000),
        ("stocks", "largest position", 3000),
        ("total", "DV01", 70),
        ("calls", "vega", vega),
        ("deltas", "vega", np.nan),
        *(("closed", measure, 0) for measure in ("VaR", "ES", "stress", "largest position")),
    ]
    limits = pd.DataFrame(expected, columns=["node", "measure", "note"]).assign(limit=3500)
    stresses = pv.stress_test(changes, book, lengths=1, **given)
    table = pv.check_limits(risk, limits, stresses=stresses)
    np.testing.assert_allclose(table["used"], limits["note"], rtol=0.01)
    assert table["position"][2] == "B"
    assert table.query("status != 'within'")["status"].to_dict() == {0: "breach", 5: "no figure"}


def test_a_warning_band_is_no_breach(risk, tmp_path):
    rows = ["1200,,80%", "1200,,0.9", "1200,,1000", "1200,,", "900,,80%", "120%,1000,80%"]
    text = "node,measure,limit,nav,warning\n" + "".join(f"Fund,gross,{row}\n" for row in rows)
    table = pv.check_limits(risk, limits_in(tmp_path, text))
    assert " ".join(table["status"]) == "warning within warning within breach warning"
    assert table["in_breach"].sum() == 1


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"node": "Rates"}, "node 'Rates', and there is none; there are Fund"),
        ({"reference": "SPY"}, "node 'SPY'"),
        ({"level": "95%"}, "level 0.95"),
        ({"horizon": 20}, "horizon of 20, and the result one of 1"),
        ({"model": "ewma"}, "model 'ewma'"),
        ({"measure": "beta"}, "VaR, ES, stress, gross"),
        ({"measure": "stress"}, "needs the result of stress_test"),
        ({"limit": -5}, "positive"),
        ({"limit": "20%"}, "net_assets"),
        ({"limit": 20, "nav": 1e6}, "money or a percentage"),
        ({"measure": "gross", "level": 0.99}, "has no level"),
        ({"warning": 600}, "a share of the limit"),
        ({"warning": 80}, "a share of the limit"),
        ({"limit": "20%", "nav": 1e6, "warning": "18%"}, "a share of the limit"),
        ({"currency": "EUR"}, "might change what a limit means"),
    ],
)
def test_bad_limits_are_refused(risk, cells, message):
    with pytest.raises(pv.InputError, match=message):
        pv.check_limits(
            risk, pd.DataFrame([{"node": "Fund", "measure": "VaR", "limit": 500} | cells])
        )


def test_a_change_by_hand(returns):
    prices = 100 * np.exp(returns.cumsum())
    prices *= 100 / prices.iloc[-2]
    book = pd.DataFrame(
        {
            "date": DATES[[0, 0, -1, -1]],
            "asset": ["A", "B", "A", "B"],
            "quantity": [10, 5, 20, 5],
        }
    )
    explained = pv.explain(pv.portfolio_risk(returns, book, "hs250", 0.99, prices=prices)).squeeze()
    # 3% of 1,500; of 2,500 after the trade; of 2,250 after the fall; and then 4% of that.
    np.testing.assert_allclose(explained["part"], [30, -7.5, 0, 22.5], atol=1e-9)
    np.testing.assert_allclose(explained["value_at_risk_change"], 45)
    np.testing.assert_allclose(explained["position_part"].sel(cause="trades"), [30, 0])


@pytest.fixture(scope="module")
def normal():
    draws = np.random.default_rng(3).normal(0, 0.01, (1100, 2))
    draws[-1] = 0.03
    return pd.DataFrame(draws, pd.bdate_range("2015-01-01", periods=1100), ["A", "B"])


def test_changes_and_utilisation_follow_the_normal_law(normal):
    held = pd.DataFrame({"A": 1e6, "B": [0, 1e6]}, normal.index[[0, -1]])
    risk = pv.portfolio_risk(normal, held, ["hs1000", "ewma"], 0.95)
    explained, one = pv.explain(risk).squeeze(), stats.norm.ppf(0.95) * 1e4
    parts = explained["part"]
    np.testing.assert_allclose(parts.sum("cause"), explained["value_at_risk_change"], rtol=1e-12)
    np.testing.assert_array_equal(
        explained["next_value_at_risk"], risk["next_value_at_risk"].squeeze()
    )
    np.testing.assert_array_equal(
        explained["previous_value_at_risk"], risk["value_at_risk"][..., -1].squeeze()
    )
    assert parts.sel(model="hs1000", cause="trades") == pytest.approx((2**0.5 - 1) * one, rel=0.2)
    assert parts.sel(model="hs1000", cause="volatility") == 0
    # A move of three deviations takes an average with a weight of 0.06 up by √(0.94 + 0.06 × 9).
    by_ewma = parts.sel(model="ewma")
    before = explained["previous_value_at_risk"].sel(model="ewma") + by_ewma.sel(cause="trades")
    assert by_ewma.sel(cause="volatility") / before == pytest.approx(1.48**0.5 - 1, rel=0.3)
    limit = {"node": risk["asset"], "measure": "VaR", "limit": 2**0.5 * one, "model": "hs1000"}
    assert pv.check_limits(risk, pd.DataFrame(limit))["utilisation"].item() == pytest.approx(1, 0.1)


def test_an_older_result_is_not_explained(risk):
    with pytest.raises(pv.InputError, match="lacks change_by_trades"):
        pv.explain(risk.drop_vars("change_by_trades"))
