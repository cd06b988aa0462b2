"""Write the simulated files of this folder: python datasets/generate.py"""

from pathlib import Path

import numpy as np
import pandas as pd

DAYS = 1500
COMPANIES = pd.DataFrame(
    [
        ("ALDR", "Banks", 42.0),
        ("BRCH", "Banks", 18.0),
        ("CEDR", "Technology", 160.0),
        ("ELMS", "Technology", 75.0),
        ("FIRS", "Energy", 480.0),
        ("HAZL", "Energy", 31.0),
        ("NA", "Utilities", 1250.0),
        ("0005", "Utilities", 24.0),
    ],
    columns=["ticker", "sector", "first_price"],
)
BOOK = pd.Series({"NA": 400_000, "0005": 250_000, "CEDR": 300_000, "FIRS": -200_000}, name="amount")
FUND_DAYS = 520
FUND_SERIES = pd.DataFrame(
    [
        ("ALDR", 120.0, 1.1, 0.008),
        ("BRCH", 45.0, 1.3, 0.010),
        ("EICHE", 80.0, 0.9, 0.008),
        ("ULME", 30.0, 0.8, 0.009),
        ("ROWAN", 12.0, 0.7, 0.008),
        ("INDEX", 5000.0, 1.0, 0.001),
        ("VOL", 16.0, -5.0, 0.020),
        ("10 Yr", 4.2, 0.4, 0.009),
        ("EUR", 1.08, 0.1, 0.003),
        ("GBP", 1.26, 0.2, 0.003),
    ],
    columns=["name", "level", "beta", "noise"],
).set_index("name")


def true_prices() -> pd.DataFrame:
    """A market factor and each asset's own noise, with clustered volatility and rare jumps."""
    rng = np.random.default_rng(7)
    shape = (DAYS, len(COMPANIES))
    log_volatility = np.zeros(DAYS)
    for day in range(1, DAYS):
        log_volatility[day] = 0.985 * log_volatility[day - 1] + 0.06 * rng.normal()
    noise = 0.006 * rng.normal(size=(DAYS, 1)) + 0.009 * rng.normal(size=shape)
    jumps = (rng.random(shape) < 0.01) * rng.normal(-0.005, 0.045, shape)
    returns = 0.0003 + np.exp(log_volatility)[:, None] * noise + jumps
    prices = COMPANIES["first_price"].to_numpy() * np.exp(returns.cumsum(axis=0))
    dates = pd.bdate_range("2019-01-02", periods=DAYS, name="Date")
    return pd.DataFrame(prices, dates, COMPANIES["ticker"].to_numpy())


def messy_prices() -> pd.DataFrame:
    prices = true_prices()
    prices.loc[:"2021-06-11", "CEDR"] *= 2  # a split on the Monday after, not adjusted
    prices.loc["2022-03-15", "FIRS"] *= 100  # a price in cents
    prices.loc["2020-09-01":"2020-09-14", "HAZL"] = prices.loc["2020-08-31", "HAZL"]  # a dead feed
    prices.loc["2023-02-07", "BRCH"] = 0
    prices.loc[:"2019-12-31", "ELMS"] = np.nan  # a late listing
    return prices.round(2)


def desk() -> pd.DataFrame:
    """The book's last 750 days in a risk system that omits its short, and has a normal VaR."""
    gains = true_prices().round(2).pct_change()[BOOK.index] * BOOK
    modelled = gains.drop(columns="FIRS").sum(axis=1)
    columns = {
        "hypothetical P&L": gains.sum(axis=1),
        "risk-theoretical P&L": modelled,
        "VaR 99%": 2.326 * modelled.rolling(250).std().shift(),
    }
    return pd.DataFrame(columns).tail(750).round().astype(int)


def fund_market() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The fund's prices and exchange rates, which follow a market that falls on the last day."""
    rng = np.random.default_rng(3)
    dates = pd.bdate_range(end="2024-05-01", periods=FUND_DAYS, name="Date")
    market = 0.0003 + 0.006 * rng.standard_t(6, (FUND_DAYS, 1))
    market[-1] = -0.045
    noise = pd.DataFrame(rng.standard_t(6, (FUND_DAYS, len(FUND_SERIES))), dates, FUND_SERIES.index)
    moves = noise * FUND_SERIES["noise"] + market * FUND_SERIES["beta"].to_numpy()
    moves["VOL"] -= moves["VOL"].ewm(span=20).mean()  # so that it reverts
    paths = moves.cumsum()
    levels = FUND_SERIES["level"] * np.exp(paths - paths.iloc[-3])
    return levels.drop(columns=["EUR", "GBP"]).round(2), levels[["EUR", "GBP"]].round(4)


def write_fund(folder: Path) -> None:
    """Write the history up to a Monday, and three days' files for each of the next two nights."""
    folder.mkdir(exist_ok=True)
    for name, table in zip(("prices", "rates"), fund_market(), strict=True):
        parts = {"": table[:-2], "_tuesday": table[-4:-1], "_wednesday": table[-3:]}
        for night, part in parts.items():
            part.to_csv(folder / f"{name}{night}.csv", lineterminator="\n")


def write(folder: Path) -> None:
    write_fund(folder / "fund")
    table = messy_prices().to_csv(
        sep=";",
        decimal=",",
        na_rep="#N/A",
        float_format="%.2f",
        date_format="%d.%m.%Y",
        lineterminator="\n",
    )
    text = f"Closing prices (simulated)\n\n{table}\nSource: datasets/generate.py\n"
    (folder / "messy_prices.csv").write_text(text, newline="\n")
    COMPANIES[["ticker", "sector"]].to_csv(folder / "sectors.csv", index=False, lineterminator="\n")
    true_prices().to_csv(folder / "prices.csv", float_format="%.2f", lineterminator="\n")
    BOOK.to_csv(folder / "book.csv", index_label="asset", lineterminator="\n")
    desk().to_csv(folder / "desk.csv", lineterminator="\n")
    events = "asset,date,split_ratio\nCEDR,2021-06-14,2\n"
    (folder / "events.csv").write_text(events, newline="\n")


if __name__ == "__main__":
    write(Path(__file__).resolve().parent)
