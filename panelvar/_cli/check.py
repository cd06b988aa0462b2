"""`panelvar check`: say what was read from price files, and what looks wrong."""

from __future__ import annotations

import argparse
from pathlib import Path

from panelvar._cli.progress import tell
from panelvar._cli.reading import add_reading_arguments, findings_of, load_bars, load_panel
from panelvar._errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("prices", nargs="+", metavar="PRICES", help="files or folders of prices")
    parser.add_argument(
        "-o",
        "--output",
        metavar="CSV",
        help="write every finding, to edit and pass to --mask; - for stdout",
    )
    parser.add_argument(
        "--top", type=int, default=40, metavar="N", help="how many to show; 0 for all (default: 40)"
    )
    add_reading_arguments(parser, checks=False)


def run(arguments: argparse.Namespace) -> int:
    from panelvar._checks.findings import count_findings
    from panelvar._io.writing import write_csv
    from panelvar._report import terminal

    if arguments.top < 0:
        raise InputError(f"--top must be 0 or more; got {arguments.top}")
    _refuse_to_overwrite_input(arguments)
    as_csv = arguments.output == "-"
    say = tell if as_csv else print
    load = load_panel if arguments.returns else load_bars
    findings = findings_of(load(arguments.prices, arguments, say), arguments)
    say(f"found {count_findings(findings)}")
    if len(findings) and not as_csv:
        print(f"\n{terminal.findings(findings, arguments.top or len(findings))}")
    if arguments.output:
        write_csv(findings, arguments.output)
    if arguments.output and not as_csv:
        tell(f"wrote {arguments.output}: keep the rows that you agree with, and pass it to --mask")
    return 0


def _refuse_to_overwrite_input(arguments: argparse.Namespace) -> None:
    if not arguments.output or not Path(arguments.output).is_file():
        return
    target = Path(arguments.output).resolve()
    for path in filter(
        None, [*arguments.prices, arguments.metadata, arguments.events, arguments.mask]
    ):
        if Path(path).resolve() in (target, *target.parents):
            raise InputError(f"{arguments.output} is among the inputs; write to another file")
