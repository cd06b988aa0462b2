"""Tomorrow's risk against a benchmark: beta, tracking error, and the VaR of the difference."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results, as_returns
from panelvar._portfolio.assembly import Assembly
from panelvar._portfolio.book import Book
from panelvar._portfolio.currencies import refuse_unclear_amounts
from panelvar._portfolio.exposures import Exposures
from panelvar._portfolio.holdings import Holdings, PositionsLike, as_holdings, with_further_rows
from panelvar._portfolio.joining import check_same_money, combined, exposures_of, repeated
from panelvar._portfolio.market import MarketData
from panelvar._portfolio.next_day import NextDay, OwnScenarios, scenarios_of, volatility
from panelvar._portfolio.preparing import Run, prepare
from panelvar._portfolio.variables import RELATIVE
from panelvar._types import Bools, Floats

_WEIGHTS_SUM_WITHIN = 0.01
_EMPTY_SIZE = 1e-9  # a net amount this small, beside the gross, is none


def against_benchmark(
    run: Run, holdings: Holdings, data: MarketData, benchmark: str | PositionsLike
) -> dict[str, xr.Variable]:
    """The benchmark has a run of its own with the book, so it changes no other figure."""
    names, rows = run.terms.tree.names.astype(str), np.ones(len(holdings), np.bool_)
    if isinstance(benchmark, str) and benchmark in names:
        task = partial(_compare, rows, names.tolist().index(benchmark), False)
    else:
        more = _rows_of(benchmark, names.tolist(), data)
        both = with_further_rows(holdings, more, np.zeros(len(more), np.int64), run.terms.time[-1])
        run = prepare(run.terms.settings, both, data)
        if holdings.amounts_in is None and not _are_weights(more):
            refuse_unclear_amounts(more, run.terms.rules.base_currency, "the benchmark")
        check_same_money(run.terms, more, "the benchmark")
        task = partial(_compare, np.arange(len(both)) < len(holdings), None, _are_weights(more))
    money = run.outputs["amount"].units
    outputs = {n: o if n == "next_beta" else replace(o, units=money) for n, o in RELATIVE.items()}
    variables = Assembly(replace(run, outputs=outputs)).by_model(task)
    own = pd.Index(run.terms.tree.names.astype(str)).get_indexer(pd.Index(names))
    return {name: variable.isel(asset=own) for name, variable in variables.items()}


def _rows_of(benchmark: str | PositionsLike, portfolios: list[str], data: MarketData) -> Holdings:
    if isinstance(benchmark, str):
        if benchmark not in as_returns(data.returns)["asset"].to_numpy().astype(str):
            raise InputError(
                f"the benchmark {benchmark!r} is no series of the returns, and none of the "
                f"portfolios, which are {some_of(portfolios)}"
            )
        benchmark = {benchmark: 1.0}
    rows = as_holdings(benchmark)
    if len(several := rows.portfolios) > 1:
        raise InputError(f"a benchmark is one portfolio; got {some_of(list(several))}")
    if not len(rows):
        raise InputError("the benchmark holds nothing")
    return rows


def _are_weights(rows: Holdings) -> bool:
    total = rows.number("amount")[rows.is_current()].sum()
    return bool(
        rows.is_kind(lambda kind: kind.is_amount).all() and abs(total - 1) <= _WEIGHTS_SUM_WITHIN
    )


def _compare(in_book: Bools, node: int | None, scaled: bool, book: Book, model: Model) -> Results:
    """The benchmark is a node of the book, or else the rows that are not in the book."""
    next_day, held, count = NextDay(book, model), exposures_of(book, in_book), book.portfolios
    if node is None:
        benchmark = exposures_of(book, ~in_book, np.zeros(len(in_book), np.int64))
    else:
        benchmark = repeated(held.of(node), 1)
    if len(lacking := benchmark.series[next_day.is_left_out(benchmark)]):
        names = some_of(list(book.terms.series.names[lacking]))
        raise InputError(
            f"{model.name} cannot measure tomorrow's risk of {names} in the benchmark, of which "
            'nothing is left out; take them out of it, or pass uncovered="proxy" (--proxy)'
        )
    sizes = np.ones(count)
    if scaled:
        measured = held.where(~next_day.is_left_out(held))
        sizes = _net_amounts(book, measured, count) / benchmark.linear.sum()
    difference = next_day.measure(combined(book, held, repeated(benchmark, count), -sizes), count)
    figures, guide = next_day.measure(held, count), scenarios_of(next_day.measure(benchmark, 1), 0)
    slopes = np.array([_slope(scenarios_of(figures, p), guide) for p in range(count)])
    slopes[(figures.value_at_risk == 0).all(axis=0)] = 0.0
    is_measured = np.isfinite(slopes) | ~np.isnan(figures.losses).all(axis=1)
    return {
        "next_beta": slopes / np.where(sizes == 0, np.nan, sizes),
        "next_tracking_error": np.where(is_measured, volatility(difference), np.nan),
        "next_relative_value_at_risk": np.where(is_measured, difference.value_at_risk, np.nan),
    }


def _net_amounts(book: Book, held: Exposures, count: int) -> Floats:
    """With cash, and without the absolute series, whose exposures are no amounts."""
    held = held.where(~book.terms.series.absolute[held.series])
    net, gross = (np.bincount(held.portfolio, x, count) for x in (held.linear, abs(held.linear)))
    return np.where(np.abs(net) > _EMPTY_SIZE * gross, net, 0.0)


def _slope(own: OwnScenarios, guide: OwnScenarios) -> float:
    _, of_own, of_guide = np.intersect1d(own.dates, guide.dates, return_indices=True)
    if len(of_own) < 2 or not np.ptp(guide.losses[of_guide]):
        return np.nan
    centred = guide.losses[of_guide] - guide.losses[of_guide].mean()
    return float((centred * own.losses[of_own]).sum() / (centred**2).sum())
