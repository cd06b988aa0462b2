"""The tables of docs/evidence/portfolios.md: random books, young holdings and rates, ten days."""

import argparse
import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from compare_models import SCORED, show

import panelvar as pv

SIDES = {"both long": 1, "hedged": -1}
TEN_DAY_MODELS = ["hs250", "gjr", "adaptive", "pooled"]


def random_books(assets: np.ndarray, count: int, sizes: tuple[int, int]) -> pd.DataFrame:
    """Half are long only. In the others, each position is short with probability one half."""
    rng, books = np.random.default_rng(0), {}
    for number in range(count):
        held = rng.choice(assets, rng.integers(*sizes), replace=False)
        is_long_only = number < count // 2
        signs = 1 if is_long_only else rng.choice([-1, 1], len(held))
        name = f"{'long only' if is_long_only else 'long-short'} {number}"
        books[name] = pd.Series(signs * rng.uniform(0.5, 1.5, len(held)), held)
    return pd.DataFrame(books).fillna(0)


def one_day(returns: xr.DataArray, market: xr.DataArray) -> None:
    books = random_books(returns["asset"].to_numpy(), 100, (10, 101))
    # Held from the eve of the first scored day, so that no earlier day is revalued.
    eve = returns["time"].to_numpy()[[SCORED["time"].start - 1]]
    held = xr.DataArray(books, dims=("asset", "portfolio")).expand_dims(time=eve)
    cases = {
        "`hs250`": ("hs250", None),
        "`adaptive`": ("adaptive", None),
        "`adaptive` with the market": ("adaptive", market),
        "`pooled` with the market": ("pooled", "auto"),
    }
    rows, reference = [], None
    for name, (model, given) in cases.items():
        risk = pv.portfolio_risk(returns, held, model, 0.99, market=given)
        verdict = pv.backtest(risk.isel(SCORED), tests=["kupiec", "conditional_coverage"])
        verdict = verdict.isel(model=0).sel(level=0.99)
        reference = verdict["pinball"].to_numpy() if reference is None else reference
        row = [name]
        for half in (slice(50), slice(50, None)):
            own = verdict.isel(asset=half)
            rejected = (
                float((own[f"{test}_pvalue"] < 0.05).mean())
                for test in ("kupiec", "conditional_coverage")
            )
            row += [
                f"{float(own['hit_rate'].mean()):.2%}",
                ", ".join(f"{share:.0%}" for share in rejected),
                f"{np.median(own['pinball'].to_numpy() / reference[half]):.3f}",
            ]
        rows.append(row)
        print(*row, file=sys.stderr, flush=True)
    header = [
        "model",
        "long: hits",
        "rejected",
        "pinball",
        "long-short: hits",
        "rejected",
        "pinball",
    ]
    show("100 portfolios at 99%", header, rows)


