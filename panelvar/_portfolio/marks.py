"""Pass the marks of doubtful series up to their portfolios, and name a suspect move.

A large book always holds some doubtful asset. So a mark passes only if the positions that bear it
make a tenth of the portfolio: of its gross size, or of the figure itself. A position's part of a
figure counts by its size, since a doubtful hedge is as bad as a doubtful risk.
"""

from typing import NamedTuple

import numpy as np

from panelvar._jit import kernel, step, unsigned
from panelvar._panel.doubts import LONGEST_DESCRIPTION, describe_move, driving_moves
from panelvar._panel.outputs import Output
from panelvar._panel.quality import Quality
from panelvar._portfolio.book import Book
from panelvar._portfolio.moves import DayScenarios, simple_returns, write_changes
from panelvar._portfolio.series import HeldSeries
from panelvar._series.instruments import Exposures, moves_of
from panelvar._types import Floats, Ints, Mask, Masks

TELLING_SHARE = 0.1
QUALITY_BITS = len(Quality)
SUSPECT_MOVE = int(Quality.SUSPECT_MOVE)

_ACROSS_A_SPLIT = ": its shares were counted before a likely split; give --events"


class SuspectMove(NamedTuple):
    """The move for which a portfolio is marked `suspect_move`.

    Attributes:
        name: That of the series or the currency that moved.
        date: An index on the time axis.
        change: A log return, or a difference if it is `absolute`.
        is_split: Whether it is a step in the quoted price, across which shares were counted.
    """

    name: str
    date: int
    change: float
    absolute: bool
    is_split: bool = False

    @classmethod
    def of_row(cls, book: Book, row: int, date: int) -> "SuspectMove":
        change, absolute = float(book.changes[row, date]), bool(book.rows.absolute[row])
        return cls(book.rows.names[row], date, change, absolute)

    @property
    def size(self) -> float:
        """The simple return, or the difference."""
        return float(moves_of(np.array(self.change), np.bool_(self.absolute)))

    def text(self, book: Book) -> str:
        move = describe_move(self.size, self.absolute, book.time[self.date])
        return f"{self.name} {move}{_ACROSS_A_SPLIT if self.is_split else ''}"


def suspect_move_output(name: str, dims: tuple[str, ...], series: HeldSeries) -> Output:
    """Declare a variable that has the `text` of a `SuspectMove`, or is empty."""
    longest_name = np.strings.str_len(np.append(series.assets, series.currencies)).max()
    width = longest_name + 1 + LONGEST_DESCRIPTION + len(_ACROSS_A_SPLIT)
    return Output(name, "the move behind the mark suspect_move", dims, f"U{width}")


def texts_of(book: Book, moves: dict[int, SuspectMove]) -> list[str]:
    """Return the text of each portfolio's suspect move, or "" if it has none."""
    return [moves[node].text(book) if node in moves else "" for node in range(book.portfolios)]


def likely_splits(book: Book, date: int) -> dict[int, SuspectMove]:
    """Return, by node, a likely split across which it counts shares on a date."""
    found = {}
    for series, split, nodes in book.splits_crossed(date):
        before, after = book.arrays["prices"][series, split : split + 2]
        move = SuspectMove(book.rows.names[series], split, np.log(after / before), False, True)
        found.update(dict.fromkeys(nodes.tolist(), move))
    return found


def suspect_moves_behind(book: Book, window: int, suspect: Ints) -> dict[int, SuspectMove]:
    """Return the move of each node that has one tomorrow, given its `suspect` series or −1.

    `window` is that of the model.
    """
    rows, dates = _driving_moves(book, window, book.tomorrow_alone, suspect[:, None])
    found = {
        node: SuspectMove.of_row(book, int(rows[node, 0]), int(dates[node, 0]))
        for node in np.flatnonzero(suspect >= 0).tolist()
    }
    return found | likely_splits(book, book.tomorrow)


def dates_and_sizes(book: Book, window: int, block: range, suspect: Ints) -> tuple[Ints, Floats]:
    """Return (node, day): the date and the size of each such move in a block, or −1 and NaN."""
    rows, dates = _driving_moves(book, window, block, suspect)
    changes = np.where(rows < 0, np.nan, book.changes[rows, dates])
    sizes = moves_of(changes, book.rows.absolute[rows])
    for day, date in enumerate(block):
        for node, split in likely_splits(book, date).items():
            dates[node, day], sizes[node, day] = split.date, split.size
    return dates, sizes


