"""The one bridge from labelled, perhaps chunked arrays to functions on NumPy arrays."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._panel.labels import as_panel, day_numbers, in_one_chunk, show_date
from panelvar._panel.outputs import Output
from panelvar._panel.quality import Status
from panelvar._types import Floats, Ints, PanelLike

Results: TypeAlias = Mapping[str, ArrayLike]
Coords: TypeAlias = Mapping[str, Any]

_LEADING_DIMS = ("model", "level")
_CELLS_PER_CHUNK = 500_000
_STEADY_RETURN = 0.02  # more than anything earns day after day


@dataclass(frozen=True)
class Series:
    """One asset's observed days, in order."""

    name: str
    values: Floats
    days: Ints
    """Calendar days since 1970."""
    positions: Ints
    """Where each day lies on the panel's time axis."""
    beside: tuple[Floats, ...] = ()
    """The values of the further inputs on those days."""


def map_blocks(
    function: Callable[..., Results],
    inputs: Sequence[xr.DataArray],
    outputs: Sequence[Output],
    coords: Coords | None = None,
    *,
    whole: Sequence[str] = (),
) -> xr.Dataset:
    """Call `function` once per chunk, with one NumPy array per input, lazily under Dask.

    The arrays broadcast against each other as NumPy's do, with time last in those that have it.
    The function returns each output by name, shaped (*broadcast dimensions, *output.dims).
    `coords` labels the dimensions that the outputs add; a new `time` replaces the inputs'.
    The dimensions in `whole` are not split either, and come just before time.
    """
    coords = dict(coords or {})
    labels = {dim: xr.Variable(dim, np.asarray(values)) for dim, values in coords.items()}
    if "time" in coords:
        inputs = [array.rename(time="_time") if "time" in array.dims else array for array in inputs]
    core = [*whole, "_time" if "time" in coords else "time"]
    inputs = [in_one_chunk(array, *core) for array in inputs]
    arrays = xr.apply_ufunc(
        partial(_in_order, function, tuple(outputs)),
        *inputs,
        input_core_dims=[[dim for dim in core if dim in array.dims] for array in inputs],
        output_core_dims=[list(output.dims) for output in outputs],
        output_dtypes=[np.dtype(output.dtype) for output in outputs],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": {dim: len(values) for dim, values in labels.items()}},
        join="exact",
        keep_attrs=False,
    )
    arrays = (arrays,) if len(outputs) == 1 else arrays
    result = xr.Dataset(
        {
            output.name: _in_usual_order(array.variable, output)
            for output, array in zip(outputs, arrays, strict=True)
        }
    )
    # Taken from the inputs, since apply_ufunc drops the attributes of coordinates.
    kept = {
        name: coord.variable
        for array in reversed(inputs)
        for name, coord in array.coords.items()
        if set(coord.dims) <= set(result.dims) and name not in result.variables
    }
    return result.assign_coords(kept | labels)


def map_series(
    function: Callable[[Series], Results],
    panel: xr.DataArray,
    outputs: Sequence[Output],
    coords: Coords | None = None,
    *,
    returns: bool = True,
    since: int = 0,
    beside: Sequence[xr.DataArray] = (),
) -> xr.Dataset:
    """Call `function` on each asset's observed days, and put its results back on the calendar.

    `panel` comes from `as_returns`, or from `as_panel` with `returns=False`. An output that the
    function leaves out stays missing. It is not called for an asset with no values, or with
    prices in place of returns: an output named `status` then says so.

    With `since`, a position on the time axis, the result starts there, and the function gives
    its daily outputs for the days from there on only. The arrays `beside` share the panel's dates.
    """
    coords = dict(coords or {})
    time = panel["time"].to_numpy()
    if since:
        coords["time"] = time[since:]
    sizes = {"time": len(time)} | {dim: len(labels) for dim, labels in coords.items()}
    block = partial(_each_series, function, tuple(outputs), sizes, time, returns)
    return map_blocks(block, [panel, asset_names(panel), *beside], outputs, coords)


def as_returns(data: PanelLike) -> xr.DataArray:
    """`as_panel`, refusing values in memory that are all prices."""
    panel = as_panel(data, "returns")
    if panel.chunks is None:
        rows = (row[np.isfinite(row)] for row in panel.to_numpy().reshape(-1, panel.sizes["time"]))
        verdicts = (_looks_like_prices(row) for row in rows if len(row) >= 20)
        if next(verdicts, False) and all(verdicts):
            raise InputError(
                "these look like prices, not returns: next to none is negative. "
                "Pass panelvar.log_returns(prices)"
            )
    return panel


