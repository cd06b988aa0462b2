"""What trades would do to tomorrow's risk: all of them together, and each on its own."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.holdings.identity import ONLY_PORTFOLIO
from panelvar._models.registry import Models
from panelvar._panel.bridge import Results, as_returns
from panelvar._panel.quality import Quality
from panelvar._portfolio.answers import Answer
from panelvar._portfolio.currencies import refuse_unclear_amounts
from panelvar._portfolio.exposures import Exposures
from panelvar._portfolio.hedging import HedgeSearch
from panelvar._portfolio.holdings import Holdings, PositionsLike, as_holdings, with_further_rows
from panelvar._portfolio.joining import check_same_money, combined, exposures_of, repeated
from panelvar._portfolio.next_day import NextDay
from panelvar._portfolio.options import ForecastOptions, for_forecasting
from panelvar._portfolio.preparing import prepare
from panelvar._types import Floats, Ints, PanelLike

_GROUPING = ("trade", "candidate", "hedge")
_CANDIDATES_AT_ONCE = 256
_SHARES = ("proxied_share", "uncovered_share")
_OF_EACH_TRADE = {
    "trade_value_at_risk": "one-day Value at Risk of the portfolio with this trade alone",
    "trade_expected_shortfall": "one-day Expected Shortfall of the portfolio with this trade alone",
    "best_expected_shortfall": "one-day Expected Shortfall with best_size times the trade",
    "saving": "Expected Shortfall before, less best_expected_shortfall",
}


def what_if(
    returns: PanelLike,
    positions: PositionsLike,
    trades: PositionsLike,
    models: Models,
    levels: float | Iterable[float] = (0.975, 0.99),
    **options: Unpack[ForecastOptions],
) -> xr.Dataset:
    """Tomorrow's one-day VaR and ES before and after some trades, and the best size of each.

    The figures are those that `portfolio_risk` gives for the new book. No daily history is made,
    so they come much sooner. The result is computed at once.

    Args:
        returns: As for `portfolio_risk`, with the series that are traded.
        positions: As for `portfolio_risk`. Of dated positions, the last are taken.
        trades: What is added to the book, in any form that positions have; a sale is negative.
            Each row is a candidate, unless a column `trade` gives several rows one name. If the
            book has several portfolios, each trade names its own. If it has one, any other names
            of portfolios, such as a DataFrame's columns, are those of candidates.
        models: As for `portfolio_risk`.
        levels: Confidence levels, such as 0.99.
        **options: Those of `portfolio_risk`, but for `benchmark` and those of a horizon.

    Returns:
        `value_at_risk` and `expected_shortfall` over (model, level, asset, when), where `when` is
        `before` or `after` all the trades; also `quality` and the shares that are proxied or
        uncovered. Over (model, level, trade), for the whole portfolio with one candidate alone:
        `trade_value_at_risk`, `trade_expected_shortfall`, the multiple `best_size` of the trade
        that minimises ES, that `best_expected_shortfall`, and the `saving`. The last three are
        missing if the trade has no effect, or if more of it is always better.

    Raises:
        InputError: As `portfolio_risk` does, or a trade's portfolio is not one of the book's.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> moves = np.log1p(np.arange(-125, 125) / 1000)
        >>> returns = pd.DataFrame({"A": moves, "B": moves})
        >>> change = what_if(returns, {"A": 3000}, {"B": -1000}, "hs250", 0.99)
        >>> change.value_at_risk.values.ravel().round(), round(change.best_size.item(), 6)
        (array([369., 246.]), 3.0)
    """
    settings, holdings, data = for_forecasting(returns, positions, models, levels, options)
    orders = _undated(as_holdings(trades, settings.book.hierarchy if settings.book else ()))
    portfolios, candidates, names = _candidates(orders, holdings.portfolios)
    panel = as_returns(returns)
    both = with_further_rows(holdings, orders, portfolios, panel["time"].to_numpy()[-1])
    run = prepare(settings, both, replace(data, returns=panel))
    if holdings.amounts_in is None:
        refuse_unclear_amounts(orders, run.terms.rules.base_currency, "the trades")
    book, tree, ledger = run.book(), run.terms.tree, run.terms.ledger
    check_same_money(run.terms, orders, "the trades")

    is_trade = np.arange(len(both)) >= len(holdings)
    before, after = exposures_of(book, ~is_trade), book.exposures(book.tomorrow)
    each = exposures_of(book, is_trade, np.append(np.zeros(len(holdings), np.int64), candidates))
    roots, rows = np.zeros(len(names), np.int64), is_trade[ledger.source]
    roots[candidates[ledger.source[rows] - len(holdings)]] = tree.lineage[ledger.leaf[rows], 0]
    results: dict[str, list[Any]] = defaultdict(list)
    for model in settings.models:
        next_day = NextDay(book, model)
        figures = [next_day.measure(held, book.portfolios) for held in (before, after)]
        for name in ("value_at_risk", "expected_shortfall", "quality", *_SHARES):
            results[name].append(np.stack([getattr(one, name) for one in figures], axis=-1))
        of_trades = _each_alone(next_day, before, each, roots, figures[0].expected_shortfall)
        for name, values in of_trades.items():
            results[name].append(values)
    for marks in results["quality"]:
        marks[book.across_a_split(book.tomorrow)] |= np.uint16(Quality.SUSPECT_MOVE)

    answer, dims = Answer(run, "Tomorrow's risk before and after trades"), "model level asset when"
    answer.money("value_at_risk", dims, results["value_at_risk"], "one-day Value at Risk")
    shortfall = results["expected_shortfall"]
    answer.money("expected_shortfall", dims, shortfall, "one-day Expected Shortfall")
    answer.quality("model asset when", results["quality"])
    answer.shares("model asset when", *(results[name] for name in _SHARES))
    for name, long_name in _OF_EACH_TRADE.items():
        answer.money(name, "model level trade", results[name], long_name)
    long_name = "multiple of the trade that minimises Expected Shortfall"
    answer.add("best_size", "model level trade", results["best_size"], long_name)
    return answer.dataset(
        model=[model.name for model in settings.models],
        level=list(settings.levels),
        when=["before", "after"],
        trade=names,
        portfolio=("trade", tree.names[roots], {"long_name": "portfolio that the trade is in"}),
    )


def _undated(orders: Holdings) -> Holdings:
    if not len(orders):
        raise InputError("there are no trades: every amount is 0")
    if orders.dates is not None and len(orders.dates) > 1:
        raise InputError("the trades have several dates; give only those that are yet to be made")
    return replace(orders, table=orders.table.drop(columns=["start", "until"], errors="ignore"))


def _candidates(orders: Holdings, known: NDArray[Any]) -> tuple[Ints, Ints, list[str]]:
    """Each row's place among the book's portfolios and among the candidates, and their names."""
    named = orders.text("portfolio")
    portfolios = pd.Index(known.astype(str)).get_indexer(pd.Index(named))
    is_foreign = portfolios < 0
    if is_foreign.any() and len(known) > 1:
        theirs = sorted(set(named[is_foreign].tolist()) - {ONLY_PORTFOLIO})
        raise InputError(
            f"each trade must name one of the book's portfolios, {some_of(list(known))}; got "
            + (some_of(theirs) or "none")
        )
    labels = np.where(is_foreign & (named != ONLY_PORTFOLIO), named, "")
    for column in [
        name for name in (*orders.text_columns, *orders.asset_facts) if name.casefold() in _GROUPING
    ][:1]:
        labels = np.where(orders.text(column) == "", labels, orders.text(column))
    portfolios = np.maximum(portfolios, 0)
    places: dict[tuple[str, int, int], int] = {}
    names: dict[str, None] = {}
    candidates = np.empty(len(orders), np.int64)
    for row, (label, asset) in enumerate(zip(labels, orders.text("asset"), strict=True)):
        key = (label, portfolios[row], -1 if label else row)
        if key not in places:
            name, copy = str(label or asset), 1
            while name in names:
                copy += 1
                name = f"{label or asset} ({copy})"
            places[key], names[name] = len(places), None
        candidates[row] = places[key]
    return portfolios, candidates, list(names)


def _each_alone(
    next_day: NextDay, before: Exposures, each: Exposures, roots: Ints, shortfall: Floats
) -> Results:
    """Over (level, candidate). `each` has the candidates as its portfolios."""
    results = {
        n: np.full((len(shortfall), len(roots)), np.nan) for n in (*_OF_EACH_TRADE, "best_size")
    }
    for root in np.unique(roots).tolist():
        own = np.flatnonzero(roots == root)
        for batch in np.array_split(own, -(-len(own) // _CANDIDATES_AT_ONCE)):
            trades = each.where(np.isin(each.portfolio, batch))
            trades = trades._replace(portfolio=np.searchsorted(batch, trades.portfolio))
            found = _of_batch(next_day, before.of(root), trades, len(batch), shortfall[:, root])
            for name, values in found.items():
                results[name][:, batch] = values
    return results


def _of_batch(
    next_day: NextDay, held: Exposures, trades: Exposures, count: int, before: Floats
) -> Results:
    book, copies = next_day.book, repeated(held, count)
    with_each = combined(book, copies, trades, np.ones(count))
    alone = next_day.measure(with_each, count)
    dates = alone.scenarios.dates
    if (
        len(with_each.series)
        < len(copies.series) + np.isin(trades.series, held.series, invert=True).sum()
    ):
        # A trade closes a position, which at any other size still bears on the scenarios' dates.
        other = combined(book, copies, trades, np.full(count, np.pi))
        dates = next_day.measure(other, count).scenarios.dates
    held, trades = next_day.revalued(held), next_day.revalued(trades)
    sizes = HedgeSearch(next_day, held, trades, dates).best_sizes()
    least = np.empty(sizes.shape)
    for level, times in enumerate(sizes):
        hedged = combined(book, copies, trades, np.nan_to_num(times))
        least[level] = next_day.measure(hedged, count).expected_shortfall[level]
    least[np.isnan(sizes)] = np.nan
    is_useless = least > before[:, None]
    least = np.where(is_useless, before[:, None], least)
    return {
        "trade_value_at_risk": alone.value_at_risk,
        "trade_expected_shortfall": alone.expected_shortfall,
        "best_size": np.where(is_useless, 0.0, sizes),
        "best_expected_shortfall": least,
        "saving": before[:, None] - least,
    }
