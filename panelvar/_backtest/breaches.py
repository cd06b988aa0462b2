"""The days on which VaR was exceeded: as a list, and counted by day."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._backtest.forecasts import Date, breach_days, checked_forecasts, warn_of_wrong_sign
from panelvar._backtest.per_asset import backtest
from panelvar._jumps.flags import flagged_jumps, looked_for_jumps
from panelvar._panel.chunks import Chunk, map_chunks, sum_chunks
from panelvar._panel.labels import model_names, position_of
from panelvar._panel.outcomes import HORIZON, judged_horizon, outcome_name
from panelvar._panel.outputs import derived_attrs
from panelvar._presentation.units import UNIT, loss_units, stored_unit_names
from panelvar._series.announcement_calendar import CALENDAR

_OPTIONAL = ("expected_shortfall", "jump", "sigma", "jump_probability")


def breaches(risk: xr.Dataset, *, start: Date = None, end: Date = None) -> pd.DataFrame:
    """List each hit: each day on which a loss was above its VaR.

    A list's length cannot be known beforehand, so this computes, one chunk at a time.

    Args:
        risk: Forecasts, as for `backtest`.
        start: The first day to list, such as `"2008"` or `"2008-09-15"`.
        end: The last day to list.

    Returns:
        One row per hit, in the order of model, level, asset and time. Beside those and the assets'
        other coordinates: `loss`, `value_at_risk`, `excess` (their difference) and
        `expected_shortfall`, in the unit of the returns; `jump`, whether the day was one; and
        `jump_model`, whose flag that is. A model that flags no jumps borrows from the first that
        does, and with none `jump` is missing. If any series is absolute, `unit` names each row's.
        With a selected `horizon`, that is a column too. Above one day, `time` is the period's first
        day, `jump` is missing, and one bad day can give a row for each period that holds it.

    Raises:
        InputError: As for `backtest`.

    Examples:
        >>> days = {"returns": ("time", [0.0, -3.0, -1.0]), "value_at_risk": 2.0}
        >>> breaches(xr.Dataset(days, {"level": 0.99}))[["time", "loss", "excess"]]
           time  loss  excess
        0     1   3.0     1.0
    """
    data = checked_forecasts(risk, ("value_at_risk", "returns"), _OPTIONAL, start, end)
    if (horizon := judged_horizon(data)) > 1:  # a flag tells of the period's first day alone
        data = data.drop_vars("jump", errors="ignore")
    dims = data["value_at_risk"].dims
    found = pd.concat(map_chunks(_find, data), ignore_index=True)
    wrong_sign = found["time"].to_numpy() < 0
    warn_of_wrong_sign(data["asset"].to_numpy()[found["asset"].to_numpy()], wrong_sign)
    found = found[~wrong_sign].sort_values([str(dim) for dim in dims], ignore_index=True)
    labels = [dim for dim in dims if dim in risk.dims or dim in risk.coords]
    of_assets = [name for name, coord in data.coords.items() if coord.dims == ("asset",)]
    labels += [name for name in of_assets if name not in (*dims, CALENDAR)]
    table = pd.DataFrame(
        {name: data[name].to_numpy()[found[data[name].dims[0]].to_numpy()] for name in labels}
    )
    if HORIZON in data.coords and HORIZON not in table:
        table[HORIZON] = data[HORIZON].item()
    table["loss"], table["value_at_risk"] = found["loss"], found["value_at_risk"]
    table["excess"] = found["loss"] - found["value_at_risk"]
    table["expected_shortfall"] = found["expected_shortfall"]
    flagged_by = found["jump_model"].to_numpy()
    table["jump"] = pd.arrays.BooleanArray(found["jump"].to_numpy(copy=True), flagged_by < 0)
    table["jump_model"] = pd.Categorical.from_codes(flagged_by, pd.Index(model_names(data)))
    units = data["returns"].attrs.get("units", "1")
    if any(unit.is_own for unit in loss_units(data)):
        table[UNIT], units = stored_unit_names(data, table), f"as the column {UNIT} says"
    table.attrs.update(
        derived_attrs("Losses above VaR", risk, units=units, horizon=horizon).items()
    )
    return table


def daily_counts(data: xr.Dataset, model: str) -> xr.Dataset:
    """Count the assets on each day, in a result that has one level or none. This computes.

    Returns:
        Over time: the assets that were `priced`, and with a VaR those that `model` has `judged`
        and `hit`. With flags, over (model, time): those `watched` for jumps, and that `jumped`.
    """
    flags: dict[str, xr.Variable] = {}
    if "value_at_risk" in data:
        own = data[[outcome_name(data), "value_at_risk"]]
        if "model" in own.dims:
            own = own.isel(model=position_of(own, "model", model))
        hit = backtest(own, tests=[])["hit"].variable
        flags |= {"judged": hit.notnull(), "hit": hit == 1}
    if {"sigma", "jump"} <= set(data):
        flags |= {"watched": looked_for_jumps(data), "jumped": flagged_jumps(data)}
    counts = sum_chunks(xr.Dataset(flags | {"priced": data["returns"].variable.notnull()}))
    labelled = [
        name
        for name in (*counts.dims, "level", HORIZON)
        if name in data.coords and "asset" not in data[name].dims
    ]
    return counts.assign_coords({name: data[name].variable for name in labelled})


def _find(chunk: Chunk) -> pd.DataFrame:
    """List the hits of one chunk, with indices in the place of labels.

    A series whose VaR has the wrong sign gives one row, with the time −1.
    """
    dims = chunk.data["value_at_risk"].dims
    variables = {name: array.variable for name, array in chunk.data.items()}
    if "jump" in variables:
        variables["looked"] = looked_for_jumps(chunk.data)
    block = {
        name: variable.data[tuple(slice(None) if dim in variable.dims else None for dim in dims)]
        for name, variable in variables.items()
    }
    value_at_risk = block["value_at_risk"]
    outcome = outcome_name(chunk.data)
    listed, _, wrong_sign = breach_days(block[outcome], value_at_risk)
    listed[..., 0] |= wrong_sign
    where = np.nonzero(listed)

    def on_hits(name: str, model: Any = where[0]) -> NDArray[Any]:
        values = np.broadcast_to(block.get(name, math.nan), value_at_risk.shape)
        return np.asarray(values[(model, *where[1:])])

    source = np.full(len(where[0]), -1)
    if "jump" in block:
        lenders: list[Any] = [*reversed(range(len(value_at_risk))), where[0]]  # the last one wins
        for model in lenders:
            source = np.where(on_hits("looked", model), model, source)
    columns = {str(dim): at for dim, at in zip(dims, where, strict=True)}
    columns["asset"] = columns["asset"] + chunk.assets.start
    columns["time"][wrong_sign[where[:-1]]] = -1
    return pd.DataFrame(
        columns
        | {name: on_hits(name) for name in ("value_at_risk", "expected_shortfall")}
        | {"loss": -on_hits(outcome), "jump": on_hits("jump", source) == 1, "jump_model": source}
    )