def asset_names(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Each asset's name as text, to pass into a block for messages and seeds."""
    if "asset" not in data.coords and "asset" not in data.dims:
        return xr.DataArray("the series")
    return xr.DataArray(data["asset"].to_numpy().astype(str), dims=data["asset"].dims)


def assets_per_chunk(assets: int, days: int, workers: int = 1) -> int:
    """A chunk size that bounds memory, and still gives each worker several tasks."""
    return max(1, min(_CELLS_PER_CHUNK // max(days, 1), -(-assets // (4 * workers))))


def _in_order(
    function: Callable[..., Results], outputs: tuple[Output, ...], *arrays: NDArray[Any]
) -> tuple[NDArray[Any], ...] | NDArray[Any]:
    results = function(*arrays)
    # Dask neither casts nor checks the declared types.
    ordered = tuple(np.asarray(results[output.name], output.dtype) for output in outputs)
    return ordered if len(ordered) > 1 else ordered[0]


def _in_usual_order(variable: xr.Variable, output: Output) -> xr.Variable:
    leading = [dim for dim in _LEADING_DIMS if dim in variable.dims]
    trailing = [dim for dim in ("asset", *output.dims) if dim in variable.dims]
    variable = variable.transpose(*leading, ..., *(d for d in trailing if d not in leading))
    variable.attrs = output.attrs
    return variable


def _each_series(
    function: Callable[[Series], Results],
    outputs: tuple[Output, ...],
    sizes: Mapping[str, int],
    time: NDArray[Any],
    returns: bool,
    block: Floats,
    names: NDArray[np.str_],
    *beside: Floats,
) -> Results:
    shape = block.shape[:-1]
    beside = tuple(np.broadcast_to(other, block.shape) for other in beside)
    names = np.broadcast_to(names, shape)
    days = day_numbers(time)
    since = len(time) - sizes["time"]
    arrays = {o.name: o.missing((*shape, *(sizes[dim] for dim in o.dims))) for o in outputs}
    daily = {output.name for output in outputs if "time" in output.dims}
    infinite, prices, rising = [], [], []
    for index in np.ndindex(shape):
        row, name = block[index], str(names[index])
        positions = np.flatnonzero(np.isfinite(row))
        if len(positions) < len(row):
            infinite += [f"{name} on {show_date(label)}" for label in time[np.isinf(row)]]
        observed = _as_slice(positions)
        values = row[observed].copy()
        results: Results
        if not len(values):
            results = {"status": Status.NO_DATA}
        elif (only_rises := returns and _only_rises(values)) and _looks_like_prices(values):
            prices.append(name)
            results = {"status": Status.NOT_RETURNS}
        else:
            rising += [name] * only_rises
            others = tuple(other[index][observed].copy() for other in beside)
            results = function(Series(name, values, days[observed].copy(), positions, others))
        where = _as_slice(positions[np.searchsorted(positions, since) :] - since)
        for key in results.keys() & arrays.keys():
            if key in daily:
                arrays[key][index][..., where] = results[key]
            else:
                arrays[key][index] = results[key]
    if infinite:
        _warn(f"infinite values are treated as missing: {some_of(infinite)}")
    if prices:
        _warn(f"left out, since their returns look like prices: {some_of(prices)}")
    if rising:
        _warn(
            f"next to no return of {some_of(rising)} is negative. That suits a money-market fund; "
            "if they are very small prices, pass panelvar.log_returns(prices)"
        )
    return arrays


def _as_slice(positions: Ints) -> Ints | slice:
    """Most assets have no holes, and a slice is much the faster index."""
    if len(positions) and positions[-1] - positions[0] == len(positions) - 1:
        return slice(positions[0], positions[-1] + 1)
    return positions


def _looks_like_prices(values: Floats) -> bool:
    return _only_rises(values) and bool(np.median(values) > _STEADY_RETURN)


def _only_rises(values: Floats) -> bool:
    count = len(values)
    if count < 20 or np.count_nonzero(values < 0) > count // 100:
        return False
    return bool(np.count_nonzero(values > 0) > 0.8 * count)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
