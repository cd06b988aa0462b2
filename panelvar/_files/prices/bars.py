"""Open, high, low and volume: find them beside the price, and bring them to its scale.

The price alone decides a panel's assets and dates, and whether a file is refused. The other fields
travel with it as loose cells, and what is wrong in them is named in a warning and left missing.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files import vocabulary as words
from panelvar._files.cells.dates import show_day
from panelvar._files.cells.numbers import Context, parse_numbers
from panelvar._files.containers.grid import Column, quoted
from panelvar._files.options import Request
from panelvar._files.prices.layout import are_fields, is_adjusted_close
from panelvar._files.prices.pieces import FieldCells
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._types import Floats

Place = TypeVar("Place")

_QUOTED, _QUOTED_CLOSE = "quoted ", "quoted close"
"""A quoted field stands beside an adjusted close, and has yet to be adjusted."""

_MULTIPLES = {"[kK]": 1e3, "M": 1e6, "B": 1e9}
_LEAST_SPLIT, _SPLIT_TOLERANCE = 1.23, 0.01
_RANGE_TOLERANCE = 0.002


def bar_fields(labels: Mapping[Place, str], price: str, request: Request) -> dict[Place, str]:
    """Which of one asset's labels hold a field of its bars. `price` is the label that was read."""
    unguided = replace(request, options={})
    if not request.bars or (
        words.field_key(price) not in words.FIELD_NAMES
        and not are_fields(list(labels.values()), unguided)  # LOW, OPEN and V are tickers too
    ):
        return {}
    keys = {place: words.field_key(label) for place, label in labels.items()}
    is_adjusted = is_adjusted_close(price)
    found: dict[Place, str] = {}
    for field in BAR_FIELDS:
        adjusted = _first_of(words.ADJUSTED_BAR_NAMES[field], keys) if is_adjusted else []
        plain = _first_of(words.BAR_NAMES[field], keys)
        found |= dict.fromkeys(adjusted or plain, field)
        if is_adjusted and not adjusted:
            found |= dict.fromkeys(plain, _QUOTED + field)
    if any(field.startswith(_QUOTED) for field in found.values()):
        closes = {p: key for p, key in keys.items() if not is_adjusted_close(labels[p])}
        found |= dict.fromkeys(_first_of(words.CLOSE_NAMES, closes), _QUOTED_CLOSE)
    return found


def _first_of(names: Sequence[str], keys: Mapping[Place, str]) -> list[Place]:
    """Every place with the best of the names. If there are two, they will have to agree."""
    best = min((key for key in keys.values() if key in names), key=names.index, default=None)
    return [place for place, key in keys.items() if key == best]


def field_values(
    cells: Column, field: str, label: str, context: Context, where: Callable[[int], str]
) -> Floats:
    """A column's numbers. `where(row)` names a cell that is none."""
    is_volume = field.endswith("volume")
    try:
        parsed = parse_numbers([cells], context, lambda _, row: where(row))
        if is_volume and parsed.unreadable is not None and cells.type == pa.string():
            digits, multiples = _without_multiples(cells)
            parsed = parse_numbers([digits], context, lambda _, row: where(row))
            parsed.values = np.round(parsed.values * multiples, 6)
    except InputError as error:
        warn(f"{label!r} is left out: {error}")
        return np.full(len(cells), np.nan)
    values: Floats = parsed.values[0]
    bad = np.isinf(values) | (is_volume & (values < 0))
    for marks in (parsed.unreadable, parsed.formula_errors):
        bad |= False if marks is None else marks[0]
    if bad.any():
        rows = np.flatnonzero(bad)
        first = "; ".join(f"{where(row)}: {quoted(cells[row].as_py())}" for row in rows[:3])
        warn(f"{label!r} is missing where it cannot be used, in {len(rows):,} rows: {first}")
    values[bad] = np.nan
    return values


def _without_multiples(cells: Column) -> tuple[Column, Floats]:
    """Some sites write a volume as 511.70K."""
    multiples = np.ones(len(cells))
    for letter, multiple in _MULTIPLES.items():
        has_letter = pc.match_substring_regex(cells, rf"\d ?{letter}$").fill_null(False)
        multiples[has_letter.to_numpy()] = multiple
    return pc.replace_substring_regex(cells, rf"(\d) ?({'|'.join(_MULTIPLES)})$", r"\1"), multiples


