"""Tables that are printed in aligned columns, where a name or a cell may have spaces in it."""

import itertools
import re
from collections.abc import Sequence

from panelvar._files.cells.dates import is_date
from panelvar._files.cells.numbers import is_number

_HEADER_LINES = 4


def column_edges(lines: Sequence[str]) -> list[int]:
    """Return the places between the columns of a dated table, or [] if they are not aligned.

    A column runs as far as any of the lines has a sign in it, and each one of numbers needs a name.
    """
    first = next((number for number, line in enumerate(lines) if _is_data(line)), 0)
    above = [line for line in lines[:first] if line.strip()][-_HEADER_LINES:]
    if not any(line.startswith(" ") or "  " in line.rstrip() for line in above):
        return []
    data = list(filter(_is_data, lines[first:]))
    if any(sign in line for line in data for sign in '\t"'):
        return []
    header: list[str] = []
    for line in reversed(above):
        if any(_has_two_values(data, span) for span in _spans([line, *header, *data])):
            break  # a title, which runs across the columns
        header.append(line)
    *columns, last = _spans(header + data)
    joined = [last]
    for span in reversed(columns):
        if _is_one_column(header, data, span, joined[-1]):
            span = slice(span.start, joined.pop().stop)
        joined.append(span)
    if any(_has_numbers(data, span) and not _cells(header, span) for span in joined[:-1]):
        return []
    # pandas names an index on a line of its own. That of dates is known without its name.
    lowest = sum(bool(_cells(header[:1], span)) for span in joined)
    if not header or (lowest > 1 and header[1:] and not header[1][: len(header[0])].strip()):
        return []
    return [span.stop for span in reversed(joined[1:])]


def cut(line: str, edges: Sequence[int]) -> list[str] | None:
    """Return a line's cells, or None if it runs across an edge."""
    if not edges or any(line[edge : edge + 1].strip() for edge in edges):
        return None
    return [line[start:stop].strip() for start, stop in itertools.pairwise([0, *edges, None])]


def _is_data(line: str) -> bool:
    words = line.split()
    return any(map(is_date, words[:4])) and any(map(is_number, words))


def _spans(lines: list[str]) -> list[slice]:
    places = itertools.zip_longest(*lines, fillvalue=" ")
    filled = "".join(max(signs) for signs in places)
    return [slice(*word.span()) for word in re.finditer(r"\S+", filled)]


def _cells(lines: list[str], span: slice) -> list[str]:
    return [cell for line in lines[:30] if (cell := line[span].strip())]


def _has_numbers(data: list[str], span: slice) -> bool:
    return any(map(is_number, _cells(data, span)))


def _has_two_values(data: list[str], span: slice) -> bool:
    cells = (cell.split() for cell in _cells(data, span))
    return any(sum(is_number(word) or is_date(word) for word in cell) > 1 for cell in cells)


def _is_one_column(header: list[str], data: list[str], left: slice, right: slice) -> bool:
    """Whether a single space only parts the words of a name, or a date from its time."""
    if right.start - left.stop > 1:
        return False
    if not _cells(data, left) or not _cells(data, right):
        return True
    if _cells(header, left) and _cells(header, right):
        return False
    if is_date(_cells(data, left)[0]):
        return ":" in _cells(data, right)[0]
    return not (_has_numbers(data, left) or _has_numbers(data, right))
