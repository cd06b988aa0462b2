"""The P&L of a book's latest days against their VaR, and the positions behind an exception."""

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._panel.outcomes import HORIZON, daily_horizons, is_breach

_DIMS = ["time", "asset", "model", "level"]
_MOST_POSITIONS = 10


def pnl_against_var(risk: xr.Dataset, previous: xr.Dataset | None = None) -> pd.DataFrame:
    """Return the table `Update.pnl`: of the days since the figures `previous`, or of the last.

    Those figures were published for each portfolio's next day. Any other day's VaR is the one in
    the history of `risk`, which also used nothing from that day on.
    """
    time = risk["time"].to_numpy()
    days = np.zeros(len(time), np.bool_)
    if previous is not None and len(known := previous["as_of"].dropna("asset").to_numpy()):
        days = time > known.max()
    first = int(days.argmax()) if days.any() else len(time) - 1
    history = risk[["returns", "value_at_risk", "previous_value_at_risk"]]
    history = history.isel(time=slice(first, None)).reset_coords(drop=True).compute()

    pnl, value_at_risk = history["returns"], _one_day_var(history)
    published = xr.full_like(value_at_risk, np.nan)
    if previous is not None and days.any():
        stated = previous["next_one_day_value_at_risk"].reset_coords(drop=True)
        published = stated.reindex(asset=pnl["asset"]).where(pnl.notnull().cumsum("time") == 1)
    figures = {
        "pnl": pnl,
        "value_at_risk": published.fillna(value_at_risk),
        "published": published.notnull(),
    }
    table = xr.Dataset(figures).to_dataframe(_DIMS).dropna(subset="pnl").reset_index()
    table["exception"] = is_breach(table["pnl"], table["value_at_risk"])
    explained = table["asset"].where(table["exception"] & (table["time"] == time[-1]))
    losses = _largest_losses(risk, explained.dropna().unique().tolist())
    table["positions"] = pd.Series([dict(losses.get(n, {})) for n in explained], dtype=object)
    return table.rename(columns={"time": "date"})


def _one_day_var(history: xr.Dataset) -> xr.DataArray:
    """A history of longer horizons alone has the one-day VaR of its last date only."""
    if 1 not in daily_horizons(history):
        return history["previous_value_at_risk"].where(history["time"] == history["time"][-1])
    daily = history["value_at_risk"]
    return daily.sel({HORIZON: 1}, drop=True) if HORIZON in daily.dims else daily


def _largest_losses(risk: xr.Dataset, portfolios: list[str]) -> dict[str, dict[str, float]]:
    """Return the P&L of the positions that lost most on the last date, by portfolio."""
    if not portfolios or "last_pnl" not in risk.data_vars:  # release 0.2.0 kept none
        return {}
    gains = pd.DataFrame(risk["last_pnl"].sel(asset=portfolios).to_pandas())
    return {
        str(name): {str(k): v for k, v in own[own < 0].nsmallest(_MOST_POSITIONS).items()}
        for name, own in gains.T.items()
    }
