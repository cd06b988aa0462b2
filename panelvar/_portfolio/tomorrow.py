"""Tomorrow's figures of the portfolios, and the positions and scenarios behind them."""

from typing import Any

import numpy as np

from panelvar._errors import InputError, some_of
from panelvar._forecast.horizon import measure_paths
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results
from panelvar._panel.quality import Quality, Status
from panelvar._portfolio.asset_scenarios import Cover
from panelvar._portfolio.book import Book
from panelvar._portfolio.one_date import Figures, Measurer
from panelvar._portfolio.rescaling import rescaling_factors
from panelvar._types import Floats, Ints

WORST_SCENARIOS = 10
_WHY = {
    Cover.NO_PRICES: "no prices",
    Cover.ENDED: "its prices have ended",
    Cover.TOO_LITTLE_HISTORY: "too little history",
    Cover.NO_MOVEMENT: "its price stands still",
}


def figures_for_tomorrow(book: Book, model: Model) -> Results:
    terms = book.terms
    measurer = Measurer(book, model, range(book.tomorrow, book.tomorrow + 1))
    held, cover = book.held(book.tomorrow), measurer.asset_scenarios.cover[0]
    if terms.uncovered == "refuse":
        _refuse_uncovered(book, model, held, cover)
    figures = measurer.measure(book.tomorrow, np.full(len(held), np.nan))
    losses = figures.losses
    # Latest first among equals, and the missing last.
    worst = losses.shape[1] - 1 - np.argsort(-losses[:, ::-1], axis=1, kind="stable")
    worst_losses = np.take_along_axis(losses, worst, axis=1)
    worst_dates = np.take_along_axis(figures.scenarios.dates, worst, axis=1)

    contributions = np.full((len(terms.settings.levels), *held.shape), np.nan)
    known = ~np.isnan(figures.expected_shortfall)
    for portfolio in np.flatnonzero(known.any(axis=0)).tolist():
        if terms.settings.horizon.days > 1 and model.has_paths:
            parts = _over_paths(measurer, figures, portfolio)
        else:
            parts = _over_one_day(measurer, figures, portfolio, worst[portfolio])
            for values in (figures.value_at_risk, figures.expected_shortfall):
                values[:, portfolio] *= np.sqrt(terms.settings.horizon.days)
        contributions[:, portfolio] = _summing_to(parts, figures.expected_shortfall[:, portfolio])
    contributions[:, (held != 0) & (cover != Cover.COVERED)] = np.nan
    return {
        "next_value_at_risk": figures.value_at_risk,
        "next_expected_shortfall": figures.expected_shortfall,
        "next_quality": figures.quality,
        "next_uncovered_share": figures.uncovered_share,
        "next_contribution": contributions,
        "worst_loss": _first_few(worst_losses, np.nan),
        "worst_date": _first_few(worst_dates, -1),
        "status": [_status(figures, p, cover[held[p] != 0]) for p in range(len(held))],
    }


def _refuse_uncovered(book: Book, model: Model, held: Floats, cover: Any) -> None:
    lacking = np.flatnonzero((held != 0).any(axis=0) & (cover != Cover.COVERED))
    if len(lacking):
        names = [f"{book.terms.assets[asset]} ({_WHY[Cover(cover[asset])]})" for asset in lacking]
        holders = book.terms.portfolios[(held[:, lacking] != 0).any(axis=1)]
        where = f", held in {some_of(list(holders))}" if len(held) > 1 else ""
        cause = f"{model.name} cannot measure tomorrow's risk of {some_of(names)}{where}"
        raise uncovered_error(cause)


def uncovered_error(cause: str) -> InputError:
    return InputError(
        f'{cause}. Take them out of the book, or pass uncovered="leave_out" (--leave-out) to '
        "measure the rest and be told the share that is not covered"
    )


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


