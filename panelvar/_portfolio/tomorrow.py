"""Tomorrow's figures of the portfolios, and the positions and scenarios behind them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, Unpack

import numpy as np
import xarray as xr

from panelvar._errors import InputError
from panelvar._forecast.horizon import STANDARD_ERRORS, measure_paths, standard_errors
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model
from panelvar._models.registry import resolve_models
from panelvar._panel.bridge import Results
from panelvar._panel.outputs import Output
from panelvar._panel.quality import Quality, Status
from panelvar._portfolio.book import Book, PreparedBook
from panelvar._portfolio.coverage import refuse_uncovered
from panelvar._portfolio.holdings import PositionsLike
from panelvar._portfolio.horizons import (
    closing_hours_factors,
    figures_at,
    one_horizon,
    revaluation_at,
)
from panelvar._portfolio.marks import (
    dates_and_sizes,
    suspect_move_output,
    suspect_moves_behind,
    texts_of,
)
from panelvar._portfolio.model_runs import Cover
from panelvar._portfolio.preparing import ForecastOptions, checked_arguments, prepare
from panelvar._portfolio.results import (
    BY_LEVEL,
    BY_POSITION,
    DATE,
    EACH,
    MONEY,
    MOVE,
    PROXIED,
    UNCOVERED,
    along_horizons,
    answer,
    by_horizon,
    check_room,
    outputs_of_a_forecast,
    quality_of_tomorrow,
    share_outputs,
)
from panelvar._portfolio.revaluation import (
    Figures,
    marks_of,
    measure_tomorrow,
    pnl_and_factors,
    pnl_in,
    revalue,
)
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._series.instruments import Exposures
from panelvar._types import DataLike, Floats, Ints

WORST_SCENARIOS = 10
_LEVELS_OF_MARKS = (0.975, 0.99)  # those of `portfolio_risk` by default

_OF_A_FORECAST = (
    "next_value_at_risk",
    "next_expected_shortfall",
    "next_quality",
    "status",
    "next_suspect_date",
    "next_suspect_size",
)
_RANKED = ("asset", "scenario")
_OUTPUTS = (
    Output("next_uncovered_share", f"{UNCOVERED} after as_of", EACH),
    Output("next_proxied_share", f"{PROXIED}, after as_of", EACH),
    Output("next_proxied", "whether it is in next_proxied_share", (*EACH, "position"), np.bool_),
    Output("next_volatility", "standard deviation of the one-day P&L", EACH, units=MONEY),
    Output("worst_loss", "one-day loss in the worst scenarios after as_of", _RANKED, units=MONEY),
    Output("worst_date", "past date that gives the scenario", _RANKED, units=DATE),
)
_PARTS = (
    Output(
        "next_contribution",
        "a position's part of next_expected_shortfall",
        BY_POSITION,
        units=MONEY,
    ),
    Output(
        "next_marginal_expected_shortfall",
        "rise in next_expected_shortfall for one more unit of money in the position",
        BY_POSITION,
    ),
    Output("next_value_at_risk_share", "a position's share of next_value_at_risk", BY_POSITION),
)
_OF_A_HIERARCHY = (
    Output(
        "next_contribution_to_parent",
        "a node's part of its parent's next_expected_shortfall",
        BY_LEVEL,
        units=MONEY,
    ),
    Output(
        "next_diversification",
        "the children's next_expected_shortfall, less the node's",
        BY_LEVEL,
        units=MONEY,
    ),
)
_OF_EACH_SCENARIO = (
    Output("pnl", "profit and loss, with the correction", (*_RANKED, "position"), units=MONEY),
    MOVE,
    Output(
        "correction",
        "factor for today's correlation, and the multiplier of a horizon",
        _RANKED,
        units="",
    ),
    quality_of_tomorrow("asset"),
    *share_outputs("asset"),
)

RankWeights: TypeAlias = Callable[[int, tuple[float, ...]], Floats]
"""From the number of scenarios and the levels to weights over (level, rank from the worst)."""
TailLosses: TypeAlias = Callable[[Exposures, RankWeights], Floats]
"""Returns (level, entry): each entry's loss in one portfolio's scenarios, weighed by their rank."""


class AtHorizon(NamedTuple):
    """One portfolio's figures at a horizon, over the levels, and the losses that split them."""

    value_at_risk: Floats
    expected_shortfall: Floats
    standard_errors: Floats | float
    volatility: float
    tail_losses: TailLosses


