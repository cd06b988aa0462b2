"""The table of all assets, which the page sorts and searches."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from panelvar._report import wording
from panelvar._report.attention import Attention
from panelvar._report.evidence import Evidence
from panelvar._report.parts import Cell, Column, Row, Table, named
from panelvar._report.tables import descriptions

MOST_ROWS = 20_000
MOST_DESCRIPTIONS = 3
_LONGEST_DESCRIPTION = 60
_NOTES = {"breach": "breach", "jump": "jump", "data": "suspect data"}

_Asset = dict[Any, Any]
_Field = tuple[Column, Callable[[_Asset], Cell | str]]


def assets_table(evidence: Evidence, attention: Attention) -> Table:
    focus, fields = evidence.focus, _fields(evidence, attention)
    assets = _listed(evidence.assets, attention).reset_index(names="position")
    names = assets.columns.tolist()
    records = (dict(zip(names, values, strict=True)) for values in assets.itertuples(index=False))
    rows = (
        Row(
            [show(asset) for _, show in fields],
            _tags(asset, attention),
        )
        for asset in records
    )
    note = (
        f"VaR and ES are losses {focus.ahead} at {focus.confidence}, {wording.losses_are(focus)}. "
        f"They are by {focus.model} unless another model is named. "
        "“VaR today” is the one-day VaR that today's move was held against. The breach rate is "
        "over the whole history; under 250 days it is given as a count, and is not ranked. "
        "A Kupiec p below 0.05 says that it is further from the stated rate than luck "
        "explains. "
        "Exceptions are breaches and days with no VaR, and give the Basel zone."
    )
    if focus.absolute_series:
        note += " Absolute series have no rank: sorted by a loss, they stay at the end."
    return Table([column for column, _ in fields], rows, note)


def _tags(asset: _Asset, attention: Attention) -> str:
    reasons = attention.reasons.get(asset["position"], [])
    return " ".join(reasons if asset["rankable"] else [*reasons, "own-unit"])


def _listed(assets: pd.DataFrame, attention: Attention) -> pd.DataFrame:
    """If not all fit: those with a chart, those that need attention, and then the riskiest."""
    wanted = dict.fromkeys([*attention.charted, *attention.reasons, *assets.index])
    return assets[assets.index.isin(list(wanted)[:MOST_ROWS])]


def _fields(evidence: Evidence, attention: Attention) -> list[_Field]:
    focus, assets, ahead = evidence.focus, evidence.assets, evidence.focus.column_ahead

    def described(name: str, labels: list[str]) -> _Field:
        return Column(name, "word"), lambda asset: _shortened(labels[asset["position"]])

    def loss(title: str, name: str) -> _Field:
        return Column(title, is_loss=True), lambda asset: wording.loss(asset["unit"], asset[name])

    def by_model(model: str) -> _Field:
        limits = focus.tomorrow["next_value_at_risk"].sel(model=model).to_numpy()
        column = Column(f"VaR {ahead}, {model}", is_loss=True)
        return column, lambda asset: wording.loss(asset["unit"], limits[asset["position"]])

    fields: list[_Field] = [(Column(focus.noun.title(), "name"), lambda a: named(a["name"]))]
    fields += [described(n, x.tolist()) for n, x in descriptions(evidence).items()][
        :MOST_DESCRIPTIONS
    ]
    if focus.absolute_series:
        fields.append((Column("Loss as", "word"), lambda asset: _shortened(asset["unit"].name)))
    fields += [loss(f"VaR {ahead}", "value_at_risk"), loss(f"ES {ahead}", "expected_shortfall")]
    if assets["jump_probability"].notna().any():
        fields += [(Column("Jump chance"), lambda asset: wording.share(asset["jump_probability"]))]
    fields += [by_model(model) for model in focus.models if model != focus.model]
    today = wording.date(evidence.today)
    return [
        *fields,
        (Column("Today", is_loss=True), lambda asset: wording.move(asset["unit"], asset["move"])),
        loss("VaR today", "limit"),
        (Column("Breach rate"), lambda a: wording.breach_rate(a["hits"], a["observations"])),
        (Column("Kupiec p"), lambda asset: wording.pvalue(asset["pvalue"])),
        (Column("Exceptions in 250 days"), _zone),
        (Column("Notes", "sentence"), lambda asset: _notes(asset, attention, today)),
    ]


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_DESCRIPTION else text[: _LONGEST_DESCRIPTION - 1] + "…"


def _zone(asset: _Asset) -> Cell | str:
    if math.isnan(asset["exceptions"]):
        return wording.NONE
    tone = {"red": "bad", "yellow": "warn"}.get(asset["zone"], "")
    return Cell(f"{asset['exceptions']:.0f} {asset['zone']}", tone)


def _notes(asset: _Asset, attention: Attention, today: str) -> Cell:
    reasons = attention.reasons.get(asset["position"], [])
    notes = [text for reason, text in _NOTES.items() if reason in reasons]
    if "doubtful" in reasons:
        notes += wording.mark_texts(asset["quality"])
    if "none" in reasons:
        notes.append(wording.status_text(asset["status"]))
    if "coming" in reasons:
        notes.append(f"announces {asset['announces']}")
    if (last := wording.date(asset["as_of"])) not in (today, wording.NONE):
        notes.append(f"last return {last}")
    return Cell("; ".join(notes), "bad" if "breach" in reasons else "")
