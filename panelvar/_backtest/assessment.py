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
from panelvar._backtest.groups import Groups, groups_by, without_coords
from panelvar._backtest.per_asset import backtest_inputs, backtester, chosen_tests, has_forecasts
from panelvar._backtest.summary import daily_sums, summary_of
from panelvar._panel.arguments import number_between, one_of
from panelvar._panel.chunks import Chunk, merge_partial_sums, reduce_chunks
from panelvar._panel.labels import model_names
from panelvar._panel.outcomes import HORIZON, daily_horizons
from panelvar._panel.tree import PARENT, is_parent
from panelvar._types import Bools

DECIDING_TESTS = {
    "conditional_coverage": "the test of conditional coverage",
    "kupiec": "Kupiec's test",
}
"""The tests that a verdict rests on, in the order in which it cites them, with their titles."""
HEADLINE_TESTS = ("traffic_light", "frtb", *DECIDING_TESTS)

_PartialSums: TypeAlias = dict[str, xr.Dataset]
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
    """Compute how each model has done.

    The arguments are those of `backtest`, `summarize` and `compare`. `keep_assets` keeps each
    asset's own figures.

    Each chunk of the forecasts is read once. If a model turns out to have no forecast at all, it
    leaves the others no common day, and they are read again without it.
    """
    data = backtest_inputs(risk, start, end)
    significance = number_between("significance", significance, 0, 0.5)
    if benchmark is not None:
        one_of("benchmark", benchmark, model_names(data))
    assets, periods = groups_by(data, by)
    tests = [name for name in chosen_tests(tests, data.data_vars) if name != ROLLING]

    def one_pass(data: xr.Dataset, tests: list[str]) -> tuple[Assessment, Bools]:
        """Assess the models in `data`, and flag those that have any forecast."""
        comparer = comparison = None
        if data.sizes["model"] > 1:
            scored = checked_forecasts(data, scored_variables(score))
            base = benchmark if benchmark in model_names(data) else None
            comparer = Comparer.of(scored, base, score, by, significance)
            comparer = replace(comparer, tests_assets=keep_assets)
        backtest = backtester(data, tests, common_days, periods.name)
        of_chunk = partial(_partial_sums, backtest, comparer, assets, periods)
        sums = reduce_chunks(of_chunk, _merged, data)
        backtests = like_input(sums["backtests"], data, data)
        summary = summary_of(backtests, sums["daily_sums"], by, significance)
        is_active = has_forecasts(backtests)
        if comparer and is_active.all():
            comparison = like_input(comparer.conclude(sums["scores"], data), data, data)
        return Assessment(summary, comparison, backtests.drop_dims("time")), is_active

    found, is_active = one_pass(data, tests)
    if is_active.any() and not is_active.all():
        active = data.isel(model=is_active)
        if common_days:
            of_idle = found.summary.isel(model=~is_active)
            found, _ = one_pass(active, tests)
            found = replace(found, summary=xr.concat([found.summary, of_idle], "model"))
        elif is_active.sum() > 1:
            compared, _ = one_pass(active, [])
            found = replace(found, comparison=compared.comparison)
    left_out = tuple(compress(model_names(data), ~is_active))
    if not keep_assets:
        pooled = None if found.comparison is None else found.comparison.drop_dims("asset")
        return Assessment(found.summary, pooled, None, left_out)
    if found.backtests is not None and is_parent(data).any():
        found = replace(found, backtests=found.backtests.drop_vars(PARENT))
    return replace(found, left_out=left_out)


def assess_briefly(risk: xr.Dataset, start: Date = None) -> Assessment:
    """Assess only what a verdict rests on: the hits, the deciding tests and the pinball scores.

    Of several horizons it takes the shortest, which has the most evidence.
    """
    if HORIZON in risk.dims:
        risk = risk.sel({HORIZON: min(daily_horizons(risk))})
    var_alone = risk.drop_vars(["expected_shortfall", "pit"], errors="ignore")
    return assess(var_alone, tests=DECIDING_TESTS, start=start)


def _partial_sums(
    backtest: Callable[[xr.Dataset], xr.Dataset],
    comparer: Comparer | None,
    assets: Groups,
    periods: Groups,
    chunk: Chunk,
) -> _PartialSums:
    """Backtest and score one chunk, and sum its daily series over the assets."""
    backtests = backtest(chunk.data)
    sums = {
        "backtests": backtests.drop_vars(["hit", "pit"], errors="ignore"),
        "daily_sums": daily_sums(without_coords(backtests), assets.within(chunk.assets), periods),
    }
    if comparer:
        sums["scores"] = comparer.scores(chunk.data, chunk.assets)
    return sums


def _merged(partials: list[_PartialSums]) -> _PartialSums:
    return {name: merge_partial_sums([sums[name] for sums in partials]) for name in partials[0]}
