"""Show that a change moved no figure: run the commands on real, dirty data under two revisions.

    git worktree add ../release 4f0f4ea
    python scripts/compare_revisions.py record ../before --source ../release
    python scripts/compare_revisions.py record ../after
    python scripts/compare_revisions.py compare ../before ../after

`compare` lists each stored value that is not the same bit for bit, and each exit code, and gives
the ratio of CPU times. A value that is only stored in a wider type, as `quality` is since format 3,
counts as the same. With `--text` it also shows how the printed output differs.
"""

import argparse
import difflib
import json
import os
import pickle
import resource
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

ROOT = Path(__file__).resolve().parents[1]
YOUNG, ENDED = ["ABBV", "ALLE", "NWSA"], ["ALTR"]
YIELDS = ["2 Yr", "10 Yr"]

_STOCKS = "quoted.csv --events events.csv --metadata sectors.csv"
_MIXED = (
    "mixed.csv --absolute '2 Yr,10 Yr,WTI' --positions mixed_book.csv --base-currency USD "
    "--exchange-rates rates.csv --rates-quote units_per_base --amounts-in base"
)
JOBS = {
    "demo": ["demo -o demo"],
    "stocks": [
        f"check {_STOCKS} -o findings.csv",
        f"run {_STOCKS} --announcements earnings.csv -o stocks/ --chunk-size 16",
        "update stocks/ quoted_night.csv --events night_events.csv --json night.json",
        "export stocks/ -o tomorrow.csv",
        "backtest stocks/",
        "report stocks/ -o stocks.html",
        "verify stocks/",
    ],
    "bars": [
        "run bars.parquet -o bars.nc --models hs250,gjr,pooled --horizon 10 --paths 500",
        "update bars.nc bars_night.parquet",
        "rollback bars.nc",
        "update bars.nc bars_night.parquet",
    ],
    "amounts": [
        f"portfolio {_STOCKS} --positions amounts.csv --hierarchy desk,sector -o amounts/ "
        "--limits limits.csv",
        "update amounts/ quoted_night.csv --events night_events.csv --limits limits.csv",
        "report amounts/ -o amounts.html",
        f"stress {_STOCKS} --positions amounts.csv --hierarchy desk -o worst.nc",
        f"portfolio {_STOCKS} --positions amounts.csv --trades trades.csv --models pooled",
    ],
    "shares": [
        f"portfolio {_STOCKS} --positions shares.csv --models ewma,pooled --horizon 10 "
        "--paths 500 --leave-out -o shares.nc",
        "update shares.nc quoted_night.csv --events night_events.csv --positions new_shares.csv",
        "export shares.nc -o shares_tomorrow.csv",
    ],
    "mixed": [
        f"portfolio {_MIXED} --hierarchy desk -o mixed/",
        "update mixed/ mixed_night.csv --exchange-rates rates.csv",
        f"stress {_MIXED} --replay 2011-07-22:2011-08-10 --shock '10 Yr=+100bp,JPY=-5%' "
        "-o shocks.nc",
    ],
}

# Run by the revision itself, since only it is sure to read its own format.
_OPEN_ARCHIVES = """
import pathlib, pickle, panelvar as pv
for path in [*pathlib.Path().rglob("*.nc"), *pathlib.Path().glob("*/manifest.json")]:
    path = path.parent if path.suffix == ".json" else path
    if not any((folder / "manifest.json").exists() for folder in path.parents):
        values = pv.open_archive(path).compute().to_dict(data="array")
        pathlib.Path(f"{path}.pickle").write_bytes(pickle.dumps(values))
"""


