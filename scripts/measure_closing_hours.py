"""The tables on closing hours in docs/evidence/portfolios.md, and the choice of their constant."""

import argparse
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from compare_models import show
from scipy.stats import norm

import panelvar as pv
from panelvar._estimators import closing_hours

LAST_FITTED_DAY = "2016-12-31"
KINDS = ("long", "hedged")
NO_ALLOWANCE = 1e9


def random_books(assets: np.ndarray, count: int, seed: int) -> pd.DataFrame:
    """Of each kind `count` books of 2 to 8 indices. A hedged book is as much short as long."""
    rng, books = np.random.default_rng(seed), {}
    for kind in KINDS:
        for number in range(count):
            held = rng.choice(assets, rng.integers(2, 9), replace=False)
            amounts = rng.uniform(0.5, 1.5, len(held))
            if kind == "hedged":
                half = len(held) // 2
                amounts[:half] *= -amounts[half:].sum() / amounts[:half].sum()
            books[f"{kind} {number}"] = pd.Series(amounts, held)
    return pd.DataFrame(books).fillna(0)


def measured(
    returns: xr.DataArray, books: pd.DataFrame, model: str, shrinkage: float
) -> xr.Dataset:
    with mock.patch.object(closing_hours, "SHRINKAGE", shrinkage):
        risk = pv.portfolio_risk(returns, books, model, 0.99, horizon=[1, 10], uncovered="proxy")
    return risk[["value_at_risk", "outcome"]].isel(model=0, level=0)


def scores(risk: xr.Dataset) -> pd.DataFrame:
    """For each book at ten days: its spread ÷ the forecast, its hit rate and its pinball loss.

    The spread is the standard deviation of the outcome over VaR, divided by the same at one day.
    """
    spread = (risk["outcome"] / risk["value_at_risk"]).std("time")
    excess = (-risk["outcome"] - risk["value_at_risk"]).sel(horizon=10)
    figures = {
        "spread": spread.sel(horizon=10) / spread.sel(horizon=1),
        "hits": (excess > 0).where(excess.notnull()).mean("time"),
        "pinball": (excess * (0.99 - (excess < 0))).mean("time"),
    }
    table = pd.DataFrame({name: values.to_series() for name, values in figures.items()})
    return table.assign(kind=table.index.str.split().str[0])


def constants(returns: xr.DataArray) -> None:
    """Score each shrinkage on days up to 2016, and on other books than the published ones.

    The choice is the largest whose pinball loss is within 0.5% of the least. Nearly all of these
    books span time zones, and for one that does not, any allowance is noise.
    """
    returns = returns.sel(time=slice(None, LAST_FITTED_DAY))
    books = random_books(returns["asset"].to_numpy(), 40, seed=1)
    without, rows = scores(measured(returns, books, "pooled", NO_ALLOWANCE)), []
    for shrinkage in (0, 2, 4, 8, 16):
        own = scores(measured(returns, books, "pooled", shrinkage))
        ratios = np.log(own["pinball"] / without["pinball"])
        spreads = own.groupby("kind")["spread"].median()
        row = [str(shrinkage), f"{np.exp(ratios.mean()):.4f}"]
        rows.append([*row, *(f"{spreads[kind]:.3f}" for kind in KINDS)])
    header = ["shrinkage", "pinball ÷ that with no allowance", "spread: long", "hedged"]
    show("Ten days, up to 2016", header, rows)


def world(returns: xr.DataArray) -> None:
    books, rows = random_books(returns["asset"].to_numpy(), 50, seed=0), []
    cases = [("pooled", NO_ALLOWANCE)]
    cases += [(model, closing_hours.SHRINKAGE) for model in ("pooled", "adaptive", "gjr")]
    for model, shrinkage in cases:
        risk = measured(returns, books, model, shrinkage)
        name = f"`{model}`" + (" without the allowance" if shrinkage == NO_ALLOWANCE else "")
        for years, days in (("all", slice(None)), ("from 2017", slice("2017", None))):
            row, by_kind = [name, years], scores(risk.sel(time=days)).groupby("kind")
            for kind in KINDS:
                own = by_kind.get_group(kind)
                low, median, high = own["spread"].quantile([0.1, 0.5, 0.9])
                row += [f"{median:.2f} ({low:.2f} to {high:.2f})", f"{own['hits'].mean():.2%}"]
            rows.append(row)
    header = ["model", "years", "long: spread", "hits", "hedged: spread", "hits"]
    show("Ten days, 100 books of world indices", header, rows)


