"""`panelvar portfolio` and `panelvar stress`, and the books and limits that `update` reads too."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

import pandas as pd
import xarray as xr

import panelvar as pv
from panelvar._archive.transaction import check_target
from panelvar._backtest.assessment import assess_briefly
from panelvar._cli.cluster import computing
from panelvar._cli.flags import IN_BREACH, Book, Files, Limits, Portfolio, Stress, Stresses
from panelvar._cli.inputs import (
    read_calendar,
    read_checked_data,
    read_factors,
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
from panelvar._files.tables.risk_limits import STRESS_LOSS, Limit, read_limits
from panelvar._files.vocabulary import fold
from panelvar._forecast.settings import Settings
from panelvar._portfolio.limits import check_horizon
from panelvar._portfolio.preparing import ForecastOptions
from panelvar._report import terminal
from panelvar._report.focus import Focus, focus_on


def portfolio(flags: Portfolio) -> int:
    files, forecasting = flags.book.files, flags.forecasting
    ahead: dict[str, Any] = {"horizon": forecasting.horizon, "paths": forecasting.paths}
    # What `portfolio_risk` or `save` would refuse is refused before any file of prices is read.
    limits = load_limits(flags.limits, files)
    if flags.output:
        check_target(flags.output, overwrite=False)
    settings = Settings.from_arguments(flags.models, forecasting.levels, **ahead)
    models = settings.models
    for limit in limits:
        check_horizon(limit, settings.horizon.all_days)
    for name, given in (("trades", flags.trades), ("factors", flags.by_factor.factors)):
        if given and forecasting.paths:
            raise InputError(f"--{name} simulates nothing, so it cannot be used with --paths")
    factors, by_factor = read_factors(flags.by_factor, shared_dialect(files)), None
    with computing(flags.book.cluster):
        book = _book_arguments(flags.book)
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
            if not (flags.output or limits or factors is not None):
                return 0
            print()
        risk = pv.portfolio_risk(**book, **options, **ahead)
        if factors is not None:  # before the history, which a refusal would waste
            by_factor = factors_behind(focus_on(risk), factors, book | options)
        with progress("Revaluing"):
            risk = risk.compute()
        if flags.output:
            pv.save(risk, flags.output)
            tell(f"Wrote {flags.output}")
        uses = checked_limits(risk, limits, flags.limits.stresses, book) if limits else None
    tell_how_known(risk)
    print(terminal.tomorrow(risk, flags.top))
    if by_factor is not None:
        print(f"\n{terminal.factors(by_factor, flags.top)}")
    print(f"\n{terminal.backtests(assess_briefly(risk))}")
    if flags.output:
        print_other_backtests(settings, flags.output)
    of_limits = 0 if uses is None else print_limits(uses)
    return max(of_limits, code_of_statuses(risk, "portfolio"))


def factors_behind(focus: Focus, factors: Any, arguments: Mapping[str, Any]) -> xr.Dataset:
    """Call `factor_risk` for the ES that leads, given the `arguments` of `portfolio_risk`."""
    model = next(model for model in arguments["models"] if model.name == focus.model)
    names = {"returns", "positions", *ForecastOptions.__annotations__}
    book = {name: value for name, value in arguments.items() if name in names}
    return pv.factor_risk(
        factors=factors, model=model, level=focus.level, horizon=focus.horizon, **book
    )


def stress(flags: Stress) -> int:
    scenarios = _scenarios(flags.stresses)
    if flags.output:
        check_target(flags.output, overwrite=False)
    with computing(flags.book.cluster):
        book = _book_arguments(flags.book)
        data = read_checked_data(flags.book.prices, flags.book.files, flags.max_gap, bars=False)
        stresses = pv.stress_test(data, scenarios=scenarios, others=flags.stresses.others, **book)
        if flags.output:
            pv.save(stresses, flags.output)
            tell(f"Wrote {flags.output}")
    print(terminal.stresses(stresses, flags.top))
    return 0


def _book_arguments(flags: Book) -> dict[str, Any]:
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


def _scenarios(flags: Stresses) -> dict[str, Any] | None:
    scenarios: dict[str, Any] = {}
    for name, scenario in (*flags.replay, *flags.shock):
        if name in scenarios:
            raise InputError(f"two scenarios are named {name!r}")
        scenarios[name] = scenario
    return scenarios or None


def load_limits(flags: Limits, files: Files) -> list[Limit]:
    limits = read_limits(flags.limits, shared_dialect(files)) if flags.limits else []
    if _scenarios(flags.stresses) and not _need_stresses(limits):
        raise InputError(
            "here --replay and --shock serve a limit on a stress loss, and --limits gives none; "
            "`panelvar stress` shows stresses"
        )
    return limits


def checked_limits(
    risk: xr.Dataset,
    limits: list[Limit],
    flags: Stresses,
    book: Mapping[str, Any],
    previous: xr.Dataset | None = None,
) -> pd.DataFrame:
    """Call `check_limits`. `book` has the arguments of `stress_test`, for limits on stresses."""
    stresses = None
    if _need_stresses(limits):
        stresses = pv.stress_test(scenarios=_scenarios(flags), others=flags.others, **book)
    return pv.check_limits(risk, limits, stresses=stresses, previous=previous)


def _need_stresses(limits: Iterable[Limit]) -> bool:
    return any(limit.measure == STRESS_LOSS for limit in limits)


def print_limits(table: pd.DataFrame) -> int:
    """Print the use of the limits, and give the exit code."""
    print(f"\n{terminal.limits(table)}")
    if breaches := int(table["in_breach"].sum()):
        tell(f"panelvar: in breach, or without a figure: {breaches:,} of {len(table):,} limits")
    return IN_BREACH if breaches else 0
