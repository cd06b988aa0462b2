"""Hold an asset's splits and dividends against its prices: which way, on which day, and how often.

Each account of an event leaves a return on its day, and the account that leaves the likeliest one
is believed if the odds are good enough. A day is judged by the table and by the prices up to that
day alone, so an adjusted return never changes when later prices come.
"""

import enum
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from panelvar._files.tables.corporate_actions import BONUS, CONFIRMED, STATED, is_same_size
from panelvar._files.tables.events import Repair
from panelvar._panel.labels import day_numbers
from panelvar._series.kinds import LOG
from panelvar._types import Floats, Ints

# Evidence, as the logarithm of the odds.
_LEANING, _LIKELY, _DECISIVE, _BEYOND_DOUBT = (math.log(odds) for odds in (3, 10, 200, 1000))
# Sizes of an event, as log returns.
_NEGLIGIBLE, _LARGE_DIVIDEND, _LARGE_SPLIT, _BEYOND_NEWS = 0.005, 0.1, 0.2, 0.3
# Calendar days: the listings of one ex-date, a record or pay date, and a split's announcement.
_NEAR, _SETTLEMENT, LONGEST_APART = 5, 25, 100
_SCHEDULE, _ASSETS_AT_ONCE = 4, 500
_PAST_MOVES, _TYPICAL_MOVE, _TYPICAL_WEIGHT, _MOST_OF_A_MOVE = 20, 0.015, 2, 0.15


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


@dataclass
class Settled:
    """One asset's events as its prices bear them out.

    Attributes:
        events: The splits and dividends, each once, on its day and the right way round. Splits
            outside the prices are as listed.
        unseen: The splits that the prices are adjusted for already. Shares still grow by them.
        doubts: What was found against each event.
    """

    events: list[Repair] = field(default_factory=list)
    unseen: list[Repair] = field(default_factory=list)
    doubts: list[tuple[Doubt, Repair]] = field(default_factory=list)


def settle(repairs: Sequence[Repair], quoted: Floats, days: Ints) -> Settled:
    """Settle the splits and dividends among one asset's repairs, given its prices as quoted."""
    # On one day, the less an event is in doubt, the sooner it takes its part of the move.
    events = sorted(repairs, key=lambda e: (e.first, e.basis != CONFIRMED, e.basis == BONUS))
    splits = [event for event in events if event.action == "split"]
    dividends = [event for event in events if event.action == "dividend"]
    judge = _Judge(quoted, days, splits, dividends)
    for listings in _same_events(splits):
        judge.split(listings)
    for listings in _same_events(judge.payable(dividends)):
        judge.dividend(listings)
    return judge.settled


def splits_of_shares(splits: Sequence[Repair], quoted: xr.DataArray) -> list[Repair]:
    """Return the splits by which holdings grow, settled by the prices as `adjust_prices` does.

    Of lazy prices, those of the assets with a split are read at once.
    """
    names = quoted["asset"].to_numpy().astype(str)
    rows = np.flatnonzero(np.isin(names, [split.asset for split in splits]))
    by_asset = defaultdict(list)
    for split in splits:
        by_asset[split.asset].append(split)
    days = day_numbers(quoted["time"].to_numpy())
    for start in range(0, len(rows), _ASSETS_AT_ONCE):
        batch = rows[start : start + _ASSETS_AT_ONCE]
        values = quoted.isel(asset=batch).compute(scheduler="synchronous").to_numpy()
        for name, prices in zip(names[batch].tolist(), values, strict=True):
            settled = settle(by_asset[name], prices, days)
            by_asset[name] = settled.events + settled.unseen
    return [split for own in by_asset.values() for split in own]


def _same_events(events: list[Repair]) -> Iterator[list[Repair]]:
    """Group the listings that may be of one event: those of one size, and close in time."""
    groups: list[list[Repair]] = []
    open_: list[list[Repair]] = []
    for event in events:
        is_split = event.action == "split"
        is_large = is_split and abs(math.log(event.amount)) > _LARGE_SPLIT
        since = event.first - (LONGEST_APART if is_large else _SETTLEMENT)
        open_ = [group for group in open_ if group[-1].first >= event.first - LONGEST_APART]
        for group in open_:
            last = group[-1]
            if last.first >= since and is_same_size(_size_of(last), _size_of(event)):
                group.append(event)
                break
        else:
            groups.append([event])
            open_.append(groups[-1])
    for group in groups:
        dates = {event.first for event in group}
        if len(dates) < _SCHEDULE or group[0].action == "split":
            yield group
        else:  # a fund that pays the same every day or week
            yield from ([e for e in group if e.first == date] for date in sorted(dates))


def _size_of(event: Repair) -> float:
    return math.log(event.amount) if event.action == "split" else event.amount


