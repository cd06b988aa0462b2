"""Read one grid as a panel, by the layout that its head suggests."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelvar._errors import InputError, some_of, warn
from panelvar._files.cells.clocks import parse_clock, zone_in
from panelvar._files.cells.dates import (
    NO_DATE,
    ORDER_NAMES,
    Dates,
    Timing,
    parse_dates,
    timing_columns,
    timing_of,
)
from panelvar._files.cells.numbers import DecimalHints, Numbers, is_number
from panelvar._files.cells.text import Column, clean_text, in_quotes, labels, text_column
from panelvar._files.containers.grid import ENCODED_TEXT, Body, Grid, Row
from panelvar._files.finder import numbered_table
from panelvar._files.options import Request, option
from panelvar._files.prices.header import Head, find_head, is_date_name, with_joined_dates
from panelvar._files.prices.layout import (
    TableLayout,
    ValueColumn,
    bar_fields,
    field_rank,
    infer_layout,
    is_adjusted_close,
    might_name_assets,
    no_value_column,
    unadjusted,
)
from panelvar._files.prices.panels import VALUES, Conflict, Observations, Panel, joined
from panelvar._files.prices.rows import Cells, Rows, screen_undated
from panelvar._files.prices.values import (
    bar_hints,
    bar_values,
    checked_values,
    parse_cells,
    plain_types,
    refuse_unknown_fields,
    text_columns,
)
from panelvar._files.totals import find_totals, is_named_as_total
from panelvar._files.vocabulary import ASSET_RANKS, FACTOR_NAMES, field_key
from panelvar._types import Floats

_LEADING = 40


@dataclass
class Decisions:
    """What was chosen in reading one table.

    Attributes:
        notes: A phrase for each choice. They are for the user, and no code reads them.
        date_orders: The orders of day, month and year, where the spelling left them open.
        is_named_after_file: Whether the table's one asset has no name but the file's.
    """

    notes: list[str]
    date_orders: list[str]
    is_named_after_file: bool = False


def read_grid(grid: Grid, request: Request) -> tuple[Panel, Decisions]:
    """Return a grid's panel, and what was chosen in reading it."""
    if number := request.options.get("table_number"):
        grid = numbered_table(grid, number)
    if "date_column" not in request.options and (dated := with_joined_dates(grid)):
        grid, request = dated, request.with_options({"date_order": "ymd"})
    return GridReader(find_head(grid, request), request).read()


