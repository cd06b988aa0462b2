"""`panelvar portfolio`, and the books and limits that `update` reads too."""

from collections.abc import Iterable
from typing import Any, cast

import pandas as pd
import xarray as xr

import panelvar as pv
from panelvar._archive.transaction import check_target
from panelvar._backtest.assessment import assess_briefly
from panelvar._cli.cluster import computing
from panelvar._cli.flags import IN_BREACH, Book, Files, Portfolio
from panelvar._cli.inputs import (
    read_calendar,
    read_controls,
    read_for_models,
    read_rates,
    shared_dialect,
)
from panelvar._cli.progress import progress, tell
from panelvar._cli.run import (
    code_of_statuses,
    print_other_backtests,
    tell_how_known,
    tell_of_market,
)
from panelvar._errors import InputError
from panelvar._files.holdings.books import read_holdings
from panelvar._files.options import HoldingsOptions
from panelvar._files.vocabulary import fold
from panelvar._forecast.settings import Settings
from panelvar._portfolio.controls import Controls, measure
from panelvar._portfolio.limits import check_horizon
from panelvar._report import terminal
from panelvar._update.controls import KeptControls


def portfolio(flags: Portfolio) -> int:
    files, forecasting = flags.book.files, flags.forecasting
    ahead: dict[str, Any] = {"horizon": forecasting.horizon, "paths": forecasting.paths}
    # What `portfolio_risk` or `save` would refuse is refused before any file of prices is read.
    given = read_controls(flags.controls, files)
    controls = Controls().changed_by(**given)
    if flags.output:
        check_target(flags.output, overwrite=False)
    settings = Settings.from_arguments(flags.models, forecasting.levels, **ahead)
    models = settings.models
    for limit in controls.limits:
        check_horizon(limit, settings.horizon.all_days)
    for name, asked in (("trades", flags.trades), ("factors", controls.factors is not None)):
        if asked and forecasting.paths:
            raise InputError(f"--{name} simulates nothing, so it cannot be used with --paths")
    with computing(flags.book.cluster):
        book = book_of(flags.book)
        # Lazy panels are shared with the result's record of them, where others would be copied.
        book["returns"] = read_for_models(flags.book.prices, files, forecasting, models).chunk()
        tell_of_market(models, book["returns"], forecasting)
        options: dict[str, Any] = {
            "models": models,
            "levels": forecasting.levels,
            "market": forecasting.market,
            "announcements": read_calendar(forecasting.calendar, files),
            "correct_correlation": not flags.no_correlation_correction,
        }
        if flags.trades:
            # The flags that name the book's columns and rows do not describe this file.
            decimal = flags.book.file.options.checked().get("decimal")
            dialect = HoldingsOptions(decimal=decimal) if decimal else HoldingsOptions()
            trades = load_book(flags.trades, dialect, files, book["hierarchy"])
            changes = (
                pv.what_if(trades=trades, **book, **options, horizon=days)
                for days in settings.horizon.all_days
            )
            print("\n\n".join(terminal.what_if(change, flags.top) for change in changes))
            if not (flags.output or controls):
                return 0
            print()
        risk = pv.portfolio_risk(**book, **options, **ahead)
        with progress("Revaluing"):
            risk = risk.compute()
        if flags.output:
            pv.save(risk, flags.output, **given)
            tell(f"Wrote {flags.output}")
        found = measure(controls, risk, lambda: book | options)
        if flags.output:
            found = KeptControls().with_ages(found, controls, risk, {})
    tell_how_known(risk)
    print(terminal.tomorrow(risk, flags.top))
    if found.factors is not None:
        print(f"\n{terminal.factors(found.factors, flags.top)}")
    if found.stresses is not None and controls.scenarios:
        print(f"\n{terminal.stresses(found.stresses, flags.top)}")
    print(f"\n{terminal.backtests(assess_briefly(risk))}")
    if flags.output:
        print_other_backtests(settings, flags.output)
    of_limits = 0 if found.limits is None else print_limits(found.limits)
    return max(of_limits, code_of_statuses(risk, "portfolio"))


def book_of(flags: Book) -> dict[str, Any]:
    """Read the book and its rates, and give all the arguments that describe it but the returns."""
    hierarchy, currencies = flags.hierarchy or [], flags.currencies
    return {
        "positions": load_book(
            flags.positions, flags.file.options.checked(), flags.files, hierarchy
        ),
        "hierarchy": hierarchy,
        "proxies": _proxies(flags.proxies or []),
        "uncovered": "proxy" if flags.proxy else "leave_out" if flags.leave_out else "refuse",
        "base_currency": currencies.base_currency,
        "exchange_rates": read_rates(currencies.exchange_rates, flags.files),
        "rates_quote": currencies.rates_quote,
        "amounts_in": currencies.amounts_in,
    }


def load_book(
    path: str, options: HoldingsOptions, files: Files, hierarchy: Iterable[str]
) -> xr.Dataset:
    """Read a book as `read_book` does, and say how."""
    reading = read_holdings(path, cast(HoldingsOptions, shared_dialect(files)) | options)
    book, levels = reading.book, set(map(fold, hierarchy))
    used = book.attrs["columns_used"]
    if in_tree := [header for header in reading.passed_over if fold(header) in levels]:
        used += f"; hierarchy: {', '.join(in_tree)}"
    lines = [f"Read {book.sizes['row']:,} rows of {path} ({used})"]
    if passed_over := [header for header in reading.passed_over if header not in in_tree]:
        lines.append(f"  passed over: {'; '.join(passed_over)}")
    lines += [f"  {note}" for note in reading.notes]
    tell("\n".join(lines))
    return book


def _proxies(given: list[str]) -> str | dict[str, str] | None:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    pairs = [text.partition("=") for text in given]
    if not all(sign for _, sign, _ in pairs):
        raise InputError("--proxies takes one name for all the assets, or ASSET=NAME for each")
    return {asset: proxy for asset, _, proxy in pairs} or None


def print_limits(table: pd.DataFrame) -> int:
    """Print the use of the limits, and give the exit code."""
    print(f"\n{terminal.limits(table)}")
    if breaches := int(table["in_breach"].sum()):
        tell(f"panelvar: in breach, or without a figure: {breaches:,} of {len(table):,} limits")
    return IN_BREACH if breaches else 0
