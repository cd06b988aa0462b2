"""Read a table of risk limits."""

import math
import os
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelvar._errors import InputError, some_of
from panelvar._files.cells.text import in_quotes
from panelvar._files.finder import Table
from panelvar._files.options import Dialect
from panelvar._files.tables.table import read_table
from panelvar._files.vocabulary import key, keys_of

STRESS_LOSS = "stress_loss"
OF_MODELS = ("value_at_risk", "expected_shortfall")
_SPELLINGS = {
    "value_at_risk": "var",
    "expected_shortfall": "es cvar",
    STRESS_LOSS: "stress stress_test",
    "gross": "gross_exposure gross_amount",
    "net": "net_exposure net_amount",
    "dv01": "pv01 net_dv01",
    "vega": "net_vega",
    "largest_position": "largest position max_position single_position single_name concentration",
}
_MEASURES = {word: name for name, more in _SPELLINGS.items() for word in keys_of(f"{name} {more}")}
_HEADERS = {
    "node": ("portfolio", "desk", "fund", "book"),
    "measure": ("metric",),
    "limit": (),
    "warning": ("warn", "warn_at", "warning_at", "warning_band", "warning_level", "amber"),
    "level": ("confidence", "confidence_level"),
    "horizon": ("days", "horizon_days"),
    "net_assets": ("nav",),
    "reference": ("reference_portfolio", "benchmark"),
    "model": (),
    "scenario": (),
}
_ROLES = {key(name): role for role, others in _HEADERS.items() for name in (role, *others)}
_REMARKS = ("note", "comment", "remark", "memo", "description", "owner", "name", "id")
_NUMBERS = ("limit", "warning", "level", "horizon", "net_assets")


@dataclass(frozen=True)
class Limit:
    """One row of a table of limits. A text that is not given is empty, and a number NaN."""

    where: str
    node: str
    measure: str
    size: float
    """Money; or a share, if there are `net_assets`; or a multiple, if there is a `reference`."""
    level: float = math.nan
    horizon: float = math.nan
    net_assets: float = math.nan
    reference: str = ""
    model: str = ""
    scenario: str = ""
    warning: float = math.nan
    """The share of the limit from which its use is a warning."""


def read_limits(limits: object, dialect: Dialect | None = None) -> list[Limit]:
    """Read a file or a DataFrame. Limits that have been read pass as they are."""
    if isinstance(limits, list) and limits and all(isinstance(one, Limit) for one in limits):
        return limits
    if not isinstance(limits, str | os.PathLike | pd.DataFrame):
        raise InputError(f"limits must be a file or a DataFrame; got {type(limits).__name__}")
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
        raise InputError(
            f"{where}: the measure is VaR, ES, stress, gross, net, DV01, vega or largest position; "
            f"got {text['measure']!r}"
        )
    if not 0 < size < math.inf:
        raise InputError(f"{where}: a limit is a positive number; got {text['limit']!r}")
    if measure != STRESS_LOSS and text["scenario"]:
        raise InputError(f"{where}: only a stress loss has a scenario")
    if measure in OF_MODELS:
        horizon = 1 if math.isnan(horizon) else horizon
    elif text["model"] or not (math.isnan(level) and math.isnan(horizon)):
        raise InputError(f"{where}: a limit on {text['measure']} has no level, horizon or model")
    net_assets = math.nan
    if not text["reference"]:
        net_assets = _net_assets(where, text["limit"], size, number["net_assets"])
    names = (text["reference"], text["model"], text["scenario"])
    limit = Limit(where, text["node"], measure, size, level, horizon, net_assets, *names)
    return replace(limit, warning=_warning_share(limit, text["warning"], number["warning"]))


def _warning_share(limit: Limit, written: str, number: float) -> float:
    """Return the share of a limit at which its warning band begins, or NaN if it has none."""
    if math.isnan(number):
        return number
    is_money = not limit.reference and math.isnan(limit.net_assets)
    share = number / limit.size if is_money and number > 100 and "%" not in written else number
    # Beside a limit of 20% of net assets, 18% is hardly meant as a share of the limit.
    is_like_the_limit = not is_money and share <= limit.size and share < 0.5
    if is_like_the_limit or not 0 < share <= 1:
        raise InputError(
            f"{limit.where}: a warning is a share of the limit, such as 80%, or money below a "
            f"limit in money; got {written!r}"
        )
    return share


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
        raise InputError(
            f"{where}: {written} may be money or a percentage. Write a share with %, as text if it "
            "is over 100%; for money, leave net_assets empty"
        )
    return math.nan
