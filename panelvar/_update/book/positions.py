"""A night's positions, held against those that the archive has."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelvar._archive.templates import days_of
from panelvar._errors import InputError, some_of, warn
from panelvar._files.tables.events import Repair
from panelvar._files.vocabulary import fold
from panelvar._panel.labels import day_numbers
from panelvar._portfolio.currencies import check_later_amounts
from panelvar._portfolio.holdings import (
    MONEY_ATTRS,
    VOLATILITY_SERIES,
    Holdings,
    held_from,
    held_throughout,
    one_after_another,
)
from panelvar._portfolio.market import LEAST_SPLIT, Splits
from panelvar._portfolio.preparing import share_growth
from panelvar._series.instruments import FIRST_QUOTES, NUMBER_COLUMNS
from panelvar._types import Bools, Floats
from panelvar._update.book.notices import Finding, Notice
from panelvar._update.book.tables import RUN_ENDED, ArchivedBook, named_series

_ASSET_COLUMNS = ("asset", VOLATILITY_SERIES)
_NO_PART_OF_A_POSITION = ("price_day", "price", "price_scale", *FIRST_QUOTES)
_LONGEST_LAG = 7  # calendar days after a split, in which a number near the old one lags it
_LARGE_SPLIT, _SMALL_TRADE = 0.6, 0.1  # in logs; 2-for-1 is 0.69

# Names


def renamed(
    holdings: Holdings, new_names: Mapping[str, str], rows: Bools | None = None
) -> Holdings:
    """Give series their new names, by the old ones, in all the rows or in some."""
    table, facts = holdings.table, holdings.asset_facts
    if new_names.keys().isdisjoint(named_series(holdings)):
        return holdings
    for name in table.columns.intersection(list(_ASSET_COLUMNS)):
        old = pd.Series(holdings.text(name), table.index)
        new = old.map(new_names).fillna(old)
        table = table.assign(
            **{name: pd.Categorical(new if rows is None else new.where(rows, old))}
        )
    facts = pd.concat([facts.rename(index=new_names), facts])
    idle = [new_names.get(n, n) for n in np.setdiff1d(holdings.assets, holdings.text("asset"))]
    assets = table["asset"].cat.set_categories(np.unique([*table["asset"].unique(), *idle]))
    facts = facts[~facts.index.duplicated()].reindex(assets.cat.categories)
    return replace(holdings, table=table.assign(asset=assets), asset_facts=facts)


def named_as_archived(
    new: Holdings,
    book: ArchivedBook,
    series: Collection[str],
    renames: Sequence[Repair],
    notices: list[Notice],
) -> Holdings:
    """Give positions the present names of the `series`, and the archive's spelling of its nodes.

    `renames` has all that are known, the earliest first. A file may be behind one or ahead of it.
    """
    day, old = days_of(book.panels)[-1], book.holdings
    for rename in renames:
        names = {rename.asset: rename.new_name}
        if rename.asset not in series:
            new = renamed(new, names)
        elif rename.new_name in series and new.dates is not None:  # the old name is another's now
            new = renamed(new, names, day_numbers(new.dates)[new.codes("start")] < rename.first)
    for rename in reversed(renames):
        if rename.new_name not in series and rename.asset in series:
            new = renamed(new, {rename.new_name: rename.asset})

    respelt = _spellings(set(new.assets.tolist()) - set(series), set(old.assets) & set(series))
    new = renamed(new, respelt)
    for column, archived in _levels(new, old, book.rules.hierarchy).items():
        labels = new.table[column].cat.categories
        own = _spellings(set(labels), set(old.table[archived].cat.categories))
        table = new.table.assign(**{column: new.table[column].cat.rename_categories(own)})
        new, respelt = replace(new, table=table), respelt | own
    for given, known in respelt.items():
        notices.append(
            Notice(Finding.RESPELT, known, day, f"is written {given!r} in the positions")
        )
    return new


def _spellings(given: set[Any], known: set[Any]) -> dict[str, str]:
    """Match new names with known ones that have gone, and differ only in case or spacing."""

    def by_letters(names: Iterable[Any]) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in names:
            letters = re.sub(r"[\s_.]|(?<=\w)-(?=\w)", "", str(name).casefold())
            found.setdefault(letters, []).append(name)
        return found

    new, gone = by_letters(given - known), by_letters(known - given)
    pairs = (new[key] + gone[key] for key in sorted(new.keys() & gone.keys()))
    return {pair[0]: pair[1] for pair in pairs if len(pair) == 2}


def _levels(new: Holdings, old: Holdings, hierarchy: Iterable[str]) -> dict[str, str]:
    """Return the columns that name the nodes, each with the archive's spelling of it."""
    wanted = {fold(f"{name}{ending}") for name in hierarchy for ending in ("", "_label")}
    archived = {fold(name): name for name in old.text_columns if fold(name) in wanted}
    columns = {name: archived[fold(name)] for name in new.text_columns if fold(name) in archived}
    return {"portfolio": "portfolio"} | columns


# One book after another


