"""The report's size, and the peak memory of the command that writes it."""

import tempfile
from pathlib import Path

import panelvar as pv
from benchmarks.commands import Cost, command
from benchmarks.timing import Options, show

SIZES, DAYS = (200, 2_000), 600


def run(options: Options) -> None:
    sizes = [options.scaled(assets) for assets in SIZES]
    few, many = map(_measure, sizes)
    growth = f"from {sizes[0]:,} to {sizes[1]:,} assets"
    show(f"peak memory {growth}", many.peak_bytes / few.peak_bytes)
    show(f"time {growth}", many.seconds / few.seconds)


def _measure(assets: int) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        archive, page = Path(folder, "risk"), Path(folder, "report.html")
        returns = pv.simulate.market(assets=assets, days=DAYS)["returns"]
        pv.save(pv.forecast(returns, ["hs250", "jumping", "adaptive"]), archive)
        cost = command("report", archive, "-o", page, "--threads", 2)
        print(
            f"{assets:,} assets, {DAYS:,} days, 3 models: a page of "
            f"{page.stat().st_size / 1e6:.1f} MB (aim: under 15), "
            f"{cost.peak_bytes / 1e6:.0f} MB at the peak, {cost.seconds:.0f} s",
            flush=True,
        )
    return cost
