"""Read a book of positions from a table."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.options import Dialect
from panelvar._files.table import Table, read_table
from panelvar._files.vocabulary import ASSET_NAMES, DATE_NAMES

ONLY_PORTFOLIO = "portfolio"
_AMOUNT_NAMES = ("amount", "market_value", "exposure", "value", "notional", "position", "betrag")
_PORTFOLIO_NAMES = ("portfolio", "book", "fund", "account", "measurer")
_DESCRIPTIONS = {"sector": ("sector",), "currency": ("currency", "ccy")}


def read_positions(path: str | os.PathLike[str]) -> xr.DataArray:
    """Read a book of positions for `portfolio_risk`.

    The table has a row per position, with the columns `asset` and `amount` (money; negative for a
    short). `portfolio`, `date`, `sector` and `currency` are optional. The rows of one portfolio
    and date are its whole book from that close on. Rows of the same position are added up.

    Args:
        path: A CSV, Excel or Parquet file, in any dialect that `read_prices` reads.

    Returns:
        The amounts over (portfolio, asset), and over `time` too if there are dates.

    Raises:
        InputError: A column or a cell is missing or unreadable; the message names the line.
    """
    return positions_from_file(path, Dialect())


def positions_from_file(path: str | os.PathLike[str], dialect: Dialect) -> xr.DataArray:
    table = read_table(path, dialect, expect=(*_AMOUNT_NAMES, *ASSET_NAMES))
    amount = table.require("amounts of money", *_AMOUNT_NAMES)
    if table.has_percent(amount):
        raise InputError(f"{table.source}: the amounts are in per cent; give amounts of money")
    rows = pd.DataFrame({"amount": table.numbers(amount)})
    rows["asset"] = table.text(table.require("the assets' names", *ASSET_NAMES))
    portfolio, date = table.find(*_PORTFOLIO_NAMES), table.find(*DATE_NAMES)
    rows["portfolio"] = ONLY_PORTFOLIO if portfolio is None else table.text(portfolio)
    if date is not None:
        rows["time"] = table.dates(date)
    for name, cells in rows.items():
        empty = np.flatnonzero(cells.isna() | cells.isin(["", np.inf, -np.inf]))
        if len(empty):
            what = "date" if name == "time" else name
            raise InputError(f"{table.where(int(empty[0]))}: the {what} is missing")
    return _amounts_of(rows).assign_coords(_descriptions(table, rows["asset"]))


def _amounts_of(rows: pd.DataFrame) -> xr.DataArray:
    dims = [dim for dim in ("time", "portfolio", "asset") if dim in rows]
    codes, labels = zip(*(pd.factorize(rows[dim], sort=dim == "time") for dim in dims), strict=True)
    amounts = np.zeros([len(index) for index in labels])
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


def _descriptions(table: Table, assets: pd.Series) -> dict[str, tuple[str, NDArray[Any]]]:
    coords = {}
    for name, aliases in _DESCRIPTIONS.items():
        column = table.find(*aliases)
        if column is None:
            continue
        cells = pd.Series(table.text(column))
        by_asset = cells.mask(cells == "").groupby(assets, sort=False)
        mixed = by_asset.nunique().loc[lambda counts: counts > 1]
        if len(mixed):
            raise InputError(
                f"{table.source} gives {some_of(list(mixed.index))} more than one {name}"
            )
        coords[name] = ("asset", by_asset.first().fillna("").to_numpy(str))
    return coords
