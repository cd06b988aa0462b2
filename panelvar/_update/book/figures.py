"""Compute the days of a book that a night reaches, and always give it figures for tomorrow."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from panelvar._archive.templates import days_of
from panelvar._errors import InputError, some_of
from panelvar._forecast.settings import AUTO, Settings
from panelvar._models.recursive import can_resume
from panelvar._panel.outcomes import OUTCOME
from panelvar._panel.provenance import names_of
from panelvar._portfolio.book import POLICIES, Resumption, UncoveredError
from panelvar._portfolio.currencies import Exchange, has_settled_amounts
from panelvar._portfolio.holdings import VOLATILITY_SERIES, Holdings
from panelvar._portfolio.market import MarketData
from panelvar._portfolio.model_runs import ModelRuns
from panelvar._portfolio.preparing import checked_arguments, prepare
from panelvar._portfolio.provenance import RATES, RETURNS
from panelvar._portfolio.risk import measured
from panelvar._update.book.notices import OLDER_FIGURES_STAY, Finding, Notice
from panelvar._update.book.tables import ArchivedBook

POLICY = "uncovered"
"""The attribute of the returns that has the book's policy, while a night departs from it."""
_DAILY_DIMS = {"model", "level", "horizon", "asset", "time"}
_CELLS_WITHOUT_DASK = 200_000  # positions times days
_HEADLINES = (
    "returns",
    "value_at_risk",
    "expected_shortfall",
    "next_value_at_risk",
    "next_expected_shortfall",
    "stressed_expected_shortfall",
)
_ROUNDING: dict[str, Any] = {"rtol": 1e-6, "atol": 1e-6, "equal_nan": True}  # also if compact


class Computing(NamedTuple):
    """Whether there are new amounts to be checked, and where the models may go on from."""

    checks_amounts: bool = False
    resumption: Resumption | None = None


_PLAINLY = Computing()


def covered(
    book: ArchivedBook, old: xr.Dataset, reached: float, how: Computing
) -> tuple[ArchivedBook, xr.Dataset]:
    """Compute a book whose result was `old`, and return it with the policy that gave figures.

    Where it would be refused, it is proxied from now on, as if it always had been. What no proxy
    can stand in for is left out, for that night alone. Days before `reached` stay as they are.
    """
    returns = book.tables[RETURNS]
    own = returns.attrs.get(POLICY, book.rules.uncovered)
    if not POLICIES[own].leaves_out:
        attrs = {name: value for name, value in returns.attrs.items() if name != POLICY}
        book = book.with_tables(**{RETURNS: returns.drop_attrs(deep=False).assign_attrs(attrs)})
        for policy in dict.fromkeys([own, "proxy"]):
            with suppress(UncoveredError):
                tried, since = _under(book, policy), reached if policy == own else -math.inf
                return tried, continued(tried, old, since, how)
        book = book.with_tables(**{RETURNS: returns.assign_attrs({POLICY: own})})
        book = _under(book, "proxy_or_leave_out")
    return book, continued(book, old, reached, how)


def _under(book: ArchivedBook, policy: str) -> ArchivedBook:
    if policy == book.rules.uncovered:
        return book
    rules = replace(book.rules, uncovered=policy)
    return replace(book, settings=replace(book.settings, book=rules))


def continued(
    book: ArchivedBook, old: xr.Dataset, reached: float, how: Computing = _PLAINLY
) -> xr.Dataset:
    """Return the book's result, with the daily figures of `old` before the day `reached`."""
    first = int(days_of(book.panels).searchsorted(reached))
    # An outcome spans later days. Its sessions are the book's own, so holidays stretch it.
    horizon = book.settings.horizon
    since = max(first - (2 * max(horizon.all_days) + 10 if horizon.is_list else 0), 0)
    result = _computed(book, min(since, book.panels.sizes["time"] - 1), how)
    has_past = daily_names(old, result) == daily_names(result, result)
    if since and not (has_past and result["asset"].isin(old["asset"].to_numpy()).all()):
        result = _computed(book, 0, how)  # for the past of a new node or variable
    nodes = result.indexes["asset"].intersection(old.indexes["asset"], sort=False)
    names, rows = daily_names(old, result), result.indexes["asset"].get_indexer(nodes)
    past = old[names].isel(time=slice(first))
    past = past if nodes.equals(old.indexes["asset"]) else past.sel(asset=nodes)
    for name in names:
        days = slice(since if name == OUTCOME else first)
        values = result.variables[name].data = np.require(
            result.variables[name].data, requirements="W"
        )
        values[..., rows, days] = past.variables[name].data[..., days]
    return result


