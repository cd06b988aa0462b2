"""Tomorrow's figures of the portfolios, and the positions and scenarios behind them."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from panelvar._forecast.horizon import STANDARD_ERRORS, measure_paths, standard_errors
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results
from panelvar._panel.quality import Quality, Status
from panelvar._portfolio.asset_scenarios import Cover
from panelvar._portfolio.book import Book
from panelvar._portfolio.exposures import Exposures
from panelvar._portfolio.next_day import NextDay, OwnScenarios, scenarios_of, volatility
from panelvar._portfolio.one_date import Figures
from panelvar._types import Floats

WORST_SCENARIOS = 10

Weigh: TypeAlias = Callable[[int, tuple[float, ...]], Floats]
TailLosses: TypeAlias = Callable[[Exposures, Weigh], Floats]
"""Gives (level, entry): each entry's mean loss in one portfolio's scenarios, weighed by rank."""


def figures_for_tomorrow(book: Book, model: Model) -> Results:
    next_day, settings, tree = NextDay(book, model), book.terms.settings, book.terms.tree
    figures, held = next_day.measure(), book.exposures(book.tomorrow)
    value_at_risk, shortfall = figures.value_at_risk, figures.expected_shortfall
    contributions, marginal, shares = np.full((3, *shortfall.shape, book.size), np.nan)
    to_parent, errors = np.full(shortfall.shape, np.nan), np.full((2, *shortfall.shape), np.nan)
    for node in np.flatnonzero(~np.isnan(shortfall).all(axis=0)).tolist():
        scenarios, own = scenarios_of(figures, node), figures.exposures.of(node)
        contributions[:, node] = 0.0
        if not len(scenarios.dates):
            to_parent[:, tree.children(node)] = 0.0
            continue
        if settings.horizon.days > 1 and model.has_paths:
            tail_losses = _over_paths(next_day, figures, node, errors[..., node])
        else:
            tail_losses = _over_one_day(next_day, scenarios)
            for values in (value_at_risk, shortfall):
                values[:, node] *= np.sqrt(settings.horizon.days)
        parts = tail_losses(own, tail_weights)
        ratios = _ratios(parts, shortfall[:, node])
        contributions[:, node] *= ratios[:, None]  # missing at a level that has no ES
        contributions[:, node, own.series] = parts * ratios[:, None]
        for child in tree.children(node):
            of_child = tail_losses(figures.exposures.of(child), tail_weights)
            to_parent[:, child] = of_child.sum(axis=1) * ratios
        one_each = own._replace(linear=np.ones(len(own.series)), curved=np.zeros(len(own.series)))
        marginal[:, node, own.series] = tail_losses(one_each, tail_weights) * ratios[:, None]
        near = tail_losses(own, weights_around_var)
        whole = np.where(value_at_risk[:, node] > 0, np.cumsum(near, axis=1)[:, -1], np.nan)
        shares[:, node] = whole[:, None] * 0
        shares[:, node, own.series] = near / np.where(whole > 0, whole, np.nan)[:, None]
    left_out = held.where(next_day.is_left_out(held))
    for by_position in (contributions, shares):
        by_position[:, left_out.portfolio, left_out.series] = np.nan
    # Latest first among equals, and the missing last.
    losses = figures.losses
    worst = losses.shape[1] - 1 - np.argsort(-losses[:, ::-1], axis=1, kind="stable")
    return dict(zip(STANDARD_ERRORS, errors, strict=True)) | {
        "next_value_at_risk": value_at_risk,
        "next_expected_shortfall": shortfall,
        "next_quality": figures.quality,
        "next_uncovered_share": figures.uncovered_share,
        "next_proxied_share": figures.proxied_share,
        "next_volatility": volatility(figures),
        "next_contribution": contributions,
        "next_marginal_expected_shortfall": marginal,
        "next_value_at_risk_share": shares,
        "next_contribution_to_parent": to_parent,
        "next_diversification": _diversification(book, shortfall),
        "worst_loss": _first_few(np.take_along_axis(losses, worst, axis=1), np.nan),
        "worst_date": _first_few(np.take_along_axis(figures.scenarios.dates, worst, axis=1), -1),
        "status": np.array(
            [_status(figures, p, next_day.cover[held.of(p).series]) for p in range(book.portfolios)]
        ),
    }


def _status(figures: Figures, portfolio: int, cover: Any) -> Status:
    if not np.isnan(figures.value_at_risk[:, portfolio]).any():
        return Status.OK
    if figures.quality[portfolio] & Quality.VAR_NOT_POSITIVE:
        return Status.VAR_NOT_POSITIVE
    best = max(cover, default=Cover.NO_PRICES)
    lacking = {Cover.NO_PRICES: Status.NO_DATA, Cover.ENDED: Status.ENDED}
    return lacking.get(best, Status.NO_SIGMA if best == Cover.NO_MOVEMENT else Status.TOO_SHORT)


def _first_few(values: Any, missing: float) -> Any:
    lacking = max(WORST_SCENARIOS - values.shape[1], 0)
    return np.pad(values[:, :WORST_SCENARIOS], ((0, 0), (0, lacking)), constant_values=missing)


def _diversification(book: Book, shortfall: Floats) -> Floats:
    parent = book.terms.tree.parent
    saved = np.where(np.isin(np.arange(len(parent)), parent), -shortfall, shortfall * 0)
    np.add.at(saved.T, parent[parent >= 0], shortfall.T[parent >= 0])
    return saved


def tail_weights(scenarios: int, levels: tuple[float, ...]) -> Floats:
    """(level, rank from the worst): each scenario's weight in ES, for those that have any."""
    tails = scenarios * (1 - np.array(levels))[:, None]
    weights: Floats = np.clip(tails - np.arange(int(tails.max()) + 1), 0, 1) / tails
    return weights


