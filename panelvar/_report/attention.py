"""Which assets need a look, and why."""

from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

import pandas as pd

from panelvar._backtest.basel import YEAR
from panelvar._report import wording
from panelvar._report.evidence import Evidence
from panelvar._report.focus import NOT_FORECAST

MOST_CHARTS = 8
RISKIEST = 5
REASONS = {
    "breach": "Breached today",
    "jump": "Jumped today",
    "red": "In the red zone",
    "doubtful": "Doubtful figure",
    "data": "Suspect data",
    "none": "No figure",
    "riskiest": "Among the riskiest",
    "coming": "Announcement coming",
}


@dataclass(frozen=True)
class Attention:
    groups: dict[str, list[int]]
    """For each of `REASONS`, the positions of its assets, the most pressing first."""
    reasons: dict[int, list[str]]
    charted: list[int]
    """Those that are drawn without a click, in the order of the page."""
    uncharted: int


def find_attention(evidence: Evidence) -> Attention:
    assets = evidence.assets
    ended, lacking = assets["status"] == "ended", ~assets["ok"] & (assets["status"] != NOT_FORECAST)

    def among(chosen: "pd.Series[bool]", size: "pd.Series[float] | None" = None) -> list[int]:
        order = chosen if size is None else size.sort_values(ascending=False, kind="stable")
        return order.index[chosen[order.index]].tolist()

    groups = {
        "breach": among(assets["breach"], -assets["move"] / assets["limit"]),
        "jump": among(assets["jump"], assets["move"].abs().where(assets["rankable"])),
        "red": among((assets["zone"] == "red") & ~ended, assets["exceptions"]),
        "doubtful": among(assets["ok"] & (assets["quality"] != 0)),
        "data": _with_recent_findings(evidence),
        "none": among(lacking),
        "riskiest": among(assets["ok"] & assets["rankable"] & assets["is_leaf"])[:RISKIEST],
        "coming": among(assets["announces"] != ""),
    }
    reasons: dict[int, list[str]] = {}
    for reason, members in groups.items():
        for position in members:
            reasons.setdefault(position, []).append(reason)
    # A history that has ended or is still short is no news; one that has stopped working is.
    broken = among(lacking & ~ended & (assets["observations"] > 0))
    # The reasons take turns, so that a crash does not crowd out a data error.
    turns = zip_longest(*(groups | {"none": broken, "coming": []}).values())
    needing = dict.fromkeys(position for position in chain(*turns) if position is not None)
    others = [position for position in needing if position not in evidence.focus.asked]
    chosen = sorted(others[:MOST_CHARTS], key=lambda at: list(REASONS).index(reasons[at][0]))
    charted = [*evidence.focus.asked, *chosen]
    return Attention(groups, reasons, charted, len(others) - len(chosen))


def recent_findings(evidence: Evidence) -> pd.DataFrame:
    """Those of the last year, which still weigh on tomorrow's figures."""
    if (faults := evidence.faults) is None or faults.empty:
        return pd.DataFrame(columns=["asset", "date", "kind"])
    time = evidence.focus.daily["time"].to_numpy()
    recent: pd.Series[bool] = faults["end"] >= time[max(len(time) - YEAR, 0)]
    return faults[recent & (faults["kind"] != "no_data")]


def reasons_in_words(evidence: Evidence, attention: Attention) -> dict[int, dict[str, str]]:
    """For each asset that needs attention, each reason in a few words, with its figures."""
    recent = recent_findings(evidence).drop_duplicates("asset").to_dict("records")
    worst = {str(finding["asset"]): finding for finding in recent}
    assets = evidence.assets.assign(rank=evidence.assets["is_leaf"].cumsum())
    return {
        position: {why: _in_words(evidence, asset, why, worst) for why in reasons}
        for (position, reasons), asset in zip(
            attention.reasons.items(),
            assets.loc[list(attention.reasons)].to_dict("records"),
            strict=True,
        )
    }


def _in_words(evidence: Evidence, asset: dict[Any, Any], reason: str, found: dict[str, Any]) -> str:
    unit = asset["unit"]
    if reason == "breach":
        lost, limit = (wording.loss_with_unit(unit, x) for x in (-asset["move"], asset["limit"]))
        return f"Breached today: lost {lost} against today's VaR of {limit}"
    if reason == "jump":
        return f"Jumped today: {wording.with_own_unit(unit, wording.move(unit, asset['move']))}"
    if reason == "red":
        return f"In the red zone: {asset['exceptions']:.0f} exceptions in {YEAR} days"
    if reason == "doubtful":
        return f"Doubtful figure: {', '.join(wording.mark_texts(asset['quality']))}"
    if reason == "data":
        worst = found[asset["name"]]
        return f"Suspect data, {wording.date(worst['date'])}: {worst['detail']}"
    if reason == "none":
        return f"No figure: {wording.status_text(asset['status'])}"
    if reason == "coming":
        return f"Announces on {asset['announces']}"
    return f"Among the riskiest {evidence.focus.ahead}: number {asset['rank']} by VaR"


def _with_recent_findings(evidence: Evidence) -> list[int]:
    places = pd.Index(evidence.assets["name"]).get_indexer(
        pd.Index(recent_findings(evidence)["asset"].astype(str).unique())
    )
    return [int(evidence.assets.index[place]) for place in places if place >= 0]
