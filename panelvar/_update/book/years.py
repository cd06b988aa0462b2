"""A book's panels as a table for each year, so that a night writes only those that it reaches."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.templates import days_of
from panelvar._types import Floats, Ints

_MISSING = np.float64(np.nan).view(np.int64)  # any other NaN says why a value is missing


def year_of(days: Ints | int) -> Ints:
    """Return the calendar year of days that are counted from 1970."""
    return np.asarray(days).astype("M8[D]").astype("M8[Y]").astype(np.int64) + 1970


def panel_names(table: xr.Dataset) -> list[str]:
    """Name the variables over (asset, time)."""
    return [str(name) for name, array in table.data_vars.variables.items() if array.ndim == 2]


def by_year(table: xr.Dataset, first_year: int) -> Iterator[tuple[int, xr.Dataset]]:
    """Cut the panels into years. Each has only the series with a value, by their index `row`."""
    years, time = year_of(days_of(table)), table["time"].to_numpy()
    panels = {name: table.variables[name].to_numpy() for name in panel_names(table)}
    for year in np.unique(years[years >= first_year]).tolist() if panels else ():
        days = slice(*years.searchsorted([year, year + 1]))
        is_known = [(x[:, days].view(np.int64) != _MISSING).any(axis=1) for x in panels.values()]
        rows = np.flatnonzero(np.any(is_known, axis=0))
        variables = {name: (("row", "time"), x[rows, days]) for name, x in panels.items()}
        yield year, xr.Dataset(variables, {"row": rows, "time": time[days]})


def joined(
    names: Sequence[str], assets: int, time: NDArray[Any], pieces: Iterable[xr.Dataset]
) -> dict[str, tuple[tuple[str, str], Floats]]:
    """Return the panels that `pieces` make, which must have all the dates between them."""
    panels = {name: np.empty((assets, len(time))) for name in names}
    for piece in pieces if names else ():
        own = piece.variables
        first = int(time.searchsorted(own["time"].to_numpy()[0]))
        days, is_lacking = slice(first, first + own["time"].size), np.ones(assets, np.bool_)
        rows = own["row"].to_numpy() if "row" in own else slice(piece.sizes["asset"])
        is_lacking[rows] = False
        for name, values in panels.items():
            values[rows, days], values[is_lacking, days] = own[name].to_numpy(), np.nan
    return {name: (("asset", "time"), values) for name, values in panels.items()}


def first_difference(old: xr.Dataset, new: xr.Dataset) -> float:
    """Return the first day that only one has, or on which a series of `old` has other bits.

    `new` begins with the same series.
    """
    days = [days_of(table) for table in (old, new)]
    first = min(np.setxor1d(days[0], days[1]), default=np.inf)
    differs = np.zeros(count := int(days[0].searchsorted(first)), np.bool_)
    for name, variable in old.data_vars.variables.items():
        then = np.atleast_2d(variable.to_numpy())[:, :count]
        now = np.atleast_2d(new.variables[name].to_numpy())[: len(then), :count]
        differs |= (then.view(np.int64) != now.view(np.int64)).any(axis=0)
    return float(min(days[0][:count][differs], default=first))
