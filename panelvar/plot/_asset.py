"""One asset over time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import NDArray

from panelvar._backtest.forecasts import breach_days
from panelvar._jumps.flags import jump_source, looked_for_jumps
from panelvar._panel.arguments import number_between
from panelvar._panel.labels import position_of
from panelvar._panel.outcomes import OUTCOME, horizon_words, judged_horizon, outcome_name
from panelvar._presentation.units import loss_unit
from panelvar._types import Floats
from panelvar.plot import _choosing as choose
from panelvar.plot import _style as style

_JUMP_VARIABLES = ("sigma", "jump", "jump_probability")


def returns(
    result: xr.Dataset,
    *,
    asset: object = None,
    model: str | None = None,
    sigmas: float = 2,
    ax: Axes | None = None,
) -> Axes:
    """One asset's returns, with the band of its volatility and rings on its jumps.

    Days with no return, or no σ, are left blank. Choose a period with `.sel(time=...)`.

    Args:
        result: What `detect_jumps` or `forecast` gave.
        asset: The asset, if there are several.
        model: The model, if several have a σ.
        sigmas: How many σ the band reaches to either side.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The asset or model is unknown, or is needed and not given.

    Examples:
        >>> import panelvar as pv
        >>> past = pv.detect_jumps(pv.simulate.market(assets=2, days=500)["returns"])
        >>> returns(past, asset="SIM0001").get_title("left")
        'SIM0001: returns, σ and jumps'
    """
    sigmas = number_between("sigmas", sigmas, 0)
    data = choose.having(result, ["returns", "sigma"], "detect_jumps or forecast", _JUMP_VARIABLES)
    data = _loaded(data, asset)
    if model is None and "model" in data["sigma"].dims:
        able = data["sigma"].notnull().any("time").to_numpy()
        data = data.isel(model=able if able.any() else [0])
    data = choose.one(data, "model", model)
    names = choose.label_of(data, "asset"), choose.label_of(data, "model")
    ax, title = style.axes_for(ax), choose.titled("returns, σ and jumps", *names)
    if not data.sizes["time"]:
        return style.say_empty(ax, title, "no returns", result.attrs)

    time, moves = data["time"].to_numpy(), data["returns"].to_numpy()
    keys: dict[str, Artist] = {"return": _stems(ax, time, moves)}
    if data["sigma"].notnull().any():
        band = sigmas * _daily(data, "sigma")
        keys[f"±{sigmas:g}σ"] = ax.fill_between(time, -band, band, color=style.PALE_BLUE, lw=0)
        ax.plot(time, band, time, -band, color=style.BLUE, lw=0.8)
    if "jump" in data and (looked_for_jumps(data).any() or data["jump"].any()):
        keys |= _rings(ax, time, moves, data["jump"].to_numpy() == 1, "jumps")
    unit = loss_unit(data)
    style.value_axis(ax, unit.gain_name, percent=unit.is_share)
    style.time_axis(ax, time)
    return style.head(ax, title, keys, result.attrs)


def value_at_risk(
    risk: xr.Dataset,
    *,
    asset: object = None,
    model: str | None = None,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One asset's daily losses against its VaR and ES, with marks on the breaches and jumps.

    Losses point up, as a share of value, or in an absolute series' own unit or a portfolio's
    money. A day with no forecast has no line and no breach. A model that flags no jumps borrows
    them from the first that does. Choose a period with `.sel(time=...)`, and one of several
    horizons with `.sel(horizon=...)`: a loss is then that of the days that begin with its date.

    Args:
        risk: `returns` and `value_at_risk`, as `forecast` or `portfolio_risk` give them.
        asset: The asset, if there are several.
        model: The model, if there are several.
        level: The confidence level. By default the highest.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The asset, model or level is unknown, or is needed and not given.

    Examples:
        >>> days = {"returns": ("time", [0.01, -0.03, -0.01]), "value_at_risk": 0.02}
        >>> legend = value_at_risk(xr.Dataset(days, {"level": 0.99})).get_legend()
        >>> [text.get_text() for text in legend.get_texts()]
        ['loss', 'VaR', 'breaches: 1 in 3 days']
    """
    optional = ("expected_shortfall", *_JUMP_VARIABLES)
    data = choose.judged(risk, "forecast", optional)
    models = _loaded(choose.one_level(data, level), asset)
    data = choose.one(models, "model", model)
    names = choose.label_of(data, "asset"), choose.label_of(data, "model")
    subject = f"{choose.level_of(data)}{horizon_words(judged_horizon(data))} risk"
    ax, title = style.axes_for(ax), choose.titled(subject, *names)
    if not data.sizes["time"]:
        return style.say_empty(ax, title, "no returns", risk.attrs)

    unit, time = loss_unit(data), data["time"].to_numpy()
    moves, var = _daily(data, outcome_name(data)), _daily(data, "value_at_risk")
    hit, judged, wrong_sign = breach_days(moves, var)
    losses = unit.convert(-moves)
    keys: dict[str, Artist] = {"loss": _stems(ax, time, losses)}
    (keys["VaR"],) = ax.plot(time, unit.convert(var), color=style.BLUE, lw=1.3)
    if "expected_shortfall" in data:
        shortfall = unit.convert(_daily(data, "expected_shortfall"))
        (keys["ES"],) = ax.plot(time, shortfall, color=style.OCHRE, lw=1, ls=(0, (3, 1)), zorder=1)
    count = f"breaches: {hit.sum():,} in {judged.sum():,} days"
    if not judged.any():
        count = "not judged: VaR must be a positive loss" if wrong_sign else "no forecast"
    (keys[count],) = ax.plot(time[hit], losses[hit], "^", color=style.RED, ms=5.5, mew=0)
    keys |= _borrowed_rings(ax, models, names[1], losses)
    style.value_axis(ax, f"loss ({unit.name})", percent=unit.is_share)
    style.time_axis(ax, time)
    return style.head(ax, title, keys, risk.attrs)


