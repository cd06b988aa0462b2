"""Infer a table's layout from its head: which columns to read, and whose values they are.

`infer_layout` asks first whether the header names fields (open, close, volume) or assets. Below
it are the ranking of fields, then the tests for columns that hold no values: names, row numbers.
"""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from panelvar._errors import InputError, some_of, warn
from panelvar._files import vocabulary as words
from panelvar._files.cells.clocks import ZONE_NAMES, is_clock_name
from panelvar._files.cells.numbers import is_missing, is_number
from panelvar._files.cells.text import clean_text, in_quotes
from panelvar._files.containers.grid import Row
from panelvar._files.options import Request, option
from panelvar._files.prices.header import (
    Head,
    heads_dates,
    is_header,
    name_at,
    names_over_fields,
    row_of_names,
    unmerged,
)
from panelvar._files.vocabulary import field_key, is_like_ticker, key

Key = TypeVar("Key")

_PRICES = words.ADJUSTED_NAMES + words.CLOSE_NAMES
_RETURNS = words.RETURN_NAMES + words.LOG_RETURN_NAMES + words.SIMPLE_RETURN_NAMES
_CERTAIN = frozenset((*_PRICES, *_RETURNS, "obsvalue")) - {"ret", "last", "slot"}
_RANKS = {
    kind: {name: rank for rank, name in reversed(list(enumerate(names)))}
    for kind, names in {
        None: _PRICES + words.VAGUE_PRICE_NAMES + words.VALUE_NAMES,
        "log": words.LOG_RETURN_NAMES + words.RETURN_NAMES + words.VALUE_NAMES,
        "simple": words.RETURN_NAMES + words.SIMPLE_RETURN_NAMES + words.VALUE_NAMES,
    }.items()
}
_JOINT = re.compile(r"[\s._:|/,-]+")


@dataclass(frozen=True)
class ValueColumn:
    """A column to read. `asset` is None where the file's name or another column names it."""

    column: int
    asset: str | None
    field: str = ""


@dataclass
class TableLayout:
    """Which columns of a table to read, and where the names of its assets and fields are."""

    value_columns: list[ValueColumn]
    header: Row | None
    asset_column: int | None = None
    field_column: int | None = None
    """In a long table with a row for each field, the column that says which it is."""
    asset_candidates: Sequence[int] = ()
    """Columns that might name the assets, should the dates turn out to repeat."""

    fallback: ValueColumn | None = None
    """The column to read if the chosen one turns out empty."""
    fields: Sequence[ValueColumn] = ()
    """Every column that is headed by a field, whether it is chosen or not."""

    def label(self, column: int) -> str:
        """Name a column for a message, by its header or else its number."""
        name = clean_text(self.header.at(column)) if self.header else ""
        return repr(name) if name else f"column {column + 1}"

    def as_long(self, asset_column: int) -> "TableLayout":
        """Return the layout with one of its columns taken for the names of the assets."""
        (value,) = [chosen for chosen in self.value_columns if chosen.column != asset_column]
        chosen = ValueColumn(value.column, None, value.field or value.asset or "")
        return replace(self, value_columns=[chosen], asset_column=asset_column, asset_candidates=[])


def infer_layout(head: Head, request: Request) -> TableLayout:
    """Work out the layout of a table whose dates run down."""
    width = max(head.width, *(len(row.cells) for row in head.above[-1:]), 0)
    columns = [column for column in range(width) if column not in head.date_columns]
    head.above[:-1] = [unmerged(head, row, columns) for row in head.above[:-1]]
    rows = [row for row in head.above if any(row.at(column) for column in columns)]
    if len(head.date_columns) > 1:
        rows = head.above
    if request.options.get("layout") != "wide" or request.options.get("value_column"):
        for row in sorted(rows, key=lambda row: (not heads_dates(head, row), -row.line)):
            if is_header(head, row, columns) and are_fields([row.at(c) for c in columns], request):
                return _layout_of_fields(head, row, columns, request)
            if heads_dates(head, row) and _asset_column(head, row, columns, request) is not None:
                break
    header = row_of_names(head, rows, columns)
    return _layout_of_assets(head, header, columns, request)


