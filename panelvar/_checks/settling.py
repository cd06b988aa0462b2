"""Hold an asset's splits and dividends against its prices: which way, on which day, and how often.

Each account of an event leaves a return on its day, and the account that leaves the likeliest one
is believed if the odds are good enough. A day is judged by the table and by the prices up to that
day alone, so an adjusted return never changes when later prices come.
"""

import enum
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from statistics import fmean
from typing import TypeAlias

import numpy as np
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._files.tables.corporate_actions import BONUS, CONFIRMED, IMPLIED, STATED, is_same_size
from panelvar._files.tables.events import NEAR, SETTLEMENT, Repair
from panelvar._panel.labels import day_numbers
from panelvar._series.kinds import LOG
from panelvar._types import Floats, Ints

# Evidence, as the logarithm of the odds.
_LEANING, _LIKELY, _DECISIVE, _BEYOND_DOUBT = (math.log(odds) for odds in (3, 10, 200, 1000))
# Sizes of an event, as log returns.
_NEGLIGIBLE, _LARGE_DIVIDEND, _LARGE_SPLIT, _BEYOND_NEWS = 0.005, 0.1, 0.2, 0.3
LONGEST_APART = 100
"""Calendar days from a split's announcement to its ex-date."""
_SCHEDULE, _ASSETS_AT_ONCE = 4, 500
_PAST_MOVES, _TYPICAL_MOVES, _MOST_OF_A_MOVE = 20, [0.015, 0.015], 0.15
TO_CONFIRM = "To apply a row as it is written, give it the word confirmed in a column named basis"


class Doubt(enum.Enum):
    """What was found against a listed event, with the words for it."""

    INVERTED = (
        "these splits are written the other way round than the prices move, and were inverted; a "
        "ratio is new shares for old, so a 2-for-1 split is 2 or 2:1"
    )
    MOVED = "these splits count on a later day than is listed, on which the prices show them"
    REPEATED = "these events are listed twice, and count once; left out"
    UNSEEN = "left out, since the prices show no such split, and may be adjusted already"
    ABOVE_PRICE = "these dividends are not below the price, and are left out; check their unit"
    NO_FALL = "these large dividends are left out, since the price did not fall; check their unit"
    NO_DIRECTION = (
        "the prices do not show whether these splits go as they are written, or the other way "
        "round. Say which with the columns old_shares and new_shares, or check the ratio"
    )
    UNEXPLAINED = (
        "the prices fit neither these splits, nor the other way round, nor their absence. Check "
        "the ratio and the date"
    )
    SHOWN_EARLIER = (
        "these splits are listed for a later day than the prices show them on. List each with "
        "its ex-date, which is the date given here"
    )

    @property
    def is_undecided(self) -> bool:
        return self in (Doubt.NO_DIRECTION, Doubt.UNEXPLAINED, Doubt.SHOWN_EARLIER)

    def refusal(self, splits: Sequence[Repair]) -> str:
        """Say why some splits are undecided, and what settles them."""
        return f"{some_of(dated_names(splits))}: {self.value}. {TO_CONFIRM}"


Doubts: TypeAlias = list[tuple[Doubt, Repair]]


def dated_names(events: Sequence[Repair]) -> list[str]:
    """Name some events in a message."""
    return [f"{event.asset} on {np.datetime64(event.first, 'D')}" for event in events]


@dataclass
class Settled:
    """One asset's events as its prices bear them out.

    Attributes:
        events: The splits and then the dividends, each once, on its day and the right way round.
            Splits outside the prices are as listed.
        unseen: The splits that the prices are adjusted for already. Shares still grow by them.
        doubts: What was found against each event.
    """

    events: list[Repair] = field(default_factory=list)
    unseen: list[Repair] = field(default_factory=list)
    doubts: Doubts = field(default_factory=list)


def settle(repairs: Sequence[Repair], quoted: Floats, days: Ints) -> Settled:
    """Settle the splits and dividends among one asset's repairs, given its prices as quoted."""
    splits = [event for event in repairs if event.action == "split"]
    # On one day, the less a split is in doubt, the sooner it takes its part of the move.
    splits.sort(key=lambda split: (split.first, split.basis != CONFIRMED, split.basis == BONUS))
    dividends = sorted((e for e in repairs if e.action == "dividend"), key=attrgetter("first"))
    judge = _Judge(quoted, days, splits, dividends)
    for listings in _same_events(splits):
        judge.split(listings)
    for listings in _same_events(judge.in_doubt(dividends)):
        judge.dividend(listings)
    return judge.settled


def splits_of_shares(splits: Sequence[Repair], quoted: xr.DataArray) -> list[Repair]:
    """Return the splits by which holdings grow, settled by the prices as `adjust_prices` does.

    A split that they leave undecided is refused, since the number of shares is then unknown.
    """
    settled, undecided = settled_splits(splits, quoted)
    for split, doubt in undecided.items():
        if not split.commit:
            raise InputError(doubt.refusal([split]))
    return settled


