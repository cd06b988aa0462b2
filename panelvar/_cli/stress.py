"""`panelvar stress`, of a book in files or of an archive's."""

from pathlib import Path
from typing import Any

import xarray as xr

import panelvar as pv
from panelvar._archive.transaction import check_target
from panelvar._cli.books import book_of
from panelvar._cli.cluster import computing
from panelvar._cli.flags import MAX_GAP, Stress
from panelvar._cli.inputs import read_checked_data, scenarios_of
from panelvar._cli.progress import tell
from panelvar._errors import ArchiveError, InputError
from panelvar._report import terminal


def stress(flags: Stress) -> int:
    book, others, scenarios = flags.book, flags.stresses.others, scenarios_of(flags.stresses)
    if flags.output:
        check_target(flags.output, overwrite=False)
    with computing(book.cluster):
        if book.positions:
            given = book_of(book)
            data = read_checked_data(book.prices, book.files, flags.max_gap, bars=False)
            stresses = pv.stress_test(data, scenarios=scenarios, others=others, **given)
        else:
            stresses = _of_archive(_archive(flags), scenarios=scenarios, others=others)
        if flags.output:
            pv.save(stresses, flags.output)
            tell(f"Wrote {flags.output}")
    print(terminal.stresses(stresses, flags.top))
    return 0


def _archive(flags: Stress) -> str:
    """Return the archive that is named in place of prices, and refuse flags that it has settled."""
    book, (path, *more) = flags.book, flags.book.prices
    of_book = (book.hierarchy, book.proxies, book.proxy, book.leave_out, flags.max_gap != MAX_GAP)
    if more or any((*of_book, *vars(book.currencies).values(), book.files.events, book.files.mask)):
        raise InputError("prices need --positions, and an archive takes no flags of a book")
    if flags.output and Path(flags.output).resolve() == Path(path).resolve():
        raise InputError(f"-o would replace the book's archive {path}; name another file")
    return path


def _of_archive(path: str, **options: Any) -> xr.Dataset:
    try:
        return pv.stress_test(path, **options)
    except ArchiveError:
        try:  # to tell a file that is no archive from one whose values are damaged
            pv.open_archive(path)
        except ArchiveError as error:
            raise InputError(f"{error}. If it holds prices, give --positions") from None
        raise
