"""Compare new data with one block's archived series: what is new, what differs, what must wait."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panelvar._archive.verifying import LoadedBlock
from panelvar._panel.calendars import sessions_after
from panelvar._panel.doubts import suspect_moves
from panelvar._panel.outputs import INPUT_PREFIX
from panelvar._series.kinds import ABSOLUTE, LOG, is_dropped_price
from panelvar._types import Bools, Floats, Ints

# A changed cell. Its row is the index of its series, and its day counts from 1970.
CHANGE = np.dtype([("row", np.int64), ("day", np.int64), ("old", float), ("new", float)])
NO_CHANGES = np.empty(0, CHANGE)
AFTER_GAP, LONE_PRICE, BEFORE_ARCHIVE = "after_gap", "lone_price", "before_archive"
_NEVER = np.iinfo(np.int64).min

# Many vendors keep prices in single precision, whatever digits they print.
FINEST = 2.0**-22
_MOST_DIGITS = 12
_ENOUGH_PRICES = 5
_MARGIN = 1.01

PRICE = "price"
_PRICE, _VOLUME = INPUT_PREFIX + PRICE, INPUT_PREFIX + "volume"
_PRICES = [INPUT_PREFIX + name for name in (PRICE, "open", "high", "low")]
_CENT, _ROUNDING = 0.01, 1e-3
_LEAST_SPLIT = 1.2


@dataclass(frozen=True)
class Policy:
    """What to do with new data that are in doubt."""

    restate: bool = False
    hold_suspects: bool = False


@dataclass(frozen=True)
class Differences:
    """How the new data differ from the archived series. Each array is of `CHANGE` cells.

    `added` and `restated` have one for the returns and one for each input, by variable.
    """

    added: dict[str, NDArray[Any]] = field(default_factory=dict)
    restated: dict[str, NDArray[Any]] = field(default_factory=dict)
    held_back: dict[int, int] = field(default_factory=dict)
    """The last archived day of each row whose new data do not reach back to it."""
    unused: dict[str, NDArray[Any]] = field(default_factory=dict)
    """The values that give no return, by the reason."""
    suspects: NDArray[Any] = field(default_factory=lambda: NO_CHANGES)
    held_as_suspect: tuple[int, ...] = ()

    @classmethod
    def joined(cls, blocks: Sequence["Differences"], first_rows: Sequence[int]) -> "Differences":
        """Join the differences of all blocks, and count their rows from the archive's first."""
        pairs = list(zip(blocks, first_rows, strict=True))

        def cells(of_blocks: list[NDArray[Any]]) -> NDArray[Any]:
            whole = np.concatenate(of_blocks)
            whole["row"] += np.repeat(first_rows, [len(own) for own in of_blocks])
            return whole

        def by_key(of_blocks: list[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
            keys = dict.fromkeys(key for own in of_blocks for key in own)
            return {key: cells([own.get(key, NO_CHANGES) for own in of_blocks]) for key in keys}

        return cls(
            added=by_key([block.added for block in blocks]),
            restated=by_key([block.restated for block in blocks]),
            held_back={first + row: day for b, first in pairs for row, day in b.held_back.items()},
            unused=by_key([block.unused for block in blocks]),
            suspects=cells([block.suspects for block in blocks]),
            held_as_suspect=tuple(first + row for b, first in pairs for row in b.held_as_suspect),
        )

    def changes(self, name: str, restate: bool) -> NDArray[Any]:
        """Return the cells to change in one variable, but for the series held as suspect."""
        added, restated = (kind.get(name, NO_CHANGES) for kind in (self.added, self.restated))
        changes = np.concatenate([restated, added]) if restate else added
        return changes[~np.isin(changes["row"], self.held_as_suspect)]


@dataclass(frozen=True)
class GivenRows:
    """The new data of a block."""

    assets: int
    """How many series the block has, with those that it gains."""
    rows: Ints
    """Which of them have new data, in order."""
    days: Ints
    absolute: Bools
    returns: Floats
    """Over (row, day). If they were taken from `prices`, they lack the first of `days`."""
    prices: Floats | None
    inputs: Mapping[str, Floats]

    @classmethod
    def of(
        cls, has_data: Bools, days: Ints, absolute: Bools, panels: Mapping[str, Floats]
    ) -> "GivenRows":
        """`panels` has the `returns`, perhaps the `prices`, and each input by its variable."""
        inputs = dict(panels)
        returns, prices = inputs.pop("returns"), inputs.pop("prices", None)
        return cls(len(has_data), np.flatnonzero(has_data), days, absolute, returns, prices, inputs)


def compare_block(
    policy: Policy, short: bool, archived_days: Ints, loaded: LoadedBlock | None, given: GivenRows
) -> Differences:
    """Find what the new data add to a block and restate in it, and which series must wait.

    The archive of `short` positions has the returns with the other sign.
    """
    nothing, restate = np.empty((0, len(archived_days))), policy.restate
    returns = _with_listings(loaded.panels["returns"] if loaded else nothing, given.assets)
    found = _compare_returns(short, archived_days, returns, given, restate)
    suspects = _suspects(archived_days, returns, given, found.changes("returns", restate))
    held = tuple(np.unique(suspects["row"]).tolist()) if policy.hold_suspects else ()
    found = replace(found, suspects=suspects, held_as_suspect=held)
    moved = found.changes("returns", restate)
    restated = found.restated["returns"] if restate else NO_CHANGES
    reach = int(archived_days.searchsorted(given.days[0]))
    archived_days = archived_days[reach:]
    inputs = loaded.inputs(reach) if loaded else dict.fromkeys(given.inputs, nothing)
    archived = {
        name: _with_listings(values[:, values.shape[1] - len(archived_days) :], given.assets)
        for name, values in {"returns": returns, **inputs}.items()
    }
    given = replace(given, inputs=_on_archived_scale(archived_days, archived, given, restated))
    for name, values in given.inputs.items():
        found.added[name] = _input_on_changes(archived_days, archived[name], values, given, moved)
        found.restated[name] = _restated_input(archived_days, archived, name, given)
    return found


def _suspects(
    archived_days: Ints, archived: Floats, given: GivenRows, changes: NDArray[Any]
) -> NDArray[Any]:
    """Return the changes to returns that the forecasts will mark as suspect moves.

    Those in the past of a new listing are left out, since they are no news.
    """
    days = np.sort(np.append(archived_days, np.setdiff1d(given.days, archived_days, True)))
    rows, among = np.unique(changes["row"], return_inverse=True)
    returns = on_days(archived[rows], archived_days, days)
    indexes = days.searchsorted(changes["day"])
    is_listing = np.asarray(np.isnan(returns).all(axis=1))
    returns[among, indexes] = changes["new"]
    known, suspect = np.isfinite(returns), np.zeros(returns.shape, np.bool_)
    for number, absolute in enumerate(given.absolute[given.rows.searchsorted(rows)]):
        suspect[number][known[number]] = suspect_moves(returns[number][known[number]], absolute)
    is_news = ~is_listing[among] | (changes["day"] > archived_days[-1])
    return np.asarray(changes[suspect[among, indexes] & is_news])


def _compare_returns(
    short: bool, archived_days: Ints, archived: Floats, given: GivenRows, restate: bool
) -> Differences:
    """Compare the new returns with the archived ones, on the days from the file's first.

    A return on a day that both cover is restated if it differs by more than rounding. A later one
    is added if the file joins on to the series' last archived day. Otherwise the series is held
    back.
    """
    rows, given_days, fresh, prices = given.rows, given.days, given.returns, given.prices
    sign, absolute = -1.0 if short else 1.0, given.absolute[:, np.newaxis]
    reach = np.searchsorted(archived_days, given_days[0])
    days = np.union1d(archived_days[reach:], given_days)
    old = on_days(archived[rows, reach:], archived_days[reach:], days)
    new = on_days(sign * fresh, given_days[-fresh.shape[1] :], days)
    new[np.isinf(new)] = np.nan
    quoted = ~np.isnan(new)
    if prices is not None:
        prices = on_days(prices, given_days, days)
        quoted = np.where(absolute, ABSOLUTE.is_level(prices), LOG.is_level(prices))
    too_early = (days < archived_days[0]) & ~np.isnan(new)  # the archive grows at its end only
    new[:, days < archived_days[0]] = np.nan

    archived_to = _last_day(~np.isnan(archived[rows]), archived_days)
    quoted_from, quoted_to = days[quoted.argmax(axis=1), np.newaxis], _last_day(quoted, days)
    overlap = (days >= quoted_from + (prices is not None)) & (days <= archived_to)
    overlap &= days <= quoted_to
    # No vendor rescales an absolute series, so there a single tick is a restatement.
    size = np.where(absolute, np.abs(old) + np.abs(new if prices is None else prices), 1)
    differs = overlap & (np.abs(new - old) > 2 * FINEST * size)
    if prices is not None:
        for row in np.flatnonzero(differs.any(axis=1) & ~given.absolute):
            at = np.flatnonzero(differs[row])
            now = prices[row, quoted[row]], np.cumsum(quoted[row])[at] - 1
            then = sign * archived[rows[row]], np.searchsorted(archived_days, days[at])
            differs[row, at] = beyond_rounding(np.abs(new[row, at] - old[row, at]), *now, *then)
    differs |= overlap & (np.isnan(new) != np.isnan(old))

    if prices is None:
        joins = _leaves_out_no_session(archived_days, archived, rows, days[0], quoted_from)
    else:
        joins = (quoted & (days == archived_to)).any(axis=1, keepdims=True)
        # If the vendor has withdrawn that day's price, a restatement removes the day.
        joins |= restate & (quoted_from < archived_to)
    joins |= archived_to == _NEVER
    waits = (~joins & (quoted_to > archived_to))[:, 0]
    is_news = ~np.isnan(new) | (is_dropped_price(new) & ~is_dropped_price(old))
    no_return = joins & quoted & np.isnan(new) & (days > archived_to) & (days >= archived_days[0])
    is_first = (archived_to == _NEVER) & (days == quoted_from)
    unused = {
        AFTER_GAP: no_return & ~is_first,
        LONE_PRICE: quoted & is_first & np.isnan(new) & (quoted_to == quoted_from) & ~too_early,
        BEFORE_ARCHIVE: too_early,
    }
    return Differences(
        unused={why: _changes(chosen, rows, days, old, new) for why, chosen in unused.items()},
        added={"returns": _changes(joins & (days > archived_to) & is_news, rows, days, old, new)},
        restated={"returns": _changes(differs, rows, days, old, new)},
        held_back=dict(zip(rows[waits].tolist(), archived_to[waits, 0].tolist(), strict=True)),
    )


def _leaves_out_no_session(
    archived_days: Ints, archived: Floats, rows: Ints, first_day: int, quoted_from: Ints
) -> Bools:
    """Say for each row whether a file of returns begins by its first session after the archive.

    Within the file a missing return is a holiday, unless the asset trades on all seven days.
    """
    joins = np.ones((len(rows), 1), np.bool_)
    for number, row in enumerate(rows):
        if len(days := archived_days[~np.isnan(archived[row])]):
            week = sessions_after(days, 7)
            joins[number] = week[0] >= (
                quoted_from[number] if week[-1] == days[-1] + 7 else first_day
            )
    return joins


def _input_on_changes(
    archived_days: Ints, archived: Floats, values: Floats, given: GivenRows, moved: NDArray[Any]
) -> NDArray[Any]:
    """Return an input's changes on the cells whose return is `moved`.

    An input has a value only where there is a return, so it is added and removed with that.
    """
    changes = moved.copy()
    has_return, had_day = ~np.isnan(moved["new"]), np.isin(moved["day"], archived_days)
    row = np.searchsorted(given.rows, moved["row"][has_return])
    changes["old"] = changes["new"] = np.nan
    changes["new"][has_return] = values[row, np.searchsorted(given.days, moved["day"][has_return])]
    then = moved[had_day]
    changes["old"][had_day] = archived[then["row"], archived_days.searchsorted(then["day"])]
    return changes


def _restated_input(
    archived_days: Ints, archived: Mapping[str, Floats], name: str, given: GivenRows
) -> NDArray[Any]:
    """Return the archived cells of an input for which the new data have another value."""
    days, then, now = np.intersect1d(archived_days, given.days, return_indices=True)
    old, returns = (archived[key][np.ix_(given.rows, then)] for key in (name, "returns"))
    new = given.inputs[name][:, now]
    same = np.isclose(new, old, rtol=2 * FINEST, atol=0)
    return _changes(~np.isnan(returns) & ~np.isnan(new) & ~same, given.rows, days, old, new)


def on_days(values: Floats, days: Ints, all_days: Ints) -> Floats:
    """Return a copy of values over `days` on the axis `all_days`, with NaN where it has none."""
    spread = np.full((*values.shape[:-1], len(all_days)), np.nan)
    if not (kept := np.isin(days, all_days)).all():
        values, days = values[..., kept], days[kept]
    indexes = np.searchsorted(all_days, days)
    if len(indexes) and indexes[-1] - indexes[0] == len(indexes) - 1:
        spread[..., indexes[0] : indexes[-1] + 1] = values  # much the faster index
    else:
        spread[..., indexes] = values
    return spread


def with_changes(
    archived: Floats, archived_days: Ints, assets: int, days: Ints, changes: NDArray[Any]
) -> Floats:
    """A copy of a panel on other days and with so many `assets`, with the changes made in order."""
    values = _with_listings(on_days(archived[:assets], archived_days, days), assets)
    values[changes["row"], days.searchsorted(changes["day"])] = changes["new"]
    return values


def _with_listings(panel: Floats, assets: int) -> Floats:
    """Return a panel with rows of NaN added, up to so many `assets`."""
    if listings := assets - len(panel):
        return np.vstack([panel, np.full((listings, panel.shape[1]), np.nan)])
    return panel


def _last_day(known: Bools, days: Ints) -> Ints:
    """Return each row's last day that is `known`, as a column. It is `_NEVER` if none is."""
    last = days[len(days) - 1 - known[:, ::-1].argmax(axis=1)]
    return np.where(known.any(axis=1), last, _NEVER)[:, np.newaxis]


def _changes(chosen: Bools, rows: Ints, days: Ints, old: Floats, new: Floats) -> NDArray[Any]:
    """Return the `chosen` cells of a window over (`rows`, `days`) as an array of `CHANGE`."""
    row, column = np.nonzero(chosen)
    changes = np.empty(len(row), CHANGE)
    changes["row"], changes["day"] = rows[row], days[column]
    changes["old"], changes["new"] = old[chosen], new[chosen]
    return changes


# How far two vintages of one return may differ, if only the prices' last digits differ


def beyond_rounding(
    gaps: Floats, prices: Floats, in_prices: Ints, archived: Floats, in_archived: Ints
) -> Bools:
    """Say which `gaps` between one asset's old and new returns are too large to be rounding.

    `in_prices` and `in_archived` give the index of each gap's day among the new `prices` and the
    `archived` returns. Each of a return's two prices may be off by half a unit, in either vintage.
    """
    precision = _price_precision(prices)
    allowed = _MARGIN * (precision[in_prices] + precision[in_prices - 1])
    if (gaps > allowed).any():
        earlier = _archived_precision(archived)[in_archived] * (1 + np.exp(archived[in_archived]))
        allowed = np.maximum(allowed, (allowed + _MARGIN * earlier) / 2)
    return gaps > allowed


def _price_precision(prices: Floats) -> Floats:
    """One unit of each price's last digit, as a share of that price.

    A vendor rounds to so many decimals or to so many significant digits. Which, and how many, is
    read from all of the asset's prices; the rule that it does not use gives the finer unit.
    """
    decimals = _digits_needed(prices)
    magnitude = 10.0 ** np.floor(np.log10(prices))
    significant = _digits_needed(prices / magnitude)
    units = np.maximum(10.0**-decimals, magnitude * 10.0**-significant)
    highest = prices[magnitude == magnitude.max()]
    if len(np.unique(highest)) >= _ENOUGH_PRICES and _digits_needed(highest) < decimals:
        # Significant digits, then: before a rescaling, 9.9 may have been 10.1, with a digit less.
        units = prices * 10.0**-significant
    if len(np.unique(prices)) < _ENOUGH_PRICES:
        units = np.minimum(units, 0.01)  # so few may be round numbers by chance
    return np.maximum(units / prices, FINEST)


def _archived_precision(returns: Floats) -> Floats:
    """Return one unit of the last digit of each price behind the archived returns, as a share.

    Those prices are coarser than the new ones after a reverse split, or once the vendor has added
    digits. They are gone, but the returns give them up to a factor, and rounded prices lie on an
    even grid. The result is zero if no grid is found.
    """
    levels = np.exp(np.cumsum(np.nan_to_num(returns)))
    steps = np.diff(np.unique(levels[np.isfinite(returns)]))
    steps = steps[steps > 1e-10 * levels.max()]
    if len(steps) < 4 * _ENOUGH_PRICES:
        return np.zeros_like(levels)
    # Days that later updates added are on other grids, so the least step may be a stray one.
    for unit in np.quantile(steps, [0, 0.01, 0.05, 0.2], method="lower"):
        multiples = steps / unit
        if np.mean(np.abs(multiples - np.maximum(np.rint(multiples), 1)) < 1e-4) > 0.5:
            return np.asarray(unit / levels)
    return np.zeros_like(levels)


def _digits_needed(values: Floats) -> int:
    """The fewest decimals that write all the values."""
    for digits in range(_MOST_DIGITS):
        scaled = values * 10.0**digits
        if np.all(np.abs(scaled - np.rint(scaled)) <= scaled * FINEST / 2):
            return digits
    return _MOST_DIGITS


# Bars on another scale. Vendors rescale a history after each dividend and split. No model depends
# on the scale, but on its being the same from day to day, so new days are brought to the archive's.


def _on_archived_scale(
    archived_days: Ints, archived: Mapping[str, Floats], given: GivenRows, restated: NDArray[Any]
) -> dict[str, Floats]:
    """Return the new inputs with their bars rescaled.

    On an archived day, a value that differs by no more than rounding becomes the archived one.
    `restated` holds the changes to archived returns that are being made.
    """
    inputs, days, rows = given.inputs, given.days, given.rows
    scaled = dict(inputs)
    _, then, now = np.intersect1d(archived_days, days, return_indices=True)
    if _PRICE not in inputs or not len(now):
        return scaled
    old = {}
    for name in inputs.keys() & {*_PRICES, _VOLUME}:
        old[name] = np.full(inputs[name].shape, np.nan)
        old[name][:, now] = archived[name][np.ix_(rows, then)]
    restated_from = np.full(len(rows), days[-1] + 1)
    np.minimum.at(restated_from, np.searchsorted(rows, restated["row"]), restated["day"])
    ratios = _ratios(old[_PRICE], inputs[_PRICE])
    ratios[(days >= restated_from[:, np.newaxis]) | given.absolute[:, np.newaxis]] = np.nan
    factors = _carried_on(ratios)
    for name in old.keys() - {_VOLUME}:
        scaled[name] = _rescaled(inputs[name], old[name], factors, _CENT)
    if _VOLUME in old:
        per_share = _volume_factors(_ratios(old[_VOLUME], inputs[_VOLUME]), factors[:, -1])
        scaled[_VOLUME] = _rescaled(inputs[_VOLUME], old[_VOLUME], per_share[:, np.newaxis], 1)
    return scaled


def _ratios(old: Floats, new: Floats) -> Floats:
    usable = (old > 0) & (new > 0) & np.isfinite(old + new)
    ratios: Floats = np.divide(old, new, where=usable, out=np.full(old.shape, np.nan))
    return ratios


def _carried_on(ratios: Floats) -> Floats:
    """Fill each row's missing ratios with the latest before them, or else the first, or else 1."""
    known = ~np.isnan(ratios)
    indexes = np.where(known, np.arange(ratios.shape[1]), known.argmax(axis=1, keepdims=True))
    latest = np.take_along_axis(ratios, np.maximum.accumulate(indexes, axis=1), axis=1)
    return np.nan_to_num(latest, nan=1.0)


def _volume_factors(ratios: Floats, of_prices: Floats) -> Floats:
    """Return the factor that brings each asset's new volumes to the archive's scale.

    `ratios` has the archived over the new volume by day, and `of_prices` the factor of the prices.
    Vendors revise the last day's volume, which must not pass for another scale.
    """
    is_split = np.abs(np.log(of_prices)) > np.log(_LEAST_SPLIT)
    factors = np.where(is_split, 1 / of_prices, 1.0)
    for row, of_days in enumerate(ratios):
        known = of_days[~np.isnan(of_days)]
        if len(known) > 1:
            factors[row] = np.median(known[:-1][-20:])
        elif len(known) and not _is_revision(known[0], factors[row], of_prices[row]):
            factors[row] = known[0]
    return factors


def _is_revision(ratio: float, expected: float, of_price: float) -> bool:
    """Whether one day's change of volume is a revision, and no change of scale.

    It is if it is small, the price does not mirror it, and no split was expected.
    """
    is_small = 1 / _LEAST_SPLIT < ratio < _LEAST_SPLIT
    return is_small and expected == 1 and abs(ratio * of_price - 1) > _ROUNDING


def _rescaled(new: Floats, old: Floats, factors: Floats, tick: float) -> Floats:
    scaled = new * factors
    slack = np.maximum(_ROUNDING * np.abs(old), tick * (1 + factors))
    return np.where((factors != 1) & (np.abs(scaled - old) <= slack), old, scaled)
