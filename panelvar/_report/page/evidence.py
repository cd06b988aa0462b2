"""All that a report computes. Only a value per asset or per day is ever held in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._backtest.assessment import Assessment, assess
from panelvar._backtest.breaches import daily_counts
from panelvar._backtest.summary import pit_deviation
from panelvar._backtest.verdict import Verdict, verdict_of
from panelvar._checks.checking import check_returns
from panelvar._checks.findings import as_table
from panelvar._forecast.announcements import coming_announcements
from panelvar._jumps.flags import flagged_jumps, looked_for_jumps
from panelvar._jumps.histogram import normalized_histogram
from panelvar._panel.bridge import Results, as_slice, map_blocks
from panelvar._panel.chunks import log_stage
from panelvar._panel.labels import position_of
from panelvar._panel.outcomes import OUTCOME, is_breach
from panelvar._panel.outputs import Output
from panelvar._panel.tree import leaves_of
from panelvar._report import formats
from panelvar._report.attention import Attention, find_attention
from panelvar._report.focus import Focus
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._types import Floats

DAYS_AHEAD = 14
_FIRST_ASSETS = 16
_OF_JUMPS = ("sigma", "jump", "jump_probability")
_ENDED = [Output(name, "of the horizon that ends today", ()) for name in (OUTCOME, "value_at_risk")]
_BACKTEST_COLUMNS = {
    "observations": "observations",
    "hits": "hits",
    "traffic_light_exceptions": "exceptions",
    "traffic_light_zone": "zone",
    "kupiec_exact_pvalue": "pvalue",
}


@dataclass(frozen=True)
class Evidence:
    """The figures behind a page. Whatever is pooled over a hierarchy counts its leaves alone.

    Attributes:
        asked: The indices of the assets whose charts were asked for.
        verdicts: The verdict at each level.
        assets: `Focus.assets`, with each asset's backtest, the date on which it next `announces`,
            today's `return` and `jump`, and for the horizon that ends today its `move`,
            `todays_var` and `breach`.
        days: Each day's `date`, the assets `judged` and `hit`, and those `watched` and `jumped`.
        shown: The daily series of the leading model and level, with the flags of `jump_model`.
            They are lazy if the result is.
        today: The last date on which any asset has a return.
        jump_model: The model whose jumps are shown.
        is_checked: Whether the returns are those of prices, and so were searched for faults.
        findings: What looks wrong in them, the worst first.
        coming: The announcements of the next `DAYS_AHEAD` days, if there is a calendar.
        limits: The result of `check_limits`, if there are any.
    """

    focus: Focus
    asked: Sequence[int]
    assessment: Assessment
    verdicts: dict[float, Verdict]
    assets: pd.DataFrame
    days: pd.DataFrame
    shown: xr.Dataset
    today: Any
    jump_model: str | None
    is_checked: bool
    findings: pd.DataFrame
    coming: pd.DataFrame | None
    limits: pd.DataFrame | None
    attention: Attention
    pit_curves: xr.DataArray | None
    histogram: xr.DataArray | None

    @property
    def ranking(self) -> xr.Dataset | None:
        """The comparison of the models, if there are several and they have a day in common."""
        compared = self.assessment.comparison
        return compared if compared is not None and compared["observations"].any() else None

    @property
    def last_judged(self) -> str:
        """Today, or over several days the date on which the last horizon that is over began."""
        judged = self.days.loc[self.days["judged"] > 0, "date"]
        is_earlier = self.focus.daily_horizon > 1 and len(judged)
        return str(judged.iloc[-1]) if is_earlier else formats.date(self.today)


def gather(focus: Focus, asked: Sequence[int], limits: pd.DataFrame | None) -> Evidence:
    """Compute the figures of a page, in a few passes over the forecasts."""
    daily, time = focus.daily, focus.daily["time"].to_numpy()
    log_stage(0.5)
    assessment = assess(daily.drop_vars(["expected_shortfall", "pit"], errors="ignore"))

    log_stage(0.6)
    leaves = leaves_of(daily)
    first_to_flag, source = _flagging_models(focus, leaves)
    counts = daily_counts(leaves_of(_shown(focus, source)), focus.model)
    today = int(np.flatnonzero(counts["priced"] + counts["judged"]).max(initial=0))

    further = pd.DataFrame(_day(focus, today, source) | _backtest_columns(focus, assessment))
    assets = focus.assets.assign(**{name: further[name] for name in further.columns})
    # The backtest refuses a VaR of the wrong sign, and today must not count it as breached.
    assets["todays_var"] = assets["todays_var"].where(assets["observations"] > 0)
    assets["breach"] = is_breach(assets["move"], assets["todays_var"])
    coming = coming_announcements(daily, DAYS_AHEAD) if CALENDAR in daily.coords else None
    soonest = {} if coming is None else dict(coming[["asset", "date"]].to_numpy()[::-1])
    assets["announces"] = [formats.date(soonest[n]) if n in soonest else "" for n in assets["name"]]

    is_checked, findings = all(unit.kind is not None for unit in focus.units), as_table([], time)
    if is_checked:
        log_stage(0.7)
        findings = check_returns(-daily["returns"] if focus.settings.short else daily["returns"])
    pit_curves, histogram = None, None
    active = np.flatnonzero([name not in assessment.left_out for name in focus.models])
    if "pit" in daily and len(active):
        log_stage(0.8)
        pit_curves = pit_deviation(leaves.isel(model=as_slice(active))).compute()
    if first_to_flag is not None:
        log_stage(0.85)
        histogram = normalized_histogram(leaves.isel(model=first_to_flag)).compute()
    return Evidence(
        focus=focus,
        asked=asked,
        assessment=assessment,
        verdicts={level: verdict_of(assessment, level) for level in focus.settings.levels},
        assets=assets,
        days=_days(counts),
        shown=_shown(focus, source),
        today=time[today],
        jump_model=None if source is None else focus.models[source],
        is_checked=is_checked,
        findings=findings,
        coming=coming,
        limits=limits,
        attention=find_attention(focus, assets, findings, limits, asked),
        pit_curves=pit_curves,
        histogram=histogram,
    )


def _flagging_models(focus: Focus, leaves: xr.Dataset) -> tuple[int | None, int | None]:
    """Return the indices of the first model that looked for jumps, and of the one that is shown."""

    def looked(model: int) -> bool:
        parts = slice(_FIRST_ASSETS), slice(None)  # a model that does is nearly always told at once
        return any(looked_for_jumps(leaves.isel(model=model, asset=own)).any() for own in parts)

    models = range(len(focus.models)) if {"sigma", "jump"} <= set(leaves) else ()
    first, lead = next(filter(looked, models), None), focus.models.index(focus.model)
    return first, lead if first is not None and lead > first and looked(lead) else first


def _shown(focus: Focus, source: int | None, days: int | slice = slice(None)) -> xr.Dataset:
    """Select `Evidence.shown`, each variable in one step: Dask hands only the first to a reader."""
    at = {"level": position_of(focus.daily, "level", focus.level), "time": days}
    shown = focus.daily.isel(at | {"model": focus.models.index(focus.model)})
    shown = shown.drop_vars(["expected_shortfall", "pit", *_OF_JUMPS], errors="ignore")
    if source is None:
        return shown
    flags = focus.daily.isel(at | {"model": source})
    return shown.assign({name: flags[name].variable for name in _OF_JUMPS if name in flags})


def _day(focus: Focus, today: int, source: int | None) -> dict[str, Any]:
    """Return each asset's move and VaR on a day, and whether the model `source` flags a jump."""
    day = _shown(focus, source, today).compute()
    ended = day.assign({OUTCOME: day["returns"]})
    if focus.daily_horizon > 1:
        own = _shown(focus, None, slice(today + 1))
        arrays = [own[name] for name in ("returns", OUTCOME, "value_at_risk")]
        ended = map_blocks(partial(_ending_last, focus.daily_horizon), arrays, _ENDED).compute()
    return {
        "return": day["returns"].to_numpy(),
        "move": ended[OUTCOME].to_numpy(),
        "todays_var": ended["value_at_risk"].to_numpy(),
        "jump": False if source is None else flagged_jumps(day).to_numpy(),
    }


