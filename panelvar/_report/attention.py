"""What needs a look: which assets, findings and days, and why. No other module decides that."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest

import pandas as pd

from panelvar._backtest.basel import YEAR
from panelvar._report import formats
from panelvar._report.book import limit_table, limited_figure
from panelvar._report.focus import EMPTY, NOT_FORECAST, Focus
from panelvar._report.tables import RowValues

MOST_CHARTS = 8
RISKIEST = 5
EVENTS = {"breach": "exception", "jump": "jump"}
"""The page's word for each event. It keeps the word "breach" for limits."""
REASONS = {
    "limit": "Limit in breach",
    "breach": "Exception today",
    "jump": "Jumped today",
    "red": "In the red zone",
    "doubtful": "Doubtful figure",
    "data": "Suspect data",
    "none": "No figure",
    "riskiest": "Among the riskiest",
    "coming": "Announcement coming",
}

_WORST_DAYS = 10
_LEAST_COVER = 0.1  # of the most assets that any day has


@dataclass(frozen=True)
class Attention:
    """The assets and the findings that need a look. An asset is given by its index in the result.

    Attributes:
        groups: The assets of each of `REASONS`, the most pressing first.
        reasons: For each of those assets, each of its reasons in a few words with the figures.
        charted: The assets that are drawn without a click, in the order of the page.
        uncharted: How many more deserve a chart.
        faults: The findings that are not real moves: the recent ones, and then the worst.
        recent_faults: How many of them still weigh on tomorrow's figures.
    """

    groups: dict[str, list[int]]
    reasons: dict[int, dict[str, str]]
    charted: list[int]
    uncharted: int
    faults: pd.DataFrame
    recent_faults: int


def find_attention(
    focus: Focus,
    assets: pd.DataFrame,
    findings: pd.DataFrame,
    limits: pd.DataFrame | None,
    asked: Sequence[int],
) -> Attention:
    """Judge the rows of `Evidence.assets`. The `asked` assets are charted in any case."""
    time = focus.daily["time"].to_numpy()
    faults = findings[findings["kind"] != "real_move"]
    is_recent = (faults["end"] >= time[max(len(time) - YEAR, 0)]) & (faults["kind"] != "no_data")
    worst = {
        str(f["asset"]): f for f in faults[is_recent].drop_duplicates("asset").to_dict("records")
    }
    indices = dict(zip(assets["name"], assets.index, strict=True))
    ended = assets["status"] == "ended"
    lacking = ~assets["ok"] & ~assets["status"].isin([NOT_FORECAST, EMPTY])

    def among(chosen: "pd.Series[bool]", size: "pd.Series[float] | None" = None) -> list[int]:
        order = chosen if size is None else size.sort_values(ascending=False, kind="stable")
        return order.index[chosen[order.index]].tolist()

    breached = {} if limits is None else breaches_by_node(limits)
    groups = {
        "limit": [int(indices[name]) for name in breached if name in indices],
        "breach": among(assets["breach"], _share_of_var(assets)),
        "jump": among(assets["jump"], assets["return"].abs().where(assets["rankable"])),
        "red": among((assets["zone"] == "red") & ~ended, assets["exceptions"]),
        "doubtful": among(assets["ok"] & (assets["quality"] != 0)),
        "data": [int(indices[name]) for name in worst if name in indices],
        "none": among(lacking),
        "riskiest": among(assets["ok"] & assets["rankable"] & assets["is_leaf"])[:RISKIEST],
        "coming": among(assets["announces"] != ""),
    }
    reasons: dict[int, dict[str, str]] = {}
    ranked = assets.assign(rank=assets["is_leaf"].cumsum(), breached=assets["name"].map(breached))
    for reason, members in groups.items():
        for index, asset in zip(members, ranked.loc[members].to_dict("records"), strict=True):
            reasons.setdefault(index, {})[reason] = _in_words(focus, asset, reason, worst)

    # An asset that has ended or is still young is no news; one whose model stopped working is.
    broken = among(lacking & ~ended & (assets["observations"] > 0))
    # The reasons take turns, so that a crash does not crowd out a data error.
    turns = zip_longest(*(groups | {"none": broken, "coming": []}).values())
    needing = [index for index in dict.fromkeys(chain(*turns)) if index not in (None, *asked)]
    chosen = set(needing[:MOST_CHARTS])
    charted = [*asked, *(index for index in reasons if index in chosen)]
    faults = pd.concat([faults[is_recent], faults[~is_recent]])
    uncharted = len(needing) - len(chosen)
    return Attention(groups, reasons, charted, uncharted, faults, int(is_recent.sum()))


def breaches_by_node(limits: pd.DataFrame) -> dict[str, str]:
    """Describe each node's limits in breach, from the result of `check_limits`, the worst first."""
    found: dict[str, list[str]] = {}
    for limit in limit_table(limits[limits["in_breach"]]).rows.to_dict("records"):
        share = limit["utilisation"]
        use = "no figure" if pd.isna(share) else f"{formats.share(share)} used"
        found.setdefault(limit["node"], []).append(f"{limited_figure(limit)} ({use})")
    return {node: "; ".join(own) for node, own in found.items()}


def closest_to_var(assets: pd.DataFrame) -> pd.DataFrame:
    """Return the assets that had a VaR today, by the share of it that they lost."""
    order = _share_of_var(assets).dropna().sort_values(ascending=False)
    return assets.reindex(order.index)


def worst_days(days: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `Evidence.days` with the largest share of exceptions, the latest first."""
    known = days[(days["hit"] > 0) & (days["judged"] >= _LEAST_COVER * days["judged"].max())]
    latest_first: pd.DataFrame = known.assign(share=known["hit"] / known["judged"])[::-1]
    return latest_first.sort_values("share", ascending=False, kind="stable")[:_WORST_DAYS]


def _share_of_var(assets: pd.DataFrame) -> "pd.Series[float]":
    return -assets["move"] / assets["todays_var"]


def _in_words(focus: Focus, asset: RowValues, reason: str, worst: dict[str, RowValues]) -> str:
    """Give one reason with its figures. `worst` has each asset's worst recent finding."""
    unit, label = asset["unit"], REASONS[reason]
    if reason == "limit":
        return f"{label}: {asset['breached']}"
    if reason == "breach":
        lost, var = (
            formats.with_unit(unit, loss) for loss in (-asset["move"], asset["todays_var"])
        )
        if focus.daily_horizon > 1:
            return f"{label}: lost {lost} {focus.lately} against a VaR of {var}"
        return f"{label}: lost {lost} against today's VaR of {var}"
    if reason == "jump":
        return f"{label}: {formats.with_own_unit(unit, formats.gain(unit, asset['return']))}"
    if reason == "red":
        return f"{label}: {asset['exceptions']:.0f} exceptions in {YEAR} days"
    if reason == "doubtful":
        marks = formats.mark_texts(asset["quality"], asset["suspect_move"])
        return f"{label}: {', '.join(marks)}"
    if reason == "data":
        finding = worst[asset["name"]]
        return f"{label}, {formats.date(finding['date'])}: {finding['detail']}"
    if reason == "none":
        return f"{label}: {formats.status_text(asset['status'])}"
    if reason == "coming":
        return f"Announces on {asset['announces']}"
    return f"{label} {focus.ahead}: number {asset['rank']} by VaR"