def _driving_moves(book: Book, window: int, block: range, suspect: Ints) -> tuple[Ints, Ints]:
    """Return the row and the date of the move behind each `suspect` (node, day), or −1."""

    def driving_dates(row: int) -> Ints:
        seen, is_suspect = np.flatnonzero(book.observed[row]), book.suspects_of(row).moves
        moves = driving_moves(book.changes[row, seen], is_suspect, seen.searchsorted(block), window)
        return np.asarray(np.append(seen, -1)[moves])

    rows, dates = np.full((2, *suspect.shape), -1)
    for series in np.setdiff1d(suspect, -1).tolist():
        behind, cells = np.array(book.rows_behind(series)), np.nonzero(suspect == series)
        # Of a stock and its rate, the one with the later move is sure to bear the mark.
        moved = np.array([driving_dates(row)[cells[1]] for row in behind.tolist()])
        rows[cells], dates[cells] = behind[moved.argmax(axis=0)], moved.max(axis=0)
    return rows, dates


def marks_of_shares(proxied: Floats, uncovered: Floats) -> Masks:
    """Return the marks of figures of which these shares are proxied or left out."""
    marks = (proxied > 0) * Mask(Quality.PROXIED) | (uncovered > 0) * Mask(Quality.PARTIAL_BOOK)
    return np.asarray(marks, Mask)


def option_marks(held: Exposures, portfolios: int) -> Masks:
    """Return the marks that any one option gives to its portfolio."""
    marks = np.zeros(portfolios, Mask)
    if held.options is not None:
        contracts, legs = held.options.contracts, held.options.legs()
        holds_volatility = contracts.is_full & (contracts.series[:, 1] < 0)
        owners = held.portfolio[legs.owner]
        marks[owners[holds_volatility[legs.contract]]] |= Mask(Quality.VOLATILITY_HELD)
        marks[owners[contracts.is_hypothetical[legs.contract]]] |= Mask(Quality.HYPOTHETICAL)
    return marks


def passed_up(marks: Masks, sizes: Floats, parts: Floats) -> tuple[Mask, int]:
    """Return the marks that one portfolio's entries pass to a figure, which is the sum of `parts`.

    Also return the entry to blame for `suspect_move`, or −1 if that mark is not passed.
    """
    if not marks.any():
        return Mask(0), -1
    sizes, parts = np.nan_to_num(sizes), np.nan_to_num(parts)
    by_size = _telling_marks(marks, sizes, sizes.sum())
    passed = Mask(by_size | _telling_marks(marks, np.abs(parts), abs(parts.sum())))
    if not passed & SUSPECT_MOVE:
        return passed, -1
    return passed, int(np.where(marks & SUSPECT_MOVE, np.abs(parts), -1.0).argmax())


@kernel
def _telling_marks(marks: Masks, weights: Floats, whole: float) -> int:
    by_bit = np.zeros(QUALITY_BITS)
    for entry in range(len(marks)):
        add_by_bit(by_bit, marks[entry], weights[entry])
    return telling_bits(by_bit, whole)


@step
def add_by_bit(by_bit: Floats, marks: int, weight: float) -> None:
    """Add a position's weight to the sum of each mark that it bears."""
    for bit in range(len(by_bit)):
        by_bit[bit] += weight * (marks >> bit & 1)


@step
def telling_bits(by_bit: Floats, whole: float) -> int:
    """Return the marks whose positions make a telling share of the `whole`."""
    marks = 0
    for bit in range(len(by_bit)):
        if by_bit[bit] >= TELLING_SHARE * whole > 0:
            marks |= 1 << bit
    return marks


class Tails(NamedTuple):
    """The scenarios of some portfolios, whose worst ones make ES at each of the `levels`.

    The arrays are those of a `Revaluation`, with an empty `correction` if there is none.
    """

    levels: Floats
    dates: Ints
    correction: Floats
    losses: Floats


class Parts(NamedTuple):
    """What some entries gain on each date from the oldest on.

    That is `slope` × move, unless the entry has a `row` in `gains` other than −1.
    """

    portfolio: Ints
    series: Ints
    slope: Floats
    row: Ints
    gains: Floats


