"""An archive's past: its commits, and the figures for tomorrow as each of them published them.

An archive has four places for an edition, which only this module and `transaction` know:

- the figures that now stand are the archive's own variables without time;
- a forecast's earlier ones are in the manifest's `published`, and take the archive's labels;
- a forecast's withdrawn ones are the table `withdrawn-N`, with labels of their own;
- a book's, earlier or withdrawn, are the table `book-figures-N`, since its labels change freely.

N is the number of the commit that published them.
"""

import datetime
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.digests import figures_digest
from panelvar._archive.manifest import (
    COUNTS,
    PUBLISHED,
    ROLLBACK,
    RUN,
    EditionRecord,
    Manifest,
    VariableLayout,
)
from panelvar._archive.reading import Archive, FolderFile, load_whole_archive
from panelvar._errors import ArchiveError, InputError
from panelvar._panel.labels import show_date

Date: TypeAlias = str | datetime.date | np.datetime64 | int

_EDITION = "edition"


def history(archive: str | os.PathLike[str]) -> pd.DataFrame:
    """An archive's commits: when each was made, from which files, and what it changed.

    Args:
        archive: The file or the folder.

    Returns:
        A row for each commit, the oldest first: its number `commit`, its `kind` (`run`, `update`
        or `rollback`), its `time` in UTC, the `last_date` on which it left the archive, the counts
        of what it added (`dates`, `returns`, `restated`, `listed`, `renamed`, `repairs`,
        `suspects`), whether it has been `withdrawn`, its `files`, what was read from them
        (`source`) and the `panelvar_version`. Release 0.1.0 recorded no commits.

    Raises:
        ArchiveError: The archive cannot be read.

    Examples:
        >>> import tempfile
        >>> import panelvar as pv
        >>> returns = pv.simulate.merton(assets=2, days=300)["returns"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pv.save(pv.forecast(returns[:, :-1], ["hs250"]), folder)
        ...     _ = pv.update(folder, returns=returns)
        ...     history(folder)["kind"].tolist()
        ['run', 'update']
    """
    return commit_table(load_whole_archive(archive).manifest)


def date_text(date: Date) -> str:
    """Return a date that a user asks for as the text that commits and editions have."""
    if isinstance(date, int):
        return show_date(date)
    try:
        if isinstance(date, str):  # never a guess between day and month
            return show_date(np.datetime64(datetime.datetime.fromisoformat(date)))
        return show_date(pd.Timestamp(date))
    except (ValueError, TypeError):
        raise InputError(f"a date is written as 2024-03-28; got {date!r}") from None


def commit_table(manifest: Manifest) -> pd.DataFrame:
    """Return the table of `history`."""
    withdrawn = manifest.withdrawn
    rows = [
        (
            *(commit.number, commit.kind, commit.time, commit.last_date),
            *(commit.counts.get(name, 0) for name in COUNTS),
            commit.number in withdrawn,
            *("; ".join(commit.files), commit.source, commit.panelvar_version),
        )
        for commit in manifest.commits
    ]
    first, last = ["commit", "kind", "time", "last_date"], ["files", "source", "panelvar_version"]
    return pd.DataFrame(rows, columns=[*first, *COUNTS, "withdrawn", *last])


# Editions


@dataclass(frozen=True)
class Edition:
    """The figures for tomorrow that one commit published."""

    date: str
    """The archive's last date at the time."""
    commit: int
    """The number of the update that published them. 0 for the run, or if no commit is on record."""
    is_withdrawn: bool
    read: Callable[[], xr.Dataset]
    """Gives the variables without time, in memory."""


def editions(archive: Archive) -> list[Edition]:
    """Every edition, in the order of publication. The last that is not withdrawn now stands."""
    if keeps_editions_as_tables(archive):
        return _editions_in_tables(archive)
    manifest = archive.manifest
    withdrawn, found, publishers = manifest.withdrawn, [], {}
    for commit in manifest.commits:
        if commit.published and commit.number in withdrawn:
            read = partial(archive.table, withdrawn_table(commit.number))
            found.append(Edition(commit.last_date, commit.number, True, read))
        elif commit.published and commit.undo:
            publishers[commit.undo.editions + 1] = commit.number
    for index, record in enumerate(manifest.published):
        read = partial(read_published, archive, index)
        found.append(Edition(record.date, publishers.get(index, 0), False, read))
    latest = publishers.get(len(manifest.published), 0)
    found.append(Edition(archive.last_date, latest, False, partial(current_figures, archive)))
    return sorted(found, key=lambda edition: edition.commit)


