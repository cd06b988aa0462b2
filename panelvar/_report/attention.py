"""Which assets need a look, and why."""

from dataclasses import dataclass
from itertools import chain, zip_longest

import numpy as np
import pandas as pd

from panelvar._backtest.basel import YEAR
from panelvar._report import wording
from panelvar._report.evidence import Evidence
from panelvar._report.focus import NOT_FORECAST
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
    ended, lacking = assets["status"] == "ended", ~assets["ok"] & (assets["status"] != NOT_FORECAST)

    def among(chosen: "pd.Series[bool]", size: "pd.Series[float] | None" = None) -> list[int]:
        order = chosen if size is None else size.sort_values(ascending=False, kind="stable")
        return order.index[chosen[order.index]].tolist()

    groups = {
        "breach": among(assets["breach"], -assets["move"] / assets["limit"]),
        "jump": among(assets["jump"], assets["move"].abs().where(assets["rankable"])),
        "red": among((assets["zone"] == "red") & ~ended, assets["recent_hits"]),
        "doubtful": among(assets["ok"] & (assets["quality"] != 0)),
        "data": _with_recent_findings(evidence),
        "none": among(lacking),
        "riskiest": among(assets["ok"] & assets["rankable"])[:RISKIEST],
    }
    reasons: dict[int, list[str]] = {}
    for reason, members in groups.items():
        for position in members:
            reasons.setdefault(position, []).append(reason)
    # A history that has ended or is still short is no news; one that has stopped working is.
    broken = among(lacking & ~ended & (assets["observations"] > 0))
    # The reasons take turns, so that a crash does not crowd out a data error.
    turns = zip_longest(*(groups | {"none": broken}).values())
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
    recent: pd.Series[bool] = evidence.findings["end"] >= time[max(len(time) - YEAR, 0)]
    return evidence.findings[recent & (evidence.findings["kind"] != "no_data")]


def explain(evidence: Evidence, position: int, reason: str) -> str:
    """One reason in a few words, with its figures."""
    asset = evidence.assets.loc[[position]].iloc[0]
    unit = asset["unit"]
    if reason == "breach":
        lost, limit = (wording.loss_with_unit(unit, x) for x in (-asset["move"], asset["limit"]))
        return f"Breached today: lost {lost} against a VaR of {limit}"
    if reason == "jump":
        return f"Jumped today: {wording.with_own_unit(unit, wording.move(unit, asset['move']))}"
    if reason == "red":
        return f"In the red zone: {asset['recent_hits']:.0f} breaches in {YEAR} days"
    if reason == "doubtful":
        return f"Doubtful figure: {', '.join(wording.mark_texts(asset['quality']))}"
    if reason == "data":
        found = recent_findings(evidence)
        worst = found[found["asset"].astype(str) == asset["name"]].iloc[0]
        return f"Suspect data, {wording.date(worst['date'])}: {worst['detail']}"
    if reason == "none":
        return f"No figure: {wording.status_text(asset['status'])}"
    rank = int(np.flatnonzero(evidence.assets.index == position)[0]) + 1
    return f"Among the riskiest {evidence.focus.ahead}: number {rank} by VaR"


def _with_recent_findings(evidence: Evidence) -> list[int]:
    places = pd.Index(evidence.assets["name"]).get_indexer(
        pd.Index(recent_findings(evidence)["asset"].astype(str).unique())
    )
    return [int(evidence.assets.index[place]) for place in places if place >= 0]
