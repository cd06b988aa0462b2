"""Measure speed and memory as ratios within one run. docs/evidence/speed.md gives the figures."""

import argparse
import importlib
import os
import pkgutil
import platform
import time
import warnings
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"):
    os.environ[variable] = "1"

HERE = Path(__file__).resolve().parent
SECTIONS = [
    module.name
    for module in pkgutil.iter_modules([str(HERE / "benchmarks")])
    if module.name not in ("commands", "listings", "timing")
]


def describe_machine() -> str:
    import numpy as np
    import pandas as pd

    features = np.show_config(mode="dicts")["SIMD Extensions"]
    vectors = " ".join(features["baseline"] + features.get("found", []))
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, vector features: {vectors}; "
        f"Python {platform.python_version()}, NumPy {np.__version__}, pandas {pd.__version__}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument(
        "--prices",
        type=Path,
        default=HERE.parents[1] / "shared/data/sp500_adjusted.csv.gz",
        help="a wide table of daily stock prices; a simulated market is used if it is absent",
    )
    parser.add_argument(
        "--markets",
        type=Path,
        default=HERE.parents[1] / "shared/data/markets",
        help="a folder with us_broad.parquet and us_large.parquet: long tables of daily bars",
    )
    parser.add_argument("--quick", action="store_true", help="take about a quarter of the assets")
    parser.add_argument("--against", type=Path, help="for whole_market, another revision's folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    from benchmarks.timing import Options

    from panelvar import DataWarning

    warnings.simplefilter("ignore", DataWarning)  # the data are dirty on purpose
    options = Options(arguments.prices, arguments.markets, arguments.quick, arguments.against)
    print(describe_machine())
    began = time.monotonic()
    for name in arguments.sections or SECTIONS:
        print(f"\n== {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").run(options)
        print(f"({(time.monotonic() - began) / 60:.1f} minutes so far)", flush=True)


if __name__ == "__main__":
    main()
