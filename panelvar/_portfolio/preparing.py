"""From a user's positions, data and options to a `PreparedBook`. Nothing is computed here."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of, warn
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._files.tables.events import TableLike
from panelvar._forecast.inputs import MarketLike, gather_inputs
from panelvar._forecast.settings import BookSettings, Settings
from panelvar._models.jumping import Jumping
from panelvar._panel.calendars import next_sessions
from panelvar._panel.changes import MAX_GAP, gap_of, usable_returns
from panelvar._panel.doubts import warn_unless_daily_returns
from panelvar._panel.inputs import Inputs, InputsLike
from panelvar._panel.labels import as_prices, day_numbers, show_date
from panelvar._panel.outputs import INPUT_PREFIX
from panelvar._portfolio.agreement import row_scales
from panelvar._portfolio.book import (
    POLICIES,
    ROW_OF_INPUTS,
    ChangeRows,
    PreparedBook,
    Uncovered,
)
from panelvar._portfolio.claims import claims_of
from panelvar._portfolio.currencies import AmountsIn, Exchange, Quote, Rates, refuse_unclear_amounts
from panelvar._portfolio.exposures import Ledger, Shares, Tree, tree_of
from panelvar._portfolio.gathering import INPUT_ROW
from panelvar._portfolio.holdings import (
    Holdings,
    PositionsLike,
    as_holdings,
    with_amounts_in,
    with_further_rows,
)
from panelvar._portfolio.market import (
    MarketData,
    Splits,
    later_growth,
    prices_on_eves,
)
from panelvar._portfolio.model_runs import weights_error
from panelvar._portfolio.options import option_rows
from panelvar._portfolio.proxies import (
    ALL_ABSOLUTE,
    UNIVERSE,
    Proxies,
    Proxy,
    choose_proxies,
    proxy_arrays,
)
from panelvar._portfolio.results import MOST_RESULT_VALUES
from panelvar._portfolio.series import CURRENCY, Facts, HeldSeries, Sensitivities, series_of
from panelvar._series.kinds import kind_names
from panelvar._series.subunits import HUNDREDTH, is_subunit
from panelvar._types import Bools, DataLike, Floats, Ints

MOST_PORTFOLIOS = 20_000
_DATA_OPTIONS = ("prices", "events", "exchange_rates", "inputs", "market", "announcements")
_NO_REAL_PRICE = 2.0**-40  # at which no row's shares can seem to explain its value
_DAILY_VALUES = 6  # of a result, besides VaR and ES


class BookOptions(TypedDict, total=False):
    """The options of `portfolio_risk` that it takes to value a book."""

    prices: DataLike | None
    events: TableLike | None
    hierarchy: str | Sequence[str] | None
    proxies: Proxies
    uncovered: Uncovered
    base_currency: str | None
    exchange_rates: DataLike | None
    rates_quote: Quote | None
    amounts_in: AmountsIn | None
    max_gap: int


class ForecastOptions(BookOptions, total=False):
    """The options of `portfolio_risk` that it takes to forecast a book's next day."""

    inputs: InputsLike | None
    market: MarketLike
    announcements: AnnouncementsLike | None
    correct_correlation: bool


def checked_arguments(
    returns: DataLike, positions: PositionsLike, settings: Settings, options: Mapping[str, Any]
) -> tuple[Settings, Holdings, MarketData]:
    """Check a call's book and `options`, and sort those into settings and data.

    `settings` has the models and levels. Without a model, only the `BookOptions` apply.
    """
    known = (ForecastOptions if settings.models else BookOptions).__annotations__
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"unexpected keyword argument {unknown[0]!r}; the options of portfolio_risk that apply "
            f"here are {', '.join(known)}"
        )
    rest = dict(options)
    given = {name: rest.pop(name) for name in _DATA_OPTIONS if name in rest}
    max_gap = gap_of(returns, rest.pop("max_gap", MAX_GAP))
    rules, holdings = _checked_book(positions, **rest)
    if given.get("exchange_rates") is not None:
        refuse_unclear_amounts(holdings, rules.base_currency, "the book")
    auto_market = Settings.checked(market=given.get("market")).auto_market
    settings = replace(settings, book=rules, max_gap=max_gap, auto_market=auto_market)
    data = MarketData.of(settings, returns, **given)
    data = replace(data, provenance=data.provenance.with_file_of(positions))
    return settings, holdings, data


