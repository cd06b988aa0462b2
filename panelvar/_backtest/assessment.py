"""The backtests, their summary and the comparison of the models, from one pass over the forecasts.

`backtest`, `summarize` and `compare` are lazy, so that Dask can share work among whatever a user
computes together. `assess` calls the same steps on one chunk at a time, which bounds its memory.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from panelvar._backtest.basel import ROLLING
from panelvar._backtest.comparison import Comparer, scored_variables
from panelvar._backtest.forecasts import Date, checked_forecasts, like_input
from panelvar._backtest.groups import Groups, groups_by, without_coords
from panelvar._backtest.per_asset import backtest_inputs, backtester, chosen_tests, has_forecasts
from panelvar._backtest.summary import daily_sums, summary_of
from panelvar._panel.arguments import number_between, one_of
from panelvar._panel.chunks import Chunk, merge_partial_sums, reduce_chunks
from panelvar._panel.labels import model_names
from panelvar._panel.tree import PARENT, is_parent
from panelvar._types import Bools

DECIDING_TESTS = {
    "conditional_coverage": "the test of conditional coverage",
    "kupiec": "Kupiec's test",
}
"""The tests that a verdict rests on, in the order in which it cites them, with their titles."""
HEADLINE_TESTS = ("traffic_light", "frtb", *DECIDING_TESTS)

_Parts: TypeAlias = dict[str, xr.Dataset]
"""What is kept of some assets: their `backtests`, their `daily_sums` and their `scores`."""


@dataclass(frozen=True)
class Assessment:
    """Results in memory. Each has the dimensions `model` and `level`, whatever the input had.

    The parents of a hierarchy are judged like any asset, and count in nothing that is pooled.
    """

    summary: xr.Dataset
    comparison: xr.Dataset | None
    """None with fewer than two models that have forecasts."""
    backtests: xr.Dataset | None
    """Each asset's, without the daily series, if they were asked for."""
    left_out: tuple[str, ...] = ()
    """Models with no forecast at all. They are in the summary, and not in the comparison."""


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
    keep_assets: bool = False,
) -> Assessment:
    """Compute how each model has done, reading each chunk of the forecasts once.

    The arguments are those of `backtest`, `summarize` and `compare`. `keep_assets` keeps each
    asset's own figures.
    """
    data = backtest_inputs(risk, start, end)
    significance = number_between("significance", significance, 0, 0.5)
    assessor = _Assessor.of(
        data, tests, benchmark, score, common_days, by, significance, keep_assets
    )
    found = reduce_chunks(assessor.assess_chunk, _merged, data)
    backtests, summary = _summarized(found.of_all, data, by, significance)
    active, comparison = data.isel(model=found.active), None
    if common_days and found.of_active is not None:
        of_idle = summary.isel(model=~found.active)
        backtests, summary = _summarized(found.of_active, active, by, significance)
        summary = xr.concat([summary, of_idle], "model")
    if comparer := assessor.comparer_among(found.active):
        scores = found.among(found.active)["scores"]
        comparison = like_input(comparer.conclude(scores, active), active, active)
    left_out = tuple(compress(model_names(data), ~found.active))
    if not keep_assets:
        pooled = None if comparison is None else comparison.drop_dims("asset")
        return Assessment(summary, pooled, None, left_out)
    if is_parent(data).any():
        backtests = backtests.drop_vars(PARENT)
    return Assessment(summary, comparison, backtests.drop_dims("time"), left_out)


def _summarized(
    parts: _Parts, data: xr.Dataset, by: str | None, significance: float
) -> tuple[xr.Dataset, xr.Dataset]:
    """The backtests with the coordinates of `data`, and their summary."""
    backtests = like_input(parts["backtests"], data, data)
    return backtests, summary_of(backtests, parts["daily_sums"], by, significance)


