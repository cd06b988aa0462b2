"""Reading against pandas.read_csv, the memory of a long table, and the cost of the checks."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import panelvar as pv

from .commands import python
from .timing import Options, best_times, show

_READ = "import sys, panelvar; panelvar.read_prices(sys.argv[1])"


def run(options: Options) -> None:
    with tempfile.TemporaryDirectory() as folder:
        wide, long = Path(folder, "wide.csv"), Path(folder, "long.csv")
        if options.prices.exists():
            _against_pandas(options.prices.name, options.prices)
            pv.read_prices(options.prices).to_pandas().T.to_csv(wide)
        else:
            _walks(510, 4277).to_csv(wide)
        _against_pandas("a wide table, not compressed", wide)
        panel = pv.read_prices(wide)
        reading, checking = best_times(
            partial(pv.read_prices, wide), partial(pv.check_prices, panel)
        )
        show(
            "check_prices / read_prices, on that table", checking / reading, "", f"{checking:.2f} s"
        )
        _walks(1, 9000).to_csv(wide)
        _against_pandas("one asset over 9,000 days", wide)
        _walks(500, 4000).stack().rename("close").rename_axis(["date", "ticker"]).to_csv(long)
        _against_pandas("a long table of 2 million rows and 3 columns", long)
        ours, theirs = best_times(partial(pv.read_prices, long), partial(_pivoted, long))
        show("the same, with pandas also parsing the dates and pivoting", ours / theirs)
        _write_long(long, assets=2000, days=5000)
        _against_pandas("a long table of 10 million rows and 7 columns", long, repeats=1)
        peak = python("-c", _READ, long).peak_bytes
        print(f"peak memory of that, imports included: {peak / 2**30:.2f} GB  (aim: 2)")


def _against_pandas(what: str, path: Path, repeats: int = 5) -> None:
    jobs = partial(pv.read_prices, path), partial(pd.read_csv, path)
    ours, theirs = best_times(*jobs, repeats=repeats)
    show(f"read_prices / pandas.read_csv, {what}", ours / theirs, "at most 1.5", f"{ours:.3f} s")


def _pivoted(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, parse_dates=["date"])
    return table.pivot(index="ticker", columns="date", values="close")


def _walks(assets: int, days: int, seed: int = 0) -> pd.DataFrame:
    steps = np.random.default_rng(seed).normal(0, 0.01, (days, assets))
    dates = pd.bdate_range("1990-01-01", periods=days, name="date")
    names = [f"S{seed}_{number}" for number in range(assets)]
    return pd.DataFrame((100 * np.exp(steps.cumsum(axis=0))).round(4), dates, names)


def _write_long(path: Path, assets: int, days: int, batch: int = 100) -> None:
    with path.open("wb") as stream:
        stream.write(b"date,ticker,open,high,low,close,volume\n")
        for seed in range(assets // batch):
            prices = _walks(batch, days, seed)
            close = prices.to_numpy().T.ravel()
            dates = np.tile(prices.index.to_numpy("M8[D]"), batch)
            columns = [dates, prices.columns.repeat(days), *[close] * 4, (close * 1e4).astype(int)]
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            pyarrow.csv.write_csv(pa.table(columns, names=list("abcdefg")), stream, options)
