"""The tables of tomorrow's figures, and of what changed in them, for assets and portfolios."""

import math
from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._forecast.horizon import DIRECT
from panelvar._panel.announced import Announcements
from panelvar._panel.labels import day_numbers
from panelvar._panel.outcomes import horizon_words
from panelvar._portfolio.explaining import explain
from panelvar._presentation.units import LossUnit
from panelvar._report import formats
from panelvar._report.focus import Focus, column_ahead
from panelvar._report.tables import Column, Format, ReportTable, RowValues
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._types import Ints

MOST_OTHER_HORIZONS = 3
_MOST_POSITIONS = 3
_ROUNDING = 1e-12
_SMALLEST_CAUSE = 0.02  # of the largest; a smaller one is not worth a reader's time
_OF_A_BOOK = {"price_moves": "price moves", "scenarios": "new scenarios"}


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
    """Tabulate some assets' changes in VaR, with the causes as `why`, the largest first.

    It raises `InputError` if the causes cannot be worked out from the result.
    """
    chosen = focus.leading_one_day.isel(asset=indices)
    explained = explain(chosen).isel(model=0, level=0, missing_dims="ignore").compute()
    facts = chosen[[n for n in ("returns", "announcement_date") if n in chosen]].compute()
    assets = focus.assets.loc[indices].to_dict("records")
    for number, asset in enumerate(assets):
        own, known = explained.isel(asset=number), facts.isel(asset=number)
        asset |= _explanation(focus, own, known, asset["unit"])
    rows = pd.DataFrame(assets)
    columns = [
        Column("why", "why", Format.SENTENCE, optional=True),
        Column("positions", "positions that did most", Format.SENTENCE, optional=True),
    ]
    in_points = any(unit.is_share for unit in rows["unit"])
    notes = {"why": "Causes are in percentage points."} if in_points else {}
    return replace(change_table(focus, rows, *columns), column_notes=notes)


def _explanation(
    focus: Focus, explained: xr.Dataset, facts: xr.Dataset, unit: LossUnit
) -> RowValues:
    """Return one asset's VaR before and after, and what happened, with each cause's part."""
    before, after = (float(explained[f"{when}_value_at_risk"]) for when in ("previous", "next"))
    parts = explained["part"].to_series()
    if before != after:  # the parts are stored losses, and each takes its share of what is shown
        parts = parts * (unit.convert(after) - unit.convert(before)) / (after - before)
    parts = parts.sort_values(key=abs, ascending=False)
    parts = parts[parts.abs() > max(_SMALLEST_CAUSE * parts.abs().max(), _ROUNDING)]
    row: RowValues = {"before": before, "after": after}
    if not focus.is_book:
        events = _events_of_an_asset(focus, facts["returns"], parts, unit)
        shown = {events[str(cause)]: formats.change(unit, part) for cause, part in parts.items()}
        causes = [f"{event} {part}" for event, part in shown.items() if part.strip("+-0.")]
        return row | {"why": ", ".join(causes)}
    unit = unit.rounded_for([before, after])
    by_position = pd.DataFrame(explained["position_part"].to_pandas()).T
    causes = [
        f"{_OF_A_BOOK.get(str(cause), cause)} {formats.change(unit, part)}"
        + _most_in(focus, facts, str(cause), by_position[str(cause)] * np.sign(part))
        for cause, part in parts.items()
    ]
    moved = by_position.sum(axis=1).round(unit.decimals)
    most = moved[moved != 0].sort_values(key=abs, ascending=False)[:_MOST_POSITIONS]
    positions = [f"{name} {formats.change(unit, part)}" for name, part in most.items()]
    return row | {"why": ", ".join(causes), "positions": ", ".join(positions)}


def _most_in(focus: Focus, facts: xr.Dataset, cause: str, parts: "pd.Series[float]") -> str:
    """Name the position with the largest of a cause's `parts`, and any earnings that moved it."""
    if cause == "scenarios":  # they are dates, which all the positions share
        return ""
    name = parts.idxmax()
    if cause == "volatility" and "announcement_date" in facts and focus.uses_announcements:
        date = facts["announcement_date"].sel(position=name).to_numpy()[()]
        if not np.isnat(date):
            return f" (most in {name}: earnings on {formats.day_of_year(date)})"
    return f" (most in {name})"


def _events_of_an_asset(
    focus: Focus, returns: xr.DataArray, parts: "pd.Series[float]", unit: LossUnit
) -> dict[str, str]:
    """Say what happened under each cause, from an asset's returns and the signs of the `parts`."""
    returns = returns.dropna("time").squeeze()
    time, gain = returns["time"].to_numpy(), float(returns[-1])
    day, rose = formats.day_of_year(time[-1]), (parts > 0).to_dict()
    size = formats.with_own_unit(unit, formats.gain(unit, gain))
    events = {
        cause: f"the move of {size} on {day}" if rose.get(cause) else "calmer days"
        for cause in ("own_moves", "scale")
    }
    events["market"] = "a busier market" if rose.get("market") else "a calmer market"
    is_new_loss = rose.get("scenarios") and gain < 0
    events["scenarios"] = f"the loss of {day} as a scenario" if is_new_loss else "old losses fading"
    events["calendar"] = "a jump's anniversary"
    if focus.uses_announcements:
        calendar = returns[CALENDAR].item() if CALENDAR in returns.coords else ""
        known = Announcements.from_text(calendar, day_numbers(time))
        if not np.isnat(known.at_hand):
            events["calendar"] = f"earnings on {formats.day_of_year(known.at_hand)}"
        elif np.isnan(known.due[-2:]).any():
            events["calendar"] = "the weekday or a jump's anniversary"
        else:
            events["calendar"] = "the weekday"
    return events
