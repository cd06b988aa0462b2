"""Tomorrow's figures of 5,000 options against their 500 stocks, and the formula against SciPy's."""

import time
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

import panelvar as pv
from benchmarks.timing import Options, best_times, on_one_core, show
from panelvar._forecast.settings import Settings
from panelvar._portfolio.preparing import checked_arguments, prepare

OF_EACH_STOCK, SCENARIOS, RATE = 10, 1000, 0.03


def option_book(prices: xr.DataArray) -> pd.DataFrame:
    """Return calls and puts, bought and sold, whose volatility follows the last series."""
    random, last = np.random.default_rng(0), prices[:-1, -1].to_series().repeat(OF_EACH_STOCK)
    days = pd.to_timedelta(random.integers(7, 700, len(last)), "D")
    return pd.DataFrame(
        {
            "asset": last.index,
            "quantity": random.choice([-3, -1, 1, 2], len(last)),
            "multiplier": 100,
            "put_call": random.choice(["call", "put"], len(last)),
            "strike": last.to_numpy() * random.uniform(0.8, 1.2, len(last)),
            "expiry": prices.indexes["time"][-1] + days,
            "implied_volatility": random.uniform(0.2, 0.6, len(last)),
            "rate": RATE,
            "volatility_series": prices["asset"][-1].item(),
        }
    )


def by_scipy(book: pd.DataFrame, prices: xr.DataArray, moves: np.ndarray) -> np.ndarray:
    """Return (scenario, stock): the options' value after a shock, a stock's options at a time."""
    years = (book["expiry"] - prices.indexes["time"][-1]).dt.days.to_numpy()[:, None] / 365
    side = np.where(book["put_call"] == "call", 1.0, -1.0)[:, None]
    strike = book["strike"].to_numpy()[:, None] * np.exp(-RATE * years)
    deviation = book["implied_volatility"].to_numpy()[:, None] * np.sqrt(years)
    damping, units = np.sqrt(np.minimum(0.25 / years, 1)), 100 * book["quantity"].to_numpy()
    values = []
    for stock, last in enumerate(prices.to_numpy()[:-1, -1]):
        own = slice(stock * OF_EACH_STOCK, (stock + 1) * OF_EACH_STOCK)
        spot, spread = last * (1 + moves[stock]), deviation[own] * (1 + damping[own] * moves[-1])
        upper = side[own] * (np.log(spot / strike[own]) / spread + spread / 2)
        value = spot * ndtr(upper) - strike[own] * ndtr(upper - side[own] * spread)
        values.append(units[own] @ (side[own] * value))
    return np.transpose(values)


@on_one_core()
def run(options: Options) -> None:
    returns = pv.simulate.market(assets=options.scaled(500) + 1, days=2500, seed=0)["returns"]
    returns = returns.compute().sortby("asset")
    prices = 100 * np.exp(returns.cumsum("time"))
    book = option_book(prices)
    stocks = book.loc[::OF_EACH_STOCK, ["asset", "quantity"]]

    def tomorrow(positions: pd.DataFrame, model: str, horizon: int) -> None:
        risk = pv.portfolio_risk(returns.chunk(), positions, model, prices=prices, horizon=horizon)
        risk[["next_value_at_risk", "next_contribution"]].compute(scheduler="synchronous")

    for model, horizon in (("hs250", 1), ("pooled", 1), ("pooled", 10)):
        jobs = (partial(tomorrow, positions, model, horizon) for positions in (book, stocks))
        of_options, of_stocks = best_times(*jobs, repeats=2, clock=time.process_time)
        what = f"options / their stocks, by {model} over {horizon} days"
        show(what, of_options / of_stocks, "at most 3", f"{of_options:.2f} s")

    held = prepare(*checked_arguments(returns, book, Settings(), {"prices": prices})).load().last
    moves = np.expm1(returns.to_numpy()[:, -SCENARIOS:])
    ours = partial(held.exposures.pnl, lambda series: moves[series].T)
    theirs = partial(by_scipy, book, prices, moves)
    np.testing.assert_allclose(
        ours()[:, :-1], theirs() - by_scipy(book, prices, 0 * moves), 0, 1e-6
    )
    own, other = best_times(ours, theirs, clock=time.process_time)
    each = f"{own / len(book) / SCENARIOS * 1e9:.1f} ns for each option and scenario"
    show("SciPy's formula / the revaluation", other / own, "at least 10", each)