def outputs_of_tomorrow(prepared: PreparedBook) -> list[Output]:
    """Declare the variables of `portfolio_risk` that each model gives for tomorrow."""
    horizon = prepared.settings.horizon
    shared = outputs_of_a_forecast(horizon)
    outputs = [shared[name] for name in (*_OF_A_FORECAST, *STANDARD_ERRORS) if name in shared]
    outputs += _OUTPUTS
    outputs += by_horizon(_PARTS + (_OF_A_HIERARCHY if prepared.rules.hierarchy else ()), horizon)
    return [*outputs, suspect_move_output("next_suspect_move", EACH, prepared.series)]


def tomorrow_of(book: Book, model: Model) -> Results:
    """Return the values of `outputs_of_tomorrow`."""
    horizon = book.settings.horizon
    scenarios = JointScenarios(book, model)
    one_day, held = measure_tomorrow(scenarios), book.last.exposures
    revaluation, coverage = one_day.revaluation, one_day.coverage
    losses, worst = revaluation.losses, ranked_worst_first(revaluation.losses)
    figures = {days: figures_at(scenarios, one_day, days) for days in horizon.all_days}
    parts = [_attributed(scenarios, own, days) for days, own in figures.items()]
    quality = np.bitwise_or.reduce([own.quality for own in figures.values()])
    lacks_var = np.isnan(np.array([part["next_value_at_risk"] for part in parts]))
    statuses = [
        status_of(quality[node], scenarios.own.cover[-1, held.of(node).series])
        if lacks
        else Status.OK
        for node, lacks in enumerate(np.any(lacks_var, axis=(0, 1)))
    ]
    suspects = suspect_moves_behind(book, model.window, one_day.suspect)
    dates, sizes = dates_and_sizes(
        book, model.window, book.tomorrow_alone, one_day.suspect[:, None]
    )
    is_proxied = np.zeros((book.portfolios, book.size), np.bool_)
    is_proxied[coverage.proxied] = True
    return {
        **along_horizons(parts, horizon),
        "next_quality": quality,
        "next_suspect_move": np.array(texts_of(book, suspects)),
        "next_suspect_date": dates[:, 0],
        "next_suspect_size": sizes[:, 0],
        "next_uncovered_share": coverage.uncovered_share,
        "next_proxied_share": coverage.proxied_share,
        "next_proxied": is_proxied,
        "next_volatility": revaluation.volatility(),
        "worst_loss": _first_few(np.take_along_axis(losses, worst, axis=1), np.nan),
        "worst_date": _first_few(np.take_along_axis(revaluation.dates, worst, axis=1), -1),
        "status": np.array(statuses),
    }


def at_horizon(scenarios: JointScenarios, figures: Figures, node: int, days: int) -> AtHorizon:
    """Take one portfolio out of the `figures` over so many days, or simulate it if asked to."""
    if days > 1 and scenarios.book.settings.horizon.simulates(scenarios.model):
        return _over_paths(scenarios, figures, node, days)
    return _from_scenarios(scenarios, figures, node)


