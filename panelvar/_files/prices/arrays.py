"""netCDF files and Zarr stores, opened lazily and chunked by asset."""

import json
import tempfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from panelvar._errors import InputError, some_of, warn
from panelvar._files import size_limits
from panelvar._files.cells.clocks import CLOCK, DAY, UTC, clock_of, shifted_by_a_day
from panelvar._files.cells.dates import NO_DATE, as_datetimes, parse_dates
from panelvar._files.cells.text import clean_text, in_quotes, show, text_column
from panelvar._files.containers.classic_netcdf import check_length
from panelvar._files.containers.sources import Source, reporting_damage
from panelvar._files.options import Request, option
from panelvar._files.prices.layout import are_fields, bar_fields, field_rank, no_value_column
from panelvar._files.prices.panels import VALUES
from panelvar._files.tables.events import READ_ATTR
from panelvar._files.vocabulary import ASSET_NAMES, DATE_NAMES, key
from panelvar._io.buckets import is_address
from panelvar._types import Ints

_DAMAGE = (OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError, OverflowError)
_LOCK: Any = NETCDF4_PYTHON_LOCK


def open_array(source: Source, request: Request) -> tuple[xr.Dataset, list[str]]:
    """Return the variable `VALUES` and any fields of bars over (asset, time), and notes on them."""
    if is_address(source.name):
        from panelvar._files.containers.remote_zarr import open_store

        with reporting_damage(source.name, _DAMAGE):
            return _panel(source, _open(source, open_store(source.name)), request)
    if source.path is None:
        # The netCDF library wants a file, and a worker could not reach into an archive anyway.
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "unpacked.nc")
            copy.write_bytes(b"".join(source.chunks()))
            with reporting_damage(source.name, _DAMAGE), _open(source, copy) as stored:
                array, notes = _panel(source, stored, request)
                size_limits.check_cells(source.name, *array[VALUES].shape)
                return array.load(scheduler="synchronous"), notes
    with reporting_damage(source.name, _DAMAGE):
        return _panel(source, _open(source, source.path.resolve()), request)


class _LibraryLock:
    """A stand-in for the netCDF lock of whichever process uses it.

    Pickled, xarray's own lock may arrive as a new one, and two threads then enter HDF5 together.
    """

    def acquire(self, blocking: bool = True) -> bool:
        return bool(_LOCK.acquire(blocking))

    def release(self) -> None:
        _LOCK.release()

    def __enter__(self) -> None:
        _LOCK.__enter__()

    def __exit__(self, *error: object) -> None:
        _LOCK.__exit__(*error)


def _open(source: Source, path: Any) -> xr.Dataset:
    if source.format == "zarr":
        return xr.open_dataset(path, engine="zarr", consolidated=False, decode_timedelta=False)
    check_length(path)
    return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, lock=_LibraryLock())


def _panel(source: Source, stored: xr.Dataset, request: Request) -> tuple[xr.Dataset, list[str]]:
    time = _time_dimension(source, stored, request)
    notes = ["netCDF" if source.format == "netcdf" else "Zarr"]
    array = _variable(source, stored, time, request, notes)
    panels = {VALUES: _on_assets_and_dates(source, array, time, request)}
    alike = {
        name: str(name)
        for name, other in stored.data_vars.items()
        if set(other.dims) == set(array.dims) and name != array.name
    }
    labels = alike | {array.name: str(array.name)} if array.name in stored else {}
    for name, field in bar_fields(labels, str(array.name), request).items():
        if stored[name].dtype.kind in "fiu":
            panels[field] = _on_assets_and_dates(source, stored[name], time, request)
        else:
            warn(f"{source.name}: {name!r} holds no numbers, and is left out")
    return xr.Dataset(panels), notes


