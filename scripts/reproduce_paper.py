"""Redraw the figures and tables of the Jumping VaR paper, which docs/evidence/paper.md judges."""

import argparse
import sys
from pathlib import Path

NEEDS = {
    "simulations": [],
    "ibm": ["ibm.csv"],
    "normality": ["sp500_unadjusted.csv.gz"],
    "backtests": ["sp500_adjusted.csv.gz"],
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    files = ", ".join(name for names in NEEDS.values() for name in names)
    parser.add_argument("data", type=Path, metavar="DATA_DIR", help=f"the folder with {files}")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("paper_results"),
        help="the folder for the figures and results.md (default: %(default)s)",
    )
    parser.add_argument("--only", nargs="+", choices=NEEDS, help="run these parts alone")
    parser.add_argument(
        "--quick", action="store_true", help="30 paths and 8 stocks, to see that it runs"
    )
    arguments = parser.parse_args()
    arguments.only = [part for part in NEEDS if part in (arguments.only or NEEDS)]
    needed = [name for part in arguments.only for name in NEEDS[part]]
    if absent := [name for name in needed if not (arguments.data / name).is_file()]:
        parser.error(
            f"{arguments.data} has no {', '.join(absent)}; --only simulations needs no files"
        )
    return arguments


def main() -> None:
    arguments = parse_arguments()

    from reproduction import backtests, ibm, normality, simulations
    from reproduction.record import Record

    from panelvar import InputError

    paths, stocks = (30, 8) if arguments.quick else (1000, None)
    files = {part: arguments.data / names[0] for part, names in NEEDS.items() if names}
    parts = {
        "simulations": lambda record: simulations.run(record, paths),
        "ibm": lambda record: ibm.run(record, files["ibm"]),
        "normality": lambda record: normality.run(record, files["normality"], stocks),
        "backtests": lambda record: backtests.run(record, files["backtests"], stocks),
    }
    try:
        record = Record(arguments.output)
        for part in arguments.only:
            print(f"running: {part}", file=sys.stderr, flush=True)
            parts[part](record)
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    print(f"The figures and results.md are in {arguments.output}", file=sys.stderr)


if __name__ == "__main__":
    main()
