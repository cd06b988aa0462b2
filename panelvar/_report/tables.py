"""The tables of evidence: on the models, on groups of assets, and on the data."""

import math
from collections.abc import Iterator

import pandas as pd
import xarray as xr

from panelvar._backtest.basel import ZONES
from panelvar._backtest.verdict import Calibration
from panelvar._errors import some_of
from panelvar._panel.tree import PARENT, has_hierarchy
from panelvar._presentation.units import UNIT, percent
from panelvar._report import wording
from panelvar._report.evidence import Evidence
from panelvar._report.parts import Cell, Column, Row, Table
from panelvar._report.wording import NONE, pvalue, share
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._series.kinds import CHANGE_KIND

_MOST_GROUPS = 30
_CALIBRATIONS: dict[str, Cell] = {
    Calibration.SOUND: Cell("within range"),
    Calibration.UNCONFIRMED: Cell("within a wide range"),
    Calibration.TOO_MANY_HITS: Cell("too many", "bad"),
    Calibration.TOO_FEW_HITS: Cell("too few", "warn"),
    Calibration.UNEVEN: Cell("uneven", "warn"),
    Calibration.TOO_FEW_DAYS: Cell("too few days"),
    Calibration.NO_FORECASTS: Cell("too few days"),
}


def ranking_table(evidence: Evidence) -> Table | None:
    """The models in short, the best first."""
    assessment, level = evidence.assessment, evidence.focus.level
    assert assessment.comparison is not None
    ranked = assessment.comparison.sel(level=level).sortby("pooled_score_ratio")
    if ranked["pooled_score_ratio"].isnull().all():
        return None
    rows, alone = [], ranked["in_confidence_set"].sum() == 1
    for model in ranked["model"].to_numpy():
        own, summary = ranked.sel(model=model), assessment.summary.sel(model=model, level=level)
        standing = {1.0: Cell("best" if alone else "may be best", "good"), 0.0: Cell("ruled out")}
        cells: list[Cell | str] = [
            str(model),
            standing.get(float(own["in_confidence_set"]), Cell("too few days")),
            share(float(summary["hit_rate"]), 2),
            f"{float(own['pooled_score_ratio']):.3f}",
        ]
        rows.append(Row(cells))
    columns = [Column("Model", "name"), Column("Standing", "word")]
    note = (
        f"The score is the pinball loss over that of {ranked.attrs['benchmark']}, all "
        f"{evidence.focus.noun}s together; lower is better. {wording.PINBALL}"
    )
    return Table([*columns, Column("Breach rate"), Column("Score")], rows, note)


def backtest_table(evidence: Evidence) -> Table:
    summary, noun = evidence.assessment.summary, evidence.focus.noun
    rows = [
        Row([model, percent(level), *_record(summary.sel(model=model, level=level), calibration)])
        for level in sorted(evidence.verdicts, reverse=True)
        for model, calibration in evidence.verdicts[level].calibration.items()
    ]
    columns = [Column("Model", "name"), Column("Level"), Column("Breaches", "word")]
    columns += map(Column, ["Breach rate", "95% interval", "Days judged", "No forecast"])
    columns += map(Column, ["Kupiec rejects", "Cond. coverage rejects", "Green / yellow / red"])
    note = (
        f"Each model on its own days, counted over all {noun}s. A 99% VaR should be breached on 1% "
        f"of days; the interval allows for {noun}s that fall together. “Uneven” is a rate that "
        f"may be right overall, but not {noun} by {noun} or day by day. Kupiec's test "
        "looks at the number of breaches, and conditional coverage at their clustering too; each "
        f"rejects a sound model on up to 5% of {noun}s by chance. The colours are the shares of "
        f"{noun}s in each Basel zone over their last 250 days."
    )
    return Table(columns, rows, note, "How often each model's VaR was breached")


def _record(own: xr.Dataset, calibration: str) -> list[Cell | str]:
    rate, low, high = (float(own[f"hit_rate{end}"]) for end in ("", "_lower", "_upper"))
    zones = " / ".join(share(float(own[f"{zone}_share"]), 0) for zone in ZONES)
    return [
        _CALIBRATIONS[calibration],
        share(rate, 2),
        NONE if math.isnan(low) else f"{100 * low:.2f} to {high:.2%}",
        f"{int(own['observations']):,}",
        f"{int(own['days_without_forecast']):,}",
        share(float(own["kupiec_rejected"]), 0),
        share(float(own["conditional_coverage_rejected"]), 0),
        zones if own["traffic_light_tested"] else NONE,
    ]


