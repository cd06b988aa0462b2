"""All the models' forecasts for one asset."""

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from panelvar._forecast.horizon import (
    STANDARD_ERRORS,
    Horizon,
    measure_paths,
    outcomes,
    standard_errors,
    usual_figures,
    with_thinner_tail,
    without_drift,
)
from panelvar._forecast.measures import Measures
from panelvar._forecast.runs import (
    history_of,
    horizon_factors,
    last_scenarios,
    measure_run,
    runs_of,
)
from panelvar._forecast.settings import Settings
from panelvar._forecast.variables import AT_THE_CLOSE, MODEL_VARIABLES
from panelvar._models.pooled import Pooled
from panelvar._models.protocol import Model, Scenarios
from panelvar._models.recursive import Shortcuts
from panelvar._panel.bridge import Results, Series
from panelvar._panel.checkpoints import CARRIED, NO_CHECKPOINTS, Checkpoints
from panelvar._panel.doubts import Suspects, doubts_of, driving_move, mark_figures
from panelvar._panel.labels import day_numbers
from panelvar._panel.quality import Quality, Status
from panelvar._types import Floats, Mask

_UNKNOWN = np.full(1, np.nan)
_SUSPECT_MOVE = int(Quality.SUSPECT_MOVE)
_REASONS = {
    Quality.VAR_NOT_POSITIVE: Status.VAR_NOT_POSITIVE,
    Quality.NO_SIGMA: Status.NO_SIGMA,
}


class Forecasts:
    """One asset's forecasts, over (model, …, day), for its days from `start` to tomorrow.

    VaR and ES are over (model, level, horizon, day). The first horizon is one day, whether it was
    asked for or not, and the others are those of `Horizon.longer`.
    """

    def __init__(self, settings: Settings, start: int, tomorrow: int) -> None:
        self.start, self.horizon = start, settings.horizon
        shape = (len(settings.models), tomorrow + 1 - start)
        figures = (len(settings.models), len(settings.levels), 1 + len(self.horizon.longer))
        self.value_at_risk = np.full((*figures, shape[1]), np.nan)
        self.expected_shortfall = self.value_at_risk.copy()
        self.pit, self.quality = self.value_at_risk[:, 0, 0].copy(), np.zeros(shape, Mask)
        self.from_model: dict[str, NDArray[Any]] = {"quality": self.quality}
        """Those of the `MODEL_VARIABLES` that any model has supplied."""
        self.next_calendar_factor = [1.0] * len(settings.models)
        if self.horizon.longer:
            self.standard_errors = np.full((len(STANDARD_ERRORS), *figures), np.nan)

    def blank_those_not_positive(self) -> None:
        """Remove and mark each VaR that is no loss, and its ES."""
        not_positive = self.value_at_risk <= 0
        if np.count_nonzero(not_positive):
            self.value_at_risk[not_positive] = self.expected_shortfall[not_positive] = np.nan
            self.quality[not_positive.any(axis=(1, 2))] |= Mask(Quality.VAR_NOT_POSITIVE)

    def results(self, ended: bool) -> dict[str, Any]:
        """The variables of a forecast, except `returns`, `outcome` and `as_of`.

        An asset that has `ended` gets no figure for tomorrow.
        """
        daily: dict[str, Any] = {"pit": self.pit[:, :-1]}
        ahead = {}
        if "sigma" in self.from_model:
            ahead["next_sigma"] = self.from_model["sigma"][:, -1] * self.next_calendar_factor
        for name, values in self.from_model.items():
            if name in AT_THE_CLOSE:  # what a forecast knows of its eve belongs to the eve
                daily[name] = values[:, 1:]
            else:
                daily[name], ahead[f"next_{name}"] = values[:, :-1], values[:, -1]
        in_history, for_tomorrow = _asked_for(self.horizon)
        for name in ("value_at_risk", "expected_shortfall"):
            daily[name] = getattr(self, name)[..., in_history, :-1]
            ahead[f"next_{name}"] = getattr(self, name)[..., for_tomorrow, -1]
        if self.horizon.longer:
            ahead.update(zip(STANDARD_ERRORS, self.standard_errors[..., for_tomorrow], strict=True))
        models = range(len(self.quality))
        if ended:
            return daily | {"status": [Status.ENDED for _ in models]}
        return daily | ahead | {"status": [self._status(model) for model in models]}

    def _status(self, model: int) -> Status:
        if not any(map(math.isnan, self.value_at_risk[model, ..., -1].flat)):
            return Status.OK
        quality = int(self.quality[model, -1])
        return next((why for bit, why in _REASONS.items() if quality & bit), Status.TOO_SHORT)


