"""The backtests, their summary and the comparison of the models, from one pass over the forecasts.

`backtest`, `summarize` and `compare` are lazy, so that Dask can share work among whatever a user
computes together. `assess` calls the same steps on one chunk at a time, which bounds its memory. It
has no statistics of its own, so a change to those steps reaches both.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Literal, TypeAlias

import xarray as xr

from panelvar._backtest.basel import ROLLING
from panelvar._backtest.comparison import Comparer, scored_variables
from panelvar._backtest.forecasts import Date, checked_forecasts, like_input
from panelvar._backtest.groups import Groups, groups_by
from panelvar._backtest.per_asset import (
    backtest_inputs,
    backtester,
    chosen_tests,
    has_forecasts,
    judged_days,
)
from panelvar._backtest.summary import daily_sums, summary_of
from panelvar._forecast.settings import Settings
from panelvar._panel.arguments import number_between, one_of
from panelvar._panel.chunks import Chunk, merge_partial_sums, reduce_chunks
from panelvar._panel.labels import model_names, position_of
from panelvar._panel.outcomes import HORIZON, daily_horizons
from panelvar._panel.tree import TOTAL, is_parent
from panelvar._presentation.outlook import lead_level
from panelvar._types import Bools

DECIDING_TESTS = {
    "conditional_coverage": "the test of conditional coverage",
    "kupiec": "Kupiec's test",
}
"""The tests that a verdict rests on, in the order in which it cites them, with their titles."""
HEADLINE_TESTS = ("traffic_light", "frtb", *DECIDING_TESTS)

_PartialSums: TypeAlias = dict[str, xr.Dataset]
"""What is kept of some assets: their `backtests`, `daily_sums` and `scores`, and a `total`."""


@dataclass(frozen=True)
class Assessment:
    """Results in memory. Each has the dimensions `model` and `level`, whatever the input had.

    The parents of a hierarchy are judged like any asset, and count in nothing that is pooled.
    """

    summary: xr.Dataset
    comparison: xr.Dataset | None
    """None with fewer than two models that have forecasts."""
    backtests: xr.Dataset
    """Each asset's, without the daily series."""
    left_out: tuple[str, ...] = ()
    """Models with no forecast at all. They are in the summary, and not in the comparison."""
    total: "Assessment | None" = None
    """That of a hierarchy's total alone, unless the assessment is by group."""
    untested_horizon: int | None = None
    """The horizon of the figures for tomorrow, if the history is of one day and they are not."""


def assess(
    risk: xr.Dataset,
    *,
    tests: str | Iterable[str] | None = HEADLINE_TESTS,
    benchmark: str | None = None,
    score: Literal["pinball", "fz0"] = "pinball",
    common_days: bool = False,
    start: Date = None,
    end: Date = None,
    by: str | None = None,
    significance: float = 0.05,
    pit_deviation: bool = True,
) -> Assessment:
    """Compute how each model has done.

    The arguments are those of `backtest`, `summarize` and `compare`. The comparison leaves out
    each asset's own Diebold-Mariano test, and the summary has its `pit_deviation` only if that is
    asked for.

    Each chunk of the forecasts is read once. If a model turns out to have no forecast at all, it
    leaves the others no common day, and they are read again without it.
    """
    data = backtest_inputs(risk, start, end)
    significance = number_between("significance", significance, 0, 0.5)
    if benchmark is not None:
        one_of("benchmark", benchmark, model_names(data))
    if data.sizes["model"] > 1:
        checked_forecasts(data, scored_variables(score))
    tests = [name for name in chosen_tests(tests, data) if name != ROLLING]
    assessor = _Assessor(benchmark, score, common_days, by, significance, pit_deviation)
    found, of_total = assessor.assess(data, tests)
    if of_total is not None:
        deciding = [name for name in tests if name in DECIDING_TESTS]
        found = replace(found, total=assessor.assess(of_total, deciding)[0])
    tomorrows = Settings.of(data).horizon.all_days[-1]
    if tomorrows > 1 and HORIZON not in data.coords:
        found = replace(found, untested_horizon=tomorrows)
    return found


