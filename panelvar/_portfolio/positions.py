"""Bring positions to one shape, however they were given: rows, of which nothing is added up."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.holdings.books import book_of
from panelvar._files.holdings.identity import ONLY_PORTFOLIO
from panelvar._panel.labels import asset_labels, refuse_several_levels, with_checked_labels
from panelvar._types import Bools, Floats, Ints

PositionsLike: TypeAlias = (
    xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series | Mapping[str, float]
)

AMOUNT, QUANTITY, OPTION, DV01, CASH = "amount", "quantity", "option", "dv01", "cash"
_NEEDED = {
    AMOUNT: ("amount",),
    QUANTITY: ("quantity",),
    OPTION: ("quantity", "delta"),
    DV01: ("dv01",),
    CASH: ("amount",),
}
_NUMBERS = ("amount", "quantity", "multiplier", "delta", "gamma", "dv01")


@dataclass(frozen=True)
class Holdings:
    """The rows of a book. Each says where it is along `asset`, `portfolio` and perhaps `time`."""

    labels: dict[str, NDArray[Any]]
    """Of those dimensions. The assets and the dates are sorted."""
    places: dict[str, Ints]
    until: Ints | None
    """For each row, the place of the date on which its portfolio's next book replaces it."""
    numbers: dict[str, Floats]
    columns: dict[str, xr.Variable]
    """All else that is known, each over `row` or over some of the three dimensions."""
    attrs: Mapping[Hashable, Any]

    def __len__(self) -> int:
        return len(self.places["asset"])

    def number(self, name: str, otherwise: float = np.nan) -> Floats:
        values = self.numbers.get(name, np.full(len(self), np.nan))
        return np.where(np.isnan(values), otherwise, values)

    def column(self, name: str) -> NDArray[np.str_]:
        """As text, for each row."""
        if name in ("asset", "portfolio"):
            return self.labels[name].astype(str)[self.places[name]]
        known = self.columns[name]
        text = as_text(known.to_numpy())
        if known.dims == ("row",):
            return text
        return np.broadcast_to(text[tuple(self.places[str(dim)] for dim in known.dims)], len(self))

    def is_kind(self, *kinds: str) -> Bools:
        if "kind" in self.columns and self.columns["kind"].dims == ("row",):
            return np.isin(self.column("kind"), kinds)
        return np.full(len(self), AMOUNT in kinds)

    def names_of(self, rows: Bools) -> str:
        """The assets of some rows, for a message."""
        return some_of(list(self.labels["asset"][np.unique(self.places["asset"][rows])]))


def as_holdings(positions: PositionsLike | Holdings) -> Holdings:
    if isinstance(positions, Holdings):
        return positions
    if isinstance(positions, xr.Dataset):
        holdings = _from_rows(positions.compute())
    elif isinstance(positions, pd.DataFrame) and _has_text(positions):
        holdings = _from_rows(book_of(positions))
    else:
        holdings = _from_array(_as_array(positions).compute())
    for kind, needed in _NEEDED.items():
        of_kind = holdings.is_kind(kind)
        for name in needed if of_kind.any() else ():
            for row in np.flatnonzero(of_kind & ~np.isfinite(holdings.number(name)))[:1]:
                asset, portfolio = (
                    holdings.labels[dim][holdings.places[dim][row]]
                    for dim in ("asset", "portfolio")
                )
                raise InputError(
                    f"the {name} of {asset} in {portfolio} is missing or infinite; write 0 for "
                    f"an asset that is not held, or fill the last {name} forward"
                )
    return holdings


def as_text(values: NDArray[Any]) -> NDArray[np.str_]:
    """With "" for what is missing."""
    if values.dtype.kind == "U":
        return values
    return np.asarray(np.where(pd.isna(values), "", values.astype(object)), str)


def _has_text(frame: pd.DataFrame) -> bool:
    """Then it has a row for each position, as a file has."""
    return any(
        pd.api.types.infer_dtype(cells) in ("string", "categorical") for _, cells in frame.items()
    )


