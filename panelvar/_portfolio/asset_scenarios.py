"""Each held series' scenarios for a block of dates, laid out for the revaluation kernel."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._forecast.one_asset import history_of
from panelvar._forecast.runs import runs_of
from panelvar._jit import kernel
from panelvar._models.filtered import Filtered
from panelvar._models.protocol import Model, Scenarios
from panelvar._panel.bridge import Series
from panelvar._panel.daily_returns import unless_daily_returns
from panelvar._panel.doubts import after_dropped_prices, data_quality, suspect_moves
from panelvar._panel.quality import LONG_GAP_DAYS, Quality
from panelvar._portfolio.book import Book
from panelvar._portfolio.proxies import regression_of, residual_draws
from panelvar._types import Bools, Floats, Ints, Masks

_BORROWED_SCENARIOS = 60
_OLD_AFTER_WEEKDAYS = 3
_YEAR, _SUSPECT_MOVE = 250, np.uint16(Quality.SUSPECT_MOVE)


class Cover(enum.IntEnum):
    """Whether an asset can be revalued on a date, or why not."""

    NO_PRICES = 0
    ENDED = 1
    TOO_LITTLE_HISTORY = 2
    NO_MOVEMENT = 3
    COVERED = 4
    BY_PROXY = 5


class AssetScenarios(NamedTuple):
    """Those with two axes are over (date of the block, series or proxy)."""

    losses: Floats
    """All the assets' unscaled losses, end to end."""
    dates: Ints
    """All the assets' observed dates, as positions on the time axis, end to end."""
    first_loss: Ints
    first_date: Ints
    length: Ints
    """The number of scenarios, which start at those two places."""
    scale: Floats
    cover: NDArray[np.int8]
    quality: Masks


class Fills(NamedTuple):
    """How a proxy fills in the dates before a series' own scenarios.

    Such a date's change is `stretch` × (`beta` × the proxy's scenario + a residual). The residual
    is the one that the series had on that date, or else `residual` × a draw.
    """

    slot: Ints
    """For each series, its place in the arrays below, or −1 if it is never filled in."""
    proxy: Ints
    """For each series, its proxy's place among the scenarios."""
    since: Ints
    """For each slot, its proxy's first date."""
    draws: Floats
    """(slot, date of the whole axis)."""
    beta: Floats
    """(date of the block, slot), as are the next two."""
    residual: Floats
    stretch: Floats
    """0 on a date on which nothing is filled in."""


Paths = dict[int, Callable[[Floats], Floats]]


