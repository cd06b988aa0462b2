"""`panelvar portfolio`: the risk of books of positions."""

from __future__ import annotations

import argparse
import warnings
from typing import TYPE_CHECKING, Any, cast

from panelvar._cli.cluster import add_cluster_arguments, computing, positive_integer
from panelvar._cli.holdings import add_book_arguments, load_book
from panelvar._cli.inputs import (
    announcements_of,
    load_returns_and_bars,
    tell_how_known,
)
from panelvar._cli.limits import add_limits_arguments, checked_limits, load_limits, print_limits
from panelvar._cli.outlook import TOO_FEW_FORECASTS
from panelvar._cli.progress import progress, tell
from panelvar._cli.reading import add_reading_arguments, load_panel, repairs_dialect
from panelvar._cli.run import add_model_arguments, market_choice, tell_of_market, with_what_was_read
from panelvar._cli.trades import add_trades_argument, show_what_if
from panelvar._errors import InputError

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_MODELS = "hs250,adaptive,pooled"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_position_arguments(parser)
    parser.set_defaults(applied_repairs=())
    add = parser.add_argument
    add("-o", "--output", metavar="ARCHIVE", help="also write the result, for backtest and report")
    add_model_arguments(
        parser, DEFAULT_MODELS, "hs250, hs1000, filtered, ewma, garch, gjr, adaptive, pooled"
    )
    add(
        "--no-correlation-correction",
        action="store_true",
        help="keep each scenario at the correlation of its own date",
    )
    add_trades_argument(parser)
    add_limits_arguments(parser)
    add("--top", type=positive_integer, default=5, metavar="N", help="rows to list (default: 5)")


def add_position_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that describe a book and its prices, whatever is then asked of it."""
    add = parser.add_argument
    add("prices", nargs="+", metavar="PRICES", help="files of daily prices")
    add(
        "--positions",
        required=True,
        metavar="TABLE",
        help="the book: a row for each position, with its asset and its amount of money, its "
        "quantity or its dv01",
    )
    add(
        "--hierarchy",
        metavar="A,B",
        help="columns of the book or the metadata, from the top down: measure every node of that "
        "tree, such as desk,strategy",
    )
    add(
        "--proxies",
        action="append",
        metavar="NAME|ASSET=NAME",
        help="what fills in the days that a young series lacks: universe (the default, the mean of "
        "its kind), sector or a series; as ASSET=NAME it may be repeated",
    )
    uncovered = parser.add_mutually_exclusive_group().add_argument
    uncovered(
        "--proxy",
        action="store_true",
        help="measure positions that are too young for a forecast by their proxy, instead of "
        "refusing the book",
    )
    uncovered(
        "--leave-out",
        action="store_true",
        help="leave out positions with no prices or too little history, and say what share of "
        "the book they are, instead of refusing the book",
    )
    add = parser.add_argument_group("a book in several currencies").add_argument
    add("--base-currency", metavar="CODE", help="the currency of the result")
    add("--exchange-rates", metavar="TABLE", help="daily rates, each named after its currency")
    add(
        "--rates-quote",
        choices=["base_per_unit", "units_per_base"],
        help="whether a rate is the price of one unit in the base currency, or the reverse",
    )
    add(
        "--amounts-in",
        choices=["base", "local"],
        help="whether the amounts are in the base currency, or each in its asset's own",
    )
    add_book_arguments(parser)
    add_cluster_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from panelvar._archive.transaction import check_target
    from panelvar._backtest.assessment import assess_briefly
    from panelvar._portfolio.risk import portfolio_risk
    from panelvar._report import terminal
    from panelvar._update.saving import save

    limits = load_limits(arguments)
    if arguments.output:
        check_target(arguments.output, overwrite=False)
    with computing(arguments):
        given = risk_arguments(arguments)
        if arguments.trades:
            show_what_if(arguments, given)
            if not (arguments.output or limits):
                return 0
            print()
        lazy = portfolio_risk(**given)
        with progress("Revaluing"):
            risk = lazy.compute()
        if arguments.output:
            save(risk, arguments.output)
            tell(f"Wrote {arguments.output}")
        uses = checked_limits(risk, limits, arguments, given) if limits else None
    tell_how_known(risk)
    print(terminal.tomorrow(risk, arguments.top))
    print(f"\n{terminal.backtests(assess_briefly(risk))}")
    code = 0 if uses is None else print_limits(uses)
    if not (risk["status"] == "ok").any():
        tell("panelvar: error: no portfolio got a forecast for tomorrow; the statuses say why")
        return code or TOO_FEW_FORECASTS
    return code


def risk_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """Read the files, and give the arguments of `portfolio_risk`. The returns are lazy."""
    from panelvar._forecast.settings import Settings

    # Settings past a limit are refused before any file is read.
    ahead = {"horizon": arguments.horizon, "paths": arguments.paths}
    models = Settings.from_arguments(arguments.models, arguments.levels, **ahead).models
    book = book_arguments(arguments)
    returns, bars = load_returns_and_bars(arguments.prices, arguments, models)
    tell_of_market(models, returns.sizes["asset"], arguments)
    # Lazy panels are shared with the result's record of them, where others would be copied.
    returns, bars = returns.chunk(), None if bars is None else bars.chunk()
    return {
        "returns": with_what_was_read(returns, arguments, arguments.positions),
        "models": models,
        "levels": arguments.levels,
        "inputs": bars,
        "market": market_choice(arguments),
        "announcements": announcements_of(returns, arguments),
        "correct_correlation": not arguments.no_correlation_correction,
        "max_gap": arguments.max_gap,
        **ahead,
        **book,
    }


def book_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that come from the flags of `add_position_arguments`, but for the returns."""
    hierarchy = [name.strip() for name in (arguments.hierarchy or "").split(",") if name]
    book = load_book(arguments.positions, arguments, hierarchy)
    uncovered = "proxy" if arguments.proxy else "leave_out" if arguments.leave_out else "refuse"
    return {
        "positions": book,
        "hierarchy": hierarchy,
        "proxies": _proxies(arguments.proxies or []),
        "uncovered": uncovered,
        "base_currency": arguments.base_currency,
        "exchange_rates": load_rates(arguments),
        "rates_quote": arguments.rates_quote,
        "amounts_in": arguments.amounts_in,
        **quoted_prices(book, arguments),
    }


