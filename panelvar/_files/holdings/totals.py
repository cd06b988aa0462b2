"""Take out the rows that sum others, which would count those twice."""

import numpy as np

from panelvar._errors import InputError
from panelvar._files.holdings import words
from panelvar._files.holdings.roles import Holdings, skipping
from panelvar._files.holdings.sections import each
from panelvar._files.totals import find_totals, is_named_as_total, is_total_word
from panelvar._files.vocabulary import key
from panelvar._types import Bools, Floats


def drop_totals(holdings: Holdings) -> None:
    """Take the totals out of the table, and refuse a row that may as well be a position."""
    table, count = holdings.table, len(holdings)
    texts = {c: holdings.cells(c) for c in range(len(holdings.names)) if not table.is_numeric(c)}
    identifiers = [holdings.cells(column) for column in holdings.all("asset")]
    identifiers = identifiers or list(texts.values())[:1] or [np.full(count, "")]
    assets = identifiers[0]
    bare = _in_any(count, [each(cells, is_total_word) for cells in texts.values()])
    worded = _in_any(count, [each(cells, is_named_as_total) for cells in texts.values()])
    unnamed, counted = assets == "", _has(holdings, "quantity")
    anonymous = ~_in_any(count, [cells != "" for cells in identifiers])
    is_position = _has_own_price(holdings, bare) | (counted & ~bare & ~anonymous)
    is_position |= np.isin(assets, holdings.choices.get("not_totals", ()))
    named = each(assets, is_named_as_total) | (worded & unnamed) | (bare & ~counted)
    named, unnamed = named & ~is_position, unnamed & ~is_position
    if not (named | unnamed).any():
        return
    column = next(column for role in words.SIZES for column in holdings.all(role))
    sizes = np.where(table.page.numeric[column, table.rows], _sizes(holdings, column), np.nan)
    filled = table.page.filled[:, table.rows]
    others = ~(named | unnamed)
    usual = filled[:, others].all(axis=1) & others.any()
    lacking = (usual[:, None] & ~filled).any(axis=0) & (bare | unnamed | np.isnan(sizes))
    owners = [holdings.cells(c) for role in ("portfolio", "group") for c in holdings.all(role)]
    totals = find_totals(
        assets,
        named,
        lacking=lacking,
        sizes=sizes[:, None],
        groups=[table.headings, *owners],
        unlabelled=unnamed,
    )
    for row in np.flatnonzero(totals.doubtful)[:1].tolist():
        label = next(column for column, cells in texts.items() if is_named_as_total(cells[row]))
        cell = str(texts[label][row])
        raise doubtful_total(table.where(row), str(assets[row]), holdings.names[label], cell)
    for row in np.flatnonzero(totals.unproven & ~np.isnan(sizes))[:3].tolist():
        holdings.notes.warnings.append(
            f"{table.where(row)} is left out as a total, but {sizes[row]:,.2f} is not the sum "
            "of the rows above it: some may be lacking"
        )
    if totals.found.any():
        lines = ", ".join(map(str, table.lines[totals.found][:10]))
        holdings.notes.remarks.append(f"left out as totals: line {lines}")
        table.keep(~totals.found)


def doubtful_total(where: str, asset: str, header: str, cell: str) -> InputError:
    """Make the refusal of a row that `cell`, under `header`, names as a total."""
    keeping = f"--positions-not-totals '{asset}' (not_totals=[{asset!r}] in Python)"
    return InputError(
        f"{where}: {cell!r} may be a total or a position. Leave it out with "
        + skipping(header, [cell])
        + (f", or keep it with {keeping}" if asset else ", or name its asset")
    )


def _sizes(holdings: Holdings, place: int) -> Floats:
    """Signed by the side where there is one, since a total nets longs and shorts."""
    sizes = holdings.table.numbers(place)
    for side in holdings.all("side")[:1]:
        short = each(holdings.cells(side), lambda cell: key(cell) in words.SHORT)
        return np.where(short, -np.abs(sizes), sizes)
    return sizes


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
