"""What each portfolio holds for tomorrow: amounts of money, DV01s, values and Greeks."""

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
from panelvar._types import Bools, Floats, Ints

_HELD = ("asset", "position")
_OUTPUTS = (
    Output("amount", "amount held after as_of, without the rows of a DV01", _HELD, units=MONEY),
    Output("dv01", "loss of those rows if the series rises by a basis point", _HELD, units=MONEY),
    Output("value", "market value; missing for a DV01 or a delta alone", _HELD, units=MONEY),
    Output("delta", "slope of the P&L times the level, as amount is", _HELD, units=MONEY),
    Output("gamma", "rise in delta by gamma, if the series rises by 1%", _HELD, units=MONEY),
    Output("vega", "gain if implied volatility rises by one point", _HELD, units=MONEY),
    Output("is_cash", "whether the position is money", ("position",), np.bool_),
)
_ONE_PER_CENT = 0.01


def amounts_of(prepared: PreparedBook, holdings: Holdings) -> dict[str, xr.Variable]:
    """Return the variables of `portfolio_risk` that say what is held."""
    is_dv01 = holdings.is_kind(lambda kind: kind.is_per_basis_point)
    return computed(prepared, partial(_amounts, is_dv01, holdings.number("dv01", 0.0)), _OUTPUTS)


def _amounts(is_dv01: Bools, dv01: Floats, book: Book) -> Results:
    """Add up the rows, of which `is_dv01` and `dv01` have a value for each."""
    prices, rates = (book.on_eve(name, book.tomorrow) for name in ("prices", "rates"))
    results = {output.name: np.zeros((book.portfolios, book.size)) for output in _OUTPUTS}

    held = book.exposures_of(~is_dv01)
    levels = np.where(book.series.absolute, prices, 1.0)
    owned = held.where(~held.is_driver())
    results["amount"][owned.portfolio, owned.series] = owned.slopes * levels[owned.series]
    results["delta"] = results["amount"].copy()

    netting = book.netting(book.tomorrow)
    rows = netting.rows

    def added_up(coefficients: Floats, per_level: Bools) -> tuple[Ints, Ints, Floats]:
        """Net and convert a number of each row that is held, as its coefficient is."""
        kept = coefficients != 0
        stated = rows._replace(linear=coefficients, per_level=per_level).where(kept)
        some = Netting(stated, netting.chosen[kept], netting.nodes[kept], book.size)
        return some.exposures(prices, rates, book.tomorrow)[:3]

    dv01 = (dv01 * book.arrays.get(LINEAR_SCALE, 1.0))[netting.chosen]
    *cells, totals = added_up(dv01, np.zeros_like(rows.per_level))
    results["dv01"][*cells] = totals
    is_held = (rows.linear != 0) | (rows.options != 0)
    *cells, totals = added_up(np.where(is_held, rows.linear * rows.value, 0.0), rows.per_level)
    results["value"][*cells] = totals * levels[cells[1]]

    if held.options is not None:
        contracts, (entry, index, units) = held.options.contracts, held.options.legs()
        spot = np.where(contracts.absolute, prices[contracts.series[:, 0]], contracts.terms.spot)
        of_contracts = {
            "value": contracts.value,
            "gamma": contracts.gamma * spot**2 * _ONE_PER_CENT,
            "vega": contracts.vega * _ONE_PER_CENT,
        }
        for name, values in of_contracts.items():
            cells_of_legs = held.portfolio[entry], held.series[entry]
            np.add.at(results[name], cells_of_legs, units * values[index])
    return results | {"is_cash": book.series.cash}
