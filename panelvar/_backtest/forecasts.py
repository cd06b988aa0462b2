"""Bring any Dataset of forecasts to one checked form, and say which of its days are judged."""

import datetime
from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import is_dask_collection
from numpy.typing import NDArray

from panelvar._backtest.sample import in_rows
from panelvar._errors import InputError, some_of, warn
from panelvar._files.options import option
from panelvar._jit import kernel
from panelvar._panel.arguments import checked_levels
from panelvar._panel.labels import Labelled, model_names, show_date, with_checked_labels
from panelvar._panel.outcomes import (
    OUTCOME,
    at_one_horizon,
    judged_horizon,
    outcome_name,
    outcome_of,
)
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._types import Bools, Floats

Date: TypeAlias = str | datetime.date | np.datetime64 | int | None

_STAND_INS = {"model": "the model", "asset": "the series"}
# A shared outcome broadcasts inside the block, and is never copied for each model.
_SPARED_DIMS = {
    "returns": ("model", "level"),
    OUTCOME: ("model", "level"),
    "hypothetical_returns": ("model", "level"),
    "risk_theoretical_returns": ("model", "level"),
    "value_at_risk": (),
    "expected_shortfall": (),
}


def checked_forecasts(
    risk: xr.Dataset,
    needed: Iterable[str],
    optional: Iterable[str] = (),
    start: Date = None,
    end: Date = None,
) -> xr.Dataset:
    """Select and check the variables of forecasts, from `start` to `end`.

    The result has the dimensions `model` and `asset`, and `level` if it has a VaR. Each variable is
    ordered (model, level, …, asset, time), and a chunk holds all models, levels and days. With a
    VaR it has one horizon, and beside `returns` whatever `outcome_of` needs.
    """
    needed = list(needed)
    if not isinstance(risk, xr.Dataset):
        raise InputError(
            f"the forecasts must be an xarray Dataset with {' and '.join(needed)}, as forecast and "
            f"read_forecasts give; got {type(risk).__name__}"
        )
    if "value_at_risk" in needed:
        risk = with_outcome(risk)
        needed = list(dict.fromkeys([*needed, outcome_name(risk)]))
    if lacking := [name for name in needed if name not in risk.data_vars]:
        raise InputError(
            f"the forecasts lack {' and '.join(lacking)}; they have {some_of(list(risk.data_vars))}"
        )
    data = risk[needed + [name for name in optional if name in risk.data_vars]]
    # Joining a chunked time makes coordinates such as a sector lazy, and groups need their values.
    of_assets = {n: c.variable for n, c in data.coords.items() if c.dims == ("asset",)}
    of_assets.pop("asset", None)
    data = _within(with_checked_labels(data, "the Dataset").assign_coords(of_assets), start, end)
    for name, array in data.data_vars.items():
        if array.dtype.kind not in "fiub":
            raise InputError(f"{name} must hold numbers, not values of type {array.dtype}")
    if "value_at_risk" in needed:
        data = _with_levels(data)
    data = with_all_dims(data)
    if empty := [str(dim) for dim, size in data.sizes.items() if not size]:
        raise InputError(f"the forecasts have no {empty[0]}")
    if data.get_index("model").has_duplicates:
        raise InputError(f"the forecasts name a model twice: {some_of(model_names(data))}")
    data = _in_one_form(data)
    if "value_at_risk" in needed and not is_dask_collection(data):
        _refuse_wrong_sign(data)
    return data


def with_outcome(risk: xr.Dataset) -> xr.Dataset:
    """Forecasts at their one horizon. With only an `outcome` they get `returns`, for its unit."""
    risk = at_one_horizon(risk)
    if outcome_name(risk) == OUTCOME and "returns" not in risk:
        return risk.assign(returns=risk[OUTCOME].where(judged_horizon(risk) == 1))
    return risk


def with_all_dims(data: xr.Dataset) -> xr.Dataset:
    """Add `model` and `asset` where they are absent. `like_input` takes them away again."""
    for dim, stand_in in _STAND_INS.items():
        if dim not in data.dims:
            data = data.expand_dims(dim if dim in data.coords else {dim: [stand_in]})
    return data


def like_input(result: Labelled, given: xr.Dataset, checked: xr.Dataset) -> Labelled:
    """Put back the coordinates of `checked`, and take away the dimensions that `given` lacked.

    A user's coordinate with the name of a figure stays out, or it would replace that figure.
    """
    taken = result.variables if isinstance(result, xr.Dataset) else result.coords
    result = result.assign_coords(
        {
            name: coord.variable
            for name, coord in checked.coords.items()
            if name not in taken and set(coord.dims) <= set(result.dims)
        }
    )
    result = result.drop_vars(CALENDAR, errors="ignore")  # too long for a label of a table's rows
    for dim in ("model", "level", "asset"):
        if dim in result.dims and dim not in given.dims:
            result = result.squeeze(dim, drop=dim not in given.coords)
    return result


def breach_days(outcome: Floats, value_at_risk: Floats) -> tuple[Bools, Bools, Bools]:
    """Flag the hits, the days that can be judged, and the series whose VaR has the wrong sign.

    Such a VaR is negative and exceeded on most days; that of sold options can be negative and hold.
    A day can be judged if it has an outcome and a VaR, and its series is not of the wrong sign.
    Only such a day can be a hit. The third array lacks the last axis, which is time.
    """
    shape = np.broadcast_shapes(outcome.shape, value_at_risk.shape)
    outcome, value_at_risk = in_rows(outcome, shape), in_rows(value_at_risk, shape)
    hit, usable = np.empty((2, *shape), bool)
    wrong_sign = np.empty(shape[:-1], bool)
    for row in np.ndindex(shape[:-1]):
        wrong_sign[row] = _flag_days(outcome[row], value_at_risk[row], hit[row], usable[row])
    hit[wrong_sign] = usable[wrong_sign] = False
    return hit, usable, wrong_sign


