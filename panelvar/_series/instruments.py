"""The kinds of position: what each needs, what it is worth, how large it is, and its P&L.

A position is an exposure to one series. The series' *move* is its simple return, or its difference
if it is absolute. The position gains `linear` × move, or for an option what `options.py` says. A
kind's record says how those follow from the columns of a row, and `Exposures.pnl` applies them.

To add a kind, write its record and list it in `POSITION_KINDS`. Then give the reader of books the
headers of its columns, in `_files/holdings/words.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from panelvar._series.options import Options, add_gains, time_passing
from panelvar._series.payoffs import keep_within_payoffs, payoff_ranges
from panelvar._types import Bools, Floats, Ints

Columns: TypeAlias = Mapping[str, Floats]
"""The numbers of some rows of one kind, by the name of their column."""
MovesOf: TypeAlias = Callable[[Ints], Floats]
"""Returns the moves of the series with these indices, which lie along the last axis."""

BASIS_POINTS = {
    **dict.fromkeys(["%", "percent", "per cent", "percentage points", "pct", "pp"], 100.0),
    **dict.fromkeys(["bp", "bps", "basis point", "basis points"], 1.0),
    **dict.fromkeys(["decimal", "fraction"], 10_000.0),
}
"""The basis points in one unit of a yield or a spread, by the name of the unit."""

CALL, PUT = "call", "put"
"""The values of a book's column `put_call`, which is "" for a row that does not say."""
OPTION_PRICE = "option_price"
"""The column of an option's own price, in holdings whose `price` is that of its underlying."""

AGREES_WITHIN = 0.25
"""The largest gap between two accounts of one price or value that needs no explanation."""
LEAST_PER_CENT_OF_PAR = 2.0
"""A bond's price below this is per unit of par."""
MOST_PER_CENT_OF_PAR = 200.0
LARGEST_DELTA = 1.01  # a pricing model may round past 1

USUAL_STOCK_MOVE = 0.01
LARGEST_LOG_RETURN = 600.0  # its exponential is still finite


class PositionKind(ABC):
    """What one kind of position needs, and how its row becomes an exposure.

    Attributes:
        name: The value of a book's column `kind`.
        needs: The columns that each row must fill.
        defaults: The optional columns, each with the value of an empty cell.
        terms: Further numbers, which do not size the row.
        is_amount: Whether the row states what it is worth, so that its coefficients are for a
            simple return. Otherwise they are for a change of 1 in the series' level.
        is_counted: Whether the row counts units of its series. Such a row is worth its units
            times their price, in the series' own currency. Any other row states money, in the
            currency that `amounts_in` says.
        is_per_basis_point: Whether the coefficients are for a change of one basis point, so that
            the series' unit must be known.
        is_cash: Whether the row is money, whatever its asset is called.
        may_be_cash: Whether the row is cash if its asset is the name of a currency.
        is_priced_as_series: Whether the row's own price is a quote of its series.
        grows_with_split: The columns that a split multiplies by its ratio.
    """

    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]]
    defaults: ClassVar[Mapping[str, float]] = {}
    terms: ClassVar[tuple[str, ...]] = ()
    is_amount: ClassVar[bool] = False
    is_counted: ClassVar[bool] = False
    is_per_basis_point: ClassVar[bool] = False
    is_cash: ClassVar[bool] = False
    may_be_cash: ClassVar[bool] = False
    is_priced_as_series: ClassVar[bool] = False
    grows_with_split: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def linear(self, rows: Columns) -> Floats:
        """Return each row's coefficient of the move."""

    def options(self, rows: Columns) -> Floats | float:
        """Return the units of its series on which each row holds options that are not linear."""
        return 0.0

    def value(self, rows: Columns) -> Floats | float:
        """Return what each row is worth besides those options, as a multiple of its exposure.

        That is 0 for a future, and NaN where the row does not tell.
        """
        return np.where(self.is_contract(rows), 0.0, 1.0)

    def is_contract(self, rows: Columns) -> Bools | bool:
        """Whether the holder is only paid the change in price, and owns nothing in its currency.

        A foreign contract's P&L is converted at the last rate. Any other foreign position bears
        the moves of the rate as well.
        """
        return False


