"""Each held series' scenarios for a block of dates, laid out for the revaluation kernel."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._forecast.runs import history_of, runs_of
from panelvar._jit import kernel
from panelvar._models.filtered import Filtered
from panelvar._models.protocol import Model, Scenarios
from panelvar._models.recursive import Shortcuts
from panelvar._panel.bridge import Series
from panelvar._panel.checkpoints import NO_CHECKPOINTS
from panelvar._panel.doubts import Suspects, doubts_of
from panelvar._panel.quality import LONG_GAP_DAYS, Quality
from panelvar._portfolio.book import Book
from panelvar._portfolio.proxies import regression_of, residual_draws
from panelvar._types import Bools, Floats, Ints, Masks

_BORROWED_SCENARIOS = 60
_OLD_AFTER_WEEKDAYS = 3


class Cover(enum.IntEnum):
    """Whether an asset can be revalued on a date, or why not."""

    NO_PRICES = 0
    ENDED = 1
    TOO_LITTLE_HISTORY = 2
    NO_MOVEMENT = 3
    COVERED = 4
    BY_PROXY = 5


_TOO_LITTLE_HISTORY, _NO_MOVEMENT = int(Cover.TOO_LITTLE_HISTORY), int(Cover.NO_MOVEMENT)
_COVERED = int(Cover.COVERED)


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


class _Run(NamedTuple):
    """A model's scenarios for one series. The arrays have a value for each day from `first` on."""

    first: int
    window: int
    fewest: int  # scenarios that cover the series
    stride: int  # from one day's losses to the next's
    scale: Floats
    unbroken: Ints
    marks: Masks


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
        self._book, self._model, self._dates = book, model, np.asarray(block)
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
        self.starts = np.repeat(self._dates[:, None], shape[1], axis=1)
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
        self.starts[too_few] = self._dates[np.nonzero(too_few)[0]]

    def _gather(self, rows: list[int]) -> None:
        book, model, table = self._book, self._model, self.table
        own_days = np.zeros((len(self._dates), len(rows)), np.int64)  # the returns before each date
        eves = book.days[np.maximum(self._dates - 1, 0), None]
        last = np.repeat(eves, len(rows), axis=1)
        dates, dates_so_far = [table.dates], len(table.dates)
        for place, row in enumerate(rows):
            series = book.series(row)
            own_days[:, place] = before = series.positions.searchsorted(self._dates)
            if before[-1]:
                np.copyto(last[:, place], series.days[before - 1], where=before > 0)
                dates.append(self._enter_series(row, series, before, dates_so_far))
                dates_so_far += len(dates[-1])
        cover = table.cover[:, rows]
        cover[(own_days > 0) & (cover == Cover.NO_PRICES)] = Cover.TOO_LITTLE_HISTORY
        cover[eves - last > book.terms.settings.max_gap] = Cover.ENDED
        table.cover[:, rows] = cover
        self.leads[:, rows] = (cover == Cover.COVERED) & (
            (own_days >= model.joint_warm_up)
            & (table.length[:, rows] >= min(model.joint_warm_up, model.window) // 2)
        )
        table.quality[:, rows] |= is_old(last, eves) * np.uint16(Quality.OLD_PRICE)
        self.table = table = table._replace(losses=self._losses, dates=np.concatenate(dates))
        covered = table.cover == Cover.COVERED
        self.starts[covered] = table.dates[table.first_date[covered]]

    def _enter_series(self, row: int, series: Series, own_days: Ints, dates_so_far: int) -> Ints:
        """Fill in its column of the table, and give the dates of its scenarios."""
        model, window = self._model, self._model.window
        history = history_of(series, int(own_days[0]), int(own_days[-1]))
        oldest, least = max(history.start - window, 0), max(min(model.warm_up, window) // 2, 1)
        suspects = Suspects.among(series.values, series.days, series.is_absolute, NO_CHECKPOINTS, 0)
        for first, run in runs_of(model, history, Shortcuts(losses_only=True)):
            if run.weights is not None or run.jump_scenarios is not None:
                raise weights_error(model)
            marks = doubts_of(series, suspects, first, window)[: len(run.scale)]
            if run.quality is not None:
                np.bitwise_or(marks, run.quality, out=marks, casting="unsafe")
            stride = window if run.losses.ndim == 2 else 1
            scale = np.array(run.scale, np.float64)
            days = _Run(first, window, least, stride, scale, _unbroken(run, window), marks)
            places = self._used, dates_so_far - oldest
            _enter(self.table, row, own_days, series.values, series.days, days, *places)
            self._losses = _append(self._losses, self._used, run.losses.ravel())
            self._used += run.losses.size
            if run.paths is not None:
                self.paths[row] = run.paths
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
            is_past = self._dates[:, None] < book.tomorrow
            lacking |= is_past & ((cover == Cover.NO_PRICES) | (cover == Cover.TOO_LITTLE_HISTORY))
        return lacking & (book.proxy >= 0) & np.isin(np.arange(book.size), held)

    def _fills(self, filled: Ints, lacking: Bools) -> Fills:
        book, table, dates = self._book, self.table, self._dates
        shape = (len(self._dates), len(filled))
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
    last, eves = np.broadcast_arrays(last, eves)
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


@kernel
def _enter(
    table: AssetScenarios,
    column: int,
    own_days: Ints,
    returns: Floats,
    days: Ints,
    run: _Run,
    losses_before: int,
    dates_before: int,
) -> None:
    seen = listed = max(run.first - run.window, 0)
    last_move = -run.window - 1
    for date in range(len(own_days)):
        own, day = own_days[date], own_days[date] - run.first
        if not 0 <= day < len(run.scale):
            continue
        while seen < own:
            # Before a long gap it is as good as unlisted: it has no move for the dates between.
            if seen and days[seen] - days[seen - 1] > LONG_GAP_DAYS:
                listed = seen
            if returns[seen] != 0:
                last_move = seen
            seen += 1
        count, scale = min(own - listed, run.unbroken[day]), run.scale[day]
        cover = _COVERED if count >= run.fewest else _TOO_LITTLE_HISTORY
        is_usable = 0 < scale < np.inf and last_move >= own - run.window
        table.cover[date, column] = cover if is_usable else _NO_MOVEMENT
        table.first_loss[date, column] = losses_before + day * run.stride + run.window - count
        table.first_date[date, column] = dates_before + own - count
        table.length[date, column], table.scale[date, column] = count, scale
        table.quality[date, column] = run.marks[day]


def _unbroken(run: Scenarios, window: int) -> Ints:
    """How many of each day's latest scenarios come after the last missing one."""
    if math.isfinite(run.losses.sum()):
        return np.full(len(run.scale), window)
    missing = ~np.isfinite(run.losses)
    if missing.ndim == 2:
        return np.where(missing.any(axis=1), missing[:, ::-1].argmax(axis=1), window)
    places = np.arange(len(missing))
    since = places - np.maximum.accumulate(np.where(missing, places, -1))
    return np.minimum(since[window - 1 :], window)
