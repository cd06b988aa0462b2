"""Run a model on each series of a book by itself, and lay its scenarios out for the kernels."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._forecast.measures import measure
from panelvar._forecast.runs import history_of, horizon_factors, runs_of
from panelvar._jit import kernel
from panelvar._models.filtered import Filtered
from panelvar._models.protocol import Model, Scenarios
from panelvar._models.recursive import Shortcuts
from panelvar._panel.bridge import Series
from panelvar._panel.checkpoints import Checkpoints
from panelvar._panel.doubts import SURELY_DRIVES, Suspects, doubts_of, mark_inflated_shortfall
from panelvar._panel.quality import LONG_GAP_DAYS, Quality
from panelvar._portfolio.book import Book
from panelvar._types import Bools, Floats, Ints, Mask, Masks

_SCENARIOS_AT_ONCE = 32_000_000  # of all the series together: 256 MB
# Each block runs the filters from the first date again, so blocks are as long as memory allows.
_LONGEST_BLOCK = 2200

Indices: TypeAlias = NDArray[Any]
"""In 32 bits, which halves the tables over (day, row)."""


class Cover(enum.IntEnum):
    """Whether a series has scenarios on a date, or why not."""

    NO_PRICES = 0
    ENDED = 1
    TOO_LITTLE_HISTORY = 2
    NO_MOVEMENT = 3
    COVERED = 4
    BY_PROXY = 5


_TOO_LITTLE_HISTORY, _NO_MOVEMENT = int(Cover.TOO_LITTLE_HISTORY), int(Cover.NO_MOVEMENT)
_NO_PRICES, _ENDED, _COVERED = int(Cover.NO_PRICES), int(Cover.ENDED), int(Cover.COVERED)
_OLD_PRICE = int(Quality.OLD_PRICE)


class OwnScenarios(NamedTuple):
    """What the model gives each series by itself. Those with two axes are over (day, row).

    A *day* is one of the block's dates, counted from its first.

    Attributes:
        losses: The unscaled losses of all the series, end to end.
        dates: The dates of all the series' changes, end to end.
        first_loss: Where the day's scenarios begin in `losses`.
        first_date: Where their dates begin in `dates`.
        length: How many scenarios there are.
        start: The date of the oldest one. Without any, the day's own date.
    """

    losses: Floats
    dates: Indices
    first_loss: Indices
    first_date: Indices
    length: Indices
    start: Indices
    scale: Floats
    cover: NDArray[np.int8]
    quality: Masks


def block_length(model: Model, series_count: int) -> int:
    """Return the most dates whose scenarios are held in memory at once."""
    per_date = model.window if isinstance(model, Filtered) else 7
    return max(1, min(_SCENARIOS_AT_ONCE // (series_count * per_date), _LONGEST_BLOCK))


def weights_error(model: Model) -> InputError:
    return InputError(
        f"the model {model.name!r} cannot be used for a portfolio: it weighs each asset's "
        "scenarios in its own way, and a joint scenario has one weight. Use filtered or adaptive"
    )


class ModelRuns:
    """The table of one model's scenarios for a block of dates, to which rows are added as needed.

    Attributes:
        own: The table. Read it anew after each `run`, which may move its arrays.
        leads: (day, row): whether the series has enough scenarios to decide how far back those of
            a portfolio go.
        factors: (horizon, day, row): what widens a row's scenarios to each of the `horizons`.
        paths: Each row's `Scenarios.paths` for tomorrow, if the run simulates.
    """

    def __init__(
        self, book: Book, model: Model, block: range, series_count: int, horizons: tuple[int, ...]
    ) -> None:
        self.book, self.model, self.block, self.horizons = book, model, block, horizons
        self._dates, (_, self._is_old, self._has_ended) = np.asarray(block), book.price_ages(block)
        self.own, self._losses_used = self._empty_table(series_count), 0
        self.leads = np.zeros(self.own.cover.shape, np.bool_)
        self.factors = np.ones((len(horizons), *self.own.cover.shape))
        self.paths: dict[int, Callable[[Floats], Floats]] = {}
        # Each holds on to all that its filter has read and written.
        self._keeps_paths = book.tomorrow in block and book.settings.horizon.simulates(model)

    def _empty_table(self, series_count: int) -> OwnScenarios:
        days, window = len(self.block), self.model.window
        per_series = days * window if isinstance(self.model, Filtered) else days + window
        shape = (days, len(self.book.changes))
        return OwnScenarios(
            losses=np.empty(series_count * per_series),
            dates=np.empty(0, np.int32),
            first_loss=np.zeros(shape, np.int32),
            first_date=np.zeros(shape, np.int32),
            length=np.zeros(shape, np.int32),
            start=np.repeat(self._dates[:, None].astype(np.int32), shape[1], axis=1),
            scale=np.zeros(shape),
            cover=np.zeros(shape, np.int8),
            quality=np.zeros(shape, Mask),
        )

    def run(self, rows: list[int]) -> None:
        """Enter these rows in `own` and `leads`."""
        book, model = self.book, self.model
        earlier = np.zeros((len(rows), len(self.block)), np.int32)  # the changes before each day
        dates, dates_used = [self.own.dates], len(self.own.dates)
        for column, row in enumerate(rows):
            if book.observed[row, : self.block[-1]].any():
                inputs, checkpoints = book.inputs_for(row, model, self.block)
                series = book.observed_series(row, self.block[-1], inputs)
                earlier[column] = before = series.positions.searchsorted(self._dates)
                dates.append(self._run_series(row, series, checkpoints, before, dates_used))
                dates_used += len(dates[-1])
        self.own = own = self.own._replace(dates=np.concatenate(dates, dtype=np.int32))
        ages, fewest = (self._is_old, self._has_ended), min(model.joint_warm_up, model.window) // 2
        _settle(
            own, np.array(rows, np.int64), earlier, *ages, model.joint_warm_up, fewest, self.leads
        )

    def _run_series(
        self, row: int, series: Series, checkpoints: Checkpoints, earlier: Ints, dates_used: int
    ) -> Ints:
        """Run the model on one series, fill its column of `own`, and return its scenarios' dates.

        `earlier` has the number of the series' changes before each day of the block.
        """
        model, window = self.model, self.model.window
        history = history_of(series, int(earlier[0]), int(earlier[-1]), horizons=self.horizons)
        oldest, fewest = max(history.start - window, 0), max(min(model.warm_up, window) // 2, 1)
        suspects = Suspects.among(series.values, series.days, series.is_absolute)
        for first, run in runs_of(model, history, Shortcuts(checkpoints, losses_only=True)):
            if run.weights is not None or run.jump_scenarios is not None:
                raise weights_error(model)
            marks = doubts_of(series, suspects, first, window)[: len(run.scale)]
            self._mark_old_suspects(first, run, suspects, marks)
            if run.quality is not None:
                np.bitwise_or(marks, run.quality, out=marks, casting="unsafe")
            stride = window if run.losses.ndim == 2 else 1
            scale = np.array(run.scale, np.float64)
            days = _Run(first, window, fewest, stride, scale, _unbroken(run, window), marks)
            offsets = self._losses_used, dates_used - oldest
            _enter_run(self.own, row, earlier, series.values, series.days, days, *offsets)
            self._store(run.losses.ravel())
            if self.horizons:
                covered = slice(*earlier.searchsorted([first, first + len(scale)]))
                factors = horizon_factors(run, self.horizons)
                self.factors[:, covered, row] = factors[:, earlier[covered] - first]
            if run.paths is not None and self._keeps_paths:
                self.paths[row] = run.paths
        return series.positions[oldest : earlier[-1]]

    def _mark_old_suspects(
        self, first: int, run: Scenarios, suspects: Suspects, marks: Masks
    ) -> None:
        """Mark the days on which a suspect move of over a year ago inflates the series' own ES.

        The series may be held long or short, so the larger of the two counts.
        """
        model, size = self.model, first + len(run.scale) - 1
        if not suspects.moves[max(first - model.window, 0) : max(size - SURELY_DRIVES, 0)].any():
            return
        unknown, levels = np.full(len(run.scale), np.nan), self.book.settings.levels
        long, short = (
            measure(losses, run.scale, unknown, model.window, levels, model.quantile)
            for losses in (run.losses, -run.losses)
        )
        shortfall = np.fmax(long.expected_shortfall, short.expected_shortfall)
        so_far = Suspects(suspects.moves[:size], suspects.usual[:size])
        mark_inflated_shortfall(size, so_far, shortfall, model.window, marks)

    def _store(self, losses: Floats) -> None:
        used, needed = self._losses_used, self._losses_used + len(losses)
        if needed > len(self.own.losses):
            larger = np.concatenate([self.own.losses[:used], np.empty(needed)])
            self.own = self.own._replace(losses=larger)
        self.own.losses[used:needed] = losses
        self._losses_used = needed

    def mark_by_rates(self, held: list[int]) -> None:
        """Pass what is doubtful in an exchange rate on to the series that depend on it."""
        rate_of, window = self.book.rows.rate, self.model.window
        for row in np.setdiff1d(rate_of[held], -1).tolist():
            rate = self.book.observed_series(row)
            if not len(rate.values):
                continue
            marks = np.append(Mask(0), doubts_of(rate, self.book.suspects_of(row), 1, window))
            # A rate that has not moved in the whole window is pegged, and not stale.
            moves = np.append(0, np.cumsum(rate.values != 0))
            is_pegged = moves == moves[np.maximum(np.arange(len(moves)) - window, 0)]
            marks[is_pegged] &= ~Mask(Quality.STALE)
            on_days = marks[rate.positions.searchsorted(self._dates)]
            series = np.flatnonzero(rate_of == row)
            # Cash has the rate's moves as its own, and they are judged there.
            unwanted = self.book.series.cash[series] * Mask(Quality.SUSPECT_MOVE)
            self.own.quality[:, series] |= on_days[:, None] & ~unwanted


class _SharedRuns(ModelRuns):
    """Takes its rows from a table of more days, which runs the model on each of them only once."""

    def __init__(
        self, whole: ModelRuns, done: set[int], block: range, horizons: tuple[int, ...]
    ) -> None:
        super().__init__(whole.book, whole.model, block, 0, horizons)
        self._whole, self._done, self.paths = whole, done, whole.paths

    def run(self, rows: list[int]) -> None:
        whole = self._whole
        if lacking := [row for row in rows if row not in self._done]:
            whole.run(lacking)
            self._done.update(lacking)
        days = slice(*(date - whole.block.start for date in (self.block.start, self.block.stop)))
        self.own = self.own._replace(losses=whole.own.losses, dates=whole.own.dates)
        for name in OwnScenarios._fields[2:]:
            getattr(self.own, name)[:, rows] = getattr(whole.own, name)[days, rows]
        self.leads[:, rows] = whole.leads[days, rows]
        self.factors[..., rows] = whole.factors[: len(self.horizons), days, rows]


def model_runs(
    book: Book, model: Model, block: range, series_count: int, horizons: tuple[int, ...]
) -> ModelRuns:
    """Return an empty table. The last days' figures, their changes and tomorrow's share one run."""
    recent = range(book.recent_from, book.tomorrow + 1)
    if len(recent) > block_length(model, book.size) or not book.recent_from:
        recent = recent[-2:]
    longer = book.settings.horizon.longer if model.uses_horizons else ()
    if block.start < recent.start or horizons not in ((), longer):
        return ModelRuns(book, model, block, series_count, horizons)
    if model.name not in book.recent_runs:
        book.recent_runs[model.name] = ModelRuns(book, model, recent, series_count, longer), set()
    whole, done = book.recent_runs[model.name]
    return _SharedRuns(whole, done, block, horizons)


class _Run(NamedTuple):
    """A model's scenarios for one series. The arrays have a value for each change from `first` on.

    Attributes:
        fewest: The number of scenarios that covers the series.
        stride: The distance from one day's losses to the next day's.
        unbroken: How many of the latest scenarios come after the last missing one.
    """

    first: int
    window: int
    fewest: int
    stride: int
    scale: Floats
    unbroken: Ints
    marks: Masks


def _unbroken(run: Scenarios, window: int) -> Ints:
    if math.isfinite(run.losses.sum()):
        return np.full(len(run.scale), window)
    missing = ~np.isfinite(run.losses)
    if missing.ndim == 2:
        return np.where(missing.any(axis=1), missing[:, ::-1].argmax(axis=1), window)
    indices = np.arange(len(missing))
    since = indices - np.maximum.accumulate(np.where(missing, indices, -1))
    return np.minimum(since[window - 1 :], window)


@kernel
def _enter_run(
    own: OwnScenarios,
    row: int,
    earlier: Ints,
    changes: Floats,
    calendar_days: Ints,
    run: _Run,
    loss_offset: int,
    date_offset: int,
) -> None:
    """Fill in one row of `own`, on the days of the block that the run covers."""
    seen = listed = max(run.first - run.window, 0)
    last_move = -run.window - 1
    for day in range(len(earlier)):
        known, in_run = earlier[day], earlier[day] - run.first
        if not 0 <= in_run < len(run.scale):
            continue
        while seen < known:
            # Before a long gap it is as good as unlisted: it has no move for the dates between.
            if seen and calendar_days[seen] - calendar_days[seen - 1] > LONG_GAP_DAYS:
                listed = seen
            if changes[seen] != 0:
                last_move = seen
            seen += 1
        count, scale = min(known - listed, run.unbroken[in_run]), run.scale[in_run]
        cover = _COVERED if count >= run.fewest else _TOO_LITTLE_HISTORY
        is_usable = 0 < scale < np.inf and last_move >= known - run.window
        own.cover[day, row] = cover if is_usable else _NO_MOVEMENT
        own.first_loss[day, row] = loss_offset + in_run * run.stride + run.window - count
        own.first_date[day, row] = date_offset + known - count
        own.length[day, row], own.scale[day, row] = count, scale
        own.quality[day, row] = run.marks[in_run]


@kernel
def _settle(
    own: OwnScenarios,
    rows: Ints,
    earlier: Indices,
    is_old: Bools,
    has_ended: Bools,
    warm_up: int,
    fewest: int,
    leads: Bools,
) -> None:
    """Complete the `rows` of `own` by the ages of their prices, and say when each one `leads`.

    That takes `warm_up` changes among the `earlier` (row, day), and the `fewest` scenarios.
    """
    for day in range(len(leads)):
        for index, row in enumerate(rows):
            if has_ended[day, row]:
                own.cover[day, row] = _ENDED
            elif earlier[index, day] and own.cover[day, row] == _NO_PRICES:
                own.cover[day, row] = _TOO_LITTLE_HISTORY
            own.quality[day, row] |= is_old[day, row] * _OLD_PRICE
            if own.cover[day, row] == _COVERED:
                own.start[day, row] = own.dates[own.first_date[day, row]]
                leads[day, row] = own.length[day, row] >= fewest and earlier[index, day] >= warm_up


@kernel
def mean_squares(own: OwnScenarios, rows: Ints, days: Ints) -> Floats:
    """Return the mean square of the unscaled losses, for pairs of a row and a day."""
    squares, first, summed, total = np.empty(len(rows)), -1, 0, 0.0
    for pair in range(len(rows)):
        begins, count = own.first_loss[days[pair], rows[pair]], own.length[days[pair], rows[pair]]
        if begins != first or count < summed:  # a window that is still filling only adds to its sum
            first, summed, total = begins, 0, 0.0
        for loss in own.losses[first + summed : first + count]:
            total += loss * loss
        squares[pair], summed = total / count, count
    return squares
