"""The paper's backtest of five models, with hindsight and point in time."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import panelvar as pv

from .record import Record, retitle
from .stocks import stock_prices

WINDOWS = {"hs250": 250, "filtered": 250, "jumping": 250, "garch": 1000, "hs1000": 1000}
MODELS = list(WINDOWS)
LEVEL = 0.99
NEEDED = ["returns", "pit", "value_at_risk", "jump_probability"]
PERCENTILES = {
    "all": range(1, 100),
    "centre (25 to 75)": range(25, 76),
    "gains (1 to 10)": range(1, 11),
    "losses (90 to 99)": range(90, 100),
}


def run(record: Record, file: Path, count: int | None) -> None:
    returns = pv.log_returns(stock_prices(file, count))
    forecasts = {
        "with hindsight (looks ahead)": pv.paper.hindsight_forecast(returns, MODELS, LEVEL),
        "point in time": pv.forecast(returns, MODELS, LEVEL),
    }
    with record.figure("pit_deviation", columns=2, rows=2, sharey=True) as axes:
        for column, (name, lazy) in zip(axes.T, forecasts.items(), strict=True):
            risk, subject = lazy[NEEDED].compute(), f"{len(returns)} stocks, {name}"
            chance = deviation_by_chance(risk)
            show_curves(record, column[0], subject, risk, chance)
            show_curves(record, column[1], f"PITs spread, {name}", off_the_grid(risk), chance)
            record.table(f"The {LEVEL:.0%} VaR on the models' common days: {subject}", hits(risk))
            record.table(f"jumping at {LEVEL:.0%} on all its days: {subject}", dropped_jumps(risk))
        axes[0, 0].set(ylim=(0, 1.05 * max(ax.dataLim.y1 for ax in axes.flat)))


def show_curves(
    record: Record, ax: Axes, subject: str, risk: xr.Dataset, chance: xr.DataArray
) -> None:
    curves = pv.pit_deviation(risk)
    retitle(pv.plot.pit_deviation(curves.drop_attrs(), ax=ax), subject)
    ax.fill_between(chance["percentile"], chance, color="#f0f2f4", lw=0, zorder=0)
    ax.set_xlabel("percentile of the loss; shaded: exact forecasts, by chance", size="small")
    rows = {model: regions(curves.sel(model=model)) for model in MODELS}
    rows["exact forecasts, by chance"] = regions(chance)
    record.table(f"Mean PIT deviation × 1000, by percentile: {subject}", rows)


def off_the_grid(risk: xr.Dataset) -> xr.Dataset:
    """N equal scenarios give PITs in steps of 1/(N + 1), which alone are some way from uniform."""
    steps = xr.DataArray([1 / (window + 1) for window in WINDOWS.values()], dims="model")
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, risk["returns"].shape)
    return xr.Dataset({"pit": risk["pit"] + steps * risk["returns"].copy(data=offsets)})


def deviation_by_chance(risk: xr.Dataset) -> xr.DataArray:
    """The curve of a model that knows each day's true law: its PITs are independent and uniform."""
    common = risk["pit"].notnull().all("model")
    uniform = common.copy(data=np.random.default_rng(0).random(common.shape))
    return pv.pit_deviation(xr.Dataset({"pit": uniform.where(common)}))


def regions(curve: xr.DataArray) -> dict[str, str]:
    return {
        name: f"{1000 * curve.sel(percentile=list(percentiles)).mean():.2f}"
        for name, percentiles in PERCENTILES.items()
    }


def hits(risk: xr.Dataset) -> dict[str, dict[str, str]]:
    verdict = pv.backtest(risk, tests=[], common_days=True).sel(level=LEVEL)
    rate = verdict["hits"].sum("asset") / verdict["observations"].sum("asset")
    ratio = (verdict["pinball"] / verdict["pinball"].sel(model="hs250")).median("asset")
    return {
        model: {
            "exceeded": f"{rate.sel(model=model):.2%}",
            "pinball over that of hs250, median stock": f"{ratio.sel(model=model):.3f}",
        }
        for model in MODELS
    }


def dropped_jumps(risk: xr.Dataset) -> dict[str, dict[str, str]]:
    jumping = risk.sel(model="jumping", level=LEVEL)
    judged = jumping["value_at_risk"].notnull()
    hit = -jumping["returns"] > jumping["value_at_risk"]
    kinds = {
        "all days": judged,
        "jump probability of zero": judged & (jumping["jump_probability"] == 0),
        "jump probability above zero": judged & (jumping["jump_probability"] > 0),
    }
    return {
        name: {
            "share of days": f"{days.sum() / judged.sum():.0%}",
            "exceeded": f"{(hit & days).sum() / days.sum():.2%}",
        }
        for name, days in kinds.items()
    }
