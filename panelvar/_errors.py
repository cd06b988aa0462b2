"""What panelvar raises and warns of, and how users' names appear in its text."""

import inspect
import os
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = f"{Path(__file__).parent}{os.sep}"


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class ArchiveError(OSError):
    """An archive cannot be read or written. The message names the file and the cause."""


class UnknownOutcomeError(ArchiveError):
    """A commit was sent, and the store could not be asked whether it went through."""


class DataWarning(UserWarning):
    """Some of the data were set aside or look wrong; the rest were used."""


class FindingWarning(DataWarning):
    """Repeats what a table of findings holds. A command that prints the table leaves it out."""


def warn(message: str, category: type[DataWarning] = DataWarning) -> None:
    """Give a `DataWarning`, attributed to the line that called into the package.

    That is the caller of our outermost frame, since xarray may stand between two of ours.
    """
    stacklevel = 1
    for depth, (frame, _) in enumerate(traceback.walk_stack(inspect.currentframe()), start=1):
        if frame.f_code.co_filename.startswith(_PACKAGE):
            stacklevel = depth + 1
    warnings.warn(message, category, stacklevel=stacklevel)


_MERGED: ContextVar[dict[tuple[str, type[DataWarning]], list[str]]] = ContextVar("merged")


def warn_of(names: Sequence[str], message: str, category: type[DataWarning] = DataWarning) -> None:
    """Warn if there are any `names`, with the first few in place of the {} in the message."""
    if names and (merged := _MERGED.get(None)) is not None:
        merged.setdefault((message, category), []).extend(names)
    elif names:
        warn(message.format(some_of(names)), category)


@contextmanager
def merging_warnings() -> Iterator[None]:
    """Give each message of `warn_of` once, at the end, with the names that all chunks gave it."""
    merged: dict[tuple[str, type[DataWarning]], list[str]] = {}
    token = _MERGED.set(merged)
    try:
        yield
    finally:
        _MERGED.reset(token)
    for (message, category), names in merged.items():
        warn_of(names, message, category)


def some_of(names: Sequence[object], most: int = 5) -> str:
    """List the first few names for a message, and count the others."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def listed(items: Sequence[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def printable(name: object) -> str:
    """Spell out control characters, which would steer a terminal, and which SVG forbids."""
    if (text := str(name)).isprintable():
        return text
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)
