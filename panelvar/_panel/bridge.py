"""The one bridge from labelled, perhaps chunked arrays to functions on NumPy arrays."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import psutil
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from panelvar._errors import InputError, some_of, warn
from panelvar._files.size_limits import CELLS_PER_CHUNK
from panelvar._panel.labels import day_numbers, in_one_chunk, show_date
from panelvar._panel.outputs import Output
from panelvar._panel.quality import Status
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._series.kinds import DROPPED_PRICE, is_absolute, is_dropped_price
from panelvar._types import Bools, Floats, Ints

Results: TypeAlias = Mapping[str, ArrayLike]
Coords: TypeAlias = Mapping[str, Any]

_LEADING_DIMS = ("model", "level", "horizon")
_CHUNKS_AT_ONCE = 4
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
    inputs: Mapping[str, Floats] = field(default_factory=dict)
    """The values of the named inputs on those days."""
    dropped_days: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The calendar days whose price was dropped, being zero or negative."""
    calendar: str = ""
    """Its announcements, as `calendars_of` gives them."""
    is_absolute: bool = False

    @classmethod
    def of_row(
        cls,
        name: str,
        row: Floats,
        days: Ints,
        inputs: Mapping[str, Floats],
        calendar: str,
        is_absolute: bool,
    ) -> "Series":
        """Copy the observed days out of a row. An input may have the last of its days alone."""
        positions = np.isfinite(row).nonzero()[0]
        observed = as_slice(positions)
        dropped = days[is_dropped_price(row)] if len(positions) < len(row) else days[:0]
        own, places = {}, {len(row): observed}
        for key, values in inputs.items():
            if len(values) not in places:
                first = len(row) - len(values)
                places[len(values)] = positions[positions.searchsorted(first) :] - first
            own[key] = values[places[len(values)]].copy()
        values, seen = row[observed].copy(), days[observed].copy()
        return cls(name, values, seen, positions, own, dropped, calendar, is_absolute)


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
    _check_memory(inputs, outputs, {dim: len(values) for dim, values in labels.items()}, core)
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
    variables = {
        output.name: _in_usual_order(array.variable, output)
        for output, array in zip(outputs, arrays, strict=True)
    }
    dims = {dim for variable in variables.values() for dim in variable.dims}
    # Taken from the inputs, since apply_ufunc drops the attributes of coordinates.
    kept = {
        name: coord
        for array in reversed(inputs)
        for name, coord in array.coords.variables.items()
        if set(coord.dims) <= dims and name not in variables
    }
    return xr.Dataset(variables, kept | labels)


def map_series(
    function: Callable[[Series], Results],
    panel: xr.DataArray,
    outputs: Sequence[Output],
    coords: Coords | None = None,
    *,
    since: int = 0,
    inputs: Mapping[str, xr.DataArray] | None = None,
) -> xr.Dataset:
    """Call `function` on each asset's observed days, and put its results back on the calendar.

    `panel` comes from `as_returns`. An output that the function leaves out stays missing. It is not
    called for an asset with no values, or with prices in place of returns: an output named `status`
    then says so.

    With `since`, a position on the time axis, the result starts there. A daily output ends on the
    asset's last day, and may reach back less far than the result, or further. The `inputs` share
    the panel's labels.
    """
    coords = dict(coords or {})
    time = panel["time"].to_numpy()
    if since:
        coords["time"] = time[since:]
    sizes = {"time": len(time)} | {dim: len(labels) for dim, labels in coords.items()}
    inputs = inputs or {}
    block = partial(each_series, function, tuple(outputs), sizes, time, tuple(inputs))
    arrays = [panel, asset_names(panel), is_absolute(panel), calendars_of(panel), *inputs.values()]
    return map_blocks(block, arrays, outputs, coords)


