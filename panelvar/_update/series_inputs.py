"""Carry on the inputs that are one series over time: shared ones, and a user's own.

Each gets a value for every new date. Archived dates keep theirs.
"""

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute
from dask.delayed import delayed

from panelvar._archive.reading import Archive
from panelvar._errors import DataWarning, InputError, some_of
from panelvar._forecast.inputs import in_messages, recorded_inputs
from panelvar._forecast.settings import Settings
from panelvar._models.shared_inputs import SHARED_INPUTS, check_market_size
from panelvar._panel.labels import as_panel, day_numbers, show_date
from panelvar._types import Floats, PanelLike
from panelvar._update.extending import COMPARED_DAYS
from panelvar._update.planning import Plan

# Late reports and new listings move a recomputed series a little; another series moves it more.
_DRIFT = 0.25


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
            values[-len(prepared[name]) :] = prepared[name]
            if not settings.auto_market:
                _warn_if_another_series(name, past[variable], values[~is_new])
        elif is_new.any():
            what = in_messages(name)
            values[is_new] = _on_dates(as_panel(given[name], what), time[is_new], what)
        values[~is_new] = past[variable]
        extended[variable] = values
    return extended


def archived_series(archive: Archive) -> dict[str, Floats]:
    layouts = {v: archive.data_variables[v] for v in recorded_inputs(archive.template).values()}
    series = {name: layout for name, layout in layouts.items() if "asset" not in layout.dims}
    return archive.blocks[0].read(series, {})


def _prepared(names: list[str], plan: Plan, settings: Settings) -> dict[str, Floats]:
    """Each for the last days, which take in the new ones."""
    if not names:
        return {}
    try:
        check_market_size(sum(plan.sizes))
    except InputError as error:
        raise InputError(f"{error}. Pass the market on the new dates as market=") from None
    blocks = compute(
        *(
            delayed(partial(extension.market_sums, settings.short), pure=False)(loaded)
            for extension, loaded in zip(plan.extensions, plan.loaded, strict=True)
        )
    )
    totals = {name: sum(sums[name].to_numpy() for sums in blocks) for name in names}
    return {
        name: SHARED_INPUTS[name].of_sum(xr.DataArray(totals[name])).to_numpy() for name in names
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
    old, new = archived[-COMPARED_DAYS:], recomputed[-COMPARED_DAYS:]
    known = np.isfinite(old)
    far = ~(np.abs(new - old)[known] <= _DRIFT * np.abs(old[known]))
    if known.any() and far.mean() > 0.5:
        warnings.warn(
            f"the archived market is not the {name} of the archived returns, from which "
            "it has now been extended; to go on with another series, pass market= to update",
            DataWarning,
            stacklevel=4,
        )