def _layout_of_fields(head: Head, header: Row, columns: list[int], request: Request) -> TableLayout:
    """Lay out a table whose header names fields.

    It holds one asset, is long, or names its assets in a row of their own.
    """
    labels = {column: clean_text(header.at(column)) for column in columns}
    ranks = {c: r for c in columns if (r := field_rank(labels[c], request)) is not None}
    if not ranks and (asked := request.options.get("value_column") or "").isdecimal():
        ranks = {head.named_column(asked, request.what): 0}
    if not ranks or not ranks.keys() <= set(columns):
        raise no_value_column(head.grid.name, list(labels.values()), request)
    best = min(ranks, key=ranks.__getitem__)
    named = [column for column in columns if labels[column]]
    repeats = len({words.key_with_unit(labels[column]) for column in named}) < len(named)
    asset_column = _asset_column(head, header, columns, request, has_fields=True)
    twins = [column for column in ranks if ranks[column] == ranks[best]]
    by_number = field_rank(labels[best], request) is None
    names = None if by_number else names_over_fields(head, header, named, ranks, repeats)
    if asset_column is None and names:
        fields = [ValueColumn(column, names[column], labels[column]) for column in named]
        return TableLayout(_best_of_each(fields, request), header, fields=fields)
    if len(twins) > 1:
        raise InputError(
            f"{head.grid.where(header.line)} has {len(twins)} columns {labels[best]!r}, and no row "
            "that gives each its own asset"
        )
    layout = TableLayout([ValueColumn(best, None, labels.get(best, ""))], header, asset_column)
    layout.fields = [ValueColumn(c, None, labels[c]) for c in named if c != asset_column]
    for column in sorted(ranks, key=ranks.__getitem__)[1:2]:
        if field_key(labels[best]) in words.ADJUSTED_NAMES:
            layout.fallback = ValueColumn(column, None, labels[column])
    if field_key(labels.get(best, "")) in words.VALUE_NAMES:
        layout.field_column = _field_column(head, header, columns)
    if asset_column is None:
        unknown = [c for c in columns if c != best and might_name_assets(head, header, c)]
        layout.asset_candidates = [column for column in unknown if column != layout.field_column]
    return layout


def _best_of_each(fields: list[ValueColumn], request: Request) -> list[ValueColumn]:
    """Return each asset's best field. Two as good both stay, and are refused later."""
    best: dict[str | None, tuple[float, ValueColumn]] = {}
    twins = []
    for column in fields:
        rank = field_rank(column.field, request)
        if rank is None:
            continue
        if column.asset not in best or rank < best[column.asset][0]:
            best[column.asset] = rank, column
        elif rank == best[column.asset][0]:
            twins.append(column)
    return [chosen for _, chosen in best.values()] + twins


def _layout_of_assets(
    head: Head, header: Row | None, columns: list[int], request: Request
) -> TableLayout:
    """Lay out a wide table, or a long one whose values go by an unknown name."""
    source = head.grid.name
    row = header or Row(0, [])
    names = {column: name_at(head, row, column) for column in columns}
    columns = [
        column
        for column in columns
        if (names[column] or head.cells(column))
        and not _is_bookkeeping(head, names[column], column)
    ]
    asset_column = _asset_column(head, row, columns, request)
    is_open = asset_column is None and "layout" not in request.options
    if is_open and (layout := _layout_of_pairs(header, {c: names[c] for c in columns}, request)):
        return layout
    if (asked := request.options.get("value_column")) is not None:
        column = head.named_column(asked, request.what)
        return TableLayout([ValueColumn(column, None, names.get(column, ""))], header, asset_column)
    numeric = [column for column in columns if column != asset_column]
    if asset_column is not None or header is None:
        numeric = [column for column in numeric if not _is_text(head, column)]
    if not numeric:
        raise InputError(f"{source} has dates, but no column of {request.what}")
    if asset_column is None and header is not None:
        if is_open and len(numeric) > 1:
            numeric = _without_volumes(source, numeric, names)
        value_columns = [ValueColumn(column, names[column]) for column in numeric]
        candidates = [c for c in numeric if len(numeric) == 2 and might_name_assets(head, row, c)]
        return TableLayout(value_columns, header, asset_candidates=candidates)
    if len(numeric) > 1 and header is None:
        raise InputError(
            f"{source} has no header to say what its {len(numeric)} columns of numbers are. Add "
            f"one, or give the number of the column of {request.what} with {option('value_column')}"
        )
    # Beside a column of assets, RET or LAST is no ticker.
    wanted = _RETURNS if request.returns else _PRICES
    known = [column for column in numeric if field_key(names[column]) in wanted]
    if len(known) == 1 and field_rank(names[known[0]], request) is not None:
        numeric = known
    if len(numeric) > 1:
        raise no_value_column(source, [names[column] for column in numeric], request)
    return TableLayout([ValueColumn(numeric[0], None, names[numeric[0]])], header, asset_column)


