"""Say how each model has done."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from panelvar._backtest.assessment import Assessment
from panelvar._backtest.basel import ZONES
from panelvar._backtest.per_asset import TESTS
from panelvar._backtest.verdict import verdict_of
from panelvar._errors import some_of
from panelvar._panel.labels import show_date
from panelvar._presentation.units import percent
from panelvar._report.printed.tables import format_table

Column = tuple[str, Callable[[xr.Dataset], str]]

MOST_ASSETS_SHOWN = 12
_WIDTH = 100
_PANEL_PVALUE = "diebold_mariano_pvalue"


def backtest_blocks(assessment: Assessment, whole: Assessment, every_test: bool) -> Iterator[str]:
    summary = assessment.summary
    if "look_ahead" in summary.attrs:
        yield _wrapped(str(summary.attrs["look_ahead"]))
    yield _coverage(summary, headline_tests=not every_test)
    if every_test:
        yield _tests(summary, assessment.backtests)
        if (
            assessment.backtests is not None
            and assessment.backtests.sizes["asset"] <= MOST_ASSETS_SHOWN
        ):
            yield _assets(assessment.backtests)
    if assessment.left_out:
        yield _wrapped(
            f"Left out of the ranking, having no forecast: {some_of(assessment.left_out, 20)}."
        )
    if assessment.comparison is not None:
        yield _ranking(assessment.comparison)
    # Results with further dimensions have no single conclusion.
    if set(whole.summary["hits"].dims) == {"model", "level"}:
        yield _wrapped(f"Conclusion: {verdict_of(whole)}")


def _coverage(summary: xr.Dataset, headline_tests: bool) -> str:
    judged = summary["breach_share"].notnull()
    dates = summary["time"].to_numpy()[judged.any(set(judged.dims) - {"time"}).to_numpy()]
    span = f", {show_date(dates[0])} to {show_date(dates[-1])}" if len(dates) else ""
    days = "the days common to all models" if summary.attrs["common_days"] else "its own days"
    confidence = percent(1 - summary.attrs["significance"])
    columns: list[Column] = [
        _count("assets", "assets"),
        _count("days", "observations"),
        _count("no forecast", "days_without_forecast"),
        _count("skipped", "days_skipped"),
        ("hit rate", lambda row: _share(row["hit_rate"], 2)),
        (f"{confidence} interval", _interval),
    ]
    notes = [
        "Days are asset-days. Of those with no forecast, the skipped ones came after the warm-up. "
        "A hit is a loss above VaR. The interval allows for assets that crash together."
    ]
    if headline_tests and {"kupiec_rejected", "conditional_coverage_rejected"} <= set(summary):
        columns += [
            ("Kupiec", lambda row: _share(row["kupiec_rejected"])),
            ("cond.cov.", lambda row: _share(row["conditional_coverage_rejected"])),
        ]
        notes.append(
            "Kupiec and conditional coverage: the share of assets on which that exact test "
            f"rejects the model at {percent(summary.attrs['significance'])}."
        )
    if not headline_tests and "red_share" in summary:
        columns.append(("green/yellow/red", _zones))
        notes.append(
            "The colours are the shares of assets in each Basel zone of their last 250 days."
        )
    return _table(
        f"How often each model's VaR was exceeded, on {days}{span}", summary, columns, notes
    )


def _tests(summary: xr.Dataset, backtests: xr.Dataset | None) -> str:
    """A column per model: an asset's p-values if there is only one, or else shares of assets."""
    names = [
        name for name in TESTS if f"{name}_rejected" in summary or f"{name}_exceeded" in summary
    ]
    if not names:
        return ""
    significance = percent(summary.attrs["significance"])
    alone = backtests is not None and backtests.sizes["asset"] == 1
    alone = alone and backtests is not None and set(summary["hits"].dims) <= set(backtests.dims)
    source = backtests.isel(asset=0) if alone and backtests is not None else summary
    dims = [str(dim) for dim in summary["hits"].dims if dim != "model"]
    models = summary["model"].to_numpy()
    cell = _asset_cell if alone else _rejection_cell
    rows = [
        [
            *labels,
            name,
            *(cell(part.sel(model=m), name) if m in part.model else "n/a" for m in models),
        ]
        for labels, part in _slices(source, dims)
        for name in names
    ]
    if alone:
        title = "P-value of each test, exact or simulated where the textbook's misleads"
    else:
        title = f"Share of assets rejected at {significance} (and after false-discovery control)"
    table = format_table([*dims, "test", *models], rows, left=range(len(dims) + 1))
    frtb = (
        "frtb: more than 12 exceptions at 99%, or 30 at 97.5%, in the last 250 days. Here and in "
        "the Basel zone, an exception is a hit or a day whose VaR or P&L is missing."
    )
    return "\n".join([title, table, _wrapped(frtb if "frtb" in names else "")]).rstrip()


def _assets(backtests: xr.Dataset) -> str:
    columns: list[Column] = [
        _count("days", "observations"),
        _count("hits", "hits"),
        ("expected", lambda row: f"{float(row['expected_hits']):,.1f}"),
    ]
    offered = {
        "kupiec": "Kupiec p",
        "conditional_coverage": "cond. cov. p",
        "traffic_light": "Basel zone",
    }
    columns += [
        (title, partial(_asset_cell, test=test))
        for test, title in offered.items()
        if f"{test}_status" in backtests
    ]
    return _table("Each asset", backtests, columns, [])


