"""Panels as plain arrays: making one from the values of a table, and joining several.

Every layout is read as `Observations`, and only `to_panel` makes those dense.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of, warn
from panelvar._files import size_limits
from panelvar._files.cells.dates import show_day
from panelvar._files.scatter import BATCH_CELLS, Labels, Part, contradiction, scatter
from panelvar._types import Floats

VALUES = "the values"
"""The field that was asked for: the prices, or the returns."""


class Conflict(InputError):
    """An asset has two different values on one date."""


@dataclass
class Observations:
    """Values of one field, in any order, each with its asset and its date.

    Attributes:
        source: The file or sheet, for messages.
        names: The assets. One that is named "" is left out.
        assets: Indexes into `names`, which broadcast against the values.
        days: Days since 1970, which broadcast likewise.
        values: Over (column, row) of the table, with NaN for no value.
        where: Names a row of the table in a message.
    """

    source: str
    names: list[str]
    assets: NDArray[Any]
    days: NDArray[Any]
    values: Floats
    where: Callable[[int], str] = str


@dataclass
class Panel:
    """The part of the whole panel that one file, sheet or group of columns holds.

    Attributes:
        source: The file or sheet, for messages.
        names: The assets.
        days: Days since 1970, rising.
        fields: `VALUES` and any fields of bars, each over (asset, time).
    """

    source: str
    names: list[str]
    days: NDArray[Any]
    fields: dict[str, Floats]

    def observations(self, field: str) -> Observations:
        assets = np.arange(len(self.names))[:, None]
        return Observations(self.source, self.names, assets, self.days[None], self.fields[field])


def to_panel(source: str, fields: Mapping[str, Sequence[Observations]]) -> Panel:
    """Make each field dense, on the assets and dates of `VALUES`.

    A value may be repeated. Two different ones are refused in `VALUES`, and in another field are
    named in a warning and left missing.
    """
    names = [*dict.fromkeys(name for part in fields[VALUES] for name in part.names if name)]
    axes = _Axes(names, [part.days for part in fields[VALUES]])
    size_limits.check_cells(source, *axes.shape)
    dense = {field: _dense(field, observed, axes) for field, observed in fields.items()}
    return Panel(source, names, axes.days, dense)


def joined(panels: Sequence[Panel]) -> Panel:
    """Join panels by asset and date. Where they overlap, they must agree."""
    if len(panels) == 1:
        return panels[0]
    fields: dict[str, list[Observations]] = {VALUES: []}
    for panel in panels:
        for field in panel.fields:
            fields.setdefault(field, []).append(panel.observations(field))
    whole = to_panel(f"{panels[0].source} and the other files", fields)
    whole.source = panels[0].source
    return whole


class _Axes:
    """A panel's assets and dates, with a quick way from a label to its index."""

    def __init__(self, names: list[str], days: Sequence[NDArray[Any]]) -> None:
        self.names, self._row_of = names, {name: row for row, name in enumerate(names)}
        # A spare day at each end stands for all the earlier days, and all the later ones.
        self._origin = min(int(part.min()) for part in days) - 1
        is_used = np.zeros(max(int(part.max()) for part in days) + 2 - self._origin, bool)
        for part in days:
            for start in range(0, part.size, BATCH_CELLS):
                is_used[part.ravel()[start : start + BATCH_CELLS] - self._origin] = True
        self.days = np.flatnonzero(is_used) + self._origin
        self._column_of = np.where(is_used, np.cumsum(is_used) - 1, -1)
        self.shape = len(names), len(self.days)

    def part(self, observed: Observations) -> Part:
        row_of = np.array([self._row_of.get(name, -1) for name in observed.names])
        dates = Labels(observed.days, self._column_of, self._origin)
        return Part(observed.values, (Labels(observed.assets, row_of), dates))

    def in_order(self, observed: Observations) -> Floats | None:
        """Return a wide table's values as they are, or reversed, if they need nothing more."""
        is_wide = observed.values.shape == self.shape and observed.assets.shape[1] == 1
        if not is_wide or observed.names != self.names:
            return None
        if np.array_equal(observed.days, self.days[None]):
            return observed.values
        if np.array_equal(observed.days, self.days[None, ::-1]):
            return np.ascontiguousarray(observed.values[:, ::-1])
        return None

    def label(self, cell: int) -> tuple[str, str]:
        """Return the asset and the date of a flat index."""
        row, column = divmod(int(cell), len(self.days))
        return self.names[row], show_day(self.days[column])


def _dense(field: str, observed: Sequence[Observations], axes: _Axes) -> Floats:
    """Return one field over (asset, time), and deal with contradictions as `to_panel` says."""
    if len(observed) == 1 and (values := axes.in_order(observed[0])) is not None:
        return values
    parts = [axes.part(one) for one in observed]
    dense, clashes = scatter(axes.shape, parts)
    if not len(clashes):
        return dense
    if field != VALUES:
        dense.flat[clashes] = np.nan
        cells = [" on ".join(axes.label(cell)) for cell in np.unique(clashes)]
        warn(f"the {field} has two different values, and is left missing: {some_of(cells)}")
        return dense
    first, second = contradiction(axes.shape, parts, clashes[0])
    name, date = axes.label(clashes[0])
    if first.part != second.part:
        raise Conflict(
            f"{observed[first.part].source} and {observed[second.part].source} give {name} "
            f"different values on {date}: {first.value} and {second.value}"
        )
    raise Conflict(
        f"{observed[second.part].where(second.row)}: the date {date} is repeated, with "
        f"different values for {name}: {first.value} and {second.value}. One value per asset and "
        "day is needed"
    )
