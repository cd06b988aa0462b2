"""Why a book's one-day VaR for tomorrow is not what today's was.

The book goes from yesterday's state to today's in four steps, and is measured in full after each.
The result of `portfolio_risk` keeps each position's part of each step, and `explain` arranges them.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from panelvar._forecast.book_changes import BOOK_CAUSES, ONE_DAY, PREVIOUS, part_name
from panelvar._forecast.measures import measure
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results
from panelvar._panel.outputs import Output
from panelvar._portfolio.book import Book, PreparedBook
from panelvar._portfolio.model_runs import Cover
from panelvar._portfolio.results import BY_LEVEL, BY_POSITION, MONEY, computed_by_model
from panelvar._portfolio.revaluation import Figures, PortfolioLosses, figures_of, revalue
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._portfolio.tomorrow import weights_around_var
from panelvar._series.instruments import Exposures, moves_of
from panelvar._types import Floats, Ints

_OUTPUTS = (
    Output(PREVIOUS, "one-day Value at Risk for the last date", BY_LEVEL, units=MONEY),
    Output(ONE_DAY, "one-day Value at Risk for the day after it", BY_LEVEL, units=MONEY),
    *(
        Output(
            part_name(cause),
            f"a position's part of the change between those two, by {cause.replace('_', ' ')}",
            BY_POSITION,
            units=MONEY,
        )
        for cause in BOOK_CAUSES
    ),
)


class _Moves(NamedTuple):
    """Every series' move in one set of scenarios, over (date from `oldest` on, series)."""

    values: Floats
    oldest: int

    def losses(self, held: Exposures, dates: Ints, correction: Floats) -> Floats:
        """Return (scenario, entry): the loss of each of one portfolio's entries."""
        moves = self.values[np.ix_(dates - self.oldest, held.series)]
        return -held.pnl(moves) * correction[:, None]


class _State(NamedTuple):
    """The book before or after a step."""

    figures: Figures
    moves: _Moves


def changes_of(prepared: PreparedBook) -> dict[str, xr.Variable]:
    """Return the variables of `portfolio_risk` that split the change in VaR since yesterday."""
    return computed_by_model(prepared, _changes, _OUTPUTS)


def _changes(book: Book, model: Model) -> Results:
    last, tomorrow = book.tomorrow - 1, book.tomorrow
    scenarios = JointScenarios(book, model, range(last, tomorrow + 1))
    old, scaled, new = _moves(scenarios)

    def measured(date: int, exposures: Exposures | None = None) -> Figures:
        return figures_of(scenarios, revalue(scenarios, date, exposures))

    repriced = _State(measured(last, book.exposures(tomorrow)), old)
    states = [
        _State(measured(last), old),
        _State(measured(last, _at_yesterdays_prices(book)), old),
        repriced,
        _State(_rescaled(scenarios, repriced, scaled), scaled),
        _State(measured(tomorrow), new),
    ]
    path = np.array([state.figures.value_at_risk for state in states])
    steps = np.diff(path, axis=0)
    steps[:, np.isnan(path).any(axis=0)] = np.nan
    parts = np.repeat(steps[..., None] * 0, book.size, axis=-1)
    for node in np.flatnonzero(np.isfinite(steps[0]).any(axis=0)).tolist():
        for step, (before, after) in enumerate(pairwise(states)):
            if steps[step, :, node].any():
                rough = _by_position(book, node, before, after, after is states[-1])
                parts[step, :, node] = _adding_up(rough, steps[step, :, node])
    named = {part_name(cause): values for cause, values in zip(BOOK_CAUSES, parts, strict=True)}
    return {PREVIOUS: path[0], ONE_DAY: path[-1], **named}


def _at_yesterdays_prices(book: Book) -> Exposures:
    """Value today's rows at yesterday's prices and rates, or at today's where there were none."""
    known = []
    for name in ("levels", "rates"):
        then, now = (book.on_eve(name, date) for date in (book.tomorrow - 1, book.tomorrow))
        known.append(np.where(np.isnan(then), now, then))
    return book.netting(book.tomorrow).exposures(*known)


