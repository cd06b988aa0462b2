"""A market of the size of all US listings from 2000 to 2024, made of fewer real stocks' bars."""

from pathlib import Path

import numpy as np
import pandas as pd

LISTINGS, POSITIONS, FEW_POSITIONS, DESKS, STRATEGIES = 6329, 2000, 30, 5, 4
PRICES = ["open", "high", "low", "close"]
SEASONED = 1500  # the days that a held listing has at least
LISTED_THROUGHOUT, DELISTED = 0.25, 0.05


def write_market(sources: list[Path], folder: Path, listings: int, nights: int = 3) -> None:
    """Write `market.parquet`, the five-day files `night-N.parquet` that follow it, and two books.

    `book.csv` holds a third of the listings in 26 nodes, and `small-book.csv` 30 of them.
    """
    random = np.random.default_rng(0)
    stocks = _lengthened(
        pd.concat(map(pd.read_parquet, sources)).drop_duplicates(["date", "asset"])
    )
    dates = np.unique(np.concatenate([stock["date"] for stock in stocks]))
    tables = []
    for number in range(listings):
        stock = stocks[random.integers(len(stocks))]
        first = 0 if random.random() < LISTED_THROUGHOUT else len(dates) * random.random() ** 0.62
        last = random.uniform(first, len(dates)) if random.random() < DELISTED else len(dates) - 1
        listed = stock["date"].between(dates[int(first)], dates[int(last)])
        tables.append(stock[listed].assign(asset=f"L{number:04}"))
    market = pd.concat(tables, ignore_index=True)
    market[market["date"] < dates[-nights]].to_parquet(folder / "market.parquet", index=False)
    for night in range(nights):
        week = market["date"].between(dates[night - nights - 4], dates[night - nights])
        market[week].to_parquet(folder / f"night-{night + 1}.parquet", index=False)

    held = [table["asset"].iloc[0] for table in tables if _can_be_held(table, dates[-10:])]
    count = POSITIONS * listings // LISTINGS
    book = pd.DataFrame(
        {
            "desk": [f"desk {row % DESKS}" for row in range(count)],
            "strategy": [f"strategy {row % (DESKS * STRATEGIES)}" for row in range(count)],
            "asset": random.choice(held, count, replace=False),
            "amount": random.normal(5e5, 1e6, count).round(),
        }
    )
    book.to_csv(folder / "book.csv", index=False)
    book[["asset", "amount"]][:FEW_POSITIONS].to_csv(folder / "small-book.csv", index=False)


def _lengthened(bars: pd.DataFrame) -> list[pd.DataFrame]:
    """Each stock's bars, with its last years repeated up to 2024 from its last price on.

    All stocks repeat the same dates, so that they still move together.
    """
    dates = pd.DatetimeIndex(bars["date"].unique()).sort_values()
    later = pd.bdate_range(dates[-1], "2024-12-31", inclusive="right", unit=dates.unit)
    repeats = pd.Series(later, dates[-len(later) :])
    stocks = []
    for _, stock in bars.groupby("asset"):
        again = stock[stock["date"].isin(repeats.index)]
        if len(again):
            growth = again["close"].iloc[-1] / again["close"].iloc[0]
            again = again.assign(date=again["date"].map(repeats), **(again[PRICES] * growth))
        stocks.append(pd.concat([stock, again]))
    return stocks


def _can_be_held(listing: pd.DataFrame, last_dates: np.ndarray) -> bool:
    if len(listing) < SEASONED or listing["date"].isin(last_dates).sum() < len(last_dates):
        return False
    return listing["close"][-250:].diff().eq(0).mean() < 0.1