def settled_splits(
    splits: Sequence[Repair], quoted: xr.DataArray
) -> tuple[list[Repair], dict[Repair, Doubt]]:
    """Return the splits as the prices settle them, and why they leave some undecided.

    Of lazy prices, those of the assets with a split are read at once.
    """
    names = quoted["asset"].to_numpy().astype(str)
    rows = np.flatnonzero(np.isin(names, [split.asset for split in splits]))
    by_asset, undecided = defaultdict(list), dict[Repair, Doubt]()
    for split in splits:
        by_asset[split.asset].append(split)
    days = day_numbers(quoted["time"].to_numpy())
    for start in range(0, len(rows), _ASSETS_AT_ONCE):
        batch = rows[start : start + _ASSETS_AT_ONCE]
        values = quoted.isel(asset=batch).compute(scheduler="synchronous").to_numpy()
        for name, prices in zip(names[batch].tolist(), values, strict=True):
            settled = settle(by_asset[name], prices, days)
            undecided |= {split: doubt for doubt, split in settled.doubts if doubt.is_undecided}
            by_asset[name] = settled.events + settled.unseen
    return [split for own in by_asset.values() for split in own], undecided


def _is_large(event: Repair) -> bool:
    return event.action == "split" and abs(math.log(event.amount)) > _LARGE_SPLIT


def _same_events(events: list[Repair]) -> Iterator[list[Repair]]:
    """Group the listings that may be of one event: those of one size, and close in time."""
    groups: list[list[Repair]] = []
    recent: list[list[Repair]] = []
    for event in events:
        recent = [
            group
            for group in recent
            if event.first - group[-1].first
            <= (LONGEST_APART if _is_large(group[0]) else SETTLEMENT)
        ]
        for group in recent:
            if is_same_size(event.action, group[-1].amount, event.amount):
                group.append(event)
                break
        else:
            groups.append([event])
            recent.append(groups[-1])
    for group in groups:
        dates = {event.first for event in group}
        if len(dates) < _SCHEDULE or group[0].action == "split":
            yield group
        else:  # a fund that pays the same every day or week
            yield from ([e for e in group if e.first == date] for date in sorted(dates))


def _can_wait(listing: Repair, later: Sequence[Repair]) -> bool:
    """Whether a later listing of the event was known when this one's day was first judged."""
    return any((other.commit or math.inf) <= (listing.commit or math.inf) for other in later)


def _bars(split: Repair) -> tuple[float, float]:
    """Return the evidence that overrules a split as it is written, and that which it needs.

    Between the two it is refused. Stock dividends are common and reverse splits rare, and a true
    ratio is mostly a whole number of per cent: 0.9524 is what 1.05 becomes the other way round.
    """
    if split.basis == BONUS:
        return -_LIKELY, -math.inf
    if split.basis == STATED or abs(math.log(split.amount)) < _NEGLIGIBLE:
        return -2 * _DECISIVE, -_DECISIVE
    is_round, is_inverse_round = (
        abs(percent - round(percent)) < 0.005
        for percent in (100 * split.amount, 100 / split.amount)
    )
    if is_inverse_round and not is_round:
        return -_LIKELY, 0 if split.basis == IMPLIED else _DECISIVE
    if split.amount < 1 and split.basis != IMPLIED:
        return (-_DECISIVE, 0) if is_round else (-_LIKELY, _LIKELY)
    return -_DECISIVE, -math.inf if is_round else -_LEANING


