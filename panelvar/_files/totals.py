"""The one rule for totals: a row is named as one, and adds up or lacks cells that others have.

The name alone proves nothing, since SUM is a ticker and TOTAL was a company.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._files.vocabulary import is_like_ticker, key, keys_of
from panelvar._types import Bools, Floats, Ints

_WORDS = keys_of("""
    total totals grand_total subtotal account_total portfolio_total net_assets total_account
    total_portfolio total_assets total_net_assets total_holdings total_investments total_value
    total_market_value sum summe zwischensumme gesamt totale totaal somme suma итого 合计 合計 합계
""")
_AFFIX = r"total|totals|sub.?total|summe|zwischensumme|gesamt\w*|totale|totaal|итого|合计|合計|小计"
_PHRASE = re.compile(rf"^\W*({_AFFIX})\b|\b({_AFFIX})\W*$", re.IGNORECASE)
_TOLERANCE = 1e-3


class Totals(NamedTuple):
    """What `find_totals` makes of each row.

    Attributes:
        found: The rows to leave out.
        unproven: Those of them that lack cells, but do not add up.
        doubtful: The rows that may as well be assets. They are not among the `found`.
    """

    found: Bools
    unproven: Bools
    doubtful: Bools


def is_total_word(cell: str) -> bool:
    """Whether a cell says no more than "Total" or "Total Portfolio", in some language."""
    return key(cell) in _WORDS


def is_named_as_total(cell: str) -> bool:
    """Whether a cell is such a word, or begins or ends with one, as "Energy Total" does."""
    return is_total_word(cell) or _PHRASE.search(cell) is not None


def is_undated_total(cell: str) -> bool:
    """Whether a cell of a row that lacks its date begins as a total's name. It need not add up."""
    return any(map(is_named_as_total, cell.split()[:2]))


def find_totals(
    assets: Sequence[str] | NDArray[np.str_],
    named: Bools,
    sizes: Floats,
    *,
    lacking: Bools | bool = False,
    groups: Sequence[NDArray[Any]] = (),
    unlabelled: Bools | bool = False,
) -> Totals:
    """Judge the rows of a table.

    Args:
        assets: Each row's cell in the column that names the assets, or "".
        named: The rows that are named as totals.
        sizes: The numbers that a total would add up, over (row, column).
        lacking: The rows that lack a cell which the others have.
        groups: Labels of the rows, whose every change may begin a block that has its own total.
        unlabelled: Rows that say nothing, and are totals only if they add up several rows.
    """
    lacking, candidates = named & lacking, named | unlabelled
    blocks = _block_starts(len(named), groups)
    summed = _rows_summed(sizes, candidates, named, lacking, blocks)
    adds_up = summed >= np.where(named, 1, 2)
    suspected, is_proven = adds_up | lacking, (summed >= 2) & lacking
    # What is plainly an asset on one date, or in one portfolio, is an asset on the others too.
    plain = {assets[row] for row in np.flatnonzero(named & ~suspected).tolist()} - {""}
    doubtful, is_lone = np.zeros(len(named), bool), adds_up.sum() <= 1
    subtotals = _subtotals(candidates, summed)
    for row in np.flatnonzero(named & suspected).tolist():
        name = assets[row]
        is_amid_assets = is_lone and _is_amid_others(row, candidates, blocks)
        if name in plain and not is_proven[row]:
            suspected[row] = False
        elif is_named_as_total(name) and is_like_ticker(name):  # SUM
            doubtful[row] = is_amid_assets or not is_proven[row]
        elif is_named_as_total(name) and name.isupper() and is_amid_assets:  # TOTAL
            doubtful[row] = not is_proven[row]
        elif summed[row] == 1 and not lacking[row]:
            # Equal weights make any position the sum of its one neighbour.
            doubtful[row] = row not in subtotals
        elif is_lone and not lacking[row] and not is_total_word(name):
            # A fund such as Total Bond Market may well be 50 beside 30 and 20.
            doubtful[row] = is_named_as_total(name) and _are_round(sizes[row])
    found = suspected & ~doubtful
    return Totals(found, found & ~adds_up, doubtful)


def _subtotals(candidates: Bools, summed: Ints) -> set[int]:
    """Return the rows that add up all since the last candidate, if the table has such a pattern.

    It has if every candidate adds up, and one of those rows adds up several.
    """
    rows = np.flatnonzero(candidates)
    since_last = np.diff(rows, prepend=-1) - 1
    subtotals = rows[summed[rows] == since_last]
    is_pattern = summed[rows].all() and (summed[subtotals] > 1).any()
    return set(subtotals.tolist()) if is_pattern else set()


def _are_round(sizes: Floats) -> bool:
    """Whether the numbers have three significant digits at most, so that a sum may be chance."""
    return all(float(f"{size:.3g}") == size for size in sizes[~np.isnan(sizes)])


def _is_amid_others(row: int, candidates: Bools, blocks: Ints) -> bool:
    """Whether the rows above and below are of its own block, and could not be totals."""
    if row in blocks or row + 1 in blocks:
        return False
    return not (candidates[row - 1] or candidates[row + 1])


def _block_starts(count: int, groups: Sequence[NDArray[Any]]) -> Ints:
    """Return the first row of each block of equal labels, and the end of the last."""
    changes = [np.flatnonzero(labels[1:] != labels[:-1]) + 1 for labels in groups]
    return np.unique(np.concatenate([np.array([0, count]), *changes]))


def _rows_summed(
    sizes: Floats, candidates: Bools, named: Bools, lacking: Bools, blocks: Ints
) -> Ints:
    """Return for each candidate the number of rows, just above or below, whose sum it holds.

    A run of rows may end at any block's edge, or at another candidate. The sum may be net or gross.
    """
    edges = np.union1d(blocks, np.flatnonzero(candidates))
    summed, has_size = np.zeros(len(sizes), np.int64), ~np.isnan(sizes).all(axis=1)

    def add_up(counted: Bools) -> None:
        addends = np.where(counted[:, None], np.nan_to_num(sizes), 0)
        counts = np.concatenate([[0], np.cumsum(addends.any(axis=1))])
        for values in (addends, np.abs(addends)):
            running = np.concatenate([np.zeros((1, sizes.shape[1])), np.cumsum(values, axis=0)])
            for row in np.flatnonzero(candidates & has_size & (summed < 2)):
                starts = np.where(edges <= row, edges, row + 1)
                ends = np.where(edges <= row, row, edges)
                gaps = np.abs(running[ends] - running[starts] - sizes[row])
                is_close = ~(gaps > _TOLERANCE * np.abs(sizes[row]) + 1e-9).any(axis=1)
                summed[row] = (counts[ends] - counts[starts])[is_close].max(initial=summed[row])

    add_up(~candidates)
    add_up(~named)  # an unlabelled row may be a position, such as cash
    add_up(~(lacking | (summed > 0)))  # and so may a named one that has not added up
    return summed
