"""Tomorrow's risk against a benchmark: beta, tracking error, and the VaR of the difference."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results
from panelvar._panel.outputs import Output
from panelvar._portfolio.book import Book, PreparedBook
from panelvar._portfolio.exposures import combined, repeated, without
from panelvar._portfolio.holdings import Holdings, PositionsLike, as_holdings
from panelvar._portfolio.horizons import figures_at
from panelvar._portfolio.market import MarketData
from panelvar._portfolio.preparing import prepare_with
from panelvar._portfolio.results import (
    BY_LEVEL,
    EACH,
    MONEY,
    along_horizons,
    by_horizon,
    computed_by_model,
)
from panelvar._portfolio.revaluation import Figures, PortfolioLosses, measure_tomorrow, revalue
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._portfolio.tomorrow import at_horizon
from panelvar._series.instruments import Exposures
from panelvar._types import Bools, Floats

_WEIGHTS_SUM_WITHIN = 0.01
_EMPTY_SIZE = 1e-9  # a net amount this small, beside the gross, is none
_OUTPUTS = (
    Output("next_beta", "slope of the one-day P&L on the benchmark's", EACH),
    Output(
        "next_tracking_error",
        "one-day volatility of the portfolio less the benchmark",
        EACH,
        units=MONEY,
    ),
    Output(
        "next_relative_value_at_risk",
        "one-day VaR of the portfolio less the benchmark",
        BY_LEVEL,
        units=MONEY,
    ),
)
_AT_HORIZON = (
    Output(
        "next_tracking_error_at_horizon",
        "volatility of the portfolio less the benchmark over the horizon",
        EACH,
        units=MONEY,
    ),
    Output(
        "next_relative_value_at_risk_at_horizon",
        "VaR of the portfolio less the benchmark over the horizon",
        BY_LEVEL,
        units=MONEY,
    ),
)


def against_benchmark(
    prepared: PreparedBook, holdings: Holdings, data: MarketData, benchmark: str | PositionsLike
) -> dict[str, xr.Variable]:
    """Return the variables of `portfolio_risk` that compare each portfolio with a benchmark.

    A benchmark that is no portfolio is prepared with the book anew, so it changes no other figure.
    """
    names, horizon = prepared.tree.names.astype(str).tolist(), prepared.settings.horizon
    outputs = [*_OUTPUTS, *by_horizon(_AT_HORIZON if horizon.asked != 1 else (), horizon)]
    if isinstance(benchmark, str) and benchmark in names:
        task = partial(_compare, np.ones(len(holdings), np.bool_), names.index(benchmark), False)
        return computed_by_model(prepared, task, outputs)
    more = _rows_of(benchmark, names, data)
    are_weights, first_portfolio = _are_weights(more), np.zeros(len(more), np.int64)
    both = prepare_with(
        prepared.settings,
        holdings,
        data,
        more,
        first_portfolio,
        "the benchmark",
        are_weights=are_weights,
    )
    in_book = np.arange(len(holdings) + len(more)) < len(holdings)
    variables = computed_by_model(both, partial(_compare, in_book, None, are_weights), outputs)
    # The benchmark's rows may have added nodes to the hierarchy.
    own = pd.Index(both.tree.names.astype(str)).get_indexer(pd.Index(names))
    return {name: variable.isel(asset=own) for name, variable in variables.items()}


def _rows_of(benchmark: str | PositionsLike, portfolios: list[str], data: MarketData) -> Holdings:
    if isinstance(benchmark, str):
        if benchmark not in data.returns["asset"].to_numpy():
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
    """Whether a benchmark's last rows are amounts that sum to 1."""
    total = rows.number("amount")[rows.is_current()].sum()
    return bool(
        rows.is_kind(lambda kind: kind.is_amount).all() and abs(total - 1) <= _WEIGHTS_SUM_WITHIN
    )


def _compare(
    in_book: Bools, node: int | None, are_weights: bool, book: Book, model: Model
) -> Results:
    """Compare the rows `in_book` with the benchmark: a `node` of theirs, or else the other rows."""
    horizon, count = book.settings.horizon, book.portfolios
    scenarios = JointScenarios(book, model)
    held = book.exposures_of(in_book)
    if node is None:
        benchmark = book.exposures_of(~in_book, np.zeros(len(in_book), np.int64))
    else:
        benchmark = repeated(held.of(node), 1)
    guide = revalue(scenarios, book.tomorrow, benchmark, 1)
    if len(lacking := guide.coverage.left_out.series):
        names = some_of(list(book.series.names[lacking]))
        raise InputError(
            f"{model.name} cannot measure tomorrow's risk of {names} in the benchmark, of which "
            'nothing is left out; take them out of it, or pass uncovered="proxy" (--proxy)'
        )
    figures = measure_tomorrow(scenarios, held)
    measured = without(held, figures.coverage.left_out, book.size)
    sizes = np.ones(count)
    if are_weights:
        sizes = _net_amounts(book, measured, count) / benchmark.linear.sum()
    active = combined(measured, repeated(benchmark, count), -sizes, book.size)
    difference = measure_tomorrow(scenarios, active)
    slopes = np.array([_slope(figures.revaluation.of(p), guide.of(0)) for p in range(count)])
    slopes[(figures.value_at_risk == 0).all(axis=0)] = 0.0
    is_measured = np.isfinite(slopes) | (figures.revaluation.dates[:, -1] >= 0)
    over_days = [_over(scenarios, difference, is_measured, days) for days in horizon.all_days]
    return {
        **along_horizons(over_days, horizon),
        "next_beta": slopes / np.where(sizes == 0, np.nan, sizes),
        "next_tracking_error": np.where(is_measured, difference.revaluation.volatility(), np.nan),
        "next_relative_value_at_risk": np.where(is_measured, difference.value_at_risk, np.nan),
    }


def _over(scenarios: JointScenarios, difference: Figures, is_measured: Bools, days: int) -> Results:
    """Bring the one-day figures of the `difference` to a horizon, as a portfolio's own are."""
    figures = figures_at(scenarios, difference, days)
    volatility, value_at_risk = figures.revaluation.volatility(), figures.value_at_risk.copy()
    for node in np.flatnonzero(figures.revaluation.dates[:, -1] >= 0).tolist():
        found = at_horizon(scenarios, figures, node, days)
        volatility[node], value_at_risk[:, node] = found.volatility, found.value_at_risk
    return {
        "next_tracking_error_at_horizon": np.where(is_measured, volatility, np.nan),
        "next_relative_value_at_risk_at_horizon": np.where(is_measured, value_at_risk, np.nan),
    }


def _net_amounts(book: Book, held: Exposures, count: int) -> Floats:
    """Return each portfolio's net amount, with its cash. An absolute series has no amount."""
    held = held.where(~book.series.absolute[held.series])
    net, gross = (np.bincount(held.portfolio, x, count) for x in (held.slopes, abs(held.slopes)))
    return np.where(np.abs(net) > _EMPTY_SIZE * gross, net, 0.0)


def _slope(own: PortfolioLosses, guide: PortfolioLosses) -> float:
    """Regress a portfolio's losses on the benchmark's, in the scenarios that both have."""
    _, of_own, of_guide = np.intersect1d(own.dates, guide.dates, return_indices=True)
    if len(of_own) < 2 or not np.ptp(guide.losses[of_guide]):
        return np.nan
    centred = guide.losses[of_guide] - guide.losses[of_guide].mean()
    return float((centred * own.losses[of_own]).sum() / (centred**2).sum())
