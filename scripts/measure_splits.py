"""Measure the split finder against known splits. docs/evidence/data.md gives the figures."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import panelvar as pv

LEAST_RATIO = 1.499


def measure(findings: pd.DataFrame, events: pd.DataFrame) -> dict[str, float]:
    """An alarm is right if the table has a split of that asset on that very date."""
    alarms = findings[findings["kind"] == "split"]
    splits = events[events["split_ratio"] != 1]
    matched = splits.merge(alarms, on=["asset", "date"], suffixes=("", "_found"))

    def large(table: pd.DataFrame) -> int:
        return int((np.abs(np.log(table["split_ratio"])) >= np.log(LEAST_RATIO)).sum())

    same_ratio = np.isclose(matched["split_ratio"], matched["split_ratio_found"], rtol=0.01)
    return {
        "splits": large(splits),
        "found %": 100 * large(matched) / large(splits),
        "alarms": len(alarms),
        "right %": 100 * len(matched) / len(alarms),
        "exact ratio %": 100 * same_ratio.mean(),
    }


def as_quoted(bars: xr.Dataset, closes: xr.DataArray, events: pd.DataFrame) -> xr.Dataset:
    """Take the adjustments back out of adjusted bars."""
    bars = bars.reindex_like(closes)
    ratios = events.pivot_table("split_ratio", "asset", "date", aggfunc="prod")
    ratios = xr.DataArray(ratios).rename(date="time").reindex_like(closes).fillna(1)
    later_splits = ratios.prod("time") / ratios.cumprod("time")
    quoted = {name: bars[name] * closes / bars["price"] for name in ("open", "high", "low")}
    return xr.Dataset({"price": closes, **quoted, "volume": bars["volume"] / later_splits})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", type=Path, help="closes as quoted")
    parser.add_argument("events", type=Path, help="a CSV file with asset, date and split_ratio")
    parser.add_argument("--metadata", type=Path, help="the assets' sectors")
    parser.add_argument("--bars", type=Path, help="the same assets' bars, adjusted")
    arguments = parser.parse_args()
    prices = pv.read_prices(arguments.prices, metadata=arguments.metadata).compute()
    events = pd.read_csv(arguments.events, keep_default_na=False, parse_dates=["date"])
    found = {
        "each asset alone": pd.concat(pv.check_prices(series) for series in prices),
        "all closes": pv.check_prices(prices.reset_coords(drop=True)),
    }
    if arguments.metadata:
        found["with sectors"] = pv.check_prices(prices)
    if arguments.bars:
        found["with bars"] = pv.check_prices(
            as_quoted(pv.read_bars(arguments.bars), prices, events)
        )
    figures = {name: measure(findings, events) for name, findings in found.items()}
    print(pd.DataFrame(figures).T.round(1).to_string())


if __name__ == "__main__":
    main()
