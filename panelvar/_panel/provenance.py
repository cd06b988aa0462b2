"""What data or a result were made from: the files and the repairs, which an archive keeps.

The Dataset of `read_panel` has its `Provenance` in its attributes, as text, so that it survives
whatever keeps those. `forecast` and `portfolio_risk` put it into their result's `encoding`, where
`save` finds it, and from which `drop_encoding` removes it.
"""

import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from panelvar._errors import some_of, warn
from panelvar._files.options import Dialect
from panelvar._files.tables.events import READ_ATTR, Repair, with_other_names
from panelvar._panel.bridge import asset_names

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
        repairs: The splits, dividends, renames and masked days, under the names that their tables
            gave. They may be of assets and days that the data lack.
        renames: Those of the renames that the assets' names already follow, the earliest first.
        dialect: Those of the files' options that settle what another table leaves open.
        book: In the result of `portfolio_risk`, all else that it was made from.
    """

    files: tuple[str, ...] = ()
    source: str = ""
    repairs: tuple[Repair, ...] = ()
    renames: tuple[Repair, ...] = ()
    dialect: Dialect = field(default_factory=Dialect)
    book: BookProvenance | None = None

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def of_assets(self, data: xr.DataArray | xr.Dataset) -> Self:
        """Return the record without the repairs of assets that `data` lacks."""
        return replace(self, repairs=tuple(repairs_of(names_of(data), self.repairs)))

    def with_file_of(self, book: object) -> Self:
        """Return the record with the file of a book among its own, if `read_book` gave that."""
        if isinstance(book, xr.Dataset) and "source" in book.attrs:
            return replace(self, files=(*self.files, str(book.attrs["source"])))
        return self

    def to_attrs(self, panel: xr.DataArray) -> dict[str, str]:
        """The attributes that `provenance_of` reads. `panel` has the labels of the Dataset."""
        repairs = self.repairs
        columns = {
            "asset": [repair.asset for repair in repairs],
            "action": [repair.action for repair in repairs],
            "date": _as_dates([repair.first for repair in repairs]),
            "end": _as_dates([repair.last for repair in repairs]),
            "split_ratio": [
                None if r.action in ("dividend", "rename") else float(r.amount) for r in repairs
            ],
            "dividend": [float(r.amount) if r.action == "dividend" else None for r in repairs],
            "new_name": [repair.new_name for repair in repairs],
        }
        if any(repair.basis for repair in repairs):
            columns["basis"] = [repair.basis for repair in repairs]
        read = {
            "files": self.files,
            "dialect": self.dialect,
            "assets": names_of(panel),
            "renames": [repairs.index(rename) for rename in self.renames],
        }
        return {"source": self.source, READ_ATTR: json.dumps(read), "repairs": json.dumps(columns)}


def provenance_of(data: object) -> Provenance:
    """The record that `data` carries. Without one, only a reader's attribute `source` is known."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        return Provenance()
    if _KEY in data.encoding:
        found: Provenance = data.encoding[_KEY]
        return found
    found, assets = Provenance(source=str(data.attrs.get("source", ""))), []
    if {READ_ATTR, "repairs"} <= data.attrs.keys():
        read, repairs = json.loads(data.attrs[READ_ATTR]), _repairs_in(data.attrs["repairs"])
        renames, assets = tuple(repairs[index] for index in read["renames"]), read["assets"]
        found = Provenance(tuple(read["files"]), found.source, repairs, renames, read["dialect"])
    if isinstance(data, xr.Dataset):
        _warn_of_lost_repairs(data, found.repairs, assets)
    return found


def _warn_of_lost_repairs(data: xr.Dataset, repairs: Sequence[Repair], read: list[str]) -> None:
    """Name the assets that were relabelled or joined from elsewhere, if they may have repairs."""
    names = names_of(data)
    is_other = ~np.isin(names, read)
    if "asset" not in data.dims or not is_other.any():
        return
    is_lost = is_other & bool(set(read).difference(names) & {repair.asset for repair in repairs})
    if "price" in data and "quoted" in data:
        others = data[["price", "quoted"]].isel(asset=is_other)
        is_adjusted = abs(others["price"] - others["quoted"]) > 0
        is_lost[is_other] |= is_adjusted.any(set(is_adjusted.dims) - {"asset"}).to_numpy()
    if is_lost.any():
        warn(
            f"the repairs of {some_of(np.array(names)[is_lost].tolist())} are not on record, since "
            "read_panel did not give this Dataset those names. Read all the files in one call, and "
            "rename by events=; or give the events again to portfolio_risk, save or update"
        )


def with_provenance(result: xr.Dataset, provenance: Provenance) -> xr.Dataset:
    """A shallow copy of `result` that carries the record."""
    result = result.copy(deep=False)
    result.encoding = {**result.encoding, _KEY: provenance}
    return result


def names_of(data: xr.DataArray | xr.Dataset) -> list[str]:
    """The assets' names as a list of text."""
    return list(asset_names(data).to_numpy().ravel().tolist())


def repairs_of(assets: Sequence[str], repairs: Sequence[Repair]) -> list[Repair]:
    """Return the repairs of every asset, and of these `assets` under any of their names."""
    names = {"", *with_other_names(assets, repairs)}
    return [repair for repair in repairs if repair.asset in names]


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


def _repairs_in(text: str) -> tuple[Repair, ...]:
    table = json.loads(text)
    days = _as_days(table["date"]), _as_days(table["end"])
    pairs = zip(table["split_ratio"], table["dividend"], strict=True)
    amounts = [ratio or dividend or np.nan for ratio, dividend in pairs]
    words = table["new_name"], table.get("basis", [""] * len(amounts))
    return tuple(map(Repair, table["asset"], table["action"], *days, amounts, *words))


def _as_dates(days: list[int]) -> Any:
    return np.array(days, "M8[D]").astype(str).tolist()


def _as_days(dates: list[str]) -> Any:
    return np.array(dates, "M8[D]").astype(np.int64).tolist()