def _layout_of_pairs(
    header: Row | None, names: dict[int, str], request: Request
) -> TableLayout | None:
    """Lay out a table whose headers join an asset and a field, or return None if they do not."""
    pairs = _split_labels(list(names.values()), request)
    if pairs is None:
        return None
    fields = [ValueColumn(column, *pair) for column, pair in zip(names, pairs, strict=True)]
    chosen = _best_of_each(fields, request)
    if not chosen:
        return None
    if len(chosen) == 1:  # a plain Volume is that of the one asset
        fields = [
            ValueColumn(c.column, chosen[0].asset, c.asset or "")
            if not c.field and field_key(c.asset or "") in words.NEVER_ASSET_NAMES
            else c
            for c in fields
        ]
    # A header with no field is an asset of its own, unless it is an unknown field of another.
    owners = tuple(f"{c.asset}{joint}" for c in chosen for joint in " ._:|")
    chosen += [c for c in fields if c.asset and not c.field and not c.asset.startswith(owners)]
    return TableLayout(chosen, header, fields=fields)


def _without_volumes(source: str, columns: list[int], names: dict[int, str]) -> list[int]:
    volumes = [column for column in columns if field_key(names[column]) in words.NEVER_ASSET_NAMES]
    if volumes:
        shown = some_of([repr(names[column]) for column in volumes])
        warn(f"{source}: passed over {shown}; to read as assets, use {option('layout', 'wide')}")
    return [column for column in columns if column not in volumes] or columns


def field_rank(label: str, request: Request) -> float | None:
    """Rank a label as the field that was asked for: lower is better, and None is something else."""
    if (asked := request.options.get("value_column")) is not None:
        if clean_text(label) == clean_text(asked):
            return 0
        return 1 if key(label) and key(label) == key(asked) else None
    rank = _RANKS[request.returns].get(field_key(label))
    if not request.returns and _is_spelled_as_adjusted(key(label)):
        return min(len(words.ADJUSTED_NAMES) - 0.5, len(_PRICES) if rank is None else rank)
    # Of `Return` and `Return %`, the one in the unit that was asked for comes first.
    return None if rank is None else rank + 0.25 * (("%" in label) != request.percent)


def _is_asked_for(label: str, request: Request) -> bool:
    return "value_column" in request.options and field_rank(label, request) is not None


def is_adjusted_close(label: str) -> bool:
    return field_key(label) in words.ADJUSTED_NAMES or _is_spelled_as_adjusted(key(label))


def _is_spelled_as_adjusted(name: str) -> bool:
    is_adjusted = re.search(r"(?<!un)(?<!non)(?<!not)(adj|ajust)", name) and "factor" not in name
    return bool(is_adjusted and re.search("close|closing", name))


def are_fields(labels: list[str], request: Request) -> bool:
    """Whether a header names fields rather than assets. LOW, OPEN and PX are tickers too."""
    labels = [label for label in labels if label]
    if any(_is_asked_for(label, request) for label in labels):
        return True
    keys = [field_key(label) for label in labels]
    if {"o", "h", "l", "c"} <= set(keys):
        return True
    known = sum(name in words.KNOWN_NAMES and len(name) > 1 for name in keys)
    if certain := [label for label, name in zip(labels, keys, strict=True) if name in _CERTAIN]:
        return len(labels) <= 30 or known > len(labels) / 4 or not certain[0].isupper()
    if known <= len(labels) / 2 or words.FIELD_NAMES.isdisjoint(keys):
        return False
    return {"open", "high", "low"} <= set(keys) or not all(map(is_like_ticker, labels))


