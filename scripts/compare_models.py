"""The tables of the docs on US stocks: the models that fit on no others, and `adaptive` by part."""

import argparse
import math
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from jump_scores import jump_scores
from market_tables import show

import panelvar as pv
from panelvar._models.registry import REGISTRY

SCORED = {"time": slice(1100, None)}
FLOATING = "USD JPY GBP SEK NOK AUD CAD NZD PLN HUF ZAR KRW MXN BRL SGD INR ILS"
ABLATIONS = {
    "the whole model": {},
    "no fast average": {"fast_weight": 0, "market_fast_weight": 0},
    "no slow average": {"fast_weight": 1, "market_fast_weight": 1},
    "no leverage": {"leverage": 0, "leverage_inertia": math.inf},
    "leverage fixed, not learned": {"leverage_inertia": math.inf},
    "no cap": {"cap": math.inf},
    "no break": {"break_size": math.inf},
    "no calendar": {"calendar": 0},
    "`market_power` = 0": {"market_power": 0},
    "`market_decay` near 0": {"market_decay": 0.001},
    "`market_fast_weight` = `fast_weight`": {"market_fast_weight": 0.5},
    "250 scenarios": {"window": 250},
}


def judge(
    returns: xr.DataArray,
    model: str | pv.Model,
    market: xr.DataArray | None = None,
    tests: bool = False,
) -> xr.Dataset:
    risk = pv.forecast(returns.chunk(asset=25), model, market=market).isel(SCORED)
    verdict = pv.backtest(risk, tests=["kupiec", "conditional_coverage"] if tests else [])
    return verdict.drop_dims("time").isel(model=0).compute()


def against(verdict: xr.Dataset, baseline: pd.DataFrame) -> list[str]:
    high, low = (
        verdict.sel(level=level, asset=baseline.index.to_numpy()) for level in (0.99, 0.975)
    )
    return [
        f"{np.median(high['pinball'].to_numpy() / baseline['pinball_0.99']):.3f}",
        f"{np.mean(low['fz0'].to_numpy() < baseline['fz0_0.975']):.0%}",
        f"{float(high['hits'].sum() / high['observations'].sum()):.2%}",
        *(
            f"{float((high[f'{test}_pvalue'] < 0.05).mean()):.1%}"
            for test in ("kupiec", "conditional_coverage")
        ),
    ]


def all_models(returns: xr.DataArray, market: xr.DataArray, baseline: pd.DataFrame) -> None:
    names = [name for name in REGISTRY if name != "pooled"]  # it was fitted on these years
    verdicts = {f"`{name}`": judge(returns, name, tests=True) for name in names}
    verdicts["`adaptive` with the market"] = judge(returns, "adaptive", market, tests=True)
    header = ["model", "pinball", "better FZ0", "hit rate", "Kupiec", "conditional coverage"]
    rows = ([name, *against(verdict, baseline)] for name, verdict in verdicts.items())
    show(f"All {len(baseline)} stocks", header, rows)
    halves = {"tuned on": baseline[::2], "held out": baseline[1::2]}
    rows = (
        [f"{name}, {len(half)} stocks {role}", *against(verdicts[name], half)]
        for name in list(verdicts)[-2:]
        for role, half in halves.items()
    )
    show("The stocks that chose the parameters, and the others", header, rows)


def currency_ratios(rates: xr.DataArray, model: pv.Model, gjr: xr.DataArray) -> xr.DataArray:
    return judge(rates, model)["pinball"].sel(level=0.99) / gjr


def ablation(
    returns: xr.DataArray, market: xr.DataArray, baseline: pd.DataFrame, rates: xr.DataArray
) -> None:
    held_out = baseline[1::2]
    stocks = returns.sel(asset=held_out.index.to_numpy())
    gjr = judge(rates, "gjr")["pinball"].sel(level=0.99)

    def row(name: str) -> list[str]:
        model = pv.Adaptive(**ABLATIONS[name])
        ratios = [
            judge(stocks, model, given)["pinball"].sel(level=0.99)
            / held_out["pinball_0.99"].to_numpy()
            for given in (None, market)
        ]
        ratios.append(currency_ratios(rates, model, gjr))
        return [name, *(f"{float(np.exp(np.log(ratio).mean())):.3f}" for ratio in ratios)]

    header = ["change", "stocks", "with the market", "currencies"]
    show("Ablation: geometric mean of the pinball ratio at 99%", header, map(row, ABLATIONS))
    for side, series in (("as quoted", rates), ("inverted", -rates)):
        ratios = currency_ratios(
            series, pv.Adaptive(), judge(series, "gjr")["pinball"].sel(level=0.99)
        )
        print(
            f"\nCurrencies {side}: median pinball ratio to gjr {float(ratios.median()):.3f}; "
            f"better on {int((ratios < 1).sum())} of {ratios.size}"
        )