def asset_names(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Each asset's name as text, to pass into a block for messages and seeds."""
    if "asset" not in data.coords and "asset" not in data.dims:
        return xr.DataArray("the series")
    return xr.DataArray(data["asset"].to_numpy().astype(str), dims=data["asset"].dims)


def calendars_of(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Each asset's announcements as text, to pass into a block. Empty where there are none."""
    if CALENDAR not in data.coords:
        return xr.DataArray("")
    return xr.DataArray(data[CALENDAR].to_numpy().astype(str), dims=data[CALENDAR].dims)


def assets_per_chunk(assets: int, days: int, workers: int = 1) -> int:
    """A chunk size that bounds memory, and still gives each worker several tasks."""
    return max(1, min(CELLS_PER_CHUNK // max(days, 1), -(-assets // (4 * workers))))


def _check_memory(
    inputs: Sequence[xr.DataArray],
    outputs: Sequence[Output],
    added: Mapping[str, int],
    core: Sequence[str],
) -> None:
    """Refuse a result that cannot fit in memory, or chunks of which a few cannot."""
    whole = {dim: size for array in inputs for dim, size in array.sizes.items()}
    sizes = whole | {d: max(own) for x in inputs for d, own in x.variable.chunksizes.items()}
    rows = math.prod(size for dim, size in sizes.items() if dim not in core)
    known: dict[Any, int] = {**sizes}
    known.update(added)
    row = sum(np.dtype(o.dtype).itemsize * math.prod(known[d] for d in o.dims) for o in outputs)
    memory = psutil.virtual_memory().total
    if rows * row > (memory if sizes == whole else memory / _CHUNKS_AT_ONCE):
        fitting = max(1, int(memory / _CHUNKS_AT_ONCE**2 * sizes.get("asset", 1) / (rows * row)))
        raise InputError(
            f"{'the' if sizes == whole else 'each chunk of the'} result would take "
            f"{rows * row / 1e9:,.0f} GB, and this machine has {memory / 1e9:,.0f} GB. Ask for "
            f"fewer models, levels or horizons, or take {fitting:,} assets at a time, with "
            f".chunk(asset={fitting}) or --chunk-size {fitting}"
        )


def _in_order(
    function: Callable[..., Results], outputs: tuple[Output, ...], *arrays: NDArray[Any]
) -> tuple[NDArray[Any], ...] | NDArray[Any]:
    """Call `function`, and give its results as the tuple that `apply_ufunc` expects."""
    results = function(*arrays)
    # Dask neither casts nor checks the declared types.
    ordered = tuple(np.asarray(results[output.name], output.dtype) for output in outputs)
    return ordered if len(ordered) > 1 else ordered[0]


def _in_usual_order(variable: xr.Variable, output: Output) -> xr.Variable:
    """Order an output's dimensions as (model, level, horizon, …, asset, its own); describe it."""
    leading = [dim for dim in _LEADING_DIMS if dim in variable.dims]
    trailing = [dim for dim in dict.fromkeys(("asset", *output.dims)) if dim in variable.dims]
    variable = variable.transpose(*leading, ..., *(d for d in trailing if d not in leading))
    variable.attrs = output.attrs
    return variable


def each_series(
    function: Callable[[Series], Results],
    outputs: tuple[Output, ...],
    sizes: Mapping[str, int],
    time: NDArray[Any],
    input_names: tuple[str, ...],
    block: Floats,
    names: NDArray[np.str_],
    absolute: Bools,
    calendars: NDArray[np.str_],
    *input_blocks: Floats,
) -> Results:
    """The block function of `map_series`: call `function` on each row of `block`."""
    shape = block.shape[:-1]
    inputs = {
        name: np.broadcast_to(values, (*shape, values.shape[-1]))
        for name, values in zip(input_names, input_blocks, strict=True)
    }
    absolute = np.broadcast_to(absolute, shape)
    names, calendars = np.broadcast_to(names, shape), np.broadcast_to(calendars, shape)
    days = day_numbers(time)
    since = len(time) - sizes["time"]
    arrays, daily = {}, {}
    for output in outputs:
        whole = (*shape, *(sizes[dim] for dim in output.dims))
        if "time" in output.dims:  # these are large, and are written once, an asset at a time
            arrays[output.name] = np.empty(whole, output.dtype)
            daily[output.name] = output.missing(())
        else:
            arrays[output.name] = output.missing(whole)
    prices, rising = [], []
    for index in np.ndindex(shape):
        own = {key: array[index] for key, array in inputs.items()}
        about = str(calendars[index]), bool(absolute[index])
        series = Series.of_row(str(names[index]), block[index], days, own, *about)
        rises = not series.is_absolute and only_rises(series.values)
        results: Results
        if not len(series.values):
            results = {"status": Status.NO_DATA}
        elif rises and looks_like_prices(series.values):
            prices.append(series.name)
            results = {"status": Status.NOT_RETURNS}
        else:
            rising += [series.name] * rises
            results = function(series)
        shown = _as_range(series.positions[series.positions.searchsorted(since) :], since)
        for key, array in arrays.items():
            if key in daily and key in results:
                _put_days(array[index], shown, np.asarray(results[key]), daily[key])
            elif key in daily or key in results:
                array[index] = results[key] if key in results else daily[key]
        if "returns" in daily and len(series.dropped_days):
            dropped = days.searchsorted(series.dropped_days) - since
            arrays["returns"][index][dropped[dropped >= 0]] = DROPPED_PRICE
    if (is_infinite := np.isinf(block)).any():
        cells = map(tuple, np.argwhere(is_infinite))
        infinite = [f"{names[cell[:-1]]} on {show_date(time[cell[-1]])}" for cell in cells]
        warn(f"infinite values are treated as missing: {some_of(infinite)}")
    if prices:
        warn(f"left out, since their returns look like prices: {some_of(prices)}")
    if rising:
        warn(
            f"next to no return of {some_of(rising)} is negative. That suits a money-market fund; "
            "if they are very small prices, pass panelvar.log_returns(prices)"
        )
    return arrays


def _put_days(
    target: NDArray[Any], positions: Ints | range, values: NDArray[Any], missing: NDArray[Any]
) -> None:
    """Write `values` at `positions` of the last axis, and `missing` elsewhere.

    The two are aligned at their ends, and the longer is cut. A scalar goes to every position.
    """
    if values.ndim and (excess := values.shape[-1] - len(positions)):
        positions, values = positions[max(-excess, 0) :], values[..., max(excess, 0) :]
    if isinstance(positions, range):
        if positions.start:
            target[..., : positions.start] = missing
        if positions.stop < target.shape[-1]:
            target[..., positions.stop :] = missing
        target[..., positions.start : positions.stop] = values
    else:
        target[...] = missing
        target[..., positions] = values


def _as_range(positions: Ints, since: int) -> Ints | range:
    """`as_slice`, but counted from `since`, and with a length and slices of its own."""
    days = as_slice(positions)
    return range(days.start - since, days.stop - since) if isinstance(days, slice) else days - since


def as_slice(positions: Ints) -> Ints | slice:
    """Consecutive positions as a slice, which is much the faster index; others as they are."""
    if len(positions) and positions[-1] - positions[0] == len(positions) - 1:
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def looks_like_prices(returns: Floats) -> bool:
    """Whether a series given as returns is almost never negative, and too large for interest."""
    return only_rises(returns) and bool(np.median(returns) > _STEADY_RETURN)


def only_rises(returns: Floats) -> bool:
    """Whether at least 20 returns are mostly positive, and at most 1% of them negative."""
    count = len(returns)
    if count < 20 or np.count_nonzero(returns < 0) > count // 100:
        return False
    return bool(np.count_nonzero(returns > 0) > 0.8 * count)
