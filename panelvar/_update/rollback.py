"""Undo updates of an archive, be it a forecast's or a book's."""

import os
from collections.abc import Iterable

import pandas as pd

from panelvar._archive.history import Date, commit_table, date_text
from panelvar._archive.manifest import ROLLBACK, Commit
from panelvar._archive.reading import Archive
from panelvar._archive.transaction import changing
from panelvar._errors import InputError, warn
from panelvar._models.protocol import Model
from panelvar._update.repairs import REPAIRS
from panelvar._update.updating import target_of


def rollback(
    archive: str | os.PathLike[str], to: Date | None = None, *, models: Iterable[Model] = ()
) -> pd.DataFrame:
    """Undo an archive's last update, or all since a date.

    Afterwards the archive is as it was before them, bit for bit, and so is the next update. The
    figures that they published stay on record, and `export` marks them as withdrawn. Whatever
    happens meanwhile, the archive is the old one or the new one, whole. A rollback reaches back to
    the run that made the archive, but undoes no update that release 0.1.0 made.

    If the rollback before this one was committed and could not say so, as when the reply of S3 was
    lost, this one is taken for its repetition: it undoes nothing more, and returns that one's rows.

    Args:
        archive: The file or the folder.
        to: Undo every update that left the archive ending after this date.
        models: The archive's models that are of your own classes, as for `update`.

    Returns:
        The rows of `history` that were undone. There are none if the archive ends by `to`.

    Raises:
        InputError: There is no update to undo, or `to` lies beyond the reach.
        ArchiveError: The archive is damaged, or another process is writing it; or it is unknown
            whether the commit went through, which the message then says.

    Examples:
        >>> import tempfile
        >>> import panelvar as pv
        >>> returns = pv.simulate.merton(assets=2, days=300)["returns"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pv.save(pv.forecast(returns[:, :-1], ["hs250"]), folder)
        ...     _ = pv.update(folder, returns=returns)
        ...     len(rollback(folder)), pv.open_archive(folder).sizes["time"]
        (1, 299)
    """
    day = None if to is None else date_text(to)
    with changing(archive) as transaction:
        # With a date, a repetition finds nothing more to undo by itself.
        updates = [] if day is None else _to_undo(transaction.archive, day)
        undone = () if updates else transaction.unacknowledged()
        if undone:
            warn(f"the last rollback of {archive} had gone through, so nothing more was undone")
        elif updates := updates or _to_undo(transaction.archive, day):
            undone = tuple(update.number for update in updates)
            target = target_of(transaction, models)
            target.undo(updates)
            transaction.put_table(REPAIRS, target.repairs.before(updates[0].number).table())
            transaction.withdraw(updates)
            transaction.commit(ROLLBACK)
    table = commit_table(transaction.archive.manifest)
    return table[table["commit"].isin(undone)].assign(withdrawn=True)


def reach(archive: Archive) -> str:
    """The earliest date on which a rollback can leave the archive."""
    updates = archive.manifest.standing_updates
    return updates[0].earlier_date if updates else archive.last_date


def _to_undo(archive: Archive, day: str | None) -> list[Commit]:
    """The standing updates that end after `day`, or else the last one. The oldest is first."""
    updates = archive.manifest.standing_updates
    if day is None:
        if not updates:
            raise InputError(f"{archive.path} records no update that could be undone")
        return updates[-1:]
    if day.startswith("step") != reach(archive).startswith("step"):
        raise InputError(f"the archive ends on {archive.last_date}, and {day} is not like that")
    if _in_order(day) < _in_order(reach(archive)):
        raise InputError(
            f"a rollback of {archive.path} reaches back to {reach(archive)}, and not to {day}; "
            "an earlier state needs a run of its own"
        )
    return [update for update in updates if _in_order(update.last_date) > _in_order(day)]


def _in_order(day: str) -> tuple[int, str]:
    return len(day), day  # step 99 comes before step 100
