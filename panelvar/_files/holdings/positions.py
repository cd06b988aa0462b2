"""A book as one dense array of amounts, with the rows of each position added up."""

import math
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of, warn
from panelvar._files.containers.grid import Text
from panelvar._files.holdings.books import BookReading, read_holdings
from panelvar._files.holdings.words import read_header
from panelvar._files.limits import MAX_DENSE_POSITIONS
from panelvar._files.options import HoldingsOptions, PathLike, checked, explains_options
from panelvar._series.instruments import POSITION_KINDS
from panelvar._types import Floats


@explains_options
def read_positions(path: PathLike, **options: Unpack[HoldingsOptions]) -> xr.DataArray:
    """Read a book as amounts of money, with the rows of the same position added up.

    It reads what `read_book` reads, and takes the same options. A quantity becomes money at the
    price beside it. The rows of one portfolio and date are its whole book from that close on.

    Args:
        path: A CSV, Excel or Parquet file.

    Returns:
        The amounts over (portfolio, asset), and over `time` too if there are dates. The
        attributes say which columns were used and which were passed over.

    Raises:
        InputError: As for `read_book`; or a row is no amount of money, or the array would be too
            large. `read_book` takes those.
    """
    return _added_up(read_holdings(path, checked(options, HoldingsOptions)))


def _added_up(reading: BookReading) -> xr.DataArray:
    book = reading.book
    attrs = dict(book.attrs)
    rows = pd.DataFrame({name: book[name].to_numpy() for name in ("portfolio", "asset")})
    rows["amount"] = _money(book, dict(reading.used))
    if "date" in book:
        rows["time"] = book["date"].to_numpy()
    if book["amount"].isnull().all() and _currencies(book) > 1:
        attrs["amounts_in"] = "local"
    _warn_of_netting(book, rows)
    amounts = _amounts_of(attrs["source"], rows)
    return amounts.assign_coords(_descriptions(book)).assign_attrs(attrs)


def _currencies(book: xr.Dataset) -> int:
    return len({*book["currency"].to_numpy(), book.attrs.get("base_currency", "")} - {""})


def _money(book: xr.Dataset, headers: dict[str, str]) -> Floats:
    priced = book["quantity"] * book["price"] * book["multiplier"].fillna(1)
    # A price is in its asset's own currency, which the other rows' amounts may not be in.
    is_mixed = book["amount"].notnull().any() and book.attrs.get("amounts_in") != "local"
    money = book["amount"] if is_mixed and _currencies(book) > 1 else book["amount"].fillna(priced)
    unfit = (money.isnull() | ~book["kind"].isin(["amount", "cash", "quantity"])).to_numpy()
    if unfit.any():
        row = book.isel(row=int(unfit.argmax()))
        role = POSITION_KINDS[row["kind"].item()].needs[-1]
        raise InputError(
            f"{book.attrs['source']}, line {row['row'].item()}: {row['asset'].item()} is given by "
            f"{headers.get(role, role)!r}, which is not money. read_positions gives only amounts "
            "of money; use read_book"
        )
    return np.asarray(money.to_numpy())


def _warn_of_netting(book: xr.Dataset, rows: pd.DataFrame) -> None:
    """The array has no place for desks, so say when one's long cancels another's short."""
    position = [rows[name] for name in rows if name != "amount"]
    for name in map(str, book.coords):
        if read_header(name).role in ("group", "portfolio"):
            owners = pd.Series(book[name].to_numpy()).groupby(position).transform("nunique")
            signs = np.sign(rows["amount"]).groupby(position).transform("nunique")
            if (netted := (owners > 1) & (signs > 1)).any():
                warn(
                    f"{book.attrs['source']}: longs and shorts of different {name!r} are netted "
                    f"in {some_of(list(rows['asset'][netted].unique()))}; read_book keeps them "
                    "apart, for hierarchy="
                )


def _amounts_of(source: str, rows: pd.DataFrame) -> xr.DataArray:
    dims = [dim for dim in ("time", "portfolio", "asset") if dim in rows]
    codes, labels = zip(*(pd.factorize(rows[dim], sort=dim == "time") for dim in dims), strict=True)
    shape = [len(index) for index in labels]
    if math.prod(shape) > MAX_DENSE_POSITIONS:
        sizes = " by ".join(f"{size:,} ({dim})" for dim, size in zip(dims, shape, strict=True))
        raise InputError(
            f"{source}: an array of {sizes} is past the limit of {MAX_DENSE_POSITIONS:,} amounts. "
            "Use read_book, which keeps only the rows"
        )
    amounts = np.zeros(shape)
    np.add.at(amounts, codes, rows["amount"].to_numpy())
    if "time" in dims:
        stated = np.zeros(amounts.shape[:2], np.bool_)
        stated[codes[:2]] = True
        for date in range(1, len(amounts)):
            amounts[date, ~stated[date]] = amounts[date - 1, ~stated[date]]
    coords = {
        dim: index.to_numpy() if dim == "time" else index.to_numpy(str)
        for dim, index in zip(dims, labels, strict=True)
    }
    return xr.DataArray(amounts, coords=coords, dims=dims, name="amount")


def _descriptions(book: xr.Dataset) -> dict[str, tuple[str, Text]]:
    coords = {}
    for name in ("sector", "currency"):
        if name not in book.variables or not any(book[name].to_numpy()):
            continue
        cells = pd.Series(book[name].to_numpy())
        by_asset = cells.mask(cells == "").groupby(book["asset"].to_numpy(), sort=False)
        mixed = by_asset.nunique().loc[lambda counts: counts > 1]
        if len(mixed):
            raise InputError(
                f"{book.attrs['source']} gives {some_of(list(mixed.index))} more than one {name}"
            )
        coords[name] = ("asset", np.array(by_asset.first().fillna("").tolist(), str))
    return coords
