"""The Dataset of `read_panel`: take its returns, and set its stray dates aside or put them back.

Nothing here computes a lazy Dataset. `provenance` reads its files and its repairs.
"""

import json
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._panel.bridge import Results, looks_like_prices, map_blocks
from panelvar._panel.changes import (
    MAX_GAP,
    gap_of,
    moves_between,
    returns_output,
    with_kinds,
    without_first_date,
)
from panelvar._panel.labels import as_panel, day_numbers, show_date
from panelvar._series.kinds import CHANGE_KIND, DROPPED_PRICE, is_absolute, is_dropped_price
from panelvar._types import Bools, DataLike, Floats, Ints

_FIRST_PRICE, _LAST_DATE, _STRAYS = "first_price_date", "last_date", "out_of_step"


def as_returns(data: DataLike, max_gap: int = MAX_GAP) -> xr.DataArray:
    """Check returns as `as_panel` does, and refuse values in memory that are all prices.

    Of a Dataset, they are those that its prices give with `max_gap`.
    """
    if isinstance(data, xr.Dataset):
        panel = _returns_in(data, max_gap)
    else:
        panel = as_panel(data, "returns")
    if panel.chunks is None and not is_absolute(panel).any():
        rows = (row[np.isfinite(row)] for row in panel.to_numpy().reshape(-1, panel.sizes["time"]))
        verdicts = (looks_like_prices(row) for row in rows if len(row) >= 20)
        if next(verdicts, False) and all(verdicts):
            raise InputError(
                "these look like prices, not returns: next to none is negative. "
                "Pass panelvar.log_returns(prices)"
            )
    return panel


def _returns_in(data: xr.Dataset, max_gap: int) -> xr.DataArray:
    if "model" in data.coords or "returns" not in data.data_vars:
        raise InputError(
            "returns must be a panel, or the Dataset of read_panel; this Dataset has "
            f"{some_of(list(data)) or 'no variable'}. Choose the variable that holds the returns"
        )
    returns = as_panel(data["returns"], "returns")
    if "price" in data.data_vars:
        days, gaps = day_numbers(returns["time"].to_numpy()), (gap_of(data), gap_of(data, max_gap))
        arrays = [returns, as_panel(data["price"], "price"), is_absolute(returns)]
        block = partial(_agreeing_with_prices, days, *gaps)
        returns = map_blocks(block, arrays, [returns_output(returns)])["returns"]
    elif _FIRST_PRICE not in data.attrs:  # the files held returns
        return returns
    if CHANGE_KIND in returns.coords:
        returns = with_kinds(returns, is_absolute(returns).to_numpy())
    # A later selection of dates begins with a return, and keeps it.
    first = returns.isel(time=0)
    if _FIRST_PRICE in data.attrs:
        has_no_return = show_date(first["time"].to_numpy()[()]) == data.attrs[_FIRST_PRICE]
    else:
        has_no_return = first.chunks is None and bool(first.isnull().all())
    return without_first_date(returns) if has_no_return else returns


def _agreeing_with_prices(
    days: Ints, read_with: int, max_gap: int, returns: Floats, prices: Floats, absolute: Bools
) -> Results:
    """Apply another `max_gap` to the returns, and mark those whose price was dropped.

    The mark is a bit of the NaN, which `.where` and Parquet lose. All other returns stay as given.
    """
    if max_gap != read_with:
        then, now = (moves_between(days, gap, prices, absolute) for gap in (read_with, max_gap))
        returns = np.where(np.isnan(then) == np.isnan(now), returns, now)
    dropped = (prices <= 0) & np.isfinite(prices) & np.isnan(returns)
    dropped &= ~np.asarray(absolute)[..., np.newaxis]
    if not is_dropped_price(returns[dropped]).all():
        returns = np.where(dropped, DROPPED_PRICE, returns)
    return {"returns": returns}


def has_prices(data: xr.Dataset) -> bool:
    """Whether a Dataset is to be taken for prices or bars, and not for returns alone."""
    return "price" in data.data_vars or "returns" not in data.data_vars


def as_json(table: pd.DataFrame) -> str:
    """Write a table for an attribute, so that `pandas.DataFrame(json.loads(text))` reads it."""
    dates = {name: table[name].map(show_date) for name in ("date", "end") if name in table}
    cells = table.assign(**dates).astype(object).where(table.notna(), None)
    return json.dumps(cells.to_dict("list"))


def attrs_of_dates(data: xr.Dataset, strays: Mapping[str, xr.DataArray]) -> dict[str, str]:
    """The attributes that say where the data begin and end, and what the later `strays` held."""
    first, last = map(show_date, data["time"].to_numpy()[[0, -1]])
    panels = xr.Dataset({name: field.reset_coords(drop=True) for name, field in strays.items()})
    table = pd.DataFrame(columns=["asset", "date"])
    if panels.sizes["time"]:
        rows = panels.to_dataframe(["asset", "time"]).dropna(how="all")
        table = rows.rename_axis(["asset", "date"]).reset_index()
    attrs = {_LAST_DATE: last, _STRAYS: as_json(table)}
    return {_FIRST_PRICE: first, **attrs} if "price" in data.data_vars else attrs


def with_strays(data: xr.Dataset) -> xr.Dataset:
    """Put back the rows that `read_panel` left out, unless a selection ends before them."""
    columns = json.loads(data.attrs.get(_STRAYS, "{}"))
    if not (columns.get("date") and data.sizes.get("asset") and data.sizes.get("time")):
        return data
    if show_date(data["time"].to_numpy().max()) != data.attrs[_LAST_DATE]:
        return data
    table = pd.DataFrame(columns).rename(columns={"date": "time"})
    table = table.astype({"time": data["time"].dtype}).set_index(["asset", "time"])
    table = table[[name for name in table if name in data]].astype(float)
    strays = xr.Dataset.from_dataframe(table)
    strays = strays.reindex(asset=data["asset"].to_numpy()).sortby("time")
    return xr.concat(
        [data, strays], "time", data_vars="minimal", coords="minimal", compat="override"
    )
