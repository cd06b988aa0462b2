"""What a panel or a result was made from: the one record in its `encoding`, which `save` writes.

Whoever reads files gives the panel a `Provenance`. `forecast` and `portfolio_risk` hand it on to
their result, and `save` and `update` put it into the archive. `drop_encoding` removes it.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import xarray as xr

from panelvar._files.tables.events import Repair
from panelvar._panel.labels import Labelled

_KEY = "panelvar_provenance"


@dataclass(frozen=True)
class BookProvenance:
    """Copies of all that a book's result was computed from, and the layout of that result.

    Attributes:
        tables: The tables that the book's archive keeps, by kind. They are lazy if the data were.
        sizes: The dimensions of each variable and coordinate of the result, with their lengths.
        labels: The result's coordinates, as far as they were in memory.
    """

    tables: Mapping[str, xr.Dataset]
    sizes: Mapping[Hashable, Mapping[Hashable, int]]
    labels: Mapping[Hashable, xr.Variable]

    @classmethod
    def of(cls, risk: xr.Dataset, tables: Mapping[str, xr.Dataset]) -> Self:
        # A copy of a lazy array shares its graph, and so costs nothing.
        copies = {kind: table.copy(deep=True) for kind, table in tables.items()}
        labels = {name: x.variable.copy() for name, x in risk.coords.items() if x.chunks is None}
        return cls(copies, _sizes(risk), labels)

    def is_whole(self, risk: xr.Dataset) -> bool:
        """Whether `risk` still has the variables, shapes and coordinates of that result."""
        if _sizes(risk) != self.sizes:
            return False
        now = {name: risk.variables[name] for name in self.labels}
        return xr.Dataset(coords=now).equals(xr.Dataset(coords=self.labels))


@dataclass(frozen=True)
class Provenance:
    """Plain data, which shares nothing with the caller's objects and is never changed.

    Attributes:
        files: The names of the files that were read.
        source: What the reader said that it had read.
        repairs: The splits, dividends, renames and masked days. Returns that carry them have been
            adjusted for them. What `update` is given is as quoted, and it applies them itself.
        book: In the result of `portfolio_risk`, all else that it was made from.
    """

    files: tuple[str, ...] = ()
    source: str = ""
    repairs: tuple[Repair, ...] = ()
    book: BookProvenance | None = None

    def __deepcopy__(self, memo: object) -> Self:
        return self


def provenance_of(data: object) -> Provenance:
    """The record that `data` carries. Without one, only a reader's attribute `source` is known."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        return Provenance()
    found: Provenance | None = data.encoding.get(_KEY)
    return found or Provenance(source=str(data.attrs.get("source", "")))


def with_provenance(data: Labelled, provenance: Provenance) -> Labelled:
    """A shallow copy of `data` that carries the record."""
    data = data.copy(deep=False)
    data.encoding = {**data.encoding, _KEY: provenance}
    return data


def occasion_of(repair: Repair) -> tuple[str, str, int]:
    """The asset, kind and day. Two repairs of one occasion are two accounts of the same event."""
    # A move that was masked may later turn out to be a split, and is not repaired twice.
    return repair.asset, "split" if repair.action == "level" else repair.action, repair.first


def merged_repairs(earlier: Iterable[Repair], later: Iterable[Repair]) -> tuple[Repair, ...]:
    """All the repairs of both. Where both have an occasion, the later account of it counts."""
    later = tuple(later)
    occasions = set(map(occasion_of, later))
    return (*(repair for repair in earlier if occasion_of(repair) not in occasions), *later)


def _sizes(dataset: xr.Dataset) -> dict[Hashable, dict[Hashable, int]]:
    return {name: dict(variable.sizes) for name, variable in dataset.variables.items()}
