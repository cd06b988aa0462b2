"""Bring deltas, gammas and DV01s to one convention, by what is possible for their rows.

A delta and a gamma become those of one unit held long. A DV01 becomes what the whole row loses when
its series rises by a basis point.
"""

import re

import numpy as np

from panelvar._files.cells.text import cells_where
from panelvar._files.holdings import words
from panelvar._files.holdings.roles import HoldingsTable, role_option
from panelvar._files.holdings.securities import Securities
from panelvar._files.options import book_option
from panelvar._files.vocabulary import key
from panelvar._series.instruments import CALL, LARGEST_DELTA, PUT
from panelvar._types import Bools, Floats

_SHORTEST_DURATION, _LONGEST_DURATION = 1 / 500, 50  # in years


def has_own_delta(holdings: HoldingsTable, size: dict[str, Floats], held: Securities) -> Bools:
    """Return which rows move by their delta.

    The others have none, or are shares or futures whose delta only repeats their size.
    """
    delta, has_gamma = size["delta"], np.nan_to_num(size["gamma"]) != 0
    holdings.refuse(has_gamma & np.isnan(delta), "the delta is missing beside a gamma")
    is_typed = _is_typed_linear(size, held)
    repeats_size = _delta_is_size(size, held) | ((delta == -1) & (size["quantity"] < 0))
    in_money = _same_size(delta, size["amount"])
    in_money |= _same_size(delta, size["quantity"] * size["price"])
    is_filler = is_typed & ((delta == 0) | (np.abs(delta) == 100) | repeats_size | in_money)
    basis = _stated_basis(holdings, "delta")
    if held.option.any() or basis == "position":
        is_filler |= repeats_size & (basis != "unit")
    if basis != "position":
        is_filler |= delta == 1
    return np.asarray(~np.isnan(delta) & (held.option | has_gamma | ~is_filler))


def bring_greeks_to_one_unit(
    holdings: HoldingsTable, size: dict[str, Floats], held: Securities, rows: Bools
) -> None:
    """Make the delta and gamma of some `rows` those of one unit held long, in `size`."""
    if not rows.any():
        return
    delta, gamma, name = size["delta"], size["gamma"], holdings.name("delta")
    stated, of_gamma = _stated_basis(holdings, "delta"), _stated_basis(holdings, "gamma")
    basis = stated or _basis_shown(size, held, rows)
    remedy = f"say what it is of with {book_option('greeks', 'position', 'contract', 'unit')}"
    holdings.refuse(
        rows & (basis is None),
        f"{name!r} is the position's for the shares, and may not be for the options; {remedy}",
    )
    assert basis is not None
    has_gamma = rows & (np.nan_to_num(gamma) != 0)
    holdings.refuse(
        has_gamma & (stated == "position" and not of_gamma),
        f"{name!r} is the whole position's, and {holdings.name('gamma')!r} may not be; {remedy}",
    )
    multiplier = np.nan_to_num(size["multiplier"], nan=1)
    units = {"unit": np.ones(len(rows)), "contract": multiplier}
    units["position"] = size["quantity"] * multiplier
    for values, of in ((delta, basis), (gamma, of_gamma or basis)):
        np.divide(values, units[of], out=values, where=rows & (units[of] != 0))
    if basis != "unit":
        holdings.notes.remarks.append(f"{name!r} is that of the whole {basis}")

    # A plain delta may be a vega or a beta, of any size.
    is_bounded = held.option
    if not stated:
        is_doubtful = has_gamma | _is_typed_linear(size, held) | _delta_is_size(size, held)
        is_bounded = is_bounded | (is_doubtful & (size["quantity"] * multiplier != 1))
    if basis != "unit":  # and without its multiplier, a contract is refused for that
        is_bounded = is_bounded & ~(held.contract & np.isnan(size["multiplier"]))
    holdings.refuse(
        rows & is_bounded & (np.abs(delta) > LARGEST_DELTA) & (size["quantity"] != 0),
        f"{name!r} is too large for one unit of an option, which has -1 to 1; {remedy}",
    )
    _take_signs_as_held_long(holdings, size, held, rows)


def _stated_basis(holdings: HoldingsTable, role: str) -> str:
    """Return what the header or the user says that a delta or a gamma is of, or ""."""
    if holdings.word(role) in words.POSITION_GREEKS:
        return "position"
    return holdings.options.get("greeks") or ""