def _asked_for(horizon: Horizon) -> tuple[int | slice, int | slice]:
    """Index the horizons of `Forecasts` that the daily history shows, and those of tomorrow."""
    if not horizon.is_list:
        return 0, -1
    listed = slice(-len(horizon.all_days), None)
    return listed, listed


def forecast_asset(
    settings: Settings,
    time: NDArray[Any],
    since: int,
    checkpoints: Mapping[str, Checkpoints],
    series: Series,
) -> Results:
    """Forecast one asset with every model, from the position `since` on the axis `time`."""
    tomorrow, horizon = len(series.values), settings.horizon
    start = int(series.positions.searchsorted(since))
    forecasts = Forecasts(settings, start, tomorrow)
    realized = np.concatenate((-series.values, _UNKNOWN))
    history = history_of(series, start, tomorrow, short=settings.short, horizons=horizon.longer)
    shortcuts = Shortcuts(checkpoints.get(series.name, NO_CHECKPOINTS))
    last_runs = {}
    for number, model in enumerate(settings.models):
        for first, run in runs_of(model, history, shortcuts):
            days = _enter(forecasts, number, model, settings.levels, first, run, realized)
            if horizon.longer:
                _enter_horizons(forecasts, number, settings, days, run, series.is_absolute)
            last_runs[number] = run
    reach = max(map(_span, settings.models))
    suspects = Suspects.among(
        series.values, series.days, series.is_absolute, shortcuts.checkpoints, start - 1, reach
    )
    for number, run in last_runs.items():
        if run.factors and "calendar" in run.factors:
            forecasts.next_calendar_factor[number] = run.factors["calendar"][-1]
        _mark_doubts(forecasts, number, settings.models[number], series, suspects)
        if horizon.simulates(settings.models[number]):
            _simulate_tomorrow(forecasts, number, settings, run)
    forecasts.blank_those_not_positive()
    ended = _has_ended(series, time, settings.max_gap)
    results = forecasts.results(ended)
    if not ended and any(bits & _SUSPECT_MOVE for bits in forecasts.quality[:, -1].tolist()):
        results |= _suspect_moves(forecasts, settings, time, series, suspects)
    if horizon.is_list:
        results["outcome"] = outcomes(series.values, horizon.all_days)
    return results | {"returns": series.values, "as_of": time[series.positions[-1]]}


def forecast_with_checkpoints(
    settings: Settings, time: NDArray[Any], since: int, series: Series
) -> Results:
    """`forecast_asset`, which also gives the checkpoints from which the next night can go on."""
    eve = int(series.positions.searchsorted(len(time) - 1)) - 1
    own = Checkpoints(renews=not _has_ended(series, time, settings.max_gap), next_eve=eve)
    results = forecast_asset(settings, time, since, {series.name: own}, series)
    return {**results, CARRIED: cast(Any, own.saved)}


def _has_ended(series: Series, time: NDArray[Any], max_gap: int) -> bool:
    is_behind = series.positions[-1] < len(time) - 1
    return bool(is_behind and day_numbers(time[-1:])[0] - series.days[-1] > max_gap)


