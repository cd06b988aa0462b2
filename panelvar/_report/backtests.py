"""The tables of how each model has done: its coverage, its tests and its ranking."""

import math
from functools import partial

import pandas as pd
import xarray as xr

from panelvar._backtest import attribution as pla
from panelvar._backtest.assessment import Assessment
from panelvar._backtest.basel import ZONES
from panelvar._backtest.overlap import OVERLAP
from panelvar._backtest.per_asset import TESTS
from panelvar._panel.labels import model_names
from panelvar._panel.outcomes import HORIZON, horizon_words
from panelvar._presentation.units import MISSING, percent
from panelvar._report import formats
from panelvar._report.formats import share
from panelvar._report.tables import Cell, Column, Format, ReportTable, RowValues, blank_unless

_TESTS_OF_AN_ASSET = {
    "kupiec": "Kupiec p",
    "conditional_coverage": "cond. cov. p",
    "traffic_light": "Basel zone",
}
_FRTB = (
    "frtb: more than 12 exceptions at 99%, or 30 at 97.5%, in the last 250 days. Here and in the "
    "Basel zone, an exception is a hit or a day whose VaR or P&L is missing."
)
_LONGER_HORIZON = (
    "Every p-value allows for periods that overlap, which leave far less evidence than their "
    "number suggests. The Basel zone, the FRTB limit and the tests of PITs are for one-day "
    "forecasts, and are left out."
)


def coverage_table(summary: xr.Dataset, noun: str = "asset") -> ReportTable:
    """Tabulate the hit rates of `Assessment.summary`, with its headline tests and Basel zones."""
    rows, columns = _rows_and_labels(summary)
    significance = summary.attrs["significance"]
    columns += [
        Column("assets", f"{noun}s", Format.COUNT),
        Column("observations", "days", Format.COUNT),
        Column("days_without_forecast", "no forecast", Format.COUNT),
        Column("days_skipped", "skipped", Format.COUNT),
        Column("hit_rate", "exception rate", Format.RATE, short="hit rate"),
        Column("interval", f"{percent(1 - significance)} interval", Format.FIGURES, _interval),
        Column(
            "kupiec_rejected", "Kupiec rejects", Format.WHOLE_SHARE, short="Kupiec", optional=True
        ),
        Column(
            "conditional_coverage_rejected",
            "cond. coverage rejects",
            Format.WHOLE_SHARE,
            short="cond.cov.",
            optional=True,
        ),
        Column("zones", "green/yellow/red", Format.FIGURES, _zones, optional=True),
    ]
    notes = {
        "observations": f"Days are {noun}-days.",
        "days_skipped": "Of those with no forecast, the skipped ones came after the warm-up.",
        "hit_rate": "An exception, or hit, is a loss above VaR.",
        "interval": f"The interval allows for {noun}s that crash together.",
        "kupiec_rejected": f"Kupiec: the share of {noun}s on which that test rejects the "
        f"number of exceptions; up to {percent(significance)} is chance.",
        "conditional_coverage_rejected": "Conditional coverage tests their clustering too.",
        "zones": f"The colours are the shares of {noun}s by Basel zone in their last 250 days.",
    }
    if summary.attrs[OVERLAP] > 1:
        notes["observations"] = f"Each day begins a period of one {noun}, and these overlap."
        notes["interval"] = f"The interval allows for overlap, and for {noun}s that crash together."
    judged = summary["breach_share"].notnull()
    dates = summary["time"].to_numpy()[judged.any(set(judged.dims) - {"time"}).to_numpy()]
    span = f", {formats.date(dates[0])} to {formats.date(dates[-1])}" if len(dates) else ""
    days = "the days common to all models" if summary.attrs["common_days"] else "its own days"
    title = f"How often each model's {_horizon(summary)} VaR was exceeded, on {days}{span}"
    return ReportTable(rows, columns, title, column_notes=notes)


