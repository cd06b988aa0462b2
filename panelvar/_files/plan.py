"""Decide from a table's head which columns to read, and whose values they are."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files import vocabulary as words
from panelvar._files.dates import is_date
from panelvar._files.fields import (
    are_fields,
    field_rank,
    is_like_ticker,
    no_value_column,
    split_labels,
)
from panelvar._files.grid import Row, clean_text
from panelvar._files.head import Head, is_date_name
from panelvar._files.numbers import is_missing, is_number
from panelvar._files.options import Request, option
from panelvar._files.vocabulary import field_key, key

_ASSET_RANKS = {name: rank for rank, name in enumerate(words.ASSET_NAMES)}
_UNIT = re.compile(rf"[(\[].*[)\]]|[%$€£¥]|(in )?({'|'.join(words.CURRENCIES)})", re.IGNORECASE)


@dataclass(frozen=True)
class Choice:
    """A column to read. `asset` is None where the file's name or another column names it."""

    column: int
    asset: str | None
    field: str = ""


@dataclass
class Plan:
    choices: list[Choice]
    header: Row | None
    asset_column: int | None = None
    field_column: int | None = None
    """In a long table with a row for each field, the column that says which it is."""
    others: list[int] = field(default_factory=list)
    """Columns that might name the assets, should the dates turn out to repeat."""

    second_best: Choice | None = None
    """The column to read if the chosen one turns out empty."""

    def label(self, column: int) -> str:
        """A column as a message names it."""
        name = clean_text(self.header.at(column)) if self.header else ""
        return repr(name) if name else f"column {column + 1}"

    def as_long(self, asset_column: int) -> "Plan":
        (value,) = [choice for choice in self.choices if choice.column != asset_column]
        choice = Choice(value.column, None, value.field or value.asset or "")
        return replace(self, choices=[choice], asset_column=asset_column, others=[])


def make_plan(head: Head, request: Request) -> Plan:
    width = max(head.width, *(len(row.cells) for row in head.above[-1:]), 0)
    columns = [column for column in range(width) if column not in head.date_columns]
    head.above[:-1] = [_unmerged(head, row, columns) for row in head.above[:-1]]
    rows = [row for row in head.above if any(row.at(column) for column in columns)]
    if len(head.date_columns) > 1:
        rows = head.above
    if request.shape.layout != "wide" or request.shape.value_column:
        for row in sorted(reversed(rows), key=lambda row: not _heads_dates(head, row)):
            if _is_header(head, row, columns) and are_fields([row.at(c) for c in columns], request):
                return _plan_of_fields(head, row, columns, request)
            if _heads_dates(head, row) and _asset_column(head, row, columns, request) is not None:
                break
    header = _row_of_names(head, rows, columns)
    return _plan_of_names(head, header, columns, request)


def _unmerged(head: Head, row: Row, columns: list[int]) -> Row:
    """Repeat a field that is written once, over the names of all its assets."""
    labels = [label for column in columns if (label := row.at(column))]
    if not labels or not are_names_of_fields(labels) or all(map(is_like_ticker, labels)):
        return row
    below = head.above[head.above.index(row) + 1]
    cells, last = [row.at(column) for column in range(columns[-1] + 1)], ""
    for column in columns:
        last = cells[column] or last
        cells[column] = last if below.at(column) else cells[column]
    return Row(row.line, cells + row.cells[len(cells) :])


def _heads_dates(head: Head, row: Row) -> bool:
    return is_date_name(row.at(head.date_columns[0]))


def _is_header(head: Head, row: Row, columns: list[int]) -> bool:
    """A title has few cells, and a row of groups or units stands beside the real header."""
    filled = [column for column in columns[:50] if head.sample[0].at(column)]
    if sum(bool(row.at(column)) for column in filled) < len(filled) - 1:
        return False
    anchors = [r for r in head.above if _heads_dates(head, r) and any(map(r.at, columns))]
    if not anchors or row in anchors:
        return True
    names = [name for column in columns if (name := anchors[-1].at(column))]
    is_ambiguous = len(set(names)) < len(names) or len(names) < len(filled) / 2
    return is_ambiguous and not are_names_of_fields(names)


def are_names_of_fields(names: list[str]) -> bool:
    return all(field_key(name) in words.FIELD_NAMES for name in names)


