"""A folder of markets, as the fit of `pooled` and the scoreboard read it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

import panelvar as pv

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
LARGEST_RETURN = 0.6  # a larger one is far more often a vendor's error than a move


@dataclass(frozen=True)
class Market:
    name: str
    bars: xr.Dataset
    returns: xr.DataArray


def read_markets(
    folder: Path, until: str | None = None, names: Iterable[str] = ()
) -> Iterator[Market]:
    """Read each table of bars in the folder as one market, up to the date `until`."""
    paths = [path for path in sorted(folder.iterdir()) if {".parquet", ".csv"} & {*path.suffixes}]
    for path in paths:
        if not names or path.name.partition(".")[0] in names:
            market = read_market(path, until)
            if market is not None:
                yield market


def read_market(path: Path, until: str | None = None) -> Market | None:
    """Read one table of bars, or give None if it has no return up to `until`."""
    bars = pv.read_bars(path).sel(time=slice(until))
    if bars.sizes["time"] < 2:
        return None
    returns = pv.log_returns(bars["price"])
    return Market(path.name.partition(".")[0], bars, returns.where(abs(returns) <= LARGEST_RETURN))


def split_announcements(path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of every second stock, which are fitted on, and those of the others."""
    rows = pv.read_announcements(path)
    fitted = rows["asset"].isin(sorted(set(rows["asset"]))[::2])
    return rows[fitted], rows[~fitted]


def show(title: str, header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    """Print a table in Markdown."""
    names = list(header)
    print(f"\n{title}\n\n| {' | '.join(names)} |\n|{'---|' * len(names)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
