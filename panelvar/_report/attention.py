"""Which assets need a look, and why."""

from dataclasses import dataclass
from itertools import chain, zip_longest

import numpy as np
import pandas as pd

from panelvar._backtest.basel import YEAR
from panelvar._report import wording
from panelvar._report.evidence import Evidence
from panelvar._report.parts import Cell

MOST_CHARTS = 40
RISKIEST = 5
REASONS = {
    "breach": "Breached today",
    "jump": "Jumped today",
    "red": "In the red zone",
    "doubtful": "Doubtful figure",
    "data": "Suspect data",
    "none": "No figure",
    "riskiest": "Among the riskiest",
}


@dataclass(frozen=True)
class Attention:
    groups: dict[str, list[int]]
    """For each of `REASONS`, the positions of its assets, the most pressing first."""
    reasons: dict[int, list[str]]
    charted: dict[int, str]
    """The anchor of each chart, in the order of the page."""
    uncharted: int

    def name(self, position: int, name: str) -> Cell:
        """An asset's name, which leads to its chart if it has one."""
        return Cell(name, link=self.charted.get(position, ""))


def find_attention(evidence: Evidence) -> Attention:
    assets = evidence.assets
    live = assets[assets["status"] != "ended"]
    breached, jumped = assets[assets["breach"]], assets[assets["jump"]]
    ranked = {
        "breach": (breached["move"] / breached["limit"]).sort_values(kind="stable"),
        "jump": (-jumped["move"].abs()).sort_values(kind="stable"),
        "red": (-live.loc[live["zone"] == "red", "recent_hits"]).sort_values(kind="stable"),
        "doubtful": assets[assets["ok"] & (assets["quality"] != 0)],
        "data": _with_recent_findings(evidence),
        "none": assets[~assets["ok"] & (assets["status"] != "not_forecast")],
        "riskiest": assets[assets["ok"]].head(RISKIEST),
    }
    groups = {reason: table.index.tolist() for reason, table in ranked.items()}
    reasons: dict[int, list[str]] = {}
    for reason, members in groups.items():
        for position in members:
            reasons.setdefault(position, []).append(reason)
    # A history that has ended or is still short is no news; one that has stopped working is.
    broken = ranked["none"]
    broken = broken[(broken["status"] != "ended") & (broken["observations"] > 0)]
    # The reasons take turns, so that a crash does not crowd out a data error.
    turns = zip_longest(*(groups | {"none": broken.index.tolist()}).values())
    needing = dict.fromkeys(position for position in chain(*turns) if position is not None)
    others = [position for position in needing if position not in evidence.focus.asked]
    chosen = sorted(others[:MOST_CHARTS], key=lambda at: list(REASONS).index(reasons[at][0]))
    charted = {at: f"chart-{at}" for at in (*evidence.focus.asked, *chosen)}
    return Attention(groups, reasons, charted, len(others) - len(chosen))


def recent_findings(evidence: Evidence) -> pd.DataFrame:
    """Those of the last year, which still weigh on tomorrow's figures."""
    if evidence.findings is None or evidence.findings.empty:
        return pd.DataFrame(columns=["asset", "date", "kind"])
    time = evidence.focus.daily["time"].to_numpy()
    return evidence.findings[evidence.findings["end"] >= time[max(len(time) - YEAR, 0)]]


def explain(evidence: Evidence, position: int, reason: str) -> str:
    """One reason in a few words, with its figures."""
    unit, asset = evidence.focus.unit, evidence.assets.loc[[position]].iloc[0]
    if reason == "breach":
        lost, limit = (wording.loss_with_unit(unit, x) for x in (-asset["move"], asset["limit"]))
        return f"Breached today: lost {lost} against a VaR of {limit}"
    if reason == "jump":
        return f"Jumped today: {wording.move(unit, asset['move'])}"
    if reason == "red":
        return f"In the red zone: {asset['recent_hits']:.0f} breaches in {YEAR} days"
    if reason == "doubtful":
        return f"Doubtful figure: {', '.join(wording.mark_texts(asset['quality']))}"
    if reason == "data":
        found = recent_findings(evidence)
        worst = found[found["asset"].astype(str) == asset["name"]].iloc[0]
        return f"Suspect data: {worst['kind'].replace('_', ' ')} on {wording.date(worst['date'])}"
    if reason == "none":
        return f"No figure: {wording.status_text(asset['status'])}"
    rank = int(np.flatnonzero(evidence.assets.index == position)[0]) + 1
    return f"Number {rank} by VaR {evidence.focus.ahead}"


def _with_recent_findings(evidence: Evidence) -> pd.DataFrame:
    places = pd.Index(evidence.assets["name"]).get_indexer(
        pd.Index(recent_findings(evidence)["asset"].astype(str).unique())
    )
    return evidence.assets.iloc[places[places >= 0]]
