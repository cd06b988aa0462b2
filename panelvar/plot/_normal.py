"""Normalised returns against the normal law."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from panelvar._jumps.histogram import BIN_WIDTH, BINS, REACH, normalized_histogram
from panelvar._types import Floats, Ints
from panelvar.plot import _choosing as choose
from panelvar.plot import _style as style

_PLENTY = 20_000


def normalized_returns(
    result: xr.Dataset,
    *,
    asset: object = None,
    model: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of return / σ, with the jumps and without, against the standard normal.

    The scale is logarithmic, so that the tails show. Days with no σ are left out, and days beyond
    8σ are counted under the axis. A lazy result is reduced chunk by chunk.

    Args:
        result: What `detect_jumps` or `forecast` gave.
        asset: One asset. By default all are pooled.
        model: The model, if there are several.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The asset or model is unknown, or a model is needed and not given.

    Examples:
        >>> import panelvar as pv
        >>> past = pv.detect_jumps(pv.simulate.market(assets=2, days=500)["returns"])
        >>> normalized_returns(past).get_title("left")
        '2 assets: returns over σ'
    """
    data = choose.having(result, ["returns", "sigma"], "detect_jumps or forecast", ["jump"])
    data = choose.one(data if asset is None else choose.one(data, "asset", asset), "model", model)
    return draw_normal(normalized_histogram(data).compute(), ax)


def draw_normal(binned: xr.DataArray, ax: Axes | None) -> Axes:
    """Draw what `normalized_histogram` has counted."""
    assets = binned.attrs["assets"]
    subject = choose.label_of(binned, "asset") if assets == 1 else f"{assets:,} assets"
    title = choose.titled("returns over σ", subject, choose.label_of(binned, "model"))
    ax, counts = style.axes_for(ax), binned.to_numpy()
    if not counts.any():
        return style.say_empty(ax, title, "no day has a σ", binned.attrs)
    merged = 1 if counts.sum() > 10 * _PLENTY else 2 if counts.sum() > _PLENTY / 10 else 4
    edges = np.linspace(-REACH, REACH, BINS // merged + 1)
    every, ordinary = (_density(days, merged) for days in (counts.sum(axis=0), counts[0]))
    lowest = 0.5 / (counts.sum() * merged * BIN_WIDTH)
    lowest = max(lowest, every[every > 0].min(initial=1e-3) / 3)
    keys: dict[str, Artist] = {"all days": ax.stairs(every, edges, fill=True, color="#c3c9d1")}
    if counts[1].any():
        keys["without the jumps"] = ax.stairs(ordinary, edges, color=style.BLUE, lw=1.4)
    z = np.linspace(-REACH, REACH, 321)
    normal = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    (keys["standard normal"],) = ax.plot(z, normal, color=style.INK, lw=1, ls="--", zorder=3)
    ax.set(yscale="log", xlim=(-REACH, REACH), ylim=(lowest, max(1, 1.2 * ordinary.max())))
    ax.yaxis.set_major_formatter(
        FuncFormatter(lambda y, _: np.format_float_positional(y, 9, trim="-"))
    )
    ax.yaxis.set_minor_locator(NullLocator())
    beyond = f"; {counts[:, -1].sum():,} beyond ±{REACH:g}" if counts[:, -1].any() else ""
    ax.set_xlabel(f"return / σ ({counts.sum():,} days{beyond})", size="small")
    ax.set_ylabel("density", size="small")
    return style.head(ax, title, keys, binned.attrs)


def _density(counts: Ints, merged: int) -> Floats:
    inside = counts[:-1].reshape(-1, merged).sum(axis=1)
    return np.asarray(inside / (max(counts.sum(), 1) * merged * BIN_WIDTH))
