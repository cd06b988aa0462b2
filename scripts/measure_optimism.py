"""The table of docs/optimising.md: how much more an optimised book moves than its scenarios say."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from market_tables import SHARED_DATA, Market, read_markets, show
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk

import panelvar as pv

MARKETS, FIRST_DAY = ("france", "hongkong"), "2017"
EVERY, HELD, LEVEL = 42, 10, 0.975


def books_on(scenarios: pd.DataFrame) -> pd.DataFrame:
    """Return equal weights, and the books of least ES without and with short positions."""
    books = {"equal weights": np.full(scenarios.shape[1], 1 / scenarios.shape[1])}
    for name, least in (("least ES, long only", 0.0), ("least ES, long and short", -1.0)):
        optimiser = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=LEVEL, min_weights=least)
        books[name] = optimiser.fit(scenarios).weights_
    return pd.DataFrame(books, scenarios.columns).round(6)


def judged(market: Market) -> list[str]:
    """Return for each book its realised volatility over the forecast, and its rate of breaches."""
    dates, ratios, breaches = market.returns.get_index("time"), [], []
    for day in range(dates.searchsorted(FIRST_DAY), len(dates) - HELD, EVERY):
        past = market.returns[:, :day]
        scenarios = pv.joint_scenarios(past, market="auto")
        is_sound = (scenarios["status"] == "ok") & (scenarios["quality"] == 0)
        books = books_on(scenarios[:, is_sound].to_pandas())
        table = pv.scenario_pnl(past, books, "pooled", market="auto")
        foreseen = table["pnl"].sum("position", min_count=1).to_pandas().T
        later = market.returns[:, day : day + HELD].to_pandas().T[books.index]
        gains = np.expm1(later.fillna(0)) @ books
        ratios.append(gains / foreseen.std())
        breaches.append(gains < foreseen.quantile(1 - LEVEL))
    sizes, rates = np.sqrt((pd.concat(ratios) ** 2).mean()), pd.concat(breaches).mean()
    cells = [f"{size:.2f}, {rate:.1%}" for size, rate in zip(sizes, rates, strict=True)]
    return [f"`{market.name}`", str(len(books)), f"{HELD * len(ratios):,}", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=Path, default=SHARED_DATA / "markets")
    warnings.simplefilter("ignore", pv.DataWarning)  # the data are dirty on purpose
    markets = read_markets(parser.parse_args().markets, names=MARKETS)
    header = ["market", "assets at the end", "days", "equal weights", "long only", "long and short"]
    show("Realised ÷ forecast volatility, and breaches", header, map(judged, markets))


if __name__ == "__main__":
    main()