def comparison_table(evidence: Evidence) -> Table | None:
    comparison, noun = evidence.assessment.comparison, evidence.focus.noun
    if comparison is None or not comparison["observations"].any():
        return None
    benchmark, rows = comparison.attrs["benchmark"], []
    for level in sorted(comparison["level"].to_numpy(), reverse=True):
        for model in comparison["model"].to_numpy():
            own = comparison.sel(model=model, level=level)
            cells = [f"{float(own[name]):.3f}" for name in ("pooled_score_ratio", "score_ratio")]
            cells += [
                share(float(own["share_won"]), 0),
                pvalue(float(own["diebold_mariano_pvalue"])),
            ]
            if model == benchmark:
                cells[2:] = NONE, NONE
            last = pvalue(float(own["confidence_set_pvalue"]))
            rows.append(Row([str(model), percent(level), *cells, last]))
    titles = ["Level", "Score", f"Median {noun}", f"{noun.title()}s won", "Differs: p", "Best: p"]
    note = (
        "On the days that all models share. A score below 1 is a lower pinball loss than that of "
        f"{benchmark}. A small p under “differs” says that the gap is more than luck "
        "(Diebold-Mariano); one below 0.05 under “best” rules the model out (model confidence set)."
    )
    columns = [Column("Model", "name"), *map(Column, titles)]
    return Table(columns, rows, note, f"The models against {benchmark}")


def group_table(evidence: Evidence) -> Table | None:
    """By the first coordinate that sorts the assets into a few groups, such as their sector."""
    focus, assets = evidence.focus, evidence.assets[evidence.assets["is_leaf"]]
    fitting = (
        (name, labels)
        for name, labels in descriptions(evidence).items()
        if 1 < labels.nunique() <= min(_MOST_GROUPS, len(assets) / 2)
    )
    if (found := next(fitting, None)) is None:
        return None
    name, labels = found
    assets = assets.assign(value_at_risk=assets["value_at_risk"].where(assets["rankable"]))
    unit = focus.shared_unit or focus.units[0]
    groups = sorted(
        assets.groupby(labels), key=lambda pair: _falling(pair[1]["value_at_risk"].dropna())
    )
    rows = []
    for label, group in groups:
        limits, days = group["value_at_risk"].dropna(), group["observations"].sum()
        cells: list[Cell | str] = [
            f"{len(group):,}",
            wording.loss(unit, limits.median()),
            wording.loss(unit, limits.max()),
            *(f"{group[event].sum():,}" for event in ("breach", "jump")),
            wording.breach_rate(group["hits"].sum(), days),
        ]
        rows.append(Row([str(label) or NONE, *cells]))
    titles = [f"{focus.noun.title()}s", f"Median VaR {focus.column_ahead}", "Highest"]
    titles += ["Breaches today", "Jumps today", "Breach rate"]
    columns = [Column(name, "name"), *map(Column, titles)]
    note = (
        f"By {focus.model} at {focus.confidence}. VaR is that of single {focus.noun}s "
        f"{focus.ahead}, and not of the group held together. The rate is over the whole history."
    )
    if focus.absolute_series:
        note += " The median and the highest VaR leave out absolute series."
    return Table(columns, rows, note, f"By {name}")


def _falling(limits: "pd.Series[float]") -> float:
    return -float(limits.median()) if len(limits) else math.inf


def descriptions(evidence: Evidence) -> dict[str, "pd.Series[str]"]:
    """The coordinates that describe an asset, as text, by the asset's position."""
    told_elsewhere = {"asset", CHANGE_KIND, CALENDAR}
    if evidence.focus.absolute_series:
        told_elsewhere.add(UNIT)
    if has_hierarchy(evidence.focus.daily):
        told_elsewhere.add(PARENT)
    return {
        str(name): pd.Series(coord.to_numpy()).map(lambda x: "" if pd.isna(x) else str(x))
        for name, coord in evidence.focus.daily.coords.items()
        if coord.dims == ("asset",) and name not in told_elsewhere
    }


def fault_table(evidence: Evidence) -> Table | None:
    """Every model's missing and doubtful figures for tomorrow."""
    noun = evidence.focus.noun
    rows = [
        Row([model, fault, f"{len(names):,}", some_of(names, 8)])
        for model in evidence.focus.models
        for fault, names in _faults(evidence, model)
    ]
    columns = [Column("Model", "name"), Column("Why", "sentence"), Column(f"{noun.title()}s")]
    title = f"Figures {evidence.focus.ahead} that are missing or doubtful"
    return Table([*columns, Column("Which", "sentence")], rows, title=title) if rows else None


def _faults(evidence: Evidence, model: str) -> Iterator[tuple[str, list[str]]]:
    own = evidence.focus.tomorrow.sel(model=model)
    faults: dict[str, list[str]] = {}
    for name, status, quality in zip(
        *(own[column].to_numpy() for column in ("asset", "status", "next_quality")), strict=True
    ):
        whys = [f"Doubtful: {mark}" for mark in wording.mark_texts(quality)]
        for why in whys if status == "ok" else [f"No figure: {wording.status_text(status)}"]:
            faults.setdefault(why, []).append(str(name))
    yield from sorted(faults.items(), key=lambda fault: -len(fault[1]))