class _Judge:
    """Judges one asset's events in turn, each by the move that the earlier ones have left.

    A `day` here is an index into the days that have a price, and names the move that ends on it.
    """

    def __init__(
        self, quoted: Floats, days: Ints, splits: list[Repair], dividends: list[Repair]
    ) -> None:
        usable = LOG.is_level(quoted)
        self.prices, self.days, self.settled = quoted[usable], days[usable], Settled()
        self._split_days = set(map(self._day_of, splits))
        paid = self.days.searchsorted([dividend.first for dividend in dividends]).tolist()
        self._listed_cash = dict(zip(paid, dividends, strict=True))
        self._explained: dict[int, float] = defaultdict(float)
        self._usual_moves: dict[int, float] = {}

    # The evidence

    def _day_of(self, event: Repair) -> int:
        return int(self.days.searchsorted(event.first))

    def _has_move(self, day: int) -> bool:
        return 0 < day < len(self.prices)

    def _move(self, day: int) -> float:
        return math.log(self.prices[day] / self.prices[day - 1]) + self._explained[day]

    def _usual(self, day: int) -> float:
        """Return the mean size of the moves before a day, drawn towards a typical one."""
        if day not in self._usual_moves:
            past = itertools.pairwise(self.prices[max(0, day - 1 - _PAST_MOVES) : day].tolist())
            sizes = [min(abs(math.log(b / a)), _MOST_OF_A_MOVE) for a, b in past if a != b]
            sessions = max(1, self.days[day] - self.days[day - 1] - 2)
            self._usual_moves[day] = fmean(sizes + _TYPICAL_MOVES) * math.sqrt(sessions)
        return self._usual_moves[day]

    def _surprise(self, move: float, day: int) -> float:
        """Return minus the log likelihood of a move, by Student's t with 4 degrees of freedom."""
        return 2.5 * math.log1p((move / self._usual(day)) ** 2 / 4)

    def _left_by(self, ratio: float, day: int) -> float:
        """Return the return that a split leaves, with the day's dividend if that makes it less."""
        move = self._move(day) + math.log(ratio)
        cash = self._listed_cash[day].amount if day in self._listed_cash else 0
        return min(move, move + math.log1p(cash / self.prices[day]), key=abs)

    def _odds(self, ratio: float, other: float, day: int) -> float:
        """Return the evidence for one ratio against another, of which 1 is no split."""
        left, left_by_other = self._left_by(ratio, day), self._left_by(other, day)
        return self._surprise(left_by_other, day) - self._surprise(left, day)

    def _shown_between(self, split: Repair, first: int, last: int) -> Repair | None:
        """Return the split as the first move between two dates shows it, if any is little else."""
        size = abs(math.log(split.amount))
        start, stop = self.days.searchsorted([first, last + 1]).tolist()
        for day in range(max(start, 1), stop):
            ratio = self._reading(split, day)
            is_close = abs(self._left_by(ratio, day)) < min(size / 4, 5 * self._usual(day))
            if is_close and day not in self._split_days and self._odds(ratio, 1, day) > _DECISIVE:
                date = int(self.days[day])
                return split._replace(first=date, last=date, amount=ratio)
        return None

    # The verdicts

    def _count(self, event: Repair, day: int, size: float) -> None:
        self.settled.events.append(event)
        self._explained[day] += size

    def _doubt(self, doubt: Doubt, event: Repair) -> None:
        self.settled.doubts.append((doubt, event))

    def _repeats(self, listing: Repair, listings: list[Repair]) -> None:
        """Leave a listing out. That needs no word if another has the very same date."""
        is_own_payment = listing.action == "dividend" and listing.basis == STATED
        if is_own_payment or sum(other.first == listing.first for other in listings) == 1:
            self._doubt(Doubt.REPEATED, listing)

    def split(self, listings: list[Repair]) -> None:
        """Count a split once, unless the prices show it on several of its listed days."""
        counted, was_shown = None, False
        for number, listing in enumerate(listings):
            day, later = self._day_of(listing), listings[number + 1 :]
            if listing.basis == CONFIRMED or (counted is None and not self._has_move(day)):
                self._count(listing, day, math.log(listing.amount))
                counted = listing
                continue
            if not self._has_move(day):
                continue
            ratio = self._reading(listing, day)
            support = self._odds(ratio, 1, day)
            if counted and support > _LEANING and self._was_left_out(counted, listing):
                self.settled.events.remove(counted)
                counted = None
            if counted:
                counts = support > _LIKELY and (was_shown or _is_large(listing))
            elif _can_wait(listing, later):
                counts = support > -_LEANING
            elif _is_large(listing):
                counts = support > -_DECISIVE or not self._is_still(listing, day)
            else:
                counts = support > -_BEYOND_DOUBT
            if counts:
                self._count_as(listing, ratio, day)
                counted, was_shown = listing, support > _LIKELY
            elif not counted and self._count_later(listing, later):
                counted, was_shown = listing, True
            elif counted or later:
                self._repeats(listing, listings)
            else:
                self._leave_out(listing, listings[0].first)

    def _was_left_out(self, earlier: Repair, shown: Repair) -> bool:
        """Whether a listing from before the prices was left out then, if a later one is right."""
        if self._day_of(earlier) > 0 or earlier.basis == CONFIRMED:
            return False
        against = self._surprise(math.log(earlier.amount), self._day_of(shown))
        bar = _LEANING if _can_wait(earlier, [shown]) else _BEYOND_DOUBT
        return _is_large(earlier) or against > bar

    def _count_later(self, split: Repair, later: list[Repair]) -> bool:
        """Count a split on a day after its listed one, which may be a record date, if any fits."""
        until = min([split.first + SETTLEMENT, *(listing.first for listing in later)])
        shown = self._shown_between(split, split.first + 1, until)
        if shown is not None:
            self._count(shown, self._day_of(shown), math.log(shown.amount))
            self._doubt(Doubt.MOVED, shown)
        return shown is not None

    def _leave_out(self, split: Repair, first_listed: int) -> None:
        # To move it back would change a return by what the prices did afterwards.
        shown = self._shown_between(split, first_listed - SETTLEMENT, first_listed - 1)
        if shown is not None and _is_large(split):
            self._doubt(Doubt.SHOWN_EARLIER, shown)
        else:
            self._doubt(Doubt.UNSEEN, split)
        self.settled.unseen.append(split)

    def _reading(self, split: Repair, day: int) -> float:
        """Return the ratio as it is written, unless the prices decide for another convention."""
        others = [1 / split.amount]
        if split.basis == BONUS:  # the held shares come first, or the shares after it are meant
            written = split.amount - 1
            others = [1 + 1 / written, max(written, 1 / written)] if written != 1 else []
            others += [1 + split.amount] * (split.amount < 1.5)  # or they were taken to be
        best = min([split.amount, *others], key=lambda ratio: abs(self._left_by(ratio, day)))
        is_overruled = self._odds(split.amount, best, day) < _bars(split)[0]
        return best if is_overruled and self._odds(best, 1, day) > 0 else split.amount

    def _is_still(self, split: Repair, day: int) -> bool:
        """Whether a split is large, and its day's move is small beside it."""
        return _is_large(split) and abs(self._left_by(1, day)) < abs(math.log(split.amount)) / 3

    def _count_as(self, split: Repair, ratio: float, day: int) -> None:
        """Count a split at the ratio that was read, and note what the prices leave in doubt."""
        # News can outweigh a split of 4-for-3 or less, but seldom cancels it.
        is_suspect = abs(math.log(ratio)) > _BEYOND_NEWS or self._is_still(split, day)
        if is_suspect and self._odds(ratio, 1, day) < -_LIKELY:
            self._doubt(Doubt.UNEXPLAINED, split)
        elif ratio == split.amount and self._odds(ratio, 1 / ratio, day) < _bars(split)[1]:
            self._doubt(Doubt.NO_DIRECTION, split)
        elif ratio != split.amount and split.basis != BONUS:
            self._doubt(Doubt.INVERTED, split)
        self._count(split._replace(amount=ratio), day, math.log(ratio))

    def in_doubt(self, dividends: list[Repair]) -> list[Repair]:
        """Return the dividends that need judging, without those above the price of the day before.

        Nearly all are small, and weeks from any other. They count at once.
        """
        if not dividends or len(self.prices) < 2:
            return []
        dates = np.array([dividend.first for dividend in dividends])
        days = self.days.searchsorted(dates).clip(1, len(self.prices) - 1)
        most = _LARGE_DIVIDEND * np.minimum(self.prices[days], self.prices[days - 1])
        is_apart = np.concatenate([[True], dates[1:] - dates[:-1] > SETTLEMENT, [True]])
        is_plain = is_apart[:-1] & is_apart[1:] & (most > [one.amount for one in dividends])
        self.settled.events += itertools.compress(dividends, is_plain.tolist())
        kept = []
        for dividend in itertools.compress(dividends, (~is_plain).tolist()):
            day = self._day_of(dividend)
            paid = dividend.amount * math.exp(self._explained.get(day, 0))
            if self._has_move(day) and paid >= self.prices[day - 1]:
                self._doubt(Doubt.ABOVE_PRICE, dividend)
            else:
                kept.append(dividend)
        return kept

    def dividend(self, listings: list[Repair]) -> None:
        """Count equal dividends that are days apart once, unless the prices fell for each.

        Those that are weeks apart count unless the prices did not.
        """
        counted, was_shown = None, False
        for number, listing in enumerate(listings):
            day, later = self._day_of(listing), listings[number + 1 :]
            if not self._has_move(day):
                counted = listing
                continue
            size = math.log1p(listing.amount / self.prices[day])
            if listing.basis == CONFIRMED or (len(listings) == 1 and size < _LARGE_DIVIDEND):
                self._count(listing, day, size)
                counted = listing
                continue
            move = self._move(day)
            support = self._surprise(move, day) - self._surprise(move + size, day)
            if counted and listing.basis == STATED:
                counts = support > _LEANING
            elif counted and listing.first - counted.first <= NEAR:
                if self._has_move(self._day_of(counted)):
                    counts = was_shown and support > _LIKELY
                else:  # out of sight, it was left out only if it could wait for this one
                    counts = support > _LEANING and _can_wait(counted, [listing])
            elif counted or _can_wait(listing, later):
                counts = support > -_LEANING
            elif size >= _LARGE_DIVIDEND and -move <= size / 3 and support < -_DECISIVE:
                self._doubt(Doubt.NO_FALL, listing)
                continue
            else:
                counts = True
            if counts:
                self._count(listing, day, size)
                counted, was_shown = listing, support > _LIKELY
            else:
                self._repeats(listing, listings)