def load_rates(arguments: argparse.Namespace) -> xr.DataArray | None:
    from panelvar._checks.loading import read_values
    from panelvar._files.options import ReadOptions, Request

    if not arguments.exchange_rates:
        return None
    request = Request(cast(ReadOptions, repairs_dialect(arguments)))
    return read_values([arguments.exchange_rates], request)[0]


def quoted_prices(book: xr.Dataset, arguments: argparse.Namespace) -> dict[str, Any]:
    """The prices before any split was taken out, and those splits, if the book needs them."""
    import numpy as np
    import pandas as pd

    from panelvar._checks.adjusting import read_repairs, repaired
    from panelvar._series.instruments import POSITION_KINDS

    kinds = np.unique(book["kind"]).tolist()
    if arguments.returns or all(POSITION_KINDS[name].is_amount for name in kinds):
        return {}
    unrepaired = argparse.Namespace(**vars(arguments) | {"events": None, "mask": None})
    with warnings.catch_warnings(action="ignore"):  # the reading of the returns gives them
        prices = load_panel(arguments.prices, unrepaired, lambda _: None)
        dialect = repairs_dialect(arguments)
        repairs = read_repairs(prices, arguments.events, arguments.mask, dialect)
    if blanks := [repair for repair in repairs if repair.action in ("blank", "weekends")]:
        prices = repaired(prices, blanks)
    splits = [
        (r.asset, np.datetime64(r.first, "D"), r.amount) for r in repairs if r.action == "split"
    ]
    events = pd.DataFrame(splits, columns=["asset", "date", "split_ratio"]) if splits else None
    return {"prices": prices, "events": events}


def _proxies(given: list[str]) -> str | dict[str, str] | None:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    pairs = [text.partition("=") for text in given]
    if not all(sign for _, sign, _ in pairs):
        raise InputError("--proxies takes one name for all the assets, or ASSET=NAME for each")
    return {asset: proxy for asset, _, proxy in pairs} or None