def _from_rows(book: xr.Dataset) -> Holdings:
    lacking = [name for name in ("asset", "portfolio", "kind") if name not in book.variables]
    if lacking or not book.sizes.get("row"):
        raise InputError(
            "a Dataset of positions must be one from read_book, with at least one row; this one "
            + (f"lacks {some_of(lacking)}" if lacking else "has none")
        )
    if unknown := sorted(set(book["kind"].to_numpy().tolist()) - set(_NEEDED)):
        raise InputError(f"a position's kind is one of {', '.join(_NEEDED)}; got {unknown[0]!r}")
    keys = {"asset": as_text(book["asset"].to_numpy())}
    keys["portfolio"] = as_text(book["portfolio"].to_numpy())
    if "date" in book.variables:
        keys["time"] = book["date"].to_numpy().astype("datetime64[D]").astype("datetime64[s]")
        if np.isnat(keys["time"]).any():
            raise InputError(f"a row of {keys['asset'][np.isnat(keys['time'])][0]} has no date")
    places, labels = {}, {}
    for dim, values in keys.items():
        codes, found = pd.factorize(values, sort=dim != "portfolio")
        places[dim], labels[dim] = codes.astype(np.int64), np.asarray(found, values.dtype)
    numbers = {n: book[n].to_numpy().astype(np.float64) for n in _NUMBERS if n in book.variables}
    for name in numbers.keys() & {"multiplier", "gamma"}:
        if (infinite := np.isinf(numbers[name])).any():
            raise InputError(f"the {name} of {keys['asset'][infinite][0]} is infinite")
    columns = {
        str(name): variable
        for name, variable in book.variables.items()
        if variable.dims == ("row",) and name not in (*_NUMBERS, "price", "row", "date", *keys)
    }
    until = _next_dates(places, len(labels["time"])) if "time" in places else None
    return Holdings(labels, places, until, numbers, columns, book.attrs)


def _next_dates(places: dict[str, Ints], dates: int) -> Ints:
    books, of_row = np.unique(places["portfolio"] * dates + places["time"], return_inverse=True)
    portfolio, date = np.divmod(books, dates)
    following = np.where(portfolio[1:] == portfolio[:-1], date[1:], dates)
    until: Ints = np.append(following, dates)[of_row]
    return until


def _from_array(array: xr.DataArray) -> Holdings:
    amounts = array.to_numpy()
    held = np.nonzero(amounts)
    places = {str(dim): at.astype(np.int64) for dim, at in zip(array.dims, held, strict=True)}
    labels = {dim: array[dim].to_numpy() for dim in places}
    columns = {
        str(name): coord.variable for name, coord in array.coords.items() if name not in places
    }
    until = places["time"] + 1 if "time" in places else None
    return Holdings(labels, places, until, {"amount": amounts[held]}, columns, array.attrs)


def _as_array(positions: PositionsLike) -> xr.DataArray:
    """Amounts over ([time,] portfolio, asset), with the assets named as text and sorted."""
    array = positions if isinstance(positions, xr.DataArray) else _from_pandas(positions)
    if "asset" not in array.dims and "asset" in array.coords:
        array = array.expand_dims("asset")
    if "asset" not in array.indexes or not set(array.dims) <= {"time", "portfolio", "asset"}:
        raise InputError(
            "positions must be over a labelled 'asset' dimension, and may be over 'portfolio' and "
            f"'time' too; got {array.dims}"
        )
    if array.dtype.kind not in "fiu" or array.size == 0:
        raise InputError("positions must hold at least one amount of money, as a number")
    if "portfolio" not in array.dims:
        array = array.expand_dims("portfolio")
        if "portfolio" not in array.coords:
            array = array.assign_coords(portfolio=[ONLY_PORTFOLIO])
    if "time" in array.dims:
        array = with_checked_labels(array, "positions")
    assets = asset_labels(array.get_index("asset"), "positions").astype(str)
    portfolios = asset_labels(array.get_index("portfolio"), "the portfolios of positions")
    array = array.assign_coords(asset=assets, portfolio=portfolios).isel(asset=np.argsort(assets))
    return array.astype(np.float64).transpose(..., "portfolio", "asset")


def _from_pandas(positions: object) -> xr.DataArray:
    if isinstance(positions, Mapping):
        positions = pd.Series(positions)
    if isinstance(positions, pd.Series):
        positions = positions.to_frame(ONLY_PORTFOLIO)
    if not isinstance(positions, pd.DataFrame):
        raise InputError(
            "positions must be a DataArray over 'asset', a pandas Series or DataFrame, or a dict "
            f"of amounts; got {type(positions).__name__}. For a file, use read_book or "
            "read_positions"
        )
    refuse_several_levels(positions, "positions")
    dated = isinstance(positions.index, pd.DatetimeIndex)
    dims = ("time", "asset") if dated else ("asset", "portfolio")
    return xr.DataArray(positions.rename_axis(index=None, columns=None), dims=dims)
