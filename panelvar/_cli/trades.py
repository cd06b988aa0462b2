"""`panelvar portfolio --trades`: tomorrow's risk before and after, and the best hedges."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from panelvar._cli.holdings import load_book
from panelvar._errors import InputError

if TYPE_CHECKING:
    import xarray as xr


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
    print(_before_and_after(change), _candidates(change, arguments.top), sep="\n\n")


def _before_and_after(change: xr.Dataset) -> str:
    import numpy as np

    from panelvar._cli.tables import format_table, whole_money
    from panelvar._panel.labels import show_date
    from panelvar._panel.quality import quality_names

    header = ["portfolio", "model", "level", "VaR before", "after", "ES before", "after", "notes"]
    figures = np.concatenate([change["value_at_risk"], change["expected_shortfall"]], axis=-1)
    marks = np.bitwise_or.reduce(change["quality"].to_numpy(), axis=-1)
    uncovered, rows = change["uncovered_share"].to_numpy()[..., -1], []
    for node, name in enumerate(change["asset"].to_numpy()):
        for place, model in enumerate(change["model"].to_numpy()):
            notes = quality_names(int(marks[place, node]))
            if uncovered[place, node] > 0:
                notes.append(f"{uncovered[place, node]:.1%} not covered after")
            for level, own in zip(change["level"].to_numpy(), figures[place, :, node], strict=True):
                rows.append(
                    [name, model, f"{100 * level:g}%", *map(whole_money, own), ", ".join(notes)]
                )
    as_of, unit = show_date(change["as_of"].to_numpy()[()]), change["saving"].attrs["units"]
    title = f"One-day risk before and after all the trades, as of {as_of}"
    title += "" if unit == "money" else f", in {unit}"
    return f"{title}\n{format_table(header, rows, left=(0, 1, len(header) - 1))}"


def _candidates(change: xr.Dataset, top: int) -> str:
    from panelvar._cli.tables import format_table, whole_money
    from panelvar._models.registry import lead_model
    from panelvar._presentation.outlook import lead_level

    model, level = lead_model(change["model"].to_numpy().tolist()), lead_level(change)
    shown = [
        "portfolio",
        "trade_expected_shortfall",
        "best_size",
        "best_expected_shortfall",
        "saving",
    ]
    table = change[shown].sel(model=model, level=level).to_dataframe()[shown]
    table = table.sort_values("saving", ascending=False, kind="stable")
    rows = [
        (
            name,
            portfolio,
            whole_money(alone),
            "n/a" if size != size else f"{size:,.2f}",
            *map(whole_money, best),
        )
        for name, portfolio, alone, size, *best in table.head(top).itertuples()
    ]
    header = ("trade", "portfolio", "ES with it", "best multiple", "ES then", "saves")
    text = f"Each trade on its own: the {100 * level:g}% ES, by {model}\n"
    text += format_table(header, rows, left=(0, 1))
    if len(table) > top:
        text += f"\n{len(table) - top:,} trades that save less are not shown; --top shows more."
    return text
