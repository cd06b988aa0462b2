"""Why tomorrow's VaR is not what today's was."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._forecast.forecasting import forecast_since
from panelvar._forecast.horizon import Horizon
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.runs import history_of, measure_run, runs_of
from panelvar._forecast.settings import NEEDED_ATTRS, Settings
from panelvar._forecast.variables import COORD_ATTRS
from panelvar._models.protocol import History, Model
from panelvar._models.recursive import Shortcuts
from panelvar._panel.bridge import Results, Series, asset_names, map_blocks, map_series
from panelvar._panel.inputs import chunked_alike
from panelvar._panel.outcomes import HORIZON, daily_horizons, has_horizons, judged_horizon
from panelvar._panel.outputs import Output, dataset_attrs
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._types import Floats

CAUSES = ("own_moves", "market", "calendar", "scale", "scenarios")
_FIGURE = ("model", "level")
_BEFORE = Output("previous_value_at_risk", "one-day Value at Risk for the day as_of", _FIGURE)
_AFTER = Output("next_value_at_risk", "one-day Value at Risk for the day after as_of", _FIGURE)
_CHANGE = Output("value_at_risk_change", "change in the one-day Value at Risk", _FIGURE)
_PART = Output("part", "part of the change, the causes being taken in order", (*_FIGURE, "cause"))
_STANDS = Output("stands", "whether the result has a figure to explain", (), np.bool_)
_AGREEMENT = 1e-4  # leaves room for an archive in single precision


def explain_forecast(risk: xr.Dataset, models: Iterable[Model] = ()) -> xr.Dataset:
    """Split the change in each asset's VaR by cause, as `panelvar.explain` describes."""
    _check_whole(risk)
    if HORIZON in risk.dims:
        risk = risk.sel({HORIZON: min(daily_horizons(risk))})
    selected = [dim for dim in _FIGURE if dim not in risk.dims]
    for dim in selected:
        risk = risk.assign_coords({dim: risk[dim].expand_dims(dim).variable})
    explained = _of_assets(risk, Settings.to_continue(risk, models, "explain"))
    unfit = ["horizon_method", CALENDAR, *([HORIZON] if has_horizons(risk) else [])]
    return explained.drop_vars(unfit, errors="ignore").squeeze(selected)


def _check_whole(risk: xr.Dataset) -> None:
    """Refuse a result that lacks anything needed to compute its last two days again."""
    if not isinstance(risk, xr.Dataset):
        raise InputError(
            f"explain takes the Dataset of forecast or open_archive; got {type(risk).__name__}"
        )
    needed = {"returns", "value_at_risk", "next_value_at_risk", "as_of", "time", *_FIGURE}
    needed |= {*NEEDED_ATTRS, *recorded_inputs(risk).values()}
    if lacking := sorted(needed - {*risk.variables, *risk.attrs}):
        raise InputError(f"explain needs a whole forecast, and this lacks {some_of(lacking)}")
    if "time" not in risk.dims or "look_ahead" in risk.attrs:
        raise InputError("explain needs a forecast made without hindsight, with all its dates")


def _of_assets(risk: xr.Dataset, settings: Settings) -> xr.Dataset:
    """`explain` for a checked forecast of assets."""
    kept = {n: xr.DataArray(risk[v].variable) for n, v in recorded_inputs(risk).items()}
    returns, inputs = chunked_alike(risk["returns"].astype(np.float64), kept)
    coords = {"model": risk["model"].to_numpy(), "level": list(settings.levels), "cause": CAUSES}
    outputs = [_CHANGE, _PART, _BEFORE, _AFTER]
    explained = map_series(partial(_of_asset, settings), returns, outputs, coords, inputs=inputs)
    # Over a horizon tomorrow's figure may come from paths, so the last day's is checked instead.
    kept_var, found = risk["next_value_at_risk"], explained[_AFTER.name]
    if settings.horizon.days > 1:
        kept_var, found = risk["value_at_risk"].isel(time=-1), explained[_BEFORE.name]
    if (days := judged_horizon(risk)) > 1:
        alone = replace(settings, horizon=Horizon(asked=(days,)))
        again = forecast_since(alone, returns, inputs, risk.sizes["time"] - 1)
        found = again["value_at_risk"].isel({"time": -1, HORIZON: 0})
    stands = _agreeing(risk, kept_var, found)
    explained = explained.where(stands).assign(as_of=risk["as_of"].variable)
    for name, attrs in COORD_ATTRS.items():
        if name in explained.coords:
            explained[name].attrs.update(attrs)
    explained.attrs = dataset_attrs("What changed in the Value at Risk, and why")
    return explained