def write_inputs(data: Path, folder: Path) -> None:
    """Cut the real files to a size that runs in a few minutes, with a last week apart."""

    def read(name: str) -> pd.DataFrame:
        table = pd.read_csv(data / name, index_col=0, na_values="N/A")
        dates = pd.to_datetime(table.index, format="mixed").rename("date")
        return table.set_axis(dates).sort_index().loc["2008":"2016-06-30"]

    def write_with_night(table: pd.DataFrame, name: str) -> None:
        table[:-3].to_csv(folder / f"{name}.csv")
        table[-6:].to_csv(folder / f"{name}_night.csv")

    quoted = read("sp500_unadjusted.csv.gz")
    old = [name for name in quoted.columns[::11] if quoted[name].notna().all()] + ["AAPL", "V"]
    names = sorted({*old, *YOUNG, *ENDED})
    write_with_night(quoted[names], "quoted")
    events = pd.read_csv(data / "sp500_events.csv.gz", parse_dates=["date"])
    events = events[events["asset"].isin(names) & events["date"].between("2008", "2016-06-30")]
    is_new = events["date"] > quoted.index[-4]
    events[~is_new].to_csv(folder / "events.csv", index=False)
    events[events["date"] > "2016-06"].to_csv(folder / "night_events.csv", index=False)
    shutil.copyfile(data / "sp500_sectors.csv", folder / "sectors.csv")
    earnings = pd.read_csv(data / "us_earnings.csv")
    earnings[earnings["asset"].isin(names)].to_csv(folder / "earnings.csv", index=False)

    bars = pd.read_parquet(data / "markets" / "us_broad.parquet")
    bars = bars[bars["asset"].isin(sorted(set(bars["asset"]))[::6])]
    dates = np.sort(bars["date"].unique())
    bars[bars["date"].between(dates[-1800], dates[-4])].to_parquet(folder / "bars.parquet")
    bars[bars["date"] >= dates[-6]].to_parquet(folder / "bars_night.parquet")

    mixed = read("sp500_adjusted.csv.gz")[old[:8]].join(read("us_treasury_yields.csv")[YIELDS])
    write_with_night(mixed.assign(WTI=read("wti.csv")["Price"]), "mixed")
    read("ecb_fx.csv")[["USD", "JPY", "GBP", "CHF"]].to_csv(folder / "rates.csv")
    write_books(old, folder)


def write_books(old: list[str], folder: Path) -> None:
    def write(name: str, **columns: object) -> None:
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)

    held = [*old[-14:], *YOUNG[:2]]
    sizes = np.random.default_rng(0).integers(-4, 10, len(held)) * 1000 + 500
    write("amounts", asset=held, amount=sizes * 100, desk=["Value", "Growth"] * 8, portfolio="Fund")
    write("trades", asset=held[:2], amount=[-2e5, 3e5], portfolio="Value/Fund")
    write("limits", node=["total", "Value"], measure=["VaR", "stress"], level=[0.99, ""], limit=2e5)
    dated = ["AAPL", "V", ENDED[0], YOUNG[0], old[0]] * 2
    write("shares", date=np.repeat(["2013-06-28", "2015-01-30"], 5), asset=dated, shares=sizes[:10])
    write("new_shares", asset=["AAPL", old[1]], shares=[7000, -1500])
    (folder / "mixed_book.csv").write_text(
        "portfolio,desk,asset,amount,quantity,multiplier,delta,gamma,dv01,unit,currency\n"
        f"Fund,Stocks,{old[0]},1000000,,,,,,,USD\n"
        f"Fund,Stocks,{old[1]},-400000,,,,,,,JPY\n"
        f"Fund,Stocks,{old[2]},,9000,,,,,,GBP\n"
        f"Fund,Stocks,{old[3]},,50,100,0.4,0.03,,,USD\n"
        "Fund,Macro,10 Yr,,,,,,900,percent,USD\n"
        "Fund,Macro,2 Yr,,,,,,-600,percent,USD\n"
        "Fund,Macro,WTI,,12,1000,,,,,USD\n"
        "Fund,Macro,CHF,250000,,,,,,,CHF\n"
    )


