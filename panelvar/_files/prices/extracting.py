"""Read one grid as a panel, by the layout that its head suggests."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files.cells.dates import NO_DATE, ORDER_NAMES, parse_dates, show_day
from panelvar._files.cells.numbers import Context, Numbers, is_number
from panelvar._files.containers.grid import Body, Column, Grid, clean_text, labels, show
from panelvar._files.options import Request, option
from panelvar._files.prices.bars import bar_fields, field_values
from panelvar._files.prices.body import (
    check_widths,
    checked_values,
    field_context,
    parse_values,
    plain_types,
    refuse_unknown_fields,
    screen_undated,
    text_columns,
    too_many_fields,
)
from panelvar._files.prices.date_parts import with_joined_dates
from panelvar._files.prices.header import Head, find_head, is_date_name
from panelvar._files.prices.layout import (
    TableLayout,
    ValueColumn,
    field_rank,
    infer_layout,
    is_adjusted_close,
    might_name_assets,
    no_value_column,
)
from panelvar._files.prices.pieces import Conflict, FieldCells, Piece, from_long, from_wide, joined
from panelvar._files.prices.selecting import kept_rows, numbered_table, wanted_cells
from panelvar._files.prices.transposed import read_transposed
from panelvar._files.vocabulary import (
    FACTOR_NAMES,
    SIGNED_BAR_NAMES,
    SIGNED_PRICE_NAMES,
    TOTAL_NAMES,
    field_key,
    key,
)
from panelvar._types import Bools, Floats


def read_grid(grid: Grid, request: Request) -> Piece:
    if number := request.options.get("table_number"):
        grid = numbered_table(grid, number)
    if request.options.get("date_column") is None and (dated := with_joined_dates(grid)):
        grid, request = dated, request.with_options({"date_order": "ymd"})
    head = find_head(grid, request)
    if not head.date_columns:
        return read_transposed(head, request)
    layout = infer_layout(head, request)
    filters = wanted_cells(head, request.options)
    layout.choices = [c for c in layout.choices if c.column not in filters] or layout.choices
    try:
        piece = _read(head, layout, request)
        if layout.fallback and np.isnan(piece.values).all():
            piece = _read(head, replace(layout, choices=[layout.fallback]), request)
            piece.notes.append(f"{layout.choices[0].field!r} is empty")
        return piece
    except Conflict as conflict:
        # Dates that repeat may mean a long table, whose column of assets has an unusual name.
        for column in layout.others if request.options.get("layout") is None else ():
            try:
                piece = _read(head, layout.as_long(column), request)
            except Conflict:
                continue
            counts = np.isfinite(piece.values).sum(axis=1)
            if np.median(counts) >= max(0.1 * len(piece.days), min(3, len(piece.days))):
                return piece
        raise conflict from None


def _read(head: Head, layout: TableLayout, request: Request) -> Piece:
    counts = Counter(choice.asset for choice in layout.choices if choice.asset)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"{head.grid.name} has more than one column for {some_of(repeated)}")
    groups = _by_date_column(head, layout.choices)
    if layout.header and len(groups) > 1:
        _check_date_names(head, [layout.header.at(column) for column in groups])
    named = _named_width(head, layout)
    width = max(head.width, named)
    spare = range(named, width) if head.grid.separator else range(0)
    wanted = {
        *groups,
        *(c.column for c in layout.choices),
        layout.asset_column,
        layout.field_column,
    }
    # These come as text, so that a bad cell among them cannot change how the prices are parsed.
    others = _other_fields(layout, layout.choices, request)
    factors = _factor_columns(layout, request)
    wanted |= {*(other.column for other in others), *factors, *wanted_cells(head, request.options)}
    columns = sorted({column for column in wanted if column is not None} | set(spare))
    as_text = {*groups, *spare, layout.asset_column}
    numeric = [choice.column for choice in layout.choices if choice.column not in as_text]
    dates = [column for column in groups if column != layout.asset_column]
    plain = plain_types(head, numeric, dates, request)
    body = head.grid.body(head.sample[0].line, width, columns, plain)
    notes = [head.grid.description]
    pieces = []
    for date_column, choices in groups.items():
        rows = _dated_rows(head, body, layout, choices, date_column, request, notes)
        check_widths(head, body, rows.is_data, named)
        _check_spare(head, body, rows.is_data, spare, named)
        if request.options.get("keep_where"):
            rows = rows.only(kept_rows(head, body, request.options, rows.is_data)[rows.is_data])
        try:
            read = _wide if layout.asset_column is None and layout.field_column is None else _long
            pieces.append(read(rows, layout, choices, request, notes))
        except Conflict as conflict:
            hint = ""
            if rows.has_times:
                hint = "; these look like times within a day, so keep each day's last"
            elif layout.asset_column is None and len(set(rows.days)) < 0.6 * len(rows.days):
                hint = f". If a column names the assets, say which with {option('asset_column')}"
            elif layout.asset_column is not None:
                hint = _how_rows_differ(rows, layout, layout.asset_column, width)
            raise Conflict(f"{conflict}{hint}") from None
    _warn_of_factors(head, body, layout, factors)
    return replace(joined(pieces), notes=list(dict.fromkeys(notes)))


def _factor_columns(layout: TableLayout, request: Request) -> list[int]:
    """The columns of adjustment factors that stand beside a price as it was quoted."""
    quoted = {choice.asset for choice in layout.choices if not is_adjusted_close(choice.field)}
    factors = [c for c in layout.fields if c.asset in quoted and field_key(c.field) in FACTOR_NAMES]
    return [] if request.returns else [factor.column for factor in factors]


def _warn_of_factors(head: Head, body: Body, layout: TableLayout, columns: list[int]) -> None:
    for column in columns:
        cells = filter(is_number, labels(body.columns[column])[0])
        if not all(re.fullmatch(r"[01]([.,]0*)?", cell) for cell in cells):
            message = (
                f"{head.grid.name}: the adjustment factor {layout.label(column)} is not applied, "
                "since some vendors multiply by it and others divide. Unless the prices are "
                "adjusted already, a split will pass for a jump: apply it yourself, or give the "
                "splits to --events (adjust_prices in Python)"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
            return


def _how_rows_differ(rows: "_Rows", layout: TableLayout, asset_column: int, width: int) -> str:
    """Name the simplest column that tells apart the rows of one asset and date, if any does."""
    head, header = rows.head, layout.header
    columns = [c for c in range(min(width, 40)) if header and might_name_assets(head, header, c)]
    columns = [column for column in columns if column not in rows.body.columns]
    if not columns:
        return ""
    body = head.grid.body(head.sample[0].line, width, columns)
    is_data = np.isin(body.lines, rows.body.lines[rows.is_data])
    cells = labels(rows.column(asset_column))[1].astype(np.int64) * 2**20 + rows.days
    found = []
    for column in columns:
        names, codes = labels(body.columns[column].filter(is_data))
        count = len(np.unique(cells * len(names) + codes))
        if count > len(np.unique(cells)):
            found.append((len(names), -count, column, names))
    if not found:
        return ""
    *_, column, names = min(found)
    return (
        f". The rows differ under {layout.label(column)} ({some_of(names)}): choose among them "
        f"with {option('keep_where', 'COLUMN=CELL')}"
    )


def _named_width(head: Head, layout: TableLayout) -> int:
    if layout.header is None:
        return head.width if head.cells(head.width - 1) else head.width - 1
    named = [column for column in range(len(layout.header.cells)) if layout.header.at(column)]
    chosen = [choice.column for choice in layout.choices if choice.asset != ""]
    return max(*named, *chosen, *head.date_columns) + 1


def _check_spare(head: Head, body: Body, is_data: Bools, spare: range, named: int) -> None:
    """Past the header's last name a remark may stand, but a number has slipped there."""
    for column in spare:
        cells = body.columns[column]
        for row in np.flatnonzero(cells.is_valid().to_numpy() & is_data).tolist():
            if is_number(cells[row].as_py().strip()):
                raise too_many_fields(head, body, row, column + 1, named)


