"""Turn what a user passes into a checked, ordered (asset, time) array, computing nothing."""

import re
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.cells.clocks import DAY, shifted_by_a_day
from panelvar._types import DataLike, Ints, PanelLike

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def as_panel(data: PanelLike, what: str) -> xr.DataArray:
    """Give `data` as float64 over (…, asset, time), in date order, with time in one chunk.

    `what` names the argument in messages.
    """
    if isinstance(data, pd.DataFrame | pd.Series):
        data = _from_pandas(data, what)
    if not isinstance(data, xr.DataArray):
        raise InputError(
            f"{what} must be an xarray DataArray with a 'time' dimension, or a pandas DataFrame or "
            f"Series with dates as its index; got {type(data).__name__}"
        )
    if data.dtype.kind not in "fiu":
        raise InputError(f"{what} must hold numbers, not values of type {data.dtype}")
    data = with_checked_labels(data, what)
    return data.astype(np.float64, copy=False).transpose(..., *core_order(data))


def with_checked_labels(data: Labelled, what: str) -> Labelled:
    """Refuse missing or repeated labels, sort the dates, and join a chunked time."""
    if "time" not in data.dims:
        raise InputError(
            f"{what} has no dimension named 'time', only {tuple(data.dims)}; "
            "rename the dimension of the dates with .rename(...)"
        )
    if data.sizes["time"] == 0:
        raise InputError(f"{what} has no dates")
    # xarray accepts a pandas column's own array as a coordinate, and then fails to index it.
    coords: dict[Hashable, Any] = {
        name: (coord.dims, coord.to_numpy(), coord.attrs)
        for name, coord in data.coords.items()
        if name not in data.indexes and not isinstance(coord.dtype, np.dtype)
    }
    if "asset" in data.indexes:
        coords["asset"] = _axis(data, "asset", asset_labels(data.indexes["asset"], what))
    time = _time_labels(data.get_index("time"), what)
    coords["time"] = _axis(data, "time", time.to_numpy())
    data = data.drop_encoding().assign_coords(coords)
    if not time.is_monotonic_increasing:
        data = data.isel(time=time.argsort())
    return in_one_chunk(data, "time")


def in_one_chunk(data: Labelled, *dims: str) -> Labelled:
    """Join the chunks along `dims`. Unlike `.chunk`, this leaves the coordinates in memory."""
    if isinstance(data, xr.Dataset):
        joined = {name: in_one_chunk(array, *dims).variable for name, array in data.items()}
        return data.assign(joined)
    chunks = {dim: -1 for dim in dims if dim in data.dims}
    if data.chunks is None or not chunks:
        return data
    return data.copy(deep=False, data=data.variable.chunk(chunks).data)


def core_order(data: xr.DataArray | xr.Dataset) -> tuple[str, ...]:
    """`asset` and `time`, as far as `data` has them: the dimensions that come last."""
    return tuple(dim for dim in ("asset", "time") if dim in data.dims)


def day_numbers(time: NDArray[Any]) -> Ints:
    """Calendar days since 1970. Whole-number labels count as consecutive weekdays."""
    if time.dtype.kind != "M":
        time = np.busday_offset(np.datetime64("1970-01-01"), time.astype(np.int64))
    return time.astype("datetime64[D]").astype(np.int64)


def show_date(label: Any) -> str:
    """A time label as a message gives it."""
    if isinstance(label, np.datetime64 | pd.Timestamp):
        return pd.Timestamp(label).date().isoformat()
    return f"step {label}"


def as_prices(data: DataLike, what: str, *, quoted: bool = False) -> xr.DataArray:
    """Check prices as `as_panel` does. Of a Dataset take `price`, or prefer the `quoted` one."""
    if not isinstance(data, xr.Dataset):
        return as_panel(_closes_of(data), what)
    name = "quoted" if quoted and "quoted" in data.data_vars else "price"
    if name not in data.data_vars:
        raise InputError(
            f"{what} must be a panel, or bars with the variable 'price'; got Dataset of "
            f"{some_of(list(data)) or 'nothing'}"
        )
    return as_panel(data[name], name)


def _closes_of(data: PanelLike) -> PanelLike:
    """The closes of a table with columns by field and asset, as yfinance gives.

    They are the adjusted ones if it has any. Any other data are given back as they are.
    """
    if not isinstance(data, pd.DataFrame) or data.columns.nlevels != 2:
        return data
    for level in range(2):
        fields = data.columns.get_level_values(level).astype(str).str.lower()
        fields = fields.str.replace(r"[ _.]|usted", "", regex=True)
        plain, adjusted = (
            data.loc[:, fields == name].droplevel(level, axis=1) for name in ("close", "adjclose")
        )
        if adjusted.notna().any(axis=None):
            return adjusted if plain.columns.isin(adjusted.columns).all() else data
        if len(plain.columns):
            return plain
    return data


def refuse_several_levels(table: pd.DataFrame | pd.Series, what: str) -> None:
    """Refuse a pandas table with a MultiIndex, and say how to flatten it."""
    if isinstance(table.index, pd.MultiIndex):
        raise InputError(
            f"{what} has several levels of labels in its rows, such as "
            f"{some_of(list(table.index[:1]))}; move one to the columns with .unstack()"
        )
    if isinstance(table, pd.DataFrame) and isinstance(table.columns, pd.MultiIndex):
        raise InputError(
            f"{what} has several levels of labels in its columns, such as "
            f"{some_of(list(table.columns[:1]))}; choose one label with "
            ".xs(label, axis=1, level=...)"
        )


