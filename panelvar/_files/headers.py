"""Which of the rows above the data names the fields, and which the assets."""

import re

from panelvar._files import vocabulary as words
from panelvar._files.dates import is_date
from panelvar._files.fields import (
    is_like_ticker,
)
from panelvar._files.grid import Row, clean_text
from panelvar._files.head import Head, is_date_name
from panelvar._files.numbers import is_number
from panelvar._files.vocabulary import field_key, key

_UNIT = re.compile(rf"[(\[].*[)\]]|[%$€£¥]|(in )?({'|'.join(words.CURRENCIES)})", re.IGNORECASE)


def unmerged(head: Head, row: Row, columns: list[int]) -> Row:
    """Repeat a field that is written once, over the names of all its assets."""
    labels = [label for column in columns if (label := row.at(column))]
    if not labels or not _are_field_names(labels) or all(map(is_like_ticker, labels)):
        return row
    below = head.above[head.above.index(row) + 1]
    cells, last = [row.at(column) for column in range(columns[-1] + 1)], ""
    for column in columns:
        last = cells[column] or last
        cells[column] = last if below.at(column) else cells[column]
    return Row(row.line, cells + row.cells[len(cells) :])


def heads_dates(head: Head, row: Row) -> bool:
    return is_date_name(row.at(head.date_columns[0]))


def is_header(head: Head, row: Row, columns: list[int]) -> bool:
    """A title has few cells, and a row of groups or units stands beside the real header."""
    filled = [column for column in columns[:50] if head.sample[0].at(column)]
    if sum(bool(row.at(column)) for column in filled) < len(filled) - 1:
        return False
    anchors = [r for r in head.above if heads_dates(head, r) and any(map(r.at, columns))]
    if not anchors or row in anchors:
        return True
    names = [name for column in columns if (name := anchors[-1].at(column))]
    is_ambiguous = len(set(names)) < len(names) or len(names) < len(filled) / 2
    return is_ambiguous and not _are_field_names(names)


def _are_field_names(names: list[str]) -> bool:
    return all(field_key(name) in words.FIELD_NAMES for name in names)


def names_over_fields(
    head: Head, header: Row, named: list[int], ranks: dict[int, float], repeats: bool
) -> dict[int, str] | None:
    """Each column's asset, from the nearest row that tells columns of one field apart."""
    corner = head.date_columns[0]
    rows = [row for row in head.above if row is not header]
    rows.sort(
        key=lambda r: (field_key(r.at(corner)) not in words.ASSET_RANKS, abs(r.line - header.line))
    )
    for row in rows:
        names, last = {}, ""
        for column in range(max(ranks) + 1):
            is_label = column == corner and len(head.date_columns) == 1
            last = names[column] = ("" if is_label else clean_text(row.at(column))) or last
        found = [names[column] for column in ranks]
        if not all(found) or (len(set(found)) == 1 and _are_field_names(found[:1]) and not repeats):
            continue
        is_labelled = field_key(row.at(corner)) in words.ASSET_RANKS
        if repeats:
            if len({(names[c], key(header.at(c))) for c in ranks}) == len(ranks) and (
                is_labelled or not _are_field_names(found) or all(map(str.isupper, found))
            ):
                return names
        elif len(set(found)) == 1 and (
            is_labelled
            or (
                (row.line < header.line or (len(named) > 1 and not _UNIT.fullmatch(found[0])))
                and not row.at(corner)
                and all(row.at(c) == found[0] for c in named)
            )
        ):
            return names
    return None


def row_of_names(head: Head, rows: list[Row], columns: list[int]) -> Row | None:
    """The header, or among several the one that gives each column a name of its own."""
    filled = [c for c in columns if head.sample[0].at(c) or head.sample[-1].at(c)] or columns

    def merit(row: Row) -> tuple[float, ...]:
        names = [name for column in filled if (name := name_at(head, row, column))]
        corner = row.at(head.date_columns[0])
        return (
            len(set(names)) > 1 or len(names) == len(filled) == 1,
            heads_dates(head, row),
            len(set(names)),
            not any(map(is_date, names[:3])),
            -words.ASSET_RANKS.get(field_key(corner), len(words.ASSET_RANKS)),
            not all(map(_UNIT.fullmatch, names)),
            not all(map(is_number, names)),
            sum(bool(row.at(column)) for column in columns),
            row.line,
        )

    return rows[0] if len(rows) == 1 else max(rows, key=merit, default=None)


def name_at(head: Head, row: Row, column: int) -> str:
    name = clean_text(row.at(column))
    beside = len(head.date_columns) > 1 and column - 1 in head.date_columns
    if not name and beside and not is_date_name(row.at(column - 1)):
        return clean_text(row.at(column - 1))  # the name stands over the pair's dates
    return name
