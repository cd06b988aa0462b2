"""Why a book's one-day VaR for tomorrow is not what today's was.

The book goes from yesterday's state to today's in four steps, and is measured in full after each.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from panelvar._forecast.book_changes import BOOK_CAUSES, ONE_DAY, PREVIOUS, part_name
from panelvar._forecast.measures import measure
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results
from panelvar._portfolio.asset_scenarios import Cover
from panelvar._portfolio.book import Book
from panelvar._portfolio.exposures import Exposures, Netting, moves_of
from panelvar._portfolio.next_day import OwnScenarios, scenarios_of
from panelvar._portfolio.one_date import Figures, Measurer
from panelvar._portfolio.tomorrow import weights_around_var
from panelvar._types import Floats, Ints


class _Moves(NamedTuple):
    values: Floats
    """(date from `oldest` on, series)."""
    oldest: int

    def losses(self, held: Exposures, dates: Ints, correction: Floats) -> Floats:
        """(scenario, entry)."""
        moves = self.values[np.ix_(dates - self.oldest, held.series)]
        return -held.gains(moves) * correction[:, None]


class _State(NamedTuple):
    figures: Figures
    moves: _Moves


def changes_since_yesterday(book: Book, model: Model) -> Results:
    last, tomorrow = book.tomorrow - 1, book.tomorrow
    measurer = Measurer(book, model, range(last, tomorrow + 1))
    unknown = np.full(book.portfolios, np.nan)
    old, scaled, new = _moves(measurer)
    repriced = _State(measurer.measure(last, unknown, book.exposures(tomorrow)), old)
    states = [
        _State(measurer.measure(last, unknown), old),
        _State(measurer.measure(last, unknown, _at_yesterdays_prices(book)), old),
        repriced,
        _State(_rescaled(measurer, repriced, scaled), scaled),
        _State(measurer.measure(tomorrow, unknown), new),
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
    """Today's rows. A series that had no price or rate yesterday takes today's."""
    ledger, known = book.terms.ledger, []
    for name in ("levels", "rates"):
        then, now = (book.on_eve(name, date) for date in (book.tomorrow - 1, book.tomorrow))
        known.append(np.where(np.isnan(then), now, then))
    runs = ledger.runs(range(book.tomorrow, book.tomorrow + 1))
    return Netting(ledger, runs, book.terms.tree, book.size).exposures(*known)


def _moves(measurer: Measurer) -> tuple[_Moves, _Moves, _Moves]:
    """Yesterday's scenarios; the same at today's scales; and today's."""
    book, table = measurer.book, measurer.gathered.table
    oldest, series = int(measurer.gathered.starts.min()), np.arange(book.size)
    old, new = (
        measurer.revaluer.changes(date, series, np.arange(oldest, date)).T
        for date in measurer.block
    )
    is_own = (table.cover == Cover.COVERED).all(axis=0)
    growth = np.divide(table.scale[1], table.scale[0], where=is_own, out=np.ones(len(is_own)))
    by_proxy = table.cover[0, : book.size] == Cover.BY_PROXY
    growth = growth[np.where(by_proxy, book.proxy, series)]
    absolute = book.terms.series.absolute
    then, scaled, now = (_Moves(moves_of(x, absolute), oldest) for x in (old, old * growth, new))
    return then, scaled, now


def _rescaled(measurer: Measurer, state: _State, moves: _Moves) -> Figures:
    """The state's figures on other moves of the same dates. Equal moves change no bit."""
    figures, model = state.figures, measurer.model
    losses = figures.losses.copy()
    for node in range(len(losses)):
        held, (dates, correction, _) = figures.exposures.of(node), scenarios_of(figures, node)
        more = moves.losses(held, dates, correction) - state.moves.losses(held, dates, correction)
        losses[node, figures.scenarios.dates[node] >= 0] += more.sum(axis=1)
    terms = (model.window, measurer.book.terms.settings.levels, model.quantile)
    found = measure(losses, np.ones(len(losses)), np.full(len(losses), np.nan), *terms)
    value_at_risk = np.where(figures.value_at_risk > 0, found.value_at_risk, figures.value_at_risk)
    return figures._replace(value_at_risk=value_at_risk, losses=losses)


def _by_position(book: Book, node: int, before: _State, after: _State, new_dates: bool) -> Floats:
    """(level, series): the change in each position's loss, in the scenarios around the VaR.

    While the dates stay, both states are valued in the same scenarios, so that a position that
    the step leaves alone gets nothing.
    """
    then, now = (scenarios_of(state.figures, node) for state in (before, after))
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


def _near_var(book: Book, node: int, state: _State, scenarios: OwnScenarios) -> Floats:
    levels, held = book.terms.settings.levels, state.figures.exposures.of(node)
    losses = np.zeros((len(levels), book.size))
    if len(scenarios.dates):
        weights = weights_around_var(len(scenarios.dates), levels)
        tail = np.argsort(-scenarios.losses, kind="stable")[: weights.shape[1]]
        each = state.moves.losses(held, scenarios.dates[tail], scenarios.correction[tail])
        losses[:, held.series] = (weights[..., None] * each).sum(axis=1)
    return losses


def _adding_up(rough: Floats, totals: Floats) -> Floats:
    """What the parts leave over is shared by their size, or else equally."""
    sizes = np.abs(rough) + ~rough.any(axis=1, keepdims=True)
    rest = totals - rough.sum(axis=1)
    parts: Floats = rough + (rest / sizes.sum(axis=1))[:, None] * sizes
    return parts
