"""What an archive says of how it was made, so that an update can go on in the same way."""

import json
import warnings
from collections.abc import Iterable

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from panelvar._archive.extending import MARKET
from panelvar._archive.opening import Archive
from panelvar._archive.planning import Plan
from panelvar._errors import DataWarning, InputError, some_of
from panelvar._models.market import market_activity
from panelvar._models.protocol import Model
from panelvar._models.registry import describe_models, resolve_models, restore_models
from panelvar._models.variables import forecast_outputs
from panelvar._panel.labels import as_panel, day_numbers, show_date
from panelvar._panel.units import loss_unit

# Late reports and new listings move a recomputed market a little; another series moves it more.
_MARKET_DAYS, _MARKET_DRIFT = 250, 0.25


def check_updatable(archive: Archive) -> None:
    if reason := _why_not_updatable(archive.template):
        raise InputError(f"{archive.path} cannot be updated: {reason}")


def archived_models(template: xr.Dataset, given: Iterable[Model]) -> tuple[Model, ...]:
    """The archive's models, in its order. Any that are given must be the very ones recorded."""
    recorded = json.loads(template.attrs["models"])
    names = template["model"].to_numpy().tolist()
    listed = [given] if isinstance(given, Model | str) else list(given)
    own = {model.name: model for model in (resolve_models(listed) if listed else ())}
    for name, model in own.items():
        if name not in names or json.loads(describe_models([model]))[name] != recorded[name]:
            raise InputError(
                f"the model {name!r} is not the archive's, which records "
                f"{recorded[name] if name in names else some_of(names)}; other settings need a run "
                "of their own"
            )
    others = json.dumps({name: recorded[name] for name in names if name not in own})
    try:
        own |= {model.name: model for model in restore_models(others)}
    except InputError as error:
        raise InputError(f"{error}, from Python: panelvar.update(..., models=[...])") from None
    return tuple(own[name] for name in names)


def extended_market(
    archive: Archive, plan: Plan, given: xr.DataArray | pd.Series | None
) -> xr.DataArray | None:
    """The archived market, with a value for each new date. Archived dates keep theirs."""
    if MARKET not in archive.template:
        if given is not None:
            raise InputError(f"{archive.path} was made without a market, and goes on without")
        return None
    layout = {MARKET: archive.manifest.variables[MARKET]}
    past = archive.blocks[0].read(layout, {})[MARKET]
    time = plan.template["time"].to_numpy()
    is_old = np.isin(day_numbers(time), day_numbers(archive.template["time"].to_numpy()))
    values = np.full(len(time), np.nan)
    if given is not None:
        values[~is_old] = _on_dates(as_panel(given, "market"), time[~is_old])
    elif not is_old.all():
        try:
            activity = market_activity(_all_returns(plan))
        except InputError as error:
            raise InputError(f"{error}. Pass the market on the new dates as market=") from None
        values = activity.to_numpy().copy()
        _warn_if_another_series(past, values[is_old])
    values[is_old] = past
    return xr.DataArray(values, {"time": time}, "time")


def _why_not_updatable(risk: xr.Dataset) -> str:
    if "look_ahead" in risk.attrs:
        return "its forecasts were made with hindsight"
    if "returns" in risk and not loss_unit(risk).is_share:
        return "it is a portfolio's result; compute that again from the assets' returns"
    needed = {"returns", "status", "as_of", "asset", "time", "model", "level", "models", "max_gap"}
    if lacking := sorted(needed - {*risk.data_vars, *risk.indexes, *risk.attrs}):
        return f"it is not a whole forecast of named assets, since it lacks {some_of(lacking)}"
    outputs = forecast_outputs(risk["time"].dtype, 1)
    dims = {output.name: {"asset", *output.dims} for output in outputs} | {MARKET: {"time"}}
    foreign = [name for name, a in risk.data_vars.items() if set(a.dims) != dims.get(str(name))]
    foreign += [
        name
        for name, coord in risk.coords.items()
        if name not in risk.dims
        and {"asset", "time"} & set(coord.dims)
        and coord.dims != ("asset",)
    ]
    if foreign or risk["returns"].dims != ("asset", "time"):
        return f"`forecast` does not give {some_of(foreign or ['returns'])} in that shape"
    if any(
        risk[name].dtype.itemsize < 8 for name in risk.data_vars if risk[name].dtype.kind == "f"
    ):
        return "its numbers have been rounded to single precision"
    if not risk.get_index("time").is_monotonic_increasing:
        return "its dates are not in order"
    if unknown := set(risk["model"].to_numpy()) - set(json.loads(risk.attrs["models"])):
        return f"it does not record the parameters of {some_of(sorted(unknown))}"
    return ""


def _all_returns(plan: Plan) -> xr.DataArray:
    chunks = [
        da.from_delayed(
            delayed(extension.returns, name="returns", pure=False)(loaded),
            extension.labels["returns"].shape,
            np.float64,
        )
        for extension, loaded in zip(plan.extensions, plan.loaded, strict=True)
    ]
    returns = plan.template["returns"].copy(deep=False, data=da.concatenate(chunks))
    # The market is that of the assets, whichever way they are held.
    return -returns if plan.template.attrs.get("position") == "short" else returns


def _on_dates(market: xr.DataArray, dates: np.ndarray) -> np.ndarray:
    if market.dims != ("time",):
        raise InputError(f"market must be one series over time; got dimensions {market.dims}")
    places = pd.Index(day_numbers(market["time"].to_numpy())).get_indexer(
        pd.Index(day_numbers(dates))
    )
    if (places < 0).any():
        lacking = [show_date(date) for date in dates[places < 0]]
        raise InputError(f"market lacks the new dates {some_of(lacking)}")
    return market.to_numpy()[places]


def _warn_if_another_series(archived: np.ndarray, recomputed: np.ndarray) -> None:
    old, new = archived[-_MARKET_DAYS:], recomputed[-_MARKET_DAYS:]
    known = np.isfinite(old)
    far = ~(np.abs(new - old)[known] <= _MARKET_DRIFT * np.abs(old[known]))
    if known.any() and far.mean() > 0.5:
        warnings.warn(
            "the archived market is not the market_activity of the archived returns, from which "
            "it has now been extended; to go on with another series, pass market= to update",
            DataWarning,
            stacklevel=4,
        )
