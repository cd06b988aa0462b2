"""Stress tests. `replays` and `shocks` supply the moves, and here today's book is revalued."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal, Unpack

import numpy as np
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._panel.arguments import one_of, whole_number
from panelvar._panel.labels import show_date
from panelvar._panel.quality import Quality
from panelvar._portfolio.answers import MOVE, Answer, check_room
from panelvar._portfolio.book import USUAL_MOVE, Book
from panelvar._portfolio.exposures import Exposures, moves_of
from panelvar._portfolio.holdings import PositionsLike
from panelvar._portfolio.next_day import uncovered_error
from panelvar._portfolio.options import BookOptions, for_valuing
from panelvar._portfolio.preparing import Run, prepare
from panelvar._portfolio.replays import Changes, Past, closes_of, period_of
from panelvar._portfolio.shocks import Shock, Shocker
from panelvar._series.kinds import CHANGE_KIND, kind_names
from panelvar._types import Bools, Floats, PanelLike

_RANKS = ("worst", "2nd worst", "3rd worst")


@dataclass
class _Stress:
    """One scenario. Each root of the tree has its changes, unless it has no such period."""

    name: str
    kind: str
    description: str
    changes: dict[int, Changes] = field(default_factory=dict)
    periods: dict[int, range] = field(default_factory=dict)
    explained: Floats | float = np.nan


def stress_test(
    returns: PanelLike,
    positions: PositionsLike,
    scenarios: Mapping[str, slice | Shock] | None = None,
    *,
    others: Literal["follow", "stay"] = "follow",
    lengths: int | Iterable[int] = (1, 5, 10, 20, 60),
    **options: Unpack[BookOptions],
) -> xr.Dataset:
    """What today's positions would gain or lose in past periods, or under shocks.

    No model takes part, and nothing is traded meanwhile. The result is computed at once.

    Args:
        returns: As for `portfolio_risk`. They may hold series that are only there to be shocked.
        positions: As for `portfolio_risk`. Of dated positions, the last are taken.
        scenarios: By name, each a period or a shock. A period such as
            `slice("2020-02-19", "2020-03-23")` runs from close to close; where an asset had no
            prices, it moves by its beta to its proxy. A shock such as
            `{"SPY": -0.2, "Energy": "-30%", "10 Yr": "+100bp"}` names series, sectors or
            currencies; a number is a simple return, or for an absolute series a change in its own
            unit. By default, each portfolio's worst periods are sought.
        others: Whether the series that a shock does not name `"follow"` by their regression on
            those that it names, over the last 500 days, or `"stay"` where they are.
        lengths: In trading days. For each, the three worst periods that do not overlap are found.
        **options: `prices`, `events`, `hierarchy`, `proxies`, `uncovered`, `max_gap` and the
            options for currencies, as for `portfolio_risk`.

    Returns:
        `pnl` over (scenario, asset), with the portfolios or nodes as `asset`; a loss is negative.
        `position_pnl` splits it by `position`, and `move` has each series' move. Also a period's
        `start` and `end`, the `explained_share` of a portfolio's daily variance in a shock's
        regression, `proxied_share`, `uncovered_share`, and each position's `price_age` in days.
        `quality` marks a portfolio whose shares were counted before a likely split.

    Raises:
        InputError: A period is outside the data, a shock has an unknown name or an unfit unit, or
            the move of a position is unknown and `uncovered` does not say what to do.

    Warns:
        DataWarning: Shocks contradict the way in which their series have moved together.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> dates = pd.bdate_range("2020-02-19", periods=3)
        >>> returns = np.log(pd.DataFrame({"A": [100, 90, 72]}, dates)).diff()
        >>> fall = {"fall": slice("2020-02-19", "2020-02-21")}
        >>> round(stress_test(returns, {"A": 1000}, fall).pnl.item())
        -280
    """
    one_of("others", others, ("follow", "stay"))
    if scenarios is not None and not (isinstance(scenarios, Mapping) and scenarios):
        raise InputError(
            'scenarios must be a dict by name, such as {"covid": slice("2020-02-19", '
            '"2020-03-23"), "crash": {"SPY": -0.2}}, or None for the worst periods'
        )
    settings, holdings, data = for_valuing(returns, positions, options)
    run = prepare(settings, holdings, data)
    past, roots = Past(run.book()), np.flatnonzero(run.terms.tree.parent < 0).tolist()
    if scenarios is None:
        return _revalued(run, past, list(_worst_periods(past, roots, lengths)))
    shocker, stresses = None, []
    for name, scenario in ((str(name), scenario) for name, scenario in scenarios.items()):
        if isinstance(scenario, slice):
            period = period_of(name, scenario, run.terms.time)
            ends = closes_of(run.terms.time)[[period.start, period.stop]]
            stress = _Stress(name, "replay", " to ".join(map(show_date, ends)))
            stress.periods, changes = dict.fromkeys(roots, period), past.over(period)
        elif isinstance(scenario, Mapping):
            shocker = shocker or Shocker(past, holdings, data)
            sizes = ", ".join(f"{key} {size}" for key, size in scenario.items())
            stress = _Stress(name, "shock", f"{sizes}; the others {others}")
            changes, stress.explained = shocker.apply(name, scenario, others == "follow")
        else:
            raise InputError(
                f'the scenario {name!r} must be a period, such as slice("2020-02-19", '
                f'"2020-03-23"), or a shock, such as {{"SPY": -0.2}}; got {scenario!r}'
            )
        stress.changes = dict.fromkeys(roots, changes)
        stresses.append(stress)
    return _revalued(run, past, stresses)


def _worst_periods(past: Past, roots: list[int], lengths: int | Iterable[int]) -> Iterator[_Stress]:
    book = past.book
    held, closes = book.exposures(book.tomorrow), closes_of(book.terms.time)
    given = lengths if isinstance(lengths, Iterable) else [lengths]
    since = [show_date(closes[past.first_searched(held.of(root))]) for root in roots]
    description = f"sought since {since[0]}"
    if len(set(since)) > 1:
        latest = closes[max(past.first_searched(held.of(root)) for root in roots)]
        description = f"sought since {show_date(latest)}, or earlier for some portfolios"
    any_found = False
    for days in dict.fromkeys(whole_number("lengths", days, least=1) for days in given):
        length = "1 day" if days == 1 else f"{days} days"
        ranked = [_Stress(f"{rank} {length}", "worst", description) for rank in _RANKS]
        for root in roots:
            periods = islice(past.worst(held.of(root), days), len(ranked))
            for stress, period in zip(ranked, periods, strict=False):
                stress.periods[root], stress.changes[root] = period, past.over(period)
                any_found = True
        yield from (stress for stress in ranked if stress.periods)
    if not any_found:
        cause = "there is no period of those lengths in which every position has prices"
        raise uncovered_error(cause, book.terms.rules.uncovered)


def _revalued(run: Run, past: Past, stresses: list[_Stress]) -> xr.Dataset:
    book, tree, series = past.book, run.terms.tree, run.terms.series
    check_room(book, len(stresses))
    held, shape = book.exposures(book.tomorrow), (len(stresses), book.portfolios)
    root_of = np.arange(book.portfolios)
    root_of[tree.lineage] = tree.lineage[:, :1]
    by_position, move = np.zeros((*shape, book.size)), np.full((shape[0], book.size), np.nan)
    pnl, proxied, uncovered = np.full((3, *shape), np.nan)
    closes = closes_of(run.terms.time)
    closes = np.append(closes, np.datetime64("NaT") if closes.dtype.kind == "M" else np.nan)
    start, end = np.full((2, *shape), -1)
    for row, stress in enumerate(stresses):
        for node, root in enumerate(root_of.tolist()):
            own = held.of(node)
            own = own.where(~series.riskless[own.series])
            if root in stress.periods:
                start[row, node], end[row, node] = (
                    stress.periods[root].start,
                    stress.periods[root].stop,
                )
            unknown = Changes(np.full(book.size, np.nan), np.zeros(book.size, np.bool_))
            changes = stress.changes.get(root, unknown)
            gains = own.gains(moves_of(changes.values[own.series], series.absolute[own.series]))
            lacking = np.isnan(gains)
            if lacking.any() and root in stress.changes:
                _refuse_unless_left_out(book, stress, own.where(lacking))
            by_position[row, node, own.series] = gains
            pnl[row, node] = np.nan if len(gains) and lacking.all() else np.nansum(gains)
            proxied[row, node] = _share(book, own, changes.proxied[own.series])
            uncovered[row, node] = _share(book, own, lacking)
        if len(set(stress.periods.values())) <= 1:
            shared = next(iter(stress.changes.values())).values
            move[row, held.series] = moves_of(shared, series.absolute)[held.series]

    answer = Answer(run, "Stress tests of portfolios", "position")
    answer.money("pnl", "scenario asset", pnl, "profit and loss")
    answer.money("position_pnl", "scenario asset position", by_position, "a position's part of pnl")
    answer.add("move", "scenario series", move, MOVE)
    answer.add("start", "scenario asset", closes[start], "close at which the period starts")
    answer.add("end", "scenario asset", closes[end], "close at which it ends")
    explained = np.array([np.broadcast_to(stress.explained, shape[1]) for stress in stresses])
    long_name = "share of the daily variance that the shocked series explain"
    answer.add("explained_share", "scenario asset", explained, long_name)
    answer.shares("scenario asset", proxied, uncovered)
    marks = np.zeros(book.portfolios, np.uint16)
    marks[book.across_a_split(book.tomorrow)] = Quality.SUSPECT_MOVE
    answer.quality("asset", marks)
    last = np.where(book.observed[: book.size], book.days, -np.inf).max(axis=1)
    ages = np.where(np.isfinite(last), book.days[-1] - last, np.nan)
    answer.add("price_age", "position", ages, **run.outputs["price_age"].attrs)
    return answer.dataset(
        scenario=[stress.name for stress in stresses],
        kind=("scenario", [stress.kind for stress in stresses]),
        description=("scenario", [stress.description for stress in stresses]),
        series=series.names,
        **{CHANGE_KIND: ("series", kind_names(series.absolute))},
    )


def _share(book: Book, held: Exposures, chosen: Bools) -> float:
    """Of the gross book; missing if a position cannot be valued."""
    units = book.unit_sizes(book.tomorrow)[held.series]
    sizes = units * (np.abs(held.linear) + np.abs(held.curved) * units * USUAL_MOVE)
    return float(sizes[chosen].sum() / sizes.sum()) if chosen.any() else 0.0


def _refuse_unless_left_out(book: Book, stress: _Stress, lacking: Exposures) -> None:
    if (uncovered := book.terms.rules.uncovered) != "leave_out":
        why = "too few days to regress on" if stress.kind == "shock" else "prices are lacking"
        if np.isnan(lacking.linear + lacking.curved).any():
            why = "no price or rate to value it at"
        names = some_of(list(book.terms.series.names[lacking.series]))
        cause = f"the scenario {stress.name!r} ({stress.description}) cannot move {names}: {why}"
        raise uncovered_error(cause, uncovered)
