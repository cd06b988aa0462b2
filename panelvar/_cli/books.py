"""`panelvar portfolio`, and the books that `update` reads too."""

from collections.abc import Iterable
from functools import partial
from typing import Any, cast

import xarray as xr

import panelvar as pv
from panelvar._archive.transaction import check_target
from panelvar._backtest.assessment import assess_briefly
from panelvar._cli.cluster import computing
from panelvar._cli.flags import Book, Files, Portfolio
from panelvar._cli.inputs import (
    names_a_file,
    read_calendar,
    read_controls,
    read_for_models,
    read_rates,
    shared_dialect,
)
from panelvar._cli.outcome import Outcome, of_trades, show, with_json
from panelvar._cli.progress import progress, remark, tell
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
from panelvar._portfolio.limits import check_horizon, check_names
from panelvar._report import terminal
from panelvar._report.morning import Morning
from panelvar._update.saving import save_and_measure


def portfolio(flags: Portfolio) -> int:
    others = [flags.output, *flags.book.prices, flags.book.positions, flags.controls.limits]
    return with_json(partial(_portfolio, flags), flags.json, others)


def _portfolio(flags: Portfolio, outcome: Outcome) -> int:
    files, forecasting = flags.book.files, flags.forecasting
    ahead: dict[str, Any] = {"horizon": forecasting.horizon, "paths": forecasting.paths}
    ahead["start"] = flags.start
    # What `portfolio_risk` or `save` would refuse is refused before any file of prices is read.
    controls = Controls().changed_by(**read_controls(flags.controls, files))
    if flags.output:
        check_target(flags.output, overwrite=flags.overwrite)
    settings = Settings.from_arguments(flags.models, forecasting.levels, **ahead)
    models = settings.models
    for limit in controls.limits:
        check_horizon(limit, settings.horizon.all_days)
    for name, asked in (("trades", flags.trades), ("factors", controls.factors is not None)):
        if asked and forecasting.paths:
            raise InputError(f"--{name} simulates nothing, so it cannot be used with --paths")
    with computing(flags.book.cluster):
        book, benchmark = book_of(flags.book), cast(Any, flags.benchmark)
        if benchmark and names_a_file(benchmark):
            benchmark = _further_book(benchmark, flags.book)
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
            trades = _further_book(flags.trades, flags.book, book["hierarchy"])
            changes = [
                pv.what_if(trades=trades, **book, **options, horizon=days)
                for days in settings.horizon.all_days
            ]
            outcome |= of_trades(changes)
            print("\n\n".join(terminal.what_if(change, flags.top) for change in changes))
            if not (flags.output or controls or flags.benchmark):
                return 0
            print()
        risk = pv.portfolio_risk(**book, **options, **ahead, benchmark=benchmark)
        for limit in controls.limits:  # before the history, which a refusal would waste
            check_names(limit, risk)
        with progress("Revaluing"):
            risk = risk.compute()
        if flags.output:
            found = save_and_measure(risk, flags.output, controls, overwrite=flags.overwrite)
            tell(f"Wrote {flags.output}")
        else:
            found = measure(controls, risk, lambda: book | options)
    tell_how_known(risk)
    morning = Morning(
        risk=risk,
        top=flags.top,
        verbose=flags.verbose,
        controls=found,
        assessment=assess_briefly(risk, settings.start, every_level=flags.verbose),
    )
    of_limits = show(morning, outcome)
    if flags.output:
        print_other_backtests(settings, flags.output)
    return max(of_limits, code_of_statuses(risk, "portfolio"))


def _further_book(path: str, flags: Book, hierarchy: Iterable[str] = ()) -> xr.Dataset:
    """Read trades or a benchmark. The flags that name the book's columns and rows are not its."""
    decimal = flags.file.options.checked().get("decimal")
    dialect = HoldingsOptions(decimal=decimal) if decimal else HoldingsOptions()
    return load_book(path, dialect, flags.files, hierarchy)


def book_of(flags: Book) -> dict[str, Any]:
    """Read the book and its rates, and give all the arguments that describe it but the returns."""
    hierarchy, currencies = flags.hierarchy or [], flags.currencies
    remedies = ["proxy"] * flags.proxy + ["leave_out"] * flags.leave_out
    return {
        "positions": load_book(
            flags.positions, flags.file.options.checked(), flags.files, hierarchy
        ),
        "hierarchy": hierarchy,
        "proxies": _proxies(flags.proxies or []),
        "uncovered": "_or_".join(remedies) or "refuse",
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
    remark(f"Read {book.sizes['row']:,} rows of {path} ({used})")
    notes = list(reading.notes)
    if passed_over := [header for header in reading.passed_over if header not in in_tree]:
        notes.insert(0, f"passed over: {'; '.join(passed_over)}")
    for note in notes:
        tell(f"{path}: {note}")
    return book


def _proxies(given: list[str]) -> str | dict[str, str] | None:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    pairs = [text.partition("=") for text in given]
    if not all(sign for _, sign, _ in pairs):
        raise InputError("--proxies takes one name for all the assets, or ASSET=NAME for each")
    return {asset: proxy for asset, _, proxy in pairs} or None