class GridReader:
    """Reads the table below one head, and keeps its `decisions`.

    Every layout takes the same steps: from the body to its `Rows` of data, from those to the
    `Cells` of each field, from the cells to `Observations`, and from those to a `Panel`.
    """

    def __init__(self, head: Head, request: Request) -> None:
        self.head, self.grid, self.request, self.options = head, head.grid, request, request.options
        self.decisions = Decisions([], [])
        self._text_columns: list[str] = []
        self._has_times = self._has_decimal_comma = False
        wanted = (self.options.get("keep_where") or {}).items()
        self._wanted = {head.named_column(name, "rows to keep"): cells for name, cells in wanted}

    def read(self) -> tuple[Panel, Decisions]:
        panel = self._read_dates_down() if self.head.date_columns else self._read_transposed()
        self.decisions.notes.insert(0, self.grid.description)  # the encoding may show only now
        if self._has_decimal_comma:
            self._note("decimal comma")
        return panel, self.decisions

    def _read_dates_down(self) -> Panel:
        """Read a table by its layout. Where dates repeat, it is tried as a long table too."""
        layout = infer_layout(self.head, self.request)
        unfiltered = [c for c in layout.value_columns if c.column not in self._wanted]
        layout.value_columns = unfiltered or layout.value_columns
        try:
            panel = self._read_by(layout)
            if layout.fallback and panel.fields[VALUES].is_empty:
                panel = self._read_by(replace(layout, value_columns=[layout.fallback]))
                self._note(f"{layout.value_columns[0].field!r} is empty")
            return panel
        except Conflict:
            if "layout" not in self.options and (long := self._read_as_long(layout)):
                return long
            raise

    def _read_as_long(self, layout: TableLayout) -> Panel | None:
        """Try whether the dates repeat because a column with an unusual header names assets."""
        for column in layout.asset_candidates:
            try:
                panel = self._read_by(layout.as_long(column))
            except Conflict:
                continue
            counts = [np.isfinite(span).sum() for span in panel.fields[VALUES].spans()]
            dates = len(panel.days)
            if np.median(counts) >= max(0.1 * dates, min(3, dates)):
                return panel
        return None

    def _read_by(self, layout: TableLayout) -> Panel:
        self.decisions = Decisions([], [])  # those of an earlier try do not count
        self._text_columns = []
        panels = []
        for rows, value_columns in self._dated_rows(layout):
            try:
                panels.append(self._panel(rows, layout, value_columns))
            except Conflict as conflict:
                raise Conflict(f"{conflict}{self._why_dates_repeat(rows, layout)}") from None
        if shown := some_of(self._text_columns):
            warn(f"{self.grid.name}: passed over columns that hold only text: {shown}")
        self._warn_of_factors(rows.body, layout)
        return joined(panels)

    # From the body to rows and cells

    def _dated_rows(self, layout: TableLayout) -> Iterator[tuple[Rows, list[ValueColumn]]]:
        """Give the rows of data under each column of dates, and the columns that it dates."""
        counts = Counter(chosen.asset for chosen in layout.value_columns if chosen.asset)
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise InputError(f"{self.grid.name} has more than one column for {some_of(repeated)}")
        groups = _by_date_column(self.head, layout.value_columns)
        if layout.header and len(groups) > 1:
            _check_date_names(self.head, [layout.header.at(column) for column in groups])
        named = _named_width(self.head, layout)
        spare = range(named, self.head.width) if self.grid.separator else range(0)
        body = self._body(layout, list(groups), spare)
        for date_column, value_columns in groups.items():
            rows = self._rows_with_dates(body, layout, date_column, value_columns)
            rows.check_widths(named, spare)
            if len(self.head.date_columns) > 1 and len(groups) == 1:
                self._note(f"dates from {layout.label(date_column)}")
            yield rows.matching(self._wanted), value_columns

    def _body(self, layout: TableLayout, dates: list[int], spare: range) -> Body:
        """Load the columns that the layout needs, and no others."""
        chosen = [value_column.column for value_column in layout.value_columns]
        # These come as text, so that a bad cell among them cannot change how the prices are parsed.
        others = [other.column for other in self._bar_columns(layout, layout.value_columns)]
        others += [*self._factor_columns(layout), *self._wanted, *spare]
        beside = layout.asset_column, layout.field_column, *self._timing_columns(layout)
        others += [column for column in beside if column is not None]
        as_text = {*dates, *spare, layout.asset_column}
        plain = plain_types(
            self.head,
            [column for column in chosen if column not in as_text],
            [column for column in dates if column != layout.asset_column],
            self.options,
        )
        if self.grid.has_schema and layout.asset_column is not None:
            plain[layout.asset_column] = ENCODED_TEXT
        columns = sorted({*dates, *chosen, *others})
        return self.grid.body(self.head.sample[0].line, self._width(layout), columns, plain)

    def _width(self, layout: TableLayout) -> int:
        return max(self.head.width, _named_width(self.head, layout))

    def _rows_with_dates(
        self, body: Body, layout: TableLayout, date_column: int, value_columns: list[ValueColumn]
    ) -> Rows:
        """Return the rows that have a date in one column, and account for the others."""
        header = layout.header or Row(0, [])
        timing = timing_of(body.columns, header.at, date_column, *self._timing_columns(layout))
        cells = body.columns[date_column]
        dates = self._dates(cells, lambda row: self.grid.where(body.lines[row]), timing)
        is_data = dates.days != NO_DATE
        rows = Rows(self.grid, body, is_data, dates.days, layout.asset_column)
        if not is_data.all():
            rows.days = dates.days[is_data]
            columns = [date_column, *(chosen.column for chosen in value_columns)]
            columns += [] if layout.asset_column is None else [layout.asset_column]
            drops = self.options.get("drop_unreadable", False)
            if footers := screen_undated(rows, self.head.above, columns, drop_unreadable=drops):
                self._note(f"passed over the footer: {some_of(footers, 3)}")
        if not is_data.any():
            raise InputError(f"{self.grid.name} has no real date under {layout.label(date_column)}")
        return rows

    def _timing_columns(self, layout: TableLayout) -> tuple[int | None, int | None]:
        """Return the columns of times and of zones. Times that name no zone change no date."""
        head, header = self.head, layout.header
        if header is None:
            return None, None
        others = (c for c in range(min(head.width, _LEADING)) if c not in head.date_columns)
        headers = {column: header.at(column) for column in others}
        clocks, zones = timing_columns(headers, head.cells)
        if zones is not None and any(map(is_number, head.cells(zones))):
            zones = None  # TZ is a ticker too
        if clocks is None or zones is not None:
            return clocks, zones
        named = [zone_in(header.at(column)) for column in (clocks, *head.date_columns)]
        named += [clock.zone for clock in map(parse_clock, head.cells(clocks)) if clock]
        return (clocks if any(named) else None), None

    def _dates(
        self, cells: Column, where: Callable[[int], str], timing: Timing | None = None
    ) -> Dates:
        dates = parse_dates(cells, self.options, where, timing)
        if dates.order:
            self.decisions.date_orders.append(dates.order)
            self._note(f"dates {ORDER_NAMES[dates.order]}")
        self._has_times = dates.has_times
        return dates

    def _cells_of(self, rows: Rows, value_columns: Sequence[ValueColumn]) -> Cells:
        """Return some columns of a table whose dates run down."""
        assert rows.days is not None
        if rows.asset_column is None:
            stem = clean_text(self.grid.stem)
            names = [stem if chosen.asset is None else chosen.asset for chosen in value_columns]
            assets = np.arange(len(names))[:, None]
        else:
            names, assets = rows.assets[0], rows.assets[1][None]
        columns, fields = [c.column for c in value_columns], [c.field for c in value_columns]
        return Cells(rows, columns, fields, names, assets, rows.days[None])

    # From cells to a panel

    def _panel(self, rows: Rows, layout: TableLayout, value_columns: list[ValueColumn]) -> Panel:
        """Return the panel of some columns that share their dates, with the rest of their bars."""
        if layout.field_column is None:
            cells = self._cells_of(rows, value_columns)
            others = self._bar_columns(layout, value_columns).items()
            bars = [(field, self._cells_of(rows, [column])) for column, field in others]
        else:
            cells, bars = self._cells_by_field(rows, layout.field_column, value_columns[0])
        panel, hints = self._prices(cells, layout)
        for field in dict.fromkeys(field for field, _ in bars):
            is_volume = field in ("volume", unadjusted("volume"))
            read = partial(bar_values, hints=hints, request=self.request, is_volume=is_volume)
            own = (other for name, other in bars if name == field)
            is_beside = layout.field_column is None
            panel.add(field, [one.observations(read(one)) for one in own], is_beside=is_beside)
        if layout.asset_column is not None:
            return panel
        self.decisions.is_named_after_file = any(chosen.asset is None for chosen in value_columns)
        if not any(cells.labels):
            self._note("a column for each asset")
            is_guessed = "layout" not in self.options and not self.request.returns
            if is_guessed and not any(map(self.request.is_absolute, panel.names)):
                refuse_unknown_fields(self.grid.name, panel.names, panel.fields[VALUES].dense())
        return panel

    def _prices(self, cells: Cells, layout: TableLayout) -> tuple[Panel, DecimalHints]:
        """Return the panel of the chosen field, and how to read the other fields of its bars."""
        parsed = self._parsed(cells)
        if layout.asset_column is None:
            observed = self._assets_in_columns(cells, parsed, layout)
        else:
            label = layout.label(layout.asset_column)
            _refuse_unnamed(cells, parsed.values, label)
            observed = self._assets_in_rows(cells, parsed)
            self._note(f"assets named by {label}")
        return Panel.of(self.grid.name, [observed]), bar_hints(self.head, parsed, self.options)

    def _cells_by_field(
        self, rows: Rows, field_column: int, value: ValueColumn
    ) -> tuple[Cells, list[tuple[str, Cells]]]:
        """Split a table that has a row for each field into the price, and the rest of its bars."""
        names, codes = labels(rows.column(field_column))
        ranks = {code: field_rank(name, self.request) for code, name in enumerate(names)}
        usable = {code: rank for code, rank in ranks.items() if rank is not None}
        if not usable:
            raise no_value_column(self.grid.name, names, self.request)

        def cells_of_field(code: int) -> Cells:
            return self._cells_of(rows.only(codes == code), [replace(value, field=names[code])])

        best = min(usable, key=usable.__getitem__)
        others = bar_fields(dict(enumerate(names)), names[best], self.request)
        return cells_of_field(best), [(field, cells_of_field(c)) for c, field in others.items()]

    def _bar_columns(
        self, layout: TableLayout, value_columns: list[ValueColumn]
    ) -> dict[ValueColumn, str]:
        """Return the columns that hold the rest of the chosen assets' bars, with their fields."""
        if not self.request.bars:
            return {}
        by_asset: dict[str | None, dict[ValueColumn, str]] = {}
        for column in layout.fields:
            if column.column != layout.asset_column:
                by_asset.setdefault(column.asset, {})[column] = column.field
        found: dict[ValueColumn, str] = {}
        for chosen in value_columns:
            own = bar_fields(by_asset.get(chosen.asset, {}), chosen.field, self.request)
            found |= {other: field for other, field in own.items() if other.column != chosen.column}
        return found

    def _parsed(self, cells: Cells) -> Numbers:
        parsed = parse_cells(cells, self.head, self.options)
        self._has_decimal_comma |= parsed.decimal == ","
        return parsed

    def _assets_in_columns(
        self, cells: Cells, parsed: Numbers, layout: TableLayout
    ) -> Observations:
        """Return the values of a wide table, without its columns of text."""
        is_text = text_columns(parsed)
        if parsed.unreadable is not None and not is_text.all():
            parsed.unreadable[is_text] = False
        values = checked_values(cells, parsed, self.request, self.decisions.notes)
        for column, name, own in zip(cells.columns, cells.names, values, strict=True):
            if not name and not np.isnan(own).all():
                raise InputError(f"{self.grid.name}: column {column + 1} has numbers, but no name")
        self._text_columns += [layout.label(cells.columns[n]) for n in np.flatnonzero(is_text)]
        names = ["" if text else name for name, text in zip(cells.names, is_text, strict=True)]
        return replace(cells.observations(values), names=names)

    def _assets_in_rows(self, cells: Cells, parsed: Numbers) -> Observations:
        """Return the values of a long or a transposed table, without its totals."""
        values = checked_values(cells, parsed, self.request, self.decisions.notes)
        totals = _total_rows(cells.rows, values)
        if not len(totals):
            return cells.observations(values)
        lines = [cells.rows.line(row) for row in totals]
        self._note(f"passed over the total in line {some_of(lines, 3)}")
        is_kept = ~np.isin(np.arange(values.shape[1]), totals)
        rows = cells.rows.only(is_kept)
        days = cells.days if rows.days is None else rows.days[None]
        rest = replace(
            cells, rows=rows, names=rows.assets[0], assets=rows.assets[1][None], days=days
        )
        return rest.observations(values[:, is_kept])

    # Dates across the top

    def _read_transposed(self) -> Panel:
        header, width = self.head.above[-1], self.head.width
        names, where = [header.at(column) for column in range(width)], self.grid.where(header.line)
        days = self._dates(text_column(names), lambda _: where).days
        dated, undated = (
            np.flatnonzero(mask).tolist() for mask in (days != NO_DATE, days == NO_DATE)
        )
        for column in undated:
            if column > dated[0] and names[column][:1].isdigit():
                raise InputError(f"{where}: {in_quotes(names[column])} is not a date")
        if (asked := self.options.get("asset_column")) is not None:
            column = self.head.named_column(asked, "assets")
            undated = [column] if column in undated else []
        if not undated:
            raise InputError(
                f"{self.grid.name} has dates across the top, but no column of names; see "
                f"{option('asset_column')} and {option('layout')}"
            )
        asset_column = min(undated, key=lambda c: ASSET_RANKS.get(field_key(names[c]), np.inf))
        rows = self._rows_of_assets(asset_column, dated)
        assets, codes = rows.assets
        cells = Cells(rows, dated, [""] * len(dated), assets, codes[None], days[dated, None])
        observed = self._assets_in_rows(cells, self._parsed(cells))
        observed.where = lambda _: where  # only there can a date repeat
        self._note("a row for each asset")
        return Panel.of(self.grid.name, [observed])

    def _rows_of_assets(self, asset_column: int, columns: list[int]) -> Rows:
        """Return the rows of a transposed table, each of which must have a name of its own."""
        loaded = sorted({asset_column, *columns, *self._wanted})
        body = self.grid.body(self.head.sample[0].line, self.head.width, loaded)
        has_values = np.any([body.columns[c].is_valid().to_numpy() for c in columns], axis=0)
        rows = Rows(self.grid, body, has_values, None, asset_column)
        rows.check_widths(max(columns) + 1)
        # A name alone is an asset without values, unless it stands below them all, as a footer.
        known, codes = labels(body.columns[asset_column])
        is_named = np.array([bool(name) for name in known], bool)[codes]
        is_above_last = np.arange(len(codes)) < np.flatnonzero(has_values).max(initial=0)
        rows = replace(rows, is_data=has_values | (is_named & is_above_last)).matching(self._wanted)
        names, assets = rows.assets
        if "" in names:
            row = int((assets == names.index("")).argmax())
            raise InputError(f"{rows.where(row)} has values, but no name")
        if repeated := [names[asset] for asset in np.flatnonzero(np.bincount(assets) > 1)]:
            raise InputError(f"{self.grid.name} has more than one row for {some_of(repeated)}")
        return rows

    # What to tell the user

    def _note(self, phrase: str) -> None:
        self.decisions.notes.append(phrase)

    def _factor_columns(self, layout: TableLayout) -> list[int]:
        """Return the columns of adjustment factors that stand beside a price as it was quoted."""
        if self.request.returns:
            return []
        as_quoted = {c.asset for c in layout.value_columns if not is_adjusted_close(c.field)}
        beside = [column for column in layout.fields if column.asset in as_quoted]
        return [other.column for other in beside if field_key(other.field) in FACTOR_NAMES]

    def _warn_of_factors(self, body: Body, layout: TableLayout) -> None:
        for column in self._factor_columns(layout):
            cells = filter(is_number, labels(body.columns[column])[0])
            if not all(re.fullmatch(r"[01]([.,]0*)?", cell) for cell in cells):
                warn(
                    f"{self.grid.name}: the adjustment factor {layout.label(column)} is not "
                    "applied, since some vendors multiply by it and others divide. Unless the "
                    "prices are adjusted already, a split will pass for a jump: apply it yourself, "
                    "or give the splits to --events (adjust_prices in Python)"
                )
                return

    def _why_dates_repeat(self, rows: Rows, layout: TableLayout) -> str:
        """Return the end of the message for two values on one date, if the cause can be guessed."""
        assert rows.days is not None
        if self._has_times:
            return "; these look like times within a day, so keep each day's last"
        if layout.asset_column is not None:
            return self._how_rows_differ(rows, layout)
        if len(set(rows.days)) < 0.6 * len(rows.days):
            return f". If a column names the assets, say which with {option('asset_column')}"
        return ""

    def _how_rows_differ(self, rows: Rows, layout: TableLayout) -> str:
        """Name the simplest column that tells apart the rows of one asset and date, if any does."""
        assert rows.days is not None
        head, header, width = self.head, layout.header, self._width(layout)
        unread = [
            column for column in range(min(width, _LEADING)) if column not in rows.body.columns
        ]
        columns = [c for c in unread if header and might_name_assets(head, header, c)]
        if not columns:
            return ""
        body = self.grid.body(head.sample[0].line, width, columns)
        is_data = np.isin(body.lines, rows.body.lines[rows.is_data])
        cells = rows.assets[1].astype(np.int64) * 2**20 + rows.days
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