def _split_labels(labels: list[str], request: Request) -> list[tuple[str, str]] | None:
    """Split headers such as AAPL.Close or Close_AAPL into asset and field, or return None."""
    probes = [label for label in labels if label][:12]
    for field_last in (True, False):
        if sum(bool(_split(label, field_last, request)[1]) for label in probes) <= len(probes) / 2:
            continue
        pairs = [_split(label, field_last, request) for label in labels]
        fields = {field_key(field) for _, field in pairs if field}
        assets = [asset for asset, field in pairs if field]
        # "Gold Price" and "Oil Price" are best left as the names they are.
        is_telling = len(set(assets)) < len(assets) or any("close" in name for name in fields)
        if is_telling and (fields & _CERTAIN or request.options.get("value_column")):
            return pairs
    return None


def _split(label: str, field_last: bool, request: Request) -> tuple[str, str]:
    """Split one header into asset and field. The field is "" if it has none."""
    text = re.sub(r"^\('(.*)', ?'(.*)'\)$", r"\1|\2", label)
    text = re.sub(r"^(.*\S) ?\((\D+)\)$", r"\1|\2", text) if text.count("(") == 1 else text
    cuts = [(text[: joint.start()], text[joint.end() :]) for joint in _JOINT.finditer(text)]
    # The longest field first, so that Adj Close is not taken for Close.
    for asset, field in cuts if field_last else [cut[::-1] for cut in reversed(cuts)]:
        name = key(field)
        is_field = name in words.FIELD_NAMES and len(name) > 2
        if asset and (is_field or _is_asked_for(field, request)):
            return asset, field
    return label, ""


def no_value_column(source: str, labels: list[str], request: Request) -> InputError:
    """Make the refusal of a table in which no column is known to hold the values."""
    names = some_of([in_quotes(label) for label in dict.fromkeys(labels) if label], 12)
    if (asked := request.options.get("value_column")) is not None:
        return InputError(f"{source} has no column {asked!r}; its columns are {names}")
    keys = set(map(field_key, labels))
    hint = ""
    if not request.returns and keys & set(_RETURNS):
        hint = ". For returns, use --returns log or --returns simple (read_returns in Python)"
    elif request.returns and keys & set(_PRICES):
        hint = ". To read prices, leave out --returns (read_prices in Python)"
    wanted = f"{request.returns} returns" if request.returns else "closing prices"
    return InputError(
        f"{source}: none of the columns {names} is known to hold {wanted}. Name the one that does "
        f"with {option('value_column')}, or use {option('layout', 'wide')} if each is an asset"
        + hint
    )


def _asset_column(
    head: Head, header: Row, columns: list[int], request: Request, *, has_fields: bool = False
) -> int | None:
    """Return the column that names the assets of a long table, or None."""
    if (asked := request.options.get("asset_column")) is not None:
        return head.named_column(asked, "assets")
    if (layout := request.options.get("layout")) == "wide":
        return None
    keys = {column: field_key(header.at(column)) for column in columns}
    ranks = {c: words.ASSET_RANKS[keys[c]] for c in columns if keys[c] in words.ASSET_RANKS}
    skipped = _field_column(head, header, list(ranks))
    is_expected = has_fields or layout is not None
    for column in sorted(ranks, key=ranks.__getitem__):
        name = header.at(column)
        if column != skipped and _holds_names(head, name, column, is_expected, len(columns)):
            return column
    if layout is None and header.cells:
        return None
    text = [c for c in columns if _is_text(head, c) and might_name_assets(head, header, c)]
    if layout == "long" and len(text) != 1:
        names = some_of([repr(header.at(column)) for column in columns], 12)
        raise InputError(
            f"{head.grid.name}: which of {names} names the assets? "
            f"Say with {option('asset_column')}"
        )
    return text[0] if len(text) == 1 else None


def _holds_names(head: Head, name: str, column: int, expected: bool, columns: int) -> bool:
    """Whether a column that is headed like the assets does name them.

    ID can be a row number, and RIC a ticker with prices under it.
    """
    cells = head.cells(column)
    if not cells:
        return False
    if any(not is_number(cell) and not is_missing(cell) for cell in cells):
        return True
    if all(map(is_missing, cells)):
        return expected or (columns == 2 and not is_like_ticker(name))
    dates_repeat = max(Counter(head.cells(head.date_columns[0])).values(), default=0) > 1
    if expected:
        return dates_repeat or len(cells) < 2 or len(set(cells)) < len(cells)
    return all(map(str.isdecimal, cells)) and (dates_repeat or len(set(cells)) == 1 < len(cells))


