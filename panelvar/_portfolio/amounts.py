"""What each portfolio holds for tomorrow: amounts of money, and beside them DV01s."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from panelvar._panel.bridge import Results
from panelvar._panel.outputs import Output
from panelvar._portfolio.agreement import LINEAR_SCALE
from panelvar._portfolio.book import Book, PreparedBook
from panelvar._portfolio.exposures import Netting
from panelvar._portfolio.holdings import Holdings
from panelvar._portfolio.results import MONEY, computed
from panelvar._types import Bools, Floats

_HELD = ("asset", "position")
_OUTPUTS = (
    Output("amount", "amount held after as_of, without the rows of a DV01", _HELD, units=MONEY),
    Output("dv01", "loss of those rows if the series rises by a basis point", _HELD, units=MONEY),
)


def amounts_of(prepared: PreparedBook, holdings: Holdings) -> dict[str, xr.Variable]:
    """Return the variables `amount` and `dv01` of `portfolio_risk`."""
    is_dv01 = holdings.is_kind(lambda kind: kind.is_per_basis_point)
    return computed(prepared, partial(_amounts, is_dv01, holdings.number("dv01", 0.0)), _OUTPUTS)


def _amounts(is_dv01: Bools, dv01: Floats, book: Book) -> Results:
    """Add up the rows, of which `is_dv01` and `dv01` have a value for each."""
    prices, rates = (book.on_eve(name, book.tomorrow) for name in ("prices", "rates"))
    results = {output.name: np.zeros((book.portfolios, book.size)) for output in _OUTPUTS}

    held = book.exposures_of(~is_dv01)
    levels = np.where(book.series.absolute, prices, 1.0)
    results["amount"][held.portfolio, held.series] = held.linear * levels[held.series]

    # The stated DV01s are netted and converted as the rows' coefficients are.
    dv01 = dv01 * book.arrays.get(LINEAR_SCALE, 1.0)
    stated = book.ledger.rows._replace(linear=dv01, per_level=np.zeros(len(dv01), np.bool_))
    netting = book.netting(book.tomorrow)
    chosen = is_dv01[netting.chosen]
    ledger = replace(book.ledger, rows=stated)
    of_dv01s = Netting(ledger, netting.chosen[chosen], netting.nodes[chosen], book.size)
    held = of_dv01s.exposures(prices, rates)
    results["dv01"][held.portfolio, held.series] = held.linear
    return results
