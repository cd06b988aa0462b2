"""The models side by side."""

from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from panelvar._backtest import summary
from panelvar._backtest.comparison import compare
from panelvar._errors import InputError, printable
from panelvar._panel.labels import model_names
from panelvar._panel.outcomes import HORIZON
from panelvar._types import Floats
from panelvar.plot import _choosing as choose
from panelvar.plot import _style as style

_COLORS = (style.GREY, style.RED, style.BLUE, style.OCHRE, "#1b7f66", "#7a4fa3", style.INK)
_DASHES = ("--", "-.", "-", ":")
_MARKERS = "so^DvPX*<"
_FEW_ASSETS = 20


def pit_deviation(result: xr.DataArray | xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """For each model, how far its PITs are from uniform at each percentile. Lower is better.

    A model that has no curve is named as such in the legend.

    Args:
        result: What `panelvar.pit_deviation` gave, or the forecasts to give it.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The curves are by group, and none was selected.

    Examples:
        >>> ax = pit_deviation(xr.Dataset({"pit": ("time", [0.1, 0.2, 0.3, 0.9])}))
        >>> float(ax.lines[0].get_ydata()[49])  # at the median
        0.25
    """
    curves = summary.pit_deviation(result) if isinstance(result, xr.Dataset) else result
    if not isinstance(curves, xr.DataArray):
        raise InputError(
            f"this plot takes the result of pit_deviation; got {type(result).__name__}"
        )
    curves = choose.only_along(curves, "model", "percentile").compute()
    ax, title = style.axes_for(ax), "Distance of the PITs from uniform"
    if curves.isnull().all():
        return style.say_empty(ax, title, "no day on which every model has a PIT", result.attrs)
    if "model" not in curves.dims:
        curves = curves.expand_dims("model" if "model" in curves.coords else {"model": ["model"]})
    keys: dict[str, Artist] = {}
    looks = zip(cycle(_COLORS), cycle(_DASHES), cycle(_MARKERS))
    for number, curve in enumerate(curves.transpose("model", ...)):
        color, dashes, marker = next(looks)
        name = choose.label_of(curve, "model")
        if curve.isnull().all():
            name += " (none)"
        marks: dict[str, Any] = {"marker": marker, "markevery": (3 * number % 12, 12), "ms": 4.5}
        (keys[name],) = ax.plot(curve["percentile"], curve, color=color, ls=dashes, lw=1.3, **marks)
    ax.set(xlim=(0, 100), ylim=(0, None))
    ax.set_xlabel("percentile of the loss (large losses at the right)", size="small")
    style.value_axis(ax, "mean |ECDF(u) − u|", percent=True)
    return style.head(ax, title, keys, result.attrs)


def comparison(result: xr.Dataset, *, level: float | None = None, ax: Axes | None = None) -> Axes:
    """Each model's score over the benchmark's, across the assets, with the best at the top.

    The diamond is the median asset's ratio, and is filled if the model is in the confidence set.
    Up to 20 assets are drawn one by one; more as bars. An asset with no common day is left out.

    Args:
        result: What `compare` gave, or the forecasts to give it.
        level: The confidence level. By default the highest.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The level is unknown, there is one model only, or the comparison is by group
            and none was selected.

    Examples:
        >>> limits = xr.DataArray([2.0, 1.0], {"model": ["wide", "tight"]})
        >>> days = {"returns": ("time", np.zeros(50)), "value_at_risk": limits}
        >>> ax = comparison(xr.Dataset(days, {"level": 0.99}))
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['tight', 'wide']
    """
    if isinstance(result, xr.Dataset) and "value_at_risk" in result:
        result = compare(choose.one_level(result, level))
    data = choose.having(result, ["asset_score_ratio", "in_confidence_set"], "compare")
    data = choose.only_along(choose.one_level(data, level), "asset", "model").compute()
    score = {"fz0": "FZ0"}.get(data.attrs.get("score", ""), "pinball")
    judged = choose.level_of(data) + choose.horizon_of(data.attrs.get(HORIZON, 1))
    ax, title = style.axes_for(ax), f"Models compared: {judged}{score} score"
    rows = data["asset_score_ratio"].transpose("model", ...).to_numpy()
    ratios = [row[np.isfinite(row)] for row in rows.reshape(len(rows), -1)]
    if not all(map(len, ratios)):
        return style.say_empty(ax, title, "no day on which every model has a forecast", data.attrs)

    order = np.argsort([np.median(row) for row in ratios], kind="stable")
    keys: dict[str, Artist] = {}
    for row, model in enumerate(order):
        keys |= _spread(ax, row, ratios[model])
    for row, model in enumerate(order):
        keys |= _median(ax, row, ratios[model], float(data["in_confidence_set"][model]))
    ax.axvline(1, color=style.GREY, lw=0.8, zorder=1)
    names = [printable(model_names(data)[model]) for model in order]
    ax.set_yticks(range(len(order)), names, **style.AS_TYPED)
    ax.set_ylim(len(order) - 0.4, -0.7)
    ax.margins(x=0.08)
    benchmark = printable(data.attrs.get("benchmark", "the benchmark"))
    ax.set_xlabel(
        f"score over that of {benchmark} (lower is better)", size="small", **style.AS_TYPED
    )
    return style.head(ax, title, keys, data.attrs)


def _spread(ax: Axes, row: int, ratios: Floats) -> dict[str, Artist]:
    """Draw how one model's ratios spread over the assets, and give the legend's entries."""
    if len(ratios) <= _FEW_ASSETS:
        return {"an asset": ax.plot(ratios, [row] * len(ratios), "|", color=style.GREY, ms=11)[0]}
    ends = np.percentile(ratios, [5, 95, 25, 75])
    (most,) = ax.plot(ends[:2], [row, row], color=style.GREY, lw=1.2)
    (half,) = ax.plot(ends[2:], [row, row], color="#a9c4de", lw=8, solid_capstyle="butt")
    return {"half of the assets": half, "90% of them": most}


def _median(ax: Axes, row: int, ratios: Floats, in_set: float) -> dict[str, Line2D]:
    """Draw one model's median ratio, filled if it is in the confidence set."""
    median = float(np.median(ratios))
    label = {1.0: "may be best", 0.0: "ruled out"}.get(in_set, "too few days to rank")
    (mark,) = ax.plot(median, row, "D", mec=style.INK, mfc=style.INK if in_set == 1 else "w", ms=6)
    ax.annotate(
        f"{median:.3f}",
        (median, row),
        (0, 8),
        textcoords="offset points",
        ha="center",
        size="small",
        bbox={"facecolor": "w", "linewidth": 0, "pad": 0.5},
    )
    return {label: mark}
