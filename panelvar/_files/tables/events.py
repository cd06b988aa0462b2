"""Read the tables that ask for repairs: splits, dividends and renames, and findings."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from panelvar._errors import InputError, some_of, warn
from panelvar._files.cells.dates import is_date
from panelvar._files.cells.numbers import is_missing
from panelvar._files.finder import Table
from panelvar._files.options import Dialect, PathLike
from panelvar._files.tables.table import read_table
from panelvar._files.vocabulary import ASSET_NAMES, DATE_NAMES, keys_of
from panelvar._types import Floats, Ints

TableLike: TypeAlias = PathLike | pd.DataFrame

READ_ATTR = "panelvar_read"
"""The attribute by which the Dataset of `read_panel` is known. Its repairs are in `repairs`."""

_ASSET_NAMES = (*ASSET_NAMES, "old_name", "old_ticker", "old_symbol")
_SPLIT_NAMES = ("split_ratio", "split", "splits", "stock_splits", "split_factor", "ratio")
_DIVIDEND_NAMES = ("dividend", "dividends", "ex_dividend", "dividend_amount", "div_cash", "div")
_RENAME_NAMES = ("new_name", "new_ticker", "new_symbol", "new_asset", "renamed_to", "rename")
_START_NAMES = ("date", "start", "from", *DATE_NAMES, "start_date", "from_date", "date_from")
_END_NAMES = keys_of("end end_date to until till through to_date date_to last_date")
_SHARES = re.compile(r"(\d+(?:\.\d+)?)\s*(?::|/|-?\s*for\s*-?)\s*(\d+(?:\.\d+)?)", re.IGNORECASE)


class Repair(NamedTuple):
    """One change that a table of events or a mask asks for."""

    asset: str
    """Empty for every asset."""
    action: str
    """split, dividend, rename, blank (the days' values), weekends (likewise), level (the move)."""
    first: int
    last: int
    """Days since 1970."""
    amount: float = np.nan
    new_name: str = ""
    is_recalled: bool = False
    """Whether an archive kept it, so that no one has said that these data need it."""


def read_events(
    events: TableLike,
    assets: Sequence[str],
    dialect: Dialect | None = None,
    others: Sequence[str] = (),
) -> list[Repair]:
    """Return all the splits, dividends and renames. Warn of any not of `assets` or `others`."""
    table = _table(events, "events", dialect)
    splits, dividends = table.find(*_SPLIT_NAMES), table.find(*_DIVIDEND_NAMES)
    renames = table.find(*_RENAME_NAMES)
    if splits is None and dividends is None and renames is None:
        table.require("splits or dividends", "split_ratio")
    new_names = [""] * len(table) if renames is None else table.text(renames).tolist()
    names, days = _names(table, assets), _days(table, ("ex_date", *DATE_NAMES))
    table.refuse(np.array(names, str) == "", "the asset is missing")
    ratios = _ratios(table, splits)
    amounts = np.zeros(len(table)) if dividends is None else table.numbers(dividends)
    if dividends is not None and table.has_percent(dividends):
        raise InputError(f"{table.source}: a dividend is money per share, not a percentage")
    repairs: list[Repair] = []
    seen = set()
    renamed: dict[tuple[str, int], str] = {}
    for row, (name, day) in enumerate(zip(names, days.tolist(), strict=True)):
        if amounts[row] < 0 or np.isinf(amounts[row]):
            raise InputError(f"{table.where(row)}: a dividend cannot be {amounts[row]:g}")
        if amounts[row] > 0:
            repairs.append(Repair(name, "dividend", day, day, amounts[row]))
        if ratios[row] != 1:
            if (name, day) in seen:
                raise InputError(f"{table.where(row)} splits {name} a second time on one date")
            seen.add((name, day))
            repairs.append(Repair(name, "split", day, day, ratios[row]))
        if new_names[row] not in ("", name):
            if renamed.setdefault((name, day), new_names[row]) != new_names[row]:
                raise InputError(f"{table.where(row)} gives {name} a second new name on one date")
            repairs.append(Repair(name, "rename", day, day, new_name=new_names[row]))
    _warn_of_unknown(repairs, with_other_names([*assets, *others], repairs), table.source)
    return repairs


def with_other_names(assets: Sequence[str], repairs: Sequence[Repair]) -> list[str]:
    """Return the assets, and all that they were or will be called."""
    known = dict.fromkeys(assets)
    pairs = [(r.asset, r.new_name) for r in repairs if r.action == "rename"]
    while linked := [pair for pair in pairs if (pair[0] in known) != (pair[1] in known)]:
        known |= dict.fromkeys(name for pair in linked for name in pair)
    return list(known)


def read_mask(
    mask: TableLike,
    assets: Sequence[str],
    actions: Mapping[str, str | None],
    dialect: Dialect | None = None,
    others: Sequence[str] = (),
) -> list[Repair]:
    """Return the repairs that a mask asks for. Warn of any not of `assets` or `others`.

    `actions` gives the repair for each kind of finding, or None if it has none.
    """
    table = _table(mask, "mask", dialect)
    names, firsts = _names(table, assets), _days(table, _START_NAMES)
    names = ["" if name == "(all)" else name for name in names]  # as `check` prints it
    end = table.find(*_END_NAMES)
    if end is None:
        _warn_of_other_dates(table)
    lasts = firsts if end is None else table.days(end)
    lasts = np.where(np.isnan(lasts), firsts, lasts)
    column = table.find("kind")
    kinds = [""] * len(table) if column is None else [k.lower() for k in table.text(column)]
    ratios = _ratios(table, table.find("split_ratio"))
    repairs = []
    for row, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        if lasts[row] < firsts[row]:
            raise InputError(f"{table.where(row)} ends before it starts")
        if kind and kind not in actions:
            known = ", ".join(actions)
            raise InputError(f"{table.where(row)}: kind must be empty or one of {known}")
        action = "split" if ratios[row] != 1 else actions.get(kind) or "blank"
        if not name and action in ("split", "level"):
            raise InputError(f"{table.where(row)}: the asset is missing")
        if not kind or actions[kind]:
            repairs.append(Repair(name, action, int(firsts[row]), int(lasts[row]), ratios[row]))
    _warn_of_unknown(repairs, [*assets, *others], table.source)
    return list(dict.fromkeys(repairs))


def _warn_of_other_dates(table: Table) -> None:
    for column, name in enumerate(table.names):
        if column != table.find(*_START_NAMES) and any(map(is_date, table.text(column).tolist())):
            warn(
                f"{table.source}: the dates under {name!r} are passed over, so each row masks one "
                "day. If they are the last days to mask, name the column 'end'"
            )


def _table(given: TableLike, what: str, dialect: Dialect | None) -> Table:
    expected = (*_SPLIT_NAMES, *_DIVIDEND_NAMES, *_RENAME_NAMES, "kind")
    return read_table(given, dialect, what=what, expect=expected)


def _names(table: Table, assets: Sequence[str]) -> list[str]:
    if len(assets) == 1 and table.find(*_ASSET_NAMES) is None:
        return [assets[0]] * len(table)
    return list(table.text(table.require("the assets", *_ASSET_NAMES)).tolist())


def _days(table: Table, aliases: Sequence[str]) -> Ints:
    return table.dates(table.require("the dates", *aliases)).astype("M8[D]").astype(np.int64)


def _ratios(table: Table, column: int | None) -> Floats:
    """Return each row's new shares for one old. Vendors write 1, 0 or nothing for no split."""
    if column is None:
        return np.ones(len(table))
    cells = table.text(column).tolist()
    if any(_SHARES.fullmatch(cell) for cell in cells):
        ratios = np.array([_ratio(cell, table.where(row)) for row, cell in enumerate(cells)])
    else:
        ratios = table.numbers(column)
    if (wrong := (ratios < 0) | np.isinf(ratios)).any():
        row = int(wrong.argmax())
        raise InputError(f"{table.where(row)}: a split ratio cannot be {cells[row]}")
    return np.where(ratios > 0, ratios, 1.0)


def _ratio(cell: str, where: str) -> float:
    shares = _SHARES.fullmatch(cell)
    if shares and float(shares[1]) and float(shares[2]):
        return float(shares[1]) / float(shares[2])
    if is_missing(cell):
        return 1
    if re.fullmatch(r"\d+(\.\d+)?(e0)?", cell):
        return float(cell)
    raise InputError(f"{where}: {cell!r} is not a split ratio, such as 2, 3:2 or 1-for-10")


def _warn_of_unknown(repairs: list[Repair], assets: Sequence[str], source: str) -> None:
    known = {"", *assets}
    if unknown := list(dict.fromkeys(r.asset for r in repairs if r.asset not in known)):
        warn(f"{source} names assets that have no prices here: {some_of(unknown)}")