def walk(_: xr.DataArray) -> None:
    """One random walk with 1% a day, seen at two closes twelve hours apart."""
    halves = np.random.default_rng(0).normal(0, 0.01 / np.sqrt(2), 8001)
    days = halves[:-1] + halves[1:]
    returns = pd.DataFrame({"east": days[::2], "west": days[1::2]})
    returns.index = pd.bdate_range("2001-01-01", periods=len(returns))
    books = pd.DataFrame({"long": [1, 1], "hedged": [1, -1]}, returns.columns)
    # Over ten days the two share 9.5 days, and each has half a day to itself.
    long = -2 * np.expm1(-norm.ppf(0.99) * 0.01 * np.sqrt(39) / 2)
    truth = np.array([long, norm.ppf(0.99) * 0.01])
    models = ["hs1000", "ewma", "gjr", "adaptive", "pooled"]
    risk = pv.portfolio_risk(returns, books, models, 0.99, horizon=[10])
    ratios = risk["value_at_risk"].isel(level=0, horizon=0, time=slice(1100, None)) / truth[:, None]
    rows = []
    for model in models:
        by_book = ratios.sel(model=model).quantile([0.05, 0.5, 0.95], "time").T.to_numpy()
        cells = (f"{median:.2f} ({low:.2f} to {high:.2f})" for low, median, high in by_book)
        rows.append([f"`{model}`", *cells])
    show("Ten-day 99% VaR ÷ the truth", ["model", *KINDS], rows)


def shock(returns: xr.DataArray) -> None:
    """What a fall of a fifth in the S&P 500 costs elsewhere, beside betas of longer returns."""
    others = ["HSI", "N225", "AORD", "FTSE", "DAX", "TSX"]
    books = pd.DataFrame(np.eye(len(others)), others, others)
    pnl = pv.stress_test(returns, books, {"fall": {"SP500": -0.2}})["pnl"].squeeze().to_series()
    daily = returns.to_pandas().T
    levels = daily.fillna(0).cumsum().loc[daily["SP500"].dropna().index[-501] :]
    columns = [pnl[others]]
    for days in (1, 5, 10, 20):
        moves = levels.diff(days).dropna()
        betas = moves["SP500"] @ moves[others] / (moves["SP500"] @ moves["SP500"])
        columns.append(0.8**betas - 1)
    rows = [[name, *(f"{-column[name]:.1%}" for column in columns)] for name in others]
    show("Loss under SP500=-20%", ["index", "`stress_test`", "1 day", "5", "10", "20"], rows)


def speed(returns: xr.DataArray) -> None:
    assets = returns["asset"].to_numpy()
    cases = {
        "one book of all": dict.fromkeys(assets, 1.0),
        "100 books": random_books(assets, 50, 0),
    }
    rows = []
    for name, books in cases.items():
        seconds = np.empty((3, 2))
        for repeat, which in np.ndindex(seconds.shape):
            started = time.process_time()
            horizon = [1, 10] if which else 1
            pv.portfolio_risk(returns, books, "pooled", horizon=horizon, uncovered="proxy")
            seconds[repeat, which] = time.process_time() - started
        one_day, both = seconds.min(axis=0)
        rows.append([name, f"{one_day:.1f}", f"{both / one_day:.2f}"])
    show(f"CPU time, {len(assets)} assets", ["book", "one day, seconds", "[1, 10] ÷ that"], rows)


def main() -> None:
    tables = {table.__name__: table for table in (constants, walk, world, shock, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", type=Path, help="daily closes of indices in many time zones")
    parser.add_argument("--only", choices=list(tables))
    arguments = parser.parse_args()
    returns = pv.read_panel(arguments.prices)["returns"]
    for name, table in tables.items():
        if arguments.only in (None, name):
            table(returns)


if __name__ == "__main__":
    main()
