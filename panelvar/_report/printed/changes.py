"""The largest changes in VaR since the day before, and their causes, for the terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

from panelvar._errors import InputError, warn
from panelvar._report.printed.tables import format_table

if TYPE_CHECKING:
    import xarray as xr

    from panelvar._presentation.units import LossUnit

_MOST_ROWS = 5
_ROUNDING = 1e-12


def changes_text(risk: xr.Dataset, top: int) -> str:
    """By the lead model, among the assets that traded on the last date and have log returns."""
    from panelvar._presentation.outlook import lead_level, lead_model_of

    lead, level = lead_model_of(risk), lead_level(risk)
    try:
        explained, units = _largest(risk.sel(model=[lead], level=[level]), min(top, _MOST_ROWS))
    except InputError as error:  # the job itself is done
        warn(f"the changes in VaR are not explained: {error}")
        return ""
    if not units:
        return ""
    causes = explained["cause"][(abs(explained["part"]) > _ROUNDING).any("asset")].to_numpy()
    rows = [_row(explained.isel(asset=n).sel(cause=causes), unit) for n, unit in enumerate(units)]
    header = ["asset", "from", "to", *(str(cause).replace("_", " ") for cause in causes)]
    title = f"Largest changes in one-day VaR, by {lead} at {100 * level:g}% (causes in points)"
    return f"{title}\n{format_table(header, rows, left=(0,))}"


def _largest(risk: xr.Dataset, count: int) -> tuple[xr.Dataset, list[LossUnit]]:
    from panelvar._portfolio.changes import explain, largest_changes
    from panelvar._presentation.units import loss_units

    units = loss_units(risk)
    places = [place for place in largest_changes(risk, count) if units[place].is_share]
    if not places:
        return risk, []
    explained = explain(risk.isel(asset=places)).squeeze(["model", "level"]).compute()
    return explained, [units[place] for place in places]


def _row(explained: xr.Dataset, unit: LossUnit) -> list[str]:
    before, after = (float(explained[f"{when}_value_at_risk"]) for when in ("previous", "next"))
    # The parts are log returns. Each takes its share of the change that is shown.
    points = 100 * (unit.convert(after) - unit.convert(before)) / (after - before)
    parts = [f"{round(points * part, 2) + 0.0:+.2f}" for part in explained["part"].to_numpy()]
    return [str(explained["asset"].item()), unit.show(before), unit.show(after), *parts]