def _by_date_column(head: Head, choices: list[ValueColumn]) -> dict[int, list[ValueColumn]]:
    """Assets side by side may each have dates of their own, on the left or on the right."""
    dates = sorted(head.date_columns)
    if len(dates) > 1:
        for shift in (-1, 0):
            owners = np.searchsorted(dates, [choice.column for choice in choices]) + shift
            if len(set(owners)) > 1 and owners.min() >= 0 and owners.max() < len(dates):
                groups: dict[int, list[ValueColumn]] = {}
                for choice, owner in zip(choices, owners, strict=True):
                    groups.setdefault(dates[owner], []).append(choice)
                return groups
    return {head.date_columns[0]: choices}


def _check_date_names(head: Head, names: list[str]) -> None:
    """Beside a column Date, one named Updated or Expiry need not date the values next to it."""
    has_word = [any(map(is_date_name, re.split(r"[\W\d_]+", name))) for name in names if name]
    if any(has_word) and not all(has_word):
        raise InputError(
            f"{head.grid.name} has dates under {some_of([repr(name) for name in names])}. Name the "
            f"column of trading dates with {option('date_column')}"
        )


@dataclass
class _Rows:
    """The rows of data in a body."""

    head: Head
    body: Body
    is_data: Bools
    days: Any
    has_times: bool

    def column(self, column: int) -> Column:
        cells = self.body.columns[column]
        return cells if len(self.days) == len(cells) else cells.filter(self.is_data)

    def where(self, row: int) -> str:
        return self.head.grid.where(self.body.lines[self.is_data][row])

    def only(self, keep: Bools) -> "_Rows":
        is_data = self.is_data.copy()
        is_data[self.is_data] = keep
        return replace(self, is_data=is_data, days=self.days[keep])