def _can_wait(listing: Repair, later: Sequence[Repair]) -> bool:
    """Whether a later listing of the event was known when this one's day was first judged."""
    return any((other.commit or math.inf) <= (listing.commit or math.inf) for other in later)


def _may_be_inverted(split: Repair) -> bool:
    """Whether a ratio is as likely written old for new, so that the prices have to bear it out.

    Stock dividends are common and reverse splits rare, and 1.0526 is what 0.95 becomes.
    """
    is_odd = _is_round(1 / split.amount) and not _is_round(split.amount)
    return not split.basis and (split.amount < 1 or is_odd)


def _is_round(ratio: float) -> bool:
    """Whether a ratio is a whole number of per cent."""
    return abs(100 * ratio - round(100 * ratio)) < 0.005


def _other_readings(split: Repair) -> list[float]:
    """Return the ratios that other vendors' conventions would make of a split's cell."""
    if split.basis != BONUS:
        return [1 / split.amount]
    written = split.amount - 1
    return [1 + 1 / written, max(written, 1 / written)] if written != 1 else []


class _Judge:
    """Judges one asset's events in turn, each by the move that the earlier ones have left.

    A `day` here is an index into the days that have a price, and names the move that ends on it.
    """

    def __init__(
        self, quoted: Floats, days: Ints, splits: list[Repair], dividends: list[Repair]
    ) -> None:
        usable = LOG.is_level(quoted)
        self.prices, self.days, self.settled = quoted[usable], days[usable], Settled()
        dates = [event.first for event in (*splits, *dividends)]
        self._day_of = dict(zip(dates, self.days.searchsorted(dates).tolist(), strict=True))
        self._split_days = {self._day_of[split.first] for split in splits}
        self._listed_cash = {
            self._day_of[dividend.first]: dividend.amount for dividend in dividends
        }
        self._explained: dict[int, float] = defaultdict(float)

    # The evidence

    def _has_move(self, day: int) -> bool:
        return 0 < day < len(self.prices)

    def _move(self, day: int) -> float:
        return math.log(self.prices[day] / self.prices[day - 1]) + self._explained[day]

    def _usual(self, day: int) -> float:
        """Return the mean size of the moves before a day, drawn towards a typical one."""
        sizes = np.abs(np.diff(np.log(self.prices[max(0, day - 1 - _PAST_MOVES) : day])))
        sizes = np.minimum(sizes[sizes > 0], _MOST_OF_A_MOVE)
        mean = (sizes.sum() + _TYPICAL_WEIGHT * _TYPICAL_MOVE) / (len(sizes) + _TYPICAL_WEIGHT)
        sessions = max(1, self.days[day] - self.days[day - 1] - 2)
        return float(mean * math.sqrt(sessions))

    def _surprise(self, move: float, day: int) -> float:
        """Return minus the log likelihood of a move, by Student's t with 4 degrees of freedom."""
        return 2.5 * math.log1p((move / self._usual(day)) ** 2 / 4)

    def _support(self, size: float, day: int) -> float:
        """Return the evidence that a day's price fell for an event of this size."""
        move = self._move(day)
        return self._surprise(move, day) - self._surprise(move + size, day)

    def _left_by(self, ratio: float, day: int) -> float:
        """Return the return that a split leaves, with the day's dividend if that makes it less."""
        move = self._move(day) + math.log(ratio)
        with_cash = move + math.log1p(self._listed_cash.get(day, 0) / self.prices[day])
        return min(move, with_cash, key=abs)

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
        if sum(other.first == listing.first for other in listings) == 1:
            self._doubt(Doubt.REPEATED, listing)

    def split(self, listings: list[Repair]) -> None:
        """Count a split once, unless the prices show it on several of its listed days."""
        is_large = abs(math.log(listings[0].amount)) > _LARGE_SPLIT
        counted, was_shown = None, False
        for number, listing in enumerate(listings):
            day, later = self._day_of[listing.first], listings[number + 1 :]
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
                counts = support > _LIKELY and (was_shown or is_large)
            elif _can_wait(listing, later):
                counts = support > -_LEANING
            else:
                counts = not self._is_unseen(listing, day, support)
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
        if self._day_of[earlier.first] > 0 or earlier.basis == CONFIRMED:
            return False
        size = abs(math.log(earlier.amount))
        against = self._surprise(size, self._day_of[shown.first])
        bar = _LEANING if _can_wait(earlier, [shown]) else _BEYOND_DOUBT
        return size > _LARGE_SPLIT or against > bar

    def _count_later(self, split: Repair, later: list[Repair]) -> bool:
        """Count a split on a day after its listed one, which may be a record date, if any fits."""
        until = min([split.first + _SETTLEMENT, *(listing.first for listing in later)])
        shown = self._shown_between(split, split.first + 1, until)
        if shown is not None:
            self._count(shown, int(self.days.searchsorted(shown.first)), math.log(shown.amount))
            self._doubt(Doubt.MOVED, shown)
        return shown is not None

    def _leave_out(self, split: Repair, first_listed: int) -> None:
        # To move it back would change a return by what the prices did afterwards.
        shown = self._shown_between(split, first_listed - _SETTLEMENT, first_listed - 1)
        if shown is not None and abs(math.log(split.amount)) > _LARGE_SPLIT:
            self._doubt(Doubt.SHOWN_EARLIER, shown)
        else:
            self._doubt(Doubt.UNSEEN, split)
        self.settled.unseen.append(split)

    def _reading(self, split: Repair, day: int) -> float:
        """Return the ratio as it is written, unless the prices decide for another reading."""
        is_open = split.basis == BONUS or _may_be_inverted(split)
        bar = _LIKELY if is_open else _DECISIVE + _DECISIVE * (split.basis == STATED)
        best = min(
            [split.amount, *_other_readings(split)], key=lambda r: abs(self._left_by(r, day))
        )
        is_better = self._odds(best, split.amount, day) > bar and self._odds(best, 1, day) > 0
        return best if is_better else split.amount

    def _is_unseen(self, split: Repair, day: int, support: float) -> bool:
        size = abs(math.log(split.amount))
        if size <= _LARGE_SPLIT:
            return support < -_BEYOND_DOUBT
        return support < -_DECISIVE and self._is_still(size, day)

    def _is_still(self, size: float, day: int) -> bool:
        """Whether a day's move is small beside a split of this size."""
        return abs(self._left_by(1, day)) < abs(size) / 3

    def _count_as(self, split: Repair, ratio: float, day: int) -> None:
        """Count a split at the ratio that was read, and note what the prices leave in doubt."""
        size = math.log(ratio)
        # News can outweigh a split of 4-for-3 or less, but seldom cancels it.
        is_suspect = abs(size) > _BEYOND_NEWS or (
            abs(size) > _LARGE_SPLIT and self._is_still(size, day)
        )
        if is_suspect and self._odds(ratio, 1, day) < -_LIKELY:
            self._doubt(Doubt.UNEXPLAINED, split)
        elif ratio == split.amount and self._is_direction_open(split, day):
            self._doubt(Doubt.NO_DIRECTION, split)
        elif ratio != split.amount and split.basis != BONUS:
            self._doubt(Doubt.INVERTED, split)
        self._count(split._replace(amount=ratio), day, size)

    def _is_direction_open(self, split: Repair, day: int) -> bool:
        if split.basis or abs(math.log(split.amount)) < _NEGLIGIBLE:
            return False
        as_written = self._odds(split.amount, 1 / split.amount, day)
        if _may_be_inverted(split):
            return as_written < _LIKELY
        return as_written < -_LIKELY and not _is_round(split.amount)

    def payable(self, dividends: list[Repair]) -> list[Repair]:
        """Return the dividends that are below the price of the day before."""
        kept = []
        for dividend in dividends:
            day = self._day_of[dividend.first]
            paid = dividend.amount * math.exp(self._explained.get(day, 0))
            if self._has_move(day) and paid >= self.prices[day - 1]:
                self._doubt(Doubt.ABOVE_PRICE, dividend)
            else:
                kept.append(dividend)
        return kept

    def dividend(self, listings: list[Repair]) -> None:
        """Count equal dividends that are days apart once, unless the prices fell for each.

        Those that are weeks apart, or that the table tells apart, count unless the prices did not.
        """
        counted, was_shown = None, False
        for number, listing in enumerate(listings):
            day, later = self._day_of[listing.first], listings[number + 1 :]
            if not self._has_move(day):
                counted = listing
                continue
            size = math.log1p(listing.amount / self.prices[day])
            if listing.basis == CONFIRMED or (len(listings) == 1 and size < _LARGE_DIVIDEND):
                self._count(listing, day, size)
                counted = listing
                continue
            support, doubt = self._support(size, day), Doubt.REPEATED
            is_near = counted is not None and listing.first - counted.first <= _NEAR
            if counted is not None and is_near and listing.basis != STATED:
                if self._has_move(self._day_of[counted.first]):
                    counts = was_shown and support > _LIKELY
                else:  # out of sight, it was left out only if it could wait for this one
                    counts = support > _LEANING and _can_wait(counted, [listing])
            elif counted is not None or _can_wait(listing, later):
                counts = support > -_LEANING
            else:
                fell = -self._move(day) > size / 3
                counts, doubt = (
                    size < _LARGE_DIVIDEND or fell or support > -_DECISIVE,
                    Doubt.NO_FALL,
                )
            if counts:
                self._count(listing, day, size)
                counted, was_shown = listing, support > _LIKELY
            elif doubt == Doubt.NO_FALL:
                self._doubt(doubt, listing)
            else:
                self._repeats(listing, listings)