def joined(
    book: ArchivedBook, new: Holdings, archived_to: Any, restate: bool, notices: list[Notice]
) -> tuple[Holdings, bool]:
    """Return the book's positions followed by the `new` ones, and whether its past has changed.

    The `book` has the night's prices already, and ended on the date `archived_to` before.
    """
    time, splits = book.panels["time"].to_numpy(), book.splits_by_asset
    as_stated = restate and new.dates is not None
    of_run = time[days_of(book.panels) <= book.panels.attrs[RUN_ENDED]]
    old, new = held_throughout(book.holdings, of_run), held_from(new, time[-1])
    assert new.dates is not None
    if (new.dates.dtype.kind == "M") != (time.dtype.kind == "M"):
        raise InputError("the positions and the returns must both have dates, or both steps")
    _check_alike(old, new, book.rules.hierarchy)
    check_later_amounts(old, new, book.rules)
    notices += _regrouped(old, new, book.rules.hierarchy, days_of(book.panels)[-1])
    new = _counted_before_splits(old, new, splits, as_stated, notices)
    whole = _followed_by(old, new)
    if new.dates is None or new.dates[0] >= archived_to:
        return whole, False
    changes = _first_changes(old, whole, splits, book.rules.hierarchy)
    changes = changes[changes < day_numbers(np.array([archived_to]))[0]]
    fate = "were applied" if restate else "count from the archive's last close, unless --restate"
    for portfolio, day in changes.items():
        detail = f"has positions that differ from the archived ones of that date, and {fate}"
        notices.append(Notice(Finding.RESTATED_POSITIONS, str(portfolio), day, detail))
    if restate or changes.empty:
        return whole, not changes.empty
    return _followed_by(old, _no_earlier_than(new, archived_to)), False


def _followed_by(old: Holdings, new: Holdings) -> Holdings:
    """Join two books, and forget an asset that only the rows which are replaced had."""
    whole = one_after_another([old, new])
    had = [*old.table["asset"].unique()]
    gone = np.setdiff1d(had, [*whole.table["asset"].unique(), *new.assets])
    table = whole.table.assign(asset=whole.table["asset"].cat.remove_categories(gone))
    return replace(whole, table=table, asset_facts=whole.asset_facts.drop(list(gone)))


def _check_alike(old: Holdings, new: Holdings, hierarchy: Iterable[str]) -> None:
    """Refuse new positions whose currency, hierarchy or portfolios do not fit the old ones."""
    for name in MONEY_ATTRS:
        then, now = getattr(old, name), getattr(new, name)
        if then != now and ((then and now) or (name, now) == ("amounts_in", "local")):
            raise InputError(f"the new positions have {name} {now}, and the archived ones do not")
    had = set(map(fold, old.text_columns)) - set(map(fold, [*new.text_columns, *new.asset_facts]))
    if lacking := [n for n in hierarchy if {fold(n), fold(f"{n}_label")} & had]:
        raise InputError(f"the new positions lack {some_of(lacking)}, which the hierarchy needs")
    before, given = old.portfolios.tolist(), new.portfolios.tolist()
    absent = [name for name in before if name not in given]
    if absent == before:
        raise InputError(
            f"the new positions are of {some_of(given)}, and the archive's of {some_of(before)}; "
            "they would be held side by side, so name them alike"
        )
    if absent:
        warn(f"the new positions lack {some_of(absent)}, which go on as they were last given")


def _regrouped(old: Holdings, new: Holdings, hierarchy: Iterable[str], day: int) -> list[Notice]:
    """Name each node that has gone, while a new one holds most of its assets.

    A limit on it would pass on what is left under the old name.
    """
    notices, is_held = [], old.is_current()
    for column, archived in _levels(new, old, hierarchy).items():
        before = pd.Series(old.text("asset")[is_held]).groupby(old.text(archived)[is_held]).agg(set)
        after = pd.Series(new.text("asset")).groupby(new.text(column)).agg(set)
        for name, assets in before.drop(after.index, errors="ignore").items():
            for heir, held in after.drop(before.index, errors="ignore").items():
                if 2 * len(assets & held) > len(assets):
                    detail = f"is not in the positions, and the new {heir} holds most of its assets"
                    notices.append(Notice(Finding.REGROUPED, str(name), day, detail))
    return notices


