"""The tables of docs/evidence/scoreboard.md: each model on each market, before 2017 and after."""

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from jump_scores import jump_scores
from market_tables import SHARED_DATA, Market, read_markets, show, split_announcements

import panelvar as pv
from panelvar._forecast.announcements import announcement_days
from panelvar._models.registry import REGISTRY
from panelvar._models.shared_inputs import SHARED_INPUTS, made_from

LEVEL, FIRST_SCORED, FEWEST_DAYS = 0.99, 1100, 250
PERIODS = {"later": ("2017-01-01", None), "fitted": (None, "2016-12-31")}
PARTS = (*PERIODS, "young", "announcements")


@dataclass(frozen=True)
class Entry:
    model: str
    bars: bool = False
    market: bool = False

    def __str__(self) -> str:
        given = [name for name, has in (("bars", self.bars), ("the market", self.market)) if has]
        return f"`{self.model}`" + (f" with {' and '.join(given)}" if given else "")

    def forecast(self, market: Market, **options: object) -> xr.Dataset:
        inputs, state = market.bars if self.bars else None, "auto" if self.market else None
        options = {"inputs": inputs, "market": state, **options}
        return pv.forecast(market.returns, self.model, LEVEL, **options)


FULL = Entry("pooled", bars=True, market=True)
ENTRIES = [
    *(Entry(name) for name in REGISTRY if name != "pooled"),
    Entry("adaptive", market=True),
    Entry("pooled"),
    Entry("pooled", bars=True),
    Entry("pooled", market=True),
    FULL,
]
SHORT_ENTRIES = [Entry("gjr"), Entry("adaptive", market=True), Entry("pooled"), FULL]


def excess(risk: xr.Dataset) -> xr.DataArray:
    """Each day's loss beyond its VaR, over (asset, time)."""
    return -risk["returns"] - risk["value_at_risk"].squeeze(["model", "level"], drop=True)


def pinball(beyond: xr.DataArray) -> xr.DataArray:
    return beyond * (LEVEL - (beyond < 0))


def hit_rate(beyond: xr.DataArray) -> float:
    return float((beyond > 0).sum() / beyond.count())


def ages(market: Market) -> xr.DataArray:
    """Count each asset's returns up to and including each day."""
    return market.returns.notnull().cumsum("time")


def scored_days(market: Market, start: str | None) -> xr.DataArray:
    return (market.returns.notnull() & (ages(market) > FIRST_SCORED)).sel(time=slice(start, None))


def scores(
    market: Market, entries: Sequence[Entry], start: str | None, short: bool
) -> dict[Entry, tuple[float, float]]:
    """The median pinball ratio to `gjr`, on the days that both have, and the hit rate."""
    scored = scored_days(market, start)

    def beyond(entry: Entry) -> xr.DataArray:
        return excess(entry.forecast(market, start=start, short=short)).where(scored)

    baseline, found = beyond(Entry("gjr")), {}
    for entry in entries:
        own = baseline if entry == Entry("gjr") else beyond(entry)
        both = own.notnull() & baseline.notnull()
        both &= both.sum("time") >= FEWEST_DAYS
        ours, theirs = (pinball(side).where(both).sum("time") for side in (own, baseline))
        found[entry] = float((ours / theirs).median()), hit_rate(own.where(both))
    return found


def show_period(markets: Sequence[Market], models: Sequence[str], period: str) -> None:
    start, end = PERIODS[period]
    markets = [
        Market(m.name, m.bars.sel(time=slice(end)), m.returns.sel(time=slice(end))) for m in markets
    ]
    markets = [m for m in markets if scored_days(m, start).sum("time").max() >= FEWEST_DAYS]
    for short, offered in ((False, ENTRIES), (True, SHORT_ENTRIES)):
        entries = [entry for entry in offered if entry.model in models]
        columns = [scores(market, entries, start, short) for market in markets]
        rows = (
            [
                str(entry),
                *("{:.3f} ({:.2%})".format(*column[entry]) for column in columns),
                f"{np.exp(np.mean([np.log(column[entry][0]) for column in columns])):.3f}",
            ]
            for entry in entries
        )
        title = f"The {period} years, {'short' if short else 'long'}: pinball ratio (hit rate)"
        show(title, ["model", *(market.name for market in markets), "geometric mean"], rows)


def show_young(markets: Sequence[Market]) -> None:
    young = {}
    for market in markets:
        young[market.name] = excess(FULL.forecast(market)).where(ages(market) <= 250)

    def cell(parts: Sequence[xr.DataArray], period: str) -> str:
        days = np.concatenate([p.sel(time=slice(*PERIODS[period])).values.ravel() for p in parts])
        days = days[~np.isnan(days)]
        return f"{np.mean(days > 0):.2%} ({len(days):,})" if len(days) else ""

    groups = {name: [part] for name, part in young.items()} | {"all": list(young.values())}
    rows = ([name, *(cell(parts, period) for period in PERIODS)] for name, parts in groups.items())
    show("Hits of `pooled` on an asset's days 21 to 250 (days)", ["market", *PERIODS], rows)


