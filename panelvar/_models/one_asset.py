"""All the models' forecasts for one asset."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panelvar._models.horizon import Horizon, measure_paths
from panelvar._models.measures import measure
from panelvar._models.protocol import History, Model, Scenarios
from panelvar._models.runs import runs_of, window_of
from panelvar._panel.bridge import Results, Series
from panelvar._panel.doubts import forecast_quality
from panelvar._panel.labels import day_numbers
from panelvar._panel.quality import Quality, Status
from panelvar._types import Floats

# A daily fit holds a row of scenarios per day, so a very long series is taken in pieces.
_DAYS_AT_ONCE = 8192
_REASONS = {
    Quality.VAR_NOT_POSITIVE: Status.VAR_NOT_POSITIVE,
    Quality.NO_SIGMA: Status.NO_SIGMA,
}


@dataclass(frozen=True)
class Job:
    """What is the same for every asset."""

    models: tuple[Model, ...]
    levels: tuple[float, ...]
    horizon: Horizon
    time: NDArray[Any]
    since: int
    max_gap: int

    @cached_property
    def last_day(self) -> int:
        return int(day_numbers(self.time[-1:])[0])


class Sheet:
    """The forecasts, over (model, …, day), for the days from `start` to tomorrow."""

    def __init__(self, models: int, levels: int, start: int, tomorrow: int) -> None:
        self.start = start
        shape = (models, tomorrow + 1 - start)
        self.value_at_risk = np.full((models, levels, shape[1]), np.nan)
        self.expected_shortfall = self.value_at_risk.copy()
        self.pit = np.full(shape, np.nan)
        self.jump_probability = self.pit.copy()
        self.sigma = self.pit.copy()
        self.jump = np.zeros(shape, np.bool_)
        self.quality = np.zeros(shape, np.uint16)

    def blank_those_not_positive(self) -> None:
        not_positive = self.value_at_risk <= 0
        if not_positive.any():
            self.value_at_risk[not_positive] = self.expected_shortfall[not_positive] = np.nan
            self.quality[not_positive.any(axis=1)] |= np.uint16(Quality.VAR_NOT_POSITIVE)

    def results(self, ended: bool) -> dict[str, Any]:
        """The variables of a forecast, but for `returns` and `as_of`."""
        results: dict[str, Any] = {"sigma": self.sigma[:, 1:], "jump": self.jump[:, 1:]}
        results["pit"] = self.pit[:, :-1]
        for name in ("value_at_risk", "expected_shortfall", "jump_probability", "quality"):
            results[name] = getattr(self, name)[..., :-1]
            if not ended:
                results[f"next_{name}"] = getattr(self, name)[..., -1]
        models = range(len(self.quality))
        results["status"] = [Status.ENDED if ended else self._status(model) for model in models]
        return results

    def _status(self, model: int) -> Status:
        if not np.isnan(self.value_at_risk[model, :, -1]).any():
            return Status.OK
        quality = int(self.quality[model, -1])
        return next((why for bit, why in _REASONS.items() if quality & bit), Status.TOO_SHORT)


def history_of(series: Series, start: int, stop: int) -> History:
    """The series as it was known on the eve of day `stop`. The market, if any, lies beside it."""
    returns = series.values[:stop]
    returns.flags.writeable = False
    market = series.beside[0][:stop] if series.beside else None
    return History(returns, series.days[:stop], start, market)


def forecast_asset(job: Job, series: Series) -> Results:
    tomorrow = len(series.values)
    start = int(np.searchsorted(series.positions, job.since))
    sheet = Sheet(len(job.models), len(job.levels), start, tomorrow)
    realized = np.append(-series.values, np.nan)
    last_runs = {}
    at_once = tomorrow + 1 if any(m._whole_history for m in job.models) else _DAYS_AT_ONCE
    for piece in range(start, tomorrow + 1, at_once):
        history = history_of(series, piece, min(piece + at_once - 1, tomorrow))
        for number, model in enumerate(job.models):
            for first, run in runs_of(model, history):
                _enter(sheet, number, model, job.levels, first, run, realized)
                last_runs[number] = run
    for number, run in last_runs.items():
        _mark_doubts(sheet, number, job.models[number], series)
        if job.horizon.days > 1:
            _reach_horizon(sheet, number, job, run)
    sheet.blank_those_not_positive()
    ended = job.last_day - series.days[-1] > job.max_gap
    as_of = job.time[series.positions[-1]]
    return sheet.results(ended) | {"returns": series.values[start:], "as_of": as_of}


def _enter(
    sheet: Sheet,
    number: int,
    model: Model,
    levels: tuple[float, ...],
    first: int,
    run: Scenarios,
    realized: Floats,
) -> None:
    count = len(run.scale)
    days = slice(first - sheet.start, first - sheet.start + count)
    jumps = None
    if run.jump_scenarios is not None and run.jump_probability is not None:
        jumps = run.jump_scenarios, run.jump_probability
    figures = measure(
        run.losses,
        run.scale,
        realized[first : first + count],
        model.window,
        levels,
        model.quantile,
        weights=run.weights,
        jumps=jumps,
    )
    sheet.value_at_risk[number, :, days] = figures.value_at_risk
    sheet.expected_shortfall[number, :, days] = figures.expected_shortfall
    sheet.pit[number, days] = figures.pit
    for name in ("sigma", "jump", "jump_probability", "quality"):
        if getattr(run, name) is not None:
            getattr(sheet, name)[number, days] = getattr(run, name)
    if not 0 < run.scale.min() <= run.scale.max() < np.inf:
        no_scale = ~(np.isfinite(run.scale) & (run.scale > 0))
        sheet.quality[number, days][no_scale] |= np.uint16(Quality.NO_SIGMA)
        sheet.sigma[number, days][no_scale] = np.nan
        sheet.jump_probability[number, days][no_scale] = np.nan
        sheet.jump[number, days][no_scale] = False


def _mark_doubts(sheet: Sheet, number: int, model: Model, series: Series) -> None:
    days = slice(max(max(model.warm_up, 1) - sheet.start, 0), None)
    value_at_risk, span = sheet.value_at_risk[number, :, days], max(model.window, model.warm_up)
    marks = forecast_quality(series.values, series.days, value_at_risk, model.window, span)
    sheet.quality[number, days] |= marks


def _reach_horizon(sheet: Sheet, number: int, job: Job, run: Scenarios) -> None:
    model = job.models[number]
    value_at_risk = sheet.value_at_risk[number, :, -1]
    shortfall = sheet.expected_shortfall[number, :, -1]
    if run.paths is None:
        value_at_risk *= np.sqrt(job.horizon.days)
        shortfall *= np.sqrt(job.horizon.days)
    elif (known := value_at_risk > 0).any():
        losses = window_of(run, len(run.scale) - 1, model.window)
        losses = losses[~np.isnan(losses)]
        totals = run.paths(losses[job.horizon.draw(len(losses))]).sum(axis=1)
        figures = measure_paths(totals, job.levels, model.quantile)
        value_at_risk[known], shortfall[known] = (values[known] for values in figures)