def _plan_of_fields(head: Head, header: Row, columns: list[int], request: Request) -> Plan:
    """One asset, a long table, or assets named in a row of their own."""
    labels = {column: clean_text(header.at(column)) for column in columns}
    ranks = {c: r for c in columns if (r := field_rank(labels[c], request)) is not None}
    if not ranks and str(request.shape.value_column).isdecimal():
        ranks = {head.named_column(str(request.shape.value_column), request.what): 0}
    if not ranks:
        raise no_value_column(head.grid.name, list(labels.values()), request)
    best = min(ranks, key=ranks.__getitem__)
    named = [column for column in columns if labels[column]]
    repeats = len({key(labels[column]) for column in named}) < len(named)
    asset_column = _asset_column(head, header, columns, request, has_fields=True)
    twins = [column for column in ranks if ranks[column] == ranks[best]]
    if asset_column is None and (names := _names_over_fields(head, header, named, ranks, repeats)):
        return Plan(_best_of_each({c: (names[c], labels[c]) for c in ranks}, request), header)
    if len(twins) > 1:
        raise InputError(
            f"{head.grid.where(header.line)} has {len(twins)} columns {labels[best]!r}, and no row "
            "that gives each its own asset"
        )
    plan = Plan([Choice(best, None, labels.get(best, ""))], header, asset_column)
    for column in sorted(ranks, key=ranks.__getitem__)[1:2]:
        if field_key(labels[best]) in words.ADJUSTED_NAMES:
            plan.second_best = Choice(column, None, labels[column])
    if field_key(labels.get(best, "")) in words.VALUE_NAMES:
        plan.field_column = _field_column(head, header, columns)
    if asset_column is None:
        unknown = [c for c in columns if c != best and _might_name_assets(head, header, c)]
        plan.others = [column for column in unknown if column != plan.field_column]
    return plan


def _best_of_each(columns: dict[int, tuple[str, str]], request: Request) -> list[Choice]:
    best: dict[str, tuple[float, Choice]] = {}
    twins = []
    for column, (asset, label) in columns.items():
        rank = field_rank(label, request)
        if rank is not None and (asset not in best or rank < best[asset][0]):
            best[asset] = rank, Choice(column, asset, label)
        elif rank is not None and rank == best[asset][0]:
            twins.append(Choice(column, asset, label))  # refused later, as a name used twice
    return [choice for _, choice in best.values()] + twins


def _names_over_fields(
    head: Head, header: Row, named: list[int], ranks: dict[int, float], repeats: bool
) -> dict[int, str] | None:
    """Each column's asset, from the nearest row that tells columns of one field apart."""
    corner = head.date_columns[0]
    rows = [row for row in head.above if row is not header]
    rows.sort(
        key=lambda r: (field_key(r.at(corner)) not in _ASSET_RANKS, abs(r.line - header.line))
    )
    for row in rows:
        names, last = {}, ""
        for column in range(max(ranks) + 1):
            is_label = column == corner and len(head.date_columns) == 1
            last = names[column] = ("" if is_label else clean_text(row.at(column))) or last
        found = [names[column] for column in ranks]
        if not all(found) or (
            len(set(found)) == 1 and are_names_of_fields(found[:1]) and not repeats
        ):
            continue
        is_labelled = field_key(row.at(corner)) in _ASSET_RANKS
        if repeats:
            if len({(names[c], key(header.at(c))) for c in ranks}) == len(ranks) and (
                is_labelled or not are_names_of_fields(found) or all(map(str.isupper, found))
            ):
                return names
        elif len(set(found)) == 1 and (
            is_labelled
            or (
                row.line < header.line
                and not row.at(corner)
                and all(row.at(c) == found[0] for c in named)
            )
        ):
            return names
    return None


def _row_of_names(head: Head, rows: list[Row], columns: list[int]) -> Row | None:
    """The header, or among several the one that gives each column a name of its own."""
    filled = [c for c in columns if head.sample[0].at(c) or head.sample[-1].at(c)] or columns

    def merit(row: Row) -> tuple[float, ...]:
        names = [name for column in filled if (name := _name_at(head, row, column))]
        corner = row.at(head.date_columns[0])
        return (
            len(set(names)) > 1 or len(names) == len(filled) == 1,
            _heads_dates(head, row),
            len(set(names)),
            not any(map(is_date, names[:3])),
            -_ASSET_RANKS.get(field_key(corner), len(_ASSET_RANKS)),
            not all(map(_UNIT.fullmatch, names)),
            not all(map(is_number, names)),
            sum(bool(row.at(column)) for column in columns),
            row.line,
        )

    return rows[0] if len(rows) == 1 else max(rows, key=merit, default=None)


def _name_at(head: Head, row: Row, column: int) -> str:
    name = clean_text(row.at(column))
    beside = len(head.date_columns) > 1 and column - 1 in head.date_columns
    if not name and beside and not is_date_name(row.at(column - 1)):
        return clean_text(row.at(column - 1))  # the name stands over the pair's dates
    return name