def _ending_last(days: int, returns: Floats, outcome: Floats, value_at_risk: Floats) -> Results:
    """Pick the outcome and the VaR of each asset's horizon that ends on the last date."""
    found = np.full((2, len(returns)), np.nan)
    for row in np.flatnonzero(np.isfinite(returns[:, -1])):
        sessions = np.flatnonzero(np.isfinite(returns[row]))
        if len(sessions) >= days:
            found[:, row] = outcome[row, sessions[-days]], value_at_risk[row, sessions[-days]]
    return {output.name: values for output, values in zip(_ENDED, found, strict=True)}


def _backtest_columns(focus: Focus, assessment: Assessment) -> dict[str, Any]:
    backtests = assessment.backtests.sel(model=focus.model, level=focus.level)
    columns = {short: backtests[name].to_numpy() for name, short in _BACKTEST_COLUMNS.items()}
    # A test on too few days is no pass.
    return columns | {"pvalue": np.where(backtests["status"] == "ok", columns["pvalue"], np.nan)}


def _days(counts: xr.Dataset) -> pd.DataFrame:
    days = pd.DataFrame({"date": [formats.date(day) for day in counts["time"].to_numpy()]})
    for name in ("judged", "hit", "watched", "jumped"):
        days[name] = counts[name].to_numpy() if name in counts else 0
    return days
