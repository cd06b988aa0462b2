"""What trades would do to tomorrow's risk: all of them together, and each at its best size."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.holdings.identity import ONLY_PORTFOLIO
from panelvar._forecast.settings import Settings
from panelvar._jit import kernel, step, unsigned
from panelvar._models.registry import Models
from panelvar._panel.bridge import Results
from panelvar._panel.outcomes import horizon_words
from panelvar._panel.outputs import Output
from panelvar._panel.quality import Quality
from panelvar._portfolio.correlation import correction_factors
from panelvar._portfolio.exposures import combined, repeated, without
from panelvar._portfolio.holdings import Holdings, PositionsLike, as_holdings
from panelvar._portfolio.horizons import closing_hours_factors, figures_at, one_horizon
from panelvar._portfolio.marks import suspect_move_output, suspect_moves_behind, texts_of
from panelvar._portfolio.preparing import ForecastOptions, checked_arguments, prepare_with
from panelvar._portfolio.results import MONEY, answer, quality_of_tomorrow, share_outputs
from panelvar._portfolio.revaluation import (
    Figures,
    figures_of,
    measure_losses,
    measure_tomorrow,
    pnl_in,
    revalue,
)
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._series.instruments import Exposures
from panelvar._types import DataLike, Floats, Ints, Mask

_GROUPING = ("trade", "candidate", "hedge")
_PORTFOLIO_ATTRS = {"long_name": "portfolio that the trade is in"}
_CANDIDATES_AT_ONCE = 256
# Sizes are tried in steps from the hedge of least variance; a step doubles that variance.
_GRID = np.array([-64, -8, -2, -0.8, -0.3, 0, 0.3, 0.8, 2, 8, 64])
_GOLDEN, _NARROWINGS = (3 - 5**0.5) / 2, 12

_BY_WHEN, _BY_TRADE = ("model", "level", "asset", "when"), ("model", "level", "trade")
_OF_ALL_TRADES = (
    Output("value_at_risk", "{span} Value at Risk", _BY_WHEN, units=MONEY),
    Output("expected_shortfall", "{span} Expected Shortfall", _BY_WHEN, units=MONEY),
    quality_of_tomorrow("model", "asset", "when"),
    *share_outputs("model", "asset", "when"),
)
_OF_EACH_TRADE = (
    Output(
        "trade_value_at_risk",
        "{span} Value at Risk of the portfolio with this trade alone",
        _BY_TRADE,
        units=MONEY,
    ),
    Output(
        "trade_expected_shortfall",
        "{span} Expected Shortfall of the portfolio with this trade alone",
        _BY_TRADE,
        units=MONEY,
    ),
    Output(
        "best_expected_shortfall",
        "{span} Expected Shortfall with best_size times the trade",
        _BY_TRADE,
        units=MONEY,
    ),
    Output(
        "saving", "Expected Shortfall before, less best_expected_shortfall", _BY_TRADE, units=MONEY
    ),
    Output(
        "best_size", "multiple of the trade that minimises Expected Shortfall", _BY_TRADE, units=""
    ),
)


def what_if(
    returns: DataLike,
    positions: PositionsLike,
    trades: PositionsLike,
    models: Models,
    levels: float | Iterable[float] = (0.975, 0.99),
    *,
    horizon: int = 1,
    **options: Unpack[ForecastOptions],
) -> xr.Dataset:
    """Tomorrow's VaR and ES before and after some trades, and the best size of each.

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
        horizon: The days that the figures span: one number.
        **options: Those of `portfolio_risk`, but for `benchmark`, `start`, `paths` and `seed`.

    Returns:
        `value_at_risk` and `expected_shortfall` over (model, level, asset, when), where `when` is
        `before` or `after` all the trades; also `quality`, `suspect_move` and the shares that are
        proxied or uncovered. Over (model, level, trade), for the whole portfolio with one trade:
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
    days = one_horizon(horizon).days
    settings = Settings.from_arguments(models, levels, horizon=days)
    settings, holdings, data = checked_arguments(returns, positions, settings, options)
    rules = settings.book
    assert rules is not None
    orders = _undated(as_holdings(trades, rules.hierarchy))
    portfolios, candidates, names = _candidates(orders, holdings.portfolios)
    prepared = prepare_with(settings, holdings, data, orders, portfolios, "the trades")

    book = prepared.load()
    is_trade = np.arange(len(holdings) + len(orders)) >= len(holdings)
    before, after = book.exposures_of(~is_trade), book.last.exposures
    each = book.exposures_of(is_trade, np.append(np.zeros(len(holdings), np.int64), candidates))
    roots = np.zeros(len(names), np.int64)
    roots[candidates] = book.tree.lineage[book.ledger.leaf[is_trade], 0]
    named = suspect_move_output("suspect_move", ("model", "asset", "when"), book.series)
    of_all_trades = (*_OF_ALL_TRADES, named)
    by_model: dict[str, list[Any]] = defaultdict(list)
    for model in settings.models:
        scenarios = JointScenarios(book, model)
        figures = [_measured(scenarios, held) for held in (before, after)]
        values = [one.coverage._asdict() | one._asdict() for one in figures]
        for own, one in zip(values, figures, strict=True):
            own["suspect_move"] = texts_of(
                book, suspect_moves_behind(book, model.window, one.suspect)
            )
        for output in of_all_trades:
            by_model[output.name].append(np.stack([one[output.name] for one in values], axis=-1))
        for name, of_trades in _each_alone(scenarios, before, figures[0], each, roots).items():
            by_model[name].append(of_trades)
    for marks in by_model["quality"]:
        marks[book.last.across_a_split] |= Mask(Quality.SUSPECT_MOVE)
    outputs = [
        replace(output, long_name=output.long_name.format(span=horizon_words(days)))
        for output in of_all_trades + _OF_EACH_TRADE
    ]
    return answer(
        prepared,
        "Tomorrow's risk before and after trades",
        outputs,
        by_model,
        model=[model.name for model in settings.models],
        level=list(settings.levels),
        when=["before", "after"],
        trade=names,
        portfolio=("trade", book.tree.names[roots], _PORTFOLIO_ATTRS),
    )


