"""A book together with further rows, such as trades or a benchmark, which stay apart in one run."""

from dataclasses import replace

import numpy as np

from panelvar._errors import InputError
from panelvar._portfolio.book import Book, Terms
from panelvar._portfolio.exposures import Exposures, Netting
from panelvar._portfolio.hierarchy import Tree
from panelvar._portfolio.holdings import Holdings
from panelvar._series.instruments import CASH
from panelvar._types import Bools, Floats, Ints


def check_same_money(terms: Terms, more: Holdings, what: str) -> None:
    """The further rows were taken to state their money as the book does."""
    rules, series = terms.rules, terms.series
    base, amounts_in = more.base_currency, more.amounts_in
    ours = rules.base_currency or max(series.currencies.tolist())
    if base and ours and base != ours:
        raise InputError(f"the amounts of {what} are in {base}, but the book's are in {ours}")
    in_money = more.text("asset")[more.is_kind(lambda kind: not (kind.is_counted or kind is CASH))]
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
