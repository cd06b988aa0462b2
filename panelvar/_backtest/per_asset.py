"""`backtest`: run the chosen tests for every model, level and asset."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection
from numpy.typing import NDArray

from panelvar._backtest import (
    basel,
    clustering,
    coverage,
    distribution,
    dynamic_quantile,
    shortfall,
)
from panelvar._backtest.attribution import ATTRIBUTION, RISK_THEORETICAL, attribution
from panelvar._backtest.forecasts import (
    Date,
    breach_days,
    checked_forecasts,
    like_input,
    warn_of_idle_models,
    warn_of_wrong_sign,
)
from panelvar._backtest.groups import Groups, bare_forecasts, groups_by
from panelvar._backtest.overlap import OVERLAP, overlap_of, with_overlap
from panelvar._backtest.sample import (
    Backtest,
    Figures,
    Reason,
    Sample,
    Untestable,
    in_rows,
    plain_outputs,
    sample_of,
)
from panelvar._errors import InputError
from panelvar._panel.arguments import checked_seed, one_of, whole_number
from panelvar._panel.bridge import Results, asset_names, map_blocks
from panelvar._panel.labels import model_names
from panelvar._panel.outcomes import HORIZON, OUTCOME, judged_horizon
from panelvar._panel.outputs import Output, derived_attrs
from panelvar._types import Bools, Floats

_FAMILIES = (basel, coverage, clustering, dynamic_quantile, shortfall, distribution)
TESTS = {test.name: test for module in _FAMILIES for test in module.TESTS}

_HIT = Output("hit", "1 if the day's loss was above VaR, 0 if not; missing if not judged")
_FLAGS = tuple(Output(name, "of the day", dtype=np.bool_) for name in ("hits", "judged"))
_OPTIONAL = ("expected_shortfall", "pit", basel.HYPOTHETICAL)
# Each test takes this many in a row, a level at a time, so its tables stay in the cache.
_SAMPLES_AT_ONCE = 32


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
    is counted, and the tests run on the other days, in order. The traffic light and the desk
    rule take it for an exception, as supervisors do, once the forecasts have begun.

    Of a result with several horizons, select one: `risk.sel(horizon=10)`. Above one day it is
    judged against `outcome`, and every p-value allows for the overlap of the periods. The
    supervisors' rules and the tests of PITs then have the status `one_day_only`.

    Args:
        risk: `returns` (or P&L) and `value_at_risk`, a positive loss in the same unit, with a
            `level` coordinate. `expected_shortfall` and `pit` unlock the tests that need them.
            `model` and `asset` may be absent. The supervisors' rules judge
            `hypothetical_returns` too, if it is there. `risk_theoretical_returns` unlocks the test
            `pnl_attribution`, which holds it against that, or else against `returns`.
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
        figure is missing. Also the daily `hit` and `pit`, and the attribute `horizon`, which
        is the number of days that was judged. Lazy if the forecasts are.

    Raises:
        InputError: A variable or the level is lacking, there are several horizons, or a model's VaR
            is negative throughout. Under Dask, and for single assets, the last gives a warning and
            the status `wrong_sign`.

    Examples:
        >>> days = {"returns": ("time", np.zeros(250)), "value_at_risk": ("time", np.ones(250))}
        >>> tested = backtest(xr.Dataset(days, {"level": 0.99}), tests="kupiec")
        >>> print(f"{tested.kupiec_pvalue:.3f} {tested.kupiec_exact_pvalue:.3f}")
        0.025 0.095
    """
    checked = backtest_inputs(risk, start, end)
    backtests = backtester(checked, tests, common_days, by, window, seed)(checked)
    if common_days and not is_dask_collection(backtests):
        warn_of_idle_models(model_names(backtests), has_forecasts(backtests))
    return like_input(backtests, risk, checked)


def backtest_inputs(risk: xr.Dataset, start: Date, end: Date) -> xr.Dataset:
    """The variables that any test may read, as `checked_forecasts` gives them."""
    return checked_forecasts(
        risk, ("returns", "value_at_risk"), (*_OPTIONAL, RISK_THEORETICAL), start, end
    )