def _ranking(comparison: xr.Dataset) -> str:
    benchmark, score = comparison.attrs["benchmark"], comparison.attrs["score"]
    confidence = percent(1 - comparison.attrs["significance"])
    columns: list[Column] = [
        _count("days", "observations"),
        ("score", lambda row: _number(row["pooled_score_ratio"])),
        ("median asset", lambda row: _number(row["score_ratio"])),
        ("assets won", lambda row: "-" if row["model"] == benchmark else _share(row["share_won"])),
        ("p", lambda row: "-" if row["model"] == benchmark else _pvalue(row[_PANEL_PVALUE])),
        ("may be the best", _membership),
    ]
    measure = "the pinball loss" if score == "pinball" else "the exponential of the FZ0 loss"
    notes = [
        f"The score is {measure} over that of {benchmark}: lower is better. p is that of "
        "the Diebold-Mariano test of the whole panel. The models that may be the best are the "
        f"{confidence} model confidence set."
    ]
    return _table(
        f"The models against {benchmark}, on the days common to all", comparison, columns, notes
    )


def _table(title: str, data: xr.Dataset, columns: Sequence[Column], notes: Sequence[str]) -> str:
    others = [str(dim) for dim in data["observations"].dims if dim not in ("model", "level")]
    dims = ["level", *others, "model"]
    rows = [[*labels, *(show(row) for _, show in columns)] for labels, row in _slices(data, dims)]
    table = format_table([*dims, *(name for name, _ in columns)], rows, left=range(len(dims)))
    return "\n".join([_wrapped(title), table, _wrapped(" ".join(notes))]).rstrip()


def _slices(data: xr.Dataset, dims: Sequence[str]) -> Iterator[tuple[list[str], xr.Dataset]]:
    data = data.drop_dims(set(data.dims) & {"time", "asset"} - set(dims))
    for index in np.ndindex(*(data.sizes[dim] for dim in dims)):
        labels = [data[dim].to_numpy()[at] for dim, at in zip(dims, index, strict=True)]
        shown = [percent(x) if d == "level" else str(x) for d, x in zip(dims, labels, strict=True)]
        yield shown, data.isel(dict(zip(dims, index, strict=True)))


def _rejection_cell(row: xr.Dataset, test: str) -> str:
    if test == "frtb":
        return _share(row["frtb_exceeded"])
    if not row[f"{test}_tested"]:
        return "n/a"
    return f"{_share(row[f'{test}_rejected'])} ({_share(row[f'{test}_rejected_fdr'])})"


def _asset_cell(row: xr.Dataset, test: str) -> str:
    if row[f"{test}_status"] != "ok":
        return str(row[f"{test}_status"].item()).replace("_", " ")
    if test == "traffic_light":
        return f"{row['traffic_light_zone'].item()} ({_exceptions(row)})"
    if test == "frtb":
        return "exceeded" if row["frtb_exceeded"] else "within"
    pvalue = row[TESTS[test].deciding_pvalue]
    # A few days can condemn a model, but cannot clear it.
    return "too few days" if row["status"] != "ok" and pvalue > 0.05 else _pvalue(pvalue)


def _exceptions(row: xr.Dataset) -> str:
    text = f"{int(row['traffic_light_hits'])} hits"
    if missing := int(row["traffic_light_missing_days"]):
        text += f" + {missing} missing"
    if (add_on := float(row["traffic_light_add_on"])) > 0:
        text += f", +{add_on:.2f}, multiplier {float(row['traffic_light_multiplier']):.2f}"
    if row["traffic_light_hypothetical_exceptions"].notnull():
        for kind, sign in (("actual", ";"), ("hypothetical", ",")):
            text += f"{sign} {kind} {int(row[f'traffic_light_{kind}_exceptions'])}"
    return text


def _count(title: str, name: str) -> Column:
    return title, lambda row: f"{int(row[name]):,}"


def _zones(row: xr.Dataset) -> str:
    if not row["traffic_light_tested"]:
        return "n/a"
    return "/".join(_share(row[f"{zone}_share"]) for zone in ZONES)


def _interval(row: xr.Dataset) -> str:
    if not row["observations"]:
        return "n/a"
    return f"{100 * float(row['hit_rate_lower']):.2f} to {_share(row['hit_rate_upper'], 2)}"


def _membership(row: xr.Dataset) -> str:
    if row["status"] != "ok":
        return str(row["status"].item()).replace("_", " ")
    return "yes" if row["in_confidence_set"] else "no"


def _pvalue(value: xr.DataArray) -> str:
    return "<0.001" if value < 0.001 else _number(value)


def _share(value: xr.DataArray, digits: int = 0) -> str:
    return "n/a" if np.isnan(value) else f"{float(value):.{digits}%}"


def _number(value: xr.DataArray) -> str:
    return "n/a" if np.isnan(value) else f"{float(value):.3f}"


def _wrapped(text: str) -> str:
    # By way of a table's cell, which keeps a name from a file from steering the terminal.
    safe = format_table([text], [])
    return textwrap.fill(safe, _WIDTH, break_on_hyphens=False)
