"""Hold a new file against a block's archived returns: what is new, what differs, what must wait."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.rounding import FINEST, archived_precision, price_precision
from panelvar._panel.labels import day_numbers
from panelvar._panel.returns import log_returns
from panelvar._types import Bools, Floats, Ints

# A row is an asset's place in its block; a day counts from 1970.
CHANGE = np.dtype([("row", np.int64), ("day", np.int64), ("old", float), ("new", float)])


@dataclass(frozen=True)
class Rules:
    days: Ints
    """The archive's time axis."""
    max_gap: int
    short: bool
    restate: bool
    given_returns: bool


@dataclass(frozen=True)
class Findings:
    added: NDArray[Any]
    restated: NDArray[Any]
    held_back: dict[int, int]
    """For each such row, the last archived day, which the file does not reach."""

    def changes(self, rules: Rules) -> NDArray[Any]:
        return np.concatenate([self.added, self.restated]) if rules.restate else self.added


NOTHING = Findings(np.empty(0, CHANGE), np.empty(0, CHANGE), {})


def reconcile(rules: Rules, archived: Floats, rows: Ints, given: xr.DataArray) -> Findings:
    """`given` has the new file's values for the block's `rows`; `archived` has all rows."""
    fresh = given if rules.given_returns else log_returns(given, max_gap=rules.max_gap)
    given_days = day_numbers(given["time"].to_numpy())
    days = np.union1d(rules.days, given_days)
    values = on_days(given.to_numpy(), given_days, days)
    values[np.isinf(values) if rules.given_returns else (values <= 0) | np.isinf(values)] = np.nan
    olds = on_days(archived[rows], rules.days, days)
    news = on_days(fresh.to_numpy(), day_numbers(fresh["time"].to_numpy()), days)
    # The archive grows at its end: a longer past is another run's.
    news[np.isinf(news) | (days < rules.days[0])] = np.nan
    if rules.short:
        news = -news
    added, restated, held_back = [NOTHING.added], [NOTHING.restated], {}
    for row, old, new, value in zip(rows, olds, news, values, strict=True):
        known, quoted = np.flatnonzero(~np.isnan(old)), np.flatnonzero(~np.isnan(value))
        if not len(quoted):
            continue
        last = known[-1] if len(known) else -1
        differing = _differing(old, new, quoted, last, None if rules.given_returns else value)
        restated.append(_changes(row, days, old, new, differing))
        if quoted[-1] <= last:
            continue
        if last < 0 or _reaches_back(rules, days, given_days[0], quoted, last):
            later = last + 1 + np.flatnonzero(~np.isnan(new[last + 1 :]))
            added.append(_changes(row, days, old, new, later))
        else:
            held_back[int(row)] = int(days[last])
    return Findings(np.concatenate(added), np.concatenate(restated), held_back)


def on_days(values: Floats, days: Ints, all_days: Ints) -> Floats:
    """A copy of the values on a longer time axis."""
    spread = np.full((*values.shape[:-1], len(all_days)), np.nan)
    places = np.searchsorted(all_days, days)
    unbroken = places[-1] - places[0] == len(places) - 1
    spread[..., slice(places[0], places[-1] + 1) if unbroken else places] = values
    return spread


def _reaches_back(rules: Rules, days: Ints, first_day: int, quoted: Ints, last: int) -> bool:
    if rules.given_returns:
        # A return needs no earlier price, but no day may fall between the archive and the file.
        following = np.busday_offset(days[last].astype("datetime64[D]"), 1, roll="backward")
        return bool(first_day <= following.astype(np.int64))
    # If the vendor has withdrawn that day's price, a restatement removes the day.
    return bool(last in quoted or (rules.restate and quoted[0] < last))


def _differing(old: Floats, new: Floats, quoted: Ints, last: int, prices: Floats | None) -> Ints:
    """The archived days within the file's reach on which it tells another story."""
    span = np.arange(quoted[0] + (prices is not None), min(quoted[-1], last) + 1)
    gaps = np.abs(new[span] - old[span])
    differs: Bools = np.isnan(new[span]) != np.isnan(old[span])
    suspect = gaps > 2 * FINEST
    if prices is not None and suspect.any():
        # Each of a return's two prices is off by up to half a unit, in either vintage.
        precision = price_precision(prices[quoted])
        now = np.searchsorted(quoted, span[suspect])
        allowed = (precision[now] + precision[now - 1]) * 1.01
        if (gaps[suspect] > allowed).any():
            earlier = archived_precision(old)[span[suspect]]
            earlier *= (1 + np.exp(old[span[suspect]])) * 1.01
            allowed = np.maximum(allowed, (allowed + earlier) / 2)
        suspect[suspect] = gaps[suspect] > allowed
    found: Ints = span[differs | suspect]
    return found


def _changes(row: int, days: Ints, old: Floats, new: Floats, places: Ints) -> NDArray[Any]:
    changes = np.empty(len(places), CHANGE)
    changes["row"], changes["day"] = row, days[places]
    changes["old"], changes["new"] = old[places], new[places]
    return changes