def _checked_book(
    positions: PositionsLike, amounts_in: str | None = None, **options: Any
) -> tuple[BookSettings, Holdings]:
    """Check a book and the options that concern it, and settle the currency of its amounts."""
    rules = BookSettings.checked(**options)
    holdings = with_amounts_in(as_holdings(positions, rules.hierarchy), amounts_in)
    base = holdings.base_currency or rules.base_currency
    if rules.base_currency not in (None, base):
        raise InputError(
            f"the book's amounts are in {base}, but base_currency is {rules.base_currency}"
        )
    return replace(rules, amounts_in=holdings.amounts_in or "base", base_currency=base), holdings


def prepare(
    settings: Settings, holdings: Holdings, data: MarketData, weights: Bools | None = None
) -> PreparedBook:
    """Line a book up with its data, and refuse all that can be refused without computing.

    The rows that are `weights`, of a benchmark, are in no currency.
    """
    for model in settings.models:
        if isinstance(model, Jumping):
            raise weights_error(model)
    assert settings.book is not None
    panel, rules = data.returns, settings.book
    time, facts = panel["time"].to_numpy(), Facts(holdings, panel, data.others)
    exchange = Exchange.of(rules, data.exchange_rates)
    series, rows, base, facts = series_of(holdings, facts, exchange, rules.amounts_in)
    holdings = facts.holdings
    if weights is None:
        weights = np.zeros(len(holdings), np.bool_)
    rows = rows._replace(local=rows.local & ~weights)
    _check_prices(series, rows, panel, rules)
    if data.others is None:  # those of an archive were looked at by its run
        warn_unless_daily_returns(panel.isel(asset=np.isin(panel["asset"], series.assets)))
    descriptions = facts.descriptions()
    tree, leaf = tree_of(holdings, descriptions, rules.hierarchy)
    _check_size(settings, tree, leaf, rows.series, len(series.names), len(time))

    splits = data.splits_of(series.assets)
    stated, rows = rows, _in_todays_shares(rows, holdings, splits or {})
    terms = option_rows(holdings, series, rows, time, splits or {})
    first, stop = _dates_held(holdings, time)
    days = day_numbers(time)
    after_own_date = days.searchsorted(holdings.price_days(days[-1])[0], "right")
    is_carried = (stop > after_own_date + 1) & ~weights
    shares = _shares(
        holdings, series, rows, base, is_carried, after_own_date, days[-1], splits or {}
    )
    ledger = Ledger.of(rows, terms, leaf, after_own_date, shares, first, stop)

    # An asset without prices is not covered anyway, so it may lack a rate too.
    needs_a_rate = series.priced | series.cash | np.isin(series.currencies, exchange.quoted)
    foreign = sorted(set(series.currencies[needs_a_rate].tolist()) - {"", base})
    rates = exchange.on_dates(time, foreign, settings.max_gap)
    at_a_rate = rows.local if shares is None else rows.local | shares.is_foreign
    change_rows, arrays = _changes(series, rows.series[at_a_rate], facts, rates, rules.proxies)
    arrays |= _quoted_prices(series, ledger, panel, data.prices, splits)
    if claims := claims_of(holdings, facts, series, stated, base, weights):
        if ((claims.book_unit == HUNDREDTH) & ~claims.is_counted & ~weights).any():
            refuse_unclear_amounts(holdings, base, "the book")
        arrays |= row_scales(claims, series, data, splits or {}, rates)
    arrays |= _inputs(gather_inputs(settings, panel, data.inputs, data.market), panel, series)

    asset = np.searchsorted(holdings.assets, series.assets)
    descriptions = {name: values[asset] for name, values in descriptions.items()}
    if CURRENCY in descriptions:
        descriptions[CURRENCY] = xr.Variable("asset", series.currencies)
    dates = panel["time"].variable
    parts = tree, series, ledger, base, change_rows, rates, descriptions, arrays
    return PreparedBook(settings, dates, *parts, data.resumption)


def prepare_with(
    settings: Settings,
    holdings: Holdings,
    data: MarketData,
    more: Holdings,
    portfolios: Ints,
    what: str,
    *,
    are_weights: bool = False,
) -> PreparedBook:
    """Prepare a book whose rows are followed by `more`, such as trades, which `what` names.

    `portfolios` has the index of each further row among the book's portfolios. The further rows
    must state their money as the book does, unless they `are_weights`.
    """
    assert settings.book is not None
    if holdings.amounts_in is None and not are_weights:
        refuse_unclear_amounts(more, settings.book.base_currency, what)
    both = with_further_rows(holdings, more, portfolios, data.returns["time"].to_numpy()[-1])
    weights = (np.arange(len(both)) >= len(holdings)) & are_weights
    prepared = prepare(settings, both, data, weights)
    base, amounts_in = prepared.base_currency, prepared.rules.amounts_in
    if base and more.base_currency not in (None, base):
        raise InputError(
            f"the amounts of {what} are in {more.base_currency}, but the book's are in {base}"
        )
    states_money = more.is_kind(lambda kind: not (kind.is_counted or kind.is_cash))
    series = prepared.ledger.rows.series[len(holdings) :][states_money]
    is_foreign = prepared.series.currencies[series] != (base or "")
    is_foreign |= is_subunit(more.text(CURRENCY))[states_money]
    if more.amounts_in not in (None, amounts_in) and is_foreign.any():
        raise InputError(
            f"the amounts of {what} are in {more.amounts_in} currency, but the book's are in "
            f"{amounts_in} currency; state both alike"
        )
    return prepared


