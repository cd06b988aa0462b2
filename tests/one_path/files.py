"""A small market as a vendor quotes it, with a split, dividends, a rename and bad prints."""

import json
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import panelvar as pv
from panelvar._cli.main import main
from tests.archive.support import stored

DATES = pd.bdate_range("2020-01-01", periods=300, name="date")
NAMES = ["A", "B", "OLD", "D"]
RENAMED_ON, BAD_PRINT = DATES[200], DATES[290]
EVENTS = pd.DataFrame(
    [
        ("A", DATES[270], 2, 0, ""),
        ("OLD", DATES[150], 3, 0, ""),
        ("OLD", RENAMED_ON, 1, 0, "NEW"),
        ("B", DATES[100], 1, 0.5, ""),
        ("B", DATES[-4], 1, 0.7, ""),
        ("B", DATES[-1], 1, 0.3, ""),
        ("D", DATES[-2], 3, 0, ""),
    ],
    columns=["asset", "date", "split_ratio", "dividend", "new_name"],
)
MASK = pd.DataFrame({"asset": "B", "date": [BAD_PRINT, DATES[-2]]})
SHARES = pd.DataFrame({"asset": ["A", "B", "NEW"], "quantity": [100, -50, 70], "date": DATES[5]})
CALENDAR = pd.DataFrame({"asset": "OLD", "date": DATES[[40, 105, 170, 235]], "timing": "BMO"})
REPAIRS = {"events": "events.csv", "mask": "mask.csv"}
FLAGS = "--events events.csv --mask mask.csv"


@cache
def bars():
    """A long table of bars as they were quoted."""
    rng = np.random.default_rng(0)
    close = pd.DataFrame(100 * np.exp(rng.normal(0, 0.01, (300, 4)).cumsum(axis=0)), DATES, NAMES)
    shares = close * 0 + 1
    for name, date, ratio in EVENTS.iloc[:, :3].itertuples(index=False):
        shares.loc[date:, name] *= ratio
    close /= shares
    close.loc[MASK["date"], "B"] *= 1.2
    table = close.rename_axis(columns="asset").stack().to_frame("close")
    for name, side in (("open", 0.3), ("high", 1), ("low", -1)):
        table[name] = table["close"] * (1 + side * rng.uniform(0.004, 0.01, len(table)))
    table["volume"] = rng.integers(1000, 5000, len(table)) * shares.to_numpy().ravel()
    table = table.round(3).reset_index()
    table.loc[(table["asset"] == "OLD") & (table["date"] >= RENAMED_ON), "asset"] = "NEW"
    return table


def write_files():
    """`all.csv` is the whole history, `past.csv` lacks three days, and `night.csv` has six."""
    table = bars()
    tables = {"all": table, "past": table[table["date"] < DATES[-3]]}
    tables["night"] = table[table["date"] >= DATES[-6]]
    tables |= {"events": EVENTS, "mask": MASK, "shares": SHARES, "calendar": CALENDAR}
    for name, rows in tables.items():
        rows.to_csv(f"{name}.csv", index=False)


def add_stray(path, date="2061-03-01"):
    with Path(path).open("a") as file:
        file.write(f"{date},A,51.0,50.5,52.0,50.0,2000\n")


def command(line, code=0):
    assert main(line.split()) == code


def table_in(data, name):
    return pd.DataFrame(json.loads(data.attrs[name]))


def kept_repairs(path):
    table = xr.load_dataset(path, group="table_repairs")
    return table[["name", "action", "date"]].to_dataframe()


def assert_same_archives(found, expected):
    """Compare the results, and all but the time of each commit."""
    xr.testing.assert_identical(stored(found), stored(expected))
    pd.testing.assert_frame_equal(*(pv.history(p).drop(columns="time") for p in (found, expected)))


@contextmanager
def unwarned():
    with warnings.catch_warnings(action="ignore", category=pv.DataWarning):
        yield
