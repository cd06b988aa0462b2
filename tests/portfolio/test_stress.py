"""Replays and shocks."""

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.support import panel, random_returns

PRICES = pd.DataFrame(
    {"A": [100, 90, 72, 80], "B": [50, 55, np.nan, 40], "10 Yr": [1.5, 1.4, 1.1, 1.2]},
    pd.bdate_range("2020-02-19", periods=4),
)
CHANGES = pv.changes(PRICES, absolute=["10 Yr"])
BOOK = """desk,asset,amount,quantity,delta,gamma,dv01,unit
Equities,A,1000,,,,,
Equities,B,,10,0.5,0.02,,
Rates,10 Yr,,,,,20,percent
"""


@pytest.fixture
def book(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    return pv.read_book(tmp_path / "book.csv")


def factor_returns(days=500):
    """M is the market; A, B and C have betas of 1.5, 0.5 and 0, and a residual of M's size."""
    market, *own = np.random.default_rng(0).normal(0, 0.01, (4, days))
    returns = panel([market, *(own + np.outer([1.5, 0.5, 0], market))], names=list("MABC"))
    return returns.assign_coords(sector=("asset", ["", "Banks", "Banks", "Oil"]))


def test_a_replay_by_hand_by_node_and_position(book):
    periods = {
        "all": slice("2020-02-19", "2020-02-24"),
        "to Sunday": slice("2020-02-20", "2020-02-23"),
    }
    result = pv.stress_test(CHANGES, book, periods, prices=PRICES, hierarchy="desk")
    # B falls by a fifth of 40: 10 × (0.5 × −8 + 0.01 × 64). The yield falls by 30 bp.
    by_position = result.position_pnl.sel(asset="total", position=["A", "B", "10 Yr"])
    np.testing.assert_allclose(by_position, [[-200, -33.6, 600], [-200, 0, 600]])
    assert result.pnl.sel(scenario="all").to_series().to_dict() == pytest.approx(
        {"total": 366.4, "Equities": -233.6, "Rates": 600}
    )
    assert result.end[1, 0] == np.datetime64("2020-02-21")


def test_a_shock_by_hand_when_the_others_stay(book):
    shocks = {"text": {"B": "−20%", "10 Yr": "+100 bp"}, "numbers": {"B": -0.2, "10 Yr": 1.0}}
    result = pv.stress_test(
        CHANGES, book, shocks | {"default": {"A": -1}}, prices=PRICES, others="stay"
    )
    np.testing.assert_allclose(result.pnl.sum("asset"), [-2033.6, -2033.6, -1000])
    assert result.explained_share.isnull().all()


def test_the_others_follow_by_their_regression():
    returns, book = factor_returns(), {"A": 100, "B": 100, "C": 100}
    result = pv.stress_test(returns, book, {"crash": {"M": -0.2}}).squeeze()
    np.testing.assert_allclose(result.move, 0.8 ** np.array([1.5, 0.5, 0]) - 1, atol=0.025)
    assert result.explained_share.item() == pytest.approx(4 / 7, abs=0.05)
    slopes = returns[1:].values @ returns[0].values / (returns[0].values ** 2).sum()
    assert result.pnl.item() == pytest.approx(100 * (0.8**slopes - 1).sum())
    # Given A and B, the market's expected move is (1.5 A + 0.5 B) / 3.5.
    both = pv.stress_test(returns, {"M": 1}, {"s": {"A": -0.1, "B": 0.05}})
    expected = (1.5 * np.log(0.9) + 0.5 * np.log(1.05)) / 3.5
    assert np.log1p(both.pnl.item()) == pytest.approx(expected, abs=0.005)


def test_a_sector_moves_its_members_but_for_those_that_are_named():
    shocks = {"sector": {"Banks": -0.3}, "but B": {"Banks": -0.3, "B": -0.1}}
    result = pv.stress_test(factor_returns(), {"A": 1, "B": 1, "M": 1}, shocks)
    np.testing.assert_allclose(result.move.sel(series=["A", "B"]), [[-0.3, -0.3], [-0.3, -0.1]])
    assert result.move[0, -1] == pytest.approx(0.7 ** (1 / 1.5) - 1, abs=0.02)


def test_a_currency_moves_foreign_shares():
    returns = factor_returns().assign_coords(currency=("asset", ["USD", "EUR", "USD", "USD"]))
    steps = np.random.default_rng(5).normal(0, 0.004, 501)
    rates = pd.DataFrame({"EUR": np.exp(steps.cumsum())}, pd.bdate_range("2001-01-01", periods=501))
    money = {"base_currency": "USD", "exchange_rates": rates, "rates_quote": "base_per_unit"}
    shock = {"s": {"EUR": -0.1, "A": -0.2}}
    for others in ("stay", "follow"):
        result = pv.stress_test(returns, {"A": 100, "EUR": 50}, shock, others=others, **money)
        np.testing.assert_allclose(result.position_pnl.squeeze(), [-28, -5])


@pytest.mark.parametrize("lacking", [slice(0, 200), slice(90, 130)], ids=["unlisted", "gap"])
def test_a_proxy_stands_in_for_what_had_no_prices(lacking):
    returns = factor_returns()
    returns[1] = 2 * returns[0]
    returns[1, lacking] = np.nan
    scenarios = {"then": slice(*returns.time.values[[99, 120]])}
    result = pv.stress_test(returns, {"A": 300, "B": 100}, scenarios, proxies="M").squeeze()
    assert np.log1p(result.move.values[0]) == pytest.approx(
        2 * returns.values[0, 100:121].sum(), rel=0.01
    )
    assert result.proxied_share == 0.75


def test_a_young_asset_follows_a_shock_by_its_proxy():
    returns = factor_returns()
    returns[1, :-2] = np.nan
    result = pv.stress_test(returns, {"A": 1}, {"s": {"M": -0.2}}, proxies="M")
    assert result.pnl.item() == pytest.approx(-0.2, abs=0.04)
    assert result.proxied_share == 1


def test_what_no_proxy_covers_is_refused_or_left_out():
    returns = factor_returns()
    returns[1, 300:] = np.nan
    arguments = returns, {"A": 1, "B": 3}, {"late": slice(*returns.time.values[[290, 320]])}
    with pytest.raises(pv.InputError, match=r"'late' .* cannot move A"):
        pv.stress_test(*arguments)
    result = pv.stress_test(*arguments, uncovered="leave_out").squeeze()
    assert result.uncovered_share == 0.25
    assert np.isnan(result.position_pnl[0])
    assert result.pnl == result.position_pnl[1]


def test_the_worst_periods_are_those_of_a_plain_search():
    returns = random_returns(3, 200)
    books = pd.DataFrame({"long": [3, 1, 2], "mixed": [-3, 1, 0]}, returns.asset.values)
    result = pv.stress_test(returns.chunk(asset=1), books, lengths=[1, 20])
    for name, amounts in books.items():
        for days, length in ((1, "1 day"), (20, "20 days")):
            gains = {
                first: amounts.to_numpy() @ np.expm1(returns.values[:, first : first + days].sum(1))
                for first in range(201 - days)
            }
            for rank in ("worst", "2nd worst", "3rd worst"):
                found, first = (
                    result.sel(asset=name, scenario=f"{rank} {length}"),
                    min(gains, key=gains.get),
                )
                assert found.pnl.item() == pytest.approx(gains[first])
                assert found.end == returns.time[first + days - 1]
                gains = {other: gain for other, gain in gains.items() if abs(other - first) >= days}
    again = {"again": slice(found.start.values[()], found.end.values[()])}
    assert pv.stress_test(returns, books, again).pnl[0, 1] == found.pnl


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (slice("2020-02-18", "2020-02-21"), "data run from 2020-02-19 to 2020-02-24"),
        (slice("2020-02-20", "2020-03-23"), "data run from"),
        (slice("2020-02-21", "2020-02-21"), "holds no move"),
        (slice("2020-02-24", "2020-02-20"), "holds no move"),
        (slice("2020-02", None), "whole dates"),
        (("2020-02-19", "2020-02-21"), "must be a period"),
        ({}, "shocks nothing"),
        ({"10 yr": 1}, "did you mean 10 Yr"),
        ({"SPY": -0.2}, "'SPY', which is no series or sector"),
        ({"A": -20}, "over 100%"),
        ({"A": "20"}, "moves by returns"),
        ({"A": "+100bp"}, "declare it absolute"),
        ({"10 Yr": "1%"}, "is absolute"),
        ({"10 Yr": "1bp"}, "unit of 10 Yr is not given"),
        ({"A": np.nan}, "must be a number"),
        ({"B": -0.2}, "needs 60 days"),
    ],
)
def test_a_bad_scenario_is_refused(scenario, message):
    with pytest.raises(pv.InputError, match=message):
        pv.stress_test(CHANGES, {"A": 1}, {"bad": scenario})


