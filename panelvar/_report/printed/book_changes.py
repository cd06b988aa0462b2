"""What changed in the books' VaR since the day before, for the terminal."""

import numpy as np
import xarray as xr

from panelvar._portfolio.changes import explain
from panelvar._presentation.outlook import lead_level, lead_model_of
from panelvar._report.printed.tables import format_table, whole_money

_MOST_POSITIONS = 3


def book_changes_text(risk: xr.Dataset, top: int) -> str:
    """The largest changes by the lead model, each with the positions that did most."""
    model, level = lead_model_of(risk), lead_level(risk)
    explained = explain(risk.sel(model=model, level=level)).compute()
    sizes = np.nan_to_num(np.abs(explained["value_at_risk_change"].to_numpy()))
    rows = []
    for place in np.argsort(-sizes, kind="stable")[: min(top, np.count_nonzero(sizes))]:
        own = explained.isel(asset=place)
        ends = [float(own[f"{when}_value_at_risk"]) for when in ("previous", "next")]
        parts = map(_signed, own["part"].to_numpy())
        rows.append([str(own["asset"].item()), *map(whole_money, ends), *parts, _positions(own)])
    if rows:
        causes = [cause.replace("_", " ") for cause in explained["cause"].to_numpy()]
        header = ["portfolio", "from", "to", *causes, "positions that did most"]
        title = f"Largest changes in one-day VaR, by {model} at {100 * level:g}%"
        return f"{title}\n{format_table(header, rows, left=(0, len(header) - 1))}"
    return ""


def _positions(explained: xr.Dataset) -> str:
    parts = explained["position_part"].sum("cause").to_series()
    largest = parts[parts.abs().nlargest(_MOST_POSITIONS).index]
    return ", ".join(f"{name} {_signed(part)}" for name, part in largest.items() if round(part))


def _signed(amount: float) -> str:
    return f"{round(amount):+,}" if np.isfinite(amount) else "n/a"
