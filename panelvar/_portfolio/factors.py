"""`factor_risk`: each portfolio's exposure to some factors, and their parts of tomorrow's ES.

A series' betas come from its returns as they were. A scenario is one date's return, brought to the
series' scale of today, so the same ratio brings each factor's part of that return there too. The
positions then turn those parts of the moves into parts of the P&L.

Regressing scenarios on scenarios would halve a stock's beta to a minor factor whose volatility has
doubled, since the stock's own scale hardly notices.
"""

from collections.abc import Iterable
from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._models.protocol import Model
from panelvar._panel.outcomes import horizon_words
from panelvar._panel.outputs import Output
from panelvar._portfolio.factor_returns import DAYS_A_FACTOR, Factors, FactorsLike, factors_of
from panelvar._portfolio.holdings import PositionsLike
from panelvar._portfolio.horizons import figures_at
from panelvar._portfolio.marks import suspect_move_output, suspect_moves_behind, texts_of
from panelvar._portfolio.preparing import ForecastOptions, checked_arguments, prepare
from panelvar._portfolio.results import EACH, MONEY, answer, quality_of_tomorrow, share_outputs
from panelvar._portfolio.revaluation import Figures, measure_tomorrow, pnl_and_factors
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._portfolio.series import CURRENCY, Facts
from panelvar._portfolio.tomorrow import ranked_worst_first, settings_of_one_model, tail_weights
from panelvar._series.instruments import Exposures, moves_of
from panelvar._series.kinds import CHANGE_KIND, kind_names
from panelvar._types import Bools, DataLike, Floats, Ints

SPECIFIC = "specific"

_FEWEST_DAYS = 40  # for betas of a series' own
_STEPS = 8  # from no move to a scenario's, along which options are revalued
_BUMP = 1e-6
_BY_FACTOR = ("asset", "factor")


def factor_risk(
    returns: DataLike,
    positions: PositionsLike,
    factors: FactorsLike,
    *,
    model: str | Model = "pooled",
    level: float = 0.975,
    horizon: int = 1,
    **options: Unpack[ForecastOptions],
) -> xr.Dataset:
    """Each portfolio's exposure to some factors, and each factor's part of tomorrow's ES.

    Each series is regressed on the factors over the dates of its scenarios. A factor's part is the
    mean loss that it causes in the scenarios that make ES. The result is computed at once.

    Args:
        returns: As for `portfolio_risk`.
        positions: As for `portfolio_risk`. Of dated positions, the last are taken.
        factors: The factors' daily returns, in any form that `returns` may have; or the names of
            series in `returns`; or `"sector"`, for the market and the assets' sectors.
        model: One of the models that `portfolio_risk` takes.
        level: One confidence level.
        horizon: The days that ES spans: one number.
        **options: Those of `portfolio_risk`, but for `benchmark`, `start`, `paths` and `seed`.

    Returns:
        `exposure` and `contribution` over (asset, factor), with the portfolios as `asset`. An
        exposure is the money that moves as the factor does, or the gain for a rise of 1 in an
        absolute one. The factors are followed by `currency`, if the book has a foreign one, and by
        `specific`, which has no exposure. The contributions add up to `expected_shortfall`, which
        is that of `portfolio_risk`. Also `quality`, `suspect_move`, `proxied_share` and
        `uncovered_share`.

    Raises:
        InputError: As `portfolio_risk` does; or the factors are collinear, look like prices or per
            cent, or lack many dates of the scenarios.

    Warns:
        DataWarning: A factor lacks a few of those dates, or has a suspect move; or a sector is
            too small to be one.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> moves = np.arange(-125, 125) / 1000
        >>> returns = np.log1p(pd.DataFrame({"index": moves, "A": 2 * moves}))
        >>> risk = factor_risk(returns, {"A": 1000}, ["index"], model="hs250", level=0.98)
        >>> round(risk.exposure[0, 0].item()), round(risk.contribution[0, 0].item())
        (2000, 246)
    """
    if isinstance(level, Iterable):
        raise InputError(f"factor_risk takes one level, such as 0.975; got {level!r}")
    settings = settings_of_one_model("factor_risk", model, horizon, level)
    settings, holdings, data = checked_arguments(returns, positions, settings, options)
    prepared = prepare(settings, holdings, data)
    book, model, days = prepared.load(), settings.models[0], settings.horizon.days
    scenarios = JointScenarios(book, model)
    figures = figures_at(scenarios, measure_tomorrow(scenarios), days)
    dates = np.setdiff1d(figures.revaluation.dates, [-1])
    found = factors_of(factors, Facts(holdings, data.returns, data.others), book, dates)
    is_mixed = (book.series.currencies != (prepared.base_currency or "")).any()
    ours = [CURRENCY, SPECIFIC] if is_mixed else [SPECIFIC]
    if taken := [name for name in ours if name in found.names]:
        raise InputError(f"the result has a part named {some_of(taken)}; rename that factor")

    loadings = _Loadings(scenarios, found, figures)
    exposure, contribution = np.full((2, book.portfolios, len(found.names) + 2), np.nan)
    for node in np.flatnonzero(~np.isnan(figures.expected_shortfall[0])).tolist():
        exposure[node, :-1] = _exposures(loadings, figures.coverage.revalued.of(node))
        contribution[node] = _contributions(scenarios, loadings, figures, node)
    shown = np.append(np.ones(len(found.names), np.bool_), [is_mixed, True])
    suspects = suspect_moves_behind(book, model.window, figures.suspect)
    values = figures.coverage._asdict() | {
        "exposure": exposure[:, shown],
        "contribution": contribution[:, shown],
        "expected_shortfall": figures.expected_shortfall[0],
        "quality": figures.quality,
        "suspect_move": texts_of(book, suspects),
    }
    span = horizon_words(days)
    outputs = (
        Output("exposure", "gain for a move of 1 in the factor", _BY_FACTOR, units=MONEY),
        Output("contribution", "a factor's part of expected_shortfall", _BY_FACTOR, units=MONEY),
        Output("expected_shortfall", f"{span} Expected Shortfall", EACH, units=MONEY),
        quality_of_tomorrow("asset"),
        *share_outputs("asset"),
        suspect_move_output("suspect_move", EACH, book.series),
    )
    return answer(
        prepared,
        "Tomorrow's risk of portfolios by factor",
        outputs,
        values,
        factor=[*found.names.tolist(), *ours],
        model=model.name,
        level=settings.levels[0],
        **{CHANGE_KIND: ("factor", kind_names(np.pad(found.absolute, (0, len(ours)))))},
    )


