"""The tables of docs/evidence/scoreboard.md: each model on each market, before 2017 and after."""

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jump_scores import jump_scores
from market_tables import SHARED_DATA, Market, read_market, read_markets, show, split_announcements

import panelvar as pv
from panelvar._forecast.announcements import announcement_days
from panelvar._models.registry import REGISTRY
from panelvar._models.shared_inputs import SHARED_INPUTS, made_from

LEVEL, FIRST_SCORED, FEWEST_DAYS = 0.99, 1100, 250
PERIODS = {"later": ("2017-01-01", None), "fitted": (None, "2016-12-31")}
PARTS = (*PERIODS, "horizons", "paths", "delisted", "young", "announcements")
HORIZONS, HORIZON_LEVELS = (10, 20), (0.99, 0.975)
CHECKED_HORIZONS, CHECKED_STOCKS, CHECKED_DATES, PATHS = (5, 10, 20, 60), 30, 12, 4000
DAYS_APART = 273  # 13 months, so that the dates go round the seasons
YOUNG_DAYS, LAST_DAYS = 250, 60

Scores: TypeAlias = dict[str, tuple[float, float]]
"""A pinball ratio and a hit rate for each row of a table."""


@dataclass(frozen=True)
class Entry:
    model: str
    bars: bool = False
    market: bool = False

    def __str__(self) -> str:
        given = [name for name, has in (("bars", self.bars), ("the market", self.market)) if has]
        return f"`{self.model}`" + (f" with {' and '.join(given)}" if given else "")

    def forecast(self, market: Market, /, **options: object) -> xr.Dataset:
        inputs, state = market.bars if self.bars else None, "auto" if self.market else None
        options = {"levels": LEVEL, "inputs": inputs, "market": state, **options}
        return pv.forecast(market.returns, self.model, **options)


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
HORIZON_ENTRIES = [*map(Entry, ("hs250", "ewma", "garch")), *SHORT_ENTRIES]


def excess(risk: xr.Dataset) -> xr.DataArray:
    """Each day's loss beyond its VaR, over (asset, time)."""
    return -risk["returns"] - risk["value_at_risk"].squeeze(["model", "level"], drop=True)


def pinball(beyond: xr.DataArray, level: float = LEVEL) -> xr.DataArray:
    return beyond * (level - (beyond < 0))


def hit_rate(beyond: xr.DataArray) -> float:
    return float((beyond > 0).sum() / beyond.count())


def ages(market: Market) -> xr.DataArray:
    """Count each asset's returns up to and including each day."""
    return market.returns.notnull().cumsum("time")


def scored_days(market: Market, start: str | None) -> xr.DataArray:
    return (market.returns.notnull() & (ages(market) > FIRST_SCORED)).sel(time=slice(start, None))


def scores(market: Market, entries: Sequence[Entry], start: str | None, short: bool) -> Scores:
    """The median pinball ratio to `gjr`, on the days that both have, and the hit rate."""
    scored = scored_days(market, start)

    def beyond(entry: Entry) -> xr.DataArray:
        return excess(entry.forecast(market, start=start, short=short)).where(scored)

    baseline, found = beyond(Entry("gjr")), {}
    for entry in entries:
        own = baseline if entry == Entry("gjr") else beyond(entry)
        found[str(entry)] = score(own, baseline)
    return found


def score(own: xr.DataArray, baseline: xr.DataArray, level: float = LEVEL) -> tuple[float, float]:
    """The median pinball ratio and the hit rate, given two models' losses beyond their VaR."""
    both = own.notnull() & baseline.notnull()
    both &= both.sum("time") >= FEWEST_DAYS
    ours, theirs = (pinball(side, level).where(both).sum("time") for side in (own, baseline))
    return float((ours / theirs).median()), hit_rate(own.where(both))


def show_scores(title: str, markets: Sequence[Market], columns: Sequence[Scores]) -> None:
    """Print a column of scores for each market, and the means of the ratios and the hit rates."""
    rows = []
    for key in columns[0]:
        ratios, rates = np.transpose([column[key] for column in columns])
        cells = [*zip(ratios, rates, strict=True), (np.exp(np.log(ratios).mean()), rates.mean())]
        rows.append([key, *(f"{ratio:.3f} ({rate:.2%})" for ratio, rate in cells)])
    names = [market.name for market in markets]
    show(f"{title}: pinball ratio (hit rate)", ["model", *names, "mean"], rows)


def in_period(markets: Sequence[Market], period: str) -> list[Market]:
    """The markets that have enough days to score in a period, without their later days."""
    start, end = PERIODS[period]
    markets = [
        Market(m.name, m.bars.sel(time=slice(end)), m.returns.sel(time=slice(end))) for m in markets
    ]
    return [m for m in markets if scored_days(m, start).sum("time").max() >= FEWEST_DAYS]


def show_period(markets: Sequence[Market], models: Sequence[str], period: str) -> None:
    for short, offered in ((False, ENTRIES), (True, SHORT_ENTRIES)) if markets else ():
        entries = [entry for entry in offered if entry.model in models]
        columns = [scores(market, entries, PERIODS[period][0], short) for market in markets]
        show_scores(f"The {period} years, {'short' if short else 'long'}", markets, columns)


