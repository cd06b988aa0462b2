"""Why a book's one-day VaR for tomorrow is not what today's was.

The book goes from yesterday's state to today's in four steps, and is measured in full after each.
The result of `portfolio_risk` keeps each position's part of each step, and `explain` arranges them.
It serves forecasts too, as does `largest_changes`, and both are here since they must know books.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._forecast.explaining import explain_forecast
from panelvar._forecast.settings import Settings, is_book
from panelvar._models.protocol import Model
from panelvar._panel.announced import Announcements
from panelvar._panel.bridge import Results
from panelvar._panel.outputs import Output, dataset_attrs, with_labels_apart
from panelvar._portfolio.book import Book, PreparedBook
from panelvar._portfolio.model_runs import Cover
from panelvar._portfolio.outcomes import pnl_by_position
from panelvar._portfolio.results import (
    BY_LEVEL,
    BY_POSITION,
    MONEY,
    computed,
    computed_by_model,
)
from panelvar._portfolio.revaluation import (
    Figures,
    PortfolioLosses,
    figures_of,
    measure_losses,
    revalue,
)
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._portfolio.tomorrow import (
    WORST_SCENARIOS,
    outputs_of_tomorrow,
    tomorrow_of,
    weights_around_var,
)
from panelvar._presentation.units import loss_units
from panelvar._series.instruments import Exposures, moves_of
from panelvar._types import Floats, Ints

_CAUSES = ("trades", "price_moves", "volatility", "scenarios")
_PREVIOUS, _ONE_DAY = "previous_value_at_risk", "next_one_day_value_at_risk"


def _part_name(cause: str) -> str:
    return f"change_by_{cause}"


_OUTPUTS = (
    Output(_PREVIOUS, "one-day Value at Risk for the last date", BY_LEVEL, units=MONEY),
    Output(_ONE_DAY, "one-day Value at Risk for the day after it", BY_LEVEL, units=MONEY),
    *(
        Output(
            _part_name(cause),
            f"a position's part of the change between those two, by {cause.replace('_', ' ')}",
            BY_POSITION,
            units=MONEY,
        )
        for cause in _CAUSES
    ),
)
_OF_THE_DAY = (
    Output("last_pnl", "profit and loss of the last date", ("asset", "position"), units=MONEY),
    Output(
        "announcement_date",
        "date of the announcement that is due tomorrow, or was on the last date",
        ("position",),
        "M8[ns]",
    ),
)


def explain(risk: xr.Dataset, *, models: Iterable[Model] = ()) -> xr.Dataset:
    """Split the change in tomorrow's one-day VaR since the day before into parts that add up.

    A VaR is a scale times a quantile of the scenarios. The causes move from yesterday's state to
    today's one at a time, in this order: `own_moves`, `market`, `calendar` (an announcement, or
    the anniversary of a jump), `scale`, and `scenarios` (those that entered or left). A model
    that cannot tell the first three apart puts them all under `scale`.

    The last two days are computed again from the returns, inputs and settings that the result
    keeps. Select assets, models or levels first to save time, but leave the dates whole.

    For a book the causes are `trades`, `price_moves`, `volatility` and `scenarios`, in that order
    and in money, and `position_part` splits each by position.

    Args:
        risk: The result of `forecast`, `portfolio_risk` or `open_archive`.
        models: Those of its models that are of your own classes, as for `update`.

    Returns:
        `value_at_risk_change` and its `part` by `cause`; `previous_value_at_risk` and
        `next_value_at_risk`, both for one day whatever the horizon; and `as_of`. The change is
        missing where either day has no VaR. Lazy if `risk` is.

    Raises:
        InputError: The result lacks something that is needed, or its figures do not follow from
            the returns that it holds.

    Examples:
        >>> import panelvar as pv
        >>> returns = pv.simulate.merton(assets=1, days=400)["returns"]
        >>> returns[0, -1] = -0.1
        >>> parts = explain(pv.forecast(returns, "adaptive", 0.99))["part"]
        >>> parts.idxmax("cause").item()
        'own_moves'
    """
    if isinstance(risk, xr.Dataset) and is_book(risk):
        return _explain_book(risk)
    return explain_forecast(risk, models)


def _explain_book(risk: xr.Dataset) -> xr.Dataset:
    """Arrange the parts of the change that a book's result keeps."""
    if lacking := [output.name for output in _OUTPUTS if output.name not in risk]:
        raise InputError(
            f"this book's result lacks {some_of(lacking, 2)}, as those of release 0.1.0 do; "
            "compute it again with portfolio_risk"
        )
    risk = with_labels_apart(risk, ("cause", "part", "position_part", "value_at_risk_change"))
    before, after = risk[_PREVIOUS], risk[_ONE_DAY]
    by_position = xr.concat([risk[_part_name(cause)] for cause in _CAUSES], "cause")
    by_position = by_position.assign_coords(cause=list(_CAUSES))
    by_position = by_position.transpose(..., "cause", "position")
    variables = {
        "value_at_risk_change": (after - before, "change in the one-day Value at Risk"),
        "part": (by_position.sum("position", skipna=False), "part of the change, by cause"),
        "position_part": (by_position, "a position's part of the change, by cause"),
        _PREVIOUS: (before, "one-day Value at Risk for the last date"),
        "next_value_at_risk": (after, "one-day Value at Risk for the day after it"),
    }
    units = before.attrs["units"]
    explained = xr.Dataset(
        {
            name: values.drop_attrs(deep=False).assign_attrs(long_name=text, units=units)
            for name, (values, text) in variables.items()
        },
        attrs=dataset_attrs("What changed in the Value at Risk, and why"),
    )
    return explained.assign(as_of=risk["as_of"]).drop_vars("horizon_method", errors="ignore")


