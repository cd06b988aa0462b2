"""A book together with further rows, such as trades or a benchmark, which stay apart in one run."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._portfolio.book import Book, Terms
from panelvar._portfolio.exposures import Exposures, Netting
from panelvar._portfolio.hierarchy import Tree
from panelvar._portfolio.instruments import per_asset
from panelvar._portfolio.positions import AMOUNT, DV01, Holdings
from panelvar._types import Bools, Floats, Ints


def joined(book: Holdings, more: Holdings, portfolios: Ints, last_date: Any) -> Holdings:
    """The book's rows, and then the others, each in one of the book's `portfolios`.

    A column that the others lack is filled in where the book's rows of that asset agree on it.
    """
    labels, places = {"portfolio": book.labels["portfolio"]}, {}
    places["portfolio"] = np.append(book.places["portfolio"], portfolios)
    labels["asset"] = np.union1d(book.labels["asset"], more.labels["asset"])
    places["asset"] = np.searchsorted(
        labels["asset"], np.append(book.column("asset"), more.column("asset"))
    )
    until = None
    if book.until is not None or more.until is not None:
        sides = [_dates_of(side, last_date) for side in (book, more)]
        dates = labels["time"] = np.union1d(sides[0][0], sides[1][0])
        moved = [np.append(np.searchsorted(dates, own), len(dates)) for own, *_ in sides]
        places["time"], until = (
            np.concatenate([to[side[part]] for to, side in zip(moved, sides, strict=True)])
            for part in (1, 2)
        )
    numbers = {
        name: np.append(book.number(name), more.number(name))
        for name in book.numbers | more.numbers
    }
    columns = {name: _column(name, book, more) for name in book.columns | more.columns}
    columns["kind"] = np.append(_kinds(book), _kinds(more))
    variables = {name: xr.Variable("row", text) for name, text in columns.items()}
    return Holdings(labels, places, until, numbers, variables, book.attrs)


def _dates_of(side: Holdings, last_date: Any) -> tuple[NDArray[Any], Ints, Ints]:
    """Undated rows are of today."""
    if side.until is not None:
        return side.labels["time"], side.places["time"], side.until
    return np.array([last_date]), np.zeros(len(side), np.int64), np.ones(len(side), np.int64)


def _kinds(side: Holdings) -> NDArray[np.str_]:
    has_kinds = "kind" in side.columns and side.columns["kind"].dims == ("row",)
    return side.column("kind") if has_kinds else np.full(len(side), AMOUNT)


def _column(name: str, book: Holdings, more: Holdings) -> NDArray[np.str_]:
    own = book.column(name) if name in book.columns else np.full(len(book), "")
    if name in more.columns:
        return np.append(own, more.column(name))
    known = dict(zip(book.labels["asset"], per_asset(book, name, strict=False), strict=True))
    return np.append(own, np.array([known.get(asset, "") for asset in more.column("asset")], str))


def check_same_money(terms: Terms, more: Holdings, what: str) -> None:
    """The further rows were taken to state their money as the book does."""
    rules, series = terms.rules, terms.series
    base, amounts_in = (more.attrs.get(name) for name in ("base_currency", "amounts_in"))
    ours = rules.base_currency or max(series.currencies.tolist())
    if base and ours and base != ours:
        raise InputError(f"the amounts of {what} are in {base}, but the book's are in {ours}")
    in_money = more.column("asset")[more.is_kind(AMOUNT, DV01)]
    is_foreign = np.isin(series.assets, in_money) & (series.currencies != ours)
    if amounts_in not in (None, rules.amounts_in) and is_foreign.any():
        raise InputError(
            f"the amounts of {what} are in {amounts_in} currency, but the book's are in "
            f"{rules.amounts_in} currency; state both alike"
        )


def exposures_of(book: Book, chosen: Bools, groups: Ints | None = None) -> Exposures:
    """Tomorrow's, of some rows of the holdings: by node, or by each row's number in `groups`."""
    ledger, tree, date = book.terms.ledger, book.terms.tree, book.tomorrow
    kept, rows = chosen[ledger.source], ledger.rows
    ledger = replace(
        ledger, rows=rows._replace(linear=rows.linear * kept, curved=rows.curved * kept)
    )
    if groups is not None:
        each = np.arange(groups.max(initial=0) + 1)
        ledger = replace(ledger, leaf=groups[ledger.source])
        tree = Tree(each, np.full(len(each), -1), each[:, None])
    netting = Netting(ledger, ledger.runs(range(date, date + 1)), tree, book.size)
    return netting.exposures(book.on_eve("levels", date), book.on_eve("rates", date))


def combined(book: Book, first: Exposures, second: Exposures, times: Floats) -> Exposures:
    """For each portfolio, its entries in `first` plus so many `times` those in `second`."""
    shape = (len(times), book.size)
    totals = np.zeros((2, *shape))
    for total, own, added in zip(totals, first[2:], second[2:], strict=True):
        total[first.portfolio, first.series] = own
        cells, added = (second.portfolio, second.series), added * times[second.portfolio]
        net = total[cells] + added
        total[cells] = np.where(np.abs(net) < 1e-12 * np.abs(added), 0.0, net)  # mere rounding
    held = np.flatnonzero(totals.any(axis=0))
    linear, curved = (total.ravel()[held] for total in totals)
    return Exposures(held // book.size, held % book.size, linear, curved)


def repeated(held: Exposures, times: int) -> Exposures:
    """One portfolio's entries, as those of so many portfolios."""
    portfolio = np.repeat(np.arange(times), len(held.series))
    linear, curved = np.tile(held.linear, times), np.tile(held.curved, times)
    return Exposures(portfolio, np.tile(held.series, times), linear, curved)