def _moves(scenarios: JointScenarios) -> tuple[_Moves, _Moves, _Moves]:
    """Return the moves of yesterday's scenarios, of the same at today's scales, and of today's."""
    book, own = scenarios.book, scenarios.own
    oldest, series = int(own.start.min()), np.arange(book.size)
    old, new = (scenarios.changes(day, series, np.arange(oldest, day)).T for day in scenarios.block)
    has_scales = (own.cover == Cover.COVERED).all(axis=0)
    growth = np.divide(own.scale[1], own.scale[0], where=has_scales, out=np.ones(len(has_scales)))
    by_proxy = own.cover[0, : book.size] == Cover.BY_PROXY
    growth = growth[np.where(by_proxy, scenarios.guide[0, : book.size], series)]
    absolute = book.series.absolute
    then, scaled, now = (_Moves(moves_of(x, absolute), oldest) for x in (old, old * growth, new))
    return then, scaled, now


def _rescaled(scenarios: JointScenarios, state: _State, moves: _Moves) -> Figures:
    """Measure a state's positions on other moves of the same dates. Equal moves change no bit."""
    figures, revaluation, model = state.figures, state.figures.revaluation, scenarios.model
    losses = revaluation.losses.copy()
    for node in range(len(losses)):
        held, (dates, correction, _) = figures.coverage.revalued.of(node), revaluation.of(node)
        more = moves.losses(held, dates, correction) - state.moves.losses(held, dates, correction)
        losses[node, revaluation.dates[node] >= 0] += more.sum(axis=1)
    levels, ones = scenarios.book.settings.levels, np.ones(len(losses))
    found = measure(losses, ones, ones * np.nan, model.window, levels, model.quantile)
    value_at_risk = np.where(figures.value_at_risk > 0, found.value_at_risk, figures.value_at_risk)
    revaluation = revaluation._replace(losses=losses)
    return figures._replace(value_at_risk=value_at_risk, revaluation=revaluation)


def _by_position(book: Book, node: int, before: _State, after: _State, new_dates: bool) -> Floats:
    """Return (level, series): the change in each position's loss, in the scenarios around VaR.

    While the dates stay, both states are valued in the same scenarios, so that a position that
    the step leaves alone gets nothing.
    """
    then, now = (state.figures.revaluation.of(node) for state in (before, after))
    if new_dates:
        return _near_var(book, node, after, now) - _near_var(book, node, before, then)
    total: Floats = np.mean(
        [
            _near_var(book, node, after, scenarios) - _near_var(book, node, before, scenarios)
            for scenarios in (then, now)
        ],
        axis=0,
    )
    return total


def _near_var(book: Book, node: int, state: _State, scenarios: PortfolioLosses) -> Floats:
    """Return (level, series): each position's mean loss in the scenarios around their VaR."""
    levels, held = book.settings.levels, state.figures.coverage.revalued.of(node)
    losses = np.zeros((len(levels), book.size))
    if len(scenarios.dates):
        weights = weights_around_var(len(scenarios.dates), levels)
        tail = np.argsort(-scenarios.losses, kind="stable")[: weights.shape[1]]
        each = state.moves.losses(held, scenarios.dates[tail], scenarios.correction[tail])
        losses[:, held.series] = (weights[..., None] * each).sum(axis=1)
    return losses


def _adding_up(rough: Floats, totals: Floats) -> Floats:
    """Make each level's parts add up to its total: share the rest by their size, or equally."""
    sizes = np.abs(rough) + ~rough.any(axis=1, keepdims=True)
    rest = totals - rough.sum(axis=1)
    parts: Floats = rough + (rest / sizes.sum(axis=1))[:, None] * sizes
    return parts
