"""What an archive keeps beside its Dataset: the list of its commits, and small tables by name."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from panelvar._archive.digests import content_digest
from panelvar._archive.manifest import File, Table, layouts
from panelvar._archive.parts import FolderFile, read_dataset
from panelvar._archive.reading import Archive
from panelvar._errors import ArchiveError


@dataclass(frozen=True)
class Records:
    commits: tuple[dict[str, Any], ...] = ()
    """The whole new list, oldest first, in JSON's types."""
    tables: Mapping[str, xr.Dataset | None] = field(default_factory=dict)
    """To add or replace; None deletes. An update keeps those that are not named."""

    @property
    def new_tables(self) -> dict[str, xr.Dataset]:
        return {name: table for name, table in self.tables.items() if table is not None}


NO_RECORDS = Records()


def describe_table(table: xr.Dataset, file: File | None = None) -> Table:
    return Table(layouts(table), content_digest(table), file)


def read_table(archive: Archive, name: str) -> xr.Dataset:
    """One of the manifest's `tables`, in memory and checked against its digest."""
    record = archive.manifest.tables[name]
    if record.file:
        with FolderFile(archive.path, record.file).open() as file:
            table = read_dataset(file, record.variables, {})
    else:
        assert archive.single is not None
        with archive.single.open() as file:
            table = read_dataset(file.groups[group_of(name)], record.variables, {})
    if content_digest(table) != record.content_digest:
        raise ArchiveError(f"the table {name} in {archive.path} has been altered")
    return table


def group_of(name: str) -> str:
    """Where a single file has a table."""
    assert re.fullmatch("[-a-z0-9]+", name), name
    return f"table_{name.replace('-', '_')}"
