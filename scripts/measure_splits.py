"""Measure the split finder against known splits. docs/input.md gives the figures."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", type=Path, help="closes as quoted")
    parser.add_argument("events", type=Path, help="a CSV file with asset, date and split_ratio")
    arguments = parser.parse_args()
    prices = pv.read_prices(arguments.prices)
    events = pd.read_csv(arguments.events, keep_default_na=False, parse_dates=["date"])
    print(pd.Series(measure(pv.check_prices(prices), events)).round(1).to_string())


if __name__ == "__main__":
    main()