class Amount(PositionKind):
    """Money in a stock or a fund, or beside a multiplier, the notional of a future."""

    name = "amount"
    needs = ("amount",)
    defaults: ClassVar = {"multiplier": 1.0}
    is_amount = True
    may_be_cash = True
    is_priced_as_series = True

    def linear(self, rows: Columns) -> Floats:
        return rows["amount"]

    def is_contract(self, rows: Columns) -> Bools:
        return rows["multiplier"] > 1


class Cash(Amount):
    """Money in a currency. It moves with the exchange rate alone."""

    name = "cash"
    is_cash = True


class Quantity(PositionKind):
    """Shares, or with a multiplier, futures."""

    name = "quantity"
    needs = ("quantity",)
    defaults: ClassVar = {"multiplier": 1.0}
    is_counted = True
    may_be_cash = True
    is_priced_as_series = True
    grows_with_split: ClassVar[tuple[str, ...]] = ("quantity",)

    def linear(self, rows: Columns) -> Floats:
        return rows["quantity"] * rows["multiplier"]

    def is_contract(self, rows: Columns) -> Bools:
        return rows["multiplier"] > 1


class Balance(Quantity):
    """Cash given as a quantity, which is in its own currency whatever the amounts are."""

    name = "balance"
    is_cash = True
    grows_with_split = ()


class Option(PositionKind):
    """An option on its asset: by its terms, or else by the delta and gamma of one unit held long.

    A row has a `strike` only if it has all that it needs to be revalued in full.
    """

    name = "option"
    needs = ("quantity",)
    defaults: ClassVar = {"multiplier": 1.0, "delta": np.nan, "gamma": 0.0}
    terms = ("strike", "expiry", "implied_volatility", OPTION_PRICE, "rate", "dividend_yield")
    is_counted = True
    grows_with_split = ("quantity",)

    def linear(self, rows: Columns) -> Floats:
        is_linear = np.isnan(rows["strike"]) & (rows["gamma"] == 0)
        return np.where(is_linear, rows["quantity"] * rows["multiplier"] * rows["delta"], 0.0)

    def options(self, rows: Columns) -> Floats:
        sign = np.where(np.isnan(rows["strike"]), np.sign(rows["gamma"]), 1.0)
        return rows["quantity"] * rows["multiplier"] * sign

    def value(self, rows: Columns) -> Floats:
        return np.where(np.isnan(rows["strike"]), np.nan, 0.0)

    def is_contract(self, rows: Columns) -> bool:
        return True


class Dv01(PositionKind):
    """A bond or a swap, by what it loses when its yield or spread rises by a basis point."""

    name = "dv01"
    needs = ("dv01",)
    is_per_basis_point = True

    def linear(self, rows: Columns) -> Floats:
        return -rows["dv01"]

    def value(self, rows: Columns) -> float:
        return np.nan

    def is_contract(self, rows: Columns) -> bool:
        return True


AMOUNT, CASH, BALANCE = Amount(), Cash(), Balance()
POSITION_KINDS: dict[str, PositionKind] = {
    kind.name: kind for kind in (AMOUNT, Quantity(), Option(), Dv01(), CASH, BALANCE)
}
SIZE_COLUMNS = tuple(
    dict.fromkeys(
        name for kind in POSITION_KINDS.values() for name in (*kind.needs, *kind.defaults)
    )
)
"""The numbers that some kind of position is sized by."""
FIRST_QUOTES = ("first_run_spot", "first_run_spot_day", "first_run_volatility_level")
"""What the first run knew of an undated option's series. It fixes the hypothetical history."""
NUMBER_COLUMNS = (*SIZE_COLUMNS, *Option.terms, *FIRST_QUOTES, "price", "price_scale", "price_day")
"""Those, an option's terms, and what a row's own price is compared with its series by."""


