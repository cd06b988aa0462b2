"""The options of `portfolio_risk` that the other questions about a book take too."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypedDict

from panelvar._errors import InputError
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._files.tables.events import TableLike
from panelvar._forecast.inputs import MarketLike
from panelvar._forecast.settings import BookSettings, Settings
from panelvar._models.registry import Models
from panelvar._panel.changes import MAX_GAP
from panelvar._panel.inputs import InputsLike
from panelvar._portfolio.book import Uncovered
from panelvar._portfolio.currencies import AmountsIn, Quote, refuse_unclear_amounts
from panelvar._portfolio.holdings import Holdings, PositionsLike, as_holdings, with_amounts_in
from panelvar._portfolio.market import MarketData
from panelvar._portfolio.proxies import Proxies
from panelvar._types import PanelLike

_DATA = ("prices", "events", "exchange_rates", "inputs", "market", "announcements")


class BookOptions(TypedDict, total=False):
    """What it takes to value a book."""

    prices: PanelLike | None
    events: TableLike | None
    hierarchy: str | Sequence[str] | None
    proxies: Proxies
    uncovered: Uncovered
    base_currency: str | None
    exchange_rates: PanelLike | None
    rates_quote: Quote | None
    amounts_in: AmountsIn | None
    max_gap: int


class ForecastOptions(BookOptions, total=False):
    """And to forecast its next day."""

    inputs: InputsLike | None
    market: MarketLike
    announcements: AnnouncementsLike | None
    correct_correlation: bool


def checked_book(
    positions: PositionsLike, data: MarketData, amounts_in: str | None = None, **options: Any
) -> tuple[BookSettings, Holdings]:
    """Check a book and the options that concern it, and settle the currency of its amounts."""
    rules = BookSettings.checked(**options)
    holdings = with_amounts_in(as_holdings(positions, rules.hierarchy), amounts_in)
    rules = replace(rules, amounts_in=holdings.amounts_in or "base")
    if holdings.base_currency is not None:
        if rules.base_currency not in (None, holdings.base_currency):
            raise InputError(
                f"the book's amounts are in {holdings.base_currency}, but base_currency is "
                f"{rules.base_currency}"
            )
        rules = replace(rules, base_currency=holdings.base_currency)
    if data.exchange_rates is not None:
        refuse_unclear_amounts(holdings, rules.base_currency, "the book")
    return rules, holdings


def for_valuing(
    returns: PanelLike, positions: PositionsLike, options: BookOptions
) -> tuple[Settings, Holdings, MarketData]:
    _refuse_unknown(options, BookOptions)
    rules, holdings, data, max_gap = _split(returns, positions, options)
    return replace(Settings.checked(max_gap=max_gap), book=rules), holdings, data


def for_forecasting(
    returns: PanelLike,
    positions: PositionsLike,
    models: Models,
    levels: float | Iterable[float],
    options: ForecastOptions,
) -> tuple[Settings, Holdings, MarketData]:
    _refuse_unknown(options, ForecastOptions)
    rules, holdings, data, max_gap = _split(returns, positions, options)
    settings = Settings.from_arguments(
        models, levels, market=data.market, max_gap=max_gap, book=rules
    )
    return settings, holdings, data


def _refuse_unknown(options: BookOptions, known: type) -> None:
    if unknown := [name for name in options if name not in known.__annotations__]:
        raise TypeError(
            f"unexpected keyword argument {unknown[0]!r}; the options of portfolio_risk that apply "
            f"here are {', '.join(known.__annotations__)}"
        )


def _split(
    returns: PanelLike, positions: PositionsLike, options: BookOptions
) -> tuple[BookSettings, Holdings, MarketData, int]:
    rules: dict[str, Any] = dict(options)
    data = MarketData(returns, **{name: rules.pop(name, None) for name in _DATA})
    max_gap = rules.pop("max_gap", MAX_GAP)
    return *checked_book(positions, data, **rules), data, max_gap
