"""Fit the coefficients of `pooled` on a folder of markets, one table of bars for each.

The loss is the pinball loss at three levels. Each asset has quantiles of its own, as it has in the
model, so the coefficients only say how its scale moves. Every market counts alike.
"""

import argparse
import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from market_tables import SHARED_DATA, Market, read_markets, show, split_announcements

import panelvar as pv
from panelvar._estimators import pooled_filter
from panelvar._estimators.pooled_filter import (
    ANNOUNCED,
    COEFFICIENTS,
    FEATURES,
    PooledOutput,
    SeriesTraits,
)
from panelvar._forecast.announcements import with_announcements
from panelvar._models.pooled import TAIL_LEVELS, daily_inputs
from panelvar._models.protocol import MARKET_ACTIVITY, MARKET_DIRECTION, History
from panelvar._models.shared_inputs import ENOUGH_ASSETS, SHARED_INPUTS, made_from
from panelvar._panel.announced import Announcements
from panelvar._panel.bridge import calendars_of
from panelvar._panel.labels import day_numbers
from panelvar._types import Floats

LEVELS = np.array([0.95, 0.975, 0.99])
TAIL_SLOPES = np.array([2.2, 2.7, 3.2])  # of log probability against log loss, at those levels
FEWEST_RETURNS, FULL_MARKET = 500, 20
STEPS, RIDGE = 6, 1e-3
ORDINARY = [n for n, name in enumerate(FEATURES) if name not in (*ANNOUNCED, "constant")]
DATED = [FEATURES.index(name) for name in ANNOUNCED]


@dataclass(frozen=True)
class Sample:
    """One asset, held one way, with one choice of inputs. A row is a day that is forecast."""

    market: str
    history: History
    features: Floats
    losses: Floats
    """Over the base."""
    weights: Floats


def histories(market: Market, calendar: pd.DataFrame | None) -> dict[str, History]:
    """Each asset with enough returns, with all that is known of it."""
    returns, shared = market.returns, {}
    if returns.sizes["asset"] >= ENOUGH_ASSETS:
        shared = {name: made.values for name, made in made_from(returns, SHARED_INPUTS).items()}
    texts = [""] * returns.sizes["asset"]
    if calendar is not None and calendar["asset"].isin(returns["asset"].values).any():
        texts = calendars_of(with_announcements(returns, calendar, [pv.Pooled()])).values
    bars, days = market.bars.sel(time=returns["time"]), day_numbers(returns["time"].values)
    found = {}
    for row, (asset, text) in enumerate(zip(returns["asset"].values, texts, strict=True)):
        seen = np.isfinite(returns.values[row])
        if seen.sum() >= FEWEST_RETURNS:
            inputs = {str(name): panel.values[row, seen] for name, panel in bars.items()}
            inputs |= {name: series[seen] for name, series in shared.items()}
            dates = Announcements.from_text(text, days[seen]) if text else None
            activity = inputs.pop(MARKET_ACTIVITY, None)
            found[asset] = History(
                returns.values[row, seen], days[seen], 0, activity, inputs, announcements=dates
            )
    return found


