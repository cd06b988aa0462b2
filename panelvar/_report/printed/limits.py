"""How much of each limit a book uses."""

import math

import pandas as pd

from panelvar._errors import printable, some_of
from panelvar._report.printed.tables import format_table, whole_money

_SHORT_NAMES = {"value_at_risk": "VaR", "expected_shortfall": "ES"}


def limits_text(table: pd.DataFrame) -> str:
    rows, new = [], []
    ranked = table.sort_values("utilisation", ascending=False, na_position="first", kind="stable")
    for row in ranked.to_dict("records"):
        measure, status = f"stress, {row['scenario']}", row["status"]
        if row["measure"] in _SHORT_NAMES:
            name = _SHORT_NAMES[row["measure"]]
            measure = f"{row['horizon']}-day {100 * row['level']:g}% {name}, {row['model']}"
        if row["newly_in_breach"]:
            new.append(f"{row['node']} ({measure})")
        money = [whole_money(row[name]) for name in ("used", "limit")]
        shares = [_percent(row[name]) for name in ("utilisation", "previous_utilisation")]
        notes = ", ".join(filter(None, (row["basis"], *row["quality"].split())))
        rows.append([row["node"], measure, *money, *shares, status, notes])
    header = ["node", "measure", "used", "limit", "utilisation", "before", "status", "notes"]
    text = f"Limits\n{format_table(header, rows, left=(0, 1, 6, 7))}"
    if new:
        text += "\n" + printable(
            f"Newly in breach, or not known to have been before: {some_of(new, 20)}"
        )
    return text


def _percent(share: float) -> str:
    return "n/a" if math.isnan(share) else f"{share:.1%}"
