"""The commands on a whole market of 20 million bars, with one thread: CPU time, memory and disk.

The full size needs 20 GB of temporary space. `--against` runs another revision beside this one.
"""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.commands import ROOT, Cost, command
from benchmarks.listings import LISTINGS, write_market
from benchmarks.timing import Options, on_one_core

FEWEST_LISTINGS = 100  # for a small book's 30 positions
JOBS = {
    "run": "run market.parquet -o risk --threads 1",
    "backtest": "backtest risk --threads 1",
    "report": "report risk -o risk.html --threads 1",
    "a night": "update risk night-1.parquet --threads 1",
    "the next night": "update risk night-2.parquet --threads 1",
    "rollback": "rollback risk",
    "check": "check market.parquet",
    "a large book": (
        "portfolio market.parquet --positions book.csv --hierarchy desk,strategy -o book"
        " --threads 1"
    ),
    "its night": "update book night-1.parquet --threads 1",
    "its next night": "update book night-2.parquet --threads 1",
    "a small book": "portfolio market.parquet --positions small-book.csv -o small --threads 1",
}
ARCHIVES = {"run": "risk", "a large book": "book", "a small book": "small"}


@on_one_core()
def run(options: Options) -> None:
    sources = [options.market("us_broad"), options.market("us_large")]
    with tempfile.TemporaryDirectory() as tiny, tempfile.TemporaryDirectory() as whole:
        write_market(sources, Path(tiny), FEWEST_LISTINGS)
        write_market(sources, Path(whole), options.scaled(LISTINGS))
        for source in filter(None, (options.against, ROOT)):
            list(_costs(Path(tiny), source))  # compiles the kernels
            print(source)
            for job, cost, size in _costs(Path(whole), source):
                print(
                    f"  {job}: {cost.cpu_seconds:.1f} s of CPU, {cost.peak_bytes / 1e9:.2f} GB at "
                    f"the peak" + (f", {size / 1e6:,.0f} MB written" if size else ""),
                    flush=True,
                )


def _costs(folder: Path, source: Path) -> Iterator[tuple[str, Cost, int]]:
    for job, words in JOBS.items():
        cost = command(*words.split(), folder=folder, source=source)
        files = (folder / ARCHIVES[job]).rglob("*.*") if job in ARCHIVES else ()
        yield job, cost, sum(file.stat().st_size for file in files)
    for archive in ARCHIVES.values():
        shutil.rmtree(folder / archive)