def _check_prices(
    series: HeldSeries, rows: Sensitivities, panel: xr.DataArray, rules: BookSettings
) -> None:
    """Refuse a book whose assets the returns lack, unless the policy says what to do."""
    if not (series.priced | series.converted & series.cash).any():
        raise InputError(
            f"no position is among the assets of the returns: the book holds "
            f"{some_of(list(series.names))}, and the returns are of "
            f"{some_of(list(panel['asset'].to_numpy()))}"
        )
    absent, policy = np.zeros(len(series.names), np.bool_), POLICIES[rules.uncovered]
    absent[rows.series[(rows.linear != 0) | (rows.options != 0)]] = True
    absent &= ~series.priced & ~series.cash
    if absent.any() and not (policy.leaves_out or policy.proxies_always):
        raise policy.error(f"there are no prices for {some_of(list(series.names[absent]))}")


def _check_size(
    settings: Settings, tree: Tree, leaf: Ints, series: Ints, positions: int, dates: int
) -> None:
    """Refuse a run that is past a limit of size. `leaf` and `series` are over the book's rows."""
    portfolios, models, levels = len(tree.names), len(settings.models), len(settings.levels)
    if portfolios > MOST_PORTFOLIOS:
        raise InputError(
            f"the book has {portfolios:,} portfolios or nodes, and a run takes at most "
            f"{MOST_PORTFOLIOS:,}; measure it in parts"
        )
    horizon = settings.horizon
    figures = levels * len(horizon.all_days)
    of_each = models * (dates * (2 * figures + _DAILY_VALUES) + positions * figures) + positions
    if portfolios * of_each > MOST_RESULT_VALUES:
        raise InputError(
            f"the result for {portfolios:,} portfolios, {positions:,} positions and {dates:,} "
            f"dates would hold {portfolios * of_each:,} values, and the limit is "
            f"{MOST_RESULT_VALUES:,}; measure {MOST_RESULT_VALUES // of_each:,} portfolios at a "
            "time, or use fewer models"
        )
    if horizon.paths:
        held = len(np.unique(leaf * positions + series)) * tree.lineage.shape[1]
        horizon.check_steps(settings.models, held, "positions")


def _dates_held(holdings: Holdings, time: NDArray[Any]) -> tuple[Ints, Ints]:
    """Return the first date whose move each row bears, and the first whose move it does not."""
    end = len(time) + 1
    if holdings.dates is None:
        return np.zeros(len(holdings), np.int64), np.full(len(holdings), end)
    dated, days = holdings.dates, day_numbers(time)
    if (dated.dtype.kind == "M") != (time.dtype.kind == "M"):
        raise InputError("the positions and the returns must both have dates, or both steps")
    firsts = np.searchsorted(np.append(days, next_sessions(days)[-1]), day_numbers(dated), "right")
    late = f"after the last return, of {show_date(time[-1])}"
    if firsts[0] == end:
        raise InputError(f"the first positions are dated {show_date(dated[0])}, {late}")
    if firsts[-1] == end:
        message = f"positions dated {show_date(dated[firsts == end][0])} or later come {late}"
        warn(f"{message}, and are not used")
    return firsts[holdings.codes("start")], np.append(firsts, end)[holdings.codes("until")]


def share_growth(holdings: Holdings, days: Ints, splits: Splits) -> Floats:
    """Return how many of today's shares each of a row's has become since the row's day."""
    growth, asset = np.ones(len(holdings)), holdings.codes("asset")
    for index, name in enumerate(holdings.assets.tolist()):
        if name in splits:
            growth[asset == index] = later_growth(splits[name], days[asset == index])
    return growth


def _in_todays_shares(rows: Sensitivities, holdings: Holdings, splits: Splits) -> Sensitivities:
    """Carry the rows through the splits after the day on which they were counted."""
    if not splits:
        return rows
    days = holdings.price_days(np.iinfo(np.int32).max)[0]
    growth = np.where(rows.per_level, share_growth(holdings, days, splits), 1.0)
    return rows._replace(linear=rows.linear * growth, options=rows.options * growth)