def assess_briefly(
    risk: xr.Dataset, start: Date = None, *, every_level: bool = False
) -> Assessment:
    """Assess only what a verdict rests on: the hits, the deciding tests and the pinball scores.

    Of several horizons it takes the shortest, which has the most evidence. A verdict is of the lead
    level, so the others are not read unless `every_level` is wanted.
    """
    if HORIZON in risk.dims:
        risk = risk.sel({HORIZON: min(daily_horizons(risk))})
    if "level" in risk.dims and not every_level:
        level = position_of(risk, "level", lead_level(risk))
        risk = risk.isel(level=slice(level, level + 1))
    var_alone = risk.drop_vars(["expected_shortfall", "pit"], errors="ignore")
    return assess(var_alone, tests=DECIDING_TESTS, start=start)


@dataclass(frozen=True)
class _Assessor:
    """The checked arguments of `assess`."""

    benchmark: str | None
    score: str
    common_days: bool
    by: str | None
    significance: float
    pit_deviation: bool

    def assess(self, data: xr.Dataset, tests: list[str]) -> tuple[Assessment, xr.Dataset | None]:
        """Assess checked forecasts. Also gives those of a hierarchy's total, in memory."""
        found, is_active, of_total = self._one_pass(data, tests)
        if is_active.any() and not is_active.all():
            active = data.isel(model=is_active)
            if self.common_days:
                of_idle = found.summary.isel(model=~is_active)
                found = self._one_pass(active, tests)[0]
                found = replace(found, summary=xr.concat([found.summary, of_idle], "model"))
            elif is_active.sum() > 1:
                found = replace(found, comparison=self._one_pass(active, [])[0].comparison)
        return replace(found, left_out=tuple(compress(model_names(data), ~is_active))), of_total

    def _one_pass(
        self, data: xr.Dataset, tests: list[str]
    ) -> tuple[Assessment, Bools, xr.Dataset | None]:
        """`assess` all models in `data` together, and flag those that have any forecast."""
        assets, periods = groups_by(data, self.by)
        comparer = comparison = None
        if data.sizes["model"] > 1:
            base = self.benchmark if self.benchmark in model_names(data) else None
            comparer = Comparer.of(data, base, self.score, self.by, self.significance)
            comparer = replace(comparer, tests_assets=False)
        backtest = backtester(data, tests, self.common_days, periods.name, daily=False)
        parents = data["asset"].to_numpy()[is_parent(data).to_numpy()].tolist()
        keeps_total = self.by is None and TOTAL in parents
        of_chunk = partial(self._partial_sums, backtest, comparer, assets, periods, keeps_total)
        sums = reduce_chunks(of_chunk, _merged, data)
        backtests = like_input(sums["backtests"], data, data)
        summary = summary_of(backtests, sums["daily_sums"], self.by, self.significance)
        is_active = has_forecasts(backtests)
        if comparer and is_active.all():
            comparison = like_input(comparer.conclude(sums["scores"], data), data, data)
        return (
            Assessment(summary, comparison, backtests.drop_dims("time")),
            is_active,
            sums.get(TOTAL),
        )

    def _partial_sums(
        self,
        backtest: Callable[[xr.Dataset], xr.Dataset],
        comparer: Comparer | None,
        assets: Groups,
        periods: Groups,
        keeps_total: bool,
        chunk: Chunk,
    ) -> _PartialSums:
        """Backtest and score one chunk, and sum its daily series over the assets."""
        data = chunk.data
        pooled = data if self.pit_deviation else data.drop_vars("pit", errors="ignore")
        days = judged_days(pooled, self.common_days)
        sums = {
            "backtests": backtest(data),
            "daily_sums": daily_sums(days, assets.within(chunk.assets), periods),
        }
        if comparer:
            sums["scores"] = comparer.scores(data, chunk.assets)
        if keeps_total:
            sums[TOTAL] = data.isel(asset=data["asset"].to_numpy() == TOTAL)
        return sums


def _merged(partials: list[_PartialSums]) -> _PartialSums:
    return {name: merge_partial_sums([sums[name] for sums in partials]) for name in partials[0]}
