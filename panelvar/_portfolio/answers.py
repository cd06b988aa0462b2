"""What the results of `scenario_pnl`, `stress_test` and `what_if` share: labels, units, a limit."""

from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from panelvar._errors import InputError
from panelvar._portfolio.book import Book
from panelvar._portfolio.preparing import Run
from panelvar._portfolio.size import MOST_RESULT_VALUES

MOVE = "simple return in the base currency, or difference of an absolute series"


class Answer:
    """A Dataset in the making, with the run's labels of `asset`, and of `position` if asked."""

    def __init__(self, run: Run, title: str, *more_dims: str) -> None:
        self._run, self._title, self._dims = run, title, ("asset", *more_dims)
        self._variables: dict[str, xr.Variable] = {}

    def add(self, name: str, dims: str, values: ArrayLike, long_name: str, **attrs: Any) -> None:
        self._variables[name] = xr.Variable(dims.split(), values, {"long_name": long_name, **attrs})

    def money(self, name: str, dims: str, values: ArrayLike, long_name: str) -> None:
        self.add(name, dims, values, long_name, units=self._run.outputs["amount"].units)

    def quality(self, dims: str, values: ArrayLike) -> None:
        self.add("quality", dims, values, **self._run.outputs["next_quality"].attrs)

    def shares(self, dims: str, proxied: ArrayLike, uncovered: ArrayLike) -> None:
        for name, values in (("proxied_share", proxied), ("uncovered_share", uncovered)):
            self.add(name, dims, values, **self._run.outputs[name].attrs)

    def dataset(self, **coords: Any) -> xr.Dataset:
        terms = self._run.terms
        coords["as_of"] = ((), terms.time[-1], {"long_name": "last date of the returns"})
        taken = {*self._variables, *coords}
        for name, coord in self._run.coords.items():
            if isinstance(coord, tuple) and coord[0] in self._dims:
                free = str(name)
                while free in taken or (free != name and free in self._run.coords):
                    free = f"position_{free}"  # a user's column never replaces a result
                coords[free] = coord
        return xr.Dataset(self._variables, coords, terms.settings.attrs(self._title))


def check_room(book: Book, scenarios: int) -> None:
    if (values := book.portfolios * scenarios * book.size) > MOST_RESULT_VALUES:
        raise InputError(
            f"{book.portfolios:,} portfolios, {scenarios:,} scenarios and {book.size:,} positions "
            f"make {values:,} values, and the limit is {MOST_RESULT_VALUES:,}; take "
            f"{MOST_RESULT_VALUES // (scenarios * book.size):,} portfolios at a time"
        )
