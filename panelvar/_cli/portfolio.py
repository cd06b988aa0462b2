"""`panelvar portfolio`: the risk of books of positions."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from panelvar._cli.cluster import add_cluster_arguments, computing, positive_integer
from panelvar._cli.outlook import TOO_FEW_FORECASTS
from panelvar._cli.progress import progress, tell
from panelvar._cli.reading import add_reading_arguments, load_returns
from panelvar._cli.run import add_model_arguments, market_choice, tell_of_market
from panelvar._errors import InputError

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_MODELS = "hs250,adaptive"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("prices", nargs="+", metavar="PRICES", help="files of daily prices")
    add(
        "--positions",
        required=True,
        metavar="TABLE",
        help="the book: columns asset and amount (money, negative if short), and optionally "
        "portfolio, date, sector and currency",
    )
    add("-o", "--output", metavar="ARCHIVE", help="also write the result, for backtest and report")
    add_model_arguments(
        parser, DEFAULT_MODELS, "hs250, hs1000, filtered, ewma, garch, gjr, adaptive"
    )
    add(
        "--leave-out",
        action="store_true",
        help="leave out positions with no prices or too little history, and say what share of "
        "the book they are, instead of refusing the book",
    )
    add(
        "--no-correlation-correction",
        action="store_true",
        help="keep each scenario at the correlation of its own date",
    )
    add("--top", type=positive_integer, default=5, metavar="N", help="rows to list (default: 5)")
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
    add_cluster_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from panelvar._archive.saving import check_target, save
    from panelvar._backtest.assessment import assess
    from panelvar._cli.books import print_books
    from panelvar._cli.verdict import print_assessment

    if arguments.output:
        check_target(arguments.output, overwrite=False)
    with computing(arguments):
        lazy = _risk(arguments)
        with progress("Revaluing"):
            risk = lazy.compute()
        if arguments.output:
            save(risk, arguments.output)
            tell(f"Wrote {arguments.output}")
    print_books(risk, arguments.top)
    print()
    print_assessment(assess(risk))
    if not (risk["status"] == "ok").any():
        tell("panelvar: error: no portfolio got a forecast for tomorrow; the statuses say why")
        return TOO_FEW_FORECASTS
    return 0


def _risk(arguments: argparse.Namespace) -> xr.Dataset:
    from panelvar._files.options import Dialect
    from panelvar._files.positions import positions_from_file
    from panelvar._files.reading import read_prices
    from panelvar._models.registry import resolve_models
    from panelvar._portfolio.risk import portfolio_risk

    models = resolve_models(arguments.models)
    # The book comes from elsewhere, so it shares only what no file can show by itself.
    dialect = Dialect(decimal=arguments.decimal, date_order=arguments.date_order, is_fallback=True)
    positions = positions_from_file(arguments.positions, dialect)
    if arguments.exchange_rates and "currency" in positions.coords and not arguments.amounts_in:
        raise InputError(
            f"{arguments.positions} names currencies: add --amounts-in local if each amount is in "
            "the currency beside it, or --amounts-in base if all are in the base currency"
        )
    rates = read_prices(arguments.exchange_rates) if arguments.exchange_rates else None
    returns = load_returns(arguments.prices, arguments, check=True)
    tell_of_market(models, returns.sizes["asset"], arguments)
    return portfolio_risk(
        returns if returns.chunks else returns.chunk(),
        positions,
        models,
        arguments.levels,
        market=market_choice(arguments),
        horizon=arguments.horizon,
        uncovered="leave_out" if arguments.leave_out else "refuse",
        correct_correlation=not arguments.no_correlation_correction,
        base_currency=arguments.base_currency,
        exchange_rates=rates,
        rates_quote=arguments.rates_quote,
        amounts_in=arguments.amounts_in or "base",
        max_gap=arguments.max_gap,
    )
