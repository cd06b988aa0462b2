"""The kinds of position: what each needs, what it is worth, how large it is, and its P&L.

A position is an exposure to one series. The series' *move* is its simple return, or its difference
if it is absolute, and the position gains `linear` × move + `quadratic` × move². A kind's record
says how those two coefficients follow from the columns of a row, and `position_pnl` applies them.

To add a kind, write its record and list it in `POSITION_KINDS`. Then give the reader of books the
headers of its columns, in `_files/holdings/words.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from panelvar._types import Bools, Floats, Ints

Columns: TypeAlias = Mapping[str, Floats]
"""The numbers of some rows of one kind, by the name of their column."""
Numbers = TypeVar("Numbers", float, Floats)

BASIS_POINTS = {
    **dict.fromkeys(["%", "percent", "per cent", "percentage points", "pct", "pp"], 100.0),
    **dict.fromkeys(["bp", "bps", "basis point", "basis points"], 1.0),
    **dict.fromkeys(["decimal", "fraction"], 10_000.0),
}
"""The basis points in one unit of a yield or a spread, by the name of the unit."""

CALL, PUT = "call", "put"
"""The values of a book's column `put_call`, which is "" for a row that does not say."""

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

    def quadratic(self, rows: Columns) -> Floats | float:
        """Return each row's coefficient of the squared move."""
        return 0.0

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
    """An option on its asset, by the delta and the gamma of one unit held long."""

    name = "option"
    needs = ("quantity", "delta")
    defaults: ClassVar = {"multiplier": 1.0, "gamma": 0.0}
    is_counted = True
    grows_with_split = ("quantity", "gamma")

    def linear(self, rows: Columns) -> Floats:
        return rows["quantity"] * rows["multiplier"] * rows["delta"]

    def quadratic(self, rows: Columns) -> Floats:
        return rows["quantity"] * rows["multiplier"] * rows["gamma"] / 2

    def is_contract(self, rows: Columns) -> bool:
        return True


class Dv01(PositionKind):
    """A bond or a swap, by what it loses when its yield or spread rises by a basis point."""

    name = "dv01"
    needs = ("dv01",)
    is_per_basis_point = True

    def linear(self, rows: Columns) -> Floats:
        return -rows["dv01"]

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
NUMBER_COLUMNS = (*SIZE_COLUMNS, "price", "price_scale", "price_day")
"""Those, and what a row's own price is compared with its series by. `Holdings` explains them."""


def position_pnl(linear: Numbers, quadratic: Numbers, move: Numbers) -> Numbers:
    """Return what a position gains when its series moves. It takes arrays, and kernels compile it.

    Every P&L comes from here: of a past day, a scenario, a path, a stress or a trade. The one
    shortcut is that linear positions are added up over the scenarios as a matrix product.
    """
    return (linear + quadratic * move) * move


class Exposures(NamedTuple):
    """Positions at one date's prices, netted into an entry for each portfolio and series.

    The entries are sorted by portfolio and then by series, which are both indices. The coefficients
    are in the base currency, and are NaN where a price or an exchange rate is lacking.
    """

    portfolio: Ints
    series: Ints
    linear: Floats
    quadratic: Floats

    def pnl(self, moves: Floats) -> Floats:
        """Return what each entry gains, given moves that have the entries on the last axis."""
        return position_pnl(self.linear, self.quadratic, moves)

    def split(self) -> tuple["Exposures", "Exposures"]:
        """Return the entries whose P&L is just `linear` × move, and the others."""
        is_linear = self.quadratic == 0
        if np.count_nonzero(is_linear) == len(is_linear):
            return self, NO_EXPOSURES
        return self.where(is_linear), self.where(~is_linear)

    def gross_sizes(self, relative_moves: Floats) -> Floats:
        """Return the amount of a stock that would gain or lose as much as each entry in a day.

        `relative_moves` has the usual move of each entry's series, over that of a stock.
        """
        curvature = np.abs(self.quadratic) * relative_moves * USUAL_STOCK_MOVE
        return relative_moves * (np.abs(self.linear) + curvature)

    def is_held(self) -> Bools:
        """Return which entries have not netted to nothing."""
        return np.asarray((self.linear != 0) | (self.quadratic != 0))

    def is_valued(self) -> Bools:
        """Return which entries have the price and the exchange rate that they need."""
        return np.isfinite(self.linear + self.quadratic)

    def where(self, kept: Bools | Ints | slice) -> "Exposures":
        """Return some of the entries."""
        return Exposures(
            self.portfolio[kept], self.series[kept], self.linear[kept], self.quadratic[kept]
        )

    def entries_of(self, portfolio: int) -> slice:
        """Return where the entries of one portfolio lie."""
        return slice(*self.portfolio.searchsorted([portfolio, portfolio + 1]))

    def of(self, portfolio: int) -> "Exposures":
        """Return the entries of one portfolio."""
        return self.where(self.entries_of(portfolio))


NO_EXPOSURES = Exposures(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))


def moves_of(changes: Floats, absolute: Bools | np.bool_) -> Floats:
    """Turn log returns into simple ones, and leave the differences of absolute series alone."""
    return np.where(absolute, changes, np.expm1(np.minimum(changes, LARGEST_LOG_RETURN)))