def placed(cells: Sequence[FieldCells], price: xr.DataArray) -> dict[str, xr.DataArray]:
    """Each field on the assets and dates of the price."""
    rows = {name: row for row, name in enumerate(price.indexes["asset"])}
    days = price["time"].to_numpy().astype("M8[D]").astype(np.int64)
    columns = np.full(days[-1] - days[0] + 3, -1)  # with a place for all earlier and all later
    columns[days - days[0] + 1] = np.arange(len(days))

    def places_and_values(part: FieldCells) -> tuple[Any, Floats]:
        row = np.array([rows.get(name, -1) for name in part.names])[part.assets]
        column = columns.take(part.days - (days[0] - 1), mode="clip")
        kept = (row >= 0) & (column >= 0) & ~np.isnan(part.values)
        return (row * len(days) + column)[kept], part.values[kept]

    fields = {}
    for field in dict.fromkeys(part.field for part in cells):
        parts = [places_and_values(part) for part in cells if part.field == field]
        panel = np.full(price.size, np.nan)
        for places, values in parts:
            panel[places] = values
        clashes = np.unique(np.concatenate([at[panel[at] != values] for at, values in parts]))
        if len(clashes):
            panel[clashes] = np.nan
            names = list(rows)
            found = [f"{names[n // len(days)]} on {show_day(days[n % len(days)])}" for n in clashes]
            name = field.removeprefix(_QUOTED)
            warn(f"the {name} has two different values, and is left missing: {some_of(found)}")
        fields[field] = price.copy(deep=False, data=panel.reshape(price.shape))
    return fields


def as_bars(price: xr.DataArray, fields: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """The price and the fields beside it, with the quoted ones adjusted."""
    bars = {name: fields[name].variable for name in BAR_FIELDS if name in fields}
    if wanted := [name for name in BAR_FIELDS if _QUOTED + name in fields]:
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
    others = {
        name: (bars[name].dims, bars[name].data)
        for name in BAR_FIELDS
        if name in bars and (price.chunks or bars[name].notnull().any())
    }
    # A column of the metadata may be called price or volume too.
    price = price.rename({n: f"asset_{n}" for n in ("price", *others) if n in price.coords})
    return xr.Dataset({"price": price, **others}, attrs=price.attrs)


def _adjusted_block(
    given: list[str], wanted: list[str], names: Any, price: Floats, *arrays: Floats
) -> Floats:
    result = np.full((len(price), len(wanted), price.shape[1]), np.nan)
    nothing, unknown = np.full(price.shape[1], np.nan), []
    for row, name in enumerate(names):
        fields = {field: array[row] for field, array in zip(given, arrays, strict=True)}
        close = fields.get(_QUOTED_CLOSE, nothing)
        low, high = (fields.get(_QUOTED + side, nothing) for side in ("low", "high"))
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = np.where(price[row] == close, 1.0, price[row] / close)
        factor[np.isinf(factor)] = np.nan
        if _share_inside(price[row], low, high) > 0.98 and _share_inside(close, low, high) < 0.8:
            factor[:] = 1.0  # the range is that of the adjusted close already
        for number, field in enumerate(wanted):
            values = fields[_QUOTED + field]
            if field == "volume":
                result[row, number] = values * _later_splits(factor, close)
            elif np.isnan(factor).all() and not np.isnan(values).all():
                unknown.append(name)
            else:
                result[row, number] = values * factor
    if unknown:
        warn(
            f"open, high and low are left out for {some_of(list(dict.fromkeys(unknown)))}: they "
            "may not be on the scale of the adjusted close, and there is no plain close to adjust "
            "them by"
        )
    return result


def _share_inside(price: Floats, low: Floats, high: Floats) -> float:
    known = ~np.isnan(price + low + high)
    slack = _RANGE_TOLERANCE * np.abs(price)
    outside = (price < low - slack) | (price > high + slack)
    return float(1 - outside[known].mean()) if known.any() else 0.0


def _later_splits(factor: Floats, close: Floats) -> Floats:
    """For each day, how many of the latest shares one share of that day has become.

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


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
