"""Take out the rows that sum others, which would count those twice."""

import numpy as np

from panelvar._files.holdings import words
from panelvar._files.holdings.roles import Holdings
from panelvar._files.holdings.sections import each
from panelvar._files.vocabulary import key
from panelvar._types import Bools, Floats


def drop_totals(holdings: Holdings) -> None:
    """TOTAL has been a company's name, so a total must also add up, or lack what others have."""
    table, count = holdings.table, len(holdings)
    texts = [holdings.cells(p) for p in range(len(holdings.names)) if not table.is_numeric(p)]
    assets = [holdings.cells(p) for p in holdings.all("asset")] or texts[:1] or [np.full(count, "")]
    bare = _in_any(count, [each(cells, lambda c: key(c) in words.BARE_TOTALS) for cells in texts])
    worded = _in_any(count, [each(cells, words.TOTAL.search) for cells in texts])
    unnamed = assets[0] == ""
    named = bare & (unnamed | ~_has(holdings, "quantity")) | worded & unnamed
    named |= each(assets[0], words.TOTAL.search)
    anonymous = ~_in_any(count, [cells != "" for cells in assets])
    detailed = _has_own_price(holdings, bare) | _has(holdings, "quantity") & ~bare & ~anonymous
    candidates = (named | unnamed) & ~detailed
    if not candidates.any():
        return
    place = next(p for role in words.SIZES for p in holdings.all(role))
    sizes = np.where(table.page.numeric[place, table.rows], _sizes(holdings, place), np.nan)
    filled = table.page.filled[:, table.rows]
    usual = filled[:, ~candidates].all(axis=1) & (~candidates).any()
    lacking = named & (usual[:, None] & ~filled).any(axis=0) & (bare | unnamed | np.isnan(sizes))
    groups = [holdings.cells(p) for role in ("portfolio", "group") for p in holdings.all(role)]
    totals = _sums(sizes, candidates, named, [table.headings, *groups]) & candidates
    unproven = candidates & lacking & ~totals
    for row in np.flatnonzero(unproven & ~np.isnan(sizes))[:3]:
        holdings.notes.warnings.append(
            f"{table.where(int(row))} is left out as a total, but {sizes[row]:,.2f} is not the sum "
            "of the rows above it: some may be lacking"
        )
    if (totals := totals | unproven).any():
        lines = ", ".join(map(str, table.lines[totals][:10]))
        holdings.notes.remarks.append(f"left out as totals: line {lines}")
        table.keep(~totals)


def _sizes(holdings: Holdings, place: int) -> Floats:
    """Signed by the side where there is one, since a total nets longs and shorts."""
    sizes = holdings.table.numbers(place)
    for side in holdings.all("side")[:1]:
        short = each(holdings.cells(side), lambda cell: key(cell) in words.SHORT)
        return np.where(short, -np.abs(sizes), sizes)
    return sizes


def _sums(sizes: Floats, candidates: Bools, named: Bools, groups: list[np.ndarray]) -> Bools:
    """The candidates that hold the sum of a block of rows just above or just below them."""
    edges = [np.array([0, len(sizes)]), np.flatnonzero(candidates)]
    edges += [np.flatnonzero(cells[1:] != cells[:-1]) + 1 for cells in groups]
    bounds = np.unique(np.concatenate(edges))
    found = np.zeros(len(sizes), bool)
    # A row that names no asset may be a position itself, such as cash, or else a subtotal.
    for counted in (~candidates, ~(candidates & named)):
        rows = np.concatenate(([0], np.cumsum(counted)))
        for values in (sizes, np.abs(sizes)):
            running = np.concatenate(([0], np.cumsum(np.where(counted, np.nan_to_num(values), 0))))
            for row in np.flatnonzero(candidates & ~found):
                sums = (running[row] - running[bounds]) * np.sign(row - bounds)
                spans = np.abs(rows[row] - rows[bounds])
                is_close = np.abs(sums - sizes[row]) <= 1e-3 * abs(sizes[row]) + 1e-9
                least = 1 if named[row] else 2
                found[row] = (is_close & (spans >= least + (bounds > row) * counted[row])).any()
    return found


def _has_own_price(holdings: Holdings, bare: Bools) -> Bools:
    """A spreadsheet's total may add up every column, the prices too."""
    priced = _has(holdings, "price")
    if not (priced & bare).any():
        return priced
    prices = holdings.table.numbers(holdings.all("price")[0])
    return priced & ~(bare & np.isclose(prices, np.nansum(prices[~bare]), rtol=1e-3))


def _has(holdings: Holdings, role: str) -> Bools:
    table = holdings.table
    return _in_any(len(table), [table.page.numeric[p, table.rows] for p in holdings.all(role)])


def _in_any(count: int, marks: list[Bools]) -> Bools:
    return np.asarray(np.any([np.zeros(count, bool), *marks], axis=0))