def _basis_shown(size: dict[str, Floats], held: Securities, rows: Bools) -> str | None:
    """Return "position" if shares show their number as their delta, "unit", or None if unclear."""
    delta = np.abs(size["delta"])
    of_shares = delta[~rows & _delta_is_size(size, held)]
    # 100 beside 100 shares may as well be in per cent, unless an option has more.
    is_shown = (of_shares != 100).any() or (len(of_shares) and (delta[rows] > 100).any())
    if not is_shown or not (rows & held.option).any():
        return "unit"
    return "position" if (delta[rows & held.option] > LARGEST_DELTA).any() else None


def _is_typed_linear(size: dict[str, Floats], held: Securities) -> Bools:
    """Return which rows are typed as shares, bonds or futures."""
    # "Equity" may be the class of an option.
    is_owned = held.typed(words.SECURITY) | held.typed(words.BOND)
    is_owned &= held.lots | ~(size["multiplier"] > 1)
    return np.asarray(held.future | (is_owned & ~held.option))


def _delta_is_size(size: dict[str, Floats], held: Securities) -> Bools:
    """Return which rows have their number of shares, or of futures, as their delta."""
    delta, quantity = size["delta"], size["quantity"]
    is_size = _same_size(delta, quantity * np.nan_to_num(size["multiplier"], nan=1))
    is_size |= _same_size(delta, quantity) & held.future
    return np.asarray(is_size & (np.abs(delta) > 1))


def _same_size(first: Floats, second: Floats) -> Bools:
    return np.isclose(np.abs(first), np.abs(second), rtol=1e-3, atol=0)


def _take_signs_as_held_long(
    holdings: HoldingsTable, size: dict[str, Floats], held: Securities, rows: Bools
) -> None:
    """Turn round a sold option's delta and gamma where they have the position's sign."""
    delta, gamma, name = size["delta"], size["gamma"], holdings.name("delta")
    sold, is_known = rows & (size["quantity"] < 0), held.put_call != ""
    of_delta = rows & np.where(
        held.put_call == PUT, delta > 0, (held.put_call == CALL) & (delta < 0)
    )
    of_gamma = rows & (gamma < 0) & (held.option | sold)
    holdings.refuse(
        (of_delta | of_gamma) & (size["quantity"] > 0),
        f"{name!r} or the gamma is impossible for a bought option: 0 to 1 for a call, 0 to -1 for "
        "a put, and no negative gamma. If it is sold, give it a side or a negative quantity",
    )
    if not (is_turned := (of_delta | of_gamma) & sold).any():
        return
    holdings.refuse(
        sold & ~is_known & (held.option | (np.nan_to_num(gamma) != 0)),
        f"{name!r} may have the sign of the sold position, or of one unit held long; say whether "
        "this is a call or a put, in a column named 'put_call'",
    )
    delta[of_delta & is_turned] *= -1
    gamma[of_gamma & is_turned] *= -1
    holdings.notes.remarks.append(f"the sold options have the position's sign under {name!r}")