def _measured(scenarios: JointScenarios, held: Exposures, portfolios: int | None = None) -> Figures:
    """Measure some portfolios over the horizon, and refuse what is not covered."""
    one_day = measure_tomorrow(scenarios, held, portfolios)
    return figures_at(scenarios, one_day, scenarios.book.settings.horizon.days)


def _undated(orders: Holdings) -> Holdings:
    if not len(orders):
        raise InputError("there are no trades: every amount is 0")
    if orders.dates is not None and len(orders.dates) > 1:
        raise InputError("the trades have several dates; give only those that are yet to be made")
    return replace(orders, table=orders.table.drop(columns=["start", "until"], errors="ignore"))


def _candidates(orders: Holdings, known: NDArray[Any]) -> tuple[Ints, Ints, list[str]]:
    """Return each trade's portfolio and candidate, as indices, and the names of the candidates."""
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
    columns = (*orders.text_columns, *orders.asset_facts)
    if grouping := next((name for name in columns if name.casefold() in _GROUPING), None):
        labels = np.where(orders.text(grouping) == "", labels, orders.text(grouping))
    portfolios = np.maximum(portfolios, 0)
    numbers: dict[tuple[str, int, int], int] = {}
    names: dict[str, None] = {}
    candidates = np.empty(len(orders), np.int64)
    for row, (label, asset) in enumerate(zip(labels, orders.text("asset"), strict=True)):
        key = (label, portfolios[row], -1 if label else row)
        if key not in numbers:
            name, copy = str(label or asset), 1
            while name in names:
                copy += 1
                name = f"{label or asset} ({copy})"
            numbers[key], names[name] = len(numbers), None
        candidates[row] = numbers[key]
    return portfolios, candidates, list(names)