def show_announcements(markets: Sequence[Market], calendar: pd.DataFrame) -> None:
    """Print what a calendar gains on the stocks not fitted on, over the years that it covers."""
    parts, taken = [], set()
    for market in markets:
        names = sorted(set(calendar["asset"]) & set(market.returns["asset"].values) - taken)
        if names and market.name.startswith("us"):  # other markets use the same tickers
            parts.append(_with_and_without(market, calendar[calendar["asset"].isin(names)]))
            taken |= set(names)
    risk = xr.concat(parts, "asset", join="outer", fill_value={"jump": False, "announced": False})
    names = risk["model"].values.tolist()
    beyond = {name: excess(risk.sel(model=[name])) for name in names}
    plain = pinball(beyond["pooled"]).sum("time")
    rows = (
        [
            name,
            f"{hit_rate(own.where(risk['announced'])):.2%}",
            f"{hit_rate(own.where(~risk['announced'])):.2%}",
            f"{float((pinball(own).sum('time') / plain).median()):.3f}",
        ]
        for name, own in beyond.items()
    )
    header = ["model", "hits on announcement days", "on other days", "median pinball ratio"]
    days = int((risk["announced"] & beyond["pooled"].notnull()).sum())
    show(f"{risk.sizes['asset']} stocks not fitted on, {days:,} announcements", header, rows)
    show_jump_probabilities(risk, ["adaptive", "pooled", "pooled with dates"])


def _with_and_without(market: Market, calendar: pd.DataFrame) -> xr.Dataset:
    spans = calendar.groupby("asset")["date"].agg(["min", "max"]).to_xarray()
    state = xr.Dataset(made_from(market.returns, SHARED_INPUTS))
    returns = market.returns.sel(asset=spans["asset"].values)
    options = {"inputs": market.bars, "market": state, "start": calendar["date"].min()}
    plain = pv.forecast(returns, ["gjr", "adaptive", "pooled"], LEVEL, **options)
    model = pv.Pooled(label="pooled with dates")
    dated = pv.forecast(returns, model, LEVEL, announcements=calendar, **options)
    daily = ["value_at_risk", "sigma", "jump", "jump_probability"]
    risk = xr.concat([r[daily].reset_coords(drop=True) for r in (plain, dated)], "model")
    risk["announced"] = announcement_days(dated).reset_coords(drop=True)
    risk["returns"] = returns.reset_coords(drop=True)
    kept = (spans["min"] <= risk["time"]) & (risk["time"] <= spans["max"] + np.timedelta64(4, "D"))
    kept &= risk["value_at_risk"].notnull().all(["model", "level"])
    numbers = risk.drop_vars(["jump", "announced"]).where(kept)
    return risk.assign(numbers).sel(time=slice(options["start"], None))


def show_jump_probabilities(risk: xr.Dataset, names: Sequence[str]) -> None:
    """Print how well each model foresees the jumps that it flags itself."""
    judged = [jump_scores(risk, flags_of=name, models=[name]).isel(model=0) for name in names]

    def cell(own: xr.Dataset) -> str:
        days = int(own["bin_observations"])
        said, seen = float(own["bin_probability"]), float(own["bin_jump_rate"])
        return f"{said:.1%} → {seen:.1%} ({days:,})" if days else ""

    rows = [
        ["share of days", *(f"{float(own['jump_rate']):.2%}" for own in judged)],
        ["Brier", *(f"{float(o['brier']):.4f} ({float(o['brier_skill']):+.1%})" for o in judged)],
        *(
            [f"from {100 * start:g}%", *(cell(own.sel(bin=start)) for own in judged)]
            for start in judged[0]["bin"].values
        ),
    ]
    show("Jump probability: forecast → observed (days)", ["", *names], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, nargs="?", default=SHARED_DATA / "markets", help="of tables of bars")
    add("--announcements", type=Path, default=SHARED_DATA / "us_earnings.csv")
    add("--markets", nargs="+", default=(), help="by default, all")
    add("--models", nargs="+", choices=REGISTRY, default=list(REGISTRY))
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    if not options.folder.is_dir():
        parser.error(f"{options.folder} is not a folder")
    warnings.simplefilter("ignore", pv.DataWarning)  # the markets are taken as dirty as they are
    markets = list(read_markets(options.folder, names=options.markets))
    for period in PERIODS:
        if period in options.parts:
            show_period(markets, options.models, period)
    if "young" in options.parts:
        show_young(markets)
    if "announcements" in options.parts:
        show_announcements(markets, split_announcements(options.announcements)[1])


if __name__ == "__main__":
    main()