def _refuse_unnamed(cells: Cells, values: Floats, label: str) -> None:
    """Refuse a row of a long table that has a value, and no name in the column `label`."""
    if "" not in cells.names:
        return
    unnamed = (cells.assets == cells.names.index("")) & ~np.isnan(values)
    if unnamed.any():
        raise InputError(
            f"{cells.rows.where(int(unnamed.argmax()))} has no name under {label}. If another "
            f"column names every asset, choose it with {option('asset_column')}"
        )


def _total_rows(rows: Rows, values: Floats) -> list[int]:
    """Return the rows of a table with a column of assets that are totals. A doubtful one stays.

    In a long table only the last row can be one, since a total of each date is a series.
    """
    names, assets = rows.assets
    named = np.array([is_named_as_total(name) for name in names])
    if rows.days is not None and named.any():
        named &= (np.bincount(assets) == 1) & (np.arange(len(names)) == assets[-1])
    if not named.any():
        return []
    totals = find_totals(
        np.array(names)[assets],
        named[assets],
        lacking=np.asarray(np.isnan(values).all(axis=0)),
        sizes=values.T,
        groups=[] if rows.days is None else [rows.days],
    )
    return list(np.flatnonzero(totals.found).tolist())


def _named_width(head: Head, layout: TableLayout) -> int:
    """Return the number of columns, up to the last that has a name or is read."""
    if layout.header is None:
        return head.width if head.cells(head.width - 1) else head.width - 1
    named = [column for column in range(len(layout.header.cells)) if layout.header.at(column)]
    chosen = [c.column for c in layout.value_columns if c.asset != ""]
    return max(*named, *chosen, *head.date_columns) + 1


