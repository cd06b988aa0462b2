"""The demo's input files: simulated bars with three planted faults, a calendar and a book."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
import xarray as xr

from panelvar._io.writing import write_csv
from panelvar.simulate import market

ASSETS, DAYS, _SEED = 60, 2000, 0
SPLIT, STALE, DELISTED = "SIM0013", "SIM0027", "SIM0041"

_QUARTER = 65  # weekdays between the simulated companies' results
_BOOK: dict[str, list[str] | list[int]] = {
    "desk": ["Value"] * 3 + ["Growth"] * 3 + ["Hedges"] * 2,
    "amount": [400_000, 250_000, 300_000, 150_000, 200_000, 350_000, -250_000, -150_000],
}


def write_inputs(folder: Path) -> None:
    stocks = market(assets=ASSETS, days=DAYS + 1, seed=_SEED)
    dates = stocks.get_index("time")
    bars = _with_faults(_bars(stocks))
    table = bars.to_dataframe(["time", "asset"]).dropna().round(4).astype({"volume": int})
    table = table.rename(columns={"price": "close"}).rename_axis(["date", "asset"]).reset_index()
    past = table[table["date"] < dates[-1]].astype({"date": "date32[pyarrow]"})
    with (folder / "prices.csv").open("wb") as file:  # pandas would take ten times as long
        pyarrow.csv.write_csv(pyarrow.Table.from_pandas(past, preserve_index=False), file)
    write_csv(table[table["date"] >= dates[-5]], folder / "next_day.csv")
    write_csv(_announcements(stocks), folder / "earnings.csv")
    sectors = pd.DataFrame({name: stocks[name].to_numpy() for name in ("asset", "sector")})
    write_csv(sectors, folder / "sectors.csv")
    sound = bars["price"].drop_sel(asset=[SPLIT, STALE]).dropna("asset")["asset"].to_numpy()
    write_csv(pd.DataFrame({"asset": sound[: len(_BOOK["desk"])], **_BOOK}), folder / "book.csv")


def _bars(stocks: xr.Dataset) -> xr.Dataset:
    """Make bars from returns. Jumps come overnight, and range and volume grow with volatility."""
    returns, sigma, jumps = (stocks[name] for name in ("returns", "sigma", "jump_size"))
    above, below, turnover = np.random.default_rng(_SEED).standard_normal((3, *returns.shape))
    close = (100 * math.e ** returns.cumsum("time")).where(returns.notnull())
    opening = close * math.e ** (0.8 * (jumps - returns))
    return xr.Dataset(
        {
            "open": opening,
            "high": np.maximum(opening, close) * np.exp(0.5 * sigma * np.abs(above)),
            "low": np.minimum(opening, close) * np.exp(-0.5 * sigma * np.abs(below)),
            "price": close,
            "volume": 5e7 * (sigma + 0.5 * abs(returns)) * np.exp(0.3 * turnover),
        }
    ).drop_vars("sector")


def _with_faults(bars: xr.Dataset) -> xr.Dataset:
    last_price = float(bars["price"].sel(asset=STALE)[-10])
    for name, field in bars.items():
        field.loc[SPLIT][:-199] *= 0.5 if name == "volume" else 2
        field.loc[STALE][-9:] = 0 if name == "volume" else last_price
        field.loc[DELISTED][-120:] = np.nan
    return bars


def _announcements(stocks: xr.Dataset) -> pd.DataFrame:
    """The days of each stock's quarterly jumps, and the next one that is due."""
    dates = pd.bdate_range(stocks.get_index("time")[0], periods=DAYS + 2 * _QUARTER)
    rows = []
    for asset, jumps in stocks["jump_size"].to_pandas().iterrows():
        days = np.flatnonzero(jumps.fillna(0))
        usual = np.bincount(days % _QUARTER).argmax()
        days = days[np.isin((days - usual) % _QUARTER, np.array([-5, -1, 0, 1, 5]) % _QUARTER)]
        coming = DAYS + 1 + (usual - DAYS - 1) % _QUARTER
        rows += [(asset, date, "BMO") for date in dates[np.append(days, coming)]]
    return pd.DataFrame(rows, columns=["asset", "date", "timing"])
