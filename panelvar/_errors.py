"""What panelvar raises and warns of."""

from collections.abc import Sequence


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class ArchiveError(OSError):
    """An archive cannot be read or written. The message names the file and the cause."""


class DataWarning(UserWarning):
    """Some of the data were set aside or look wrong; the rest were used."""


def some_of(names: Sequence[object], most: int = 5) -> str:
    """List the first few names for a message, and count the others."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
