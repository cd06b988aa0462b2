"""Point-in-time forecasts for a panel."""

import math
from collections.abc import Iterable
from functools import partial

import xarray as xr

from panelvar._errors import InputError
from panelvar._models.horizon import Horizon
from panelvar._models.market import market_beside
from panelvar._models.one_asset import Job, forecast_asset
from panelvar._models.protocol import Model
from panelvar._models.registry import Models, describe_models, resolve_models
from panelvar._models.variables import COORD_ATTRS, forecast_outputs
from panelvar._panel.arguments import checked_levels, whole_number
from panelvar._panel.bridge import as_returns, map_series
from panelvar._panel.outputs import dataset_attrs
from panelvar._panel.returns import MAX_GAP, usable_returns
from panelvar._types import PanelLike


def forecast(
    returns: PanelLike,
    models: Models,
    levels: float | Iterable[float] = (0.975, 0.99),
    *,
    market: PanelLike | None = None,
    horizon: int = 1,
    seed: int = 0,
    short: bool = False,
    max_gap: int = MAX_GAP,
) -> xr.Dataset:
    """VaR and Expected Shortfall for every asset and day, each from the days before it alone.

    An asset is computed on its own observed days: a missing return is skipped. One that cannot be
    forecast stops no other; `status` says why, and `quality` marks doubtful figures.

    Args:
        returns: Daily log returns over (asset, time), or a pandas table with the dates down.
        models: Names (`hs250`, `hs1000`, `filtered`, `jumping`, `ewma`, `garch`, `gjr`,
            `adaptive`) or model objects, such as `Jumping(window=500)`.
        levels: Confidence levels, such as 0.99.
        market: The universe's state, from `market_activity`, for the models that can use it.
        horizon: The days that `next_value_at_risk` and `next_expected_shortfall` span. Above 1,
            the coordinate `horizon_method` says how each model got there. The daily history
            stays at one day.
        seed: Of the paths, for a horizon above 1.
        short: The risk of a short position: the returns are negated, and stored so.
        max_gap: An asset whose last return is more calendar days than this before the last date
            has `ended`, and gets no figure for tomorrow.

    Returns:
        `returns`, `sigma`, `jump`, `jump_probability`, `value_at_risk`, `expected_shortfall`,
        `pit` and `quality` by day; their `next_` forms for the day after `as_of`; and `status`.
        Losses are positive log returns. Lazy if the returns are.

    Raises:
        InputError: A model or level is unknown or out of a window's reach, a date or asset is
            repeated, or the values are prices.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> losses = np.arange(-125, 125) / 1000
        >>> returns = pd.Series(-losses, pd.bdate_range("2024-01-01", periods=250))
        >>> forecast(returns, "hs250", 0.99).next_value_at_risk.item()  # the third worst
        0.122
    """
    panel = as_returns(returns)
    risk = forecast_since(
        -usable_returns(panel) if short else panel,  # negated, prices would pass for returns
        models,
        levels,
        market=market,
        horizon=horizon,
        seed=seed,
        max_gap=max_gap,
    )
    return risk.assign_attrs(position="short" if short else "long")


def forecast_since(
    returns: xr.DataArray,
    models: Models,
    levels: float | Iterable[float],
    *,
    since: int = 0,
    market: PanelLike | None = None,
    horizon: int = 1,
    seed: int = 0,
    max_gap: int = MAX_GAP,
) -> xr.Dataset:
    """The full run's dates from position `since` on, at the cost of those alone.

    `returns` is the whole history, as `as_returns` gives it.
    """
    job = make_job(returns, models, levels, Horizon(horizon, seed), max_gap, since)
    beside = market_beside(market, returns, job.models)
    coords = {"model": [model.name for model in job.models], "level": list(job.levels)}
    outputs = forecast_outputs(job.time.dtype, job.horizon.days)
    risk = map_series(
        partial(forecast_asset, job), returns, outputs, coords, since=since, beside=beside
    )
    if returns.chunks is not None:
        # A branch of its own, so that reading the returns runs no model.
        risk["returns"] = usable_returns(returns, since).variable
    return described(risk, job, beside, "Value at Risk and Expected Shortfall forecasts")


def make_job(
    returns: xr.DataArray,
    models: Models,
    levels: float | Iterable[float],
    horizon: Horizon,
    max_gap: int,
    since: int = 0,
) -> Job:
    """Check the arguments of a forecast."""
    taken = {"model", "level"} & {*returns.dims, *returns.coords}
    if taken:
        raise InputError(
            f"returns has a dimension or coordinate named {taken.pop()!r}, which the result needs; "
            "rename or drop it"
        )
    resolved, checked = resolve_models(models), checked_levels(levels)
    for model in resolved:
        _check_reach(model, max(checked))
    max_gap = whole_number("max_gap", max_gap, least=1)
    return Job(resolved, checked, horizon, returns["time"].to_numpy(), since, max_gap)


def described(risk: xr.Dataset, job: Job, market: list[xr.DataArray], title: str) -> xr.Dataset:
    """Add what is needed to compute the result again from itself."""
    if job.horizon.days > 1:
        risk.coords["horizon_method"] = ("model", [job.horizon.method(m) for m in job.models])
    for name in COORD_ATTRS.keys() & risk.coords.keys():
        risk[name].attrs.update(COORD_ATTRS[name])
    for activity in market:
        risk["market_activity"] = activity.variable[..., job.since :]
    risk.attrs = dataset_attrs(
        title, models=describe_models(job.models), max_gap=job.max_gap, **job.horizon.attrs()
    )
    return risk


def _check_reach(model: Model, level: float) -> None:
    if (model.window + 1) * (1 - level) < 1 - 1e-12:
        needed = math.ceil(round(1 / (1 - level), 6)) - 1
        raise InputError(
            f"the level {level} is beyond the reach of {model.name}, which has {model.window} "
            f"scenarios; it needs a window of at least {needed}"
        )
