"""What `panelvar run` costs on real files, with one thread: CPU time, memory and disk."""

import tempfile
import time
from pathlib import Path

import panelvar as pv
from benchmarks.commands import command
from benchmarks.timing import Options, on_one_core, show
from panelvar._cli.flags import RUN_MODELS

YEAR, FEW_ASSETS, FEW_DAYS = 250, 30, 400


@on_one_core()
def run(options: Options) -> None:
    large = options.market("us_large")
    bars = pv.read_bars(large)
    with tempfile.TemporaryDirectory() as folder:
        tiny = Path(folder, "tiny.parquet")
        few = bars.dropna("asset").isel(asset=slice(FEW_ASSETS), time=slice(FEW_DAYS))
        few.to_dataframe().rename(columns={"price": "close"}).reset_index().to_parquet(tiny)
        command("run", tiny, "-o", Path(folder, "compiled"))
        start_up = _run(f"{FEW_ASSETS} stocks over {FEW_DAYS} days, which is start-up", tiny)
    start = str(bars["time"][-YEAR].dt.date.item())
    recent = _run(f"{large.name} from {start}", large, "--start", start)
    full = _run(large.name, large)
    ratio = (recent - start_up) / (full - start_up)
    show(f"the last {YEAR} days / the full run, start-up aside", ratio, "at most 1/6")

    returns = pv.log_returns(pv.read_prices(options.prices))
    models = RUN_MODELS.split(",")
    pv.forecast(returns[:FEW_ASSETS, :FEW_DAYS], models, market="auto")
    began = time.process_time()
    pv.forecast(returns, models, market="auto")
    bare = time.process_time() - began
    whole = _run(options.prices.name, options.prices)
    show("the command / its bare forecast call", whole / bare, "at most 1.3", f"{bare:.1f} s")


def _run(title: str, prices: Path, *flags: str) -> float:
    """Print what a run costs, and give its CPU time."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "risk")
        cost = command("run", prices, "-o", archive, "--threads", 1, *flags)
        size = sum(file.stat().st_size for file in archive.rglob("*.nc"))
    print(
        f"{title}: {cost.cpu_seconds:.1f} s of CPU, {cost.peak_bytes / 1e6:.0f} MB at the peak, "
        f"{size / 1e6:.0f} MB written",
        flush=True,
    )
    return cost.cpu_seconds
