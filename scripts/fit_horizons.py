"""Fit the four constants of the direct method for horizons, which `_estimators/reversion.py` keeps.

The margin is that at which the 99% VaR of `pooled` is exceeded on 1% of days, over four horizons.
The others minimise its pinball loss at two levels, each asset's relative to that of the root of
time. Positions are long, and every market counts alike.
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from fit_pooled import FULL_MARKET, histories
from market_tables import SHARED_DATA, Market, read_markets, show
from scipy.optimize import minimize

import panelvar as pv
from panelvar._estimators import pooled_filter
from panelvar._estimators.pooled_filter import COEFFICIENTS, DailyInputs, Outlook, SeriesTraits
from panelvar._estimators.reversion import Reversion
from panelvar._forecast.horizon import outcomes
from panelvar._forecast.runs import measure_run, runs_of
from panelvar._models.pooled import daily_inputs, outlook_of
from panelvar._models.protocol import History
from panelvar._types import Floats

HORIZONS, LEVELS = (5, 10, 20, 60), (0.975, 0.99)
FIRST_SCORED, FEWEST_DAYS = 500, 500
FIRST_GUESS, BOUNDS = (0.8, 0.98, 0.5), ((0, 0.95), (0.95, 1), (0, 2))  # of all but the margin
MODEL = pv.Pooled()
VECTOR = np.array([dict(MODEL.coefficients)[name] for name in COEFFICIENTS])


@dataclass(frozen=True)
class Sample:
    """One asset with one choice of inputs, from its day `FIRST_SCORED` on."""

    days: DailyInputs
    outlook: Outlook
    value_at_risk: Floats
    """(level, 1, day), for one day."""
    losses: Floats
    """(horizon, day)."""

    @classmethod
    def of(cls, history: History) -> "Sample":
        history = replace(history, start=FIRST_SCORED)
        [(_, run)] = runs_of(MODEL, history)
        one_day = measure_run(MODEL, run, np.full(len(run.scale), np.nan), LEVELS).value_at_risk
        outlook = outlook_of(replace(history, horizons=HORIZONS))
        losses = -outcomes(history.returns[FIRST_SCORED:], HORIZONS)
        return cls(daily_inputs(history), outlook, one_day[:, None, :-1], losses)

    def later_variance(self, constants: Floats) -> Floats:
        """That of the sessions after the first, over the first's, with a margin of 1."""
        reversion = Reversion(*constants.tolist(), margin=1.0)
        state, traits = pooled_filter.first_state(), SeriesTraits(short=False, absolute=False)
        outlook = self.outlook._replace(reversion=reversion)
        run = pooled_filter.run_filter(state, self.days, traits, VECTOR, outlook=outlook)
        return run.horizon_factor[:, FIRST_SCORED - 1 : -1] ** 2 - 1

    def squared_margins_needed(self, later_variance: Floats) -> Floats:
        """The square of the least margin that spares each forecast a hit at the highest level."""
        needed = ((self.losses.clip(0) / self.value_at_risk[-1]) ** 2 - 1) / later_variance
        return needed[np.isfinite(needed)]

    def pinball(self, factors: Floats) -> Floats:
        """The total loss, over (level, horizon)."""
        beyond = self.losses - self.value_at_risk * factors
        return np.nansum(beyond * (np.array(LEVELS)[:, None, None] - (beyond < 0)), axis=-1)


def samples_of(market: Market, count: int, random: np.random.Generator) -> Iterator[Sample]:
    """Draw assets. One set of constants serves any inputs, so every second has closes alone."""
    assets = histories(market, None)
    names = [name for name in sorted(assets) if _is_long_enough(assets[name])]
    for turn, name in enumerate(random.permutation(names)[:count]):
        history = assets[name]
        yield Sample.of(replace(history, market=None, inputs={}) if turn % 2 else history)


def _is_long_enough(history: History) -> bool:
    return np.count_nonzero(history.returns[FIRST_SCORED:]) >= FEWEST_DAYS


def fit(markets: Sequence[Sequence[Sample]]) -> Reversion:
    samples = [sample for market in markets for sample in market]
    # A market of few assets counts for less.
    shares = np.array([1 / max(len(market), FULL_MARKET) for market in markets for _ in market])
    by_root = np.array([sample.pinball(np.sqrt(HORIZONS)[:, None]) for sample in samples])

    def margin_of(variances: Sequence[Floats]) -> float:
        needed = [s.squared_margins_needed(v) for s, v in zip(samples, variances, strict=True)]
        counts = np.array([len(own) for own in needed])
        weights = np.repeat(shares / counts, counts)
        square = np.quantile(
            np.concatenate(needed), LEVELS[-1], weights=weights, method="inverted_cdf"
        )
        return float(np.sqrt(square))

    def loss(constants: Floats) -> float:
        variances = [sample.later_variance(constants) for sample in samples]
        margin = margin_of(variances)
        factors = (np.sqrt(1 + margin**2 * variance) for variance in variances)
        direct = np.array([s.pinball(f) for s, f in zip(samples, factors, strict=True)])
        return float(np.average((direct / by_root).mean(axis=(1, 2)), weights=shares))

    options = {"xatol": 5e-3, "fatol": 2e-5}
    best = minimize(loss, FIRST_GUESS, method="Nelder-Mead", bounds=BOUNDS, options=options).x
    margin = margin_of([sample.later_variance(best) for sample in samples])
    return Reversion(*np.round([*best, margin], 3).tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, nargs="?", default=SHARED_DATA / "markets")
    parser.add_argument("--until", default="2016-12-31", help="the last date to use")
    parser.add_argument("--assets", type=int, default=50, help="the most to draw from a market")
    parser.add_argument("--seed", type=int, default=0, help="of that draw")
    options = parser.parse_args()
    if not options.folder.is_dir():
        parser.error(f"{options.folder} is not a folder")
    warnings.simplefilter("ignore", pv.DataWarning)  # the markets are taken as dirty as they are
    random = np.random.default_rng(options.seed)
    markets = read_markets(options.folder, options.until)
    fitted = fit([list(samples_of(market, options.assets, random)) for market in markets])
    show(f"Fitted on days up to {options.until}", fitted._fields, [map(str, fitted)])


if __name__ == "__main__":
    main()
