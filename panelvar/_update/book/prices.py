"""A night's prices, brought back to what was quoted on each day, since they value the shares.

A vendor scales a history for each split. The returns do not show that, but the days that a file
shares with the archive do, even where no one has declared the split.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import xarray as xr

from panelvar._archive.templates import days_of
from panelvar._checks.scaling import without_masked_days
from panelvar._errors import InputError
from panelvar._files.tables.corporate_actions import CONFIRMED, is_same_size
from panelvar._files.tables.events import Repair
from panelvar._panel.labels import day_numbers
from panelvar._panel.provenance import names_of, occasion_of
from panelvar._portfolio.market import LEAST_SPLIT, later_growth
from panelvar._portfolio.provenance import PRICES, RETURNS, panel_table, splits_as_text
from panelvar._series.kinds import LOG, is_absolute
from panelvar._series.subunits import may_be_in_subunits
from panelvar._types import Floats, Ints
from panelvar._update.book.figures import held_assets
from panelvar._update.book.notices import Finding, Notice
from panelvar._update.book.panels import overlaid, spread
from panelvar._update.book.tables import IMPLIED_SPLITS, ArchivedBook
from panelvar._update.comparing import NO_CHANGES
from panelvar._update.reconciling import Plan

_SHARED_DAYS, _RECENT_DAYS = 10, 20
_NEARBY = 14  # calendar days between a split that was implied and its declared date
_LEAST_STOCK_DIVIDEND, _PRICE_ROUNDING, _SMALL_DIVIDEND = 1.04, 2e-4, 0.01


def with_night_prices(
    book: ArchivedBook, plan: Plan, restate: bool, notices: list[Notice]
) -> ArchivedBook:
    """Add the night's prices, and the splits that they imply, to a book with the new returns."""
    kept, labels = book.levels(PRICES), plan.template
    held = book.holdings.is_kind(lambda kind: kind.is_counted) & book.holdings.is_current()
    if not plan.new.are_prices and kept is not None and held.any() and plan.counts["returns"]:
        raise InputError("this book is valued at its prices, so update it with prices")
    if not plan.new.are_prices and kept is None:
        return book
    time = labels["time"].to_numpy()
    given = panel_table(plan.new.quoted)["level"].sel(time=slice(time[-1]))
    given = given.assign_coords(time=given["time"].to_numpy().astype(time.dtype))
    given = given.where(xr.DataArray(~plan.is_waiting & plan.new.are_prices, dims="asset"))
    given, kept = _unmasked(given, plan), given[:, :0] if kept is None else kept
    dates = np.concatenate([kept["time"], given.dropna("time", how="all")["time"], time[-1:]])
    days, firsts = np.unique(day_numbers(dates), return_index=True)
    dates, names = dates[firsts], names_of(labels)
    # What is done to every series is done only from the night's first date on.
    reach = int(days.searchsorted(days_of(given).min(initial=days[-1])))
    values, offered = spread(kept, len(names), days), spread(given, len(names), days[reach:])
    recent = values[:, reach:]
    implied = book.listed_splits(IMPLIED_SPLITS)
    with np.errstate(invalid="ignore", divide="ignore"):
        is_scaled = (np.abs(np.log(recent / offered)) > _SMALL_DIVIDEND).any(axis=1)
    for row in np.flatnonzero(is_scaled & ~is_absolute(labels).to_numpy()):
        name, old, new = names[row], values[row], offered[row]
        known = [s for s in (*book.declared_splits, *implied) if s.asset == name]
        _undo_splits(old[reach:], new, days[reach:], known)
        if (found := _implied_split(old, np.append(np.full(reach, np.nan), new), days)) is None:
            continue
        day, ratio = found
        if (
            round(max(ratio, 1 / ratio)) == 100
            and may_be_in_subunits(book.currencies([name])).any()
        ):
            new *= ratio
            detail = "is quoted in another unit than in the archive, and was brought to that"
            notices.append(Notice(Finding.RESCALED, name, days[-1], detail))
            continue
        new[days[reach:] < day] *= ratio
        if day <= days[-1]:
            implied.append(Repair(name, "split", day, day, ratio, "", CONFIRMED))
            if name in book.holdings.text("asset")[book.holdings.number("quantity", 0) != 0]:
                detail = (
                    f"has prices that are adjusted for a split of {ratio:.6g} to 1, which no event "
                    "declares. Its shares were carried through it; declare it with --events"
                )
                notices.append(Notice(Finding.UNDECLARED_SPLIT, name, day, detail))

    recent[:] = overlaid(recent, offered, restate)
    prices = xr.DataArray(values, {"asset": np.array(names), "time": dates})
    # A restatement also takes out a kept price that has been masked since.
    prices = _unmasked(prices, plan).copy() if restate else prices
    tonight = {occasion_of(repair)[1:] for repair in plan.new.repairs.new}
    declared = [split for split in book.declared_splits if occasion_of(split)[1:] in tonight]
    implied = [split for split in implied if not _gives_way(split, declared, prices)]
    returns = book.tables[RETURNS]
    if implied or IMPLIED_SPLITS in returns.attrs:
        returns = returns.assign_attrs({IMPLIED_SPLITS: splits_as_text(implied)})
    return book.with_tables(**{PRICES: panel_table(prices), RETURNS: returns})


