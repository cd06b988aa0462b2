"""The paper's simulations: both estimators on Merton's process and on VG+BM."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import panelvar as pv

from . import false_alarms, jump_sizes
from .record import BLUE, GREY, RED, TRUTH, Record, finish, retitle

METHODS = {"order_statistics": BLUE, "threshold": RED}


def run(record: Record, paths: int) -> None:
    truths = {
        "Merton": pv.simulate.merton(assets=paths).compute(),
        "VG+BM": pv.simulate.variance_gamma(assets=paths).compute(),
    }
    noise = pv.simulate.merton(assets=paths, jump_rate=0)["returns"].compute()
    draw_thresholds(record)
    accuracy = {}
    with record.figure("mean_sigma", columns=2) as axes:
        for ax, (process, truth) in zip(axes, truths.items(), strict=True):
            fits = {method: pv.detect_jumps(truth["returns"], method=method) for method in METHODS}
            draw_one_path(record, process, truth, fits)
            draw_mean_sigma(ax, process, truth, fits)
            accuracy |= {f"{process}, {name}": scores(truth, fit) for name, fit in fits.items()}
    record.table(f"Local volatility, {paths:,} paths, h = 100", accuracy)
    record.table("Integrated variance over the true one", integrated_variances(truths))
    false_alarms.run(record, truths["Merton"], noise)
    jump_sizes.run(record, truths, noise, METHODS)


def draw_thresholds(record: Record) -> None:
    ranks = np.arange(1, 2501)
    by_rank = pv.order_statistic_threshold(0.05, 5001 - ranks, 5000)
    with record.figure("thresholds") as ax:
        ax.semilogx(ranks, by_rank, label="θ(p; k, n), by rank", **BLUE)
        single = pv.order_statistic_threshold(0.025, 5000, 5000)
        ax.axhline(single, label="θ(p/2; n, n), the one threshold", **RED)
        finish(ax, "Thresholds for n = 5,000 and p = 5%", "rank from the largest", "threshold / σ")


def draw_one_path(
    record: Record, process: str, truth: xr.Dataset, fits: Mapping[str, xr.Dataset]
) -> None:
    path, stem = first_by_step(truth), jump_sizes.file_stem(process)
    returns, brownian = path["returns"], path["returns"] - path["jump_size"]
    with record.figure(f"{stem}_path", columns=2) as (left, right):
        left.plot(returns.cumsum(), label="process", **BLUE)
        left.plot(path["jump_size"].cumsum(), label="its jumps", **GREY)
        left.plot(brownian.cumsum(), label="its Brownian part", **RED)
        finish(left, f"{process}: one path", "step", "level")
        right.plot(returns, label="process", **BLUE | {"lw": 0.5})
        right.plot(brownian, label="its Brownian part", **RED | {"lw": 0.5})
        if not path["jump_size"].all():
            right.plot(returns.where(path["jump_size"] != 0), "k.", ms=3, label="true jumps")
        finish(right, f"{process}: its increments", "step", "increment")
    with record.figure(f"{stem}_detections", columns=2, sharey=True) as axes:
        for ax, (method, fit) in zip(axes, fits.items(), strict=True):
            retitle(pv.plot.returns(first_by_step(fit), ax=ax), f"{process}: {method}")


def first_by_step(paths: xr.Dataset) -> xr.Dataset:
    return paths.isel(asset=0, drop=True).assign_coords(time=np.arange(paths.sizes["time"]))


def draw_mean_sigma(
    ax: Axes, process: str, truth: xr.Dataset, fits: Mapping[str, xr.Dataset]
) -> None:
    for method, fit in fits.items():
        ax.plot(fit["sigma"].mean("asset"), label=method, **METHODS[method])
    ax.plot(truth["sigma"].mean("asset"), label="true σ√δt", **TRUTH)
    ax.margins(y=0.3)
    finish(ax, f"{process}: mean σ of {truth.sizes['asset']:,} paths", "step", "σ")


def scores(truth: xr.Dataset, fit: xr.Dataset) -> dict[str, str]:
    ratio = (fit["sigma"] / truth["sigma"]).mean("time")
    jumped, flagged = truth["jump_size"].values != 0, fit["jump"].values
    return {
        "mean σ / true σ": f"{ratio.mean():.3f}",
        "standard error": f"{ratio.std() / np.sqrt(ratio.size):.4f}",
        "jumps found": f"{flagged[jumped].mean():.1%}",
        "other steps flagged": "none exist" if jumped.all() else f"{flagged[~jumped].mean():.3%}",
    }


def integrated_variances(truths: Mapping[str, xr.Dataset]) -> dict[str, dict[str, str]]:
    rows: dict[str, dict[str, str]] = {}
    for process, truth in truths.items():
        returns, true = truth["returns"], (truth["sigma"] ** 2).sum("time")
        estimates = {
            method: pv.integrated_variance(returns, method=method)
            for method in (*METHODS, "bipower", "realized")
        }
        estimates["order_statistics, with the σ of detect_jumps"] = pv.integrated_variance(
            returns, sigma=pv.detect_jumps(returns)["sigma"]
        )
        for name, estimate in estimates.items():
            rows.setdefault(name, {})[process] = f"{(estimate / true).mean():.2f}"
    return rows
