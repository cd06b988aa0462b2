"""Narrow a result to the asset, model and level that a plot shows."""

from collections.abc import Hashable, Sequence

import xarray as xr

from panelvar._backtest.forecasts import with_outcome
from panelvar._errors import InputError, some_of
from panelvar._panel.labels import Labelled, position_of
from panelvar._panel.outcomes import horizon_words, judged_horizon, outcome_name
from panelvar._presentation.outlook import lead_level


def having(
    data: xr.Dataset, needed: Sequence[str], source: str, optional: Sequence[str] = ()
) -> xr.Dataset:
    """Select the variables that a plot draws. `source` names the functions that give them."""
    if not isinstance(data, xr.Dataset):
        raise InputError(f"this plot takes the result of {source}; got {type(data).__name__}")
    if lacking := [name for name in needed if name not in data.data_vars]:
        raise InputError(
            f"this plot takes the result of {source}; this Dataset lacks {' and '.join(lacking)}"
        )
    return data[[name for name in data.data_vars if name in (*needed, *optional)]]


def judged(risk: xr.Dataset, source: str, optional: Sequence[str]) -> xr.Dataset:
    """Select a VaR at its one horizon, with what it is judged against, and `returns` for the unit.

    Above one day there are no jumps, which are flags of single days.
    """
    having(risk, ["value_at_risk"], source)
    risk = with_outcome(risk)
    if judged_horizon(risk) > 1:
        optional = [name for name in optional if name == "expected_shortfall"]
    return having(risk, ["returns", outcome_name(risk), "value_at_risk"], source, optional)


def one(data: Labelled, dim: str, label: object) -> Labelled:
    """Select `label`, which may be left out if there is no choice."""
    if dim not in data.dims and dim not in data.coords:
        if label is not None:
            raise InputError(f"{dim}={label!r} was given, but the data name no {dim}")
        return data
    if label is None and data[dim].size != 1:
        known = some_of(data[dim].to_numpy().tolist(), 8)
        raise InputError(f"this plot shows one {dim}: choose with {dim}=, among {known}")
    index = 0 if label is None else position_of(data, dim, label)
    return data.isel({dim: index}) if dim in data.dims else data


def one_level(data: xr.Dataset, level: float | None) -> xr.Dataset:
    """Select the level asked for, or else the highest."""
    if level is None and "level" in data.dims:
        level = lead_level(data)
    return one(data, "level", level)


def only_along(data: Labelled, *dims: Hashable) -> Labelled:
    """Squeeze out all dimensions but `dims`, and refuse one that is longer than 1."""
    extra = [dim for dim in data.dims if dim not in dims]
    if wide := [dim for dim in extra if data.sizes[dim] != 1]:
        raise InputError(f"this plot shows one {wide[0]}: choose it with .sel({wide[0]}=...)")
    if dims[-1] not in data.dims:
        raise InputError(f"this plot needs the dimension {dims[-1]}, which the data lack")
    return data.squeeze(extra)


def label_of(data: xr.Dataset | xr.DataArray, dim: str) -> str:
    """The one label that is selected along `dim`, or ""."""
    return str(data[dim].item()) if dim in data.coords and data[dim].size == 1 else ""


def level_of(data: xr.Dataset) -> str:
    """The selected level with a space after it, such as "99% ", or ""."""
    return f"{100 * float(label_of(data, 'level')):.10g}% " if "level" in data.coords else ""


def horizon_of(days: int) -> str:
    """A horizon above one day with a space after it, such as "10-day ", or ""."""
    return f"{horizon_words(days)} " if days > 1 else ""


def titled(what: str, *names: str) -> str:
    """Make a title such as "IBM, jumping: VaR and ES", from the names that are not empty."""
    subject = ", ".join(name for name in names if name)
    return f"{subject}: {what}" if subject else what[0].upper() + what[1:]
