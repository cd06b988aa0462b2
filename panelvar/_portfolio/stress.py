"""Stress tests: `past` and `shocks` supply the moves, and here the last book is revalued."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import islice
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of, warn
from panelvar._forecast.settings import Settings
from panelvar._panel.arguments import at_most, one_of, whole_number
from panelvar._panel.labels import day_numbers, show_date
from panelvar._panel.outputs import Output
from panelvar._panel.quality import quality_output
from panelvar._portfolio.book import Book, PreparedBook
from panelvar._portfolio.coverage import is_negligible
from panelvar._portfolio.marks import marks_of_shares, suspect_move_output
from panelvar._portfolio.past import AGE_OUTPUTS, Changes, Past, last_price_ages
from panelvar._portfolio.preparing import checked_arguments, prepare
from panelvar._portfolio.results import (
    MONEY,
    MOVE,
    answer,
    check_room,
    date_labels,
    share_outputs,
)
from panelvar._portfolio.series import Facts
from panelvar._portfolio.shocks import Shock, Shocker
from panelvar._series.instruments import Exposures, moves_of
from panelvar._types import Bools, Floats, Ints, Mask

Scenarios: TypeAlias = Mapping[str, slice | Shock]
Others: TypeAlias = Literal["follow", "stay"]

_LENGTHS = (1, 5, 10, 20, 60)
WORST_PERIODS = "worst periods"
_MOST_SCENARIOS = 10_000
_RANKS = ("worst", "2nd worst", "3rd worst")
_BY_SCENARIO = ("scenario", "asset")
_OUTPUTS = (
    Output("pnl", "profit and loss", _BY_SCENARIO, units=MONEY),
    Output("position_pnl", "a position's part of pnl", (*_BY_SCENARIO, "position"), units=MONEY),
    MOVE,
    Output("start", "close at which the period starts", _BY_SCENARIO, units=""),
    Output("end", "close at which it ends", _BY_SCENARIO, units=""),
    Output(
        "explained_share",
        "share of the daily variance that the shocked series explain",
        _BY_SCENARIO,
        units="",
    ),
    *share_outputs(*_BY_SCENARIO),
    quality_output("scenario_quality", "what is doubtful in pnl", _BY_SCENARIO),
    quality_output("quality", "what is doubtful in any of the scenarios", ("asset",)),
    *AGE_OUTPUTS,
)


@dataclass
class _Stress:
    """One scenario. `changes` and `periods` are by root, and a root may have no such period."""

    name: str
    kind: str
    description: str
    changes: dict[int, Changes] = field(default_factory=dict)
    periods: dict[int, range] = field(default_factory=dict)
    explained: Floats | float = np.nan
    is_lasting: bool = False
    """Whether it is left without a P&L where it would be refused, for the reason in `failure`."""
    failure: InputError | None = None


def checked_scenarios(given: object) -> dict[str, slice | Shock]:
    """Check the form of a user's scenarios, and return them in JSON's types but for the slices."""
    if isinstance(given, xr.Dataset) or not (isinstance(given, Mapping) and given):
        raise InputError(
            'scenarios must be a dict by name, such as {"covid": slice("2020-02-19", '
            '"2020-03-23"), "crash": {"SPY": -0.2}}, or None for the worst periods'
        )
    scenarios: dict[str, slice | Shock] = {}
    listed = at_most("scenarios", given.items(), _MOST_SCENARIOS)
    for name, one in ((str(name), one) for name, one in listed):
        if isinstance(one, slice):
            if one.step is not None:
                raise InputError(
                    f"the period {name!r} has a step; write slice(first close, last close)"
                )
            scenarios[name] = slice(_plain(one.start), _plain(one.stop))
        elif isinstance(one, Mapping):
            scenarios[name] = {str(key): _plain(size) for key, size in one.items()}
        else:
            raise InputError(
                f'the scenario {name!r} must be a period, such as slice("2020-02-19", '
                f'"2020-03-23"), or a shock, such as {{"SPY": -0.2}}; got {one!r}'
            )
    return scenarios


def _plain(value: Any) -> Any:
    """Return a date as its text, and a number of NumPy's as Python's."""
    if isinstance(value, date | np.datetime64) and not pd.isna(value):
        return pd.Timestamp(value).date().isoformat()
    return value.item() if isinstance(value, np.number) else value


def stress_book(
    book: Mapping[str, Any],
    scenarios: Scenarios | None,
    others: Others,
    lengths: int | Iterable[int] | None = None,
    lasting: Collection[str] = (),
) -> xr.Dataset:
    """Return the result of `stress_test`. `book` has its `returns`, `positions` and options.

    The scenarios that are named as `lasting`, among them `WORST_PERIODS`, are never refused. Where
    one cannot be measured, its P&L is missing and a warning says why.
    """
    one_of("others", others, ("follow", "stay"))
    given = {WORST_PERIODS: None} if scenarios is None else checked_scenarios(scenarios)
    lengths = _LENGTHS if lengths is None else lengths
    listed = at_most("lengths", lengths if isinstance(lengths, Iterable) else [lengths])
    spans = list(dict.fromkeys(whole_number("lengths", days, least=1) for days in listed))
    options = dict(book)
    returns, positions = options.pop("returns"), options.pop("positions")
    settings, holdings, data = checked_arguments(returns, positions, Settings(), options)
    prepared = prepare(settings, holdings, data)
    past, roots = Past(prepared.load(), residuals=False), np.unique(prepared.tree.root).tolist()
    check_room(past.book, len(given) if scenarios else len(_RANKS) * len(spans))
    shocker, stresses = None, []
    for name, scenario in given.items():
        found = [stress := _Stress(name, "worst", "not found")]
        try:
            if scenario is None:
                found = list(_worst_periods(past, roots, spans))
            elif isinstance(scenario, slice):
                stress.kind = "replay"
                period = _period_of(name, scenario, prepared.time)
                ends = _closes(prepared.time)[[period.start, period.stop]]
                stress.description = " to ".join(map(show_date, ends))
                stress.periods = dict.fromkeys(roots, period)
                stress.changes = dict.fromkeys(roots, past.over(period))
            else:
                shocker = shocker or Shocker(
                    past, Facts(holdings, data.returns, data.others), prepared.rates, data.prices
                )
                sizes = ", ".join(f"{key} {size}" for key, size in scenario.items())
                stress.kind, stress.description = "shock", f"{sizes}; the others {others}"
                changes, stress.explained = shocker.apply(name, scenario, others == "follow")
                stress.changes = dict.fromkeys(roots, changes)
        except InputError as error:
            if name not in lasting:
                raise
            stress.failure = error
        stresses += [replace(one, is_lasting=name in lasting) for one in found]
    result = _revalued(prepared, past, stresses)
    for stress in stresses:
        if stress.failure:
            warn(f"the stress {stress.name!r} cannot be measured: {stress.failure}")
    return result


def _worst_periods(past: Past, roots: list[int], lengths: list[int]) -> Iterator[_Stress]:
    """Yield the three worst periods of each length, which are each root's own."""
    book, closes = past.book, _closes(past.book.time)
    searches = {root: past.search(root) for root in roots}
    for search in searches.values():
        if len(search.refused):
            first, last = show_date(closes[search.lost[0]]), show_date(closes[search.lost[-1] + 1])
            cause = (
                f"the worst periods cannot be sought between {first} and {last}, where neither "
                f"prices nor a proxy move {_names(book, search.refused)}"
            )
            raise book.policy.error(cause, lacks_proxy=not past.unknown[search.refused, -1].any())
    since = {int(search.dates.argmax()) for search in searches.values()}
    description = f"sought since {show_date(closes[max(since)])}"
    if len(since) > 1:
        description += ", or earlier for some portfolios"
    any_found = False
    for days in lengths:
        length = "1 day" if days == 1 else f"{days} days"
        ranked = [_Stress(f"{rank} {length}", "worst", description) for rank in _RANKS]
        for root in roots:
            periods = islice(past.worst(root, searches[root].dates, days), len(ranked))
            for stress, period in zip(ranked, periods, strict=False):
                stress.periods[root], stress.changes[root] = period, past.over(period)
                any_found = True
        if not len(past.at_risk.series):  # as after its last option has expired
            ranked[0].changes, any_found = dict.fromkeys(roots, past.over(range(0))), True
        yield from (stress for stress in ranked if stress.changes)
    if not any_found:
        cause = "there is no period of those lengths in which every position has prices"
        raise book.policy.error(cause)