def _shares(
    holdings: Holdings,
    series: HeldSeries,
    rows: Sensitivities,
    base: str | None,
    is_carried: Bools,
    after_own_date: Ints,
    last_day: int,
    splits: Splits,
) -> Shares | None:
    """Return the shares beside a market value, in the rows that are carried past its date."""
    count = holdings.number("quantity", 0.0) * holdings.number("multiplier", 1.0)
    has_both = holdings.is_kind(lambda kind: kind.is_amount) & (count != 0) & (rows.linear != 0)
    has_both &= is_carried & (series.priced | series.cash & series.converted)[rows.series]
    if not has_both.any():
        return None
    own_days = holdings.price_days(last_day)[0]
    return Shares(
        np.where(has_both, count * share_growth(holdings, own_days, splits), 0.0),
        has_both & (series.currencies != (base or ""))[rows.series],
        after_own_date,
    )


def _changes(
    series: HeldSeries, at_a_rate: Ints, facts: Facts, rates: Rates | None, choice: Proxies
) -> tuple[ChangeRows, dict[str, xr.DataArray]]:
    """Return the rows of `Book.changes`, and the arrays that hold them and the exchange rates.

    The series `at_a_rate` have rows whose money is in their own currency.
    """
    local = _local_returns(series, facts.panel)
    arrays, has_rate = {"returns": _bare(local)}, np.zeros(len(series.names), np.bool_)
    if rates is not None:
        has_rate[at_a_rate] = True
        if has_rate.any():
            arrays["rates"] = _bare(rates.on_eves(series.currencies))
        has_rate = (has_rate | series.converted) & np.isin(series.currencies, rates.currencies)
    stocks = np.flatnonzero(has_rate & series.converted & ~series.cash)
    currencies = np.unique(series.currencies[has_rate])
    if rates is not None and has_rate.any():
        in_base = rates.converted(local, np.where(series.converted, series.currencies, ""))
        parts = [xr.DataArray(local.variable[stocks]), rates.of("change", currencies)]
        arrays["returns"] = _bare(in_base)
        arrays["parts"] = xr.concat(parts, "asset").rename(asset="part")

    wanted = choose_proxies(choice, series, stocks, currencies.tolist(), facts, rates)
    of_absolute = ALL_ABSOLUTE if (series.absolute & series.priced).any() else None
    proxies = sorted({Proxy(UNIVERSE), *filter(None, [*wanted, of_absolute])})
    arrays |= proxy_arrays(proxies, facts, rates)
    return _rows(series, stocks, has_rate, wanted, proxies), arrays


def _rows(
    series: HeldSeries,
    stocks: Ints,
    has_rate: Bools,
    wanted: list[Proxy | None],
    proxies: list[Proxy],
) -> ChangeRows:
    """Number the held series, the foreign `stocks` among them, their rates and the `proxies`.

    `wanted` has the proxy of each row of the first three sorts.
    """
    size, count = len(series.names), len(wanted) + len(proxies)
    currencies, currency = np.unique(series.currencies[has_rate], return_inverse=True)
    local, rate = np.full(size, -1), np.full(size, -1)
    local[stocks] = size + np.arange(len(stocks))
    rate[has_rate] = size + len(stocks) + currency
    of_series = np.full(count, -1)
    of_series[: size + len(stocks)] = np.append(np.arange(size), stocks)

    row_of = {proxy: row for row, proxy in enumerate(proxies, len(wanted))}
    proxy = np.full(count, -1)
    proxy[: len(wanted)] = [-1 if one is None else row_of[one] for one in wanted]
    is_named = np.array([one is not None and one.is_named for one in wanted[:size]])
    absolute = np.pad(series.absolute, (0, count - size))
    last_resorts = [row_of[one] for one in (Proxy(UNIVERSE), ALL_ABSOLUTE) if one in row_of]
    absolute[[*proxy[absolute & (proxy >= 0)], *last_resorts[1:]]] = True
    names = [*series.assets.tolist(), *series.assets[stocks].tolist(), *currencies.tolist()]
    names += ["a proxy"] * len(proxies)
    return ChangeRows(names, absolute, of_series, proxy, is_named, local, rate, last_resorts)


