"""A backtest, its summary and a comparison, computed in one pass over the forecasts."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import xarray as xr

from panelvar._backtest.basel import ROLLING
from panelvar._backtest.comparison import Comparer, scored_variables
from panelvar._backtest.forecasts import Date, checked_forecasts, like_input, with_all_dims
from panelvar._backtest.groups import Groups, split
from panelvar._backtest.per_asset import backtest_inputs, backtester, chosen_tests
from panelvar._backtest.summary import daily_sums, summary_of
from panelvar._errors import DataWarning
from panelvar._panel.arguments import number_between, one_of
from panelvar._panel.chunks import Chunk, merge_tallies, reduce_chunks
from panelvar._panel.labels import model_names
from panelvar._panel.tree import PARENT, is_parent, leaves_of

HEADLINE_TESTS = ("traffic_light", "frtb", "kupiec", "conditional_coverage")
_DECIDING_TESTS = ("kupiec", "conditional_coverage")

Tally: TypeAlias = dict[str, xr.Dataset]


@dataclass(frozen=True)
class Assessment:
    """Results in memory. Each has the dimensions `model` and `level`, whatever the input had."""

    summary: xr.Dataset
    comparison: xr.Dataset | None
    """None with fewer than two models that have forecasts."""
    verdict: xr.Dataset | None
    """Each asset's backtest, without the daily series, if it was asked for."""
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
    tallied: Tally | None = None,
) -> Assessment:
    """Compute how each model has done, in memory bounded by the chunk.

    The forecasts are read once. A model that turns out to have none would leave the others no
    common day, so they are then read a second time, without it. `tallied` is the merged
    `brief_tally` of all chunks, which spares the first reading.
    """
    if is_parent(risk).any():
        again = partial(assess, tests=tests, benchmark=benchmark, score=score, by=by)
        again = partial(again, common_days=common_days, start=start, end=end)
        pooled = again(leaves_of(risk), significance=significance)
        if not keep_assets:
            return pooled
        return _with_assets(pooled, again(risk.drop_vars(PARENT), keep_assets=True))
    risk = with_all_dims(risk)
    if "level" in risk.coords and "level" not in risk.dims:
        per_level = [name for name in ("value_at_risk", "expected_shortfall") if name in risk]
        risk = risk.assign({name: risk[name].expand_dims("level") for name in per_level})
    models = model_names(risk)
    if benchmark is not None:
        one_of("benchmark", benchmark, models)
    significance = number_between("significance", significance, 0, 0.5)

    def computed(risk: xr.Dataset, benchmark: str | None, tally: Tally | None = None) -> Assessment:
        data = backtest_inputs(risk, start, end)
        comparer = _comparer(data, benchmark, score, by, significance, keep_assets)
        if tally is None:
            tally = reduce_chunks(
                _tallier(data, comparer, tests, common_days, by), merge_parts, data
            )
        verdict = like_input(tally["verdict"], risk, data)
        comparison = None
        if comparer:
            comparison = like_input(comparer.conclude(tally["scores"], data), risk, data)
            comparison = comparison if keep_assets else comparison.drop_dims("asset")
        summary = summary_of(verdict, tally["sums"], by, significance)
        return Assessment(summary, comparison, verdict.drop_dims("time") if keep_assets else None)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "there is no usable forecast", DataWarning)
        first = computed(risk, benchmark, tallied)
    own_days = (first.summary["observations"] + first.summary["days_set_aside"]).to_numpy()
    active = [number for number, days in enumerate(own_days) if days.any()]
    left_out = tuple(name for number, name in enumerate(models) if number not in active)
    if not left_out or not active:
        return replace(first, comparison=first.comparison if active else None, left_out=left_out)
    second = computed(risk.isel(model=active), None if benchmark in left_out else benchmark)
    if not common_days:
        return replace(first, comparison=second.comparison, left_out=left_out)
    summary = xr.concat([second.summary, first.summary.drop_isel(model=active)], "model")
    return replace(second, summary=summary, left_out=left_out)


def _with_assets(pooled: Assessment, each: Assessment) -> Assessment:
    """A hierarchy's parents are judged one by one, and count in nothing that is pooled."""
    comparison = pooled.comparison
    if comparison is not None and each.comparison is not None:
        own = {name: array for name, array in each.comparison.items() if "asset" in array.dims}
        comparison = comparison.assign(own)
    return replace(each, summary=pooled.summary, comparison=comparison)


def assess_briefly(
    risk: xr.Dataset, start: Date = None, tallied: Tally | None = None
) -> Assessment:
    """Only what the conclusion rests on: the hits, their deciding tests and the pinball scores."""
    return assess(_var_alone(risk), tests=_DECIDING_TESTS, start=start, tallied=tallied)


def brief_tally(risk: xr.Dataset, start: Date) -> Callable[[Chunk], Tally]:
    """What `assess_briefly` keeps of each chunk of a forecast, for whoever has it in memory."""
    data = backtest_inputs(_var_alone(risk), start, None)
    comparer = _comparer(data, None, "pinball", None, 0.05, False)
    return partial(_tally_unchecked, _tallier(data, comparer, _DECIDING_TESTS, False, None), start)


def _var_alone(risk: xr.Dataset) -> xr.Dataset:
    return risk.drop_vars(["expected_shortfall", "pit"], errors="ignore")


def merge_parts(tallies: list[Tally]) -> Tally:
    return {part: merge_tallies([tally[part] for tally in tallies]) for part in tallies[0]}


def _comparer(
    data: xr.Dataset,
    benchmark: str | None,
    score: str,
    by: str | None,
    significance: float,
    keep_assets: bool,
) -> Comparer | None:
    if data.sizes["model"] < 2:
        return None
    scored = checked_forecasts(data, scored_variables(score))
    return replace(
        Comparer.of(scored, benchmark, score, by, significance), tests_assets=keep_assets
    )


def _tallier(
    data: xr.Dataset,
    comparer: Comparer | None,
    tests: str | Iterable[str] | None,
    common_days: bool,
    by: str | None,
) -> Callable[[Chunk], Tally]:
    _, assets, periods = split(data, by)
    names = [name for name in chosen_tests(tests, data.data_vars) if name != ROLLING]
    backtest = backtester(data, names, common_days, periods.name)
    return partial(_tally, backtest, comparer, assets, periods)


def _tally_unchecked(tally: Callable[[Chunk], Tally], start: Date, chunk: Chunk) -> Tally:
    return tally(replace(chunk, data=backtest_inputs(_var_alone(chunk.data), start, None)))


def _tally(
    backtest: Callable[[xr.Dataset], xr.Dataset],
    comparer: Comparer | None,
    assets: Groups,
    periods: Groups,
    chunk: Chunk,
) -> Tally:
    """All that is kept of a chunk: a value for each asset, and sums for each day."""
    verdict = backtest(chunk.data)
    tally = {
        "verdict": verdict.drop_vars(["hit", "pit"], errors="ignore"),
        "sums": daily_sums(verdict.reset_coords(drop=True), assets.within(chunk.assets), periods),
    }
    if comparer:
        tally["scores"] = comparer.tally(chunk.data, chunk.assets)
    return tally
