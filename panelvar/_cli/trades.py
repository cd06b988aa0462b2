"""`panelvar portfolio --trades`: tomorrow's risk before and after, and the best hedges."""

from __future__ import annotations

import argparse
from typing import Any

from panelvar._cli.holdings import load_book
from panelvar._errors import InputError


def add_trades_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trades",
        metavar="TABLE",
        help="rows to add to the book: show tomorrow's risk before and after, and each one's best "
        "size as a hedge. No history is made, unless -o asks for it",
    )


def show_what_if(arguments: argparse.Namespace, of_book: dict[str, Any]) -> None:
    """`of_book` has the arguments of `portfolio_risk`."""
    from panelvar._cli.portfolio import quoted_prices
    from panelvar._portfolio.preparing import ForecastOptions
    from panelvar._portfolio.what_if import what_if
    from panelvar._report import terminal

    if arguments.horizon > 1:
        raise InputError("--trades gives one-day figures, so it cannot be used with --horizon")
    # The flags that name the book's columns and rows do not describe this file.
    as_it_is: dict[str, Any] = {n: None for n in vars(arguments) if n.startswith("positions_")}
    as_it_is |= {"positions_column": [], "positions_skip": []}
    as_it_is["positions_decimal"] = arguments.positions_decimal
    flags = argparse.Namespace(**vars(arguments) | as_it_is)
    trades = load_book(arguments.trades, flags, of_book["hierarchy"])
    wanted = {"returns", "positions", "models", "levels", *ForecastOptions.__annotations__}
    given = {name: value for name, value in of_book.items() if name in wanted}
    if "prices" not in given:
        given |= quoted_prices(trades, arguments)
    change = what_if(trades=trades, **given)
    print(terminal.what_if(change, arguments.top))
