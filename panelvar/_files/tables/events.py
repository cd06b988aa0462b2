"""Read the tables that ask for repairs: splits, dividends and renames, and findings."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from panelvar._errors import InputError, some_of, warn
from panelvar._files.cells.clocks import UTC
from panelvar._files.cells.dates import NO_DATE, is_date
from panelvar._files.cells.numbers import is_missing
from panelvar._files.cells.text import Text, cells_where
from panelvar._files.finder import Table
from panelvar._files.options import Dialect, PathLike, option
from panelvar._files.tables import corporate_actions
from panelvar._files.tables.corporate_actions import (
    CONFIRMED,
    STATED,
    Action,
    ActionTable,
    is_same_size,
    numbers_in,
)
from panelvar._files.tables.table import read_table
from panelvar._files.vocabulary import ASSET_NAMES, DATE_NAMES, fold, keys_of
from panelvar._series.subunits import SUBUNIT_SPELLINGS, SUBUNITS
from panelvar._types import Ints

TableLike: TypeAlias = PathLike | pd.DataFrame

READ_ATTR = "panelvar_read"
"""The attribute by which the Dataset of `read_panel` is known. Its repairs are in `repairs`."""

_ASSET_NAMES = (*ASSET_NAMES, "old_name", "old_ticker", "old_symbol")
_EX_DATE_NAMES = keys_of("""
    ex_date ex_dividend_date ex_div_date ex_split_date ex_rights_date exdt ex_day ex_tag ex_eff_date
    execution_date