def assess_briefly(risk: xr.Dataset, start: Date = None) -> Assessment:
    """Only what the verdict rests on: the hits, their deciding tests and the pinball scores."""
    var_alone = risk.drop_vars(["expected_shortfall", "pit"], errors="ignore")
    return assess(var_alone, tests=DECIDING_TESTS, start=start)


@dataclass(frozen=True)
class _Partial:
    """The partial sums of some assets.

    A model with no forecast in any asset would leave the others no common day, so it is left out.
    Which models those are is known only after the last chunk. Assets in which a model is idle are
    therefore judged both ways: with all the models, and with their active ones alone.
    """

    active: Bools
    """For each model, whether it has a forecast in these assets."""
    of_all: _Parts
    of_active: _Parts | None = None
    """None if all the models are active, or none is."""

    def among(self, models: Bools) -> _Parts:
        """The sums as they would be with only these models, which include the active ones."""
        if self.of_active is not None and np.array_equal(models, self.active):
            return self.of_active
        # Any that is idle here leaves no common day, just as it did among all the models.
        return {name: part.isel(model=models) for name, part in self.of_all.items()}


def _merged(partials: list[_Partial]) -> _Partial:
    """Merge the partial sums of neighbouring chunks."""
    active = np.any([part.active for part in partials], axis=0)
    of_all = _merge_parts([part.of_all for part in partials])
    if active.all() or not active.any():
        return _Partial(active, of_all)
    return _Partial(active, of_all, _merge_parts([part.among(active) for part in partials]))


def _merge_parts(partials: list[_Parts]) -> _Parts:
    return {name: merge_partial_sums([parts[name] for parts in partials]) for name in partials[0]}


@dataclass(frozen=True)
class _Assessor:
    """The checked arguments of `assess`, and its work on one chunk."""

    backtest: Callable[[xr.Dataset], xr.Dataset]
    comparer: Comparer | None
    assets: Groups
    periods: Groups
    common_days: bool

    @classmethod
    def of(
        cls,
        data: xr.Dataset,
        tests: str | Iterable[str] | None,
        benchmark: str | None,
        score: str,
        common_days: bool,
        by: str | None,
        significance: float,
        keep_assets: bool,
    ) -> "_Assessor":
        if benchmark is not None:
            one_of("benchmark", benchmark, model_names(data))
        comparer = None
        if data.sizes["model"] > 1:
            scored = checked_forecasts(data, scored_variables(score))
            comparer = Comparer.of(scored, benchmark, score, by, significance)
            comparer = replace(comparer, tests_assets=keep_assets)
        assets, periods = groups_by(data, by)
        names = [name for name in chosen_tests(tests, data.data_vars) if name != ROLLING]
        backtest = backtester(data, names, common_days, periods.name)
        return cls(backtest, comparer, assets, periods, common_days)

    def comparer_among(self, models: Bools) -> Comparer | None:
        """The comparer of the chosen models, or None if they are fewer than two."""
        return self.comparer.among(models) if self.comparer and models.sum() > 1 else None

    def assess_chunk(self, chunk: Chunk) -> _Partial:
        """Backtest and score one chunk, and again without the models that are idle in it."""
        of_all = self._backtested(chunk.data, chunk.assets)
        if self.comparer:
            of_all["scores"] = self.comparer.scores(chunk.data, chunk.assets)
        found = _Partial(has_forecasts(of_all["backtests"]), of_all)
        if found.active.all() or not found.active.any():
            return found
        data, of_active = chunk.data.isel(model=found.active), found.among(found.active)
        if self.common_days:
            of_active |= self._backtested(data, chunk.assets)
        if comparer := self.comparer_among(found.active):
            of_active["scores"] = comparer.scores(data, chunk.assets)
        return replace(found, of_active=of_active)

    def _backtested(self, data: xr.Dataset, part: slice) -> _Parts:
        backtests = self.backtest(data)
        sums = daily_sums(without_coords(backtests), self.assets.within(part), self.periods)
        return {
            "backtests": backtests.drop_vars(["hit", "pit"], errors="ignore"),
            "daily_sums": sums,
        }