def jump_probabilities(returns: xr.DataArray, market: xr.DataArray) -> None:
    risk = pv.forecast(returns, ["jumping", "adaptive"], 0.99, market=market)
    risk = risk[["jump", "sigma", "jump_probability"]]
    trailing = risk.sel(model=["adaptive"]).assign_coords(model=["the paper's rule"])
    trailing["jump_probability"] = (
        trailing["jump"].astype(float).rolling(time=60).mean().shift(time=1)
    )
    risk = xr.concat([risk, trailing], "model").isel(SCORED)
    for flags in ("adaptive", "jumping"):
        names = ["adaptive", "jumping", "the paper's rule"][: 3 if flags == "adaptive" else 2]
        scores = jump_scores(risk, flags_of=flags, models=names)
        print(f"\nJumps as `{flags}` flags them: {float(scores['jump_rate'][0]):.2%} of days")
        for name in names:
            own = scores.sel(model=name)
            print(
                f"  {name}: Brier {float(own['brier']):.5f}, skill {float(own['brier_skill']):+.1%}"
            )
        rows = (
            [
                f"from {float(start):.1%}",
                *(_reliability(scores.sel(model=name, bin=start)) for name in names),
            ]
            for start in scores["bin"]
        )
        show("Forecast → observed (days)", ["probability", *names], rows)


def _reliability(cell: xr.Dataset) -> str:
    days = int(cell["bin_observations"])
    said, seen = float(cell["bin_probability"]), float(cell["bin_jump_rate"])
    return f"{said:.1%} → {seen:.1%} ({days:,})" if days else ""


def accidents(returns: xr.DataArray, franc: xr.DataArray) -> None:
    def var(given: xr.DataArray, model: pv.Adaptive) -> xr.DataArray:
        return pv.forecast(given, model, 0.99)["value_at_risk"].squeeze(["model", "level"])

    halted, misprinted = returns.copy(), returns.copy()
    halted[:, 3000:3020] = 0
    risk = var(halted, pv.Adaptive())
    kept = (risk[:, 3020] / risk[:, 3000]).to_numpy()
    print(f"\nVaR after a 20-day halt over VaR before: median {np.median(kept):.2f}")
    print(f"  at least 0.8 for {np.mean(kept >= 0.8):.0%} of the stocks")

    misprinted[:, 3000:3002] += np.log([10, 0.1])
    for model in (pv.Adaptive(), pv.Adaptive(cap=math.inf)):
        ratio = float((var(misprinted, model) / var(returns, model))[:, 3040].median())
        print(f"{model.name}: 40 days after a price ten times too high, VaR is {ratio:.2f}×")

    for model in (pv.Adaptive(), pv.Adaptive(break_size=math.inf)):
        risk = var(franc, model).sel(time=slice("2015-01-16", "2015-01-23"))
        hits = int((-franc > risk).sum())
        print(
            f"{model.name}: CHF's VaR on 2015-01-16 is {float(risk[0]):.2%}; {hits} hits in 6 days"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default=Path(__file__).resolve().parents[2] / "shared",
        help="holds data/sp500_adjusted.csv.gz, data/ecb_fx.csv and reference/gjr_baseline.csv",
    )
    folder = parser.parse_args().folder
    if not (folder / "reference/gjr_baseline.csv").exists():
        parser.error(f"{folder} does not hold reference/gjr_baseline.csv")
    baseline = pd.read_csv(
        folder / "reference/gjr_baseline.csv", keep_default_na=False, index_col=0
    )
    prices = pv.read_prices(folder / "data/sp500_adjusted.csv.gz")
    returns = pv.log_returns(prices.sel(asset=baseline.index.to_numpy(), time=slice("2001", None)))
    market = pv.market_activity(returns)
    rates = pv.log_returns(pv.read_prices(folder / "data/ecb_fx.csv"))

    all_models(returns, market, baseline)
    ablation(returns, market, baseline, rates.sel(asset=FLOATING.split()))
    jump_probabilities(returns[1::2], market)
    accidents(returns, rates.sel(asset="CHF"))


if __name__ == "__main__":
    main()