def _attributed(scenarios: JointScenarios, figures: Figures, days: int) -> Results:
    """Return VaR and ES at one horizon, and their parts by position and by child."""
    book = scenarios.book
    value_at_risk, shortfall = figures.value_at_risk.copy(), figures.expected_shortfall.copy()
    revalued, left_out = figures.coverage.revalued, figures.coverage.left_out
    contributions, marginal, shares = np.full((3, *shortfall.shape, book.size), np.nan)
    to_parent, errors = np.full(shortfall.shape, np.nan), np.full((2, *shortfall.shape), np.nan)
    for node in np.flatnonzero(~np.isnan(shortfall).all(axis=0)).tolist():
        own = revalued.of(node)
        contributions[:, node] = 0.0
        if figures.revaluation.dates[node, -1] < 0:  # it is riskless
            to_parent[:, book.tree.children(node)] = 0.0
            continue
        found = at_horizon(scenarios, figures, node, days)
        value_at_risk[:, node], shortfall[:, node], errors[..., node], _, tail_losses = found

        parts = tail_losses(own, tail_weights)
        ratios = _ratios_to_totals(parts, shortfall[:, node])
        contributions[:, node] *= ratios[:, None]  # missing at a level that has no ES
        contributions[:, node, own.series] = parts * ratios[:, None]
        for child in book.tree.children(node):
            # A young position may have a figure in its own desk, and be left out of the parent's.
            of_child = revalued.of(child)
            of_child = of_child.where(~np.isin(of_child.series, left_out.of(node).series))
            to_parent[:, child] = tail_losses(of_child, tail_weights).sum(axis=1) * ratios
        if own.options is not None and (children := book.tree.children(node)):
            to_parent[:, children] = _adding_up_to(shortfall[:, node], to_parent[:, children])
        marginal[:, node, own.series] = tail_losses(own.units(), tail_weights) * ratios[:, None]

        near_var = tail_losses(own, weights_around_var)
        whole = np.cumsum(near_var, axis=1)[:, -1]
        whole[~(whole * value_at_risk[:, node] > 0)] = np.nan
        shares[:, node] = whole[:, None] * 0
        shares[:, node, own.series] = near_var / whole[:, None]
    for by_position in (contributions, shares):
        by_position[:, left_out.portfolio, left_out.series] = np.nan
    return dict(zip(STANDARD_ERRORS, errors, strict=True)) | {
        "next_value_at_risk": value_at_risk,
        "next_expected_shortfall": shortfall,
        "next_diversification": _diversification(book.tree.parent, shortfall),
        "next_contribution": contributions,
        "next_marginal_expected_shortfall": marginal,
        "next_value_at_risk_share": shares,
        "next_contribution_to_parent": to_parent,
    }


def _adding_up_to(totals: Floats, parts: Floats) -> Floats:
    """Share out by size what the `parts` (level, child) lack: a spread is bounded as a whole."""
    sizes = np.abs(parts).sum(axis=1)
    lacking = (totals - parts.sum(axis=1)) / np.where(sizes > 0, sizes, np.inf)
    return np.asarray(parts + np.abs(parts) * lacking[:, None])


def status_of(quality: int, cover: Any) -> Status:
    """Say why a portfolio has no VaR, from its marks and the `cover` of the series it holds."""
    if quality & Quality.VAR_NOT_POSITIVE:
        return Status.VAR_NOT_POSITIVE
    best = max(cover, default=Cover.NO_PRICES)
    lacking = {Cover.NO_PRICES: Status.NO_DATA, Cover.ENDED: Status.ENDED}
    return lacking.get(best, Status.NO_SIGMA if best == Cover.NO_MOVEMENT else Status.TOO_SHORT)


def ranked_worst_first(losses: Floats) -> Ints:
    """Rank the scenarios on the last axis: the latest first among equals, and the missing last."""
    from_the_end = np.argsort(-losses[..., ::-1], kind="stable")
    return np.asarray(losses.shape[-1] - 1 - from_the_end)


def _first_few(values: Any, missing: float) -> Any:
    lacking = max(WORST_SCENARIOS - values.shape[1], 0)
    return np.pad(values[:, :WORST_SCENARIOS], ((0, 0), (0, lacking)), constant_values=missing)


def _diversification(parent: Ints, shortfall: Floats) -> Floats:
    """Return the sum of the ES of each node's children, less its own; for a leaf, 0."""
    saved = np.where(np.isin(np.arange(len(parent)), parent), -shortfall, shortfall * 0)
    np.add.at(saved.T, parent[parent >= 0], shortfall.T[parent >= 0])
    return saved


def tail_weights(scenarios: int, levels: tuple[float, ...]) -> Floats:
    """Return (level, rank from the worst): the weight in ES of each scenario of the tail."""
    tails = scenarios * (1 - np.array(levels))[:, None]
    weights: Floats = np.clip(tails - np.arange(int(tails.max()) + 1), 0, 1) / tails
    return weights


def weights_around_var(scenarios: int, levels: tuple[float, ...]) -> Floats:
    """Return (level, rank from the worst): a triangle of weights, centred on the rank of VaR.

    VaR is one scenario, whose split among the positions would be mostly noise. The triangle leaves
    out the worst third of the tail.
    """
    tails = scenarios * (1 - np.array(levels))[:, None]
    reach = np.maximum(np.minimum(tails, scenarios - tails) * 2 / 3, 1)
    ranks = np.arange(min(int((tails + reach).max()) + 1, scenarios)) + 0.5
    heights = np.maximum(reach - np.abs(ranks - tails), 0)
    weights: Floats = heights / heights.sum(axis=1, keepdims=True)
    return weights