def horizon_scores(
    market: Market, entries: Sequence[Entry], start: str | None, short: bool
) -> dict[tuple[int, float], Scores]:
    """By horizon and level: the scores against the one-day `gjr` times the root of the days."""
    scored, roots = scored_days(market, start), np.sqrt(xr.DataArray([*HORIZONS], dims="horizon"))
    options = {"levels": HORIZON_LEVELS, "horizon": [1, *HORIZONS], "start": start, "short": short}
    found = {(days, level): {} for days in HORIZONS for level in HORIZON_LEVELS}
    baseline = None
    for entry in dict.fromkeys([Entry("gjr"), *entries]):
        risk = entry.forecast(market, **options)[["value_at_risk", "outcome"]]
        figures = risk["value_at_risk"].squeeze("model", drop=True)
        losses = -risk["outcome"].sel(horizon=[*HORIZONS]).where(scored)
        by_root = losses - figures.sel(horizon=1, drop=True) * roots
        baseline = by_root if baseline is None else baseline
        rows = {str(entry): losses - figures}
        if entry in (Entry("gjr"), FULL):
            rows[f"{entry}, one day × √h"] = by_root
        for (days, level), column in found.items():
            at = {"horizon": days, "level": level}
            for name, beyond in rows.items():
                column[name] = score(beyond.sel(at), baseline.sel(at), level)
    return found


def show_horizons(markets: Sequence[Market], models: Sequence[str], period: str) -> None:
    for short, offered in ((False, HORIZON_ENTRIES), (True, [FULL])) if markets else ():
        entries = [entry for entry in offered if entry.model in models]
        found = [horizon_scores(market, entries, PERIODS[period][0], short) for market in markets]
        for days, level in found[0]:
            title = f"The {period} years, {'short' if short else 'long'}, {days} days at {level}"
            show_scores(title, markets, [own[days, level] for own in found])


def show_agreement(market: Market) -> None:
    """Print the median stock's direct VaR over its simulated one, on several dates."""
    state = xr.Dataset(made_from(market.returns, SHARED_INPUTS))
    complete = market.returns.dropna("asset")
    returns = complete[:: max(len(complete) // CHECKED_STOCKS, 1)][:CHECKED_STOCKS]
    ends = returns["time"].values[::-DAYS_APART][:CHECKED_DATES]
    simulated = [Entry(name) for name, model in REGISTRY.items() if model.has_paths]
    rows = []
    for entry in [*simulated, Entry("adaptive", market=True), FULL]:
        medians = []
        for end in ends:
            past = Market(market.name, market.bars, returns.sel(time=slice(end)))
            options = {"horizon": CHECKED_HORIZONS, "start": end}
            options["market"] = state if entry.market else None
            direct, by_paths = (entry.forecast(past, paths=n, **options) for n in (None, PATHS))
            ratios = direct["next_value_at_risk"] / by_paths["next_value_at_risk"]
            medians.append(ratios.median("asset").values.ravel())
        spans = np.percentile(medians, [50, 0, 100], axis=0).T
        rows.append([str(entry), *("{:.2f} ({:.2f} to {:.2f})".format(*span) for span in spans)])
    title = f"Direct over simulated VaR, {market.name}: the median date (the range)"
    show(title, ["model", *(f"{days} days" for days in CHECKED_HORIZONS)], rows)


def show_delisted(market: Market, models: Sequence[str]) -> None:
    """Print the scores of a market that keeps its delisted stocks, and their own hit rates."""
    entries = [entry for entry in HORIZON_ENTRIES if entry.model in models]
    one_day = scores(market, entries, None, short=False)
    ten_days = horizon_scores(market, entries, None, short=False)[HORIZONS[0], LEVEL]
    cell = "{0[0]:.3f} ({0[1]:.2%})".format
    rows = ([name, cell(one_day[name]), cell(ten_days[name])] for name in one_day)
    show(f"{market.name}: pinball ratio (hit rate)", ["model", "one day", "ten days"], rows)

    age, rows = ages(market), []
    for entry in (entry for entry in entries if REGISTRY[entry.model].warm_up <= YOUNG_DAYS):
        risk = entry.forecast(market, horizon=[1, HORIZONS[0]]).squeeze(["model", "level"])
        beyond = (-risk["outcome"] - risk["value_at_risk"]).where(age > YOUNG_DAYS)
        ended = risk["status"] == "ended"
        groups = (~ended, ended, ended & (age > age.max("time") - LAST_DAYS))
        rates = [[hit_rate(days.where(group)) for days in beyond] for group in groups]
        rows.append([str(entry), *("{:.2%}, {:.2%}".format(*pair) for pair in rates)])
    header = ["model", "stocks that last", "that end early", f"in their last {LAST_DAYS} days"]
    show(f"{market.name}: hit rates over one day and ten", header, rows)


def show_young(markets: Sequence[Market]) -> None:
    young = {}
    for market in markets:
        young[market.name] = excess(FULL.forecast(market)).where(ages(market) <= YOUNG_DAYS)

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
    add("--delisted", type=Path, default=SHARED_DATA / "australia.parquet", help="a further table")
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
            show_period(in_period(markets, period), options.models, period)
    if "horizons" in options.parts:
        for period in PERIODS:
            show_horizons(in_period(markets, period), options.models, period)
    if "paths" in options.parts:
        show_agreement(max(markets, key=lambda market: market.returns.sizes["asset"]))
    if "delisted" in options.parts and options.delisted.exists():
        show_delisted(read_market(options.delisted), options.models)
    if "young" in options.parts:
        show_young(markets)
    if "announcements" in options.parts:
        show_announcements(markets, split_announcements(options.announcements)[1])


if __name__ == "__main__":
    main()