class Gatherer:
    """Runs a model on the held series, and on the proxies of those that need one.

    Attributes:
        paths: Each series' paths, as of the block's last date.
        starts: (date of the block, series or proxy): the date of its oldest own scenario. If it
            has none, the date itself.
        leads: Likewise, whether it has enough of them to decide how far a portfolio's reach back.
    """

    def __init__(self, book: Book, model: Model, block: range) -> None:
        self._book, self._model, self._block = book, model, block
        shape = (len(block), len(book.returns))
        self.table = AssetScenarios(
            np.empty(0),
            np.empty(0, np.int64),
            np.zeros(shape, np.int64),
            np.zeros(shape, np.int64),
            np.zeros(shape, np.int64),
            np.zeros(shape),
            np.zeros(shape, np.int8),
            np.zeros(shape, np.uint16),
        )
        self.paths: Paths = {}
        self.starts = np.repeat(np.asarray(block)[:, None], shape[1], axis=1)
        self.leads = np.zeros(shape, np.bool_)
        held = book.ever_held(block)
        window, dates = model.window, len(block)
        per_series = dates * window if isinstance(model, Filtered) else dates + window
        self._losses, self._used = np.empty((len(held) + 1) * per_series), 0
        self._gather(held)
        lacking = self._lacking(held)
        filled = np.flatnonzero(lacking.any(axis=0))
        self._gather(np.unique(book.proxy[filled]).tolist())
        self.fills = self._fills(filled, lacking)
        # A forecast with a few scenarios, and nothing to fill them up, would cut the book's short.
        too_few = (self.table.cover == Cover.COVERED) & ~self.leads
        too_few[:, filled] &= self.fills.stretch == 0
        self.table.cover[too_few] = Cover.TOO_LITTLE_HISTORY
        self.starts[too_few] = np.asarray(block)[np.nonzero(too_few)[0]]

    def _gather(self, rows: list[int]) -> None:
        table, dates = self.table, [self.table.dates]
        dates_so_far = len(table.dates)
        for row in rows:
            dates.append(self._enter_series(row, dates_so_far))
            dates_so_far += len(dates[-1])
        self.table = table = table._replace(losses=self._losses, dates=np.concatenate(dates))
        covered = table.cover == Cover.COVERED
        self.starts[covered] = table.dates[table.first_date[covered]]

    def _enter_series(self, row: int, dates_so_far: int) -> Ints:
        """Fill in its column of the table, and give the dates of its scenarios."""
        book, model, table = self._book, self._model, self.table
        series = book.series(row)
        own_days = np.searchsorted(series.positions, self._block)  # the returns before each date
        if own_days[-1] == 0:
            return series.positions[:0]
        table.cover[own_days > 0, row] = Cover.TOO_LITTLE_HISTORY
        history = history_of(series, int(own_days[0]), int(own_days[-1]))
        oldest = max(history.start - model.window, 0)
        suspect = suspect_moves(history.returns, series.is_absolute)
        for first, run in runs_of(model, history):
            if run.weights is not None or run.jump_scenarios is not None:
                raise weights_error(model)
            dates = slice(*np.searchsorted(own_days, [first, first + len(run.scale)]))
            _enter(table, (dates, row), model, series, run, first, own_days[dates], suspect)
            table.first_loss[dates, row] += self._used
            table.first_date[dates, row] += dates_so_far - oldest
            self._losses = _append(self._losses, self._used, run.losses.ravel())
            self._used += run.losses.size
            if run.paths is not None:
                self.paths[row] = run.paths
        eves = book.days[np.maximum(np.asarray(self._block) - 1, 0)]
        last = np.where(own_days > 0, series.days[own_days - 1], eves)
        table.cover[eves - last > book.terms.settings.max_gap, row] = Cover.ENDED
        self.leads[:, row] = (table.cover[:, row] == Cover.COVERED) & (
            (own_days >= model.joint_warm_up)
            & (table.length[:, row] >= min(model.joint_warm_up, model.window) // 2)
        )
        table.quality[is_old(last, eves), row] |= np.uint16(Quality.OLD_PRICE)
        return series.positions[oldest : own_days[-1]]

    def _lacking(self, held: list[int]) -> Bools:
        """(date of the block, series): where a proxy is wanted, for all its scenarios or some."""
        book, uncovered = self._book, self._book.terms.rules.uncovered
        cover, length, starts = (
            values[:, : book.size] for values in (self.table.cover, self.table.length, self.starts)
        )
        younger = (starts > starts.min(axis=1, keepdims=True)) | ~self.leads[:, : book.size]
        lacking: Bools = (cover == Cover.COVERED) & (length < self._model.window) & younger
        if uncovered == "proxy":
            lacking |= (cover != Cover.COVERED) & (cover != Cover.NO_MOVEMENT)
        elif uncovered == "refuse":
            is_past = np.asarray(self._block)[:, None] < book.tomorrow
            lacking |= is_past & ((cover == Cover.NO_PRICES) | (cover == Cover.TOO_LITTLE_HISTORY))
        return lacking & (book.proxy >= 0) & np.isin(np.arange(book.size), held)

    def _fills(self, filled: Ints, lacking: Bools) -> Fills:
        book, table, dates = self._book, self.table, slice(self._block.start, self._block.stop)
        shape = (len(self._block), len(filled))
        fills = Fills(
            np.full(book.size, -1),
            book.proxy,
            book.observed[book.proxy[filled]].argmax(axis=1),
            np.empty((len(filled), book.tomorrow)),
            np.empty(shape),
            np.empty(shape),
            np.zeros(shape),
        )
        proxies = np.unique(book.proxy[filled]).tolist()
        of_proxies = {proxy: _mean_squares(table, proxy) for proxy in proxies}
        # A model whose scale follows the series makes all series' losses alike in size.
        borrowed = _BORROWED_SCENARIOS if self._model.has_paths else 0
        for slot, series in enumerate(filled.tolist()):
            proxy = int(book.proxy[series])
            beta, residual = (values[dates] for values in regression_of(book, series))
            fills.slot[series], fills.beta[:, slot], fills.residual[:, slot] = slot, beta, residual
            fills.draws[slot] = residual_draws(str(book.terms.series.names[series]), book.days)
            wanted = lacking[:, series] & self.leads[:, proxy]
            own = wanted & (table.cover[:, series] == Cover.COVERED)
            # Where it has a forecast of its own, that says how large its scenarios are.
            count, usual = table.length[own, series], of_proxies[proxy][own]
            squares = count * _mean_squares(table, series)[own] + borrowed * usual
            variance = table.scale[own, series] ** 2 * squares / (count + borrowed)
            implied = (beta[own] * table.scale[own, proxy]) ** 2 * usual + residual[own] ** 2
            fills.stretch[wanted, slot] = 1.0
            fills.stretch[own, slot] = np.sqrt(variance / implied)
            table.cover[wanted & ~own, series] = Cover.BY_PROXY
        return fills


def is_old(last: Ints, eves: Ints) -> Bools:
    """Whether a price has missed more weekdays than a long weekend explains."""
    old = eves - last >= _OLD_AFTER_WEEKDAYS
    first, stop = ((days[old] + 1).astype("datetime64[D]") for days in (last, eves))
    old[old] = np.busday_count(first, stop) >= _OLD_AFTER_WEEKDAYS
    return old


def _mean_squares(table: AssetScenarios, column: int) -> Floats:
    """Of one series' unscaled losses, on each date of the block."""
    squares = np.zeros(len(table.length))
    _fill_mean_squares(table, column, table.cover[:, column] == Cover.COVERED, squares)
    return squares


@kernel
def _fill_mean_squares(table: AssetScenarios, column: int, wanted: Bools, squares: Floats) -> None:
    for row in range(len(squares)):
        if wanted[row]:
            count, total = table.length[row, column], 0.0
            for loss in table.losses[table.first_loss[row, column] :][:count]:
                total += loss * loss
            squares[row] = total / count


def weights_error(model: Model) -> InputError:
    return InputError(
        f"the model {model.name!r} cannot be used for a portfolio: it weighs each asset's "
        "scenarios in its own way, and a joint scenario has one weight. Use filtered or adaptive"
    )


def _append(store: Floats, used: int, values: Floats) -> Floats:
    if used + len(values) > len(store):
        store = np.concatenate([store[:used], np.empty(used + len(values))])
    store[used : used + len(values)] = values
    return store


def _enter(
    table: AssetScenarios,
    cells: tuple[slice, int],
    model: Model,
    series: Series,
    run: Scenarios,
    first: int,
    own_days: Ints,
    suspect: Bools,
) -> None:
    window, day = model.window, own_days - first
    past = slice(max(first - max(window, model.warm_up, 100), 0), first + len(run.scale) - 1)
    returns, days = series.values[past], series.days[past]
    eve = own_days - 1 - past.start

    # Before a long gap the asset is as good as unlisted: it has no move for the dates between.
    since_gap = eve + 1 - _latest(np.diff(days, prepend=days[0]) > LONG_GAP_DAYS, eve, 0)
    count = np.minimum(np.minimum(since_gap, window), _unbroken(run, day, window))
    scale = run.scale[day]
    moved = _latest(returns != 0, eve, -window) > eve - window
    usable = np.isfinite(scale) & (scale > 0) & moved
    enough = count >= max(min(model.warm_up, window) // 2, 1)
    table.cover[cells] = np.where(
        usable, np.where(enough, Cover.COVERED, Cover.TOO_LITTLE_HISTORY), Cover.NO_MOVEMENT
    )
    table.first_loss[cells] = day * (window if run.losses.ndim == 2 else 1) + window - count
    table.first_date[cells] = own_days - count
    table.length[cells], table.scale[cells] = count, scale
    marks = data_quality(returns, days, window)[eve]
    marks |= unless_daily_returns(returns, days, series.is_absolute, len(returns))[eve]
    # A suspect move is marked for a year; later it is one scenario of many.
    marks[_latest(suspect[past], eve, -_YEAR) > eve - min(window, _YEAR)] |= _SUSPECT_MOVE
    if len(series.dropped_days):
        marks |= after_dropped_prices(series.days, series.dropped_days, window)[own_days]
    table.quality[cells] = marks if run.quality is None else marks | run.quality[day]


def _latest(flags: NDArray[np.bool_], places: Ints, otherwise: int) -> Ints:
    """The position of the last flag at or before each place."""
    flagged = np.append(otherwise, np.flatnonzero(flags))
    return flagged[np.searchsorted(flagged[1:], places, side="right")]


def _unbroken(run: Scenarios, day: Ints, window: int) -> Ints:
    """How many of each day's latest scenarios come after the last missing one."""
    if np.isfinite(run.losses.sum()):
        return np.full(len(day), window)
    missing = ~np.isfinite(run.losses)
    if missing.ndim == 2:
        return np.where(missing[day].any(axis=1), missing[day, ::-1].argmax(axis=1), window)
    return day + window - 1 - _latest(missing, day + window - 1, -1)