def _from_scenarios(scenarios: JointScenarios, figures: Figures, node: int) -> AtHorizon:
    """Take a portfolio's figures as they are, with the tail of the scenarios that gave them."""
    book, revaluation = scenarios.book, figures.revaluation
    dates, correction, losses = revaluation.of(node)
    own, worst_first = figures.coverage.revalued.of(node), ranked_worst_first(losses)

    def tail_losses(held: Exposures, weigh: RankWeights) -> Floats:
        weights = weigh(len(dates), book.settings.levels)
        tail = worst_first[: weights.shape[1]]
        pnl = pnl_in(scenarios, book.tomorrow, held, dates[tail], revaluation.days)
        factors = np.repeat(correction[tail, None], len(held.series), axis=1)
        if held.options is not None and own.options is not None:
            # A child's part gets the portfolio's own factors, so that the parts add up.
            _, of_held, of_own = np.intersect1d(held.series, own.series, return_indices=True)
            factors[:, of_held] = pnl_and_factors(scenarios, revaluation, node, tail)[1][:, of_own]
        pnl = pnl * factors
        parts: Floats = -np.cumsum(weights[..., None] * pnl, axis=1)[:, -1]
        return parts

    volatility = losses.std() * np.broadcast_to(revaluation.multiplier, len(figures.pit))[node]
    value_at_risk, shortfall = figures.value_at_risk[:, node], figures.expected_shortfall[:, node]
    return AtHorizon(value_at_risk, shortfall, np.nan, volatility, tail_losses)


def _over_paths(scenarios: JointScenarios, figures: Figures, node: int, days: int) -> AtHorizon:
    """Simulate a portfolio. Each day of a path is one past date, the same for all the series."""
    settings, (dates, correction, losses) = scenarios.book.settings, figures.revaluation.of(node)
    paths = settings.horizon.only(days).draw(len(dates))
    # The days of a path are drawn apart, so they know nothing of closing hours.
    allowance = closing_hours_factors(scenarios, losses[None], days).item()

    def losses_of(held: Exposures, entry: int, some_paths: Ints) -> Floats:
        def moves_of(series: Ints) -> Floats:
            of_each = (
                scenarios.path_moves(x, dates, correction, some_paths) for x in series.tolist()
            )
            return np.column_stack(list(of_each))

        one = held.where(slice(entry, entry + 1))
        gains = one.pnl(moves_of, days)
        return (-gains * one.allowed(gains, allowance))[:, 0]

    own, totals = figures.coverage.revalued.of(node), np.zeros(len(paths))
    for entry in range(len(own.series)):
        totals += losses_of(own, entry, paths)
    worst_first = np.argsort(-totals, kind="stable")

    def tail_losses(held: Exposures, weigh: RankWeights) -> Floats:
        weights = weigh(len(paths), settings.levels)
        tail = paths[worst_first[: weights.shape[1]]]
        parts = np.zeros((len(weights), len(held.series)))
        for entry in range(len(held.series)):
            parts[:, entry] = (weights * losses_of(held, entry, tail)).sum(axis=1)
        return parts

    found = measure_paths(totals, settings.levels, scenarios.model.quantile)
    errors = standard_errors(totals, settings.levels)
    is_known = ~np.isnan(figures.value_at_risk[:, node])
    value_at_risk, shortfall = np.where(is_known, found, np.nan)
    errors = np.where(is_known, errors, np.nan)
    return AtHorizon(value_at_risk, shortfall, errors, totals.std(), tail_losses)


def _ratios_to_totals(parts: Floats, totals: Floats) -> Floats:
    """Return the factor that makes each level's parts add up to its ES.

    They add up to the tail's mean loss. ES has a horizon's multiplier too, or is raised to VaR.
    """
    sums = np.cumsum(parts, axis=1)[:, -1]
    ratios: Floats = np.divide(totals, sums, out=totals * 0 + 1, where=(sums != 0) & (totals != 0))
    return ratios


def settings_of_one_model(
    function: str, model: str | Model, horizon: int, level: float | None = None
) -> Settings:
    """Check the arguments of a `function` that takes one model and one horizon."""
    if len(models := resolve_models(model)) > 1:
        raise InputError(f"{function} takes one model, since each has scenarios of its own")
    if level is None:  # no quantile is reported, so a window of any length will do
        return Settings(models=models, levels=_LEVELS_OF_MARKS, horizon=one_horizon(horizon))
    return Settings.from_arguments(models, [level], horizon=one_horizon(horizon).days)