def weights_around_var(scenarios: int, levels: tuple[float, ...]) -> Floats:
    """A triangle over the ranks, centred on VaR's, that leaves out the worst third of the tail.

    VaR is one scenario, and that one's split among the positions would be mostly noise.
    """
    tails = scenarios * (1 - np.array(levels))[:, None]
    reach = np.maximum(np.minimum(tails, scenarios - tails) * 2 / 3, 1)
    ranks = np.arange(min(int((tails + reach).max()) + 1, scenarios)) + 0.5
    heights = np.maximum(reach - np.abs(ranks - tails), 0)
    weights: Floats = heights / heights.sum(axis=1, keepdims=True)
    return weights


def _over_one_day(next_day: NextDay, scenarios: OwnScenarios) -> TailLosses:
    dates, correction, losses = scenarios
    worst_first = len(losses) - 1 - np.argsort(-losses[::-1], kind="stable")

    def tail_losses(held: Exposures, weigh: Weigh) -> Floats:
        weights = weigh(len(dates), next_day.book.terms.settings.levels)
        tail = worst_first[: weights.shape[1]]
        gains = next_day.position_pnl(held, dates[tail], correction[tail])
        parts: Floats = -np.cumsum(weights[..., None] * gains, axis=1)[:, -1]
        return parts

    return tail_losses


def _over_paths(next_day: NextDay, figures: Figures, portfolio: int, errors: Floats) -> TailLosses:
    """Each day of a path is one past date, for all the series.

    It replaces the portfolio's one-day figures, and fills in their standard `errors`.
    """
    settings, scenarios = next_day.book.terms.settings, scenarios_of(figures, portfolio)
    draws = settings.horizon.draw(len(scenarios.dates))

    def losses_of(held: Exposures, entry: int, paths: Any) -> Floats:
        moves = next_day.path_moves(int(held.series[entry]), scenarios)(paths)
        return -held.where(slice(entry, entry + 1)).gains(moves)

    own, totals = figures.exposures.of(portfolio), np.zeros(len(draws))
    for entry in range(len(own.series)):
        totals += losses_of(own, entry, draws)
    known = ~np.isnan(figures.value_at_risk[:, portfolio])
    value_at_risk, shortfall = measure_paths(totals, settings.levels, next_day.model.quantile)
    figures.value_at_risk[known, portfolio] = value_at_risk[known]
    figures.expected_shortfall[known, portfolio] = shortfall[known]
    errors[:, known] = standard_errors(totals, settings.levels)[:, known]
    worst_first = np.argsort(-totals, kind="stable")

    def tail_losses(held: Exposures, weigh: Weigh) -> Floats:
        weights = weigh(len(draws), settings.levels)
        tail = draws[worst_first[: weights.shape[1]]]
        parts = np.zeros((len(weights), len(held.series)))
        for entry in range(len(held.series)):
            parts[:, entry] = (weights * losses_of(held, entry, tail)).sum(axis=1)
        return parts

    return tail_losses


def _ratios(parts: Floats, totals: Floats) -> Floats:
    """The parts sum to the tail's mean; ES is more at a horizon, or where VaR is the larger."""
    sums = np.cumsum(parts, axis=1)[:, -1]
    ratios: Floats = np.divide(totals, sums, out=totals * 0 + 1, where=(sums != 0) & (totals != 0))
    return ratios