def backtester(
    checked: xr.Dataset,
    tests: str | Iterable[str] | None,
    common_days: bool,
    by: str | None,
    window: int = basel.YEAR,
    seed: int = 0,
    *,
    daily: bool = True,
) -> Callable[[xr.Dataset], xr.Dataset]:
    """Check the arguments, and give a function that backtests any of the assets of `checked`.

    Its results have their daily series only if `daily`.
    """
    assets, periods = groups_by(checked, by)
    if assets.name:
        raise InputError(f"backtest judges each asset alone; pass by={by!r} to summarize")
    horizon, overlap = judged_horizon(checked), overlap_of(checked)
    names = chosen_tests(tests, checked)
    outputs = plain_outputs(str(checked["returns"].attrs.get("units", "1")))
    outputs += tuple(output for name in names if name in TESTS for output in TESTS[name].outputs)
    optional = _OPTIONAL if horizon == 1 else ("expected_shortfall",)
    tester = _BlockTests(
        tuple(name for name in names if name in TESTS),
        outputs,
        tuple(name for name in optional if name in checked),
        periods,
        horizon,
        overlap,
        bool(common_days),
        whole_number("window", window, least=1),
        checked_seed(seed),
    )
    settings: dict[str, Any] = {
        "common_days": int(tester.common_days),
        "window": window,
        "seed": str(seed),
    }
    settings |= {"by": by or "", "days": checked.sizes["time"]}
    settings |= {HORIZON: horizon, OVERLAP: overlap}
    attrs = derived_attrs("Backtests of VaR and ES", checked, **settings)
    return partial(_backtest, tester, names, attrs, daily)


@dataclass(frozen=True)
class _BlockTests:
    """Runs the tests on one block, whose first axis holds all the models."""

    tests: tuple[str, ...]
    outputs: tuple[Output, ...]
    optional: tuple[str, ...]
    periods: Groups
    horizon: int
    overlap: int
    common_days: bool
    window: int
    seed: int

    def __call__(
        self,
        value_at_risk: Floats,
        outcome: Floats,
        levels: Floats,
        names: NDArray[Any],
        *more: Floats,
    ) -> Results:
        hit, usable, wrong_sign = breach_days(outcome, value_at_risk)
        given: dict[str, Any] = dict(zip(self.optional, more, strict=True))
        given |= {"outcome": outcome, "value_at_risk": value_at_risk, "usable": usable, "hit": hit}
        given["judged"] = usable.all(axis=0) if self.common_days else usable
        block = {name: in_rows(array, usable.shape) for name, array in given.items()}
        shape = usable.shape[:-1]
        levels = np.broadcast_to(levels, shape)
        results = self.periods.missing(self.outputs, shape)
        days = np.arange(usable.shape[-1])
        periods = [(group, days[members]) for group, members in self.periods.members()]
        # An asset's models and levels come together, since some tests keep what they found.
        cases = product(sorted(np.ndindex(shape), key=lambda index: index[2:]), periods)
        columns = {
            test: {o.name.removeprefix(f"{test}_"): results[o.name] for o in TESTS[test].outputs}
            for test in self.tests
        }
        for figures_of_test in columns.values():
            figures_of_test["status"][...] = Reason.OK
        while batch := list(islice(cases, _SAMPLES_AT_ONCE)):
            samples = []
            for index, (group, period) in sorted(batch, key=lambda case: case[0][1]):
                series = {name: array[index] for name, array in block.items()}
                sample, figures = sample_of(
                    series, period, levels.item(index), self.overlap, self.window, self.seed
                )
                if wrong_sign[index]:
                    figures["status"] = Reason.WRONG_SIGN
                samples.append((index + group, sample, figures["status"]))
                _put(figures, results, index + group)
            for test, (cell, sample, status) in product(self.tests, samples):
                _put(_figures_of(TESTS[test], sample, status, self.horizon), columns[test], cell)
        warn_of_wrong_sign(names, wrong_sign)
        return results


def _backtest(
    tester: _BlockTests, names: list[str], attrs: dict[str, Any], daily: bool, checked: xr.Dataset
) -> xr.Dataset:
    """Backtest some assets of checked forecasts. Lazy if they are."""
    data, periods = bare_forecasts(checked), tester.periods
    inputs = [data["value_at_risk"], data[OUTCOME], data["level"], asset_names(data)]
    inputs += [data[name] for name in tester.optional]
    backtests = map_blocks(tester, inputs, periods.added_to(tester.outputs), periods.coords)
    if daily:
        rolling = tester.window if basel.ROLLING in names else None
        backtests.update(_daily(checked, tester.common_days, rolling))
    if ATTRIBUTION in names:
        backtests.update(attribution(data, periods, tester.horizon))
    if "frtb" in tester.tests:
        backtests["frtb_desk_failed"] = basel.desk_failed(backtests["frtb_exceeded"])
    backtests = backtests.assign_coords(time=data["time"].variable)
    if periods.name:
        backtests = backtests.assign_coords(period=("time", periods.labels[periods.codes]))
    return backtests.assign_attrs(attrs)