class _Loadings:
    """Splits the moves of a book's series into *parts*: one for each factor, and the currency's.

    Attributes:
        betas: (series, part). That to the currency is 1 for a series that is converted.
    """

    def __init__(self, scenarios: JointScenarios, factors: Factors, figures: Figures) -> None:
        book, held = scenarios.book, np.unique(figures.coverage.revalued.series)
        self._scenarios, self._factors, self._days = scenarios, factors, figures.revaluation.days
        self._starts, dates = scenarios.own.start[-1], figures.revaluation.dates
        oldest = dates.min(where=dates >= 0, initial=book.tomorrow)
        self._oldest = self._starts[held].min(initial=oldest)
        self._dates = np.arange(self._oldest, book.tomorrow)
        # Over (series, date): the first date that a return spans, the ratio of its scenario to it,
        # and the currency's part of that scenario.
        self._since = np.tile(self._dates, (book.size, 1))
        self._ratios, self._currency = np.zeros((2, *self._since.shape))
        self.betas = np.zeros((book.size, len(factors.names) + 1))
        self.betas[:, -1] = book.series.converted
        self._proxied_betas = np.zeros((book.size, len(factors.names)))
        for series in held.tolist():
            self._fit(series)

    def parts(self, series: Ints, dates: Ints) -> Floats:
        """Return (part, scenario, series): the parts of the moves in the scenarios `dates`."""
        cells = series, dates[:, None] - self._oldest
        is_seen = self._scenarios.book.observed[series, dates[:, None], None]
        betas = np.where(is_seen, self.betas[series, :-1], self._proxied_betas[series])
        moves = self._factors.moves(self._since[cells], dates[:, None])
        of_factors = np.moveaxis(betas * moves, -1, 0) * self._ratios[cells]
        return np.concatenate([of_factors, self._currency[cells][None]])

    def _fit(self, series: int) -> None:
        """Regress a series' own returns, and apart from them what its proxy fills in."""
        book, dates = self._scenarios.book, self._dates
        absolute, is_own = book.series.absolute[series], dates >= self._starts[series]
        scenario, ratio = self._scenarios_and_ratios(series)
        if book.series.cash[series]:
            self._currency[series] = moves_of(scenario, absolute)
            return
        if not is_own[0] and (guide := self._scenarios.guide[-1, series]) >= 0:
            ratio = np.where(is_own, ratio, self._scenarios_and_ratios(guide)[1])
        changes = np.where(is_own, book.changes[series, dates], scenario / ratio)
        moved = np.where(is_own, np.isfinite(changes), scenario != 0)
        local = changes
        if (row := book.rows.local[series]) >= 0:
            rate = np.nan_to_num(book.changes[book.rows.rate[series], dates])
            local = np.where(is_own, book.changes[row, dates], changes - rate)
        move, in_scenario = moves_of(local, absolute), moves_of(local * ratio, absolute)
        self._ratios[series] = moved * np.divide(in_scenario, move, ratio, where=np.abs(move) > 0)
        if row >= 0:
            self._currency[series] = np.where(moved, moves_of(scenario, absolute) - in_scenario, 0)

        # A return after a holiday spans the factors' moves of both days.
        seen = np.flatnonzero(book.observed[series])
        follows = (np.diff(book.days[seen]) <= book.settings.max_gap) & (seen[1:] >= self._oldest)
        self._since[series, seen[1:][follows] - self._oldest] = seen[:-1][follows] + 1
        is_sound = moved.copy()
        suspects = seen[book.suspects_of(series).moves]
        is_sound[suspects[suspects >= self._oldest] - self._oldest] = False
        # A series that is too young for the model still has returns of its own to regress.
        is_seen, as_seen = book.observed[series, dates], book.changes[series if row < 0 else row]
        move = np.where(is_seen, moves_of(as_seen[dates], absolute), move)
        own, proxied = (
            self._betas(series, move, is_sound & span, _FEWEST_DAYS) for span in (is_seen, ~is_seen)
        )
        if own is None:
            own = proxied = self._betas(series, move, is_sound, 0)
        if own is None:
            raise InputError(
                f"{book.series.names[series]} has too few returns on the factors' dates: it needs "
                f"{DAYS_A_FACTOR} for each factor"
            )
        self.betas[series, :-1] = own
        self._proxied_betas[series] = own if proxied is None else proxied

    def _scenarios_and_ratios(self, row: int) -> tuple[Floats, Floats]:
        """Return a row's change in each date's scenario, and its ratio to the change as it was."""
        book, dates = self._scenarios.book, self._dates
        scenario = self._scenarios.changes(book.tomorrow, np.array([row]), dates, self._days)[0]
        changes = book.changes[row, dates]
        # A day with no change does not show its ratio, which is that of the days around it.
        shows = (scenario * changes > 0) & (dates >= self._starts[row])
        if not shows.any():
            return scenario, np.ones(len(dates))
        return scenario, np.interp(dates, dates[shows], scenario[shows] / changes[shows])

    def _betas(self, series: int, moves: Floats, chosen: Bools, fewest: int) -> Floats | None:
        """Regress the `chosen` moves on the factors and a constant, unless they are too few."""
        factors, used = self._factors, self._factors.apply_to[series]
        since, dates = self._since[series, chosen], self._dates[chosen]
        is_known = factors.known[dates] & factors.known[np.maximum(since - 1, 0)]
        kept = (is_known & ~factors.suspect[dates])[:, used].all(axis=1)
        if kept.sum() < max(fewest, DAYS_A_FACTOR * used.sum()):
            return None
        design, betas = factors.moves(since[kept], dates[kept])[:, used], np.zeros(len(used))
        betas[used] = np.linalg.lstsq(design - design.mean(axis=0), moves[chosen][kept])[0]
        return betas