def record(folder: Path, source: Path, data: Path, jobs: list[str]) -> None:
    environment = os.environ | {"PYTHONPATH": str(source.resolve()), "COLUMNS": "100"}
    for job in jobs:
        place = folder / job
        shutil.rmtree(place, ignore_errors=True)
        place.mkdir(parents=True)
        write_inputs(data, place)
        steps = {}
        for number, line in enumerate(JOBS[job], 1):
            words = [sys.executable, "-m", "panelvar", *shlex.split(line)]
            before = cpu_seconds_of_children()
            done = subprocess.run(words, cwd=place, env=environment, capture_output=True, text=True)
            seconds = cpu_seconds_of_children() - before
            step = f"{job} {number}, {line.split()[0]}"
            steps[step] = {"code": done.returncode, "seconds": seconds}
            (place / f"{number}.txt").write_text(done.stdout + done.stderr)
            print(f"{step}: exit code {done.returncode}, {seconds:.1f} s", flush=True)
        (place / "steps").write_text(json.dumps(steps))
        words = [sys.executable, "-c", _OPEN_ARCHIVES]
        subprocess.run(words, cwd=place, env=environment, check=True)


def cpu_seconds_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def differences(before: Path, after: Path, with_text: bool) -> Iterator[str]:
    old_steps, new_steps = (json.loads((side / "steps").read_text()) for side in (before, after))
    for step, old in old_steps.items():
        new = new_steps[step]
        print(f"{step}: {new['seconds'] / old['seconds']:.2f} of {old['seconds']:.1f} s")
        if old["code"] != new["code"]:
            yield f"{step}: the exit code was {old['code']}, and is {new['code']}"
    for path in sorted(before.rglob("*.*")):
        name = path.relative_to(before.parent)
        other = after.parent / name
        if path.suffix not in (".pickle", ".csv", ".txt"):
            continue
        if not other.exists():
            yield f"{name} is gone"
        elif path.suffix == ".pickle":
            old, new = (xr.Dataset.from_dict(pickle.loads(p.read_bytes())) for p in (path, other))
            yield from (f"{name.with_suffix('')}: {change}" for change in changed_values(old, new))
        elif path.suffix == ".csv" and path.read_bytes() != other.read_bytes():
            yield f"{name} differs"
        elif path.suffix == ".txt" and with_text:
            texts = (p.read_text().splitlines() for p in (path, other))
            print(*difflib.unified_diff(*texts, str(name), n=0, lineterm=""), sep="\n")


def changed_values(old: xr.Dataset, new: xr.Dataset) -> Iterator[str]:
    for name, then in old.variables.items():
        now = new.variables.get(name)
        if now is None or now.sizes != then.sizes:
            yield f"{name} is gone, or has another shape"
        elif not now.equals(then):
            is_same = (now == then) | (now.isnull() & then.isnull())
            yield f"{name} differs in {int((~is_same).sum()):,} of {then.size:,} values"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    actions = parser.add_subparsers(dest="action", required=True)
    add = actions.add_parser("record", help="run the jobs, and keep what they give").add_argument
    add("folder", type=Path)
    add("--source", type=Path, default=ROOT, help="the checkout to run (default: this one)")
    add("--data", type=Path, default=ROOT.parent / "shared" / "data")
    add("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    add = actions.add_parser("compare", help="compare the jobs that both have run").add_argument
    add("before", type=Path)
    add("after", type=Path)
    add("--text", action="store_true", help="also show how the printed output differs")
    arguments = parser.parse_args()
    if arguments.action == "record":
        record(arguments.folder, arguments.source, arguments.data, arguments.jobs)
        return 0
    pairs = [(arguments.before / job, arguments.after / job) for job in JOBS]
    pairs = [pair for pair in pairs if all(side.exists() for side in pair)]
    if not pairs:
        parser.error("the two folders have no job in common")
    found = [line for pair in pairs for line in differences(*pair, arguments.text)]
    print("\n".join(found) or "Every figure is the same.")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