def _shocks(measurer: Measurer, asset: int, dates: Ints) -> Floats:
    """An asset's unscaled losses on these dates; zero on those that it lacks."""
    table = measurer.asset_scenarios
    count = table.length[0, asset]
    own_dates = table.dates[table.first_date[0, asset] :][:count]
    losses = table.losses[table.first_loss[0, asset] :][:count]
    places = np.minimum(np.searchsorted(own_dates, dates), count - 1)
    return np.where(own_dates[places] == dates, losses[places], 0.0)


def _factors(measurer: Measurer, figures: Figures, portfolio: int) -> Floats:
    losses = figures.scenarios.losses[portfolio : portfolio + 1]
    factors: Floats = (rescaling_factors(losses) if measurer.rescales else np.ones(losses.shape))[0]
    return factors


def _tail_weights(scenarios: int, levels: tuple[float, ...]) -> Floats:
    """(level, rank from the worst): each scenario's weight in ES, for those that have any."""
    tails = scenarios * (1 - np.array(levels))[:, None]
    weights: Floats = np.clip(tails - np.arange(int(tails.max()) + 1), 0, 1) / tails
    return weights


def _over_one_day(measurer: Measurer, figures: Figures, portfolio: int, worst: Ints) -> Floats:
    dates, amounts = figures.scenarios.dates[portfolio], figures.amounts[portfolio]
    weights = _tail_weights(int((dates >= 0).sum()), measurer.book.terms.settings.levels)
    tail = worst[: weights.shape[1]]
    weights = weights * _factors(measurer, figures, portfolio)[tail]
    parts = np.zeros((len(weights), len(amounts)))
    for asset in np.flatnonzero(amounts).tolist():
        moves = np.expm1(
            -_shocks(measurer, asset, dates[tail]) * measurer.asset_scenarios.scale[0, asset]
        )
        parts[:, asset] = -amounts[asset] * (weights * moves).sum(axis=1)
    return parts


def _over_paths(measurer: Measurer, figures: Figures, portfolio: int) -> Floats:
    """Each day of a path is one past date, for all the assets. Replaces the one-day figures."""
    settings, amounts = measurer.book.terms.settings, figures.amounts[portfolio]
    known = figures.scenarios.dates[portfolio] >= 0
    dates = figures.scenarios.dates[portfolio, known]
    factors = _factors(measurer, figures, portfolio)[known]
    draws = settings.horizon.draw(len(dates))

    def losses_of(asset: int, paths: Ints) -> Floats:
        shocks = _shocks(measurer, asset, dates) * factors
        losses: Floats = -amounts[asset] * np.expm1(
            -measurer.paths[asset](shocks[paths]).sum(axis=1)
        )
        return losses

    totals = np.zeros(len(draws))
    for asset in np.flatnonzero(amounts).tolist():
        totals += losses_of(asset, draws)
    has_figure = ~np.isnan(figures.value_at_risk[:, portfolio])
    value_at_risk, shortfall = measure_paths(totals, settings.levels, measurer.model.quantile)
    figures.value_at_risk[has_figure, portfolio] = value_at_risk[has_figure]
    figures.expected_shortfall[has_figure, portfolio] = shortfall[has_figure]

    weights = _tail_weights(len(draws), settings.levels)
    tail = draws[np.argsort(-totals, kind="stable")[: weights.shape[1]]]
    parts = np.zeros((len(weights), len(amounts)))
    for asset in np.flatnonzero(amounts).tolist():
        parts[:, asset] = (weights * losses_of(asset, tail)).sum(axis=1)
    return parts


def _summing_to(parts: Floats, totals: Floats) -> Floats:
    """The parts sum to the tail's mean; ES is more at a horizon, or where VaR is the larger."""
    sums = np.cumsum(parts, axis=1)[:, -1]
    ratios = np.divide(totals, sums, out=totals * 0 + 1, where=(sums != 0) & (totals != 0))
    scaled: Floats = parts * ratios[:, None]
    return scaled