def _plan_of_names(head: Head, header: Row | None, columns: list[int], request: Request) -> Plan:
    """A wide table, or a long one whose values go by a name of their own."""
    shape, source = request.shape, head.grid.name
    row = header or Row(0, [])
    names = {column: _name_at(head, row, column) for column in columns}
    columns = [
        column
        for column in columns
        if (names[column] or head.cells(column))
        and not _is_bookkeeping(head, names[column], column)
    ]
    asset_column = _asset_column(head, row, columns, request)
    if asset_column is None and shape.layout is None:
        pairs = split_labels([names[column] for column in columns], request)
        if pairs and (choices := _best_of_each(dict(zip(columns, pairs, strict=True)), request)):
            owners = tuple(f"{choice.asset}{joint}" for choice in choices for joint in " ._:|")
            rest = [Choice(c, a) for c, (a, f) in zip(columns, pairs, strict=True) if a and not f]
            return Plan(choices + [c for c in rest if not str(c.asset).startswith(owners)], header)
    if shape.value_column is not None:
        column = head.named_column(shape.value_column, request.what)
        return Plan([Choice(column, None, names.get(column, ""))], header, asset_column)
    numeric = [column for column in columns if column != asset_column]
    if asset_column is not None or header is None:
        numeric = [column for column in numeric if not _is_text(head, column)]
    if not numeric:
        raise InputError(f"{source} has dates, but no column of {request.what}")
    if asset_column is None and header is not None:
        if shape.layout is None and len(numeric) > 1:
            numeric = _without_volumes(source, numeric, names)
        choices = [Choice(column, names[column]) for column in numeric]
        return Plan(choices, header, others=_possible_names(head, row, numeric))
    if len(numeric) > 1 and header is None:
        raise InputError(
            f"{source} has no header to say what its {len(numeric)} columns of numbers are. Add "
            f"one, or give the number of the column of {request.what} with {option('value_column')}"
        )
    if len(numeric) > 1:
        raise no_value_column(source, [names[column] for column in numeric], request)
    return Plan([Choice(numeric[0], None, names[numeric[0]])], header, asset_column)


def _without_volumes(source: str, columns: list[int], names: dict[int, str]) -> list[int]:
    volumes = [column for column in columns if field_key(names[column]) in ("volume", "volumen")]
    if volumes:
        message = f"{source}: passed over the column {names[volumes[0]]!r}, which is no asset"
        warnings.warn(message, DataWarning, stacklevel=2)
    return [column for column in columns if column not in volumes]


def _possible_names(head: Head, header: Row, columns: list[int]) -> list[int]:
    return [c for c in columns if len(columns) == 2 and _might_name_assets(head, header, c)]


def _is_text(head: Head, column: int) -> bool:
    cells = head.cells(column)
    return any(not is_missing(cell) for cell in cells) and not any(map(is_number, cells))


def _is_counter(cells: list[str]) -> bool:
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 12 for cell in cells[:8]):
        return False
    return {int(b) - int(a) for a, b in zip(cells[:7], cells[1:8], strict=False)} in ({1}, {-1})


def _is_bookkeeping(head: Head, name: str, column: int) -> bool:
    """A row number, or a part of the date."""
    if name and key(name) in words.CALENDAR_NAMES:
        return not any(is_number(cell) and not cell.isdecimal() for cell in head.cells(column))
    if key(name) and key(name) not in words.COUNTER_NAMES:
        return False
    cells = head.cells(column)
    is_index = key(name) in ("", "unnamed0") and bool(head.above) and all(map(str.isdecimal, cells))
    return _is_counter(cells) or (
        is_index and column in (0, head.width - 1) and (column == 0 or head.grid.has_schema)
    )


def _might_name_assets(head: Head, header: Row, column: int) -> bool:
    name, cells = field_key(header.at(column)), head.cells(column)
    if name in words.CALENDAR_NAMES or (name in words.FIELD_NAMES and name != "currency"):
        return False
    return bool(cells) and not any(re.fullmatch(r".*\d[.,:]\d+(e0)?", cell) for cell in cells)


def _field_column(head: Head, header: Row, columns: list[int]) -> int | None:
    for column in columns:
        names = set(map(field_key, head.cells(column)))
        is_named = field_key(header.at(column)) in words.FIELD_COLUMN_NAMES
        if is_named and any(len(name) > 2 for name in names & words.FIELD_NAMES):
            return column
    return None


def _asset_column(
    head: Head, header: Row, columns: list[int], request: Request, *, has_fields: bool = False
) -> int | None:
    shape = request.shape
    if shape.asset_column is not None:
        return head.named_column(shape.asset_column, "assets")
    if shape.layout == "wide":
        return None
    ranks = {c: r for c in columns if (r := _ASSET_RANKS.get(field_key(header.at(c)))) is not None}
    skipped = _field_column(head, header, list(ranks))
    for column in sorted(ranks, key=ranks.__getitem__):
        if column != skipped and _holds_names(
            head, column, has_fields or bool(shape.layout), len(columns)
        ):
            return column
    text = [c for c in columns if (shape.layout or not header.cells) and _is_text(head, c)]
    text = [column for column in text if _might_name_assets(head, header, column)]
    if shape.layout == "long" and len(text) != 1:
        names = some_of([repr(header.at(column)) for column in columns], 12)
        raise InputError(
            f"{head.grid.name}: which of {names} names the assets? Say with {option('asset_column')}"
        )
    return text[0] if len(text) == 1 else None


def _holds_names(head: Head, column: int, expected: bool, columns: int) -> bool:
    """ID can be a row number, and RIC a ticker with prices under it."""
    cells = head.cells(column)
    if not cells:
        return False
    if any(not is_number(cell) and not is_missing(cell) for cell in cells):
        return True
    if all(map(is_missing, cells)):
        return expected or columns == 2
    dates_repeat = max(Counter(head.cells(head.date_columns[0])).values(), default=0) > 1
    if expected:
        return dates_repeat or len(cells) < 2 or len(set(cells)) < len(cells)
    return all(map(str.isdecimal, cells)) and (dates_repeat or len(set(cells)) == 1 < len(cells))