def ranking_table(comparison: xr.Dataset, noun: str = "asset") -> ReportTable:
    """Tabulate the scores of `Assessment.comparison`, and which models may be the best."""
    rows, columns = _rows_and_labels(comparison)
    benchmark, significance = comparison.attrs["benchmark"], comparison.attrs["significance"]
    for name in ("share_won", "diebold_mariano_pvalue"):
        rows[name] = blank_unless(rows["model"] != benchmark, rows[name])
    rivals = rows.groupby([label.key for label in columns[:-1]], dropna=False)
    rows["contenders"] = rivals["in_confidence_set"].transform("sum")
    is_pinball = comparison.attrs["score"] == "pinball"
    loss = "the pinball loss" if is_pinball else "the exponential of the FZ0 loss"
    columns += [
        Column("observations", "days", Format.COUNT),
        Column("pooled_score_ratio", "score", Format.SCORE),
        Column("score_ratio", f"median {noun}", Format.SCORE),
        Column("share_won", f"{noun}s won", Format.WHOLE_SHARE),
        Column("diebold_mariano_pvalue", "differs: p", Format.PVALUE, short="p"),
        Column("confidence_set_pvalue", "best: p", Format.PVALUE),
        Column("standing", "standing", Format.WORD, _standing),
    ]
    notes = {
        "pooled_score_ratio": f"The score is {loss} over that of {benchmark}: lower is better.",
        "diebold_mariano_pvalue": "A small p says that the gap is more than luck, by the "
        "Diebold-Mariano test of the whole panel.",
        "confidence_set_pvalue": f"One below {significance:g} under “best” rules the model out.",
        "standing": f"The standing is by the {percent(1 - significance)} model confidence set.",
    }
    title = f"The models against {benchmark}, on the days common to all"
    title += f", by their {_horizon(comparison)} VaR"
    return ReportTable(rows, columns, title, column_notes=notes)


def rejection_table(assessment: Assessment) -> ReportTable | None:
    """Tabulate every test by model: the shares of assets rejected, or a lone asset's p-values."""
    summary, backtests = assessment.summary, assessment.backtests
    tests = [name for name in TESTS if {f"{name}_rejected", f"{name}_exceeded"} & set(summary)]
    note = _FRTB if "frtb" in tests else ""
    if summary.attrs[HORIZON] > 1:
        tests = [name for name in tests if not TESTS[name].is_for_one_day]
        note = _LONGER_HORIZON
    if not tests:
        return None
    if backtests.sizes["asset"] == 1 and set(summary["hits"].dims) <= set(backtests.dims):
        results, write = backtests.isel(asset=0), _test_result
        title = "P-value of each test, exact or simulated where the textbook's misleads"
    else:
        results, write = summary, _rejections
        significance = percent(summary.attrs["significance"])
        title = f"Share of assets rejected at {significance} (and after false-discovery control)"
    by_model, (*labels, _) = _rows_and_labels(results)
    keys, rows = [label.key for label in labels], []
    for values, group in by_model.groupby(keys, sort=False, dropna=False):
        records = group.to_dict("records")
        for test in tests:
            cells = {f"model:{row['model']}": write(row, test) for row in records}
            rows.append({**dict(zip(keys, values, strict=True)), "test": test, **cells})
    models = [
        Column(f"model:{name}", name, Format.FIGURES, verbatim=True)
        for name in model_names(results)
    ]
    columns = [*labels, Column("test", "test", Format.WORD), *models]
    return ReportTable(pd.DataFrame(rows), columns, title, note)


def asset_backtest_table(backtests: xr.Dataset) -> ReportTable:
    rows, columns = _rows_and_labels(backtests)
    columns += [
        Column("observations", "days", Format.COUNT),
        Column("hits", "hits", Format.COUNT),
        Column("expected_hits", "expected", Format.EXPECTED),
    ]
    for test, title in _TESTS_OF_AN_ASSET.items():
        applies = backtests.attrs[HORIZON] == 1 or not TESTS[test].is_for_one_day
        if applies and f"{test}_status" in rows:
            columns.append(Column(test, title, Format.FIGURES, partial(_test_result, test=test)))
    return ReportTable(rows, columns, "Each asset")


