"""How values and attributes are put into netCDF's types, and taken out again."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._panel.outcomes import OUTCOME, is_breach

NO_DATE = np.iinfo(np.int64).min
_TIME_UNITS = {"days": "D", "seconds": "s", "microseconds": "us", "nanoseconds": "ns"}
_OWN_ATTRS = {"_FillValue", "_Encoding", "coordinates", "dtype"}
_ADDED, _UNITS = "panelvar_added", "panelvar_units"
# Of the units in our results, CF knows only these. The others are currencies, or a series' own.
_CF_UNITS = {"1", "percent", "%", "day", "days"}

JUDGED_FORECASTS = _VAR, _ES = "value_at_risk", "expected_shortfall"
"""The variables whose rounding depends on what then happened."""


def encode(name: str, values: NDArray[Any]) -> tuple[NDArray[Any], dict[str, Any]]:
    """Return the values as they are stored, and the CF attributes that say how to read them."""
    kind = values.dtype.kind
    if kind == "b":
        return values.view(np.int8), {"dtype": "bool"}
    if kind == "f":
        return values, {"_FillValue": values.dtype.type(np.nan)}
    if kind in "Mm":
        return _encode_times(values)
    if kind in "UO":
        return _encode_text(name, values), {"_Encoding": "utf-8"}
    return values, {}


def decode(stored: NDArray[Any], dtype: str, units: str = "") -> NDArray[Any]:
    """The inverse of `encode`. `units` is the stored variable's attribute."""
    kind = np.dtype(dtype).kind
    if kind in "Mm":
        stored = stored.astype(np.int64).view(f"{kind}8[{_TIME_UNITS[units.split()[0]]}]")
    if kind in "UO":
        joined = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        stored = np.asarray(np.strings.decode(joined, "utf-8"))
        if kind == "O":
            return np.where(stored == "", np.array(np.nan, object), stored.astype(object))
    return stored.astype(dtype, copy=False)


def users_attrs(stored: Mapping[str, Any], dtype: str) -> dict[str, Any]:
    """Return a stored variable's attributes, without those that `encode` added."""
    own = _OWN_ATTRS | ({"units", "calendar"} if np.dtype(dtype).kind in "Mm" else set())
    return as_given({key: value for key, value in stored.items() if key not in own})


def with_defaults(attrs: Mapping[str, Any], defaults: Mapping[str, str]) -> dict[str, Any]:
    """Add the attributes that CF asks for, and note which were added."""
    added = {key: value for key, value in defaults.items() if key not in attrs}
    return {**attrs, **added, _ADDED: " ".join(added)} if added else dict(attrs)


def with_cf_units(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Replace units that CF does not know by 1, and keep them in an attribute of our own."""
    if str(attrs.get("units", "1")) in _CF_UNITS:
        return dict(attrs)
    return {**attrs, "units": "1", _UNITS: attrs["units"]}


def as_given(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return stored attributes as they were before `with_defaults` and `with_cf_units`."""
    ours = {_ADDED, _UNITS, *str(stored.get(_ADDED, "")).split()}
    attrs = {key: value for key, value in stored.items() if key not in ours}
    return attrs | ({"units": stored[_UNITS]} if _UNITS in stored else {})


def check_storable(name: Hashable, dtype: np.dtype[Any]) -> None:
    if not isinstance(name, str) or not name or "/" in name:
        raise InputError(f"netCDF cannot hold a variable or dimension named {name!r}; rename it")
    if dtype.kind not in "biufMmUO" or dtype == np.float16:
        raise InputError(f"{name} has values of type {dtype}, which an archive cannot hold")


def check_attrs(owner: str, attrs: Mapping[Any, Any]) -> None:
    """Refuse any attribute that is not text, a number, or a flat list of either."""
    for key, value in attrs.items():
        items = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]
        is_flat = all(map(np.isscalar, items))
        if not (isinstance(key, str) and is_flat and np.asarray(items).dtype.kind in "iufU"):
            raise InputError(
                f"the attribute {key!r} of {owner} is {value!r}, and netCDF holds only text, "
                "numbers and lists of either; convert it with str() or json.dumps()"
            )


def _encode_times(values: NDArray[Any]) -> tuple[NDArray[Any], dict[str, Any]]:
    """Encode dates or durations as whole numbers of the longest unit that loses nothing."""
    kind, missing = values.dtype.kind, np.isnat(values)
    unit, counts = next(
        (unit, counts)
        for unit, code in _TIME_UNITS.items()
        if np.all(((counts := values.astype(f"{kind}8[{code}]")) == values) | missing)
    )
    attrs: dict[str, Any] = {"units": unit}
    if kind == "M":
        attrs = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
    if missing.any():
        attrs["_FillValue"] = NO_DATE
    return counts.view(np.int64), attrs


def _encode_text(name: str, values: NDArray[Any]) -> NDArray[Any]:
    """Encode text as UTF-8 characters along one more dimension.

    Unlike netCDF's own strings, characters can have checksums.
    """
    if values.dtype.kind == "O":
        values = np.where(pd.isna(values), "", values)
        if odd := [value for value in values.flat if not isinstance(value, str)]:
            raise InputError(
                f"{name} holds {odd[0]!r}, of type {type(odd[0]).__name__}, among Python objects; "
                "an archive holds text, numbers or dates, one kind in each variable"
            )
    text = np.asarray(np.strings.encode(values.astype(str), "utf-8"))
    text = text.astype(f"S{max(1, np.strings.str_len(text).max(initial=0))}")
    return np.ascontiguousarray(text[..., np.newaxis]).view("S1")


# Single precision for the daily forecasts of a compact archive


def is_daily_forecast(variable: xr.Variable) -> bool:
    return variable.dtype == np.float64 and {"model", "time"} <= set(variable.dims)


def in_single_precision(block: xr.Dataset) -> xr.Dataset:
    """Round a block's daily forecasts to single precision, and keep them as float64.

    These are the values that a compact archive gives back. Rounding them again changes nothing.
    """
    exact = {name: block.variables[name] for name in block.data_vars}
    single = {}
    for name, variable in exact.items():
        if is_daily_forecast(variable):
            with np.errstate(over="ignore"):
                single[name] = variable.astype(np.float32)
            if (np.isinf(single[name].data) & np.isfinite(variable.data)).any():
                raise InputError(f"{name} is too large for single precision; save it uncompacted")
    outcome = exact.get(OUTCOME, exact.get("returns"))
    if _VAR in single and outcome is not None and set(outcome.dims) <= set(exact[_VAR].dims):
        _keep_hits(single[_VAR], exact[_VAR], outcome)
        if _ES in single and exact[_ES].dims == exact[_VAR].dims:
            ordered = exact[_ES].data >= exact[_VAR].data
            np.maximum(single[_ES].data, single[_VAR].data, out=single[_ES].data, where=ordered)
    return block.assign({name: variable.astype(np.float64) for name, variable in single.items()})


def _keep_hits(rounded: xr.Variable, exact: xr.Variable, outcome: xr.Variable) -> None:
    """Round the other way where the nearest number would make a hit, or unmake one.

    That is no rarity: a historical VaR is an earlier loss, and prices move in ticks.
    """
    outcomes = (xr.zeros_like(exact) + outcome).transpose(*exact.dims).data
    hit = is_breach(outcomes, exact.data)
    wrong = hit != is_breach(outcomes, rounded.data)
    away = np.where(hit[wrong], -np.inf, np.inf).astype(np.float32)
    rounded.data[wrong] = np.nextafter(rounded.data[wrong], away)
