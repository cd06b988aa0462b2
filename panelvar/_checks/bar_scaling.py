"""Bring a file's open, high, low and volume to the scale of its adjusted close."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from panelvar._errors import warn_of
from panelvar._files.packed import is_in_memory, is_packed
from panelvar._files.prices.layout import unadjusted
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._panel.chunks import repacked, rows_of
from panelvar._types import Floats

_LEAST_SPLIT, _SPLIT_TOLERANCE = 1.23, 0.01
_RANGE_TOLERANCE = 0.002


def as_bars(price: xr.DataArray, fields: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Return a Dataset of the price and the other fields, all on the scale of the price."""
    bars = {name: fields[name].variable for name in BAR_FIELDS if name in fields}
    if wanted := [name for name in BAR_FIELDS if unadjusted(name) in fields]:
        adjusted = xr.apply_ufunc(
            partial(_adjusted_block, list(fields), wanted),
            xr.Variable("asset", price["asset"].to_numpy()),
            *(array.variable for array in (price, *fields.values())),
            input_core_dims=[[], *[["time"]] * (len(fields) + 1)],
            output_core_dims=[["field", "time"]],
            output_dtypes=[np.float64],
            dask="parallelized",
            dask_gufunc_kwargs={"output_sizes": {"field": len(wanted)}, "allow_rechunk": True},
        )
        for number, name in enumerate(wanted):
            values = adjusted.isel(field=number)
            bars[name] = (
                xr.DataArray(bars[name]).fillna(values).variable if name in bars else values
            )
    others = {n: xr.DataArray(bars[n].data, dims=bars[n].dims) for n in BAR_FIELDS if n in bars}
    if is_packed(price):
        others = repacked(others)
    others = {name: field for name, field in others.items() if not _is_empty(field)}
    # A column of the metadata may be called price or volume too.
    price = price.rename({n: f"asset_{n}" for n in ("price", *others) if n in price.coords})
    return xr.Dataset({"price": price, **others}, attrs=price.attrs)


def _is_empty(field: xr.DataArray) -> bool:
    return is_in_memory(field) and all(np.isnan(rows).all() for rows in rows_of(field))


def _adjusted_block(
    given: list[str], wanted: list[str], names: Any, price: Floats, *arrays: Floats
) -> Floats:
    """Return the `wanted` fields of a block of assets, scaled, over (asset, field, time)."""
    result = np.full((len(price), len(wanted), price.shape[1]), np.nan)
    nothing, unknown = np.full(price.shape[1], np.nan), []
    for row, name in enumerate(names):
        fields = {field: array[row] for field, array in zip(given, arrays, strict=True)}
        close = fields.get(unadjusted("close"), nothing)
        low, high = (fields.get(unadjusted(side), nothing) for side in ("low", "high"))
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = np.where(price[row] == close, 1.0, price[row] / close)
        factor[np.isinf(factor)] = np.nan
        if _share_inside(price[row], low, high) > 0.98 and _share_inside(close, low, high) < 0.8:
            factor[:] = 1.0  # the range is that of the adjusted close already
        for number, field in enumerate(wanted):
            values = fields[unadjusted(field)]
            if field == "volume":
                result[row, number] = values * _later_splits(factor, close)
            elif np.isnan(factor).all() and not np.isnan(values).all():
                unknown.append(name)
            else:
                result[row, number] = values * factor
    warn_of(
        list(dict.fromkeys(unknown)),
        "open, high and low are left out for {}: they may not be on the scale of the adjusted "
        "close, and there is no plain close to adjust them by",
    )
    return result


def _share_inside(price: Floats, low: Floats, high: Floats) -> float:
    known = ~np.isnan(price + low + high)
    slack = _RANGE_TOLERANCE * np.abs(price)
    outside = (price < low - slack) | (price > high + slack)
    return float(1 - outside[known].mean()) if known.any() else 0.0


def _later_splits(factor: Floats, close: Floats) -> Floats:
    """Return for each day how many of the latest shares one share of that day has become.

    Adjusted over quoted close steps at dividends and splits alike. A step is a split if it is near
    a ratio of small numbers, 5-for-4 or more, and the quoted close moves against it.
    """
    days = np.flatnonzero((factor > 0) & (close > 0))
    steps, moves = np.diff(np.log(factor[days])), np.diff(np.log(close[days]))
    shares = np.ones(len(factor))
    is_large = np.abs(steps) > np.log(_LEAST_SPLIT)
    for step in np.flatnonzero(is_large & (np.abs(steps + moves) < 0.75 * np.abs(steps))):
        size = np.exp(abs(steps[step]))
        for ratio in (np.round(size * old) / old for old in (1, 2, 3, 4)):
            if abs(ratio / size - 1) < _SPLIT_TOLERANCE * min(size, 3):
                shares[: days[step + 1]] *= ratio if steps[step] > 0 else 1 / ratio
                break
    return shares
