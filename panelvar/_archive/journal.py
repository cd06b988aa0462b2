"""The list of an archive's commits, as a user sees it."""

import datetime
import os
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from panelvar._archive.manifest import COUNTS, Commit
from panelvar._archive.reading import load_whole_archive
from panelvar._errors import InputError
from panelvar._panel.labels import show_date

Date: TypeAlias = str | datetime.date | np.datetime64 | int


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
    return commit_table(load_whole_archive(archive).manifest.commits)


def date_text(date: Date) -> str:
    """A date that a user asks for, as commits and editions have it."""
    if isinstance(date, int):
        return show_date(date)
    try:
        if isinstance(date, str):  # never a guess between day and month
            return show_date(np.datetime64(datetime.datetime.fromisoformat(date)))
        return show_date(pd.Timestamp(date))
    except (ValueError, TypeError):
        raise InputError(f"a date is written as 2024-03-28; got {date!r}") from None


def commit_table(commits: Sequence[Commit]) -> pd.DataFrame:
    """The table of `history`."""
    withdrawn = {number for commit in commits for number in commit.undid}
    rows = [
        (
            *(commit.number, commit.kind, commit.time, commit.last_date),
            *(commit.counts.get(name, 0) for name in COUNTS),
            commit.number in withdrawn,
            *("; ".join(commit.files), commit.source, commit.panelvar_version),
        )
        for commit in commits
    ]
    first, last = ["commit", "kind", "time", "last_date"], ["files", "source", "panelvar_version"]
    return pd.DataFrame(rows, columns=[*first, *COUNTS, "withdrawn", *last])