@kernel
def pass_up_by_shortfall(
    scenarios: DayScenarios, held: Parts, tails: Tails, quality: Masks, suspect: Ints
) -> None:
    """Add to `quality` the marks of the positions that make a telling share of ES, at any level.

    `suspect` gets the series with the largest part of ES among those that have a suspect move.
    """
    marks, span = scenarios.own.quality[scenarios.day], scenarios.date - scenarios.oldest
    # Each series' entries are linked in a list, so that its changes are written only once.
    first_entry, next_entry = np.full(len(marks), -1), np.empty(len(held.series), np.int64)
    is_weighed = np.zeros(len(quality), np.bool_)
    for entry, series in enumerate(held.series):
        # A mark that the portfolio has already need not be weighed, but for the move to be named.
        if marks[series] & (~quality[held.portfolio[entry]] | SUSPECT_MOVE):
            next_entry[entry], first_entry[series] = first_entry[series], entry
            is_weighed[held.portfolio[entry]] = True

    count, levels, window = len(quality), len(tails.levels), tails.losses.shape[1]
    most = min(int(window * (1 - tails.levels.min())) + 1, window)
    ranks, pasts = np.zeros(count, np.int64), np.empty((count, most), np.int64)
    weights, shortfall = np.empty((count, levels, most)), np.zeros((count, levels))
    for portfolio in range(count):
        if is_weighed[portfolio]:
            worst = pasts[portfolio]
            found = _weigh_tail(tails, portfolio, worst, weights[portfolio], shortfall[portfolio])
            ranks[portfolio] = found
            for rank in range(found):
                worst[rank] = tails.dates[portfolio, worst[rank]] - scenarios.oldest

    changes, picked, gains = np.empty(span), np.empty(most), np.empty(most)
    by_bit, largest = np.zeros((count, levels, QUALITY_BITS)), np.full(count, -1.0)
    blamed = np.full(count, -1)
    for series, entry in enumerate(first_entry):
        if entry >= 0:
            write_changes(scenarios, series, changes)
        while entry >= 0:
            portfolio, row = held.portfolio[entry], held.row[entry]
            worst = pasts[portfolio, : ranks[portfolio]]
            for rank, past in enumerate(worst):
                picked[rank] = changes[past] if row < 0 else held.gains[row, past]
            values, slope = picked, held.slope[entry] if row < 0 else 1.0
            if row < 0 and not scenarios.absolute[series]:
                simple_returns(picked[: len(worst)], 1.0, gains, picked)
                values = gains
            for level in range(levels):
                part = 0.0
                for rank in range(len(worst)):
                    part += weights[portfolio, level, rank] * (slope * values[rank])
                add_by_bit(by_bit[portfolio, level], marks[series], abs(part))
                if marks[series] & SUSPECT_MOVE and abs(part) > largest[portfolio]:
                    largest[portfolio], blamed[portfolio] = abs(part), series
            entry = next_entry[entry]
    for portfolio in range(count):
        for level in range(levels):
            quality[portfolio] |= telling_bits(
                by_bit[portfolio, level], shortfall[portfolio, level]
            )
        if blamed[portfolio] >= 0 and quality[portfolio] & SUSPECT_MOVE:
            suspect[portfolio] = blamed[portfolio]


@step
def _weigh_tail(
    tails: Tails, portfolio: int, worst: Ints, weights: Floats, shortfall: Floats
) -> int:
    """Find a portfolio's `worst` scenarios, and return how many there are.

    `weights` (level, rank) gets each one's weight in ES times its correction, and `shortfall` the
    ES. Both are still to be divided by the number of scenarios in the tail, which no share needs.
    """
    losses, ranks, scenarios, least = tails.losses[portfolio], 0, 0, -np.inf
    for scenario in range(len(losses) - 1, -1, -1):  # the latest first among equals
        loss = losses[unsigned(scenario)]
        scenarios += loss == loss
        if loss > least:
            ranks = min(ranks + 1, len(worst))
            rank = ranks - 1
            while rank and losses[unsigned(worst[unsigned(rank - 1)])] < loss:
                worst[unsigned(rank)] = worst[unsigned(rank - 1)]
                rank -= 1
            worst[unsigned(rank)] = scenario
            if ranks == len(worst):
                least = losses[unsigned(worst[unsigned(ranks - 1)])]
    for level in range(len(shortfall)):
        shortfall[level] = 0.0
        for rank in range(ranks):
            weight = min(max(scenarios * (1 - tails.levels[level]) - rank, 0.0), 1.0)
            shortfall[level] += weight * losses[worst[rank]]
            if len(tails.correction):
                weight *= tails.correction[portfolio, worst[rank]]
            weights[level, rank] = weight
    return ranks
