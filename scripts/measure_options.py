"""The table of docs/evidence/options.md: how often books of S&P 500 options exceed their VaR."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from market_tables import show
from scipy.stats import norm

import panelvar as pv

FIRST_DAY, DAYS_TO_EXPIRY, LEVEL = "1995", 30, 0.99
LEGS = pd.DataFrame(
    [
        ("sold straddle", "call", 1.0, -1),
        ("sold straddle", "put", 1.0, -1),
        ("sold put", "put", 0.95, -1),
        ("collar", "", np.nan, 1),
        ("collar", "put", 0.95, 1),
        ("collar", "call", 1.05, -1),
    ],
    columns=["portfolio", "put_call", "moneyness", "quantity"],
)
HOLDINGS = ["date", "portfolio", "asset", "put_call", "quantity", "multiplier"]
TERMS = ["strike", "expiry", "implied_volatility"]
METHODS = {
    "in full, with the VIX": [*TERMS, "volatility_series"],
    "in full, volatility held": TERMS,
    "delta and gamma": ["delta", "gamma"],
}


def black(legs: pd.DataFrame, spot: pd.Series, vix: pd.Series, days: pd.Series | int) -> tuple:
    """Return the value, the delta and the gamma of one unit. No code of panelvar takes part."""
    side, spread = np.where(legs["put_call"] == "call", 1, -1), vix / 100 * np.sqrt(days / 365)
    upper = np.log(spot / legs["strike"]) / spread + spread / 2
    delta = side * norm.cdf(side * upper)
    value = delta * spot - side * legs["strike"] * norm.cdf(side * (upper - spread))
    return value.fillna(spot), delta, norm.pdf(upper) / (spot * spread)


def rolled_books(prices: pd.DataFrame) -> pd.DataFrame:
    """Return the legs that are opened at each close, with their `pnl` at the next, on `day`."""
    closes = prices.reset_index()
    closes = closes.join(closes.shift(-1).add_prefix("next_")).dropna()
    legs = closes[closes["next_date"] >= FIRST_DAY].merge(LEGS, how="cross")
    legs["strike"] = legs["moneyness"] * legs["SPX"]
    days_left = DAYS_TO_EXPIRY - (legs["next_date"] - legs["date"]).dt.days
    value, legs["delta"], legs["gamma"] = black(legs, legs["SPX"], legs["VIX"], DAYS_TO_EXPIRY)
    later = black(legs, legs["next_SPX"], legs["next_VIX"], days_left)[0]
    is_option = legs["put_call"] != ""
    return legs.assign(
        asset="SPX",
        multiplier=1,
        expiry=(legs["date"] + pd.Timedelta(days=DAYS_TO_EXPIRY)).where(is_option),
        implied_volatility=legs["VIX"].where(is_option) / 100,
        volatility_series=np.where(is_option, "VIX", ""),
        day=legs["next_date"],
        pnl=legs["quantity"] * (later - value),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="Parquet with date, asset, close and implied")
    table = pd.read_parquet(parser.parse_args().file).query("asset == 'SPX'").set_index("date")
    prices = table[["close", "implied"]].set_axis(["SPX", "VIX"], axis=1)
    legs = rolled_books(prices)
    pnl = legs.pivot_table("pnl", "day", "portfolio", "sum", sort=False)
    print(f"{len(pnl):,} days, from {pnl.index[0]:%Y-%m-%d} to {pnl.index[-1]:%Y-%m-%d}")

    books = {method: legs[HOLDINGS + columns] for method, columns in METHODS.items()}
    last = legs[legs["date"] == legs["date"].max()]
    rows = []
    for method, book in books.items():
        risk = pv.portfolio_risk(pv.log_returns(prices), book, "pooled", LEVEL, prices=prices)
        var, own = (
            risk[name].squeeze(drop=True).to_pandas().T.loc[pnl.index, pnl.columns]
            for name in ("value_at_risk", "returns")
        )
        print(f"{method}: {var.isna().sum().sum()} figures are missing, and count as a VaR of 0")
        var = var.fillna(0)
        rates = zip((-pnl > var).mean(), (-own > var).mean(), strict=True)
        rows.append([method, *(f"{true:.2%} ({by_itself:.2%})" for true, by_itself in rates)])
        if "volatility_series" in book:
            gap = (own - pnl).abs().max(axis=None)
            print(f"The daily P&L differs from SciPy's by at most {gap:.1e}")

    # The last close's legs, with no date, stand for their like on every earlier day.
    known = prices[: last["date"].iloc[0]]
    book = last[HOLDINGS[1:] + METHODS["in full, with the VIX"]]
    risk = pv.portfolio_risk(pv.log_returns(known), book, "pooled", LEVEL, prices=known)
    rates = pv.backtest(risk.sel(time=slice(FIRST_DAY, None)), tests=["kupiec"])["hit_rate"]
    rates = rates.squeeze(drop=True).to_series()[pnl.columns]
    rows.append(["an undated book, with the VIX", *(f"{rate:.2%}" for rate in rates)])
    show("Days beyond the 99% VaR of pooled", ["revaluation", *pnl.columns], rows)


if __name__ == "__main__":
    main()