def test_shares_that_were_counted_before_a_likely_split_are_marked(tmp_path):
    (tmp_path / "book.csv").write_text("date,asset,quantity\n2020-02-20,A,10\n")
    book, shock = pv.read_book(tmp_path / "book.csv"), {"s": {"A": -0.1}}
    for last, mark in ((80, 0), (36, 2048)):
        prices = PRICES[["A"]].replace(80, last)
        result = pv.stress_test(pv.log_returns(prices), book, shock, prices=prices, others="stay")
        assert result.quality.item() == mark


def test_shocks_that_part_twins_are_warned_of():
    returns = factor_returns()
    returns[3] = returns[0] + returns[3] / 100
    pv.stress_test(returns, {"A": 1}, {"s": {"M": -0.2, "C": -0.2}})
    with pytest.warns(pv.DataWarning, match="almost as one"):
        pv.stress_test(returns, {"A": 1}, {"s": {"M": -0.2, "C": 0}})


def test_the_command_prints_and_saves_by_node_and_position(book, tmp_path, capsys):
    PRICES.to_csv(tmp_path / "prices.csv", index_label="date")
    words = ["stress", str(tmp_path / "prices.csv"), "--positions", str(tmp_path / "book.csv")]
    words += ["--absolute", "10 Yr", "--hierarchy", "desk", "--others", "stay"]
    stresses = ["--replay", "fall=2020-02-19:2020-02-24", "--shock", "A=-20%, 10 Yr=+100bp"]
    assert main([*words, *stresses, "-o", str(tmp_path / "stress.nc")]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["fall", "2020-02-19", "2020-02-24", "366"] in lines
    assert ["Rates", "600", "-2,000"] in lines
    assert ["A", "-200", "-200"] in lines
    saved = pv.open_archive(tmp_path / "stress.nc")
    np.testing.assert_allclose(saved.pnl.sel(asset="total"), [366.4, -2200])
    assert main(words) == 0
    assert "worst 1 day" in capsys.readouterr().out
    assert main([*words, "--shock", "SPY=-20%"]) == 1
    with pytest.raises(SystemExit):
        main([*words, "--shock", "A=-20%,B"])


OIL = pd.DataFrame(
    {"WTI": [140, 145, 100, 30, 20, -10, 60, 30, 50], "Brent": 80.0 + np.arange(9)},
    pd.bdate_range("2020-02-03", periods=9),
)
FUTURE = pd.DataFrame({"asset": ["WTI"], "quantity": 1, "multiplier": 1000})


def oil_stress(scenarios=None, book=FUTURE, prices=OIL, **options):
    changes = pv.changes(OIL, absolute=list(OIL))
    return pv.stress_test(changes, book, scenarios, prices=prices, **options)


@pytest.mark.parametrize(
    ("first", "last", "move"),
    [(1, 3, -50 * 115 / 145), (3, 4, -10), (4, 5, -30), (2, 5, -110), (0, 1, 5), (5, 7, 40)],
)
def test_a_replayed_price_falls_by_no_larger_a_share_than_it_did(first, last, move):
    period = {"then": slice(*OIL.index[[first, last]])}
    assert oil_stress(period).pnl.item() == pytest.approx(1000 * move)
    as_a_yield = oil_stress(period, FUTURE.assign(unit="bp", dv01=-1000))
    assert as_a_yield.pnl.item() == pytest.approx(1000 * (OIL.WTI.iloc[last] - OIL.WTI.iloc[first]))


def test_the_worst_periods_are_the_worst_at_todays_level():
    assert oil_stress(lengths=1).pnl.values.ravel() == pytest.approx([-35_000, -30_000, -25_000])


def test_a_price_below_zero_falls_as_far_as_it_did():
    prices, period = OIL[:6], {"then": slice(*OIL.index[[1, 3]])}
    found = pv.stress_test(pv.changes(prices, absolute=list(OIL)), FUTURE, period, prices=prices)
    assert found.pnl.item() == pytest.approx(-115_000)


def test_a_shock_on_a_holiday_is_a_share_of_the_last_price():
    prices = OIL.assign(WTI=OIL.WTI[:-1])
    changes, shock = pv.changes(prices, absolute=list(OIL)), {"glut": {"WTI": "-30%"}}
    found = pv.stress_test(changes, FUTURE, shock, prices=prices, others="stay")
    assert found.pnl.item() == pytest.approx(-9_000)


def test_a_price_that_is_absolute_takes_a_shock_in_per_cent():
    shock = {"glut": {"WTI": "-30%"}}
    assert oil_stress(shock, others="stay").pnl.item() == pytest.approx(-15_000)
    for prices in (None, -OIL):
        with pytest.raises(pv.InputError, match="no positive last price"):
            oil_stress(shock, prices=prices, others="stay")
    with pytest.raises(pv.InputError, match="give it a `unit`"):
        oil_stress({"glut": {"Brent": "-30%"}}, others="stay")