def with_older_days(
    result: xr.Dataset, old: xr.Dataset, before: ArchivedBook, last_day: int
) -> xr.Dataset:
    """Put back the days up to `last_day`, which an earlier release computed by its own rules.

    Only a figure that the data have moved is new: one that today's rules gave the book `before`
    another value.
    """
    old = old.isel(time=days_of(old) <= last_day)
    old, now = xr.align(old, result, join="inner", exclude=set(old.dims) - {"asset", "time"})
    names = daily_names(old, result)
    if all(np.array_equal(old[name], now[name], equal_nan=True) for name in names):
        return result
    cells = {dim: old[dim].to_numpy() for dim in ("asset", "time")}
    then = _computed(_under(before, result.attrs[POLICY]), 0, _PLAINLY).sel(cells)
    for name in names:
        is_same = (then[name] == now[name]) | (then[name].isnull() & now[name].isnull())
        result[name].loc[cells] = np.where(is_same, old[name], now[name])
    return result


def older_rule_notices(book: ArchivedBook, old: xr.Dataset, policy: str) -> list[Notice]:
    """Name the nodes of a result, `old`, to which today's rules give other figures."""
    days, nodes = days_of(old), names_of(old)
    try:
        with warnings.catch_warnings(action="ignore"):  # they are about days that have passed
            now = _computed(_under(book, policy), 0, _PLAINLY)
    except InputError as error:
        detail = f"would now be refused as it was archived: {error}. {OLDER_FIGURES_STAY}"
        return [Notice(Finding.OLDER_RULES, nodes[0], days[-1], detail)]
    now = now.reindex(asset=old["asset"], time=old["time"])
    differs = np.zeros((len(nodes), len(days)), np.bool_)
    for name in filter(old.__contains__, _HEADLINES):
        is_same = xr.apply_ufunc(partial(np.isclose, **_ROUNDING), old[name], now[name])
        moved = ~is_same.all(set(is_same.dims) - {"asset", "time"})
        if "time" in moved.dims:
            differs |= moved.transpose("asset", "time").to_numpy()
        else:
            differs[:, -1] |= moved.to_numpy()
    detail = f"has figures from that date on that a corrected rule changes. {OLDER_FIGURES_STAY}"
    return [
        Notice(Finding.OLDER_RULES, node, days[own.argmax()], detail)
        for node, own in zip(nodes, differs, strict=True)
        if own.any()
    ]


def daily_names(old: xr.Dataset, new: xr.Dataset) -> list[str]:
    """Name the variables of both results that have a figure for each node and day."""
    return [
        str(name)
        for name, array in new.data_vars.variables.items()
        if {"asset", "time"} <= set(array.dims) <= _DAILY_DIMS
        if name in old and old.variables[name].dims == array.dims
    ]


def _computed(book: ArchivedBook, since: int, how: Computing) -> xr.Dataset:
    """Compute the book, but not its daily figures before the date at the index `since`."""
    is_long = book.panels["returns"][:, since:].size > _CELLS_WITHOUT_DASK
    benchmark: Any = book.benchmark
    settings, holdings, data = _checked(book, how, is_lazy=is_long)
    result = measured(settings, holdings, data, benchmark, since).compute()
    if book.settings.auto_market and data.market is not None:
        result.attrs["market"] = AUTO
    return result


def run_filters(book: ArchivedBook, resumption: Resumption) -> None:
    """Run the models that can go on from checkpoints, only so that they leave those."""
    with warnings.catch_warnings(action="ignore"):  # the run has given them
        loaded = prepare(*_checked(book, Computing(resumption=resumption), is_lazy=False)).load()
    held = loaded.held_series(days := loaded.tomorrow_alone)
    for model in book.settings.models:
        if can_resume(model):
            ModelRuns(loaded, model, days, len(held), ()).run(held)