def _put(figures: Figures, columns: dict[str, NDArray[Any]], cell: tuple[int, ...]) -> None:
    for name, value in figures.items():
        columns[name][cell] = value


def _figures_of(test: Backtest, sample: Sample, status: Reason, horizon: int) -> Figures:
    """Run one test, and give its figures, with a `status` unless that is `ok`."""
    if horizon > 1 and test.is_for_one_day:
        return {"status": Reason.ONE_DAY_ONLY}
    if not sample.days:
        return {"status": status}
    try:
        found = test.run(sample) if sample.overlap == 1 else with_overlap(test, sample)
    except Untestable as why:
        return {"status": why.reason}
    # A simulated p-value is missing if a correct model would hardly ever have the hits for it.
    pvalue = found.get("exact_pvalue", found.get("pvalue"))
    return found if pvalue == pvalue else {**found, "status": Reason.TOO_FEW_DAYS}


def judged_days(checked: xr.Dataset, common_days: bool) -> xr.Dataset:
    """Flag the days that are `judged` and the `hits`, and keep the `pit` of the judged days.

    They are computed apart from the tests, so that asking for the hits runs none of those.
    """
    data = bare_forecasts(checked)
    days = map_blocks(partial(_flags, common_days), [data["value_at_risk"], data[OUTCOME]], _FLAGS)
    if "pit" in data and judged_horizon(checked) == 1:
        pit = data["pit"].where(days["judged"].any("level")).drop_attrs(deep=False)
        days["pit"] = pit.assign_attrs(long_name="PIT of the loss, on judged days", units="1")
    return days


def _flags(common_days: bool, value_at_risk: Floats, outcome: Floats) -> Results:
    hit, usable, _ = breach_days(outcome, value_at_risk)
    if common_days:
        usable &= usable.all(axis=0)
        hit &= usable
    return {"hits": hit, "judged": usable}


def _daily(checked: xr.Dataset, common_days: bool, rolling: int | None) -> xr.Dataset:
    """The daily series `hit`, `pit` and, for a `rolling` window, those of the traffic light."""
    data, days = bare_forecasts(checked), judged_days(checked, common_days)
    daily = map_blocks(_as_hit, [days["hits"], days["judged"]], [_HIT])
    daily.update(days.drop_vars(["hits", "judged"]))
    if rolling:
        inputs = [days["judged"], data["level"], data["value_at_risk"], data[OUTCOME]]
        inputs += [data[basel.HYPOTHETICAL]] if basel.HYPOTHETICAL in data else []
        block = partial(basel.rolling_traffic_light, rolling)
        daily.update(map_blocks(block, inputs, basel.ROLLING_OUTPUTS))
    return daily


def _as_hit(hits: Bools, judged: Bools) -> Results:
    return {"hit": np.where(judged, hits, np.nan)}


def has_forecasts(backtests: xr.Dataset) -> Bools:
    """For each model, whether it has a day of its own to be judged on."""
    own_days = (backtests["observations"] + backtests["days_set_aside"]).to_numpy()
    return np.asarray(own_days.reshape(len(own_days), -1).any(axis=1))


def chosen_tests(tests: str | Iterable[str] | None, checked: xr.Dataset) -> list[str]:
    """The names of the tests to run. By default, and for "all", those that the variables allow."""
    needs = {name: test.needs for name, test in TESTS.items()} | {ATTRIBUTION: RISK_THEORETICAL}
    possible = [name for name, variable in needs.items() if variable in checked.data_vars]
    if tests is None:
        return possible
    names = list(tests) if isinstance(tests, Iterable) and not isinstance(tests, str) else [tests]
    for name in names:
        one_of("each of tests", name, ["all", *needs, basel.ROLLING])
        if name in needs and name not in possible:
            raise InputError(f"the test {name} needs {needs[name]}, which the forecasts lack")
    if judged_horizon(checked) == 1:
        possible.append(basel.ROLLING)
    elif basel.ROLLING in names:
        raise InputError(f"{basel.ROLLING} is a rule for the one-day VaR alone")
    return [name for name in possible if name in names or "all" in names]
