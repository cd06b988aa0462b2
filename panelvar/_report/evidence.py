"""All that a report computes. Only a value per asset or per day is ever held in memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._backtest.assessment import Assessment, assess
from panelvar._backtest.breaches import daily_counts
from panelvar._backtest.summary import pit_deviation
from panelvar._backtest.verdict import Verdict, verdict_of
from panelvar._checks.checking import check_returns
from panelvar._forecast.announcements import coming_announcements
from panelvar._jumps.flags import flagged_jumps, jump_source
from panelvar._jumps.histogram import normalized_histogram
from panelvar._panel.labels import show_date
from panelvar._panel.quality import Status
from panelvar._panel.tree import is_parent, leaves_of
from panelvar._presentation.outlook import riskiest_first
from panelvar._report.focus import Focus
from panelvar._series.announcement_calendar import CALENDAR

DAYS_AHEAD = 14
_BACKTEST_COLUMNS = {
    "observations": "observations",
    "hits": "hits",
    "traffic_light_exceptions": "exceptions",
    "traffic_light_zone": "zone",
    "kupiec_exact_pvalue": "pvalue",
}


@dataclass(frozen=True)
class Evidence:
    focus: Focus
    assessment: Assessment
    verdicts: dict[float, Verdict]
    """At each level."""
    assets: pd.DataFrame
    """A row per asset for the leading model, riskiest first. The index is the asset's position.
    Its losses are in its `unit`, and compare only among the assets that are `rankable`."""
    today: Any
    """The last date on which any asset has a return."""
    jump_model: str | None
    """Whose flags are shown."""
    findings: pd.DataFrame | None
    """What looks wrong in the returns, worst first. None where they are not those of prices."""
    coming: pd.DataFrame | None
    """The announcements of the next `DAYS_AHEAD` days. None without a calendar."""
    counts: xr.Dataset
    """Of a hierarchy, these and all else that is pooled count the leaves alone."""
    pit_curves: xr.DataArray | None
    binned: xr.DataArray | None

    @property
    def faults(self) -> pd.DataFrame | None:
        """The findings, but for the moves that the check takes to be real."""
        found = self.findings
        return None if found is None else found[found["kind"] != "real_move"]


def gather(focus: Focus) -> Evidence:
    daily = focus.daily
    assessment = assess(daily, keep_assets=True)
    leaves = leaves_of(daily)
    counts = daily_counts(leaves.sel(level=focus.level), focus.model)
    today = int(np.flatnonzero(counts["priced"]).max(initial=0))
    watched = counts["watched"].sum("time").to_numpy() if "watched" in counts else np.zeros(0)
    source = jump_source(watched, focus.models.index(focus.model))
    assets = pd.DataFrame(
        {"name": [str(name) for name in daily["asset"].to_numpy()]}
        | {"unit": focus.units, "rankable": [not unit.is_own for unit in focus.units]}
        | {"is_leaf": ~is_parent(daily).to_numpy()}
        | _tomorrow(focus)
        | _today(focus, today, source)
        | _record(focus, assessment)
    )
    # The backtest refuses a VaR of the wrong sign, and today must not count it as breached.
    assets["limit"] = assets["limit"].where(assets["observations"] > 0)
    assets["breach"] = -assets["move"] > assets["limit"]
    coming = coming_announcements(daily, DAYS_AHEAD) if CALENDAR in daily.coords else None
    soonest = {} if coming is None else dict(coming[["asset", "date"]].to_numpy()[::-1])
    assets["announces"] = [show_date(soonest[n]) if n in soonest else "" for n in assets["name"]]
    active = [name for name in focus.models if name not in assessment.left_out]
    first = jump_source(watched)
    return Evidence(
        focus,
        assessment,
        {level: verdict_of(assessment, level) for level in focus.settings.levels},
        assets.iloc[riskiest_first(assets["value_at_risk"].to_numpy(), focus.units)],
        daily["time"].to_numpy()[today],
        None if source is None else focus.models[source],
        _findings(focus),
        coming,
        counts,
        pit_deviation(leaves.sel(model=active)).compute() if "pit" in daily and active else None,
        None if first is None else normalized_histogram(leaves.isel(model=first)).compute(),
    )


def _tomorrow(focus: Focus) -> dict[str, Any]:
    own = focus.tomorrow.sel(model=focus.model)
    columns = {str(name).removeprefix("next_"): own[name].to_numpy() for name in own.data_vars}
    return columns | {"ok": columns["status"] == Status.OK}


def _today(focus: Focus, today: int, source: int | None) -> dict[str, Any]:
    daily = focus.daily.drop_vars(["expected_shortfall", "pit"], errors="ignore")
    day = daily.isel(time=today).sel(level=focus.level).compute()
    move, limit = day["returns"].to_numpy(), day["value_at_risk"].sel(model=focus.model).to_numpy()
    jump = np.zeros(len(move), bool)
    if source is not None:
        jump = flagged_jumps(day).isel(model=source).to_numpy()
    return {"move": move, "limit": limit, "jump": jump}


def _record(focus: Focus, assessment: Assessment) -> dict[str, Any]:
    assert assessment.backtests is not None
    backtests = assessment.backtests.sel(model=focus.model, level=focus.level)
    columns = {short: backtests[name].to_numpy() for name, short in _BACKTEST_COLUMNS.items()}
    # A test on too few days is no pass.
    return columns | {"pvalue": np.where(backtests["status"] == "ok", columns["pvalue"], np.nan)}


def _findings(focus: Focus) -> pd.DataFrame | None:
    if any(unit.kind is None for unit in focus.units):
        return None
    returns = focus.daily["returns"]
    return check_returns(-returns if focus.settings.short else returns)