def largest_changes(risk: xr.Dataset, count: int) -> Ints:
    """The indices of up to `count` assets whose one-day VaR changed most since the day before.

    `risk` has one model and one level. Only assets that traded on the last date are ranked. Series
    in a unit of their own have no rank, and follow in the panel's order.
    """
    # The result's own figures choose the assets, so that only these few are computed again.
    if Settings.of(risk).horizon.days == 1:
        change = risk["next_value_at_risk"] - risk["value_at_risk"].isel(time=-1, drop=True)
    else:
        change = explain(risk)["value_at_risk_change"].where(risk["as_of"] == risk["time"][-1])
    size = np.nan_to_num(np.abs(change.to_numpy().ravel()))
    order = np.argsort(np.where([u.is_own for u in loss_units(risk)], 0, -size), kind="stable")
    return np.asarray(order[size[order] > 0][:count])


class _Moves(NamedTuple):
    """Every series' move in one set of scenarios, over (date from `oldest` on, series)."""

    values: Floats
    oldest: int

    def losses(self, held: Exposures, dates: Ints, correction: Floats) -> Floats:
        """Return (scenario, entry): the loss of each of one portfolio's entries."""
        gains = held.pnl(lambda series: self.values[np.ix_(dates - self.oldest, series)], 1)
        return -gains * correction[:, None]


class _State(NamedTuple):
    """The book before or after a step."""

    figures: Figures
    moves: _Moves


def tomorrow_and_changes(prepared: PreparedBook) -> dict[str, xr.Variable]:
    """Return the variables of `portfolio_risk` for tomorrow, and those that explain the last date.

    One task gives both, so that each model runs once.
    """
    outputs = [*outputs_of_tomorrow(prepared), *_OUTPUTS]
    by_model = computed_by_model(prepared, _of_a_model, outputs, scenario=WORST_SCENARIOS)
    return by_model | computed(prepared, _of_the_day, _OF_THE_DAY)


def _of_a_model(book: Book, model: Model) -> Results:
    return {**tomorrow_of(book, model), **_changes(book, model)}


def _of_the_day(book: Book) -> Results:
    dates = np.full(book.size, np.datetime64("NaT", "ns"))
    for series in np.flatnonzero(book.series.calendars != ""):
        sessions = book.days[book.observed[series]]
        dates[series] = Announcements.from_text(book.series.calendars[series], sessions).at_hand
    return {"last_pnl": pnl_by_position(book, book.tomorrow - 1), "announcement_date": dates}


def _changes(book: Book, model: Model) -> Results:
    last, tomorrow = book.tomorrow - 1, book.tomorrow
    scenarios = JointScenarios(book, model, range(last, tomorrow + 1))
    old, scaled, new = _moves(scenarios)

    def measured(date: int, exposures: Exposures | None = None) -> Figures:
        return figures_of(scenarios, revalue(scenarios, date, exposures))

    repriced = _State(measured(last, book.last.exposures), old)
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
    named = {_part_name(cause): values for cause, values in zip(_CAUSES, parts, strict=True)}
    return {_PREVIOUS: path[0], _ONE_DAY: path[-1], **named}


def _at_yesterdays_prices(book: Book) -> Exposures:
    """Value today's rows at yesterday's prices and rates, or at today's where there were none."""
    known = []
    for name in ("prices", "rates"):
        then, now = (book.on_eve(name, date) for date in (book.tomorrow - 1, book.tomorrow))
        known.append(np.where(np.isnan(then), now, then))
    return book.netting(book.tomorrow).exposures(known[0], known[1], book.tomorrow - 1)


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
    figures, revaluation = state.figures, state.figures.revaluation
    losses = revaluation.losses.copy()
    for node in range(len(losses)):
        held, (dates, correction, _) = figures.coverage.revalued.of(node), revaluation.of(node)
        more = moves.losses(held, dates, correction) - state.moves.losses(held, dates, correction)
        losses[node, revaluation.dates[node] >= 0] += more.sum(axis=1)
    found = measure_losses(losses, scenarios.model, scenarios.book.settings.levels)
    has_risk = np.abs(figures.value_at_risk) > 0
    value_at_risk = np.where(has_risk, found.value_at_risk, figures.value_at_risk)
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