""")
_EVENT_DATE_NAMES = (*_EX_DATE_NAMES, *DATE_NAMES, "split_date", "event_date", "action_date")
_RENAME_NAMES = ("new_name", "new_ticker", "new_symbol", "new_asset", "renamed_to", "rename")
_START_NAMES = ("date", "start", "from", *DATE_NAMES, "start_date", "from_date", "date_from")
_END_NAMES = keys_of("end end_date to until till through to_date date_to last_date")
_EVENT_IDS = keys_of("event_id action_id corporate_action_id ca_id dividend_id id")
_OWN_PAYMENT = (*_EVENT_IDS, *keys_of("pay_date payment_date payable_date record_date"))
NEAR, SETTLEMENT = 5, 25
"""Calendar days between the listings of one ex-date, and from it to a record or pay date."""
_MIDNIGHT_IN_TOKYO = 15 * 60  # in UTC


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
    basis: str = ""
    """What the table says besides the size. `stated`: which way a split goes, or that a dividend
    may be another payment than an equal one. `implied`: the table's way of writing says that the
    ratio is new shares for old. `bonus`: the ratio is that of a bonus issue, for which vendors have
    several conventions. `confirmed`: it counts as written, whatever the prices do."""
    commit: int = 0
    """The commit since which an archive has kept it, or 0 if it is given now."""


def read_events(
    events: TableLike,
    assets: Sequence[str],
    dialect: Dialect | None = None,
    others: Sequence[str] = (),
    currencies: Mapping[str, str] | None = None,
) -> list[Repair]:
    """Return all the splits, dividends and renames. Warn of any not of `assets` or `others`.

    `currencies` has those that the prices are known to be in, by asset.
    """
    table = _table(events, "events", dialect)
    written, of_names = _names(table, assets), table.find(*_RENAME_NAMES)
    table.refuse(written == "", "the asset is missing")
    names, days = written.tolist(), _days(table, _EVENT_DATE_NAMES).tolist()
    renames = [] if of_names is None else _renames(table, of_names, names, days)
    held = with_other_names([*assets, *others], renames)
    if retyped := _retyped(set(names), held):
        names = [retyped.get(name, name) for name in names]
    used = {table.find(*_ASSET_NAMES), table.find(*_EVENT_DATE_NAMES), of_names}
    reader = ActionTable(table, cells_where(written, {*held, *retyped}.__contains__), used)
    if not reader.has_events and of_names is None:
        table.require("splits or dividends", "split_ratio")
    quoted_in = dict.fromkeys(held, "") | dict(currencies or {})
    actions = _in_currency_of_prices(table, names, sorted(reader.actions), quoted_in)
    _refuse_amended(table, names, days, [one for one in actions if names[one.row] in quoted_in])
    repairs = [
        Repair(names[row], action, days[row], days[row], amount, "", basis)
        for row, action, amount, basis, _ in _each_once(table, names, days, actions)
    ]
    _warn_of_unknown(repairs + renames, held, table.source)
    return repairs + renames


def _retyped(names: set[str], assets: list[str]) -> dict[str, str]:
    """Return the one asset that each name stands for, if it was only typed in another way.

    Mixed case may mean another share: BCpC is a preferred one of BC, and BCPC another company.
    """
    by_fold = defaultdict(list)
    for asset in assets:
        by_fold[fold(asset)].append(asset)
    unknown = (name for name in names.difference(assets) if not re.search("[A-Z][a-z][A-Z]", name))
    return {name: by_fold[fold(name)][0] for name in unknown if len(by_fold[fold(name)]) == 1}


def _renames(table: Table, column: int, names: list[str], days: list[int]) -> list[Repair]:
    new_names: dict[tuple[str, int], str] = {}
    for row, new in enumerate(table.text(column).tolist()):
        name = names[row]
        if new not in ("", name) and new_names.setdefault((name, days[row]), new) != new:
            raise InputError(f"{table.where(row)} gives {name} a second new name on one date")
    return [
        Repair(name, "rename", day, day, new_name=new) for (name, day), new in new_names.items()
    ]


def _refuse_amended(table: Table, names: list[str], days: list[int], actions: list[Action]) -> None:
    """Refuse the rows of one dividend, by its identifier, that differ in size or by weeks."""
    column = table.find(*_EVENT_IDS)
    if column is None or column == table.find(*_ASSET_NAMES):
        return
    ids, versions = table.text(column).tolist(), defaultdict(list)
    for action in actions:
        if action.action == "dividend" and action.basis != CONFIRMED:
            versions[names[action.row], ids[action.row], action.is_extra].append(action)
    for (name, identifier, _), (first, *others) in versions.items():
        apart = max((abs(days[other.row] - days[first.row]) for other in others), default=0)
        agree = all(is_same_size("dividend", first.amount, other.amount) for other in others)
        # An identifier that stays the same over months is the asset's.
        if (apart > NEAR or not agree) and apart <= SETTLEMENT and not is_missing(identifier):
            raise InputError(
                f"{table.where(others[-1].row)} lists {name}'s dividend {identifier} a second "
                "time, with another amount or date. Keep the row that is right; if both were paid, "
                f"take out the column {table.names[column]!r}"
            )


def _each_once(
    table: Table, names: list[str], days: list[int], actions: list[Action]
) -> list[Action]:
    """Leave out what repeats an event of the same asset and day, and refuse what contradicts it.

    The prices will say whether a split and a bonus are one event, and so too two equal dividends
    that the table tells apart by an identifier or a day of payment.
    """
    occasions = [(names[action.row], days[action.row], action.action) for action in actions]
    if len(set(occasions)) == len(actions):
        return actions
    by_day: dict[tuple[str, int, str], list[Action]] = defaultdict(list)
    marks = [table.text(column) for column in map(table.find, _OWN_PAYMENT) if column is not None]

    def are_told_apart(*rows: int) -> bool:
        return any(len({mark[row] for row in rows} - {""}) > 1 for mark in marks)

    for occasion, action in zip(occasions, actions, strict=True):
        earlier = by_day[occasion]
        if not earlier or action.basis == CONFIRMED:
            earlier.append(action)
            continue
        equal = [one for one in earlier if is_same_size(action.action, one.amount, action.amount)]
        alike = [one for one in equal if one.is_extra == action.is_extra]
        if action.action == "split":
            if not any(one.is_extra == action.is_extra for one in earlier):
                earlier.append(action)
            elif not alike:
                raise InputError(
                    f"{table.where(action.row)} splits {names[action.row]} a second time on one "
                    "date, at another ratio. Keep one row, with the ratio of the whole day"
                )
        elif not equal or action.basis == STATED:
            earlier.append(action)
        elif not alike:  # a regular and a special one
            earlier.remove(equal[0])
            earlier += [one._replace(basis=CONFIRMED) for one in (equal[0], action)]
        elif all(are_told_apart(one.row, action.row) for one in alike):
            earlier.append(action._replace(basis=STATED))
    return [action for own in by_day.values() for action in own]


def _in_currency_of_prices(
    table: Table, names: list[str], actions: list[Action], currencies: Mapping[str, str]
) -> list[Action]:
    """Bring dividends from pounds to pence or back, and refuse those in another currency.

    `currencies` has each held asset's, or "" if it is not known. Its dividends must then at least
    agree with one another.
    """
    column = table.find("currency", "ccy", "dividend_currency", "currency_code", "währung")
    if column is None:
        return actions
    cells, converted = table.text(column).tolist(), []
    first_seen: dict[str, str] = {}
    for action in actions:
        name, paid_in = names[action.row], cells[action.row]
        if action.action == "dividend" and name in currencies and not is_missing(paid_in):
            quoted_in = currencies[name] or first_seen.setdefault(name, paid_in)
            (paid, paid_per), (quoted, quoted_per) = map(_main_currency, (paid_in, quoted_in))
            if paid != quoted or (paid_per != quoted_per and not currencies[name]):
                whose = "prices are" if currencies[name] else "first dividend is"
                raise InputError(
                    f"{table.where(action.row)}: the currency of this dividend is {paid_in}, and "
                    f"{name}'s {whose} in {quoted_in}. Give it in the currency of the prices"
                )
            action = action._replace(amount=action.amount * (quoted_per / paid_per))
        converted.append(action)
    return converted


def _main_currency(code: str) -> tuple[str, int]:
    """Return a currency, and how many of the code's units make one of it."""
    subunit = SUBUNIT_SPELLINGS.get(code)
    return (SUBUNITS[subunit], 100) if subunit else (code.upper(), 1)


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
    names, firsts = _names(table, assets).tolist(), _days(table, _START_NAMES)
    names = ["" if name == "(all)" else name for name in names]  # as `check` prints it
    end = table.find(*_END_NAMES)
    if end is None:
        _warn_of_other_dates(table)
    lasts = firsts if end is None else table.days(end)
    lasts = np.where(np.isnan(lasts), firsts, lasts)
    column = table.find("kind")
    kinds = [""] * len(table) if column is None else [k.lower() for k in table.text(column)]
    of_ratios = table.find("split_ratio")
    ratios = np.ones(len(table))
    if of_ratios is not None:
        written = numbers_in(table, of_ratios, np.ones(len(table), bool), "a split ratio")[0]
        ratios = np.where(written > 0, written, 1)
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
    expected = (*corporate_actions.NAMES, *_RENAME_NAMES, *_EX_DATE_NAMES)
    return read_table(given, dialect, what=what, expect=expected)


def _names(table: Table, assets: Sequence[str]) -> Text:
    if len(assets) == 1 and table.find(*_ASSET_NAMES) is None:
        return np.full(len(table), assets[0])
    return table.text(table.require("the assets", *_ASSET_NAMES))


def _days(table: Table, aliases: Sequence[str]) -> Ints:
    moments = table.moments(table.require("the dates", *aliases))
    table.refuse(moments.days == NO_DATE, "the date is missing")
    is_late = [
        c is not None and c.zone == UTC and c.minutes >= _MIDNIGHT_IN_TOKYO for c in moments.clocks
    ]
    if any(is_late):
        table.refuse(
            np.array(is_late)[moments.codes],
            "a time this late in UTC is the next day in Asia; give the market's "
            f"{option('timezone')}, or write its own dates",
        )
    return np.asarray(moments.days, np.int64)


def _warn_of_unknown(repairs: list[Repair], assets: Sequence[str], source: str) -> None:
    known = {"", *assets}
    if unknown := list(dict.fromkeys(r.asset for r in repairs if r.asset not in known)):
        warn(f"{source} names assets that have no prices here: {some_of(unknown)}")