def _on_assets_and_dates(
    source: Source, array: xr.DataArray, time: Hashable, request: Request
) -> xr.DataArray:
    """Return a variable lazily over (asset, time), with the dates rising and chunks of assets."""
    array = array.squeeze([d for d in array.dims if d != time and _is_spare(array, d)], drop=True)
    others = [dim for dim in array.dims if dim != time]
    if len(others) > 1:
        raise InputError(
            f"{source.name}: {array.name!r} has the dimensions {array.dims}, and prices have two, "
            "assets and dates. Open it with xarray and select from it"
        )
    names = _names(source, array, others[0], request) if others else [clean_text(source.stem)]
    days = _days(source, array[time], request)
    per_chunk = max(1, min(size_limits.CELLS_PER_CHUNK // len(days), -(-len(names) // 8)))
    chunks = {time: -1} | dict.fromkeys(others, per_chunk)
    chunked = array.drop_encoding().chunk(chunks, token=_token(source, array))
    data = chunked.transpose(*others, time).data.astype(np.float64)
    coords = {
        name: ("asset", coord.to_numpy())
        for name, coord in array.coords.items()
        if others and coord.dims == (others[0],) and name not in (others[0], "asset", "time")
    }
    panel = xr.DataArray(
        data if others else data[None],
        {"asset": names, "time": as_datetimes(days), **coords},
        ("asset", "time"),
    )
    if (np.diff(days) < 0).any():
        panel = panel.isel(time=np.argsort(days)).chunk(time=-1)
    return panel


def _token(source: Source, data: xr.DataArray | xr.Dataset) -> str | None:
    """Name the values of a netCDF file alike in every process, so that a run on them can resume."""
    if source.path is None or source.format != "netcdf" or data.chunks:
        return None
    status, name = source.path.stat(), data.name if isinstance(data, xr.DataArray) else None
    return f"{source.path.resolve()} {status.st_mtime_ns} {status.st_size} {name} {data.sizes}"


def _is_spare(array: xr.DataArray, dim: Hashable) -> bool:
    return array.ndim > 2 and array.sizes[dim] == 1 and key(str(dim)) not in ASSET_NAMES


def _time_dimension(source: Source, stored: xr.Dataset, request: Request) -> Hashable:
    asked = request.options.get("date_column")
    for dim in sorted(stored.dims, key=lambda dim: key(str(dim)) not in DATE_NAMES):
        is_likely = stored[dim].dtype.kind == "M" or key(str(dim)) in DATE_NAMES
        if dim in stored.coords and (is_likely if asked is None else dim == asked):
            return dim
    raise InputError(
        f"{source.name} has no dimension with dates as its labels, among {tuple(stored.dims)}; "
        f"name it with {option('date_column')}"
    )


def _variable(
    source: Source, stored: xr.Dataset, time: Hashable, request: Request, notes: list[str]
) -> xr.DataArray:
    """Choose the variable of prices or returns, or stack a variable for each asset."""
    if stored.attrs.get("position") == "short":
        raise InputError(f"{source.name} is an archive of short positions: its returns are negated")
    daily = {
        str(n): v for n, v in stored.data_vars.items() if time in v.dims and v.dtype.kind in "fiu"
    }
    if not daily:
        raise InputError(f"{source.name} has no variable of numbers over {time!r}")
    has_fields = bool(request.options.get("value_column")) or are_fields(list(daily), request)
    one_each = all(v.ndim == 1 and not name.startswith("__") for name, v in daily.items())
    if one_each and (request.options.get("layout") == "wide" or not has_fields):
        notes.append("a variable for each asset")
        names = sorted(daily) if source.format == "zarr" else list(daily)  # Zarr keeps no order
        return stored[names].chunk(token=_token(source, stored)).to_dataarray("asset")
    ranks = {name: rank for name in daily if (rank := field_rank(name, request)) is not None}
    if len(daily) == 1 and not has_fields:
        ranks = dict.fromkeys(daily, 0)
    if not ranks:
        raise no_value_column(source.name, list(daily), request)
    name = min(ranks, key=ranks.__getitem__)
    notes.append(f"{request.what} from {name!r}")
    has_repairs = READ_ATTR in stored.attrs and json.loads(stored.attrs["repairs"])["asset"]
    if has_repairs and name == "price":
        warn(
            f"{source.name} is a Dataset of read_panel, whose adjusted prices are read without "
            "their repairs: give no event again, and value no past quantities by them. To keep "
            "the repairs, read the original files, or in Python use xarray.open_dataset"
        )
    return daily[name]


def _names(source: Source, array: xr.DataArray, dim: Hashable, request: Request) -> list[str]:
    """Return the assets' names along a dimension, and refuse one that is empty or repeated."""
    asked = request.options.get("asset_column")
    label = asked or dim
    if label not in array.coords or array[label].dims != (dim,):
        label = next(
            (n for n in array.coords if key(str(n)) in ASSET_NAMES and array[n].dims == (dim,)), dim
        )
        if asked:
            raise InputError(f"{source.name} has no coordinate {asked!r} over {dim!r}")
    names = pd.Index([show(name).strip() for name in array[label].to_numpy().tolist()])
    if not len(names):
        raise InputError(f"{source.name} has no assets")
    if "" in names:
        raise InputError(f"{source.name}: asset number {(names == '').argmax() + 1} has no name")
    if names.has_duplicates:
        repeated = some_of(list(names[names.duplicated()].unique()))
        raise InputError(f"{source.name} names an asset more than once: {repeated}")
    return list(names)


def _days(source: Source, time: xr.DataArray, request: Request) -> Ints:
    """Return the time labels as days since 1970, and refuse a date that is repeated."""
    stamps = time.to_numpy()
    if not len(stamps):
        raise InputError(f"{source.name} has no dates")
    if stamps.dtype.kind == "M" and not np.isnat(stamps).any():
        days = _days_of_stamps(source, stamps, str(time.encoding.get("units", "")), request)
    else:
        cells = text_column([show(stamp) for stamp in stamps.tolist()])
        days = parse_dates(cells, request.options, lambda _: source.name).days.astype(np.int64)
        if stamps.dtype.kind == "M" or (days == NO_DATE).any():
            wrong = "NaT" if stamps.dtype.kind == "M" else stamps[(days == NO_DATE).argmax()]
            raise InputError(f"{source.name}: the time label {in_quotes(wrong)} is not a date")
    calendar, counts = np.unique(days, return_counts=True)
    if counts.max() > 1:
        repeated = some_of(list(calendar[counts > 1].astype("M8[D]")))
        raise InputError(f"{source.name} has more than one time on {repeated}; one a day is needed")
    return days


def _days_of_stamps(source: Source, stamps: Any, units: str, request: Request) -> Ints:
    """Return the market's dates of time stamps that xarray has decoded.

    It gives them in UTC if their `units` name a zone. Those that name none are in UTC by the CF
    conventions, but xarray writes local times in the same way, so their week has to show it.
    """
    days, minutes = np.divmod(stamps.astype("M8[m]").astype(np.int64), DAY)
    origin = CLOCK.search(units)
    zone = clock_of(origin).zone if origin else ""
    if not zone and "timezone" in request.options and shifted_by_a_day(days, minutes):
        zone = UTC
    if not zone:
        return np.asarray(days)
    moments = pd.DatetimeIndex(stamps, tz="UTC").tz_convert(zone if zone[0] in "+-" else "UTC")
    cells = text_column(moments.astype(str).tolist())
    return np.asarray(parse_dates(cells, request.options, lambda _: source.name).days, np.int64)
