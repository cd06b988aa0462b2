"""The paper's one real series: IBM from March 1980 to August 2016."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import stats

import panelvar as pv

from .record import BLUE, GREY, OCHRE, RED, TRUTH, Record, finish, retitle

VAR_MODELS = {"jumping": BLUE | {"lw": 1}, "hs250": TRUTH | {"ls": "-"}, "garch": RED | {"lw": 0.5}}


def run(record: Record, file: Path) -> None:
    adjusted, quoted = (
        pv.read_prices(file, value_column=column).isel(asset=0, drop=True)
        for column in ("Adj Close", "Close")
    )
    returns = pv.log_returns(adjusted)
    compare_volatilities(record, pv.detect_jumps(returns, demean=True))
    draw_ticks(record, quoted.sel(time=slice("1980-09-03", "2012-09-12")))
    draw_value_at_risk(record, returns)


def compare_volatilities(record: Record, fit: xr.Dataset) -> None:
    returns, garch = fit["returns"], pv.fit_garch(fit["returns"])
    with record.figure("ibm_sigma", rows=3, sharex=True) as (top, middle, bottom):
        retitle(pv.plot.returns(fit, ax=top), "IBM, demeaned: order statistics")
        retitle(pv.plot.returns(garch.assign(returns=returns), ax=middle), "IBM, demeaned: GARCH-t")
        bottom.plot(fit["time"], 100 * garch["sigma"], label="GARCH-t", **RED | {"lw": 0.6})
        bottom.plot(fit["time"], 100 * fit["sigma"], label="order statistics", **BLUE)
        finish(bottom, "IBM, demeaned: the two volatilities", "", "σ, % a day")
    rows = {
        name: {
            "mean σ": f"{sigma.mean():.2%}",
            "mean daily change of σ": f"{abs(np.log(sigma).diff('time')).mean():.1%}",
            "days on which it is the lower": f"{(sigma < other).mean():.0%}",
        }
        for name, sigma, other in (
            (f"order statistics, {fit['jump'].sum().item()} jumps", fit["sigma"], garch["sigma"]),
            (f"GARCH-t, ν = {garch['nu']:.1f}", garch["sigma"], fit["sigma"]),
        )
    }
    record.table(f"IBM, demeaned, {returns.count().item():,} returns", rows)

    z, nu = returns / fit["sigma"], garch["nu"].item()
    samples = {"all days, over σ": z, "unflagged days, over σ": z.where(~fit["jump"])}
    draw_distributions(record, "ibm_distribution", samples, "standard normal", stats.norm())
    samples = {"returns, standardised": returns / returns.std(), "residuals": returns / garch.sigma}
    law = stats.t(nu, scale=np.sqrt(1 - 2 / nu))
    draw_distributions(record, "ibm_garch_distribution", samples, f"Student-t, ν = {nu:.1f}", law)
    with record.figure("ibm_density") as ax:
        retitle(pv.plot.normalized_returns(fit, ax=ax), "IBM, demeaned: returns over σ")


def draw_distributions(
    record: Record, name: str, samples: Mapping[str, xr.DataArray], law_name: str, law: Any
) -> None:
    with record.figure(name, columns=2) as axes:
        for ax, scale, reach in zip(axes, ("linear", "log"), (4, 10), strict=True):
            for (label, sample), look in zip(samples.items(), (RED, BLUE), strict=True):
                ax.ecdf(sample.dropna("time"), label=label, **look)
            grid = np.linspace(-reach, 4, 300)
            ax.plot(grid, law.cdf(grid), label=law_name, **TRUTH)
            ax.set(yscale=scale, xlim=(-reach, 4), ylim=(5e-5, 1.02))
            finish(ax, f"IBM: distribution, {scale} scale", "normalised return", "probability")


def draw_ticks(record: Record, quoted: xr.DataArray) -> None:
    # The exchange went from eighths to sixteenths, and then to cents.
    changes = np.array(["1997-06-24", "2001-01-29"], "datetime64[ns]")
    ticks = np.array([1 / 8, 1 / 16, 0.01])[changes.searchsorted(quoted["time"], side="right")]
    prices = {
        "as quoted": quoted,
        "dithered": pv.paper.dither_prices(quoted, tick=quoted.copy(data=ticks)),
    }
    rows = {}
    with record.figure("ibm_ticks", columns=2) as (left, right):
        for (name, price), look in zip(prices.items(), (BLUE, OCHRE), strict=True):
            change = price.diff("time")
            draw_centre(left, change, 1, name, look)
            draw_centre(right, 100 * change / price.shift(time=1), 0.6, name, look)
            rows[name] = {"unchanged closes": f"{(change == 0).mean():.1%}"}
        finish(left, "IBM: price differences", "dollars", "probability")
        finish(right, "IBM: relative returns", "%", "probability")
    record.table("IBM's ticks, 1980-09-03 to 2012-09-12", rows)


def draw_centre(ax: Axes, values: xr.DataArray, reach: float, label: str, look: Mapping) -> None:
    ax.ecdf(values.dropna("time"), label=label, **look)
    ax.set(xlim=(-reach, reach), ylim=[(values <= edge).mean().item() for edge in (-reach, reach)])


def draw_value_at_risk(record: Record, returns: xr.DataArray) -> None:
    forecasts = {
        "with hindsight (looks ahead)": pv.paper.hindsight_forecast(returns, VAR_MODELS, 0.99),
        "point in time": pv.forecast(returns, VAR_MODELS, 0.99),
    }
    rows = {}
    with record.figure("ibm_var", rows=2, sharex=True, sharey=True) as axes:
        for ax, (name, risk) in zip(axes, forecasts.items(), strict=True):
            ax.plot(risk["time"], 100 * returns, label="return", **GREY | {"lw": 0.3})
            for model, look in VAR_MODELS.items():
                limit = risk["value_at_risk"].sel(model=model, level=0.99)
                ax.plot(risk["time"], -100 * limit, label=model, **look)
            finish(ax, f"IBM: 99% VaR, {name}", "", "log return, %")
            rates = pv.backtest(risk, tests=[], common_days=True)["hit_rate"].sel(level=0.99)
            rows[name] = {model: f"{rates.sel(model=model):.2%}" for model in VAR_MODELS}
    with record.figure("ibm_breaches") as ax:
        risk = forecasts["point in time"].assign_coords(asset="IBM")
        pv.plot.value_at_risk(risk, model="jumping", ax=ax)
    record.table("IBM: days on which the 99% VaR was exceeded", rows)
