"""Jumps across assets: when they came together, whose they were, and how much they matter."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from panelvar._errors import InputError, printable
from panelvar._panel.arguments import one_of
from panelvar._panel.labels import show_date
from panelvar.plot import _choosing as choose
from panelvar.plot import _style as style

_NAMED_DAYS, _NAMED_ASSETS = 4, 20
_SCOPE_MARKS = {
    "unknown": (".", style.GREY),
    "own": (".", style.GREY),
    "market": ("v", style.BLUE),
    "sector": ("s", style.AMBER),
    "suspect": ("x", style.RED),
}


def cojumps(result: xr.Dataset, *, sector: str | None = None, ax: Axes | None = None) -> Axes:
    """The share of the assets that jumped up and down on each day, with rings on the cojumps.

    Args:
        result: What `panelvar.cojumps` gave.
        sector: One sector. By default, all assets.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The sector is unknown.

    Examples:
        >>> import panelvar as pv
        >>> past = pv.detect_jumps(pv.simulate.market(assets=40, days=300)["returns"])
        >>> cojumps(pv.cojumps(past), sector="Energy").get_title("left")
        'Energy: assets that jumped together'
    """
    names = ["share_up", "share_down", "cojump"]
    data = choose.having(result, names, "cojumps", ["jump_model"])
    if sector is not None:
        chosen = choose.one(result, "sector", sector)
        data = data.assign({name: chosen[f"sector_{name}"] for name in names})
    data = choose.only_along(data, "time").compute()
    title = choose.titled("assets that jumped together", sector or "", _model_of(data))
    ax, time = style.axes_for(ax), data["time"].to_numpy()
    up, down, shared = (data[name].to_numpy() for name in names)
    if np.isnan(up).all():
        return style.say_empty(ax, title, "no day has a σ", result.attrs)
    width = float(np.clip(250 / len(time), 0.6, 3))
    keys: dict[str, Artist] = {
        "up": ax.vlines(time, 0, up, color=style.BLUE, lw=width),
        "down": ax.vlines(time, -down, 0, color=style.OCHRE, lw=width),
    }
    days, tips = np.flatnonzero(shared), np.where(up > down, up, -down)
    label = f"more than co-movement explains: {len(days):,} days"
    (keys[label],) = ax.plot(time[days], tips[days], ms=5, **style.JUMP_MARK)
    named: list[int] = []
    for day in days[np.argsort(-np.abs(tips[days]), kind="stable")]:
        if len(named) < _NAMED_DAYS and all(abs(day - other) > len(time) / 7 for other in named):
            named.append(day)
            ax.annotate(
                show_date(time[day]),
                (time[day], tips[day]),
                (0, 9 * np.sign(tips[day])),
                textcoords="offset points",
                ha="center",
                va="center",
                size="x-small",
            )
    ax.margins(y=0.08)
    ax.set_ylabel("share of assets", size="small")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: style.tick(abs(y), percent=True)))
    style.time_axis(ax, time)
    return style.head(ax, title, keys, result.attrs)


def jump_events(events: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each jump's size in σ at its date, marked by its scope, or as suspect.

    Args:
        events: What `panelvar.jump_events` gave, or some of its rows.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The table is no list of jumps.

    Examples:
        >>> import panelvar as pv
        >>> past = pv.detect_jumps(pv.simulate.market(assets=40, days=300)["returns"])
        >>> jump_events(pv.jump_events(past)).get_title("left")
        'Jumps, and whose they were'
    """
    if not isinstance(events, pd.DataFrame) or {"time", "size", "scope", "suspect"} - set(events):
        raise InputError("this plot takes the table of jump_events, with all its columns")
    ax = style.axes_for(ax)
    title = choose.titled("jumps, and whose they were", events.attrs.get("model", ""))
    if not len(events):
        return style.say_empty(ax, title, "no jumps", events.attrs)
    scopes = events["scope"].astype(object).fillna("unknown").mask(events["suspect"], "suspect")
    time, size = events["time"].to_numpy(), events["size"].to_numpy()
    keys: dict[str, Artist] = {}
    for scope, (marker, color) in _SCOPE_MARKS.items():
        if (rows := (scopes == scope).to_numpy()).any():
            points = 5 if len(events) < 1000 or scope == "suspect" else 2.5
            (keys[f"{scope}: {rows.sum():,}"],) = ax.plot(
                time[rows], size[rows], marker, color=color, ms=points, mew=0.7, rasterized=True
            )
    ax.set_yscale("asinh", linear_width=4)
    ticks = np.array([2, 5, 10, 20, 50, 100, 1000])
    ticks = ticks[ticks <= max(np.abs(size).max(), 5)]
    ax.set_yticks([*-ticks, 0, *ticks])
    ax.minorticks_off()
    style.value_axis(ax, "size in σ", percent=False)
    style.time_axis(ax, time)
    return style.head(ax, title, keys, events.attrs)


def variance_share(
    result: xr.Dataset, *, by: Literal["year", "sector", "asset"] = "year", ax: Axes | None = None
) -> Axes:
    """The share of the variance that comes from jumps. Of many assets, the highest 20 are shown.

    Args:
        result: What `panelvar.cojumps` gave.
        by: What a bar stands for.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The result has no sectors, or no dates, to go by.

    Examples:
        >>> import panelvar as pv
        >>> past = pv.detect_jumps(pv.simulate.market(assets=40, days=300)["returns"])
        >>> variance_share(pv.cojumps(past), by="asset").get_title("left")
        'Variance from jumps, by asset: the highest 20 of 40'
    """
    one_of("by", by, ("year", "sector", "asset"))
    name = f"{by}_variance_share"
    data = choose.having(result, [name, "variance_share"], "cojumps", ["jump_model"]).compute()
    shares = choose.only_along(data[name], by).to_series().dropna()
    ax, title = style.axes_for(ax), choose.titled(f"variance from jumps, by {by}", _model_of(data))
    if not len(shares):
        return style.say_empty(ax, title, "no day has a σ", result.attrs)
    overall = data["variance_share"].item()
    if by == "year":
        ax.bar(shares.index, shares, color=style.BLUE)
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        style.value_axis(ax, "share of variance", percent=True)
        line = ax.axhline(overall, color=style.INK, lw=0.9, ls="--")
    else:
        if len(shares) > _NAMED_ASSETS:
            title += f": the highest {_NAMED_ASSETS} of {len(shares):,}"
        shares = shares.sort_values().tail(_NAMED_ASSETS)
        ax.barh(range(len(shares)), shares, color=style.PALE_BLUE, ec=style.BLUE, lw=0.6)
        labels = [printable(str(label)) for label in shares.index]
        ax.set_yticks(range(len(shares)), labels, **style.AS_TYPED)
        ax.grid(False, axis="y")
        ax.margins(y=0.01)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: style.tick(x, percent=True)))
        line = ax.axvline(overall, color=style.INK, lw=0.9, ls="--")
    return style.head(ax, title, {f"all assets and years: {overall:.0%}": line}, result.attrs)


def _model_of(data: xr.Dataset) -> str:
    return str(data["jump_model"].item()) if "jump_model" in data else ""
