"""Large universes: growth in time and memory, processes, the graph, and the daily update.

The full size needs 1 GB of temporary space.
"""

import os
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

import cloudpickle
import numpy as np
import xarray as xr

import panelvar as pv
from benchmarks.commands import Cost, command, least_costs
from benchmarks.timing import Options, best_times, show
from panelvar._archive.blocks import usual_block_size
from panelvar._panel.chunks import map_chunks_lazily

DAYS, SIX_YEARS, SEVENTEEN_YEARS = 5000, 1500, 4277
MODELS = ["hs250", "jumping", "adaptive"]


def run(options: Options) -> None:
    for section in (growth, processes, graph, one_day, many_days):
        with tempfile.TemporaryDirectory() as folder:
            section(Path(folder), options)


def growth(folder: Path, options: Options) -> None:
    """`panelvar run` on two threads: reading, checks, forecasts, archive and backtest."""
    command("run", price_file(folder, 40, 600), "-o", folder / "compiled")
    costs = []
    for assets in (options.scaled(160), options.scaled(1600)):
        costs.append(
            command(
                "run", price_file(folder, assets, SIX_YEARS), "-o", folder / "a", "--threads", 2
            )
        )
        size = sum(file.stat().st_size for file in (folder / "a").rglob("*.nc"))
        print(f"{assets:,} assets: {costs[-1]}, {size / 1e9:.2f} GB written")
        shutil.rmtree(folder / "a")
    few, many = costs
    show("time, for ten times the assets", many.seconds / few.seconds, "at most 11×")
    peaks = f"{few.peak_bytes / 1e6:.0f} and {many.peak_bytes / 1e6:.0f} MB"
    show("peak memory", many.peak_bytes / few.peak_bytes, "", peaks)


def processes(folder: Path, options: Options) -> None:
    prices = price_file(folder, options.scaled(200), DAYS)
    jobs = (partial(fresh_run, prices, folder / "a", "--workers", count) for count in (1, 2))
    one, two = least_costs(*jobs, repeats=1)
    detail = f"{one.seconds:.1f} s and {two.seconds:.1f} s, with their start"
    show("two worker processes against one", one.seconds / two.seconds, "", detail)


def graph(folder: Path, options: Options) -> None:
    assets = options.scaled(100_000)
    start = time.perf_counter()
    market = pv.simulate.market(assets=assets, days=DAYS, chunk_size=usual_block_size(assets, DAYS))
    activity = xr.DataArray(np.ones(DAYS), {"time": market["time"]}, "time")
    risk = pv.forecast(market["returns"], MODELS, market=activity)
    tasks = dict(map_chunks_lazily(print, risk)[0].dask)
    seconds = time.perf_counter() - start
    print(
        f"graph to forecast and write {assets:,} assets: {seconds:.1f} s, {len(tasks):,} tasks, "
        f"{len(cloudpickle.dumps(tasks)) / 1e6:.0f} MB pickled, for {risk.nbytes / 1e9:.0f} GB"
    )


def one_day(folder: Path, options: Options) -> None:
    assets, archive = options.scaled(240), folder / "archive"
    prices = simulated_prices(assets, SEVENTEEN_YEARS + 1)
    for name, days in {"old": slice(-1), "week": slice(-5, None), "all": slice(None)}.items():
        prices.isel(time=days).to_netcdf(folder / f"{name}.nc")
    files = {"week.nc": "the last five days", "all.nc": "the whole history"}
    full, *updates = least_costs(
        partial(fresh_run, folder / "old.nc", archive),
        *(partial(update_of_a_copy, archive, folder / name) for name in files),
        repeats=1,
    )
    print(f"full run on {assets:,} assets: {full}")
    for given, cost in zip(files.values(), updates, strict=True):
        detail = f"{cost}, which is {cost.cpu_seconds / full.cpu_seconds:.2f}× the CPU time"
        show(f"one new day, from {given}", cost.seconds / full.seconds, "", detail)


def many_days(folder: Path, options: Options, nights: int = 20) -> None:
    prices = simulated_prices(100, SEVENTEEN_YEARS).compute()
    pv.save(
        pv.forecast(pv.log_returns(prices[:, :-nights].chunk(asset=50)), MODELS), folder / "old"
    )
    for stop in range(SEVENTEEN_YEARS - nights, SEVENTEEN_YEARS):
        pv.update(folder / "old", prices[:, stop - 4 : stop + 1])
    pv.save(pv.open_archive(folder / "old"), folder / "fresh")
    readings = {"all": {}, "one asset": {"asset": 7}, "one day": {"time": -1}}
    for what, selection in readings.items():
        old, fresh = best_times(
            *(
                lambda name=name, only=selection: pv.open_archive(folder / name).isel(only).load()
                for name in ("old", "fresh")
            )
        )
        show(f"opening and reading {what} after {nights} updates", old / fresh, "at most 2×")


def fresh_run(prices: Path, archive: Path, *options: object) -> Cost:
    shutil.rmtree(archive, ignore_errors=True)
    return command("run", prices, "-o", archive, *options)


def update_of_a_copy(archive: Path, prices: Path) -> Cost:
    """An update changes no file in place, so links will do for the copy."""
    copy = shutil.copytree(archive, archive.with_name("copy"), copy_function=os.link)
    cost = command("update", copy, prices)
    shutil.rmtree(copy)
    return cost


def simulated_prices(assets: int, days: int) -> xr.DataArray:
    returns = pv.simulate.market(assets=assets, days=days, chunk_size=100)["returns"]
    prices = (100 * np.exp(returns.cumsum("time"))).where(returns.notnull())
    return prices.rename("close").drop_attrs().reset_coords(drop=True)


def price_file(folder: Path, assets: int, days: int) -> Path:
    path = folder / f"prices-{assets}.nc"
    simulated_prices(assets, days + 1).to_netcdf(path)
    return path