def _revalued(prepared: PreparedBook, past: Past, stresses: list[_Stress]) -> xr.Dataset:
    """Revalue every node of the book under each stress, and return the result of `stress_test`."""
    book, absolute = past.book, past.book.series.absolute
    held, shape = past.at_risk, (len(stresses), book.portfolios)
    nodes = [held.entries_of(node) for node in range(book.portfolios)]
    by_position, move = np.zeros((*shape, book.size)), np.full((shape[0], book.size), np.nan)
    pnl, proxied, uncovered = np.full((3, *shape), np.nan)
    start, end = np.full((2, *shape), -1)
    marks, suspect_move = np.zeros(shape, Mask), np.full(shape, "", object)
    unknown = Changes(
        np.full(book.size, np.nan), np.zeros(book.size, np.bool_), np.zeros(book.size, Mask)
    )
    for row, stress in enumerate(stresses):
        for node, root in enumerate(book.tree.root.tolist()):
            own, sizes = held.where(nodes[node]), past.sizes_at_risk[nodes[node]]
            changes = stress.changes.get(root, unknown)
            gains = own.pnl(moves_of(changes.values, absolute).take)
            lacking = np.isnan(gains)
            if lacking.any() and root in stress.changes and not book.policy.leaves_out:
                may_go = is_negligible(sizes, sizes[lacking].sum(), past.whole_book(node))
                if (refused := lacking & ~may_go).any():
                    stress.failure = stress.failure or _refusal(past, stress, own.where(refused))
                    if not stress.is_lasting:
                        raise stress.failure
                    gains[:], lacking[:] = np.nan, True
            by_position[row, node, own.series] = gains
            is_unknown = len(gains) and (lacking | own.is_driver()).all()
            pnl[row, node] = np.nan if is_unknown else np.nansum(gains)
            proxied[row, node] = _share(sizes, changes.proxied[own.series])
            uncovered[row, node] = _share(sizes, lacking)
            marks[row, node], suspect_move[row, node] = past.doubts(
                node, own, sizes, gains, changes
            )
            if period := stress.periods.get(root):
                start[row, node], end[row, node] = period.start, period.stop
        if stress.changes and len(set(stress.periods.values())) <= 1:
            shared, series = next(iter(stress.changes.values())), book.last.exposures.series
            move[row, series] = moves_of(shared.values, absolute)[series]

    closes = _closes(book.time)
    marks |= marks_of_shares(proxied, np.where(np.isnan(pnl), 0.0, uncovered))
    values = {
        "pnl": pnl,
        "position_pnl": by_position,
        "move": move,
        "start": date_labels(closes, start),
        "end": date_labels(closes, end),
        "explained_share": [np.broadcast_to(stress.explained, shape[1]) for stress in stresses],
        "proxied_share": proxied,
        "uncovered_share": uncovered,
        "scenario_quality": marks,
        "suspect_move": suspect_move.astype(str),
        "quality": np.bitwise_or.reduce(marks),
        **last_price_ages(book),
    }
    return answer(
        prepared,
        "Stress tests of portfolios",
        (*_OUTPUTS, suspect_move_output("suspect_move", _BY_SCENARIO, book.series)),
        values,
        scenario=[stress.name for stress in stresses],
        kind=("scenario", [stress.kind for stress in stresses]),
        description=("scenario", [stress.description for stress in stresses]),
    )


