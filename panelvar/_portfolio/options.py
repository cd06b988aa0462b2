"""The options of `portfolio_risk` that the other questions about a book take too."""

from collections.abc import Iterable, Sequence
from typing import Any, TypedDict

from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._files.tables.events import TableLike
from panelvar._forecast.inputs import MarketLike
from panelvar._forecast.settings import BookSettings, Settings
from panelvar._models.registry import Models
from panelvar._panel.arguments import whole_number
from panelvar._panel.changes import MAX_GAP
from panelvar._panel.inputs import InputsLike
from panelvar._portfolio.book import Uncovered
from panelvar._portfolio.currencies import AmountsIn, Quote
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
    amounts_in: AmountsIn
    max_gap: int


class ForecastOptions(BookOptions, total=False):
    """And to forecast its next day."""

    inputs: InputsLike | None
    market: MarketLike
    announcements: AnnouncementsLike | None
    correct_correlation: bool


def for_valuing(returns: PanelLike, options: BookOptions) -> tuple[Settings, MarketData]:
    _refuse_unknown(options, BookOptions)
    rules, data, max_gap = _split(returns, options)
    return Settings(max_gap=whole_number("max_gap", max_gap, least=1), book=rules), data


def for_forecasting(
    returns: PanelLike, models: Models, levels: float | Iterable[float], options: ForecastOptions
) -> tuple[Settings, MarketData]:
    _refuse_unknown(options, ForecastOptions)
    rules, data, max_gap = _split(returns, options)
    settings = Settings.from_arguments(
        models, levels, market=data.market, max_gap=max_gap, book=rules
    )
    return settings, data


def _refuse_unknown(options: BookOptions, known: type) -> None:
    if unknown := [name for name in options if name not in known.__annotations__]:
        raise TypeError(
            f"unexpected keyword argument {unknown[0]!r}; the options of portfolio_risk that apply "
            f"here are {', '.join(known.__annotations__)}"
        )


def _split(returns: PanelLike, options: BookOptions) -> tuple[BookSettings, MarketData, int]:
    rules: dict[str, Any] = dict(options)
    data = MarketData(returns, **{name: rules.pop(name, None) for name in _DATA})
    max_gap = rules.pop("max_gap", MAX_GAP)
    return BookSettings.checked(**rules), data, max_gap
