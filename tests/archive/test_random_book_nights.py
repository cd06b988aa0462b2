"""Seeded sequences of a fund's nights, each against a full run on the data as they then stand.

For more seeds, run `python -m tests.archive.test_random_book_nights FIRST STOP`.
"""

import copy
import sys
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.archive.support import stored

pytestmark = pytest.mark.filterwarnings("ignore::panelvar.DataWarning")

DATES, RUN, MAX_GAP = pd.bdate_range("2021-03-01", periods=100), 50, 5
MODEL = pv.Adaptive(window=15, min_returns=32)
IDS = [f"S{number:02}" for number in range(33)]
CURRENCY = dict(zip(IDS, ["USD", "EUR", "JPY"] * 11, strict=True))
SECTOR = dict(zip(IDS, ["Tech"] * 17 + ["Banks"] * 16, strict=True))


@dataclass
class Fund:
    """What has truly happened so far. Series go by their first names."""

    quoted: pd.DataFrame
    rates: pd.DataFrame
    options: dict
    days: int = RUN
    names: dict = field(default_factory=dict)
    splits: list = field(default_factory=list)
    undeclared: list = field(default_factory=list)
    statements: dict = field(default_factory=dict)
    ended: set = field(default_factory=set)

    def labelled(self, prices):
        panel = xr.DataArray(prices.rename(columns=self.names).T, dims=("asset", "time"))
        facts = {"currency": CURRENCY, "sector": SECTOR}
        return panel.assign_coords({k: ("asset", [x[s] for s in prices]) for k, x in facts.items()})

    def events(self, splits):
        rows = [(self.names.get(s, s), DATES[day], ratio) for s, day, ratio in splits]
        return pd.DataFrame(rows, columns=["asset", "date", "split_ratio"])

    def adjusted(self, splits):
        prices = self.quoted[: self.days].copy()
        for series, day, ratio in splits:
            prices.loc[: DATES[day - 1], series] /= ratio
        return prices

    def shares(self, day):
        """The last statement by a day, in the shares of that day."""
        stated = max(own for own in self.statements if own <= day)
        held = dict(self.statements[stated])
        for series, ex_day, ratio in self.splits:
            if series in held and stated < ex_day <= day:
                held[series] *= ratio
        return held

    def book(self, held, day=None):
        rows = [(self.names.get(s, s), "A" if s < "S02" else "B", n) for s, n in held.items()]
        book = pd.DataFrame(rows, columns=["asset", "desk", "quantity"])
        return book if day is None else book.assign(date=DATES[day])

    def full_run(self, **options):
        return pv.portfolio_risk(
            pv.log_returns(self.labelled(self.adjusted(self.splits)), max_gap=MAX_GAP),
            pd.concat(self.book(held, day) for day, held in self.statements.items()),
            MODEL,
            0.8,
            prices=self.labelled(self.quoted[: self.days]),
            events=self.events(self.splits).assign(basis="confirmed") if self.splits else None,
            exchange_rates=self.rates[: self.days],
            base_currency="USD",
            rates_quote="base_per_unit",
            hierarchy="desk",
            market="auto",
            max_gap=MAX_GAP,
            **self.options | options,
        )


def new_fund(rng):
    common = rng.normal(0, 0.007, (len(DATES), 1))
    steps = common + rng.normal(0, 0.01, (len(DATES), len(IDS)))
    quoted = pd.DataFrame(rng.uniform(40, 200, len(IDS)) * np.exp(steps.cumsum(0)), DATES, IDS)
    moves = np.exp(rng.normal(0, 0.003, (len(DATES), 2)).cumsum(0))
    rates = pd.DataFrame([1.25, 0.009] * moves, DATES, ["EUR", "JPY"])
    quoted.loc[: DATES[RUN - 10], IDS[3]] = np.nan  # a young stock, which needs its proxy
    options = [{}, {"proxies": "sector"}, {"horizon": [1, 3]}][rng.integers(3)]
    held = {series: int(rng.integers(100, 900)) for series in IDS[:3]}
    return Fund(quoted, rates, options, statements={0: held})