def _each_alone(
    scenarios: JointScenarios, held: Exposures, before: Figures, each: Exposures, roots: Ints
) -> Results:
    """Return (level, candidate): the outputs of each candidate, alone in the portfolio `roots`.

    `each` has the candidates as its portfolios, and `before` has the figures of `held`.
    """
    shape = (len(before.value_at_risk), len(roots))
    results = {output.name: output.missing(shape) for output in _OF_EACH_TRADE}
    for root in np.unique(roots).tolist():
        own, shortfall = np.flatnonzero(roots == root), before.expected_shortfall[:, root, None]
        for batch in np.array_split(own, -(-len(own) // _CANDIDATES_AT_ONCE)):
            trades = each.where(np.isin(each.portfolio, batch))
            trades = trades._replace(portfolio=np.searchsorted(batch, trades.portfolio))
            copies, ones = repeated(held.of(root), len(batch)), np.ones(len(batch))
            with_each = combined(copies, trades, ones, scenarios.book.size)
            alone = _measured(scenarios, with_each, len(batch))
            results["trade_value_at_risk"][:, batch] = alone.value_at_risk
            results["trade_expected_shortfall"][:, batch] = alone.expected_shortfall

            revalued = before.coverage.revalued.of(root)
            trades = without(trades, alone.coverage.left_out, scenarios.book.size)
            sizes, least = _best_hedges(scenarios, revalued, trades, len(batch))
            is_useless = least > shortfall
            least = np.where(is_useless, shortfall, least)
            results["best_size"][:, batch] = np.where(is_useless, 0.0, sizes)
            results["best_expected_shortfall"][:, batch] = least
            results["saving"][:, batch] = shortfall - least
    return results


def _best_hedges(
    scenarios: JointScenarios, held: Exposures, trades: Exposures, count: int
) -> tuple[Floats, Floats]:
    """Return (level, candidate): the best size of each of `count` trades, and the ES with it."""
    book, copies = scenarios.book, repeated(held, count)
    trades = trades.where(~book.series.riskless[trades.series])
    # At all sizes but one the portfolio holds every series of both, and those decide its dates.
    both = combined(copies.units(), trades.units(), np.ones(count), book.size)
    dates = np.empty((count, scenarios.model.window), np.int64)
    scenarios.choose_dates(book.tomorrow, both, dates)

    sizes = _HedgeSearch(scenarios, held, trades, dates).best_sizes()
    least = np.empty(sizes.shape)
    for level, times in enumerate(sizes):
        hedged = combined(copies, trades, np.nan_to_num(times), book.size)
        one_day = figures_of(scenarios, revalue(scenarios, book.tomorrow, hedged, count))
        figures = figures_at(scenarios, one_day, book.settings.horizon.days)
        least[level] = figures.expected_shortfall[level]
    least[np.isnan(sizes)] = np.nan
    return sizes, least


class _Gains(NamedTuple):
    """The P&L on each date from the oldest scenario's on.

    Attributes:
        base: (date,): that of the portfolio.
        trade: (candidate, date): that of each candidate, at a size of 1.
        owner: The candidate of each entry of the trades.
        traded: (entry, date): that of each entry of the trades.
        already: (entry, date): what the portfolio gains on the entry's series.
        weeks: The date at which each week starts, and that at which the last one ends.
    """

    base: Floats
    trade: Floats
    owner: Ints
    traded: Floats
    already: Floats
    weeks: Ints


class _HedgeSearch:
    """Finds the size of each candidate trade that minimises one portfolio's ES.

    The P&L is linear in the size, so the search revalues nothing. It does take the corrections
    for correlation and for closing hours anew at each size, since a hedge changes those most. The
    candidates are the portfolios of `trades`, and `dates` (candidate, scenario) are the portfolio's
    with each. The root of time changes no best size and the relief for hedges hardly does, so both
    are left out.
    """

    def __init__(
        self, scenarios: JointScenarios, held: Exposures, trades: Exposures, dates: Ints
    ) -> None:
        book = scenarios.book
        self._scenarios, self._levels, self._dates = scenarios, book.settings.levels, dates
        self._oldest = int(dates.min(initial=book.tomorrow - 1, where=dates >= 0))
        span = np.arange(self._oldest, book.tomorrow)
        self._week_of = scenarios.weeks[span] - scenarios.weeks[self._oldest]
        self._columns = np.where(dates < 0, -1, dates - self._oldest)
        self._days = max(scenarios.horizons, default=1)
        has_options = held.options is not None or trades.options is not None
        days = book.settings.horizon.days if has_options else self._days
        week_starts = np.flatnonzero(np.diff(self._week_of, prepend=-1))

        def weekly(daily: Floats) -> Floats:
            return np.add.reduceat(daily, week_starts, axis=-1)

        def by_candidate(of_entries: Floats) -> Floats:
            totals = np.zeros((len(dates), of_entries.shape[1]))
            for candidate, values in zip(trades.portfolio.tolist(), of_entries, strict=True):
                totals[candidate] += values
            return totals

        def gains_over(days: int) -> tuple[_Gains, Floats]:
            own = pnl_in(scenarios, book.tomorrow, held, span, days).T
            traded = pnl_in(scenarios, book.tomorrow, trades, span, days).T.copy()
            entry_of = np.full(book.size, len(own))
            entry_of[held.series] = np.arange(len(own))
            already = np.vstack([own, np.zeros(len(span))])[entry_of[trades.series]]
            of_entries = trades.portfolio, traded, np.ascontiguousarray(already)
            weeks = np.append(week_starts, len(span))
            return _Gains(own.sum(axis=0), by_candidate(traded), *of_entries, weeks), own

        self._one_day, own = gains_over(1)
        self._gains = self._one_day if days == 1 else gains_over(days)[0]
        touched = by_candidate(weekly(np.abs(self._one_day.already)))
        self._untouched = weekly(np.abs(own).sum(axis=0)) - touched
        self._losses, self._factors = np.empty((2, *dates.shape))

    def best_sizes(self) -> Floats:
        """Return (level, candidate), with NaN if a trade has no effect or more is always better."""
        known, rows = self._dates >= 0, np.arange(len(self._dates))[:, None]
        trade = np.where(known, self._gains.trade[rows, self._columns], 0)
        base = np.where(known, self._gains.base[self._columns], 0)
        squares = (trade**2).sum(axis=1)
        has_effect = squares > 0
        squares[~has_effect] = 1.0
        centre = -(base * trade).sum(axis=1) / squares
        stride = np.sqrt(((base + centre[:, None] * trade) ** 2).sum(axis=1) / squares)
        on_grid = np.array(
            [self._shortfall(centre + point * stride, self._levels) for point in _GRID]
        )
        sizes = np.empty(on_grid.shape[1:])
        for level, values in enumerate(on_grid.swapaxes(0, 1)):
            nearest = np.argsort(np.abs(_GRID), kind="stable")  # it wins among equals
            least = nearest[np.nan_to_num(values[nearest], nan=np.inf).argmin(axis=0)]
            inner = np.clip(least, 1, len(_GRID) - 2)
            low, best, high = (centre + _GRID[inner + side] * stride for side in (-1, 0, 1))
            found = self._narrowed(level, low, best, high, values.min(axis=0))
            sizes[level] = np.where(has_effect & (inner == least), found, np.nan)
        return sizes

    def _narrowed(
        self, level: int, low: Floats, best: Floats, high: Floats, least: Floats
    ) -> Floats:
        """Narrow the bracket around each candidate's `best` size, by a golden-section search."""
        for _ in range(_NARROWINGS):
            tried = best + _GOLDEN * (np.where(high - best > best - low, high, low) - best)
            values = self._shortfall(tried, [self._levels[level]])[0]
            is_better = values < least
            best, beaten = np.where(is_better, tried, best), np.where(is_better, best, tried)
            low, high = np.where(beaten < best, beaten, low), np.where(beaten > best, beaten, high)
            least = np.fmin(values, least)
        return best

    def _shortfall(self, sizes: Floats, levels: Sequence[float]) -> Floats:
        """Return (level, candidate): the portfolio's ES with each candidate at its size."""
        losses, scenarios = self._losses, self._scenarios
        _fill_losses(self._gains, sizes, self._columns, losses)
        if scenarios.corrects:
            totals, touched = np.zeros((2, *self._untouched.shape))
            _add_weekly_sizes(self._one_day, sizes, totals, touched)
            weekly = self._week_of, totals, self._untouched + touched
            correction_factors(self._dates, self._oldest, *weekly, self._factors)
            losses *= self._factors
        if self._days > 1:
            losses *= closing_hours_factors(scenarios, losses, self._days)[:, None]
        return measure_losses(losses, scenarios.model, levels).expected_shortfall


@kernel
def _fill_losses(gains: _Gains, sizes: Floats, columns: Ints, losses: Floats) -> None:
    for candidate, size in enumerate(sizes):
        for scenario, date in enumerate(columns[candidate]):
            gain = gains.trade[candidate, date] * size + gains.base[date]
            losses[candidate, scenario] = np.nan if date < 0 else -gain


@kernel
def _add_weekly_sizes(gains: _Gains, sizes: Floats, totals: Floats, touched: Floats) -> None:
    """Add up by (candidate, week) the sizes of the total's P&L, and of the traded positions'."""
    for candidate, size in enumerate(sizes):
        _add_weeks(gains.trade[candidate], size, gains.base, gains.weeks, totals[candidate])
    for entry, owner in enumerate(gains.owner):
        traded, already = gains.traded[entry], gains.already[entry]
        _add_weeks(traded, sizes[owner], already, gains.weeks, touched[owner])


@step
def _add_weeks(trade: Floats, size: float, base: Floats, weeks: Ints, sums: Floats) -> None:
    for week in range(len(sums)):
        first, later = weeks[week], 0.0
        for date in range(unsigned(first + 1), unsigned(weeks[week + 1])):
            later += abs(trade[date] * size + base[date])
        sums[week] += abs(trade[first] * size + base[first]) + later