def _by_date_column(head: Head, value_columns: list[ValueColumn]) -> dict[int, list[ValueColumn]]:
    """Group the columns of values by the column that dates them.

    Assets side by side may each have dates of their own, on the left or on the right.
    """
    dates = sorted(head.date_columns)
    if len(dates) > 1:
        for shift in (-1, 0):
            owners = np.searchsorted(dates, [chosen.column for chosen in value_columns]) + shift
            if len(set(owners)) > 1 and owners.min() >= 0 and owners.max() < len(dates):
                groups: dict[int, list[ValueColumn]] = {}
                for chosen, owner in zip(value_columns, owners, strict=True):
                    groups.setdefault(dates[owner], []).append(chosen)
                return groups
    return {head.date_columns[0]: value_columns}


def _check_date_names(head: Head, names: list[str]) -> None:
    """Refuse several columns of dates of which only some are headed as such.

    Beside a column Date, one named Updated or Expiry need not date the values next to it.
    """
    has_word = [any(map(is_date_name, re.split(r"[\W\d_]+", name))) for name in names if name]
    if any(has_word) and not all(has_word):
        raise InputError(
            f"{head.grid.name} has dates under {some_of([repr(name) for name in names])}. Name the "
            f"column of trading dates with {option('date_column')}"
        )
