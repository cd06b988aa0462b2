"""`--limits`: how much of each limit a book uses."""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from panelvar._cli.progress import tell
from panelvar._cli.stress import add_scenario_arguments, scenarios_from
from panelvar._errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from panelvar._files.tables.risk_limits import Limit

IN_BREACH = 6


def add_limits_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--limits",
        metavar="TABLE",
        help=f"limits on a book's VaR, ES or stress loss; a breach gives exit code {IN_BREACH}",
    )
    add_scenario_arguments(parser)


def load_limits(arguments: argparse.Namespace) -> list[Limit]:
    from panelvar._cli.reading import repairs_dialect
    from panelvar._files.tables.risk_limits import STRESS_LOSS, read_limits

    dialect = repairs_dialect(arguments)
    limits = read_limits(arguments.limits, dialect) if arguments.limits else []
    if scenarios_from(arguments) and not any(limit.measure == STRESS_LOSS for limit in limits):
        raise InputError(
            "here --replay and --shock serve a limit on a stress loss, and --limits gives none; "
            "`panelvar stress` shows stresses"
        )
    return limits


def checked_limits(
    risk: xr.Dataset,
    limits: Sequence[Limit],
    arguments: argparse.Namespace,
    given: Mapping[str, Any],
    previous: xr.Dataset | None = None,
) -> pd.DataFrame:
    """`given` are the arguments of `portfolio_risk`, from which any stresses are computed."""
    from panelvar._files.tables.risk_limits import STRESS_LOSS
    from panelvar._portfolio.limits import limit_table
    from panelvar._portfolio.preparing import BookOptions
    from panelvar._portfolio.stress import stress_test

    stresses = None
    if any(limit.measure == STRESS_LOSS for limit in limits):
        book = {name: given[name] for name in BookOptions.__annotations__ if name in given}
        stresses = stress_test(
            given["returns"],
            given["positions"],
            scenarios_from(arguments),
            others=arguments.others,
            **book,
        )
    return limit_table(risk, limits, stresses, previous)


def print_limits(table: pd.DataFrame) -> int:
    """Print the use of the limits, and give the exit code."""
    from panelvar._report import terminal

    print(f"\n{terminal.limits(table)}")
    if breaches := int(table["in_breach"].sum()):
        tell(f"panelvar: in breach, or without a figure: {breaches:,} of {len(table):,} limits")
    return IN_BREACH if breaches else 0
