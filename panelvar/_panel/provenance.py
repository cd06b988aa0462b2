"""What a panel or a result was made from: the one record in its `encoding`, which `save` writes.

Whoever reads files gives the panel a `Provenance`. `forecast` and `portfolio_risk` hand it on to
their result, and `save` and `update` put it into the archive. `drop_encoding` removes it.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from dask.base import tokenize

from panelvar._files.tables.events import Repair
from panelvar._panel.labels import Labelled

_KEY = "panelvar_provenance"


@dataclass(frozen=True)
class BookProvenance:
    """Copies of all that a book's result was computed from, and what identifies that result.

    Attributes:
        tables: The tables that the book's archive keeps, by kind. They are lazy if the data were.
        variables: A fingerprint of each variable of the result: of its values if they were in
            memory, and else of the computation that gives them.
        attrs: A fingerprint of each of its attributes.
        lazy: The variables that were lazy, as they were.
    """

    tables: Mapping[str, xr.Dataset]
    variables: Mapping[Hashable, str]
    attrs: Mapping[Hashable, str]
    lazy: xr.Dataset

    @classmethod
    def of(cls, risk: xr.Dataset, tables: Mapping[str, xr.Dataset]) -> Self:
        # A copy of a lazy array shares its graph, and so costs nothing.
        lazy = {name: x.variable.copy() for name, x in risk.items() if x.chunks is not None}
        attrs = {key: tokenize(value) for key, value in risk.attrs.items()}
        copies = {kind: table.copy(deep=True) for kind, table in tables.items()}
        return cls(copies, _fingerprints(risk), attrs, xr.Dataset(lazy))

    def gave(self, risk: xr.Dataset) -> bool:
        """Whether `risk` is that result, whole and unaltered. It may have gained attributes."""
        if risk.variables.keys() != self.variables.keys():
            return False
        if any(tokenize(risk.attrs.get(key)) != then for key, then in self.attrs.items()):
            return False
        differing = [
            name for name, now in _fingerprints(risk).items() if now != self.variables[name]
        ]
        if not set(differing) <= set(self.lazy):
            return False
        # These were lazy. Only their values can tell whether they were computed or altered since.
        given = xr.Dataset({name: risk.variables[name] for name in differing})
        return _fingerprints(given.compute()) == _fingerprints(self.lazy[differing].compute())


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


def _fingerprints(dataset: xr.Dataset) -> dict[Hashable, str]:
    fingerprints = {}
    for name, variable in dataset.variables.items():
        is_lazy = variable.chunks is not None
        values = variable.data if is_lazy else np.ascontiguousarray(variable.to_numpy())
        fingerprints[name] = tokenize(variable.dims, variable.attrs, values)
    return fingerprints
