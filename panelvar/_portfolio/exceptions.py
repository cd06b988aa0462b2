"""The P&L of a book's latest days against their VaR, and the positions behind an exception."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._panel.labels import show_date
from panelvar._panel.outcomes import HORIZON, daily_horizons, is_breach

_DIMS = ["time", "asset", "model", "level"]
_MOST_POSITIONS = 10
_REVISABLE_DAYS = 10


def pnl_against_var(
    risk: xr.Dataset,
    editions: Mapping[str, Callable[[], xr.Dataset]] = {},
    before: xr.Dataset | None = None,
) -> pd.DataFrame:
    """Return the table `Update.pnl`: of the days since the last edition, or else of the last day.

    Args:
        risk: The book's result.
        editions: Each reads the figures that were published on an earlier date. A day that follows
            none is judged by the history of `risk`, which also used nothing from that day on.
        before: The result that the night replaced. Its last days are given again if their P&L
            has changed, as by a price that came late, which can make an exception of one.
    """
    dates = [show_date(date) for date in risk["time"].to_numpy()]
    eves = dict(zip(dates[1:], dates, strict=False))
    first = max(
        (day for day, eve in enumerate(dates[:-1], 1) if eve in editions), default=len(eves)
    )
    since = risk["time"][first]
    history = risk[["returns", "value_at_risk", "previous_value_at_risk"]].reset_coords(drop=True)
    history = history.isel(time=slice(max(first - _REVISABLE_DAYS, 0), None)).compute()

    pnl = history["returns"]
    revised = xr.zeros_like(pnl, bool)
    if before is not None:
        old = before["returns"].reset_coords(drop=True).sel(time=slice(pnl["time"][0], None))
        is_same = np.isclose(pnl, old.compute().reindex_like(pnl), equal_nan=True)
        revised = (pnl["time"] < since) & pnl["asset"].isin(old["asset"]) & pnl.copy(data=~is_same)
    pnl = pnl.where(revised | (pnl["time"] >= since))

    value_at_risk = _one_day_var(history)
    published = xr.full_like(value_at_risk, np.nan)
    for day in pnl.dropna("time", how="all")["time"].to_numpy():
        if read := editions.get(eves.get(show_date(day), "")):
            stated = read()["next_one_day_value_at_risk"].reset_coords(drop=True)
            published = published.where(pnl["time"] != day, stated.reindex(asset=pnl["asset"]))
    figures = {
        "pnl": pnl,
        "value_at_risk": published.fillna(value_at_risk),
        "published": published.notnull(),
        "revised": revised,
    }
    table = xr.Dataset(figures).to_dataframe(_DIMS).dropna(subset="pnl").reset_index()
    table["exception"] = is_breach(table["pnl"], table["value_at_risk"])
    return _with_positions(table, risk).rename(columns={"time": "date"})


def _one_day_var(history: xr.Dataset) -> xr.DataArray:
    """A history of longer horizons alone has the one-day VaR of its last date only."""
    if 1 not in daily_horizons(history):
        return history["previous_value_at_risk"].where(history["time"] == history["time"][-1])
    daily = history["value_at_risk"]
    return daily.sel({HORIZON: 1}, drop=True) if HORIZON in daily.dims else daily


def _with_positions(table: pd.DataFrame, risk: xr.Dataset) -> pd.DataFrame:
    """Name, on the last date, the positions behind each exception and those without a price."""
    losses: list[dict[str, float]] = [{} for _ in table.index]
    unpriced: list[list[str]] = [[] for _ in table.index]
    if "last_pnl" in risk.data_vars:  # release 0.2.0 kept none
        gains = pd.DataFrame(risk["last_pnl"].to_pandas()).rename(columns=str)
        for row in np.flatnonzero(table["time"] == risk["time"].to_numpy()[-1]):
            own = gains.loc[table["asset"].iloc[row]]
            unpriced[row] = own.index[own.isna()].tolist()
            if table["exception"].iloc[row]:
                losses[row] = dict(own[own < 0].nsmallest(_MOST_POSITIONS).items())
    return table.assign(
        positions=pd.Series(losses, dtype=object), unpriced=pd.Series(unpriced, dtype=object)
    )
