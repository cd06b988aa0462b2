"""Decide from a table's head which columns to read, and whose values they are."""

import warnings
from dataclasses import dataclass, field, replace

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files import vocabulary as words
from panelvar._files.fields import (
    are_fields,
    field_rank,
    no_value_column,
    split_labels,
)
from panelvar._files.grid import Row, clean_text
from panelvar._files.head import Head
from panelvar._files.headers import (
    heads_dates,
    is_header,
    name_at,
    names_over_fields,
    row_of_names,
    unmerged,
)
from panelvar._files.options import Request, option
from panelvar._files.roles import (
    find_asset_column,
    find_field_column,
    is_bookkeeping,
    is_text,
    might_name_assets,
)
from panelvar._files.vocabulary import field_key, key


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
    head.above[:-1] = [unmerged(head, row, columns) for row in head.above[:-1]]
    rows = [row for row in head.above if any(row.at(column) for column in columns)]
    if len(head.date_columns) > 1:
        rows = head.above
    if request.shape.layout != "wide" or request.shape.value_column:
        for row in sorted(rows, key=lambda row: (not heads_dates(head, row), -row.line)):
            if is_header(head, row, columns) and are_fields([row.at(c) for c in columns], request):
                return _plan_of_fields(head, row, columns, request)
            if (
                heads_dates(head, row)
                and find_asset_column(head, row, columns, request) is not None
            ):
                break
    header = row_of_names(head, rows, columns)
    return _plan_of_names(head, header, columns, request)


def _plan_of_fields(head: Head, header: Row, columns: list[int], request: Request) -> Plan:
    """One asset, a long table, or assets named in a row of their own."""
    labels = {column: clean_text(header.at(column)) for column in columns}
    ranks = {c: r for c in columns if (r := field_rank(labels[c], request)) is not None}
    if not ranks and str(request.shape.value_column).isdecimal():
        ranks = {head.named_column(str(request.shape.value_column), request.what): 0}
    if not ranks or not ranks.keys() <= set(columns):
        raise no_value_column(head.grid.name, list(labels.values()), request)
    best = min(ranks, key=ranks.__getitem__)
    named = [column for column in columns if labels[column]]
    repeats = len({key(labels[column]) for column in named}) < len(named)
    asset_column = find_asset_column(head, header, columns, request, has_fields=True)
    twins = [column for column in ranks if ranks[column] == ranks[best]]
    by_number = field_rank(labels[best], request) is None
    names = None if by_number else names_over_fields(head, header, named, ranks, repeats)
    if asset_column is None and names:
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
        plan.field_column = find_field_column(head, header, columns)
    if asset_column is None:
        unknown = [c for c in columns if c != best and might_name_assets(head, header, c)]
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


def _plan_of_names(head: Head, header: Row | None, columns: list[int], request: Request) -> Plan:
    """A wide table, or a long one whose values go by a name of their own."""
    shape, source = request.shape, head.grid.name
    row = header or Row(0, [])
    names = {column: name_at(head, row, column) for column in columns}
    columns = [
        column
        for column in columns
        if (names[column] or head.cells(column)) and not is_bookkeeping(head, names[column], column)
    ]
    asset_column = find_asset_column(head, row, columns, request)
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
        numeric = [column for column in numeric if not is_text(head, column)]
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
    volumes = [column for column in columns if field_key(names[column]) in words.NEVER_ASSET_NAMES]
    if volumes:
        shown = some_of([repr(names[column]) for column in volumes])
        message = (
            f"{source}: passed over {shown}; to read as assets, use {option('layout', 'wide')}"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return [column for column in columns if column not in volumes] or columns


def _possible_names(head: Head, header: Row, columns: list[int]) -> list[int]:
    return [c for c in columns if len(columns) == 2 and might_name_assets(head, header, c)]
