"""Plain-text tables for the terminal."""

import math
from collections.abc import Iterable, Sequence

from panelvar._errors import printable


def whole_money(amount: float) -> str:
    return f"{round(amount):,}" if math.isfinite(amount) else "n/a"


def format_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, left: Iterable[int] = (0,)
) -> str:
    """Align the cells in columns: to the right, but for the columns numbered in `left`."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    to_left = set(left)
    return "\n".join(
        "  ".join(
            cell.ljust(width) if column in to_left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )
