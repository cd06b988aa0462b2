"""A backtest, its summary and a comparison, computed in one pass over the forecasts."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import xarray as xr

from panelvar._backtest.comparison import compare
from panelvar._backtest.forecasts import Date, model_names, with_all_dims
from panelvar._backtest.per_asset import backtest
from panelvar._backtest.summary import summarize
from panelvar._errors import DataWarning
from panelvar._panel.arguments import one_of
from panelvar._panel.one_pass import compute_in_one_pass

HEADLINE_TESTS = ("traffic_light", "frtb", "kupiec", "conditional_coverage")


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
) -> Assessment:
    """Compute how each model has done, in memory bounded by the chunk.

    The forecasts are read once. A model that turns out to have none would leave the others no
    common day, so they are then read a second time, without it.
    """
    risk = with_all_dims(risk)
    if "level" in risk.coords and "level" not in risk.dims:
        per_level = [name for name in ("value_at_risk", "expected_shortfall") if name in risk]
        risk = risk.assign({name: risk[name].expand_dims("level") for name in per_level})
    models = model_names(risk)
    if benchmark is not None:
        one_of("benchmark", benchmark, models)
    period: dict[str, Any] = {"start": start, "end": end}
    over_assets = by in risk.coords and risk[by].dims == ("asset",)

    def computed(data: xr.Dataset, benchmark: str | None) -> Assessment:
        verdict = backtest(
            data, tests=tests, common_days=common_days, by=None if over_assets else by, **period
        )
        parts = {"summary": summarize(verdict, by=by, significance=significance)}
        if keep_assets:
            parts["verdict"] = verdict.drop_dims("time")
        if data.sizes["model"] > 1:
            parts["comparison"] = compare(
                data, benchmark=benchmark, score=score, by=by, significance=significance, **period
            )
            if not keep_assets:
                parts["comparison"] = parts["comparison"].drop_dims("asset")
        parts = _computed_together(parts, data)
        return Assessment(parts["summary"], parts.get("comparison"), parts.get("verdict"))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "there is no usable forecast", DataWarning)
        first = computed(risk, benchmark)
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


def _computed_together(parts: dict[str, xr.Dataset], risk: xr.Dataset) -> dict[str, xr.Dataset]:
    joined = xr.Dataset(
        {
            f"{part} {name}": array.variable
            for part, data in parts.items()
            for name, array in data.data_vars.items()
        }
    )
    joined = compute_in_one_pass(joined, risk)
    return {
        part: data.copy(data={name: joined[f"{part} {name}"].data for name in data.data_vars})
        for part, data in parts.items()
    }
