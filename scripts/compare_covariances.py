"""Score `covariance` against other estimators, on a folder with one table of bars for each market.

Every few days each estimator forecasts from the days before, and is judged on the days up to its
next forecast. All get the same assets: those that trade, and have nine in ten of the days before.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from market_tables import SHARED_DATA, Market, read_markets, show
from scipy.linalg import solve_triangular
from skfolio.moments import RegimeAdjustedEWCovariance
from sklearn.covariance import LedoitWolf

import panelvar as pv
from panelvar._types import Floats

WINDOW, FEWEST_DAYS, FEWEST_ASSETS, BOOKS = 1000, 500, 10, 50
OURS, BASE = "`covariance`", "Ledoit-Wolf"


def ledoit_wolf(past: Floats) -> Floats:
    return LedoitWolf(store_precision=False).fit(past).covariance_


def iterated_ewma(past: Floats) -> Floats:
    """Volatilities with a half-life of 63 days, then the correlation of what is left with 250."""
    sigma = np.sqrt(pd.DataFrame(past**2).ewm(halflife=63).mean().to_numpy())
    residuals = (past[20:] / np.maximum(sigma[19:-1], 1e-12)).clip(-4.2, 4.2)
    weights = 0.5 ** (np.arange(len(residuals))[::-1] / 250)
    moments = (residuals.T * weights) @ residuals
    sizes = sigma[-1] / np.sqrt(np.diag(moments))
    return moments * np.outer(sizes, sizes)


def regime_adjusted(past: Floats, **options: float) -> Floats:
    return RegimeAdjustedEWCovariance(**options).fit(past).covariance_


PEERS = {
    BASE: ledoit_wolf,
    "iterated EWMA": iterated_ewma,
    "skfolio": regime_adjusted,
    "skfolio, slow correlation": lambda past: regime_adjusted(past, corr_half_life=250),
}


def rounds(market: Market, start: str, every: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the index of each day that is forecast, and which assets take part."""
    returns, dates = market.returns.values, market.returns["time"].values
    first = max(int(dates.searchsorted(np.datetime64(start))), FEWEST_DAYS)
    for day in range(first, len(dates) - every + 1, every):
        past = returns[:, max(day - WINDOW, 0) : day]
        chosen = (np.isfinite(past).mean(axis=1) > 0.9) & np.isfinite(past[:, -5:]).any(axis=1)
        chosen &= (np.abs(past[:, -60:]) > 0).mean(axis=1) > 0.5
        if chosen.sum() >= FEWEST_ASSETS:
            yield day, chosen


def scores(covariance: Floats, outcomes: Floats, seed: int) -> list[float]:
    """Score one forecast on `outcomes` over (asset, day).

    Returns the minimum-variance book's realised variance; realised over forecast variance for it,
    for long books and for long-short ones; and the log-likelihood for each asset and day.
    """
    rng, assets = np.random.default_rng(seed), len(covariance)
    root = np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
    least = solve_triangular(root.T, solve_triangular(root, np.ones(assets), lower=True))
    least /= least.sum()
    long = rng.dirichlet(np.full(assets, 0.2), BOOKS)
    ratios = [
        ((books @ outcomes) ** 2 / ((books @ root) ** 2).sum(axis=1)[:, None]).mean()
        for books in (least[None], long, rng.normal(size=(BOOKS, assets)))
    ]
    squares = (solve_triangular(root, outcomes, lower=True) ** 2).mean()
    return [((least @ outcomes) ** 2).mean(), *ratios, -np.log(np.diag(root)).mean() - squares / 2]


def compare(market: Market, start: str, every: int, peers: list[str]) -> Iterator[list[str]]:
    """Yield a row of the table for each estimator."""
    days = dict(rounds(market, start, every))
    if not days:
        return
    returns, began = np.nan_to_num(market.returns.values), time.process_time()
    at = market.returns["time"][list(days)]
    ours = pv.covariance(market.returns, inputs=market.bars, market="auto", at=at)
    seconds = {OURS: time.process_time() - began} | dict.fromkeys([BASE, *peers], 0.0)
    found: dict[str, list[list[float]]] = {name: [] for name in seconds}
    for number, (day, chosen) in enumerate(days.items()):
        own = ours.isel(time=number)
        chosen &= own["status"].values == "ok"
        loading, specific = own["loading"].values[chosen], own["specific_variance"].values[chosen]
        for name in seconds:
            began = time.process_time()
            if name == OURS:
                forecast = loading @ loading.T + np.diag(specific)
            else:
                forecast = PEERS[name](returns[chosen, max(day - WINDOW, 0) : day].T)
            seconds[name] += time.process_time() - began
            found[name].append(scores(forecast, returns[chosen, day : day + every], day))
    base = np.mean(found[BASE], axis=0)
    for name, rows in found.items():
        variance, *ratios, likelihood = np.mean(rows, axis=0)
        yield [
            f"`{market.name}`" if name == OURS else "",
            name,
            f"{np.sqrt(variance / base[0]):.3f}",
            *(f"{np.sqrt(ratio):.2f}" for ratio in ratios),
            f"{likelihood - base[-1]:+.3f}",
            f"{1000 * seconds[name] / len(days):.0f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=SHARED_DATA / "markets")
    parser.add_argument("--markets", nargs="*", default=[])
    parser.add_argument("--start", default="2017")
    parser.add_argument("--until")
    parser.add_argument("--every", type=int, default=10, help="days between forecasts")
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=PEERS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header = ["market", "estimator", "volatility", "least variance", "long", "long-short"]
    markets = read_markets(options.folder, options.until, options.markets)
    rows = (row for m in markets for row in compare(m, options.start, options.every, options.peers))
    show(f"From {options.start}", [*header, "log-likelihood", "ms"], rows)


if __name__ == "__main__":
    main()
