"""Compile the demo's slowest kernels on spare cores. The demo then finds them in the cache."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# For each spare core. The demo itself reaches `jumping` first, so a lone helper leaves that to it.
_JOBS = (("pooled", "book"), ("jumping",), ("book",))
_PROGRAM = f"""
import gc, sys
gc.disable()
sys.path.insert(0, sys.argv[1])
from {__name__} import compile_for
compile_for(sys.argv[2:])
"""


@contextmanager
def compiling_on_spare_cores() -> Iterator[None]:
    """Run other processes that compile kernels into the cache, until the block ends.

    One that fails or lags does no harm, since what the cache lacks is compiled as usual.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ExitStack() as stack:
        for jobs in _JOBS[: (cores or 1) - 1]:
            line = [sys.executable, "-P", "-c", _PROGRAM, str(Path(__file__).parents[2]), *jobs]
            with suppress(OSError):
                helper = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT)
                stack.callback(helper.wait)
                stack.callback(helper.kill)
        yield


def compile_for(jobs: Sequence[str]) -> None:
    """Compile the kernels of some models, or of a `book`, by running them on a tiny panel."""
    import numpy as np
    import pandas as pd

    from panelvar import backtest, forecast, portfolio_risk

    returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (360, 2)), columns=["A", "B"])
    for job in jobs:
        if job == "book":
            portfolio_risk(returns, {"A": 1, "B": 1}, "adaptive")
        else:
            backtest(forecast(returns, job), tests="conditional_coverage")
