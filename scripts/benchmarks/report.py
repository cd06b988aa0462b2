"""The report's size, and the peak memory of the command that writes it."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import show

SIZES, DAYS = (1_000, 10_000), 2_500

# In a process of its own: a child's peak memory starts from that of its parent.
_ARCHIVE = """
import sys
import panelvar as pv

returns = pv.simulate.market(assets=int(sys.argv[1]), days=int(sys.argv[2]))["returns"]
pv.save(pv.forecast(returns, ["hs250", "jumping", "adaptive"]), sys.argv[3])
"""


def run(prices: Path) -> None:
    (small_peak, small_time), (large_peak, large_time) = (_measure(assets) for assets in SIZES)
    growth = f"from {SIZES[0]:,} to {SIZES[1]:,} assets"
    show(f"peak memory {growth}", large_peak / small_peak)
    show(f"time {growth}", large_time / small_time)


def _measure(assets: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        archive, page = Path(folder, "risk"), Path(folder, "report.html")
        _peak_megabytes("-c", _ARCHIVE, assets, DAYS, archive)
        start = time.perf_counter()
        peak = _peak_megabytes("-m", "panelvar", "report", archive, "-o", page, "--threads", 2)
        seconds = time.perf_counter() - start
        print(
            f"{assets:,} assets, {DAYS:,} days, 3 models: a page of "
            f"{page.stat().st_size / 1e6:.1f} MB (aim: under 15), {peak:.0f} MB at the peak, "
            f"{seconds:.0f} s",
            flush=True,
        )
    return peak, seconds


def _peak_megabytes(*words: object) -> float:
    """Run Python, and give its largest resident size."""
    command = [sys.executable, *map(str, words)]
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdout=log, stderr=log) as child,
    ):
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            log.seek(0)
            raise RuntimeError(log.read().decode())
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
