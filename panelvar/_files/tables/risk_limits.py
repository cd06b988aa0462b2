"""Read a table of risk limits."""

import math
from dataclasses import dataclass

import numpy as np

from panelvar._errors import InputError, some_of
from panelvar._files.cells.text import in_quotes
from panelvar._files.finder import Table
from panelvar._files.options import Dialect
from panelvar._files.tables.events import TableLike
from panelvar._files.tables.table import read_table
from panelvar._files.vocabulary import key, keys_of

STRESS_LOSS = "stress_loss"
_MEASURES = {
    **dict.fromkeys(keys_of("value_at_risk var"), "value_at_risk"),
    **dict.fromkeys(keys_of("expected_shortfall es cvar"), "expected_shortfall"),
    **dict.fromkeys(keys_of("stress_loss stress"), STRESS_LOSS),
}
_HEADERS = {
    "node": ("portfolio", "desk", "fund", "book"),
    "measure": ("metric",),
    "limit": (),
    "level": ("confidence", "confidence_level"),
    "horizon": ("days", "horizon_days"),
    "net_assets": ("nav",),
    "reference": ("reference_portfolio", "benchmark"),
    "model": (),
    "scenario": (),
}
_ROLES = {key(name): role for role, others in _HEADERS.items() for name in (role, *others)}
_REMARKS = ("note", "comment", "remark", "memo", "description", "owner", "name", "id")
_NUMBERS = ("limit", "level", "horizon", "net_assets")


@dataclass(frozen=True)
class Limit:
    """One row of a table of limits. A text that is not given is empty, and a number NaN."""

    where: str
    node: str
    measure: str
    size: float
    """Money; or a share, if there are `net_assets`; or a multiple, if there is a `reference`."""
    level: float
    horizon: float
    net_assets: float
    reference: str
    model: str
    scenario: str


def read_limits(limits: TableLike, dialect: Dialect | None = None) -> list[Limit]:
    table = read_table(limits, dialect, what="the limits", expect=_ROLES, has_totals=False)
    columns = _columns(table)
    if not len(table):
        raise InputError(f"{table.source} has no limits under its header")
    texts = {role: np.full(len(table), "") for role in _HEADERS}
    texts |= {role: table.text(column) for role, column in columns.items()}
    numbers = {
        role: table.numbers(columns[role]) if role in columns else np.full(len(table), np.nan)
        for role in _NUMBERS
    }
    return [
        _limit(
            table.where(row),
            {role: str(cells[row]) for role, cells in texts.items()},
            {role: float(cells[row]) for role, cells in numbers.items()},
        )
        for row in range(len(table))
    ]


def _columns(table: Table) -> dict[str, int]:
    """Return the column of each role, and refuse any other column but a note.

    A unit, a currency or a date would change what a limit means.
    """
    columns: dict[str, int] = {}
    for column, name in enumerate(table.names):
        role = _ROLES.get(key(name))
        if role is None and key(name).removesuffix("s") not in _REMARKS:
            raise InputError(
                f"{table.source} has a column {in_quotes(name)}, which might change what a limit "
                f"means. The columns of limits are {', '.join(_HEADERS)}, and note"
            )
        if role is not None and columns.setdefault(role, column) != column:
            raise InputError(f"{table.source} has two columns for the {role}; keep one")
    if lacking := [role for role in ("node", "measure", "limit") if role not in columns]:
        raise InputError(f"{table.source} has no column named {some_of(lacking)}")
    return columns


def _limit(where: str, text: dict[str, str], number: dict[str, float]) -> Limit:
    """Make one row's limit, from its cells by role, or refuse the row."""
    measure, size = _MEASURES.get(key(text["measure"])), number["limit"]
    level, horizon = number["level"] / (100 if number["level"] > 1 else 1), number["horizon"]
    if not text["node"]:
        raise InputError(f"{where} names no node")
    if measure is None:
        raise InputError(f"{where}: the measure is VaR, ES or stress; got {text['measure']!r}")
    if not 0 < size < math.inf:
        raise InputError(f"{where}: a limit is a positive number; got {text['limit']!r}")
    if measure == STRESS_LOSS:
        if text["model"] or not (math.isnan(level) and math.isnan(horizon)):
            raise InputError(f"{where}: a stress loss has no level, horizon or model")
    elif text["scenario"]:
        raise InputError(f"{where}: only a stress loss has a scenario")
    elif math.isnan(horizon):
        horizon = 1
    net_assets = math.nan
    if not text["reference"]:
        net_assets = _net_assets(where, text["limit"], size, number["net_assets"])
    names = (text["reference"], text["model"], text["scenario"])
    return Limit(where, text["node"], measure, size, level, horizon, net_assets, *names)


def _net_assets(where: str, written: str, size: float, stated: float) -> float:
    """Return the net assets that a limit is a share of, or NaN for a limit in money.

    A spreadsheet stores 20% as 0.2.
    """
    if "%" in written or size <= 1:
        if not 0 < stated < math.inf:
            raise InputError(
                f"{where}: a limit of {written} is a share, and needs a positive amount under "
                "net_assets, or a portfolio under reference"
            )
        return stated
    if size <= 100 and not math.isnan(stated):
        raise InputError(f"{where}: {written} may be money or a percentage; write {written}%")
    return math.nan