@kernel
def _flag_days(outcome: Floats, value_at_risk: Floats, hit: Bools, usable: Bools) -> bool:
    """Fill `hit` and `usable` for one series, and return whether it has the wrong sign."""
    balance = 0
    for day in range(len(outcome)):
        gain, var = outcome[day], value_at_risk[day]
        usable[day] = is_usable = (abs(gain) < np.inf) & (abs(var) < np.inf)
        hit[day] = is_hit = is_usable & (-gain > var)
        balance += 2 * (is_hit & (var < 0)) - is_usable
    return balance > 0


def warn_of_wrong_sign(names: NDArray[Any], wrong_sign: Bools) -> None:
    """Name the assets that `breach_days` set aside."""
    if wrong_sign.any():
        named = some_of(list(dict.fromkeys(np.broadcast_to(names, wrong_sign.shape)[wrong_sign])))
        message = f"not judged, since VaR must be a positive loss and is negative: {named}"
        warn(message)


def warn_of_idle_models(models: list[str], has_forecasts: Bools, needs_es: bool = False) -> None:
    """Name the models that have no forecast, if they leave others no common day."""
    idle = [name for name, has in zip(models, has_forecasts, strict=True) if not has]
    if 0 < len(idle) < len(models):
        what, remedy = "forecast", f"judge the others with risk.drop_sel(model={idle!r})"
        if needs_es:
            what, remedy = "ES", f"rank by VaR alone with {option('score', 'pinball')}"
        warn(
            f"there is no usable {what} of {some_of(idle)}, so no day is common to all models; "
            + remedy
        )


def _with_levels(data: xr.Dataset) -> xr.Dataset:
    """Check the coordinate `level`, and make it a dimension if it is a scalar."""
    if "level" not in data.coords:
        raise InputError(
            "the forecasts do not say what the level of their VaR is; "
            "state it with .assign_coords(level=0.99)"
        )
    labels = data["level"].to_numpy()
    # By way of text, so that a level stored as float32 is 0.99 again.
    levels = [float(str(x)) if labels.dtype.kind == "f" else x for x in labels.reshape(-1)]
    checked = np.array(checked_levels(levels))
    if "level" not in data.dims:
        per_level = [name for name in ("value_at_risk", "expected_shortfall") if name in data]
        data = data.drop_vars("level")
        data = data.assign({name: data[name].expand_dims("level") for name in per_level})
    return data.assign_coords(level=("level", checked, data["level"].attrs))


def _in_one_form(data: xr.Dataset) -> xr.Dataset:
    """Give each variable its dimensions in the usual order, as floats, in matching chunks."""
    order: list[Hashable] = [dim for dim in ("model", "level") if dim in data.dims]
    order += [dim for dim in data.dims if dim not in (*order, "asset", "time")]
    order += ["asset", "time"]
    for name, array in list(data.data_vars.items()):
        skip = _SPARED_DIMS.get(str(name), ("level",))
        sizes = {d: data.sizes[d] for d in order if d in array.dims or d not in skip}
        lacking = {dim: size for dim, size in sizes.items() if dim not in array.dims}
        variable = (array.expand_dims(lacking) if lacking else array).variable.transpose(*sizes)
        data[name] = variable if variable.dtype == bool else variable.astype(float, copy=False)
    if not is_dask_collection(data):
        return data
    whole = {dim: -1 for dim in ("model", "level", "time") if dim in data.dims}
    data = data.assign(
        {
            name: array.variable.chunk({dim: -1 for dim in whole if dim in array.dims})
            for name, array in data.data_vars.items()
        }
    )
    return data.unify_chunks().assign_coords(data.coords)


def _within(data: xr.Dataset, start: Date, end: Date) -> xr.Dataset:
    """Select the days from `start` to `end`, both included."""
    if start is None and end is None:
        return data
    time = data.get_index("time")
    dated = isinstance(time, pd.DatetimeIndex)
    bounds: list[Any] = [start, end]
    try:
        if dated:  # as text, "2008" and "2008-12-31" reach to their last moment
            bounds = [None if bound is None else _as_text(bound) for bound in bounds]
        else:
            bounds = [None if bound is None else int(bound) for bound in bounds]
        cut = data.isel(time=time.slice_indexer(*bounds))
    except (TypeError, ValueError, KeyError):
        kind = "dates such as 2008 or 2008-09-15" if dated else "whole numbers, as time is here"
        raise InputError(f"start and end must be {kind}; got {start!r} and {end!r}") from None
    if not cut.sizes["time"]:
        raise InputError(
            f"no day lies from {start or 'the start'} to {end or 'the end'}: the forecasts run "
            f"from {show_date(time[0])} to {show_date(time[-1])}"
        )
    return cut


def _as_text(bound: Any) -> str:
    if isinstance(bound, datetime.date | np.datetime64):
        return show_date(pd.Timestamp(bound))
    if not str(bound)[:4].isdigit():  # 03/04/2020 could be either of two days
        raise ValueError(bound)
    return str(bound)


def _refuse_wrong_sign(data: xr.Dataset) -> None:
    for index, name in enumerate(model_names(data)):
        own = data.isel(model=index)
        values = own["value_at_risk"].to_numpy()
        negative = np.count_nonzero(values < 0)
        is_negative = negative and negative > 9 * np.count_nonzero(values > 0)
        if is_negative and breach_days(outcome_of(own).to_numpy(), values)[2].any():
            raise InputError(
                f"the VaR of {name} is negative, as a return would be; panelvar takes VaR and ES "
                "as positive losses, so change their sign"
            )
