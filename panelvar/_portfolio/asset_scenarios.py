"""Each held asset's own scenarios for a block of dates, laid out for the revaluation kernel."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._forecast.one_asset import history_of
from panelvar._forecast.runs import runs_of
from panelvar._models.filtered import Filtered
from panelvar._models.protocol import Model, Scenarios
from panelvar._panel.bridge import Series
from panelvar._panel.doubts import after_dropped_prices, data_quality
from panelvar._panel.quality import LONG_GAP_DAYS
from panelvar._portfolio.book import Book
from panelvar._types import Floats, Ints, Masks


class Cover(enum.IntEnum):
    """Whether an asset can be revalued on a date, or why not."""

    NO_PRICES = 0
    ENDED = 1
    TOO_LITTLE_HISTORY = 2
    NO_MOVEMENT = 3
    COVERED = 4


class AssetScenarios(NamedTuple):
    """Those with two axes are over (date of the block, asset)."""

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


Paths = dict[int, Callable[[Floats], Floats]]


def gather_scenarios(book: Book, model: Model, block: range) -> tuple[AssetScenarios, Paths]:
    """The scenarios, and each asset's paths as of the block's last date."""
    shape = (len(block), len(book.terms.assets))
    table = AssetScenarios(
        np.empty(0),
        np.empty(0, np.int64),
        np.zeros(shape, np.int64),
        np.zeros(shape, np.int64),
        np.zeros(shape, np.int64),
        np.zeros(shape),
        np.zeros(shape, np.int8),
        np.zeros(shape, np.uint16),
    )
    per_asset = (
        len(block) * model.window if isinstance(model, Filtered) else len(block) + model.window
    )
    losses, dates, paths = np.empty(shape[1] * per_asset), [table.dates], {}
    losses_so_far = dates_so_far = 0
    eves = book.days[np.maximum(np.asarray(block) - 1, 0)]
    for asset in book.ever_held(block):
        series = book.series(asset)
        own_days = np.searchsorted(series.positions, block)  # how many returns precede each date
        if own_days[-1] == 0:
            continue
        table.cover[own_days > 0, asset] = Cover.TOO_LITTLE_HISTORY
        history = history_of(series, int(own_days[0]), int(own_days[-1]))
        oldest = max(history.start - model.window, 0)
        for first, run in runs_of(model, history):
            if run.weights is not None or run.jump_scenarios is not None:
                raise weights_error(model)
            rows = slice(*np.searchsorted(own_days, [first, first + len(run.scale)]))
            _enter(table, (rows, asset), model, series, run, first, own_days[rows])
            table.first_loss[rows, asset] += losses_so_far
            table.first_date[rows, asset] += dates_so_far - oldest
            losses = _append(losses, losses_so_far, run.losses.ravel())
            losses_so_far += run.losses.size
            if run.paths is not None:
                paths[asset] = run.paths
        dates.append(series.positions[oldest : own_days[-1]])
        dates_so_far += len(dates[-1])
        silence = eves - series.days[own_days - 1]
        table.cover[(own_days > 0) & (silence > book.terms.settings.max_gap), asset] = Cover.ENDED
    return table._replace(losses=losses, dates=np.concatenate(dates)), paths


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
    enough = count >= min(model.warm_up, window) // 2
    table.cover[cells] = np.where(
        usable, np.where(enough, Cover.COVERED, Cover.TOO_LITTLE_HISTORY), Cover.NO_MOVEMENT
    )
    table.first_loss[cells] = day * (window if run.losses.ndim == 2 else 1) + window - count
    table.first_date[cells] = own_days - count
    table.length[cells], table.scale[cells] = count, scale
    marks = data_quality(returns, days, window)[eve]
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