def _axis(data: xr.DataArray | xr.Dataset, dim: str, labels: NDArray[Any]) -> xr.Variable:
    """New labels for a dimension, with the attributes of its old ones."""
    return xr.Variable(dim, labels, data.coords.variables[dim].attrs if dim in data.coords else {})


def _from_pandas(table: pd.DataFrame | pd.Series, what: str) -> xr.DataArray:
    refuse_several_levels(table, what)
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    text = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "fiuO"]
    try:
        if text:
            raise TypeError
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        text = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "fiu"]
        raise InputError(
            f"{what} must hold numbers only, but see column {some_of(text)}; "
            "the dates belong in the index"
        ) from None
    time = _time_labels(frame.index, what).to_numpy()
    if isinstance(table, pd.Series):
        return xr.DataArray(values[:, 0], coords={"time": time}, dims="time")
    coords = {"asset": asset_labels(frame.columns, what), "time": time}
    return xr.DataArray(values.T, coords=coords, dims=("asset", "time"))


def asset_labels(index: pd.Index, what: str) -> NDArray[Any]:
    """Check that each asset has one name of its own, and give them as text or integers."""
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"{what} has several levels of asset labels; give each asset one name")
    if index.hasnans:
        raise InputError(f"asset number {index.isna().argmax() + 1} of {what} has no name")
    labels = index.to_numpy()
    if labels.dtype.kind not in "iu":
        # Categories and mixed types cannot be written to netCDF.
        labels = labels.astype(str)
    repeated = pd.Index(labels).duplicated()
    if repeated.any():
        names = some_of(list(dict.fromkeys(labels[repeated])))
        raise InputError(f"{what} names an asset more than once: {names}")
    return labels


def _time_labels(index: pd.Index, what: str) -> pd.Index:
    """Check that the labels are distinct dates or whole numbers, and drop any time zone."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind not in "iuM":
        try:
            if index.dtype.kind != "O":
                raise TypeError
            index = _as_stamps(index)
        except (TypeError, ValueError):
            raise InputError(
                f"the time labels of {what} must be dates or whole numbers, not values like "
                f"{index[0]!r}; convert them with pandas.to_datetime"
            ) from None
    if index.hasnans:
        raise InputError(f"date number {index.isna().argmax() + 1} of {what} is missing")
    dates = index
    if isinstance(index, pd.DatetimeIndex):
        if str(index.tz) == "UTC":
            _refuse_shifted_week(index.tz_localize(None), what)
        index = index.tz_localize(None)  # keeps the local date
        dates = pd.Index(index.to_numpy().astype("datetime64[D]"))
    if dates.has_duplicates:
        repeated = [show_date(label) for label in dates[dates.duplicated()].unique()]
        raise InputError(
            f"{what} has more than one row for {some_of(repeated)}; "
            "panelvar takes one value per asset and day"
        )
    return index


def _as_stamps(labels: pd.Index) -> pd.DatetimeIndex:
    """Parse dates in ISO form. Their offsets may differ, as summer time makes them."""
    pd.to_datetime(labels, format="ISO8601", utc=True)  # raises if they are no such dates
    stamps = [pd.Timestamp(label) for label in labels]
    if len({str(stamp.tzinfo) for stamp in stamps}) > 1:
        return pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    return pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601"))


def _refuse_shifted_week(stamps: pd.DatetimeIndex, what: str) -> None:
    days, minutes = np.divmod(stamps.to_numpy().astype("M8[m]").astype(np.int64), DAY)
    if shifted := shifted_by_a_day(days, minutes):
        raise InputError(
            f"the time {stamps[shifted[0]]} of {what} falls on a weekend in UTC, so the trading "
            "dates may be a day off. Give the times in the market's timezone, as with "
            ".tz_convert('Asia/Tokyo'), or keep these dates with .tz_localize(None)"
        )


def zone_of(data: object) -> str | None:
    """The market's time zone, if the time labels have a region's or a reader was given one."""
    if isinstance(data, xr.Dataset) and "price" in data.data_vars:
        data = data["price"]
    index = data.index if isinstance(data, pd.DataFrame | pd.Series) else None
    if isinstance(data, xr.DataArray):
        if "timezone" in data.attrs:
            return str(data.attrs["timezone"])
        index = data.indexes.get("time")
    zone = str(getattr(index, "tz", ""))
    return zone if re.fullmatch(r"\w+(/[\w-]+)+", zone) else None


def model_names(data: xr.Dataset) -> list[str]:
    return [str(name) for name in data["model"].to_numpy().reshape(-1)]


def position_of(data: xr.Dataset | xr.DataArray, dim: str, label: object) -> int:
    """The index of `label` along `dim`. It is compared as text, as a command line gives it."""
    labels = [str(known) for known in data[dim].to_numpy().reshape(-1)]
    if str(label) not in labels:
        raise InputError(f"there is no {dim} {label}; there are {some_of(labels, 8)}")
    return labels.index(str(label))