def night(fund, rng, path):
    """Let some things happen to the fund, and give the archive the night's files."""

    def happens(chance=0.25):
        return rng.random() < chance

    last, fund.days = fund.days - 1, fund.days + int(rng.integers(1, 4))
    today, held, events, story = fund.days - 1, fund.shares(last), [], []
    alive = [series for series in dict.fromkeys([*held, *IDS[3:8]]) if series not in fund.ended]
    first, split, delisted, renamed = last - int(rng.integers(1, 6)), *rng.permutation(alive)[:3]
    adjusted_for, news, in_file = [], {}, dict(fund.names)

    if happens(0.4) and not any(series == split for series, _, _ in fund.splits):
        day, ratio = int(rng.integers(last + 1, today + 1)), float(rng.choice([2, 4, 1.5, 0.2]))
        how = rng.choice(["declared", "adjusted", "undeclared"])
        # No file says on which of several new days an undeclared split fell.
        fund.splits.append((split, last + 1 if how == "undeclared" else day, ratio))
        fund.quoted.loc[DATES[fund.splits[-1][1]] :, split] /= ratio
        adjusted_for = [] if how == "declared" else fund.splits[-1:]
        events += [] if how == "undeclared" else [fund.events(fund.splits[-1:])]
        story.append((how, *fund.splits[-1]))
        if how == "undeclared":
            fund.undeclared.append(fund.splits[-1])
    if happens() and len(fund.ended) < 2 and delisted != IDS[3]:
        fund.quoted.loc[DATES[last + 1] :, delisted] = np.nan
        fund.ended.add(delisted)
        story.append(("delisted", delisted))
    if happens():
        name = fund.names.get(renamed, renamed)
        fund.names[renamed] = f"{name}N"
        events.append(pd.DataFrame({"asset": [name], "date": DATES[today], "new_name": f"{name}N"}))
        story.append(("renamed", renamed))

    if happens(0.5):
        day = last - int(rng.integers(1, 4)) if happens(0.3) else today
        traded = {s: n + int(rng.integers(1, 99)) for s, n in fund.shares(day).items()}
        if happens(0.5) and day == today:
            bought, first = rng.choice([s for s in IDS[3:8] if s not in fund.ended]), 0
            traded[bought] = traded.get(bought, 0) + 500
        news["positions"], news["restate"] = (
            fund.book(traded, day if day < today else None),
            happens(0.5),
        )
        if day < today and not news["restate"]:
            fund.statements[last] = Fund.shares(
                Fund(None, None, {}, splits=fund.splits, statements={day: traded}), last
            )
        else:
            fund.statements = {d: x for d, x in fund.statements.items() if d < day} | {day: traded}
        story.append(("positions", day - today, news["restate"], first))
    elif happens(0.5):  # the last statement is sent once more, though it may precede a split
        stale = fund.statements[max(fund.statements)]
        news["positions"] = fund.book(stale)
        story.append("the same positions")

    # A vendor's file that has been adjusted for an undeclared split stays so.
    adjusted_for = list(dict.fromkeys([*adjusted_for, *fund.undeclared]))
    prices = fund.labelled(fund.adjusted(adjusted_for)[first:]).reset_coords(drop=True)
    if fund.names == in_file and in_file and happens():
        prices = prices.assign_coords(asset=IDS)
        story.append("the first names")
    news |= {"events": pd.concat(events) if events else None}
    rates = fund.rates[first : fund.days]
    if happens():
        inverted, policy = rates.copy(), rng.choice(["hold", "mark"])
        inverted.iloc[-1, 0] = 1 / inverted.iloc[-1, 0]
        done = pv.update(path, prices, exchange_rates=inverted, on_suspect=policy, **news)
        assert ["EUR", policy == "hold"] in done.suspects[["asset", "held"]].values.tolist()
        news = {"restate": policy == "mark"}
        story.append(("inverted", policy))
    return pv.update(path, prices, exchange_rates=rates, **news), story


def assert_is_full_run(fund, path, story):
    found = stored(path)
    expected = fund.full_run(uncovered=found.attrs["uncovered"])
    np.testing.assert_equal(found.attrs, expected.attrs)
    for name, array in expected.items():
        if array.dtype.kind == "f":
            np.testing.assert_allclose(found[name], array, 1e-8, 1e-9, err_msg=f"{name} {story}")
        else:
            np.testing.assert_array_equal(found[name], array, err_msg=f"{name} {story}")


def run_nights(seed, path, nights):
    rng = np.random.default_rng(seed)
    fund, earlier, stories = new_fund(rng), [], []
    pv.save(fund.full_run(), path)
    for _ in range(nights):
        if earlier and rng.random() < 0.2:
            fund, before = earlier.pop()
            pv.rollback(path, to=DATES[fund.days - 1])
            xr.testing.assert_identical(stored(path), before)
            stories.append("rollback")
            continue
        earlier.append((copy.deepcopy(fund), stored(path)))
        done, story = night(fund, rng, path)
        stories.append(story)
        # With so few scenarios, a good fortnight leaves no loss at that level.
        assert done.tomorrow["status"].isin(["ok", "var_not_positive"]).all(), stories
        assert_is_full_run(fund, path, stories)
    pv.verify(path)


@pytest.mark.parametrize("seed", range(2))
def test_random_nights_are_a_full_run(seed, tmp_path):
    run_nights(seed, tmp_path, 4)


if __name__ == "__main__":
    import traceback

    warnings.simplefilter("ignore", pv.DataWarning)
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        with tempfile.TemporaryDirectory() as folder:
            try:
                run_nights(seed, Path(folder, ["book", "book.nc"][seed % 5 == 4]), 10)
                print(seed, "passed", flush=True)
            except Exception:
                print(seed, traceback.format_exc(limit=-6), flush=True)
