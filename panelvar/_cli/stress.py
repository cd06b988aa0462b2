"""`panelvar stress`: what a book would lose in past periods, or under shocks."""

from __future__ import annotations

import argparse
import re
from typing import TYPE_CHECKING, Any

from panelvar._cli.cluster import computing, positive_integer
from panelvar._cli.progress import tell
from panelvar._cli.reading import load_returns
from panelvar._errors import InputError

if TYPE_CHECKING:
    from panelvar._portfolio.shocks import Shock

# A name may hold commas and equals signs, as in "Oil, Gas" and "CL=F"; a size holds neither.
_SHOCK = re.compile(r"\s*(.+?)\s*=\s*([-+\N{MINUS SIGN}]?[\d.]+\s*(?:%|bps?)?)\s*(?:,|$)", re.I)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    from panelvar._cli.portfolio import add_position_arguments

    add_scenario_arguments(parser)
    add_position_arguments(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="also write the result, such as stress.nc")
    add("--top", type=positive_integer, default=5, metavar="N", help="rows to list (default: 5)")
    add(
        "--max-gap",
        type=positive_integer,
        default=14,
        metavar="DAYS",
        help="a return across more calendar days than this is missing (default: 14)",
    )


def add_scenario_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that `scenarios_from` looks at, and `--others`."""
    add = parser.add_argument_group("stresses (by default, the book's worst periods)").add_argument
    add(
        "--replay",
        action="append",
        default=[],
        type=_replay,
        metavar="[LABEL=]FROM:TO",
        help="a past period, from close to close; may be repeated",
    )
    add(
        "--shock",
        action="append",
        default=[],
        type=_shock,
        metavar="NAME=SIZE[,...]",
        help="series, sectors or currencies that move together, such as 'SPY=-20%%,10 Yr=+100bp'; "
        "each use of the flag is one scenario",
    )
    add(
        "--others",
        choices=["follow", "stay"],
        default="follow",
        help="whether the series that a shock does not name follow it by regression (the default)",
    )


def scenarios_from(arguments: argparse.Namespace) -> dict[str, slice | Shock] | None:
    scenarios: dict[str, slice | Shock] = {}
    for name, scenario in (*arguments.replay, *arguments.shock):
        if name in scenarios:
            raise InputError(f"two scenarios are named {name!r}")
        scenarios[name] = scenario
    return scenarios or None


def run(arguments: argparse.Namespace) -> int:
    from panelvar._archive.transaction import check_target
    from panelvar._cli.portfolio import book_arguments
    from panelvar._portfolio.stress import stress_test
    from panelvar._report import terminal
    from panelvar._update.saving import save

    scenarios = scenarios_from(arguments)
    if arguments.output:
        check_target(arguments.output, overwrite=False)
    with computing(arguments):
        book: dict[str, Any] = book_arguments(arguments) | {"max_gap": arguments.max_gap}
        returns = load_returns(arguments.prices, arguments, check=True)
        stresses = stress_test(returns, scenarios=scenarios, others=arguments.others, **book)
        if arguments.output:
            save(stresses, arguments.output)
            tell(f"Wrote {arguments.output}")
    print(terminal.stresses(stresses, arguments.top))
    return 0


def _replay(text: str) -> tuple[str, slice]:
    label, _, period = text.rpartition("=")
    if len(ends := [end.strip() or None for end in period.split(":")]) != 2:
        raise argparse.ArgumentTypeError(f"write it as 2020-02-19:2020-03-23; got {text!r}")
    return label.strip() or period.strip(), slice(*ends)


def _shock(text: str) -> tuple[str, Shock]:
    pairs = _SHOCK.findall(text)
    if not pairs or _SHOCK.sub("", text).strip() or len(dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError(
            f"write it as SPY=-20% or 'SPY=-20%,10 Yr=+100bp', with each name once; got {text!r}"
        )
    return text.strip(), dict(pairs)