def _field_column(head: Head, header: Row, columns: list[int]) -> int | None:
    """Return the column that names each row's field, such as close or volume, or None."""
    for column in columns:
        names = set(map(field_key, head.cells(column)))
        is_named = field_key(header.at(column)) in words.FIELD_COLUMN_NAMES
        if is_named and any(len(name) > 2 for name in names & words.FIELD_NAMES):
            return column
    return None


def might_name_assets(head: Head, header: Row, column: int) -> bool:
    """Whether a column with an unknown header has cells that could be names."""
    name, cells = field_key(header.at(column)), head.cells(column)
    if name in words.CALENDAR_NAMES or (name in words.FIELD_NAMES and name != "currency"):
        return False
    return bool(cells) and not any(re.fullmatch(r".*\d[.,:]\d+(e0)?", cell) for cell in cells)


def _is_text(head: Head, column: int) -> bool:
    """Whether a column has text and no number in the first rows."""
    cells = head.cells(column)
    return any(not is_missing(cell) for cell in cells) and not any(map(is_number, cells))


def _is_bookkeeping(head: Head, name: str, column: int) -> bool:
    """Whether a column is a row number, or a part of the date."""
    if key(name) in ZONE_NAMES or (key(name) != "time" and is_clock_name(name)):
        return _is_text(head, column)
    if key(name) and key(name) not in words.CALENDAR_NAMES + words.COUNTER_NAMES:
        return False
    cells = [cell for cell in head.cells(column) if not is_missing(cell)]
    if key(name) in words.CALENDAR_NAMES:
        return bool(cells) and all(cell.isdecimal() or not is_number(cell) for cell in cells)
    if is_like_ticker(name) and cells[:1] not in (["0"], ["1"]):
        return False
    is_index = not key(name) and bool(head.above) and all(map(str.isdecimal, cells))
    return _is_counter(cells) or (
        is_index and column in (0, head.width - 1) and (column == 0 or head.grid.has_schema)
    )


def _is_counter(cells: list[str]) -> bool:
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 12 for cell in cells[:8]):
        return False
    return {int(b) - int(a) for a, b in itertools.pairwise(cells[:8])} in ({1}, {-1})


def bar_fields(labels: Mapping[Key, str], price: str, request: Request) -> dict[Key, str]:
    """Return which of one asset's labels hold a field of its bars, and which field.

    `price` is the label that was read. Beside an adjusted close, a field with no adjusted column
    of its own comes as `unadjusted(field)`, and so does the plain close, to scale it by.
    """
    if not request.bars:
        return {}

    def named_alike(field: str) -> list[Key]:
        """BidOpen goes with BidClose, and OpenFixed with CloseFixed."""
        name = key(price).replace("close", field)
        return [
            w for w, other in labels.items() if words.key_with_unit(other) == name != key(price)
        ]

    is_field = field_key(price) in words.FIELD_NAMES or named_alike("high")
    if not is_field and not are_fields([*labels.values()], replace(request, options={})):
        return {}  # LOW, OPEN and V are tickers too
    keys = {where: field_key(label) for where, label in labels.items()}
    is_adjusted, needs_close = is_adjusted_close(price), False
    found: dict[Key, str] = {}
    for field in words.BAR_FIELDS:
        alike = named_alike(field)
        if is_adjusted and not alike:
            alike = _best_named(words.ADJUSTED_BAR_NAMES[field], keys)
        plain = _best_named(words.BAR_NAMES[field], keys)
        if field == "volume" and not plain:
            plain = [w for w, name in keys.items() if words.COUNTED_SHARES.fullmatch(name)][:1]
        if is_adjusted and plain and not alike:
            found |= dict.fromkeys(plain, unadjusted(field))
            needs_close = True
        else:
            found |= dict.fromkeys(alike or plain, field)
    if needs_close:
        closes = {w: name for w, name in keys.items() if not is_adjusted_close(labels[w])}
        found |= dict.fromkeys(_best_named(words.CLOSE_NAMES, closes), unadjusted("close"))
    return found


def unadjusted(field: str) -> str:
    """Name a field that stands beside an adjusted close, and has yet to be brought to its scale."""
    return f"unadjusted {field}"


def _best_named(names: Sequence[str], keys: Mapping[Key, str]) -> list[Key]:
    """Return each key that has the earliest of the names. If there are two, they must agree."""
    best = min((name for name in keys.values() if name in names), key=names.index, default=None)
    return [where for where, name in keys.items() if name == best]
