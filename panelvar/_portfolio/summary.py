"""What lies behind one portfolio's risk tomorrow, for the command and the report to show."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._portfolio.exposures import UNNAMED

SUMMARY_VARIABLES = (
    "amount",
    "next_contribution",
    "next_uncovered_share",
    "worst_loss",
    "worst_date",
    "stressed_expected_shortfall",
    "stress_start",
    "stress_end",
    "stress_searched_from",
    "stress_uncovered_share",
)
LATER_SUMMARY_VARIABLES = (
    "next_proxied_share",
    "stress_proxied_share",
    "price_age",
    "old_price",
    "stress_refused",
)
"""Variables that a summary uses if they are there. The results of earlier releases lack some."""


@dataclass(frozen=True)
class StressedShortfall:
    """The one-day ES of today's book in its worst 250 days."""

    expected_shortfall: float
    start: Any
    end: Any
    searched_from: Any
    uncovered_share: float
    proxied_share: float


@dataclass(frozen=True)
class BookSummary:
    positions: int
    gross: float
    net: float
    uncovered_share: float
    proxied_share: float
    left_out: list[Any]
    """The positions that are held, and are in no figure."""
    old_prices: dict[Any, int]
    """The age in days of each price that is old and in the figures, the largest position first."""
    contributions: dict[str, pd.DataFrame]
    """By `position`, and by `sector` if known: the `amount`, its `part` of ES and that part's
    `share`. The largest come first, be they risks or hedges."""
    worst_scenarios: list[tuple[Any, float]]
    """The date and the one-day loss of each of the worst scenarios, the worst first."""
    stressed: StressedShortfall | None
    without_history: list[Any]
    """The positions that lack a part of the book's history, so that there is no stressed ES."""


def summarize_book(book: xr.Dataset) -> BookSummary:
    """Summarise one portfolio at one model and level, from its `SUMMARY_VARIABLES` in memory."""
    held = book[["amount", "next_contribution"]].to_dataframe()
    held = held.rename(columns={"next_contribution": "part"})
    held = held[(held["amount"] != 0) | (held["part"].fillna(0) != 0)]
    covered = held.dropna(subset="part")
    parts = {"position": covered[["amount", "part"]]}
    if "sector" in covered:
        sectors = covered["sector"].fillna("").replace("", UNNAMED)
        parts["sector"] = covered.groupby(sectors)[["amount", "part"]].sum()
    return BookSummary(
        len(held),
        float(held["amount"].abs().sum()),
        float(held["amount"].sum()),
        float(book["next_uncovered_share"]),
        float(book.get("next_proxied_share", 0.0)),
        held.index[held["part"].isna()].tolist(),
        _old_prices(book, covered),
        {name: _largest_first(table) for name, table in parts.items()},
        list(zip(book["worst_date"].to_numpy(), book["worst_loss"].to_numpy(), strict=True)),
        _stressed(book),
        book["position"][book["stress_refused"]].to_numpy().tolist()
        if "stress_refused" in book
        else [],
    )


def _old_prices(book: xr.Dataset, covered: pd.DataFrame) -> dict[Any, int]:
    if "old_price" not in book:
        return {}
    order = covered.sort_values("part", key=abs, ascending=False, kind="stable").index
    ages = book[["price_age", "old_price"]].to_dataframe().loc[order]
    return dict(ages.loc[ages["old_price"], "price_age"].astype(np.int64).items())


def _largest_first(parts: pd.DataFrame) -> pd.DataFrame:
    parts = parts.assign(share=parts["part"] / (parts["part"].sum() or np.nan))
    return parts.sort_values("part", key=abs, ascending=False, kind="stable")


def _stressed(book: xr.Dataset) -> StressedShortfall | None:
    if np.isnan(shortfall := float(book["stressed_expected_shortfall"])):
        return None
    start, end, since = (
        book[f"stress_{name}"].to_numpy()[()] for name in ("start", "end", "searched_from")
    )
    shares = (float(book.get(f"stress_{name}_share", 0.0)) for name in ("uncovered", "proxied"))
    return StressedShortfall(shortfall, start, end, since, *shares)