def attribution_table(backtests: xr.Dataset) -> ReportTable:
    """Tabulate the P&L attribution of each asset, the worst zone first."""
    names = [str(name) for name in backtests if str(name).startswith(pla.ATTRIBUTION)]
    figures = backtests[names].reset_coords(drop=True)
    rows = figures.to_dataframe().reset_index()
    rows.columns = pd.Index([name.removeprefix(f"{pla.ATTRIBUTION}_") for name in rows.columns])
    worst_first = {zone: -rank for rank, zone in enumerate(pla.ZONES)}
    rows = rows.sort_values("zone", key=lambda zones: zones.map(worst_first), kind="stable")
    columns = [
        *(Column(str(dim), str(dim), Format.NAME) for dim in figures[names[0]].dims),
        Column("spearman", "Spearman", Format.SCORE),
        Column("ks", "KS distance", Format.SCORE),
        Column(
            "zone", "zone", Format.WORD, lambda row: row["zone"] or formats.spaced(row["status"])
        ),
    ]
    note = (
        f"Green is a correlation over {pla.GREEN_CORRELATION:.2f} with a distance under "
        f"{pla.GREEN_DISTANCE}, and red one under {pla.RED_CORRELATION:.2f} or a distance over "
        f"{pla.RED_DISTANCE}. These are the Basel thresholds as others quote them; a zone is no "
        "proof that a desk complies."
    )
    title = (
        "P&L attribution: hypothetical against risk-theoretical P&L, on the last 250 days with both"
    )
    return ReportTable(rows, columns, title, note)


def _horizon(results: xr.Dataset) -> str:
    return horizon_words(results.attrs[HORIZON])


def _rows_and_labels(results: xr.Dataset) -> tuple[pd.DataFrame, list[Column]]:
    """Return a row for each level, group and model, and the columns that label the rows."""
    groups = [str(dim) for dim in results["observations"].dims if dim not in ("model", "level")]
    dims = ["level", *groups, "model"]
    others = set(results.dims) - set(dims)
    rows = results.drop_dims(others).reset_coords(drop=True).to_dataframe(dims).reset_index()
    of_groups = [Column(name, name, Format.WORD, verbatim=True) for name in groups]
    return rows, [
        Column("level", "level", Format.LEVEL),
        *of_groups,
        Column("model", "model", Format.NAME),
    ]


def _interval(row: RowValues) -> str:
    if math.isnan(row["hit_rate_lower"]):
        return MISSING
    return f"{100 * row['hit_rate_lower']:.2f} to {share(row['hit_rate_upper'], 2)}"


def _zones(row: RowValues) -> str:
    if not row.get("traffic_light_tested"):
        return MISSING
    return "/".join(share(row[f"{zone}_share"], 0) for zone in ZONES)


def _standing(row: RowValues) -> Cell:
    if row["status"] != "ok":
        return Cell(formats.spaced(row["status"]))
    if not row["in_confidence_set"]:
        return Cell("ruled out")
    return Cell("best" if row["contenders"] == 1 else "may be best", "good")


def _rejections(row: RowValues, test: str) -> str:
    if test == "frtb":
        return share(row["frtb_exceeded"], 0)
    if not row[f"{test}_tested"]:
        return MISSING
    return f"{share(row[f'{test}_rejected'], 0)} ({share(row[f'{test}_rejected_fdr'], 0)})"


def _test_result(row: RowValues, test: str) -> str:
    if row[f"{test}_status"] != "ok":
        return formats.spaced(row[f"{test}_status"])
    if test == "traffic_light":
        return f"{row['traffic_light_zone']} ({_exceptions(row)})"
    if test == "frtb":
        return "exceeded" if row["frtb_exceeded"] else "within"
    pvalue = row[TESTS[test].deciding_pvalue]
    # A few days can condemn a model, but cannot clear it.
    return "too few days" if row["status"] != "ok" and pvalue > 0.05 else formats.pvalue(pvalue)


def _exceptions(row: RowValues) -> str:
    hits = row["traffic_light_hits"]
    text = "1 hit" if hits == 1 else f"{hits:.0f} hits"
    if missing := row["traffic_light_missing_days"]:
        text += f" + {missing:.0f} missing"
    if (add_on := row["traffic_light_add_on"]) > 0:
        text += f", +{add_on:.2f}, multiplier {row['traffic_light_multiplier']:.2f}"
    if not math.isnan(hypothetical := row["traffic_light_hypothetical_exceptions"]):
        actual = row["traffic_light_actual_exceptions"]
        text += f"; actual {actual:.0f}, hypothetical {hypothetical:.0f}"
    return text
