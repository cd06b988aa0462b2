"""Trades before they are made."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import panelvar as pv
from panelvar._cli.main import main
from tests.portfolio.test_scenarios import AMOUNTS, COVARIANCE, TINY, normal_returns, ragged_returns

MEASURES = ("value_at_risk", "expected_shortfall")


def book_of(folder, text, name="book.csv"):
    (folder / name).write_text(text)
    return pv.read_book(folder / name)


def with_trades(book, trades):
    return pd.Series(book).add(pd.Series(trades), fill_value=0)


@pytest.mark.parametrize("model", ["hs250", "ewma"])
def test_the_figures_are_those_of_full_runs(model):
    returns, trades = ragged_returns(), {"A1": -1e6, "A3": -5e5}
    change = pv.what_if(returns, AMOUNTS, trades, model)
    books = {"before": pd.Series(AMOUNTS), "after": with_trades(AMOUNTS, trades)}
    books |= {name: with_trades(AMOUNTS, {name: size}) for name, size in trades.items()}
    for name, book in books.items():
        full = pv.portfolio_risk(returns, book, model)
        for measure in MEASURES:
            ours = (
                change[f"trade_{measure}"].sel(trade=name)
                if name in trades
                else change[measure].sel(when=name)
            )
            np.testing.assert_allclose(
                ours.squeeze(), full[f"next_{measure}"].squeeze(), rtol=1e-12
            )


@pytest.mark.parametrize("model", ["hs250", "ewma"])
def test_no_other_size_has_a_lower_es(model):
    returns, trades = ragged_returns(), {"A1": -1e6, "A3": -5e5}
    change = pv.what_if(returns, AMOUNTS, trades, model, 0.975).squeeze()
    for name, size in trades.items():
        own = change.sel(trade=name)
        times = [own.best_size.item(), *np.linspace(-4, 8, 240)]
        sizes = pd.DataFrame([np.multiply(times, size)], [name]).add_prefix("size ")
        best, *others = pv.what_if(
            returns, AMOUNTS, sizes, model, 0.975
        ).trade_expected_shortfall.values.ravel()
        assert own.best_expected_shortfall.item() == pytest.approx(best)
        assert own.saving.item() == pytest.approx(own.expected_shortfall.values[0] - best)
        assert best <= min(others) * 1.0003


def test_a_tiny_hedge_by_hand():
    # ES is the worst of the losses 10 − 5h, −2, −4 + 5h and 2 + 4h, which is least at h = 8/9.
    change = pv.what_if(TINY, {"A0": 100}, {"A1": -100}, pv.Historical(window=4), 0.75).squeeze()
    np.testing.assert_allclose(change.expected_shortfall, [10, 6])
    assert change.best_size.item() == pytest.approx(8 / 9, abs=0.005)
    assert change.saving.item() == pytest.approx(40 / 9, abs=0.01)


def test_on_normal_returns_the_best_hedge_is_that_of_least_variance():
    change = pv.what_if(
        normal_returns(), {"A0": 1e6}, {"A1": -1e5}, pv.Historical(window=6000), 0.9
    )
    slope = COVARIANCE[0, 1] / COVARIANCE[1, 1]
    left = 1e6 * np.sqrt(COVARIANCE[0, 0] - slope * COVARIANCE[0, 1])
    assert change.best_size.item() == pytest.approx(10 * slope, rel=0.15)
    assert change.best_expected_shortfall.item() == pytest.approx(
        left * norm.pdf(1.2816) / 0.1, rel=0.04
    )


def test_a_perfect_hedge_leaves_nothing():
    change = pv.what_if(ragged_returns(), {"A0": 700}, {"A0": -700}, "ewma", 0.99).squeeze()
    assert change.value_at_risk.sel(when="after") == 0
    assert change.best_size.item() == pytest.approx(1)
    assert change.saving == change.expected_shortfall.sel(when="before")


def test_a_trade_that_never_loses_has_no_best_size(tmp_path):
    returns = ragged_returns()
    trades = book_of(tmp_path, "asset,quantity,delta,gamma\nA0,10,0,0.5\n")
    change = pv.what_if(
        returns, {"A0": 700}, trades, "hs250", prices=100 * np.exp(returns.cumsum("time"))
    )
    assert change.best_size.isnull().all()
    assert change.saving.isnull().all()


def test_trades_join_a_dated_tree_of_quantities(tmp_path):
    returns = ragged_returns()
    options = {"prices": 50 * np.exp(returns.cumsum("time")), "hierarchy": "desk"}
    old = "date,desk,asset,quantity\n2001-06-01,X,A2,9\n2002-06-03,X,A0,100\n2002-06-03,Y,A2,-40\n"
    trades = book_of(tmp_path, "trade,desk,asset,quantity\npair,Y,A0,-30\npair,Z,A3,20\n", "t.csv")
    change = pv.what_if(returns, book_of(tmp_path, old), trades, "ewma", **options)
    new = book_of(tmp_path, old + "2002-06-03,Y,A0,-30\n2002-06-03,Z,A3,20\n")
    full = pv.portfolio_risk(returns, new, "ewma", **options)
    assert change.asset.values.tolist() == ["total", "X", "Y", "Z"]
    np.testing.assert_allclose(
        change.expected_shortfall.sel(when="after"), full.next_expected_shortfall
    )
    assert (change.value_at_risk.sel(when="before", asset="Z") == 0).all()
    assert change.trade.values.tolist() == ["pair"]
    np.testing.assert_allclose(change.trade_value_at_risk[..., 0], full.next_value_at_risk[..., 0])


def test_a_trade_without_a_desk_goes_to_the_one_desk_that_holds_its_asset():
    book = pd.DataFrame({"desk": list("XXY"), "asset": ["A0", "A2", "A2"], "amount": 1e6})
    change = pv.what_if(ragged_returns(), book, {"A0": 1e6, "A2": 1e6}, "hs250", hierarchy="desk")
    before, after = change.value_at_risk[0, 0].T.values
    assert change.asset[before != after].values.tolist() == ["total", "(none)", "X"]


def test_a_trade_names_its_portfolio_if_there_are_several():
    returns, books = ragged_returns(), pd.DataFrame({"P": [1, 2], "Q": [3, 0]}, ["A0", "A2"])
    change = pv.what_if(returns, books, pd.DataFrame({"Q": {"A3": -1}}), "hs250", 0.99)
    before, after = change.value_at_risk[0, 0].T.values
    assert (after == before).tolist() == [True, False]
    assert (change.portfolio.item(), change.trade_value_at_risk.item()) == ("Q", after[1])
    with pytest.raises(pv.InputError, match="one of the book's portfolios, P, Q; got none"):
        pv.what_if(returns, books, {"A3": -1}, "hs250")
    baskets = pv.what_if(returns, AMOUNTS, books, "hs250")
    assert baskets.trade.values.tolist() == ["P", "Q"]


def test_bad_trades_are_refused(tmp_path):
    returns = ragged_returns()
    with pytest.raises(pv.InputError, match="no prices for SPY"):
        pv.what_if(returns, AMOUNTS, {"SPY": 1}, "hs250")
    with pytest.raises(pv.InputError, match="no trades"):
        pv.what_if(returns, AMOUNTS, {"A0": 0}, "hs250")
    in_euros = book_of(tmp_path, "asset,value_eur\nA0,5\n")
    with pytest.raises(pv.InputError, match="trades are in EUR, but the book's are in USD"):
        pv.what_if(returns, book_of(tmp_path, "asset,value_usd\nA0,5\n"), in_euros, "hs250")


def test_the_command_shows_before_and_after(tmp_path, capsys):
    prices = 50 * np.exp(ragged_returns().cumsum("time"))
    prices.to_pandas().T.to_csv(tmp_path / "prices.csv")
    book = book_of(tmp_path, "asset,amount\nA0,1000000\n")
    trades = book_of(tmp_path, "asset,quantity\nA3,-5000\n", "trades.csv")
    words = ["portfolio", str(tmp_path / "prices.csv"), "--positions", str(tmp_path / "book.csv")]
    words += ["--trades", str(tmp_path / "trades.csv"), "--models", "hs250", "--levels", "0.99"]
    assert main(words) == 0
    change = pv.what_if(pv.log_returns(prices), book, trades, "hs250", 0.99, prices=prices)
    figures = [f"{x:,.0f}" for measure in MEASURES for x in change[measure].values.ravel()]
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["portfolio", "hs250", "99%", *figures] in lines
    assert lines[-1][3] == f"{change.best_size.item():.2f}"
    assert main([*words, "--horizon", "1,4"]) == 0
    doubled = [f"{2 * x:,.0f}" for measure in MEASURES for x in change[measure].values.ravel()]
    four_days = capsys.readouterr().out.split("4-day risk before and after")[1]
    assert four_days.splitlines()[2].split() == ["portfolio", "hs250", "99%", *doubled]
    assert main([*words, "--horizon", "10", "--paths", "1000"]) == 1