def young(returns: xr.DataArray, market: xr.DataArray) -> None:
    """Tomorrow's ES with a fifth of the stocks cut to 60 days, against that with all their days."""
    assets = returns["asset"].to_numpy()
    books = random_books(assets, 100, (10, 101))
    cut = returns.copy()
    cut[np.random.default_rng(1).choice(len(assets), len(assets) // 5, replace=False), :-60] = (
        np.nan
    )
    rows = []
    for model in ("hs250", "adaptive", "pooled"):
        # Lazy, so that the daily history is never computed.
        whole, proxied = (
            pv.portfolio_risk(panel.chunk(), books, model, market="auto", uncovered="proxy")[
                "next_expected_shortfall"
            ].to_numpy()[0]
            for panel in (returns, cut)
        )
        errors = np.abs(proxied / whole - 1)
        parts = (slice(None), slice(50), slice(50, None))
        rows.append(
            [f"`{model}`", *(f"{np.median(e[part]):.1%}" for e in errors for part in parts)]
        )
    kinds = ("all", "long", "long-short")
    header = ["model", *(f"{level}: {kind}" for level in ("97.5%", "99%") for kind in kinds)]
    show("Median error of ES, 100 portfolios", header, rows)


def young_rates(exchange_rates: Path, curve: Path) -> None:
    """Books of two rates, of which one is cut to 300 days, against the same with all their days."""
    rates = pv.read_prices(exchange_rates).sel(time=slice("2005", None)).dropna("asset")
    yields = pv.read_prices(curve, absolute=True).sel(time=slice("2005", None))
    yields = yields.dropna("time", how="all").dropna(
        "asset", thresh=yields.sizes["time"] * 99 // 100
    )
    floating = [name for name in rates["asset"].to_numpy() if name not in ("BGN", "DKK")]
    pairs = {
        "exchange rates": list(itertools.pairwise(floating)),
        "yields": list(itertools.pairwise(yields["asset"].to_numpy())),
    }
    rows = []
    for (kind, of_kind), (side, sign) in itertools.product(pairs.items(), SIDES.items()):
        errors = []
        for (old, new), end in itertools.product(of_kind, ("2012", "2018", "2024")):
            levels = (yields if kind == "yields" else rates).sel(time=slice(None, end))
            cut = levels.where((levels["asset"] != new) | (levels["time"] >= levels["time"][-301]))
            whole, young = (rate_figures(x, kind, {old: sign, new: 1}) for x in (levels, cut))
            errors.append(young / whole - 1)
        medians = zip(np.median(errors, axis=0), np.median(np.abs(errors), axis=0), strict=True)
        rows.append([f"{kind}, {side}", *(f"{bias:+.0%}, {size:.0%}" for bias, size in medians)])
    header = ["book", "97.5% ES", "stressed ES", "worst 20 days"]
    show("Median error, and median absolute error, with one rate cut to 300 days", header, rows)


def rate_figures(levels: xr.DataArray, kind: str, sizes: dict[str, int]) -> np.ndarray:
    """Tomorrow's ES by `adaptive`, the stressed ES, and the loss of the worst 20 days."""
    returns, options = pv.changes(levels), {}
    book = pd.DataFrame({"asset": list(sizes), "dv01": list(sizes.values()), "unit": "percent"})
    if kind == "exchange rates":  # cash needs no prices, only their dates
        book, returns = sizes, returns[:1].assign_coords(asset=["unheld"])
        options = {
            "base_currency": "EUR",
            "exchange_rates": levels,
            "rates_quote": "units_per_base",
        }
    # Lazy, so that the daily history is never computed.
    risk = pv.portfolio_risk(returns.chunk(), book, "adaptive", 0.975, **options)
    worst = pv.stress_test(returns, book, lengths=20, **options)["pnl"].min()
    figures = risk["next_expected_shortfall"], risk["stressed_expected_shortfall"], -worst
    return np.array([figure.to_numpy().item() for figure in figures])


def ten_days(returns: xr.DataArray, market: xr.DataArray) -> None:
    books = random_books(returns["asset"].to_numpy(), 40, (10, 101))
    eve = returns["time"].to_numpy()[[SCORED["time"].start - 1]]
    held = xr.DataArray(books, dims=("asset", "portfolio")).expand_dims(time=eve)
    risk = pv.portfolio_risk(returns, held, TEN_DAY_MODELS, 0.99, horizon=[10], market="auto")
    excess = (-risk["outcome"] - risk["value_at_risk"]).isel(SCORED).squeeze(["level", "horizon"])
    hits = (excess > 0).where(excess.notnull()).mean("time")
    pinball = (excess * (0.99 - (excess < 0))).mean("time")
    rows = []
    for model in TEN_DAY_MODELS:
        row = [f"`{model}`", risk["horizon_method"].sel(model=model).item()]
        ratios = pinball.sel(model=model) / pinball.sel(model="hs250")
        for half in (slice(20), slice(20, None)):
            row += [f"{hits.sel(model=model)[half].mean():.2%}", f"{ratios[half].median():.3f}"]
        rows.append(row)
    header = ["model", "method", "long: hits", "pinball", "long-short: hits", "pinball"]
    show("40 portfolios over ten days at 99%", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", type=Path, help="a wide table of daily stock prices from 2001 on")
    parser.add_argument("--only", choices=["one_day", "young", "young_rates", "ten_days"])
    parser.add_argument(
        "--rates",
        type=Path,
        nargs=2,
        metavar=("ECB", "TREASURY"),
        help="the ECB's reference rates and the US Treasury's par curve, as published",
    )
    arguments = parser.parse_args()
    if arguments.rates and arguments.only in (None, "young_rates"):
        young_rates(*arguments.rates)
    prices = pv.read_prices(arguments.prices).sel(time=slice("2001", None)).dropna("asset")
    returns = pv.log_returns(prices)
    market = pv.market_activity(returns)
    for table in (one_day, young, ten_days):
        if arguments.only in (None, table.__name__):
            table(returns, market)


if __name__ == "__main__":
    main()