def _share(sizes: Floats, chosen: Bools) -> float:
    """Return the share of some entries in the gross size; NaN if a position cannot be valued."""
    return float(sizes[chosen].sum() / sizes.sum()) if chosen.any() else 0.0


def _refusal(past: Past, stress: _Stress, lacking: Exposures) -> InputError:
    book = past.book
    why = "too few days to regress on" if stress.kind == "shock" else "prices are lacking"
    if not lacking.is_valued().all():
        why = "no price or rate to value it at"
    names = _names(book, lacking.series)
    cause = f"the scenario {stress.name!r} ({stress.description}) cannot move {names}: {why}"
    return book.policy.error(cause, lacks_proxy=not past.unknown[lacking.series, -1].any())


def _names(book: Book, series: Ints) -> str:
    """List some series for a message, each with its exchange rate if that is what it lacks."""
    named = ((book.series.names[one], book.lack_of_rate(one)) for one in series.tolist())
    return some_of([f"{name} ({why})" if why else name for name, why in named])


def _closes(time: NDArray[Any]) -> NDArray[Any]:
    """Return the date of the first price, taken as the weekday before, and those of the returns."""
    if time.dtype.kind != "M":
        return np.append(time[0] - 1, time)
    eve = np.busday_offset(time[0].astype("datetime64[D]"), -1, roll="forward")
    return np.append(eve.astype(time.dtype), time)


def _period_of(name: str, ends: slice, time: NDArray[Any]) -> range:
    """Return the dates whose changes lie between two closes that a user named.

    A day without prices stands for the last close before it, and an open end for that of the data.
    """
    closes = _closes(time)
    start = closes[0] if ends.start is None else _label(name, ends.start, time)
    end = closes[-1] if ends.stop is None else _label(name, ends.stop, time)
    days, wanted = day_numbers(closes), day_numbers(np.array([start, end]))
    runs = f"the period {name!r} runs from {show_date(start)} to {show_date(end)}"
    if wanted.min() < days[0] or wanted.max() > days[-1]:
        raise InputError(
            f"{runs}, but the data run from {show_date(closes[0])} to {show_date(closes[-1])}"
        )
    period = range(*(np.searchsorted(days, wanted, "right") - 1))
    if not period:
        raise InputError(
            f"{runs}, which holds no move. It goes from close to close, so for a single day "
            "start on the day before"
        )
    return period


def _label(name: str, given: Any, time: NDArray[Any]) -> Any:
    """Return a user's date, or step, as a label of the time axis."""
    if time.dtype.kind != "M":
        if not isinstance(given, int):
            raise InputError(f"the returns have steps, so {name!r} needs those; got {given!r}")
        return given
    with suppress(ValueError, AttributeError):
        return np.datetime64(date.fromisoformat(given.strip()))
    raise InputError(f"the period {name!r} needs whole dates, such as 2020-02-19; got {given!r}")
