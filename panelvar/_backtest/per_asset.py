"""Every test, for every model, level and asset."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection
from numpy.typing import NDArray

from panelvar._backtest import basel
from panelvar._backtest.forecasts import (
    Date,
    checked_forecasts,
    derived_attrs,
    forecast_days,
    like_input,
    model_names,
    no_forecasts_message,
)
from panelvar._backtest.groups import Groups, split
from panelvar._backtest.registry import TESTS, chosen_tests
from panelvar._backtest.sample import REASON_TYPE, Reason, Sample, Untestable
from panelvar._backtest.scores import fz0, pinball
from panelvar._errors import DataWarning, InputError, some_of
from panelvar._panel.arguments import whole_number
from panelvar._panel.bridge import Results, asset_names, map_blocks
from panelvar._panel.outputs import Output
from panelvar._types import Bools, Floats

COUNTS = (
    Output("observations", "days judged: those with a return and a VaR", (), np.int64),
    Output("days_without_forecast", "days with a return and no VaR", (), np.int64),
    Output("days_skipped", "those of them that follow the model's first forecast", (), np.int64),
    Output("days_set_aside", "days not judged since another model has no VaR", (), np.int64),
    Output("hits", "days on which the loss was above VaR", (), np.int64),
)
EXPECTED_HITS = Output("expected_hits", "hits expected of a correct model", ())
HIT_RATE = Output("hit_rate", "hits per day judged", ())
_IN_LOSS_UNITS = (
    Output("mean_excess", "mean of loss − VaR over the hits", ()),
    Output("largest_excess", "largest loss − VaR", ()),
    Output("pinball", "mean pinball score of VaR; lower is better", ()),
)
_FZ0 = Output("fz0", "mean FZ0 score of VaR and ES; lower is better", ())
_STATUS = Output("status", "ok, or why the days are too few to judge by", (), REASON_TYPE)
_HIT = Output("hit", "1 if the day's loss was above VaR, 0 if not; missing if not judged")
_OPTIONAL = ("expected_shortfall", "pit")


def backtest(
    risk: xr.Dataset,
    *,
    tests: str | Iterable[str] | None = None,
    common_days: bool = False,
    start: Date = None,
    end: Date = None,
    by: str | None = None,
    window: int = basel.YEAR,
    seed: int = 0,
) -> xr.Dataset:
    """Judge the forecasts of each model, level and asset against what happened.

    A hit is a loss strictly above VaR. A day with no return or no VaR is neither hit nor miss: it
    is counted, and the tests run on the other days, in order.

    Args:
        risk: `returns` (or P&L) and `value_at_risk`, a positive loss in the same unit, with a
            `level` coordinate. `expected_shortfall` and `pit` unlock the tests that need them.
            `model` and `asset` may be absent.
        tests: Names of tests. The default is every test that the variables allow; `"all"` adds
            the daily series of `rolling_traffic_light`.
        common_days: Judge all models on the days on which each of them has a forecast.
        start: The first day to judge, such as `"2008"` or `"2008-09-15"`.
        end: The last day to judge.
        by: `"year"`, or a coordinate over time: judge each such group of days apart.
        window: The days that the Basel traffic light looks back on.
        seed: Of the simulated p-values, which depend on neither chunking nor other assets.

    Returns:
        Over (model, level, asset): `observations`, `hits`, `hit_rate`, `pinball`, `fz0`, `status`
        and more, and for each test `<test>_statistic`, `<test>_pvalue` (the textbook's),
        `<test>_exact_pvalue` where that one misleads, and `<test>_status`, which says why a
        figure is missing. Also the daily `hit` and `pit`. Lazy if the forecasts are.

    Raises:
        InputError: A variable or the level is lacking, or a model's VaR is negative throughout.
            Under Dask, and for single assets, that gives a warning and the status `wrong_sign`.

    Examples:
        >>> days = {"returns": ("time", np.zeros(250)), "value_at_risk": ("time", np.ones(250))}
        >>> verdict = backtest(xr.Dataset(days, {"level": 0.99}), tests="kupiec")
        >>> print(f"{verdict.kupiec_pvalue:.3f} {verdict.kupiec_exact_pvalue:.3f}")
        0.025 0.095
    """
    checked = checked_forecasts(risk, ("returns", "value_at_risk"), _OPTIONAL, start, end)
    data, assets, periods = split(checked, by)
    if assets.name:
        raise InputError(f"backtest judges each asset alone; pass by={by!r} to summarize")
    names = chosen_tests(tests, data.data_vars)
    units = str(data["returns"].attrs.get("units", "1"))
    outputs = (*COUNTS, EXPECTED_HITS, HIT_RATE, _FZ0, _STATUS)
    outputs += tuple(replace(output, units=units) for output in _IN_LOSS_UNITS)
    outputs += tuple(output for name in names if name in TESTS for output in TESTS[name].outputs)
    judge = _Judge(
        tuple(name for name in names if name in TESTS),
        outputs,
        tuple(name for name in _OPTIONAL if name in data),
        periods,
        bool(common_days),
        whole_number("window", window, least=1),
        whole_number("seed", seed, least=0),
    )
    pair = [data["value_at_risk"], data["returns"]]
    inputs = [*pair, data["level"], asset_names(data), *(data[name] for name in judge.optional)]
    verdict = map_blocks(judge, inputs, periods.added_to(outputs), periods.coords)
    verdict.update(_daily(data, judge, basel.ROLLING in names))
    if "frtb" in names:
        verdict["frtb_desk_failed"] = basel.desk_failed(verdict["frtb_exceeded"])
    if periods.name:
        verdict = verdict.assign_coords(period=("time", periods.labels[periods.codes]))
    if common_days and not is_dask_collection(verdict):
        _warn_of_idle_models(verdict)
    settings: dict[str, Any] = {
        "common_days": int(judge.common_days),
        "window": window,
        "seed": str(seed),
    }
    settings |= {"by": by or "", "days": data.sizes["time"]}
    verdict.attrs = derived_attrs("Backtests of VaR and ES", risk, **settings)
    return like_input(verdict, risk, checked)


@dataclass(frozen=True)
class _Judge:
    """Runs the tests on one block, whose first axis holds all the models."""

    tests: tuple[str, ...]
    outputs: tuple[Output, ...]
    optional: tuple[str, ...]
    periods: Groups
    common_days: bool
    window: int
    seed: int

    def __call__(
        self, limits: Floats, returns: Floats, levels: Floats, names: NDArray[Any], *more: Floats
    ) -> Results:
        usable, wrong_sign = forecast_days(returns, limits)
        judged = _in_common(usable) if self.common_days else usable
        shape = usable.shape[:-1]
        priced = np.broadcast_to(np.isfinite(returns), usable.shape)
        losses, *others = (np.broadcast_to(array, usable.shape) for array in (-returns, *more))
        levels = np.broadcast_to(levels, shape)
        results = self.periods.missing(self.outputs, shape)
        for place, period in self.periods.members():
            counts = _count_days(priced, usable, judged, period)
            for name, values in counts.items():
                results[name][(..., *place)] = values
            for index in np.ndindex(shape):
                days = judged[index][period]
                rows = [array[index][period][days] for array in (losses, limits, *others)]
                given = dict(zip(self.optional, rows[2:], strict=True))
                shortfall, pit = (given.get(name) for name in _OPTIONAL)
                level = float(levels[index])
                sample = Sample(rows[0], rows[1], shortfall, pit, level, self.window, self.seed)
                if sample.days:
                    figures = self._figures(sample)
                else:
                    figures = self._no_figures(wrong_sign[index], counts["days_set_aside"][index])
                for name, value in figures.items():
                    results[name][index + place] = value
        if wrong_sign.any():
            named = some_of(list(dict.fromkeys(np.broadcast_to(names, shape)[wrong_sign])))
            message = f"not judged, since VaR must be a positive loss and is negative: {named}"
            warnings.warn(message, DataWarning, stacklevel=2)
        return results

    def _figures(self, sample: Sample) -> dict[str, Any]:
        figures = _plain_figures(sample)
        for name in self.tests:
            try:
                figures |= {f"{name}_{key}": x for key, x in TESTS[name].run(sample).items()}
                figures[f"{name}_status"] = _completeness(figures, name)
            except Untestable as why:
                figures[f"{name}_status"] = why.reason
        return figures

    def _no_figures(self, wrong_sign: bool, set_aside: int) -> dict[str, Any]:
        reason = Reason.NO_COMMON_DAYS if set_aside else Reason.NO_FORECASTS
        statuses = ("status", *(f"{name}_status" for name in self.tests))
        return dict.fromkeys(statuses, Reason.WRONG_SIGN if wrong_sign else reason) | {
            "expected_hits": 0.0
        }


def _completeness(figures: dict[str, Any], test: str) -> Reason:
    """A simulated p-value is missing if a correct model would hardly ever have the hits for it."""
    pvalue = figures.get(f"{test}_exact_pvalue", figures.get(f"{test}_pvalue", 0.0))
    return Reason.OK if pvalue == pvalue else Reason.TOO_FEW_DAYS


def _in_common(usable: Bools) -> Bools:
    return np.broadcast_to(usable.all(axis=0), usable.shape)


def _count_days(priced: Bools, usable: Bools, judged: Bools, period: Any) -> dict[str, Any]:
    def count(days: Bools) -> Any:
        # Counting set bits is several times as fast as summing booleans along an axis.
        return np.bitwise_count(np.packbits(days[..., period], axis=-1)).sum(-1, dtype=np.int64)

    forecasts = count(usable)
    steps = np.arange(usable.shape[-1], dtype=np.int32)
    started = steps >= usable.argmax(axis=-1, keepdims=True).astype(np.int32)
    started &= usable.any(axis=-1, keepdims=True)
    return {
        "observations": count(judged),
        "days_without_forecast": count(priced) - forecasts,
        "days_skipped": count(priced & started) - forecasts,
        "days_set_aside": forecasts - count(judged),
    }


def _plain_figures(sample: Sample) -> dict[str, Any]:
    losses, limits, days, rate = sample.losses, sample.value_at_risk, sample.days, sample.rate
    figures = {
        "hits": sample.hits,
        "expected_hits": days * rate,
        "hit_rate": sample.hits / days,
        "pinball": pinball(losses, limits, rate).sum() / days,
        "status": Reason.OK if days * rate >= 1 else Reason.TOO_FEW_DAYS,
    }
    if sample.hits:
        excess = losses[sample.hit_days] - limits[sample.hit_days]
        figures |= {"mean_excess": excess.sum() / sample.hits, "largest_excess": excess.max()}
    if sample.expected_shortfall is not None:
        scores = fz0(losses, limits, sample.expected_shortfall, rate)
        if len(scores := scores[~np.isnan(scores)]):
            figures["fz0"] = scores.mean()
    return figures


def _daily(data: xr.Dataset, judge: _Judge, rolling: bool) -> xr.Dataset:
    """Apart from the tests, so that asking for the hits runs none of them."""
    pair = [data["value_at_risk"], data["returns"]]
    daily = map_blocks(partial(daily_hits, judge.common_days), pair, [_HIT])
    if "pit" in data:
        pit = data["pit"].where(daily["hit"].notnull().any("level")).drop_attrs(deep=False)
        daily["pit"] = pit.assign_attrs(long_name="PIT of the loss, on judged days", units="1")
    if rolling:
        block = partial(basel.rolling_traffic_light, judge.window)
        daily.update(map_blocks(block, [daily["hit"], data["level"]], basel.ROLLING_OUTPUTS))
    return daily


def daily_hits(common_days: bool, limits: Floats, returns: Floats) -> Results:
    usable, _ = forecast_days(returns, limits)
    hit = (-returns > limits).astype(np.float64)
    np.copyto(hit, np.nan, where=~(_in_common(usable) if common_days else usable))
    return {"hit": hit}


def _warn_of_idle_models(verdict: xr.Dataset) -> None:
    own_days = (verdict["observations"] + verdict["days_set_aside"]).to_numpy()
    names = model_names(verdict)
    idle = [name for name, days in zip(names, own_days, strict=True) if not days.any()]
    if 0 < len(idle) < len(names):
        warnings.warn(no_forecasts_message(idle), DataWarning, stacklevel=3)
