"""A table with a row for each asset, and the dates across the top."""

from collections import Counter

import numpy as np

from panelvar._errors import InputError, some_of
from panelvar._files.cells.dates import NO_DATE, parse_dates, show_day
from panelvar._files.containers.grid import labels, quoted, text_column
from panelvar._files.options import Request, option
from panelvar._files.prices.body import check_widths, checked_values, parse_values
from panelvar._files.prices.header import Head
from panelvar._files.prices.pieces import Piece, from_wide
from panelvar._files.prices.selecting import kept_rows, wanted_cells
from panelvar._files.vocabulary import ASSET_RANKS, TOTAL_NAMES, field_key, key


def read_transposed(head: Head, request: Request) -> Piece:
    grid, header = head.grid, head.above[-1]
    cells = [header.at(column) for column in range(head.width)]
    top = text_column(cells)
    days = parse_dates(top, request.options, lambda _: grid.where(header.line)).days
    dated = np.flatnonzero(days != NO_DATE).tolist()
    for column in range(dated[0] if dated else 0, head.width):
        if days[column] == NO_DATE and cells[column][:1].isdigit():
            raise InputError(f"{grid.where(header.line)}: {quoted(cells[column])} is not a date")
    asset_column = _asset_column(head, cells, np.flatnonzero(days == NO_DATE).tolist(), request)
    wanted = sorted({asset_column, *dated, *wanted_cells(head, request.options)})
    body = grid.body(head.sample[0].line, head.width, wanted)
    known, codes = labels(body.columns[asset_column])
    has_values = np.any([body.columns[column].is_valid().to_numpy() for column in dated], axis=0)
    is_data = has_values.copy()
    last = len(is_data) - 1 - int(is_data[::-1].argmax())
    is_data[last] &= key(known[codes[last]]) not in TOTAL_NAMES
    check_widths(head, body, is_data, dated[-1] + 1)
    is_data[:last] |= np.array([bool(known[code]) for code in codes[:last]], bool)
    has_total, is_data = not is_data[last], kept_rows(head, body, request.options, is_data)
    names, lines = [known[code] for code in codes[is_data]], body.lines[is_data]
    if "" in names:
        raise InputError(f"{grid.where(lines[names.index('')])} has values, but no name")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{grid.name} has more than one row for {some_of(repeated)}")

    def where(column: int, row: int) -> str:
        return f"{grid.where(lines[row])} ({names[row]} on {show_day(days[dated[column]])})"

    columns = [body.columns[column].filter(is_data) for column in dated]
    parsed = parse_values(head, columns, request, where)
    absolute = np.array([request.is_absolute(name) for name in names], bool)
    values = checked_values(parsed, columns, request, where, absolute)
    values = np.ascontiguousarray(values.T)
    piece = from_wide(grid.name, names, days[dated], values, lambda _: grid.where(header.line))
    piece.notes = [grid.description, "a row for each asset"]
    if has_total:
        piece.notes.append(f"passed over the total in line {body.lines[last]}")
    return piece


def _asset_column(head: Head, cells: list[str], undated: list[int], request: Request) -> int:
    if (asked := request.options.get("asset_column")) is not None:
        column = head.named_column(asked, "assets")
        undated = [column] if column in undated else []
    if not undated or len(undated) == len(cells):
        raise InputError(
            f"{head.grid.name} has dates across the top, but no column of names; see "
            f"{option('asset_column')} and {option('layout')}"
        )
    return min(undated, key=lambda c: ASSET_RANKS.get(field_key(cells[c]), len(ASSET_RANKS)))
