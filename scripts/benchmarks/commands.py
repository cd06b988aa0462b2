"""What a program costs, from its start to its end."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
ATTENTION = 4  # the exit code of a night that went through, and found something to look at

# A child's peak memory starts from its parent's, so a small go-between starts the command.
_MEASURE = """
import resource, subprocess, sys
done = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(done.returncode)
"""


@dataclass(frozen=True, order=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_bytes: int

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.cpu_seconds:.1f} s of CPU"


def command(*words: object, folder: Path | None = None, source: Path = ROOT) -> Cost:
    return python("-m", "panelvar", *words, folder=folder, source=source)


def python(*words: object, folder: Path | None = None, source: Path = ROOT) -> Cost:
    """Run Python in `folder`, on the revision of panelvar that lies in `source`."""
    environment = {**os.environ, "PYTHONPATH": str(source.resolve())}
    line = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, words)]
    os.sync()  # or it waits for the disk to take what an earlier step wrote
    start = time.perf_counter()
    done = subprocess.run(
        line, capture_output=True, text=True, cwd=folder, env=environment, check=False
    )
    seconds = time.perf_counter() - start
    if done.returncode not in (0, ATTENTION):
        raise RuntimeError(done.stderr)
    cpu_seconds, peak = done.stdout.split()
    return Cost(seconds, float(cpu_seconds), int(peak))


def least_costs(*jobs: Callable[[], Cost], repeats: int) -> list[Cost]:
    """Each job's quickest run. They take turns."""
    rounds = [[job() for job in jobs] for _ in range(repeats)]
    return [min(costs) for costs in zip(*rounds, strict=True)]
