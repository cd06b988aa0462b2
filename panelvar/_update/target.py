"""What the nightly sequence asks of a forecast's archive or a book's."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import xarray as xr
from dask.delayed import Delayed

from panelvar._archive.manifest import Commit, Undo
from panelvar._forecast.settings import Settings
from panelvar._types import Floats
from panelvar._update.book.notices import Notice
from panelvar._update.repairs import KeptRepairs

if TYPE_CHECKING:
    from panelvar._update.admitting import AdmittedData, News
    from panelvar._update.reconciling import Plan


@dataclass(frozen=True, kw_only=True)
class Applied:
    """What became of an archive when a plan was applied to it."""

    changed: bool
    """Whether there is anything to commit."""
    template: xr.Dataset
    """The labels and attributes of its Dataset."""
    tomorrow: xr.Dataset
    expected: int
    """How many assets or portfolios should have figures for tomorrow."""
    forecast: int
    """How many of those have."""
    listed: list[Any]
    """The series that the archive had not seen before."""
    announcements: int
    """How many rows of the calendar were added or withdrawn."""
    undo: Undo | None = None
    book: dict[str, Any] | None = None
    """For a book, the arguments of `portfolio_risk` that describe it."""
    rates: "Plan | None" = None
    """What a book's exchange rates were found to add and to change."""
    notices: list[Notice] = field(default_factory=list)


class Record(Protocol):
    """Some series as they are archived, which new data can be reconciled with."""

    @property
    def settings(self) -> Settings: ...

    @property
    def labels(self) -> xr.Dataset:
        """A template of the archived returns and inputs, over (asset, time)."""

    @property
    def as_of(self) -> xr.DataArray:
        """The last date on which each series has a return."""

    def blocks(self, assets: int) -> list[tuple[int, Delayed | None]]:
        """Divide the series, once there are so many, into blocks.

        Each has its size, and its `LoadedBlock` unless all of its series are new.
        """


class Target(Protocol):
    """An archive that is open for a commit.

    The series of a forecast are its assets. Those of a book are all that it has been given.
    """

    @property
    def settings(self) -> Settings: ...

    @property
    def labels(self) -> xr.Dataset: ...

    @property
    def as_of(self) -> xr.DataArray: ...

    @property
    def repairs(self) -> KeptRepairs: ...

    @property
    def unkept(self) -> Collection[str]:
        """The series of which it has no history."""

    def returns_of(self, name: Any) -> Floats:
        """One series' archived returns, as far as they are kept."""

    def take(self, new: "AdmittedData", news: "News") -> tuple["Plan", Applied]:
        """Reconcile the new data, put what changes into the transaction, and publish."""

    def undo(self, updates: Sequence[Commit]) -> None:
        """Put into the transaction what the archive was before its last standing updates."""