class Exposures(NamedTuple):
    """Positions at one date's prices, netted into an entry for each portfolio and series.

    The entries are sorted by portfolio and then by series, which are both indices. The coefficients
    are in the base currency, and are NaN where a price or an exchange rate is lacking.
    """

    portfolio: Ints
    series: Ints
    linear: Floats
    options: Options | None = None

    def pnl(self, moves_of: MovesOf, sessions: int = 0, stretch: float = 1.0) -> Floats:
        """Return what each entry gains while so many `sessions` pass, over (..., entry).

        Every P&L of a scenario, a path, a stress or a trade comes from here. The one shortcut is
        that linear entries are added up over the scenarios as a matrix product. With a `stretch`,
        the moves are so many times as large, and the gains are divided by it.
        """
        if self.options is None or not len((legs := self.options.legs()).owner):
            return self.linear * moves_of(self.series)
        contracts, legs = self.options.contracts, legs.where(legs.contract.argsort(kind="stable"))
        of_legs = contracts.series[legs.contract]
        needed = np.union1d(self.series, of_legs[of_legs >= 0])
        given = moves_of(needed)
        moves = np.zeros((len(needed) + 1, given[..., 0].size))  # the last is for no driver
        moves[:-1] = given.reshape(-1, len(needed)).T
        own = needed.searchsorted(self.series)
        rows = np.where(of_legs < 0, len(needed), needed.searchsorted(of_legs))
        unknown = np.isnan(moves)
        linear = np.flatnonzero((self.linear != 0) | unknown[own].any(axis=1))  # 0 × NaN is NaN
        of_linear = moves[own[linear]]
        moves *= stretch
        moves[unknown] = 0.0  # an option whose driver is unknown holds it
        legs = legs._replace(units=legs.units / stretch)
        elapsed, reach = time_passing(contracts, legs, sessions)
        gains = np.zeros((len(own), moves.shape[1]))
        add_gains(contracts, legs, elapsed, reach, rows, moves, gains)
        keep_within_payoffs(contracts, legs, reach, rows, moves, gains)
        gains[linear] += self.linear[linear, None] * of_linear
        return gains.T.reshape(*given.shape[:-1], len(self.series))

    def ranges(self) -> Floats:
        """Return (2, entry): the least and the most that the payoff of its options lets it gain."""
        assert self.options is not None
        return payoff_ranges(self.options.contracts, self.options.legs(), self.linear)

    def allowed(self, gains: Floats, factors: Floats | float) -> Floats:
        """Return the `factors` of `gains` (..., entry), cut where options cannot gain or lose so.

        A factor stands for a larger or smaller move, and is exact only for a linear position.
        """
        if self.options is None:
            return np.broadcast_to(factors, gains.shape)
        least, most = self.ranges()
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(gains < 0, least, most) / gains
        return np.where(gains == 0, factors, np.minimum(factors, np.fmax(room, 1.0)))

    @property
    def slopes(self) -> Floats:
        """What each entry gains for a small move of its series, per unit of that move."""
        return self.linear if self.options is None else self.linear + self.options.delta

    def has_options(self) -> Bools:
        """Return which entries have options on their series."""
        if self.options is None:
            return np.zeros(len(self.series), np.bool_)
        return self.options.stop > self.options.first

    def is_driver(self) -> Bools:
        """Return which entries are there only as the volatility or the currency of options."""
        return np.asarray((self.linear == 0) & ~self.has_options())

    def gross_sizes(self, relative_moves: Floats) -> Floats:
        """Return the amount of a stock that would gain or lose as much as each entry in a day.

        `relative_moves` has the usual move of each entry's series, over that of a stock.
        """
        sizes = np.abs(self.slopes)
        return relative_moves * (sizes if self.options is None else sizes + self.options.gross)

    def is_held(self) -> Bools:
        """Return which entries have not netted to nothing."""
        is_held: Bools = self.linear != 0
        return is_held if self.options is None else is_held | (self.options.gross != 0)

    def is_valued(self) -> Bools:
        """Return which entries have the price and the exchange rate that they need."""
        return np.isfinite(
            self.slopes if self.options is None else self.slopes + self.options.gross
        )

    def where(self, kept: Bools | Ints | slice) -> "Exposures":
        """Return some of the entries."""
        options = None if self.options is None else self.options.where(kept)
        return Exposures(self.portfolio[kept], self.series[kept], self.linear[kept], options)

    def entries_of(self, portfolio: int) -> slice:
        """Return where the entries of one portfolio lie."""
        return slice(*self.portfolio.searchsorted([portfolio, portfolio + 1]))

    def of(self, portfolio: int) -> "Exposures":
        """Return the entries of one portfolio."""
        return self.where(self.entries_of(portfolio))

    def units(self) -> "Exposures":
        """Return the same entries, each holding one unit of money and no options."""
        return Exposures(self.portfolio, self.series, np.ones(len(self.series)))


NO_EXPOSURES = Exposures(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def moves_of(changes: Floats, absolute: Bools | np.bool_) -> Floats:
    """Turn log returns into simple ones, and leave the differences of absolute series alone."""
    return np.where(absolute, changes, np.expm1(np.minimum(changes, LARGEST_LOG_RETURN)))
