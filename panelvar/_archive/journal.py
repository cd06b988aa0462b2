"""What an archive remembers of how it was made: its commits, and the repairs of its prices."""

import datetime
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.reading import Archive, load_whole_archive
from panelvar._archive.tables import Records, read_table
from panelvar._errors import InputError
from panelvar._files.tables.events import Repair
from panelvar._panel.labels import show_date
from panelvar._version import __version__

Date: TypeAlias = str | datetime.date | np.datetime64 | int
Entry: TypeAlias = dict[str, Any]

RUN, UPDATE, ROLLBACK = "run", "update", "rollback"
REPAIRS = "repairs"
COUNTS = ("dates", "returns", "restated", "listed", "renamed", "repairs", "suspects")
_SECRETS_OF_URL = re.compile(r"(?<=://)[^/]*@|\?.*")


@dataclass(frozen=True)
class Origin:
    """Where a commit's data came from."""

    files: Sequence[str] = ()
    source: str = ""
    """What a reader says that it read."""
    repairs: Sequence[Repair] = ()
    """Those that a run applied."""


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


def commit_table(commits: Sequence[Entry]) -> pd.DataFrame:
    undone = withdrawn_commits(commits)
    rows = [
        dict.fromkeys(COUNTS, 0)
        | commit
        | {"withdrawn": commit["commit"] in undone, "files": "; ".join(commit["files"])}
        for commit in commits
    ]
    first, last = ["commit", "kind", "time", "last_date"], ["files", "source", "panelvar_version"]
    return pd.DataFrame(rows, columns=[*first, *COUNTS, "withdrawn", *last])


def withdrawn_commits(commits: Iterable[Entry]) -> set[int]:
    return {number for commit in commits for number in commit.get("undid", ())}


def standing_updates(commits: Sequence[Entry]) -> list[Entry]:
    undone = withdrawn_commits(commits)
    return [c for c in commits if c["kind"] == UPDATE and c["commit"] not in undone]


def new_entry(earlier: Sequence[Entry], kind: str, labels: xr.Dataset, origin: Origin) -> Entry:
    """`labels` are the archive's as the commit leaves it."""
    time = labels["time"].to_numpy().reshape(-1) if "time" in labels.coords else np.empty(0)
    files = map(os.fspath, origin.files)
    return {
        "commit": len(earlier) + 1,
        "kind": kind,
        "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "last_date": show_date(time[-1]) if len(time) else "",
        "files": [_SECRETS_OF_URL.sub("", file) if "://" in file else file for file in files],
        "source": origin.source,
        "panelvar_version": __version__,
    }


def first_records(dataset: xr.Dataset, origin: Origin) -> Records:
    """Those of an archive that is written anew."""
    repairs = origin.repairs
    counts = {"dates": dataset.sizes.get("time", 0), "listed": dataset.sizes.get("asset", 0)}
    entry = new_entry((), RUN, dataset, origin) | counts | {"repairs": len(repairs)}
    kept = KeptRepairs().joined_by(repairs, entry["commit"])
    return Records((entry,), {REPAIRS: kept.table()} if repairs else {})


@dataclass(frozen=True)
class KeptRepairs:
    """Each repair, with the commit that added it and the one that replaced it, or 0."""

    rows: tuple[tuple[Repair, int, int], ...] = ()

    @classmethod
    def of(cls, archive: Archive) -> "KeptRepairs":
        if REPAIRS not in archive.manifest.tables:
            return cls()
        table = read_table(archive, REPAIRS)
        names = ("name", "action", "date", "end", "amount", "new_name", "added", "replaced")
        columns = [table[name].to_numpy() for name in names]
        columns[2:4] = [dates.astype("M8[D]").astype(np.int64) for dates in columns[2:4]]
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return cls(tuple((Repair._make((*row[:-2], True)), row[-2], row[-1]) for row in rows))

    @property
    def in_force(self) -> list[Repair]:
        return [repair for repair, _, replaced in self.rows if not replaced]

    def new_among(self, given: Sequence[Repair]) -> list[Repair]:
        """Those of a day and asset of which the archive has nothing, or something else."""
        kept = _by_occasion(self.in_force)
        differs = {key for key, said in _by_occasion(given).items() if kept.get(key) != said}
        return [repair for repair in given if _occasion(repair) in differs]

    def beside(self, given: Sequence[Repair]) -> list[Repair]:
        """All that apply. What is given again applies once."""
        occasions = set(map(_occasion, given))
        return [*(r for r in self.in_force if _occasion(r) not in occasions), *given]

    def joined_by(self, new: Sequence[Repair], commit: int) -> "KeptRepairs":
        occasions = set(map(_occasion, new))
        rows = [
            (repair, added, replaced or (commit if _occasion(repair) in occasions else 0))
            for repair, added, replaced in self.rows
        ]
        return KeptRepairs((*rows, *((repair, commit, 0) for repair in new)))

    def before(self, commit: int) -> "KeptRepairs":
        rows = (row for row in self.rows if row[1] < commit)
        return KeptRepairs(tuple((r, added, by if by < commit else 0) for r, added, by in rows))

    def table(self) -> xr.Dataset | None:
        if not self.rows:
            return None
        repairs, added, replaced = zip(*self.rows, strict=True)
        name, action, first, last, amount, new_name, _ = map(np.array, zip(*repairs, strict=True))
        date, end = (days.astype("M8[D]").astype("M8[s]") for days in (first, last))
        columns = {"name": name, "action": action, "date": date, "end": end, "amount": amount}
        columns |= {"new_name": new_name, "added": np.array(added), "replaced": np.array(replaced)}
        return xr.Dataset({name: ("repair", values) for name, values in columns.items()})


def _occasion(repair: Repair) -> tuple[str, str, int]:
    """A move that was masked may later turn out to be a split, and is not repaired twice."""
    return repair.asset, "split" if repair.action == "level" else repair.action, repair.first


def _by_occasion(repairs: Iterable[Repair]) -> dict[tuple[str, str, int], list[str]]:
    grouped: dict[tuple[str, str, int], list[str]] = {}
    for repair in repairs:
        said = f"{repair.action} {repair.last} {float(repair.amount)} {repair.new_name}"
        grouped.setdefault(_occasion(repair), []).append(said)
    return grouped