def standing_editions(archive: Archive) -> list[Edition]:
    """The editions that no rollback has withdrawn, oldest first."""
    return [edition for edition in editions(archive) if not edition.is_withdrawn]


def figures_before(archive: Archive, date: str) -> xr.Dataset | None:
    """The last standing figures for tomorrow of another date than this, if there are any."""
    earlier = [edition for edition in standing_editions(archive) if edition.date != date]
    return earlier[-1].read() if earlier else None


def current_figures(archive: Archive) -> xr.Dataset:
    """The variables that have no time dimension, in memory."""
    return archive.load(list(archive.figure_variables), {})


def keeps_editions_as_tables(archive: Archive) -> bool:
    """Whether the archive is a book's that can be updated."""
    return not archive.manifest.tables.keys().isdisjoint({"book-returns", "book-returns-1"})


def book_figures_table(commit: int) -> str:
    return f"book-figures-{commit}"


def withdrawn_table(commit: int) -> str:
    return f"withdrawn-{commit}"


def _editions_in_tables(archive: Archive) -> list[Edition]:
    """List a book's editions. Its run and each of its updates published one.

    A table counts before the current figures, since a rollback computes those again.
    """
    manifest = archive.manifest
    withdrawn, found = manifest.withdrawn, []
    for commit in manifest.commits:
        if commit.kind == ROLLBACK:
            continue
        read = partial(current_figures, archive)
        if (table := book_figures_table(commit.number)) in manifest.tables:
            read = partial(archive.table, table)
        number = 0 if commit.kind == RUN else commit.number
        found.append(Edition(commit.last_date, number, commit.number in withdrawn, read))
    return found


def read_published(archive: Archive, index: int) -> xr.Dataset:
    """One entry of the manifest's `published`, checked against its digest."""
    record = archive.manifest.published[index]
    labels = archive.template.isel(asset=slice(record.assets))
    if record.file:
        with FolderFile(archive.path, record.file).open() as file:
            figures = file.dataset(archive.figure_variables, {})
    else:
        figures = _read_stack(archive, slice(index, index + 1))
        figures = figures.isel({_EDITION: 0, "asset": slice(record.assets)})
    as_published = {name: figures[name].astype(dtype) for name, dtype in record.types.items()}
    if figures_digest(figures.assign(as_published)) != record.figures_digest:
        raise ArchiveError(f"the figures published on {record.date} in {archive.path} are altered")
    return labels[list(figures.data_vars)].copy(deep=False, data=figures.data_vars)


def stack_published(
    archive: Archive, records: Sequence[EditionRecord], newest: xr.Dataset, template: xr.Dataset
) -> xr.Dataset:
    """The group `published` of a single file: the editions of `records` along one more dimension.

    `newest` has the figures of the last of them. The others are read from the archive. The group
    has the labels of the file's `template`, as xarray demands of a tree.
    """
    earlier = _read_stack(archive, slice(len(records) - 1)) if len(records) > 1 else None
    arrays = {}
    for name, array in newest.data_vars.items():
        blank = {"f": np.nan, "M": np.datetime64("NaT", "s")}.get(array.dtype.kind)
        stack = np.zeros((len(records), *(template.sizes[dim] for dim in array.dims)), array.dtype)
        if blank is not None:
            stack[...] = blank
        if earlier is not None:
            shared = tuple(map(slice, map(min, earlier[name].shape, stack.shape)))
            stack[shared] = earlier[name].to_numpy()[shared]
        stack[-1, ...][tuple(map(slice, array.shape))] = array
        arrays[name] = xr.Variable((_EDITION, *array.dims), stack, array.attrs)
    dates = {"date": (_EDITION, [record.date for record in records])}
    return xr.Dataset(arrays, {dim: template[dim].variable for dim in newest.dims} | dates)


def _read_stack(archive: Archive, indexes: slice) -> xr.Dataset:
    variables = {
        name: VariableLayout((_EDITION, *layout.dims), layout.dtype, False)
        for name, layout in archive.figure_variables.items()
    }
    assert archive.single is not None
    with archive.single.open() as file:
        return file.group(PUBLISHED).dataset(variables, {_EDITION: indexes})
