"""The histograms of the flagged steps, and the jump laws that deconvolution gets from them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import panelvar as pv

from .record import BLUE, GREY, OCHRE, RED, TRUTH, Record, finish

NARROW_GAP = "order_statistics, gap=2.5"
Looks = Mapping[str, Mapping[str, Any]]


def run(
    record: Record, truths: Mapping[str, xr.Dataset], noise: xr.DataArray, methods: Looks
) -> None:
    draw_merton_histograms(record, truths["Merton"], noise)
    rows = {}
    for process, truth in truths.items():
        rows |= deconvolve(record, process, truth, methods)
    record.table("Jump laws by deconvolution, h = N", rows)


def file_stem(process: str) -> str:
    return process.lower().replace("+", "_")


def flagged(returns: xr.DataArray, **options: Any) -> np.ndarray:
    return returns.to_numpy()[pv.detect_jumps(returns, **options)["jump"].to_numpy()]


def draw_counts(ax: Axes, values: np.ndarray, reach: float, label: str, look: Mapping) -> None:
    ax.stairs(*np.histogram(values, 101, (-reach, reach)), baseline=None, label=label, **look)


def draw_merton_histograms(record: Record, truth: xr.Dataset, noise: xr.DataArray) -> None:
    returns = truth["returns"]
    true = returns.to_numpy()[truth["jump_size"].to_numpy() != 0]
    threshold = flagged(returns, method="threshold")
    uncontrolled = flagged(returns, type_one_control=False)
    on_noise = flagged(noise, type_one_control=False)
    controlled = flagged(returns)
    with record.figure("merton_histograms", columns=2, rows=2) as axes:
        for row, reach, part in zip(axes, (5, 0.3), ("", ": the centre"), strict=True):
            for ax, found in zip(row, (uncontrolled, controlled), strict=True):
                draw_counts(ax, true, reach, "steps with a true jump", TRUTH)
                draw_counts(ax, found, reach, "order_statistics", BLUE)
                draw_counts(ax, threshold, reach, "threshold", RED)
            draw_counts(row[0], on_noise, reach, "order_statistics, pure noise", OCHRE)
            finish(row[0], f"Merton, without the type-I control{part}", "increment", "steps")
            finish(row[1], f"Merton, with it{part}", "increment", "steps")
    small = 4 * truth["sigma"].max().item()
    samples = {
        "steps with a true jump": true,
        "order_statistics, no control": uncontrolled,
        "the same on pure noise": on_noise,
        "order_statistics, with the control": controlled,
        "threshold": threshold,
    }
    rows = {
        name: {"all": f"{len(steps):,}", "within 4σ": f"{np.sum(np.abs(steps) < small):,}"}
        for name, steps in samples.items()
    }
    record.table("Merton: steps in each histogram, h = 100", rows)


def deconvolve(
    record: Record, process: str, truth: xr.Dataset, methods: Looks
) -> dict[str, dict[str, str]]:
    jumped = truth["jump_size"].to_numpy() != 0
    jumps, steps = (truth[name].to_numpy()[jumped] for name in ("jump_size", "returns"))
    reach, stem = 1.5 * np.quantile(np.abs(jumps), 0.999), file_stem(process)
    fits = {
        method: pv.detect_jumps(truth["returns"], method=method, bandwidth=None)
        for method in methods
    }
    with warnings.catch_warnings(action="ignore", category=pv.DataWarning):  # `status` is shown
        laws = {method: pv.paper.jump_size_distribution(fit) for method, fit in fits.items()}
        # The default gap sets aside the smaller jumps, which only this estimator finds.
        narrow = pv.paper.jump_size_distribution(fits["order_statistics"], gap=2.5)
    draw_fill(record, process, laws, reach)
    laws[NARROW_GAP] = narrow
    with record.figure(f"{stem}_jump_law", columns=2) as (left, right):
        draw_counts(left, steps, reach, "steps with a true jump", TRUTH)
        for method, fit in fits.items():
            found = fit["returns"].to_numpy()[fit["jump"].to_numpy()]
            draw_counts(left, found, reach, method, methods[method])
        left.set(yscale="log" if jumped.all() else "linear")
        finish(left, f"{process}: flagged steps, h = N", "increment", "steps")
        density, edges = np.histogram(jumps, 101, (-reach, reach), density=True)
        right.plot((edges[1:] + edges[:-1]) / 2, density, label="true jumps", **TRUTH)
        for name, law in laws.items():
            right.plot(law["size"], law["density"], label=name, **methods.get(name, OCHRE))
        right.set(xlim=(-reach, reach))
        finish(right, f"{process}: deconvolved", "size of a jump", "density")
    return {f"{process}, {name}": scores(law, jumps) for name, law in laws.items()}


def draw_fill(record: Record, process: str, laws: Mapping[str, xr.Dataset], reach: float) -> None:
    with record.figure(f"{file_stem(process)}_fill", columns=2, sharey=True) as axes:
        for ax, (method, law) in zip(axes, laws.items(), strict=True):
            ax.plot(law["size"], law["detected"], label="flagged", **GREY)
            fill = law["filled"].where(abs(law["size"]) <= law["gap"])
            ax.plot(law["size"], fill, label="the cubic fill", **BLUE)
            ax.set(xlim=(-reach, reach))
            finish(ax, f"{process}: {method}", "increment", "density")


def scores(law: xr.Dataset, jumps: np.ndarray) -> dict[str, str]:
    size, density = law["size"].to_numpy(), law["density"].to_numpy()
    width = size[1] - size[0]
    true_share = np.searchsorted(np.sort(jumps), size + width / 2) / len(jumps)
    figures = {
        "status": law["status"].item(),
        "filled": f"{law['filled_share'].item():.0%}",
        "root mean square": f"{np.sqrt(np.sum(size**2 * density) * width):.3f}",
        "true": f"{np.sqrt(np.mean(jumps**2)):.3f}",
        "largest error of the CDF": f"{np.abs(np.cumsum(density) * width - true_share).max():.3f}",
    }
    return {name: "none" if text.startswith("nan") else text for name, text in figures.items()}