def _dated_rows(
    head: Head,
    body: Body,
    layout: TableLayout,
    choices: list[ValueColumn],
    column: int,
    request: Request,
    notes: list[str],
) -> _Rows:
    dates = parse_dates(
        body.columns[column], request.options, lambda row: head.grid.where(body.lines[row])
    )
    is_data = dates.days != NO_DATE
    days = dates.days
    if not is_data.all():
        columns = [choice.column for choice in choices]
        columns += [] if layout.asset_column is None else [layout.asset_column]
        screen_undated(head, body, days, column, columns, request, notes)
        days = days[is_data]
    if not len(days):
        raise InputError(f"{head.grid.name} has no real date under {layout.label(column)}")
    if len(head.date_columns) > 1 and len(choices) == len(layout.choices):
        notes.append(f"dates from {layout.label(column)}")
    notes += [f"dates {ORDER_NAMES[dates.order]}"] if dates.order else []
    return _Rows(head, body, is_data, days, dates.has_times)


def _wide(
    rows: _Rows, layout: TableLayout, choices: list[ValueColumn], request: Request, notes: list[str]
) -> Piece:
    grid = rows.head.grid
    names = [clean_text(grid.stem) if c.asset is None else c.asset for c in choices]
    columns = [rows.column(choice.column) for choice in choices]

    def where(column: int, row: int) -> str:
        name = names[column] or layout.label(choices[column].column)
        return f"{rows.where(row)} ({name} on {show_day(rows.days[row])})"

    parsed = parse_values(rows.head, columns, request, where)
    is_text = text_columns(parsed)
    if is_text.any() and not is_text.all() and parsed.unreadable is not None:
        parsed.unreadable[is_text] = False
    absolute = np.array([[request.is_absolute(name)] for name in names])
    values = checked_values(parsed, columns, request, where, absolute)
    for name, choice, row in zip(names, choices, values, strict=True):
        if not name and not np.isnan(row).all():
            raise InputError(f"{grid.name}: column {choice.column + 1} has numbers, but no name")
    if is_text.any() or not all(names):
        kept = np.flatnonzero(~is_text & np.array(list(map(bool, names))))
        names, values, absolute = [names[number] for number in kept], values[kept], absolute[kept]
        left_out = [layout.label(choices[number].column) for number in np.flatnonzero(is_text)]
        choices = [choices[number] for number in kept]
    fields = [choice.field for choice in choices]
    values = _by_field(values, fields, parsed.percent, absolute, request, notes)
    piece = from_wide(grid.name, names, rows.days, values, rows.where)
    if is_text.any():
        message = f"{grid.name}: passed over columns that hold only text: {some_of(left_out)}"
        warnings.warn(message, DataWarning, stacklevel=2)
    if not any(fields):
        notes.append("a column for each asset")
        if request.options.get("layout") is None and not request.returns and not absolute.any():
            refuse_unknown_fields(grid.name, names, values)
    if parsed.decimal == ",":
        notes.append("decimal comma")
    piece.is_named_by_file = any(choice.asset is None for choice in choices)
    if request.bars:
        context = field_context(rows.head, parsed, request)
        for other, field in _other_fields(layout, choices, request).items():
            owner = [clean_text(grid.stem) if other.asset is None else other.asset]
            assets = np.zeros(len(rows.days), np.int32)
            piece.other_fields += [_cells(rows, other, field, owner, assets, context, request)]
    return piece