def _loaded(data: xr.Dataset, asset: object) -> xr.Dataset:
    """Compute one asset on its own days. A long gap keeps one day, which breaks the lines."""
    data = choose.only_along(choose.one(data, "asset", asset), "model", "time")
    data = data.compute().sortby("time") if "time" in data.coords else data.compute()
    data = data.assign_coords(time=data["time"].to_numpy())
    days = np.flatnonzero(data["returns"].notnull() | data.get(OUTCOME, data["returns"]).notnull())
    return data.isel(time=np.union1d(days, days[:-1][np.diff(days) > 10] + 1))


def _daily(data: xr.Dataset, name: str) -> Floats:
    return np.broadcast_to(data[name].to_numpy().astype(float), data.sizes["time"])


def _stems(ax: Axes, time: NDArray[Any], values: Floats) -> Artist:
    """Draw a stroke from zero for each day, as one broken line: that is quick and small."""
    heights = np.column_stack([np.zeros_like(values), values, np.full_like(values, np.nan)])
    width = float(np.clip(250 / len(time), 0.4, 2))
    return ax.plot(
        time.repeat(3), heights.ravel(), color=style.GREY, lw=width, solid_capstyle="butt"
    )[0]


def _rings(
    ax: Axes, time: NDArray[Any], values: Floats, jump: NDArray[np.bool_], label: str
) -> dict[str, Artist]:
    """Draw a ring on each jump, and give the legend's entry."""
    size = 7 if jump.sum() < 30 else 5 if jump.sum() < 100 else 3.5
    (rings,) = ax.plot(time[jump], values[jump], ms=size, **style.JUMP_MARK)
    return {f"{label}: {jump.sum():,}": rings}


def _borrowed_rings(ax: Axes, data: xr.Dataset, model: str, losses: Floats) -> dict[str, Artist]:
    """Ring the jumps that `model` flagged, or else those of the first model that flags any."""
    if not {"jump", "sigma"} <= set(data):
        return {}
    own = position_of(data, "model", model) if model else 0
    source = jump_source(looked_for_jumps(data).any("time"), own)
    if source is None:
        return {}
    flags = data["jump"].isel(model=source, missing_dims="ignore")
    label = "jumps" if source == own else f"jumps ({choose.label_of(flags, 'model')})"
    return _rings(ax, data["time"].to_numpy(), losses, flags.to_numpy() == 1, label)
