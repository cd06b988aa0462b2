"""Measure how often the prices settle a split's direction rightly, wrongly, or not at all.

    python scripts/measure_events.py PRICES EVENTS

PRICES are closes as quoted, and EVENTS their splits and dividends. Each real split is judged as it
is listed and with its ratio inverted. Real splits are nearly all large, so small ones are then
planted on random days of the same prices.
"""

import argparse
from collections import Counter

import numpy as np
import pandas as pd

import panelvar as pv
from panelvar._checks.settling import settle
from panelvar._files.tables.events import Repair

PLANTED_RATIOS = (1.01, 1.02, 1.05, 1.1, 1.2, 0.98, 0.95, 0.9444, 0.9)
PAST_DAYS = 30


def verdict(prices: pd.Series, ratio: float, written: float, dividend: float = 0) -> str:
    """Say what becomes of a split on the last day of one asset's prices."""
    days = prices.index.to_numpy().astype("M8[D]").astype(np.int64)
    sizes = {"split": written, "dividend": dividend}
    events = [Repair("", action, days[-1], days[-1], x) for action, x in sizes.items() if x]
    settled = settle(events, prices.to_numpy(), days)
    if any(doubt.is_undecided for doubt, _ in settled.doubts):
        return "refused"
    applied = [event.amount for event in settled.events if event.action == "split"]
    if not applied:
        return "left out"
    return "right" if np.isclose(applied[0], ratio) else "wrong"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices")
    parser.add_argument("events")
    parser.add_argument("--planted", type=int, default=400, help="days for each ratio")
    arguments = parser.parse_args()
    prices = pv.read_prices(arguments.prices).to_pandas().T
    events = pd.read_csv(arguments.events, keep_default_na=False, parse_dates=["date"])
    splits = events[events["split_ratio"] != 1]
    counts: dict[tuple[str, str], Counter[str]] = {}

    def judge(name: str, past: pd.Series, ratio: float, dividend: float = 0) -> None:
        for way, written in (("as listed", ratio), ("inverted", 1 / ratio)):
            counts.setdefault((name, way), Counter())[verdict(past, ratio, written, dividend)] += 1

    for split in splits.to_dict("records"):
        past = prices[split["asset"]].dropna()[: split["date"]][-PAST_DAYS:]
        judge("real", past, split["split_ratio"], split["dividend"])
    rng = np.random.default_rng(0)
    for _ in range(arguments.planted):
        own = prices[rng.choice(prices.columns)].dropna()
        end = rng.integers(PAST_DAYS, len(own))
        for ratio in PLANTED_RATIOS:
            past = own[end - PAST_DAYS : end].copy()
            past.iloc[-1] /= ratio
            judge(f"planted {ratio}", past, ratio)
    table = pd.DataFrame(counts, index=["right", "left out", "wrong", "refused"]).T
    print(table.fillna(0).astype(int).to_string())


if __name__ == "__main__":
    main()
