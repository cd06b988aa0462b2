"""One thing that looks wrong, and the table of them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panelvar._types import Bools

# Each kind's tier of severity, and its name in a count. Tier 3 makes false returns.
KINDS = {
    "not_daily": (4, "series that is not daily", "series that are not daily"),
    "like_a_yield": (4, "series that looks like a yield", "series that look like yields"),
    "spike": (3, "spike", "spikes"),
    "split": (3, "likely split", "likely splits"),
    "not_positive": (2, "unusable value", "unusable values"),
    "no_data": (2, "asset with no data", "assets with no data"),
    "filled_weekends": (2, "series with filled weekends", "series with filled weekends"),
    "large_move": (1, "very large move", "very large moves"),
    "peg": (1, "peg", "pegs"),
    "stale": (1, "stale stretch", "stale stretches"),
    "gap": (1, "long gap", "long gaps"),
    "impossible_bar": (1, "impossible bar", "impossible bars"),
    "real_move": (0, "likely real move", "likely real moves"),
    "empty_row": (0, "nearly empty date", "nearly empty dates"),
}
# What a mask does with each kind. None: there is nothing to take out.
MASK_ACTIONS: dict[str, str | None] = {
    **dict.fromkeys(KINDS, "blank"),
    **dict.fromkeys(["split", "large_move"], "level"),
    "filled_weekends": "weekends",
    **dict.fromkeys(["gap", "not_daily", "no_data", "like_a_yield", "impossible_bar", "real_move"]),
}


class Finding(NamedTuple):
    """One thing that looks wrong in a series, of one of the `KINDS`."""

    kind: str
    first: int
    last: int
    """Positions on the time axis."""
    size: float
    """Orders findings within a tier: 1 is about as bad as a price that is 2.7 times off."""
    detail: str
    split_ratio: float = np.nan


def runs(marked: Bools, least: int = 1) -> list[tuple[int, int]]:
    """Return the first and the last index of each run of True that has at `least` that length."""
    if np.count_nonzero(marked) < least:
        return []
    padded = np.concatenate(([False], marked, [False]))
    edges = np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)
    return [(start, stop - 1) for start, stop in edges[edges[:, 1] - edges[:, 0] >= least].tolist()]


def as_table(found: Iterable[tuple[str, Finding]], time: NDArray[Any]) -> pd.DataFrame:
    """Return the findings as `check_prices` does: worst first, and then by asset and date."""
    rows = pd.DataFrame(
        [(asset, *one) for asset, one in found], columns=["asset", *Finding._fields]
    )
    tiers = np.array([KINDS[kind][0] for kind in rows["kind"]], float)
    size = rows["size"].to_numpy(float)
    table = pd.DataFrame(
        {
            "asset": rows["asset"].astype(str),
            "date": time[rows["first"].to_numpy(int)],
            "end": time[rows["last"].to_numpy(int)],
            "kind": rows["kind"].astype(str),
            "severity": (tiers + np.minimum(size / (1 + size), 0.999)).round(3),
            "split_ratio": rows["split_ratio"].to_numpy(float),
            "detail": rows["detail"].astype(str),
        }
    )
    order = ["severity", "asset", "date"]
    return table.sort_values(order, ascending=[False, True, True], ignore_index=True)


def count_findings(findings: pd.DataFrame) -> str:
    """Count the findings in words, as in "2 spikes, 1 likely split"."""
    counts = findings["kind"].value_counts()
    parts = [
        f"{counts[kind]:,} {one if counts[kind] == 1 else many}"
        for kind, (_, one, many) in KINDS.items()
        if kind in counts
    ]
    return ", ".join(parts) or "nothing that looks wrong"