def false_prices(book: ArchivedBook, plan: Plan) -> list[Notice]:
    """Name the holdings that have a large archived move which the night's data take back."""
    names, cells = names_of(plan.template), plan.differences.restated.get("returns", NO_CHANGES)
    is_false = (abs(cells["old"]) > LEAST_SPLIT) & ~(3 * abs(cells["new"]) > abs(cells["old"]))
    is_false &= ~is_absolute(plan.template).to_numpy()[cells["row"]]
    held = held_assets(book.holdings, days_of(plan.template)[-1])
    splits = {(split.asset, split.first) for split in book.splits}  # which count at once
    detail = "has a move that the new prices take back, and is measured with it until --restate"
    return [
        Notice(Finding.FALSE_PRICE, names[row], day, detail)
        for row, day in cells[is_false][["row", "day"]].tolist()
        if names[row] in held and (names[row], day) not in splits
    ]


def _unmasked(prices: xr.DataArray, plan: Plan) -> xr.DataArray:
    if not prices.size:
        return prices
    return without_masked_days({"price": prices}, plan.new.repairs.reaching(prices))["price"]


def _is_near(step: float, size: float) -> bool:
    """Whether a change of the log price is a split's `size` and little else."""
    return abs(step - size) < abs(size) / 3


def _scales(old: Floats, new: Floats) -> tuple[Ints, Floats]:
    """Return the indices of the days that both have, and the log of old over new on each."""
    shared = np.flatnonzero(LOG.is_level(old) & LOG.is_level(new))
    return shared, np.log(old[shared] / new[shared])


def _undo_splits(old: Floats, new: Floats, days: Ints, splits: Sequence[Repair]) -> None:
    """Scale the `new` prices back, in place, for each known split that they are adjusted for."""
    for split in sorted(splits, key=lambda split: -split.first):
        shared, scales = _scales(old, new)
        if after := days[shared].searchsorted(split.first):
            step = scales[after - 1] - np.append(scales, 0)[after]
            for ratio in (split.amount, 1 / split.amount):  # it may be listed either way round
                if _is_near(step, math.log(ratio)):
                    new[days < split.first] *= ratio


def _implied_split(old: Floats, new: Floats, days: Ints) -> tuple[int, float] | None:
    """Return the day and the ratio of a split that the `new` prices are adjusted for, if any.

    Either the archive ends before it, and it counts from the first day after; or the archive has
    the step in its prices, and the file does not.
    """
    shared, scales = (values[-_SHARED_DAYS:] for values in _scales(old, new))
    if not len(shared) or (ratio := _as_split(math.exp(scale := np.median(scales[:2])))) is None:
        return None
    before = np.log(old[: shared[0] + 1][LOG.is_level(old[: shared[0] + 1])][-_RECENT_DAYS:])
    if any(_is_near(step, scale) for step in np.diff(before)):
        return None  # the archive has a false price, which the file corrects
    is_scaled = np.abs(scales - scale) < abs(scale) / 3
    if is_scaled.all():
        later = shared[-1] + 1 + np.flatnonzero(LOG.is_level(new[shared[-1] + 1 :]))
        if not len(later):
            return days[-1] + 1, ratio
        step = math.log(new[later[0]] / new[shared[-1]])
        is_misprint = abs(scale) > LEAST_SPLIT and _is_near(step, scale)
        return None if is_misprint else (days[later[0]], ratio)
    eve, day = shared[is_scaled.argmin() - 1], shared[is_scaled.argmin()]
    agrees_since = (np.abs(scales[is_scaled.argmin() :]) < abs(scale) / 3).all()
    is_shown = abs(scale) < LEAST_SPLIT or _is_near(math.log(old[eve] / old[day]), scale)
    return (days[day], ratio) if agrees_since and is_shown else None


def _as_split(scale: float) -> float | None:
    """Return the ratio that a change of scale stands for. A small one may be a cash dividend."""
    if abs(math.log(scale)) < LEAST_SPLIT:
        is_round = abs(scale - round(scale, 2)) < _PRICE_ROUNDING
        return round(scale, 2) if is_round and round(scale, 2) >= _LEAST_STOCK_DIVIDEND else None
    size = max(scale, 1 / scale)
    for most in (1, 2, 10):
        if math.isclose(usual := Fraction(size).limit_denominator(most), size, rel_tol=0.02 / most):
            return float(usual if scale > 1 else 1 / usual)
    return scale


def _gives_way(implied: Repair, declared: Sequence[Repair], prices: xr.DataArray) -> bool:
    """Whether an implied split has now been declared. The step in `prices` then goes to its day."""
    row, days = prices.sel(asset=implied.asset).to_numpy(), days_of(prices)  # a view
    for split in declared:
        is_near = split.asset == implied.asset and abs(split.first - implied.first) <= _NEARBY
        is_alike = is_near and is_same_size("split", split.amount, implied.amount)
        if not is_alike or split.first > days[-1]:
            continue
        quoted = LOG.is_level(row)
        day, own_day = days[quoted].searchsorted([split.first, implied.first])
        steps = np.append(np.diff(np.log(row[quoted]), prepend=np.nan), np.nan)
        if day == own_day or not _is_near(-steps[day], math.log(implied.amount)):
            row *= later_growth([(split.first, implied.amount)], days)
            row /= later_growth([(implied.first, implied.amount)], days)
            return True
    return False
