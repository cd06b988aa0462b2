"""Find the tables of holdings in a file, among whatever else it has."""

import re
from dataclasses import dataclass, field

import numpy as np

from panelvar._files.cells.text import in_quotes
from panelvar._files.finder import Page, Table, is_remark, table_under, title_above
from panelvar._files.holdings import words
from panelvar._files.options import HoldingsOptions
from panelvar._files.vocabulary import key
from panelvar._types import Bools, Ints


def chosen_roles(options: HoldingsOptions) -> dict[str, str]:
    """Return the role that the user gave to each column, by its header or its number."""
    roles = dict(options.get("columns") or {})
    for role, name in (
        ("date", options.get("date_column")),
        ("asset", options.get("asset_column")),
        ("amount", options.get("value_column")),
    ):
        if name is not None:
            roles[name] = role
    return roles


def chosen_role(options: HoldingsOptions, name: str, column: int) -> str | None:
    roles = chosen_roles(options).items()
    return next((role for wanted, role in roles if is_named(wanted, name, column)), None)


@dataclass
class Notes:
    """What to tell the user of how a book was read. The warnings may bear on a figure."""

    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def is_named(wanted: str, name: str, column: int) -> bool:
    """Whether an option means this column, by its header or by its number from 1."""
    plain = [re.sub(r"[\s_]+", " ", text).strip().casefold() for text in (wanted, name)]
    return plain[0] in (plain[1], str(column + 1))


def roles_in(names: list[str], options: HoldingsOptions) -> list[str]:
    """Return the role of each column of a header."""
    roles = [chosen_role(options, n, p) or words.read_header(n).role for p, n in enumerate(names)]
    return [words.NARROW_ROLES.get(role, role) for role in roles]


def find_sections(page: Page, options: HoldingsOptions, notes: Notes) -> list[Table]:
    """Return a table for each different header of holdings, and note any other table."""
    headers = _headers(page, options)
    ends = dict(zip(headers, [*headers[1:], len(page.lines)], strict=False))
    held = [row for row in headers if _heads_holdings(page.names(row), options)]
    held = [row for row in held if not _heads_trades(page.names(row))] or held
    alike: dict[tuple[str, ...], list[int]] = {}
    for row in held:
        alike.setdefault(tuple(map(key, page.names(row))), []).append(row)
    if page.dialect.get("skip_rows") is not None and held:
        alike = dict([next(iter(alike.items()))])
        held = next(iter(alike.values()))
    for row in headers:
        if held and row not in held and page.numeric[:, page.between(row, ends[row])].any():
            is_harmless = row < held[0] or _heads_trades(page.names(row))
            (notes.remarks if is_harmless else notes.warnings).append(
                f"{page.grid.where(int(page.lines[row]))}: a second table is not read as "
                f"holdings ({in_quotes(page.text(row))})"
            )
    sections = [
        _section(page, {row: ends[row] for row in rows}, options) for rows in alike.values()
    ]
    return [section for section in sections if len(section)]


def _headers(page: Page, options: HoldingsOptions) -> list[int]:
    """Return the rows of a page that head a table, of holdings or of anything else."""
    headers: list[int] = []
    for row in page.rows_without_numbers():
        names = page.names(row)
        known = sum(role != "label" for role in roles_in(names, {}))
        below = page.between(row, len(page.lines))[:1]
        has_own_width = bool(headers) and len(below) > 0 and page.numeric[:, below].any()
        has_own_width = has_own_width and (
            page.widths[headers[-1]] != page.widths[row] == page.widths[below[0]]
        )
        # Columns that the user names by number would make a header of any row.
        is_chosen = _heads_holdings(names, options) and (not headers or known > 1)
        if is_chosen or has_own_width or known > 2 or _heads_holdings(names, {}):
            headers.append(row)
    return headers


def _heads_holdings(names: list[str], options: HoldingsOptions) -> bool:
    roles = roles_in(names, options)
    headers = [words.read_header(name) for name in names]
    sizes = sum(role in words.SIZES for role in roles)
    # "Holding" and "Position" may name the asset too, and so may a column with no name.
    vague = any(header.word in words.VAGUE_SIZES for header in headers) and sizes > 1
    funds = any(header.word in ("fund", "fundname") for header in headers)
    named = "asset" in roles or "underlying" in roles or funds or vague or names[:1] == [""]
    return sizes > 0 and named


def _heads_trades(names: list[str]) -> bool:
    return any(words.TRANSACTIONS.search(words.spaced(name)) for name in names)


def _section(page: Page, ends: dict[int, int], options: HoldingsOptions) -> Table:
    """Cut the table under one header. `ends` gives each of its repetitions, and where that ends."""
    first = next(iter(ends))
    roles = np.array(roles_in(page.names(first), options))
    sized = np.asarray(page.numeric[np.flatnonzero(np.isin(roles, words.SIZES))].any(axis=0))
    assets = np.flatnonzero(roles == "asset")
    for start, end in ends.items():
        rows = page.between(start, end)
        if 0 not in assets and _ends_in_trailer(page, rows[sized[rows]]):
            sized[rows[sized[rows]][-1]] = False

    def is_prose(rows: Ints) -> Bools:
        prose, last_sized = np.zeros(len(rows), bool), rows[sized[rows]].max(initial=-1)
        for index in np.flatnonzero(~sized[rows]):
            row = int(rows[index])
            is_title = row == rows[-1] and row != page.rows[-1]  # of the next table
            prose[index] = _is_prose(page, row, len(roles), assets, row > last_sized, is_title)
        return prose

    table = table_under(page, ends, is_prose, sized)
    if table.units:
        table.names = [f"{n} {u}".strip() for n, u in zip(table.names, table.units, strict=False)]
    title = title_above(page, first)
    if len(ends) == 1 and not _is_heading(title):  # it is the title of the whole file
        table.headings = np.where(table.headings == title, "", table.headings)
    return table


def _ends_in_trailer(page: Page, rows: Ints) -> bool:
    """Whether the last row counts or adds up the others. EOS could be an account as well."""
    if len(rows) < 2:
        return False
    above, last = (key(page.cells(int(row))[0]) for row in rows[-2:])
    if last == above or last not in words.RECORD_MARKERS:
        return False
    return bool((page.filled[:, rows[:-1]].all(axis=1) & ~page.filled[:, rows[-1]]).any())


def _is_heading(title: str) -> bool:
    return bool(words.HEADING.search(title) or words.SHORT_HEADING.search(title))


def _is_prose(
    page: Page, row: int, width: int, assets: Ints, is_below: bool, is_title: bool
) -> bool:
    """Whether a row with no size is a heading or small print, and no position that lacks one."""
    filled = np.flatnonzero(page.filled[:, row])
    text = page.cells(row)[filled[0]]
    if len(filled) == 1:
        is_name = filled[0] in assets and (" " not in text or width < 3)
        is_name = is_name and not (is_below and width > 2 and key(text) in words.RECORD_MARKERS)
        return not is_name or is_title or _is_heading(text) or is_remark(text)
    could_be_ticker = page.widths[row] >= width and filled[0] in assets
    if is_below and key(text) in words.RECORD_MARKERS and not could_be_ticker:
        return True
    is_short = page.widths[row] < width or not np.isin(filled[1:], assets).any()
    is_wordy = is_remark(text) or (" " in text and filled[0] not in assets)
    return bool(is_below and is_short and is_wordy and (len(filled) < 4 or len(text) > 40))