def _exposures(loadings: _Loadings, held: Exposures) -> Floats:
    """Return the slope of one portfolio's P&L in each part."""
    if not len(held.series):
        return np.zeros(loadings.betas.shape[1])
    bumps = np.array([_BUMP, -_BUMP])
    up, down = held.pnl(lambda series: np.multiply.outer(bumps, loadings.betas[series].T))
    return np.asarray((up - down).sum(axis=1) / (2 * _BUMP))


def _contributions(
    scenarios: JointScenarios, loadings: _Loadings, figures: Figures, node: int
) -> Floats:
    """Return each part's mean loss in one portfolio's tail, and last that of the residuals.

    An option's P&L is not the sum of what the parts would each cause alone. So all of them grow
    together in steps, and each is charged with its own steps' effect (Aumann and Shapley's rule).
    """
    book, revaluation = scenarios.book, figures.revaluation
    held, days = figures.coverage.revalued.of(node), revaluation.days
    dates, _, losses = revaluation.of(node)
    if not len(dates):  # it is riskless
        return np.zeros(loadings.betas.shape[1] + 1)
    weights = tail_weights(len(dates), book.settings.levels)[0]
    tail = ranked_worst_first(losses)[: len(weights)]
    steps = _STEPS if held.has_options().any() else 1

    def ends_of(step: int, series: Ints) -> Floats:
        middle = scenarios.moves(book.tomorrow, series, dates[tail], days) * (step + 0.5)
        half = loadings.parts(series, dates[tail]) / 2
        return np.stack([middle - half, middle + half]) / steps

    gains = np.zeros((loadings.betas.shape[1], len(tail), len(held.series)))
    for step in range(steps):
        before, after = held.pnl(partial(ends_of, step), days, scenarios.root_of_time(days))
        gains += after - before
    corrections = pnl_and_factors(scenarios, revaluation, node, tail)[1]
    parts, whole = -(gains * corrections).sum(axis=2) @ weights, losses[tail] @ weights
    # ES has a horizon's multiplier too, or is raised to VaR.
    ratio = figures.expected_shortfall[0, node] / whole if whole else 1.0
    return np.asarray(np.append(parts, whole - parts.sum()) * ratio)