def _counted_before_splits(
    old: Holdings, new: Holdings, splits: Splits, as_stated: bool, notices: list[Notice]
) -> Holdings:
    """Carry through a split the holdings whose number of shares has not followed it.

    That is the number that was last given before the split, or just after it nearly that number.
    Such rows keep the day on which it was counted, and any market value that a share had then.
    Rows that are taken `as_stated` are only named.
    """
    keys = ["portfolio", "asset", "strike"]

    def counts(book: Holdings) -> pd.DataFrame:
        days, is_valued = book.price_days(0)[0], book.is_kind(lambda kind: kind.is_amount)
        size = np.abs(book.number("quantity") * book.number("multiplier", 1))
        columns = {name: book.text(name) for name in keys[:2]} | {
            "strike": book.number("strike", 0),
            "size": size,
            "value": np.abs(book.number("amount", 0)) * is_valued,
            "day": days,
            "growth": np.log(share_growth(book, days, splits)),
            "growth_before": np.log(share_growth(book, days - _LONGEST_LAG, splits)),
        }
        has_shares = is_valued | book.is_kind(lambda kind: bool(kind.grows_with_split))
        return pd.DataFrame(columns)[has_shares & (size > 0)]

    given, archived = counts(new), counts(replace(old, table=old.table[old.is_current()]))
    totals = {"size": "sum", "value": "sum", "day": "min", "growth": "first"}
    then = archived.groupby(keys).agg(totals)
    sums = given.groupby([*keys, "day"])[["size", "value"]].transform("sum")
    now = given.assign(**sums).join(then.add_suffix("_then"), keys)
    split = (now["growth_then"] - now["growth"]).where(now["day_then"] < now["day"], 0)
    traded = abs(np.log(now["size"] / now["size_then"]))
    is_near = (split != 0) & (traded == 0) | (abs(split) > LEAST_SPLIT) & (traded < abs(split) / 4)
    is_fresh = (now["growth_before"] != now["growth"]) & (abs(split) > _LARGE_SPLIT)
    is_carried = is_near & ((traded == 0) | is_fresh & (traded < _SMALL_TRADE)) & (not as_stated)
    # A first market value is taken as it is, since nothing says at which price it was struck.
    is_carried &= (now["value"] == 0) | (now["value_then"] > 0)
    details = {
        Finding.CARRIED_THROUGH_SPLIT: "has the shares that it had before its split, and they were "
        "carried through that. If they were traded, give dated positions with --restate",
        Finding.MAY_PREDATE_SPLIT: "has about the number of shares that it had before its split, "
        "which is booked as a trade. If they were counted before it, date the positions so",
    }
    for finding, chosen in zip(details, (is_carried, is_near & ~is_carried), strict=True):
        latest = now[chosen & new.is_current()[now.index]].groupby("asset")["day"].max()
        notices += [
            Notice(finding, str(name), day, details[finding]) for name, day in latest.items()
        ]
    if not is_carried.any():
        return new
    days = now["day_then"][is_carried].reindex(new.table.index)
    table = new.table.assign(price_day=days.fillna(pd.Series(new.number("price_day"))))
    if "price" in table:  # which may be of either side of the split
        table["price"] = table["price"].where(days.isna())
    if "amount" in table:
        scale = now["value_then"] / now["size_then"] * now["size"] / now["value"]
        table["amount"] *= scale[is_carried & (now["value"] > 0)].reindex(table.index).fillna(1)
    return replace(new, table=table)


def _first_changes(
    old: Holdings, new: Holdings, splits: Splits, hierarchy: Iterable[str]
) -> pd.Series:
    """Return the first day at whose close each portfolio holds something else in `new`.

    `new` has all the columns of `old`. A portfolio is the sum of its rows' hashes.
    """
    events = []
    for book, sign in ((old, -1), (new, 1)):
        assert book.dates is not None
        numbers: dict[str, Floats] = {
            name: book.number(name, 1.0 if name == "multiplier" else 0.0)
            for name in NUMBER_COLUMNS
            if name not in _NO_PART_OF_A_POSITION
        }
        numbers["quantity"] *= share_growth(book, book.price_days(0)[0], splits)
        names = ["asset", "put_call", *_levels(old, old, hierarchy)]
        rows = pd.DataFrame(numbers).astype(np.float32).assign(**{n: book.text(n) for n in names})
        hashes = (pd.util.hash_pandas_object(rows, index=False).to_numpy() >> 24).astype(np.int64)
        days = np.append(day_numbers(book.dates), np.iinfo(np.int32).max)
        for column, direction in (("start", sign), ("until", -sign)):
            change = {"day": days[book.codes(column)], "hash": direction * hashes}
            events.append(rows[["portfolio"]].assign(**change))
    sums = pd.concat(events).groupby(["portfolio", "day"]).sum().reset_index()
    return sums[sums["hash"] != 0].groupby("portfolio")["day"].min()


def _no_earlier_than(holdings: Holdings, date: Any) -> Holdings:
    """Return dated positions as they stand from a date's close on. Each keeps its day of count."""
    assert holdings.dates is not None
    dates = np.unique(np.maximum(holdings.dates, date))
    codes = np.append(dates.searchsorted(np.maximum(holdings.dates, date)), -1)
    start, until = (codes[holdings.codes(name)] for name in ("start", "until"))
    is_earlier = holdings.dates[holdings.codes("start")] < date
    table = holdings.table.assign(
        start=pd.Categorical.from_codes(start, pd.Index(dates)),
        until=pd.Categorical.from_codes(until, pd.Index(dates)),
        price_day=np.where(is_earlier, holdings.price_days(0)[0], holdings.number("price_day")),
    )
    return replace(holdings, table=table[start != until].reset_index(drop=True))
