"""Panels as plain arrays: making one from the values of a table, and joining several.

Every layout is read as `Observations`, and only `Panel.add` puts those in their places.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of, warn
from panelvar._files import size_limits
from panelvar._files.cells.dates import show_day
from panelvar._files.packed import Packed, narrowed
from panelvar._files.scatter import LEFT_OUT, Labels, Part, contradiction, scatter
from panelvar._files.size_limits import batches
from panelvar._types import Ints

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
    values: NDArray[Any]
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
    fields: dict[str, Packed]

    @classmethod
    def of(cls, source: str, observed: Sequence[Observations]) -> "Panel":
        """Make a panel of `VALUES`, on the assets and dates that they have."""
        names = [*dict.fromkeys(name for part in observed for name in part.names if name)]
        origin = min(int(part.days.min()) for part in observed)
        is_used = np.zeros(max(int(part.days.max()) for part in observed) + 1 - origin, bool)
        for days in (part.days.ravel() for part in observed):
            for batch in batches(len(days)):
                is_used[days[batch] - origin] = True
        panel = cls(source, names, np.flatnonzero(is_used) + origin, {})
        size_limits.check_cells(source, len(names), len(panel.days))
        panel.add(VALUES, observed)
        return panel

    def add(self, field: str, observed: Sequence[Observations], *, is_beside: bool = False) -> None:
        """Put a field on the panel's labels. One that `is_beside` the `VALUES` has their rows.

        A value may be repeated. Two different ones are refused in `VALUES`, and in another field
        are named in a warning and left missing.
        """
        if len(observed) == 1 and (dense := self._in_order(observed[0])) is not None:
            self.fields[field] = Packed.whole(dense)
            return
        if observed[0].values.size > size_limits.MAX_ROWS_AT_ONCE:
            pa.default_memory_pool().release_unused()  # Arrow keeps the room of the cells it read
        row_of = {name: row for row, name in enumerate(self.names)}
        rows = [np.array([row_of.get(name, -1) for name in one.names]) for one in observed]
        if is_beside:
            firsts, lengths = self.fields[VALUES].firsts, self.fields[VALUES].lengths
        else:
            firsts, lengths = self._spans(observed, rows)
        ends = np.cumsum(lengths)
        of_assets = np.append(ends - lengths - firsts, LEFT_OUT)
        # A spare day at each end stands for all the earlier days, and all the later ones.
        origin = int(self.days[0]) - 1
        of_days = np.full(self.days[-1] + 2 - origin, LEFT_OUT)
        of_days[self.days - origin] = np.arange(len(self.days))
        parts = [
            Part(
                narrowed(one.values),
                (Labels(one.assets, of_assets[own]), Labels(one.days, of_days, origin)),
            )
            for one, own in zip(observed, rows, strict=True)
        ]
        values, clashes = scatter(lengths.sum(), parts)

        def label(cell: int) -> tuple[str, str]:
            row = ends.searchsorted(cell, "right")
            return self.names[row], show_day(self.days[cell - of_assets[row]])

        if len(clashes) and field == VALUES:
            raise _conflict(observed, parts, clashes[0], *label(clashes[0]))
        if len(clashes):
            values[clashes] = np.nan
            cells = [" on ".join(label(cell)) for cell in np.unique(clashes)]
            warn(f"the {field} has two different values, and is left missing: {some_of(cells)}")
        self.fields[field] = Packed(values, firsts, lengths, len(self.days))

    def observations(self, field: str) -> Observations:
        packed, assets = self.fields[field], np.arange(len(self.names), dtype=np.int32)
        if packed.is_whole:
            values = packed.values.reshape(-1, packed.dates)
            return Observations(self.source, self.names, assets[:, None], self.days[None], values)
        days = self.days.astype(np.int32)
        spans = map(slice, packed.firsts, packed.firsts + packed.lengths)
        labels = assets.repeat(packed.lengths)[None], np.concatenate([days[s] for s in spans])[None]
        return Observations(self.source, self.names, *labels, packed.values[None])

    def _in_order(self, observed: Observations) -> NDArray[Any] | None:
        """Return a wide table's values as they are, or reversed, if they need nothing more."""
        is_wide = observed.assets.shape == (len(self.names), 1) and observed.names == self.names
        if is_wide and np.array_equal(observed.days, self.days[None]):
            return observed.values
        if is_wide and np.array_equal(observed.days, self.days[None, ::-1]):
            return observed.values[:, ::-1]
        return None

    def _spans(self, observed: Sequence[Observations], rows: list[Ints]) -> tuple[Ints, Ints]:
        """Return the index of each asset's first date, and the number of dates up to its last.

        `rows` give the panel's index of each name in each of the `observed`, or −1 for none.
        """
        first = np.full(len(self.names) + 1, self.days[-1] + 1, np.int64)
        last = np.full(len(self.names) + 1, self.days[0] - 1, np.int64)
        for one, own in zip(observed, rows, strict=True):
            assets, days = one.assets.ravel(), one.days.ravel()
            if one.assets.shape != one.days.shape:  # every asset has every date
                assets, days = assets.repeat(2), np.tile([days.min(), days.max()], len(assets))
            for batch in batches(len(days)):
                where, when = own.take(assets[batch]), days[batch].astype(np.int64)
                np.minimum.at(first, where, when)
                np.maximum.at(last, where, when)
        firsts = self.days.searchsorted(first[:-1])
        return firsts, np.maximum(self.days.searchsorted(last[:-1], "right") - firsts, 0)


def joined(panels: Sequence[Panel]) -> Panel:
    """Join panels by asset and date. Where they overlap, they must agree."""
    if len(panels) == 1:
        return panels[0]

    def observed(field: str) -> list[Observations]:
        return [panel.observations(field) for panel in panels if field in panel.fields]

    whole = Panel.of(f"{panels[0].source} and the other files", observed(VALUES))
    for field in dict.fromkeys(f for panel in panels for f in panel.fields if f != VALUES):
        whole.add(field, observed(field))
    whole.source = panels[0].source
    return whole


def _conflict(
    observed: Sequence[Observations], parts: Sequence[Part], cell: int, name: str, date: str
) -> Conflict:
    first, second = contradiction(parts, cell)
    if first.part != second.part:
        return Conflict(
            f"{observed[first.part].source} and {observed[second.part].source} give {name} "
            f"different values on {date}: {first.value} and {second.value}"
        )
    return Conflict(
        f"{observed[second.part].where(second.row)}: the date {date} is repeated, with "
        f"different values for {name}: {first.value} and {second.value}. One value per asset and "
        "day is needed"
    )