def _checked(
    book: ArchivedBook, how: Computing, *, is_lazy: bool
) -> tuple[Settings, Holdings, MarketData]:
    resumption = None if is_lazy else how.resumption
    options: dict[str, Any] = dict(book.blank_arguments if resumption else book.arguments)
    returns, positions, _ = map(options.pop, ("returns", "positions", "models"))
    books = [one for one in (book.holdings, book.benchmark) if isinstance(one, Holdings)]
    if how.checks_amounts and not any(has_settled_amounts(one, book.rules) for one in books):
        options["amounts_in"] = None  # so that the new amounts are checked, as in a full run
    returns = returns.chunk() if is_lazy else returns
    settings, holdings, data = checked_arguments(returns, positions, book.settings, options)
    return settings, holdings, replace(data, resumption=resumption)


def coverage_notices(book: ArchivedBook, bought: set[str], result: xr.Dataset) -> list[Notice]:
    """Name the holdings that lack prices of their own: tomorrow, or if just `bought`, earlier."""
    days, returns, notices = days_of(book.panels), book.panels["returns"], []
    proxied = result["position"][result["next_proxied"].any(("model", "asset"))].to_numpy()
    has_return = dict(zip(names_of(returns), np.isfinite(returns.to_numpy()), strict=True))
    exchange, held = (
        Exchange.of(book.rules, book.levels(RATES)),
        held_assets(book.holdings, days[-1]),
    )
    money = set(book.holdings.assets[exchange.names_money(book.holdings)].tolist())
    if (rates := book.levels(RATES)) is not None:
        currencies = exchange.currencies_of(book.currencies(held))
        for name in sorted({*currencies.tolist(), *held & money} & {*rates.indexes["asset"]}):
            last = days_of(rates)[rates.sel(asset=name).notnull()].max(initial=days[0])
            if days[-1] - last > book.settings.max_gap:
                notices.append(Notice(Finding.ENDED, name, last, "has had no exchange rate since"))
    for name in sorted(held - (money - has_return.keys())):
        own = days[has_return.get(name, np.zeros(len(days), np.bool_))]
        fate = "is measured by its proxy" if name in proxied else "is left out"
        if not len(own):
            notices.append(Notice(Finding.NO_PRICES, name, days[-1], f"has no returns, and {fate}"))
        elif days[-1] - own[-1] > book.settings.max_gap:
            detail = f"has had no price since, and {fate}. If it was renamed, say so in --events"
            notices.append(Notice(Finding.ENDED, name, own[-1], detail))
        elif name in bought and name in proxied:
            detail = (
                "has no history before that date, and is proxied for those days. A longer file, "
                "with --restate, brings the rest"
            )
            notices.append(Notice(Finding.SHORT_HISTORY, name, own[0], detail))
    if POLICY in book.tables[RETURNS].attrs:
        shares = result["next_uncovered_share"].max("model", skipna=False).to_series()
        is_held = (result["amount"] != 0) | (result["dv01"] != 0)
        lacking = result["next_contribution"].isnull() & is_held
        for node in shares.index[shares != 0]:
            left = lacking.sel(asset=node).any(set(lacking.dims) - {"asset", "position"})
            names = some_of(result["position"][left].to_numpy().tolist())
            detail = f"is measured without {names}, which neither prices nor a proxy can value"
            notices.append(Notice(Finding.LEFT_OUT, str(node), days[-1], detail))
    return notices


def held_assets(holdings: Holdings, day: int) -> set[str]:
    """Name the assets and the volatility series of the rows that are held after a day's close."""
    sizes = sum(np.abs(holdings.number(name, 0)) for name in ("amount", "quantity", "dv01"))
    rows = holdings.is_current() & (sizes > 0) & ~(holdings.number("expiry") <= day)
    rows &= ~holdings.is_kind(lambda kind: kind.is_cash)
    names = (holdings.text(column)[rows].tolist() for column in ("asset", VOLATILITY_SERIES))
    return set().union(*names) - {""}
