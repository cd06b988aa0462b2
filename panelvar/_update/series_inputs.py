"""Carry on the inputs that are one series over time: shared ones, and a user's own.

Each gets a value for every new date. Archived dates keep theirs.
"""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from panelvar._archive.reading import Archive
from panelvar._errors import DataWarning, InputError, some_of
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import Settings
from panelvar._models.shared_inputs import SHARED_INPUTS
from panelvar._panel.chunks import from_chunks
from panelvar._panel.labels import as_panel, day_numbers, show_date
from panelvar._types import Floats, PanelLike
from panelvar._update.planning import Plan

# Late reports and new listings move a recomputed series a little; another series moves it more.
_COMPARED_DAYS, _DRIFT = 250, 0.25


def extended_series(
    archive: Archive, plan: Plan, settings: Settings, given: Mapping[str, PanelLike]
) -> dict[str, Floats]:
    """By variable. A shared input that is not `given` is prepared from the updated panel."""
    old, time = archive.template, plan.template["time"].to_numpy()
    is_new = ~np.isin(day_numbers(time), day_numbers(old["time"].to_numpy()))
    variables = {n: v for n, v in recorded_inputs(old).items() if "asset" not in old[v].dims}
    if not variables:
        return {}
    past = archived_series(archive)
    lacking = [name for name in variables if name not in given and is_new.any()]
    prepared = _prepared(lacking, plan, settings)
    extended = {}
    for name, variable in variables.items():
        values = np.full(len(time), np.nan)
        if name in prepared:
            values[:] = prepared[name]
            if not settings.auto_market:
                _warn_if_another_series(name, past[variable], values[~is_new])
        elif is_new.any():
            what = "market" if name in SHARED_INPUTS else f"the input {name!r}"
            values[is_new] = _on_dates(as_panel(given[name], what), time[is_new], what)
        values[~is_new] = past[variable]
        extended[variable] = values
    return extended


def archived_series(archive: Archive) -> dict[str, Floats]:
    layouts = {v: archive.data_variables[v] for v in recorded_inputs(archive.template).values()}
    series = {name: layout for name, layout in layouts.items() if "asset" not in layout.dims}
    return archive.blocks[0].read(series, {})


def _prepared(names: list[str], plan: Plan, settings: Settings) -> xr.Dataset:
    if not names:
        return xr.Dataset()
    panels = _updated_panels(plan)
    # A shared input is that of the assets, whichever way they are held.
    returns = -panels["returns"] if settings.short else panels["returns"]
    inputs = {
        name: xr.DataArray(panels[variable].variable)
        for name, variable in recorded_inputs(plan.template).items()
        if variable in panels
    }
    try:
        series = {name: SHARED_INPUTS[name].prepare(returns, inputs) for name in names}
    except InputError as error:
        raise InputError(f"{error}. Pass the market on the new dates as market=") from None
    return xr.Dataset(series).compute()


def _updated_panels(plan: Plan) -> dict[str, xr.DataArray]:
    blocks = [
        delayed(extension.panels, name="panels", pure=False)(loaded)
        for extension, loaded in zip(plan.extensions, plan.loaded, strict=True)
    ]
    return {
        name: from_chunks(blocks, plan.sizes, plan.template[name])
        for name in plan.extensions[0].changes
    }


def _on_dates(series: xr.DataArray, dates: np.ndarray, what: str) -> np.ndarray:
    if series.dims != ("time",):
        raise InputError(f"{what} must be one series over time; got dimensions {series.dims}")
    known = pd.Index(day_numbers(series["time"].to_numpy()))
    places = known.get_indexer(pd.Index(day_numbers(dates)))
    if (places < 0).any():
        lacking = [show_date(date) for date in dates[places < 0]]
        raise InputError(f"{what} lacks the new dates {some_of(lacking)}")
    return series.to_numpy()[places]


def _warn_if_another_series(name: str, archived: Floats, recomputed: Floats) -> None:
    old, new = archived[-_COMPARED_DAYS:], recomputed[-_COMPARED_DAYS:]
    known = np.isfinite(old)
    far = ~(np.abs(new - old)[known] <= _DRIFT * np.abs(old[known]))
    if known.any() and far.mean() > 0.5:
        warnings.warn(
            f"the archived market is not the {name} of the archived returns, from which "
            "it has now been extended; to go on with another series, pass market= to update",
            DataWarning,
            stacklevel=4,
        )
