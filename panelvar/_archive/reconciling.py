"""Hold a new file against a block's archived returns: what is new, what differs, what must wait."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panelvar._archive.rounding import FINEST, beyond_rounding
from panelvar._types import Bools, Floats, Ints

# A row is an asset's place in its block; a day counts from 1970.
CHANGE = np.dtype([("row", np.int64), ("day", np.int64), ("old", float), ("new", float)])
_NEVER = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Rules:
    days: Ints
    """The archive's time axis."""
    max_gap: int
    short: bool
    restate: bool


@dataclass(frozen=True)
class Findings:
    added: NDArray[Any]
    restated: NDArray[Any]
    held_back: dict[int, int]
    """For each such row, the last archived day, which the file does not reach."""

    def changes(self, rules: Rules) -> NDArray[Any]:
        return np.concatenate([self.added, self.restated]) if rules.restate else self.added


NOTHING = Findings(np.empty(0, CHANGE), np.empty(0, CHANGE), {})


def reconcile(
    rules: Rules,
    archived: Floats,
    rows: Ints,
    given_days: Ints,
    fresh: Floats,
    prices: Floats | None,
) -> Findings:
    """`archived` has all of a block's rows. The new file has `fresh` returns for its `rows`.

    They were taken from `prices`, if those are given, and then lack the first of `given_days`.
    """
    sign = -1.0 if rules.short else 1.0
    reach = np.searchsorted(rules.days, given_days[0])
    days = np.union1d(rules.days[reach:], given_days)
    old = on_days(archived[rows, reach:], rules.days[reach:], days)
    new = on_days(sign * fresh, given_days[-fresh.shape[1] :], days)
    new[np.isinf(new)] = np.nan
    quoted = ~np.isnan(new)
    if prices is not None:
        prices = on_days(prices, given_days, days)
        quoted = (prices > 0) & (prices < np.inf)
    new[:, days < rules.days[0]] = np.nan  # the archive grows at its end only

    archived_to = _last_day(~np.isnan(archived[rows]), rules.days)
    quoted_from, quoted_to = days[quoted.argmax(axis=1), np.newaxis], _last_day(quoted, days)
    overlap = (days >= quoted_from + (prices is not None)) & (days <= archived_to)
    overlap &= days <= quoted_to
    differs = overlap & (np.abs(new - old) > 2 * FINEST)
    if prices is not None:
        for row in np.flatnonzero(differs.any(axis=1)):
            at = np.flatnonzero(differs[row])
            now = prices[row, quoted[row]], np.cumsum(quoted[row])[at] - 1
            then = sign * archived[rows[row]], np.searchsorted(rules.days, days[at])
            differs[row, at] = beyond_rounding(np.abs(new[row, at] - old[row, at]), *now, *then)
    differs |= overlap & (np.isnan(new) != np.isnan(old))

    if prices is None:
        # A return needs no earlier price, but no weekday may fall between archive and file.
        joins = archived_to >= _weekday_before(days[0])
    else:
        joins = (quoted & (days == archived_to)).any(axis=1, keepdims=True)
        # If the vendor has withdrawn that day's price, a restatement removes the day.
        joins |= rules.restate & (quoted_from < archived_to)
    joins |= archived_to == _NEVER
    waits = (~joins & (quoted_to > archived_to))[:, 0]
    return Findings(
        added=_changes(joins & (days > archived_to) & ~np.isnan(new), rows, days, old, new),
        restated=_changes(differs, rows, days, old, new),
        held_back=dict(zip(rows[waits].tolist(), archived_to[waits, 0].tolist(), strict=True)),
    )


def on_days(values: Floats, days: Ints, all_days: Ints) -> Floats:
    """A copy of the values on a longer time axis."""
    spread = np.full((*values.shape[:-1], len(all_days)), np.nan)
    places = np.searchsorted(all_days, days)
    if len(places) and places[-1] - places[0] == len(places) - 1:
        spread[..., places[0] : places[-1] + 1] = values  # much the faster index
    else:
        spread[..., places] = values
    return spread


def _last_day(known: Bools, days: Ints) -> Ints:
    """A column with each row's last such day."""
    last = days[len(days) - 1 - known[:, ::-1].argmax(axis=1)]
    return np.where(known.any(axis=1), last, _NEVER)[:, np.newaxis]


def _weekday_before(day: int) -> int:
    return int(np.busday_offset(np.datetime64(int(day), "D"), -1, roll="forward").astype(np.int64))


def _changes(chosen: Bools, rows: Ints, days: Ints, old: Floats, new: Floats) -> NDArray[Any]:
    row, place = np.nonzero(chosen)
    changes = np.empty(len(row), CHANGE)
    changes["row"], changes["day"] = rows[row], days[place]
    changes["old"], changes["new"] = old[chosen], new[chosen]
    return changes