def _enter(
    forecasts: Forecasts,
    number: int,
    model: Model,
    levels: tuple[float, ...],
    first: int,
    run: Scenarios,
    realized: Floats,
) -> slice:
    """Measure a run that begins on day `first`, store it as model `number`, and return its days."""
    count = len(run.scale)
    days = slice(first - forecasts.start, first - forecasts.start + count)
    out = Measures(
        forecasts.value_at_risk[number, :, 0, days],
        forecasts.expected_shortfall[number, :, 0, days],
        forecasts.pit[number, days],
    )
    measure_run(model, run, realized[first : first + count], levels, out)
    for output in MODEL_VARIABLES:
        if (values := getattr(run, output.name)) is not None:
            if output.name not in forecasts.from_model:
                forecasts.from_model[output.name] = output.missing(forecasts.pit.shape)
            forecasts.from_model[output.name][number, days] = values
    if np.count_nonzero(out.value_at_risk[0] > 0) < count:  # as on any day without a scale
        no_scale = days.start + np.flatnonzero(~((run.scale > 0) & (run.scale < np.inf)))
        forecasts.quality[number, no_scale] |= Mask(Quality.NO_SIGMA)
        for output in MODEL_VARIABLES:
            if output.name != "quality" and output.name in forecasts.from_model:
                forecasts.from_model[output.name][number, no_scale] = output.missing(())
    return days


def _enter_horizons(
    forecasts: Forecasts,
    number: int,
    settings: Settings,
    days: slice,
    run: Scenarios,
    is_absolute: bool,
) -> None:
    """Take the one-day VaR and ES of a run's `days` to the longer horizons."""
    model, factors = settings.models[number], horizon_factors(run, settings.horizon.longer)
    both = [x[number, ..., days] for x in (forecasts.value_at_risk, forecasts.expected_shortfall)]
    # Only falls in price are known to thin out. A heavy tail of rises lasts.
    if isinstance(model, Pooled) and run.prior is not None and not (settings.short or is_absolute):
        usual = usual_figures(model, run, run.prior, settings.levels)
        for figures, bound in zip(both, usual, strict=True):
            figures[:, 1:] = with_thinner_tail(figures[:, 0], bound, factors)
    else:
        for figures in both:
            np.multiply(figures[:, :1], factors, out=figures[:, 1:])


def _span(model: Model) -> int:
    """The number of returns on which a forecast rests."""
    return max(model.window, model.warm_up)


def _mark_doubts(
    forecasts: Forecasts, number: int, model: Model, series: Series, suspects: Suspects
) -> None:
    """Add to one model's `quality` what is doubtful in the returns and in its figures."""
    first, span = max(model.warm_up, 1, forecasts.start), _span(model)
    marks = doubts_of(series, suspects, first, span)
    figures = forecasts.value_at_risk[number, :, 0], forecasts.expected_shortfall[number, :, 0]
    mark_figures(series.values, series.days, suspects, *figures, model.window, span, marks)
    forecasts.quality[number, first - forecasts.start :] |= marks


def _suspect_moves(
    forecasts: Forecasts, settings: Settings, time: NDArray[Any], series: Series, suspects: Suspects
) -> Results:
    """The date and the size of the move for which each model's next figures are marked."""
    changes = -series.values if settings.short else series.values
    dates, sizes = [None] * len(settings.models), np.full(len(settings.models), np.nan)
    for number in np.flatnonzero(forecasts.quality[:, -1] & _SUSPECT_MOVE):
        window = settings.models[number].window
        if move := driving_move(changes, suspects.moves, series.is_absolute, window):
            dates[number], sizes[number] = time[series.positions[move[0]]], move[1]
    labels = np.array(dates, time.dtype if time.dtype.kind == "M" else np.float64)
    return {"next_suspect_date": labels, "next_suspect_size": sizes}


def _simulate_tomorrow(
    forecasts: Forecasts, number: int, settings: Settings, run: Scenarios
) -> None:
    """Replace one model's VaR and ES for tomorrow, beyond one day, by those of the run's paths."""
    model = settings.models[number]
    value_at_risk = forecasts.value_at_risk[number, ..., -1]
    shortfall = forecasts.expected_shortfall[number, ..., -1]
    known = value_at_risk[:, 0] > 0
    if run.paths is None or not known.any():
        return
    losses, weights = last_scenarios(run, model.window)
    for index, days in enumerate(settings.horizon.longer, 1):
        draws = settings.horizon.only(days).draw(len(losses), weights)
        totals = run.paths(without_drift(losses, weights)[draws]).sum(axis=1)
        errors = standard_errors(totals, settings.levels)
        forecasts.standard_errors[:, number, :, index] = np.where(known, errors, np.nan)
        figures = measure_paths(totals, settings.levels, model.quantile)
        value_at_risk[:, index], shortfall[:, index] = np.where(known, figures, np.nan)