def variants(history: History, turn: int) -> Iterator[History]:
    """One set of coefficients serves any inputs, so each asset is seen with several choices."""
    of_market = {name: v for name, v in history.inputs.items() if name == MARKET_DIRECTION}
    of_bars = {name: v for name, v in history.inputs.items() if name != MARKET_DIRECTION}
    closes = replace(history, market=None, inputs={})
    with_one = replace(closes, inputs=of_bars), replace(history, inputs=of_market)
    choices = with_one if turn % 3 == 2 else (history, closes)
    yield from choices
    if turn % 2 == 0:  # with its weight, the short side counts a third as much as the long one
        yield replace(choices[turn // 2 % 2], returns=-history.returns, short=True)


def filtered(history: History, coefficients: Floats) -> PooledOutput:
    state, position = pooled_filter.first_state(), SeriesTraits(history.short, absolute=False)
    days = daily_inputs(history)
    return pooled_filter.run_filter(state, days, position, coefficients, keep_features=True)


def sample_of(market: str, history: History) -> Sample:
    plain = filtered(history, np.zeros(len(COEFFICIENTS)))
    eves = np.flatnonzero(plain.scale[:-1] > 0)
    # Between counting in money, where crises decide all, and in scales, where they count little.
    weights = np.sqrt(plain.scale[eves])
    weights *= (4 / 3 if history.short else 1) / weights.sum()
    features = plain.features[eves, : len(FEATURES)].astype(np.float32)
    return Sample(market, history, features, plain.loss[eves + 1], weights)


def scoring_terms(sample: Sample, coefficients: Floats) -> tuple[Floats, Floats]:
    """The gradient of the loss, and its expected curvature, with the asset's quantiles refitted."""
    scale = np.exp(sample.features @ coefficients.astype(np.float32))
    losses = sample.losses / scale
    quantiles = np.maximum(np.quantile(losses, LEVELS), 0.2)
    exposure = sample.weights * scale / len(LEVELS)
    hits = (losses > quantiles[:, None]) / (1 - LEVELS)[:, None]
    curvature = exposure * TAIL_SLOPES.sum()
    centred = sample.features - (curvature @ sample.features / curvature.sum()).astype(np.float32)
    gradient = (exposure * (1 - hits).sum(axis=0)).astype(np.float32) @ centred
    centred *= np.sqrt(curvature).astype(np.float32)[:, None]
    return gradient.astype(float), (centred.T @ centred).astype(float)


def terms_by_market(samples: Sequence[Sample], at: Floats) -> dict[str, tuple[Floats, Floats]]:
    terms = {}
    for market in dict.fromkeys(sample.market for sample in samples):
        own = [scoring_terms(sample, at) for sample in samples if sample.market == market]
        gradient, curvature = (sum(parts) for parts in zip(*own, strict=True))
        count = max(len(own), 2.5 * FULL_MARKET)  # a market of few assets counts for less
        terms[market] = gradient / count, curvature / count
    return terms


def newton_step(terms: Sequence[tuple[Floats, Floats]], at: Floats, free: list[int]) -> Floats:
    gradient, curvature = (sum(parts) for parts in zip(*terms, strict=True))
    step = np.zeros(len(at))
    damped = curvature[np.ix_(free, free)] + RIDGE * np.eye(len(free))
    step[free] = -np.linalg.solve(damped, (gradient + RIDGE * at)[free])
    return step


def fit_scale(samples: Sequence[Sample], start: Floats, free: list[int]) -> Floats:
    coefficients = start
    for _ in range(STEPS):
        terms = list(terms_by_market(samples, coefficients).values())
        coefficients = coefficients + newton_step(terms, coefficients, free)
    return coefficients


def with_constant(samples: Sequence[Sample], coefficients: Floats) -> tuple[Floats, Floats]:
    """Make the scale a forecast of |r|, and give the pooled quantiles of loss/scale."""
    losses = np.concatenate([s.losses / np.exp(s.features @ coefficients) for s in samples])
    usual = np.minimum(np.abs(losses[losses != 0]), 6).mean()
    coefficients = coefficients.copy()
    coefficients[FEATURES.index("constant")] += np.log(usual)
    return coefficients, np.quantile(losses / usual, TAIL_LEVELS)


def fit_jumps(samples: Sequence[Sample], of_scale: Floats) -> Floats:
    """A logistic regression, by Newton's method."""
    coefficients, rows = np.zeros(len(COEFFICIENTS)), []
    coefficients[: len(FEATURES)] = of_scale
    for sample in samples:
        run = filtered(sample.history, coefficients)
        eves = np.flatnonzero(run.scale[:-1] > 0)
        rows.append((run.features[eves, len(FEATURES) :], run.jump[eves + 1]))
    features, jumps = (np.concatenate(parts) for parts in zip(*rows, strict=True))
    fitted = np.zeros(features.shape[1])
    fitted[0] = np.log(jumps.mean())
    for _ in range(2 * STEPS):
        probability = 1 / (1 + np.exp(-features @ fitted))
        curvature = (features.T * (probability * (1 - probability))) @ features
        damped = curvature + np.eye(len(fitted))
        step = np.linalg.solve(damped, features.T @ (jumps - probability))
        fitted += step / max(1, np.abs(step).max())
    return fitted


def show_worth_of_features(samples: Sequence[Sample], fitted: Floats) -> None:
    """Print each feature's worth. A market is scored by a fit on the others, to second order."""
    terms = terms_by_market(samples, fitted)

    def loss(market: str, without: int | None) -> float:
        free = [place for place in ORDINARY if place != without]
        shift = np.where(np.arange(len(fitted)) == without, -fitted, 0)
        others = [(g + h @ shift, h) for name, (g, h) in terms.items() if name != market]
        shift += newton_step(others, fitted + shift, free)
        gradient, curvature = terms[market]
        return float(gradient @ shift + shift @ curvature @ shift / 2)

    def row(place: int) -> list[str]:
        rises = [100 * (loss(market, place) - loss(market, None)) for market in terms]
        figures = (f"{rise:.2f}" for rise in (*rises, np.mean(rises)))
        return [f"`{FEATURES[place]}`", f"{fitted[place]:.3f}", *figures]

    title = "Rise in a left-out market's loss without the feature, in % of the VaR's expected cost"
    show(title, ["feature", "coefficient", *terms, "mean"], map(row, ORDINARY))


def gather(options: argparse.Namespace) -> tuple[list[Sample], list[Sample]]:
    """The samples without announcements, and those with."""
    calendar, held_out = None, set()
    if options.announcements:
        calendar, others = split_announcements(options.announcements)
        held_out = set(others["asset"])
    random, plain, dated = np.random.default_rng(options.seed), [], []
    for market in read_markets(options.folder, options.until):
        assets = histories(market, calendar)
        drawn = random.permutation(sorted(assets.keys() - held_out))[: options.assets]
        for turn, asset in enumerate(drawn):
            undated = replace(assets[asset], announcements=None)
            plain += [sample_of(market.name, history) for history in variants(undated, turn)]
        for turn, full in enumerate(h for h in assets.values() if h.announcements):
            dated += [sample_of("dated", history) for history in variants(full, turn)]
    return plain, dated


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=SHARED_DATA / "markets")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the JSON file to write")
    parser.add_argument("--until", default="2016-12-31", help="the last date to use")
    parser.add_argument(
        "--announcements",
        type=Path,
        help="a calendar; every second stock in it is fitted on, and the others are not used. "
        "Without one, the shipped coefficients of announcements are kept",
    )
    parser.add_argument("--assets", type=int, default=100, help="the most to draw from a market")
    parser.add_argument("--seed", type=int, default=0, help="of that draw")
    parser.add_argument("--leave-one-out", action="store_true", help="show each feature's worth")
    options = parser.parse_args()
    if not options.folder.is_dir():
        parser.error(f"{options.folder} is not a folder")
    return options


def main() -> None:
    options = parse_options()
    warnings.simplefilter("ignore", pv.DataWarning)  # the markets are taken as dirty as they are
    plain, dated = gather(options)
    if not plain:
        raise SystemExit(f"no asset has {FEWEST_RETURNS} returns up to {options.until}")
    of_scale, tail = with_constant(plain, fit_scale(plain, np.zeros(len(FEATURES)), ORDINARY))
    shipped = dict(pv.Pooled().coefficients)
    if dated:
        of_scale[FEATURES.index("announcement")] = np.log(pooled_filter.USUAL_REACTION)
        of_scale = fit_scale(dated, of_scale, DATED)
    of_jumps = fit_jumps([*plain[::2], *dated[::2]], of_scale)
    fitted = dict(zip(COEFFICIENTS, np.round([*of_scale, *of_jumps], 4).tolist(), strict=True))
    last_day = max(sample.history.days[-1] for sample in (*plain, *dated))
    until = max(str(np.datetime64(int(last_day), "D")), "" if dated else pv.Pooled().fitted_until)
    if not dated:
        fitted |= {name: shipped[name] for name in (*ANNOUNCED, "jump_announcement")}
    record = {"fitted_until": until, "coefficients": fitted, "tail": tail.round(3).tolist()}
    options.output.write_text(json.dumps(record, indent=2) + "\n")
    if options.leave_one_out:
        show_worth_of_features(plain, of_scale)


if __name__ == "__main__":
    main()
