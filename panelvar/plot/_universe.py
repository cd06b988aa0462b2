"""Jumps and breaches across all assets, over time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from numpy.typing import NDArray

from panelvar._backtest.breaches import daily_counts
from panelvar._errors import InputError
from panelvar._forecast.settings import is_book
from panelvar._jumps.flags import jump_source
from panelvar._panel.labels import position_of
from panelvar._panel.outcomes import judged_horizon
from panelvar._panel.tree import leaves_of
from panelvar._types import Floats
from panelvar.plot import _choosing as choose
from panelvar.plot import _style as style

_SPANS = (1, 5, 21, 63, 250)
_MOST_BARS, _FEWEST_BARS, _ASSET_DAYS_IN_A_BAR = 260, 12, 200


def universe(
    result: xr.Dataset,
    *,
    model: str | None = None,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The share of the assets that breached their VaR (up) and that jumped (down), over time.

    A bar pools several days where the history is long or the assets are few; the axis says how
    many. Shares are of the assets that have a forecast, or a σ. A model that flags no jumps
    borrows them from the first that does. Of a hierarchy, only the leaves count. A lazy result
    is reduced chunk by chunk. Choose one of several horizons with `.sel(horizon=...)`.

    Args:
        result: What `forecast`, `portfolio_risk` or `detect_jumps` gave.
        model: The model, if there are several.
        level: The confidence level. By default the highest.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The model or level is unknown, or is needed and not given.

    Examples:
        >>> import panelvar as pv
        >>> risk = pv.forecast(pv.simulate.market(assets=5, days=600)["returns"], "hs250")
        >>> universe(risk).get_title("left")
        'hs250: breaches of the 99% VaR across 5 assets'
    """
    source, optional = "forecast or detect_jumps", ("sigma", "jump", "jump_probability")
    if isinstance(result, xr.Dataset) and "value_at_risk" in result:
        data = choose.judged(result, source, optional)
    else:
        data = choose.having(result, ["returns"], source, optional)
    data = leaves_of(choose.only_along(choose.one_level(data, level), "model", "asset", "time"))
    model = choose.label_of(choose.one(data, "model", model), "model")
    if "value_at_risk" not in data and not {"sigma", "jump"} <= set(data):
        raise InputError("this plot needs value_at_risk, or jump and sigma; this Dataset has none")
    noun = "portfolio" if is_book(result) else "asset"
    counts = daily_counts(data, model).assign_attrs(result.attrs)
    return _draw(style.axes_for(ax), counts, model, data.sizes.get("asset", 1), noun)


def _draw(ax: Axes, counts: xr.Dataset, model: str, assets: int, noun: str) -> Axes:
    """Draw the `daily_counts` as bars. `noun` is what one of the assets is called."""
    counts, source = _with_one_source(counts, model)
    sides = [name for name in ("judged", "watched") if name in counts and counts[name].any()]
    var = f"{choose.level_of(counts)}{choose.horizon_of(judged_horizon(counts))}VaR"
    what = {"judged": f"breaches of the {var}", "watched": "jumps"}
    subject = "breaches and jumps" if len(sides) != 1 else what[sides[0]]
    title = choose.titled(f"{subject} across {assets:,} {noun}s" if assets > 1 else subject, model)
    if not sides:
        return style.say_empty(ax, title, "no forecast on any day", counts.attrs)

    active = sum(counts[name].to_numpy() for name in sides)
    counts = counts.assign_coords(time=counts["time"].to_numpy())
    counts = counts.isel(time=np.flatnonzero(active))
    span = _days_in_a_bar(counts.sizes["time"], float(counts[sides[0]].mean()))
    # The last bar is a whole one, and the first takes the days left over.
    starts = np.arange(counts.sizes["time"] % span, counts.sizes["time"], span)
    starts[0] = 0
    time = counts["time"].to_numpy()
    one_day = np.timedelta64(1, "D") if time.dtype.kind == "M" else 1
    edges = np.append(time[starts], time[-1] + one_day)
    keys: dict[str, Artist] = {}
    if "judged" in sides:
        shares = _shares(counts["hit"], counts["judged"], starts)
        keys["breaches"] = _bars(ax, edges, shares, style.RED)
        rate = 1 - float(counts["level"])
        line = ax.axhline(rate, color=style.INK, lw=0.9, ls="--")
        keys[f"{style.tick(rate, percent=True)} expected"] = line
    if "watched" in sides:
        shares = _shares(counts["jumped"], counts["watched"], starts)
        label = "jumps" if source == model else f"jumps ({source})"
        keys[label] = _bars(ax, edges, shares if len(sides) == 1 else -shares, style.AMBER)
    ax.axhline(0, color=style.GREY, lw=0.6)
    pooled = f", mean of {span} days" if span > 1 else ""
    ax.set_ylabel(f"share of {noun}s{pooled}", size="small")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: style.tick(abs(y), percent=True)))
    style.time_axis(ax, edges)
    return style.head(ax, title, keys, counts.attrs)


def _with_one_source(counts: xr.Dataset, model: str) -> tuple[xr.Dataset, str]:
    """The counts of the model whose jumps are shown, and its name."""
    if "model" not in counts.dims:
        return counts, model
    source = jump_source(counts["watched"].sum("time"), position_of(counts, "model", model))
    counts = counts.isel(model=source or 0)
    return counts, choose.label_of(counts, "model")


def _days_in_a_bar(days: int, assets: float) -> int:
    """The days to pool in a bar: enough to tell bars apart, and to be more than luck."""
    possible = [span for span in _SPANS if span == 1 or days >= _FEWEST_BARS * span]
    enough = (s for s in possible if days <= _MOST_BARS * s and s * assets >= _ASSET_DAYS_IN_A_BAR)
    return next(enough, possible[-1])


def _shares(some: xr.DataArray, among: xr.DataArray, starts: NDArray[Any]) -> Floats:
    """The ratio of two daily counts within each bar, given the bars' first days."""
    part, whole = (np.add.reduceat(counts.to_numpy(), starts) for counts in (some, among))
    return np.asarray(part / np.where(whole > 0, whole, np.nan))


def _bars(ax: Axes, edges: NDArray[Any], shares: Floats, color: str) -> Artist:
    return ax.fill_between(edges.repeat(2)[1:-1], shares.repeat(2), color=color, lw=0)
