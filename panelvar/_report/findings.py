"""What the data checks found, and what to do about it.

`panelvar check` prints this without `terminal`, since loading the models would slow it by a third.
"""

import pandas as pd

from panelvar._checks.findings import KINDS
from panelvar._report import formats
from panelvar._report.tables import Cell, Column, Format, ReportTable, RowValues

ADVICE = {
    "not_daily": "Give daily prices, or leave the series out.",
    "like_a_yield": "If it is a yield or a spread, run again with --absolute.",
    "spike": "Ask the vendor. If it is a bad print, take it out with --mask.",
    "split": "If it was a split or a spin-off, give it with --events, or use --mask.",
    "not_positive": "Correct the price, or use --absolute if the series may cross zero.",
    "no_data": "Check the name and its column in the price file.",
    "filled_weekends": "Take the weekends out with --mask.",
    "large_move": "Use --mask on it, unless news explains it.",
    "peg": "Do not rely on its VaR: stress a break of the peg.",
    "stale": "If it was not trading, take the stretch out with --mask; it makes VaR too low.",
    "gap": "Supply the missing prices, or check that the name is still the same asset's.",
    "impossible_bar": "Correct the open, high and low at their source.",
    "real_move": "Nothing: keep it in the data.",
    "empty_row": "If it was a holiday, take the date out with --mask.",
}
"""What to do about each kind of finding."""


def finding_table(findings: pd.DataFrame) -> ReportTable:
    """Tabulate the result of `check_prices`. A row's `tags` are its kind, for the page's filter."""
    until = findings["end"].astype(object).where(findings["end"] != findings["date"], None)
    columns = [
        Column("name", "asset", Format.NAME, _asset_at_date),
        Column("date", "date", Format.DATE),
        Column("until", "until", Format.DATE),
        Column("kind", "kind", Format.WORD),
        Column("label", "kind", Format.WORD, lambda finding: KINDS[finding["kind"]][1]),
        Column("severity", "severity", Format.SIZE),
        Column("detail", "finding", Format.SENTENCE, short="detail"),
        Column("advice", "what to do", Format.SENTENCE, lambda finding: ADVICE[finding["kind"]]),
    ]
    return ReportTable(findings.assign(until=until, tags=findings["kind"]), columns)


def _asset_at_date(finding: RowValues) -> Cell:
    name = str(finding["asset"])
    return Cell(name or "(all)", link=formats.link_to(name or None, formats.date(finding["date"])))


def findings_text(findings: pd.DataFrame, top: int) -> str:
    table = finding_table(findings).choose("name", "date", "until", "kind", "detail")
    rest = "and {:,} more: --top 0 shows all, and -o writes them as CSV"
    return "\n".join(table.head(top, rest).lines())
