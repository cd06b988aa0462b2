"""The tables of tomorrow's figures, and of what changed in them, for assets and portfolios."""

import math
from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import pandas as pd
import xarray as xr

from panelvar._forecast.horizon import DIRECT
from panelvar._panel.outcomes import horizon_words
from panelvar._portfolio.explaining import explain
from panelvar._presentation.units import LossUnit
from panelvar._report import formats
from panelvar._report.focus import Focus, column_ahead
from panelvar._report.tables import Column, Format, ReportTable, RowValues
from panelvar._types import Ints

MOST_OTHER_HORIZONS = 3
_MOST_POSITIONS = 3
_ROUNDING = 1e-12
_SMALLEST_CAUSE = 0.02  # of the largest; a smaller one is not worth a reader's time
_CAUSE_NAMES = {"scale": "volatility"}
_CAUSE_NOTES = {
    "calendar": "“Calendar” is an announcement, or the anniversary of a jump.",
    "scenarios": "“Scenarios” are past days that entered or left the model's window.",
}


def asset_table(focus: Focus, assets: pd.DataFrame) -> ReportTable:
    """Offer every column of some rows of `Focus.assets`. Today's are for rows that have them."""
    ahead = focus.column_ahead
    columns = [
        Column("name", focus.noun, Format.ASSET),
        Column("as_of", "as of", Format.DATE),
        Column("value_at_risk", f"VaR {ahead}", Format.LOSS, short="VaR"),
        Column("expected_shortfall", f"ES {ahead}", Format.LOSS, short="ES"),
        *_horizon_columns(focus),
        Column("jump_probability", "jump chance", Format.SHARE, optional=True),
        *(
            Column(f"var_by:{model}", f"VaR {ahead}, {model}", Format.LOSS, short=f"VaR {model}")
            for model in focus.other_models
        ),
        Column("unit", "loss as", Format.WORD, lambda row: row["unit"].name),
        Column("marks", "marks", Format.SENTENCE, _marks),
        Column("move", f"{gain_title(focus)} {focus.lately}", Format.GAIN),
        Column("todays_var", f"VaR {focus.lately}", Format.LOSS),
    ]
    return ReportTable(assets, columns, unit=None)


def _horizon_columns(focus: Focus) -> Iterator[Column]:
    """Yield the group of columns `over:`, with VaR and ES at the first few other horizons."""
    for days in focus.other_horizons[:MOST_OTHER_HORIZONS]:
        for short, measure in (("var", "VaR"), ("es", "ES")):
            if (name := f"{short}_over:{days}") in focus.tomorrow:
                yield Column(
                    f"over:{name}",
                    f"{measure} {column_ahead(days)}",
                    Format.LOSS,
                    itemgetter(name),
                    short=f"{horizon_words(days)} {measure}",
                )


def _marks(asset: RowValues) -> str:
    return ", ".join(formats.mark_names(asset["quality"], asset["suspect_move"]))


def method_words(code: object) -> str:
    """Name a `horizon_method`, to follow the word "by"."""
    return "the direct method" if str(code) == DIRECT else formats.spaced(code)


def gain_title(focus: Focus) -> str:
    if focus.absolute_series:
        return "Gain" if focus.settings.short else "Change"
    return "Return" if focus.units[0].is_share else "P&L"


def outlook(focus: Focus, asset: RowValues) -> str:
    """Give an asset's VaR and ES in a phrase, or nothing if it has none."""
    if math.isnan(asset["value_at_risk"]):
        return ""
    unit = asset["unit"]
    show = LossUnit.show if unit.is_own else formats.with_unit
    var, shortfall = show(unit, asset["value_at_risk"]), show(unit, asset["expected_shortfall"])
    text = f"VaR {var} and ES {shortfall} {focus.ahead}"
    return f"{text}, as a {unit.name}" if unit.is_own else text


def change_table(focus: Focus, assets: pd.DataFrame, *further: Column) -> ReportTable:
    """Tabulate the one-day VaR `before` and `after` today, for rows that have both."""
    columns = [
        Column("name", focus.noun, Format.ASSET),
        Column("before", "VaR today", Format.LOSS, short="from"),
        Column("after", "VaR tomorrow", Format.LOSS, short="to"),
    ]
    title = f"Largest changes in one-day VaR, by {focus.model} at {focus.confidence}"
    return ReportTable(assets, [*columns, *further], title, unit=None)


def explained_change_table(focus: Focus, indices: Ints) -> ReportTable:
    """Tabulate some assets' changes in VaR, with a column for each `cause`, or all as `why`.

    It raises `InputError` if the causes cannot be worked out from the result.
    """
    explained = explain(focus.leading_one_day.isel(asset=indices))
    explained = explained.isel(model=0, level=0, missing_dims="ignore").compute()
    assets = focus.assets.loc[indices].to_dict("records")
    for number, asset in enumerate(assets):
        asset |= _explanation(explained.isel(asset=number), asset["unit"])
    rows = pd.DataFrame(assets)
    columns = [
        Column(f"cause:{cause}", _cause_name(cause), Format.CHANGE)
        for cause in explained["cause"].to_numpy()
        if (rows[f"cause:{cause}"].abs() > _ROUNDING).any()
    ]
    columns.append(Column("why", "why", Format.SENTENCE, _why, optional=True))
    columns.append(Column("positions", "positions that did most", Format.SENTENCE, optional=True))
    named = {cause for asset in assets for cause in asset["telling"]}
    notes = [note for cause, note in _CAUSE_NOTES.items() if cause in named]
    if any(unit.is_share for unit in rows["unit"]):
        notes.insert(0, "Causes are in percentage points.")
    return replace(change_table(focus, rows, *columns), column_notes={"why": " ".join(notes)})


def _explanation(explained: xr.Dataset, unit: LossUnit) -> RowValues:
    """Return one asset's VaR before and after, each cause's part, and the `telling` causes."""
    before, after = (float(explained[f"{when}_value_at_risk"]) for when in ("previous", "next"))
    parts = explained["part"].to_series()
    if before != after:  # the parts are stored losses, and each takes its share of what is shown
        parts = parts * (unit.convert(after) - unit.convert(before)) / (after - before)
    sizes = parts.abs().sort_values(ascending=False)
    telling = sizes.index[sizes > _SMALLEST_CAUSE * sizes.max()].tolist()
    row = {"before": before, "after": after, "telling": telling, **parts.add_prefix("cause:")}
    if "position_part" in explained.data_vars:
        moved = explained["position_part"].sum("cause").to_series().round()
        most = moved[moved != 0].sort_values(key=abs, ascending=False)[:_MOST_POSITIONS]
        row["positions"] = ", ".join(f"{name} {part:+,.0f}" for name, part in most.items())
    return row


def _cause_name(cause: str) -> str:
    return _CAUSE_NAMES.get(cause, formats.spaced(cause))


def _why(asset: RowValues) -> str:
    return ", ".join(
        f"{_cause_name(cause)} {formats.change(asset['unit'], asset[f'cause:{cause}'])}"
        for cause in asset["telling"]
    )