class _Forecast(NamedTuple):
    """One model's forecast for one day."""

    value_at_risk: Floats
    factors: Floats
    """The factors of the scale, one for each cause but the last."""


def _of_asset(settings: Settings, series: Series) -> Results:
    """Forecast one asset's last day and the next again, and split the change by cause."""
    shape = (len(settings.models), len(settings.levels))
    before, after = np.full((2, *shape), np.nan)
    parts = np.full((*shape, len(CAUSES)), np.nan)
    days = (len(series.values) - 1, len(series.values))
    known = replace(series, inputs={n: v.astype(np.float64) for n, v in series.inputs.items()})
    histories = [history_of(known, n, n, short=settings.short) if n else None for n in days]
    for number, model in enumerate(settings.models):
        old, new = (_forecast_after(model, history, settings.levels) for history in histories)
        if new:
            after[number] = new.value_at_risk
        if old and new:
            steps = np.outer(old.value_at_risk, np.cumprod(new.factors / old.factors))
            path = np.column_stack([old.value_at_risk, steps, new.value_at_risk])
            usable = (old.value_at_risk > 0) & (new.value_at_risk > 0)
            path[~usable] = np.nan
            before[number], parts[number] = path[:, 0], np.diff(path)
    return {_BEFORE.name: before, _AFTER.name: after, _CHANGE.name: after - before, "part": parts}


def _forecast_after(
    model: Model, history: History | None, levels: tuple[float, ...]
) -> _Forecast | None:
    """The forecast for the day after the history, if there is one."""
    runs = (
        [run for _, run in runs_of(model, history, Shortcuts(losses_only=True))] if history else []
    )
    if not runs or not 0 < (scale := runs[-1].scale[-1]) < np.inf:
        return None
    run = runs[-1]
    figures = measure_run(model, run, np.full(1, np.nan), levels)
    if run.factors is None:
        return _Forecast(figures.value_at_risk[:, 0], np.array([1, 1, 1, scale]))
    market, calendar = (run.factors[n][-1] if n in run.factors else 1 for n in CAUSES[1:3])
    factors = np.array([scale / (market * calendar), market, calendar, 1])
    return _Forecast(figures.value_at_risk[:, 0], factors)


def _agreeing(risk: xr.Dataset, kept: xr.DataArray, found: xr.DataArray) -> xr.DataArray:
    """Flag where there is a figure for tomorrow, and check a `kept` VaR against the one `found`."""
    tomorrow = risk["next_value_at_risk"]
    is_whole = risk["as_of"] <= risk["time"].to_numpy()[-1]
    arrays = [tomorrow, kept.where(is_whole, 0), found, asset_names(risk)]
    bare = [xr.DataArray(array.variable) for array in arrays]
    return map_blocks(_compared, bare, [_STANDS])[_STANDS.name]


def _compared(tomorrow: Floats, kept: Floats, found: Floats, names: NDArray[np.str_]) -> Results:
    """Raise where the VaR `found` again is not the one `kept`; flag where tomorrow has one."""
    differs = ~(np.abs(found - kept) <= _AGREEMENT * kept) & ~np.isnan(tomorrow + kept)
    if differs.any():
        assets = np.unique(np.broadcast_to(names, differs.shape)[differs]).tolist()
        raise InputError(
            f"the VaR of {some_of(assets)} does not follow from the returns that this result "
            "holds: dates or inputs were cut from it, or an earlier release made it. Explain the "
            "whole result, or forecast again"
        )
    return {_STANDS.name: np.broadcast_to(~np.isnan(tomorrow), differs.shape)}