def signed_dv01(
    holdings: HoldingsTable, size: dict[str, Floats], held: Securities, side: Floats
) -> Floats:
    """Return what each row loses when its series rises by a basis point.

    Under DV01 that is the sign as written. PV01 and CS01 are as often the gain, and any of them
    may have no sign at all. So the rows whose direction is known show how the column is meant.
    `side` is 1 for a long row, −1 for a short one, and 0 where the file does not say.
    """
    given, column = size["dv01"], holdings.best("dv01")
    rows = np.nan_to_num(given) != 0
    if column is None or not rows.any():
        return given
    word, name = holdings.word("dv01"), holdings.names[column]
    by_leg, is_swap = _directions_of_swaps(holdings, held, side)
    has_one_sign = len(np.unique(np.sign(given[rows]))) == 1
    is_unsigned = not (given < 0).any()
    if holdings.is_chosen(column) or word == key(words.GAIN_PER_BP):
        loss = given if word == "dv01" else -given
        if not is_unsigned:
            return loss
        return np.where(by_leg != 0, by_leg * given, np.where(side < 0, -loss, loss))

    is_dv01, counted_in = word == "dv01", holdings.word("quantity")
    is_bond = (held.typed(words.BOND) | (counted_in in words.PAR)) & ~is_swap
    worth = np.where(np.isnan(size["amount"]) & (counted_in in words.PAR), size["quantity"], np.nan)
    worth = np.abs(np.fmin(worth, size["amount"]))
    years = np.abs(given) * 10_000 / np.where(rows & is_bond & (worth > 0), worth, np.nan)
    holdings.refuse(
        ((years < _SHORTEST_DURATION) | (years > 2 * _LONGEST_DURATION)) & ~held.contract,
        f"{name!r} is impossible for a bond of this size, and may be per 100 of par. It must be "
        f"the whole row's; if it is, add {role_option(name, 'dv01', words.GAIN_PER_BP)}",
    )
    # A long swap pays fixed at one firm and receives it at the next, and a CS01 may be a swap's.
    is_plain = is_bond | (~is_swap & (word != "cs01"))
    direction = np.where(by_leg != 0, by_leg, np.where(is_plain | is_dv01, side, 0))
    by_size = np.where(is_plain & (direction == 0), _signs_of_sizes(size, held, is_bond), 0)
    doubt = (
        f"{name!r} may be what the row loses when its yield or spread rises, or what it gains; "
        f"say which with {role_option(name, 'dv01', words.GAIN_PER_BP)}"
    )
    if is_dv01:
        # The value of an untyped row may be a swap's, or may lack its sign.
        is_weak = (by_size != 0) & ~is_bond & ~held.future
        is_signed = not (by_size < 0).any() and (by_size * given > 0).any()
        holdings.refuse(is_weak & (by_size * given < 0) & (not is_signed), doubt)
        by_size[is_weak] = 0
    direction = direction + by_size
    agrees, opposes = direction * given > 0, direction * given < 0
    holdings.refuse(opposes & (agrees.any() and not has_one_sign), doubt)
    if is_dv01 and (is_unsigned or not opposes.any()):
        convention = 1
    elif has_one_sign or not (agrees | opposes).any():
        convention = 0
    else:
        convention = -1 if opposes.any() else 1
    holdings.refuse(rows & (direction == 0) & (convention == 0), doubt)
    if opposes.any():
        holdings.notes.remarks.append(f"{name!r} takes its sign from each row's side or value")
    return np.where(direction != 0, direction * np.abs(given), (convention or 1) * given)


def _directions_of_swaps(
    holdings: HoldingsTable, held: Securities, side: Floats
) -> tuple[Floats, Bools]:
    """Return each row's direction as a swap, and whether it is one.

    The direction is 1 if it receives fixed or sells protection, −1 for the reverse, and else 0.
    """
    roles = ("asset", "kind", "side", "label")
    columns = [column for role in roles for column in holdings.columns_of(role)]
    texts = [holdings.cells(c) for c in columns if not holdings.table.is_numeric(c)]
    # An asset such as "USD swap 10Y" is a series, which a bond may be valued on too.
    is_bond = held.typed(words.BOND) & ~held.typed(words.SWAP)

    def says(pattern: re.Pattern[str]) -> Bools:
        found = [cells_where(cells, pattern.search) for cells in texts]
        return np.asarray(np.any(found, axis=0) & ~is_bond)

    direction = says(words.RECEIVES).astype(float) - says(words.PAYS)
    is_traded = cells_where(holdings.text("side"), lambda cell: key(cell) in words.BUYS_AND_SELLS)
    is_credit = held.typed(words.CREDIT_SWAP) | ("protection" in holdings.word("side"))
    direction = np.where(is_credit & is_traded, -side, direction)
    return direction, says(words.SWAP) | is_credit | (direction != 0)


def _signs_of_sizes(size: dict[str, Floats], held: Securities, is_bond: Bools) -> Floats:
    """Return the sign of each row's value or quantity, if that can be a bond's or a future's."""
    could_be_bond = np.abs(size["dv01"]) * 10_000 <= _LONGEST_DURATION * np.abs(size["amount"])
    is_counted = is_bond | held.future | could_be_bond | ~np.isnan(size["price"])
    sizes = np.array(
        [
            np.where((could_be_bond | is_bond) & ~held.future, size["amount"], np.nan),
            np.where(is_counted, size["quantity"], np.nan),
            np.where(is_bond, size["notional"], np.nan),
        ]
    )
    return np.where((sizes < 0).any(axis=0), -1.0, (sizes > 0).any(axis=0))