def scenario_pnl(
    returns: DataLike,
    positions: PositionsLike,
    model: str | Model,
    *,
    horizon: int = 1,
    **options: Unpack[ForecastOptions],
) -> xr.Dataset:
    """Tomorrow's scenarios: how each series moves, and what each position gains.

    A portfolio's sum over its positions gives the equally likely outcomes from which
    `portfolio_risk` takes its VaR and ES. The result is computed at once.

    Args:
        returns: As for `portfolio_risk`.
        positions: As for `portfolio_risk`.
        model: One of the models that `portfolio_risk` takes.
        horizon: The days that the scenarios span: one number.
        **options: Those of `portfolio_risk`, but for `benchmark`, `start`, `paths` and `seed`.

    Returns:
        `pnl` over (asset, scenario, position), with the portfolios as `asset` and past dates as
        `scenario`. It includes each portfolio's `correction` for correlation, and over a horizon
        for closing hours and hedges, or the root of time; `move` over (scenario, series) does not.
        No correction takes options beyond what their payoff allows.
        A move is a simple return in the base currency, or a difference for an absolute series.
        `pnl` is missing for a position that is left out, and on a date that is no scenario of that
        portfolio, so add it up with `min_count=1`. Also `quality`, `suspect_move`, `proxied_share`
        and `uncovered_share`. The attribute `quantile` is the model's rule for VaR.

    Raises:
        InputError: As `portfolio_risk` does, or more than one model is given.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> moves = np.log1p(np.arange(-125, 125) / 1000)
        >>> returns = pd.DataFrame({"A": moves, "B": moves})
        >>> scenarios = scenario_pnl(returns, {"A": 3000, "B": -1000}, "hs250")
        >>> scenarios.pnl.isel(asset=0, scenario=0).values.round()  # both fall by 12.5%
        array([-375.,  125.])
    """
    settings = settings_of_one_model("scenario_pnl", model, horizon)
    prepared = prepare(*checked_arguments(returns, positions, settings, options))
    book, model = prepared.load(), settings.models[0]
    scenarios = JointScenarios(book, model)
    one_day = revalue(scenarios, book.tomorrow)
    revaluation = revaluation_at(scenarios, one_day, settings.horizon.days)
    coverage, dates = revaluation.coverage, np.setdiff1d(revaluation.dates, [-1])
    refuse_uncovered(scenarios, coverage, of_book=True)
    check_room(book, len(dates))

    pnl = np.full((book.portfolios, len(dates), book.size), np.nan)
    correction, move = np.full(pnl.shape[:2], np.nan), np.full(pnl.shape[1:], np.nan)
    all_moves = scenarios.moves(book.tomorrow, np.arange(book.size), dates, revaluation.days)
    multipliers = np.broadcast_to(revaluation.multiplier, book.portfolios)
    for node in range(book.portfolios):
        own, losses = coverage.revalued.of(node), revaluation.of(node)
        rows = np.searchsorted(dates, losses.dates)
        cells = np.ix_(rows, own.series)
        pnl[node, rows], correction[node, rows] = 0.0, losses.correction * multipliers[node]
        move[cells] = all_moves[cells]
        gains, factors = pnl_and_factors(scenarios, revaluation, node, slice(None))
        pnl[node][cells] = gains * (factors * multipliers[node])
    pnl[coverage.riskless], correction[coverage.riskless] = 0.0, 1.0
    pnl[coverage.left_out.portfolio, :, coverage.left_out.series] = np.nan
    move[:, book.series.riskless] = 0.0

    values = {"pnl": pnl, "move": move, "correction": correction, **coverage._asdict()}
    values["quality"], suspect = marks_of(scenarios, one_day)
    suspects = suspect_moves_behind(book, model.window, suspect)
    values["suspect_move"] = texts_of(book, suspects)
    return answer(
        prepared,
        "Tomorrow's scenarios of portfolios",
        (*_OF_EACH_SCENARIO, suspect_move_output("suspect_move", EACH, book.series)),
        values,
        scenario=("scenario", book.time[dates], {"long_name": "past date that gives it"}),
        model=model.name,
    ).assign_attrs(quantile=model.quantile)