def _long(
    rows: _Rows, layout: TableLayout, choices: list[ValueColumn], request: Request, notes: list[str]
) -> Piece:
    grid, field = rows.head.grid, choices[0].field
    if layout.field_column is not None:
        return _by_rows_of_fields(rows, layout, layout.field_column, request, notes)
    if layout.asset_column is None:
        return _wide(rows, layout, choices, request, notes)
    names, assets = labels(rows.column(layout.asset_column))
    if key(names[assets[-1]]) in TOTAL_NAMES and np.count_nonzero(assets == assets[-1]) == 1 < len(
        assets
    ) / len(names):
        notes.append(f"passed over the total in {rows.where(-1).rpartition(', ')[2]}")
        rows = rows.only(assets != assets[-1])
        names, assets = labels(rows.column(layout.asset_column))
    column = rows.column(choices[0].column)

    def where(_: int, row: int) -> str:
        return f"{rows.where(row)} ({names[assets[row]]} on {show_day(rows.days[row])})"

    parsed = parse_values(rows.head, [column], request, where)
    declared = np.array([request.is_absolute(name) for name in names])
    absolute = declared[assets] if declared.any() else np.zeros(1, bool)
    values = checked_values(parsed, [column], request, where, absolute)
    values = _by_field(values, [field], parsed.percent, absolute, request, notes)[0]
    if "" in names and (unnamed := (assets == names.index("")) & ~np.isnan(values)).any():
        raise InputError(
            f"{rows.where(int(unnamed.argmax()))} has no name under "
            f"{layout.label(layout.asset_column)}. If another column names every asset, choose it "
            f"with {option('asset_column')}"
        )
    piece = from_long(grid.name, names, assets, rows.days, values, rows.where)
    if "" in names:
        piece.values = np.delete(piece.values, names.index(""), axis=0)
        piece.names = [name for name in names if name]
    for other, name in _other_fields(layout, choices, request).items():
        context = field_context(rows.head, parsed, request)
        piece.other_fields += [_cells(rows, other, name, names, assets, context, request)]
    notes.append(f"assets named by {layout.label(layout.asset_column)}")
    if parsed.decimal == ",":
        notes.append("decimal comma")
    return piece


def _by_rows_of_fields(
    rows: _Rows, layout: TableLayout, column: int, request: Request, notes: list[str]
) -> Piece:
    """A long table with a row for each field, which `column` names."""
    fields, codes = labels(rows.column(column))
    ranks = {n: r for n, name in enumerate(fields) if (r := field_rank(name, request)) is not None}
    if not ranks:
        raise no_value_column(rows.head.grid.name, fields, request)
    best = min(ranks, key=ranks.__getitem__)
    value = replace(layout.choices[0], field=show(fields[best]))
    plain = replace(layout, field_column=None, fields=())
    piece = _long(rows.only(codes == best), plain, [value], request, notes)
    for code, field in bar_fields(dict(enumerate(fields)), value.field, request).items():
        own = rows.only(codes == code)
        names, assets = piece.names, np.zeros(len(own.days), np.int32)
        if layout.asset_column is not None:
            names, assets = labels(own.column(layout.asset_column))
        prices = Numbers(piece.values, decimal="," if "decimal comma" in notes else ".")
        context, other = (
            field_context(rows.head, prices, request),
            replace(value, field=fields[code]),
        )
        piece.other_fields += [_cells(own, other, field, names, assets, context, request)]
    return piece


def _other_fields(
    layout: TableLayout, choices: list[ValueColumn], request: Request
) -> dict[ValueColumn, str]:
    """The columns that hold the rest of the chosen assets' bars, and the field of each."""
    if not request.bars:
        return {}
    by_asset: dict[str | None, dict[ValueColumn, str]] = {}
    for column in layout.fields:
        if column.column != layout.asset_column:
            by_asset.setdefault(column.asset, {})[column] = column.field
    return {
        column: field
        for choice in choices
        for column, field in bar_fields(
            by_asset.get(choice.asset, {}), choice.field, request
        ).items()
        if column.column != choice.column
    }


def _cells(
    rows: _Rows,
    column: ValueColumn,
    field: str,
    names: list[str],
    assets: Any,
    context: Context,
    request: Request,
) -> FieldCells:
    def where(row: int) -> str:
        return f"{rows.where(row)} ({names[assets[row]]} on {show_day(rows.days[row])})"

    values = field_values(rows.column(column.column), field, column.field, context, where)
    if field_key(column.field) in SIGNED_BAR_NAMES:
        absolute = np.array([request.is_absolute(name) for name in names])[assets]
        values = np.where(absolute, values, np.abs(values))
    return FieldCells(field, names, assets, rows.days, values)


def _by_field(
    values: Floats,
    fields: list[str],
    percent: Bools | None,
    absolute: Bools,
    request: Request,
    notes: list[str],
) -> Floats:
    """Apply what a field's name says about its values, and note the choice."""
    for field in filter(None, dict.fromkeys(fields)):
        chosen = np.array([[name == field] for name in fields]) & ~absolute
        notes.append(f"{request.what} from {field!r}")
        is_signed = not request.returns and field_key(field) in SIGNED_PRICE_NAMES
        if is_signed and (chosen & (values < 0)).any():
            np.abs(values, out=values, where=chosen)
            notes.append(f"a negative {field} is a bid/ask midpoint, and its size was taken")
        is_percent = request.returns and "%" in field and percent is None and not request.percent
        if is_percent and chosen.any():
            np.divide(values, 100, out=values, where=chosen)
            notes.append("in per cent, as the header says")
    return values