def _local_returns(series: HeldSeries, panel: xr.DataArray) -> xr.DataArray:
    """Return each series' changes in its own currency, cleaned as for a forecast."""
    held = panel.isel(asset=np.isin(panel["asset"].to_numpy(), series.assets[series.priced]))
    returns = _of_series(usable_returns(held) if series.priced.any() else panel, series)
    if (foreign_cash := series.cash & ~series.riskless).any():  # it moves with its rate alone
        returns = returns.where(xr.DataArray(~foreign_cash, dims="asset"), 0.0)
    return returns.assign_coords(change_kind=("asset", kind_names(series.absolute)))


def _inputs(inputs: Inputs, panel: xr.DataArray, series: HeldSeries) -> dict[str, xr.DataArray]:
    """Return the models' inputs, and each series' row in them. Those in memory are not copied."""
    found = panel.get_index("asset").get_indexer(pd.Index(series.assets))
    rows = np.where(series.priced, found, -1)
    is_lazy = any(array.chunks for array in inputs.values() if "asset" in array.dims)
    kept = np.unique(rows.clip(0)) if is_lazy else np.arange(panel.sizes["asset"])
    arrays = {
        ROW_OF_INPUTS: xr.DataArray(
            np.where(rows < 0, -1, kept.searchsorted(rows)), dims="position"
        )
    }
    for name, array in inputs.items():
        if "asset" in array.dims:
            array = (array.isel(asset=kept) if is_lazy else array).rename(asset=INPUT_ROW)
        arrays[INPUT_PREFIX + name] = array
    return arrays


def _quoted_prices(
    series: HeldSeries,
    ledger: Ledger,
    panel: xr.DataArray,
    prices: DataLike | None,
    splits: Splits | None,
) -> dict[str, xr.DataArray]:
    """Check the quoted prices, and return the arrays `prices` and `splits` if they are needed."""
    rows = ledger.rows
    is_counted = rows.per_level if ledger.terms is None else rows.per_level | ledger.terms.is_full
    counted = np.unique(rows.series[is_counted & series.priced[rows.series]])
    if prices is None and len(counted):
        raise InputError(
            f"the book gives quantities of {some_of(list(series.names[counted]))}; pass prices=, "
            "as they were quoted, to turn them into money"
        )
    if ledger.shares is None and (prices is None or not (len(counted) or series.absolute.any())):
        return {}
    quoted = panel[:, -1:] * np.nan if prices is None else as_prices(prices, "prices", quoted=True)
    if quoted.dims != ("asset", "time") or (
        (quoted["time"].dtype.kind == "M") != (panel["time"].dtype.kind == "M")
    ):
        raise InputError("prices must be over (asset, time), with dates if the returns have dates")
    quoted = quoted.assign_coords(asset=quoted["asset"].to_numpy().astype(str))
    counted = np.append(counted, rows.volatility[rows.volatility >= 0])
    if lacking := sorted(set(series.assets[counted]) - set(quoted["asset"].to_numpy())):
        raise InputError(f"the book needs the level of {some_of(lacking)}, which prices lacks")
    quoted_days, days = (day_numbers(x["time"].to_numpy()) for x in (quoted, panel))
    if is_counted[ledger.held_on(range(days.searchsorted(quoted_days[0])))].any():
        first = show_date(quoted["time"].to_numpy()[0])
        warn(f"the prices begin on {first}, after the returns, so no earlier day has the shares")
    if quoted_days[-1] < days[-1] and (len(counted) or series.absolute.any()):
        last = show_date(quoted["time"].to_numpy()[-1])
        raise InputError(f"the prices end on {last}, before the returns do")
    quoted, returns = _of_series(quoted, series), _of_series(panel, series)
    # A market value needs only the moves of its price, where a quantity needs the price itself.
    unquoted = np.select([series.cash, series.priced], [1.0, _NO_REAL_PRICE], np.nan)
    unquoted[counted] = np.nan
    eves = prices_on_eves(quoted, returns, series.assets, series.absolute, unquoted, splits)
    return {str(name): _bare(array) for name, array in eves.items()}


def _of_series(panel: xr.DataArray, series: HeldSeries) -> xr.DataArray:
    """Select the book's series, under their names. Those without prices are missing."""
    row = panel.get_index("asset").get_indexer(series.assets)  # type: ignore[arg-type]
    known = xr.DataArray((row >= 0) & series.priced, dims="asset")
    rows = panel.reset_coords(drop=True).isel(asset=np.maximum(row, 0))
    rows = rows.assign_coords(asset=series.names)
    return rows if known.all() else rows.where(known)


def _bare(array: xr.DataArray) -> xr.DataArray:
    """Drop the coordinates, and leave the name `asset` to the portfolios."""
    return xr.DataArray(array.variable).rename(asset="position")
