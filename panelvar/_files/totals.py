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
    total totals grand_total subtotal account_total portfolio_total net_assets sum summe
    zwischensumme gesamt totale totaal somme suma итого 合计 合計 합계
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
    """Whether a cell says "Total" and nothing else, in some language."""
    return key(cell) in _WORDS


def is_named_as_total(cell: str) -> bool:
    """Whether a cell is such a word, or begins or ends with one, as "Energy Total" does."""
    return is_total_word(cell) or _PHRASE.search(cell) is not None


def find_totals(
    assets: Sequence[str] | NDArray[np.str_],
    named: Bools,
    *,
    lacking: Bools | None = None,
    sizes: Floats | None = None,
    groups: Sequence[NDArray[Any]] = (),
    unlabelled: Bools | None = None,
) -> Totals:
    """Judge the rows of a table.

    Args:
        assets: Each row's cell in the column that names the assets, or "".
        named: The rows that are named as totals.
        lacking: The rows that lack a cell which the others have.
        sizes: The numbers that a total would add up, over (row, column).
        groups: Labels of the rows, whose every change may begin a block that has its own total.
        unlabelled: Rows that say nothing, and are totals only if they add up several rows.
    """
    nothing = np.zeros(len(named), bool)
    lacking = nothing if lacking is None else named & lacking
    candidates = named if unlabelled is None else named | unlabelled
    blocks = _block_starts(len(named), groups)
    summed = np.zeros(len(named), np.int64)
    if sizes is not None and candidates.any():
        summed = _rows_summed(sizes, candidates, named, lacking, blocks)
    adds_up = summed >= np.where(named, 1, 2)
    suspected = adds_up | lacking
    # What is plainly an asset on one date, or in one portfolio, is an asset wherever it stands.
    plain = {assets[row] for row in np.flatnonzero(named & ~suspected).tolist()} - {""}
    doubtful, is_lone = nothing.copy(), adds_up.sum() <= 1
    for row in np.flatnonzero(named & suspected).tolist():
        name = assets[row]
        if name in plain:
            suspected[row] = False
            continue
        is_amid_assets = is_lone and _is_amid_others(row, candidates, blocks)
        if _may_be_ticker(name, is_amid_assets):
            is_proven = summed[row] >= 2 and lacking[row]
            doubtful[row] = not is_proven or (is_amid_assets and is_like_ticker(name))
        else:
            # Equal weights make any position the sum of its one neighbour.
            doubtful[row] = summed[row] == 1 and not lacking[row]
    found = suspected & ~doubtful
    return Totals(found, found & ~adds_up, doubtful)


def _may_be_ticker(name: str, is_amid_assets: bool) -> bool:
    """Whether a total's name could be a ticker: SUM anywhere, and TOTAL amid the assets."""
    if not name.isupper() or not is_named_as_total(name):
        return False
    return is_like_ticker(name) or is_amid_assets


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
