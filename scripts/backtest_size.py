"""Simulate how often each backtest rejects a correct model, and the fault it exists for.

Prints the tables of docs/evidence/backtests.md.
"""

import argparse
from functools import cache

import numpy as np
import xarray as xr
from scipy import optimize, signal, special, stats

import panelvar as pv
from panelvar._backtest.assessment import DECIDING_TESTS, Assessment
from panelvar._backtest.per_asset import TESTS
from panelvar._backtest.pooling import rate_interval
from panelvar._backtest.verdict import verdict_of

LENGTHS = (250, 2500)
FREEDOM = 5
FAULTS = {
    "traffic_light": "low",
    "frtb": "very low",
    "binomial": "low",
    "kupiec": "low",
    "first_failure": "very low",
    "independence": "blind",
    "conditional_coverage": "blind",
    "duration": "blind",
    "dynamic_quantile": "blind",
    "z1": "thin",
    "z2": "low",
    "minimally_biased": "thin",
    "mcneil_frey": "thin",
    "du_escanciano": "low",
    "du_escanciano_conditional": "blind",
    "berkowitz": "low",
    "berkowitz_tail": "thin",
    "uniformity": "low",
}
# Name, correlation of the assets' returns, share of the factor's variance that is slow.
MARKETS = (
    ("independent assets", 0.0, 0.0),
    ("common factor, correlation 0.3", 0.3, 0.0),
    ("common factor, correlation 0.6", 0.6, 0.0),
    ("correlation 0.3, crashes cluster", 0.3, 0.3),
    ("correlation 0.5, crashes cluster strongly", 0.5, 0.7),
)
# Horizon and days.
SAMPLES = ((10, 250), (10, 1000), (10, 2500), (20, 250), (20, 1000), (20, 2500))
PANEL_SAMPLES = ((10, 250), (10, 2500), (20, 1000))
# Name, assets, and the correlation of their returns.
PANELS = (("one series", 1, 0.0), ("5 independent", 5, 0.0), ("20 correlated", 20, 0.5))
JUMP_CHANCE, JUMP_SIZE = 0.002, 20


def level_of(test: str) -> float:
    return 0.99 if TESTS[test].needs == "value_at_risk" else 0.975


def garch_paths(paths: int, days: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns and scales of a GARCH(1,1), α = 0.12 and β = 0.86, with Student-t errors."""
    errors = np.random.default_rng(seed).standard_t(FREEDOM, (days + 250, paths))
    return with_garch(errors)


def with_garch(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns and scales over (…, day), from errors over (day, …) whose first 250 only warm up."""
    variance = np.ones(errors.shape)
    for day in range(1, len(errors)):
        variance[day] = next_variance(variance[day - 1], errors[day - 1])
    scale = np.moveaxis(np.sqrt(variance[250:]), 0, -1)
    return scale * np.moveaxis(errors[250:], 0, -1), scale


def next_variance(variance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return 0.02 + variance * (0.86 + 0.12 * (errors**2 * (FREEDOM - 2) / FREEDOM))


def forecasts(returns: np.ndarray, scale: np.ndarray, level: float, fault: str) -> xr.Dataset:
    """The true forecasts, or those of a model with one fault."""
    quantile = stats.t.ppf(level, FREEDOM)
    beyond = stats.t.pdf(quantile, FREEDOM) * (FREEDOM + quantile**2) / (FREEDOM - 1) / (1 - level)
    if fault == "blind":  # the right rate in the long run, with no regard to today's volatility
        scale = np.full(scale.shape, np.quantile(-returns, level) / quantile)
    scale = scale * {"low": 0.8, "very low": 0.5}.get(fault, 1.0)
    if fault == "thin":  # the right VaR, and a normal tail beyond it
        normal = stats.norm.ppf(level)
        beyond = quantile / normal * stats.norm.pdf(normal) / (1 - level)
        pit = special.ndtr(-returns / scale * normal / quantile)
    else:
        pit = special.stdtr(FREEDOM, -returns / scale)
    arrays = {
        "returns": returns,
        "value_at_risk": scale * quantile,
        "expected_shortfall": scale * beyond,
        "pit": pit,
    }
    return xr.Dataset({n: (("asset", "time"), a) for n, a in arrays.items()}, {"level": level})


def rejections(paths: int, days: int, faulty: bool, seed: int = 0) -> dict[str, dict[str, float]]:
    """For each test: the share of paths it judged, and of those the shares that it rejected."""
    returns, scale = garch_paths(paths, days, seed)
    cases: dict[tuple[float, str], list[str]] = {}
    for test, fault in FAULTS.items():
        cases.setdefault((level_of(test), fault if faulty else "none"), []).append(test)
    shares = {}
    for (level, fault), tests in cases.items():
        verdict = pv.backtest(forecasts(returns, scale, level, fault), tests=tests)
        for test in tests:
            judged = verdict.drop_dims("time").isel(asset=verdict[f"{test}_status"].values == "ok")
            if test == "traffic_light":
                textbook = deciding = judged["traffic_light_zone"] != "green"
            elif test == "frtb":
                textbook = deciding = judged["frtb_exceeded"] == 1
            else:
                textbook = judged[f"{test}_pvalue"] <= 0.05
                deciding = judged[TESTS[test].deciding_pvalue] <= 0.05
            shares[test] = {
                "judged": judged.sizes["asset"] / paths,
                "textbook": float(textbook.mean()),
                "deciding": float(deciding.mean()),
            }
    return shares


def slow_noise(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normal series that keep 0.9 of their value from day to day."""
    shocks = random.standard_normal((*shape[:-1], shape[-1] + 100))
    return signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], shocks)[..., 100:]


def coverage(
    panels: int, days: int, correlation: float, slow: float, assets: int = 200
) -> tuple[float, float]:
    """How often the pooled interval covers the true 1%, and how often a binomial one does."""
    random = np.random.default_rng(days)
    factor = np.sqrt(slow) * slow_noise(random, (panels, days))
    factor += np.sqrt(1 - slow) * random.standard_normal(factor.shape)
    bar = (special.ndtri(0.01) - np.sqrt(correlation) * factor) / np.sqrt(1 - correlation)
    hits = random.binomial(assets, special.ndtr(bar))
    low, high = np.transpose([rate_interval(row, np.full(days, assets), 0.05) for row in hits])
    naive = np.abs(hits.mean(axis=1) / assets - 0.01) <= 1.96 * np.sqrt(0.0099 / assets / days)
    return float(np.mean((low <= 0.01) & (high >= 0.01))), float(naive.mean())


def comparisons(panels: int, days: int, handicap: float, assets: int = 10) -> tuple[float, ...]:
    """How often the last of three models is found to differ from the first, or is ruled out.

    All misjudge the volatility by slow errors that the assets share, equally but for the last
    one's `handicap`. Gives the shares for the panel's test, the assets', and the confidence set.
    """
    random = np.random.default_rng(days)
    found = []
    for _ in range(0, panels, 50):
        factor = random.standard_normal((50, 1, days))
        returns = np.sqrt(0.4) * factor + np.sqrt(0.6) * random.standard_normal((50, assets, days))
        sizes = np.array([0.15, 0.15, 0.15 * handicap])[:, None, None]
        limits = special.ndtri(0.99) * np.exp(sizes * slow_noise(random, (3, 50, days)))
        variables = {
            "returns": (("panel", "asset", "time"), returns),
            "value_at_risk": (("model", "panel", "time"), limits),
        }
        risk = xr.Dataset(variables, {"level": 0.99, "model": ["a", "b", "c"]})
        last = pv.compare(risk).sel(model="c")
        pvalues = ("diebold_mariano", "asset_diebold_mariano", "confidence_set")
        found.append([float((last[f"{name}_pvalue"] <= 0.05).mean()) for name in pvalues])
    return tuple(np.mean(found, axis=0))


@cache
def true_tail(law: str, horizon: int, level: float, draws: int = 400_000) -> np.ndarray:
    """Three rows: the first day's scale, and the true VaR and ES over the horizon in its units."""
    random = np.random.default_rng(horizon)
    scales = np.geomspace(0.35, 30, 10)[:, None] if law == "garch" else np.ones((1, 1))
    total, variance = np.zeros((len(scales), draws)), scales**2
    for _ in range(horizon):
        errors = draw_errors(random, law, (draws, 1), 0.0)[:, 0]
        total += np.sqrt(variance) * errors
        variance = next_variance(variance, errors) if law == "garch" else variance
    beyond = round(2 * (1 - level) * draws)  # every law is symmetric, so both tails serve
    tail = np.partition(np.abs(total), -beyond, axis=1)[:, -beyond:] / scales
    return np.array([scales[:, 0], tail.min(axis=1), tail.mean(axis=1)])


def draw_errors(
    random: np.random.Generator, law: str, shape: tuple[int, ...], correlation: float
) -> np.ndarray:
    """Errors with the assets last. If those are correlated, they share their wild days too."""
    shared = (*shape[:-1], 1)
    errors = np.sqrt(1 - correlation) * random.standard_normal(shape)
    errors += np.sqrt(correlation) * random.standard_normal(shared)
    wild = shared if correlation else shape
    if law == "garch":
        return errors / np.sqrt(random.chisquare(FREEDOM, wild) / FREEDOM)
    if law == "jumps":
        return errors * np.where(random.random(wild) < JUMP_CHANCE, JUMP_SIZE, 1)
    return errors


def true_forecasts(
    shape: tuple[int, int, int],
    horizon: int,
    level: float = 0.99,
    law: str = "garch",
    correlation: float = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """The true forecasts of overlapping periods, over (panel, asset, time) of this shape."""
    panels, assets, days = shape
    random = np.random.default_rng([seed, horizon, *shape])
    errors = draw_errors(random, law, (250 + days + horizon, panels, assets), correlation)
    if law == "garch":
        returns, scale = with_garch(errors)
    else:
        returns = np.moveaxis(errors[250:], 0, -1)
        scale = np.ones(returns.shape)
    running, scale = returns.cumsum(axis=-1), scale[..., 1 : days + 1]
    grid, *tail = true_tail(law, horizon, level)
    var, shortfall = (scale * np.interp(np.log(scale), np.log(grid), row) for row in tail)
    arrays = {
        "outcome": running[..., horizon:] - running[..., :days],
        "value_at_risk": var,
        "expected_shortfall": shortfall,
    }
    variables = {name: (("panel", "asset", "time"), array) for name, array in arrays.items()}
    return xr.Dataset(variables, {"level": level, "horizon": horizon})


def with_fault(risk: xr.Dataset, fault: str) -> xr.Dataset:
    """Give true forecasts one of the faults of `forecasts`."""
    var, shortfall, level = risk["value_at_risk"], risk["expected_shortfall"], float(risk["level"])
    if fault == "blind":
        return risk.assign(value_at_risk=np.quantile(-risk["outcome"], level))
    if fault == "thin":
        normal = stats.norm.ppf(level)
        return risk.assign(expected_shortfall=var / normal * stats.norm.pdf(normal) / (1 - level))
    factor = {"low": 0.8, "very low": 0.5, "none": 1.0}[fault]
    return risk.assign(value_at_risk=factor * var, expected_shortfall=factor * shortfall)


def overlapping_rejections(
    paths: int, horizon: int, days: int, faulty: bool = False, law: str = "garch"
) -> dict[str, float]:
    """For each test that takes overlap, the share that it rejects of the paths that it can judge.

    The share is missing if those are under a tenth of the paths.
    """
    cases: dict[tuple[float, str], list[str]] = {}
    for test, fault in FAULTS.items():
        if not TESTS[test].is_for_one_day:
            cases.setdefault((level_of(test), fault if faulty else "none"), []).append(test)
    shares = {}
    for (level, fault), tests in cases.items():
        risk = with_fault(true_forecasts((1, paths, days), horizon, level, law), fault)
        tested = pv.backtest(risk, tests=tests)
        for test in tests:
            pvalues = tested[f"{test}_pvalue"]
            judged = int(pvalues.count())
            shares[test] = int((pvalues <= 0.05).sum()) / judged if 10 * judged >= paths else np.nan
    return shares


def pooled_rejections(risk: xr.Dataset) -> dict[str, float]:
    """The shares of panels whose interval misses the stated rate, and whose verdict finds fault."""
    backtests = pv.backtest(risk.expand_dims(["model", "level"]), tests=DECIDING_TESTS)
    summary, backtests = pv.summarize(backtests), backtests.drop_dims("time")
    missed = (summary["hit_rate_lower"] > 0.01) | (summary["hit_rate_upper"] < 0.01)
    calibrations = [
        verdict_of(
            Assessment(summary.isel(panel=panel), None, backtests.isel(panel=panel))
        ).calibration["0"]
        for panel in range(summary.sizes["panel"])
    ]
    faulted = np.isin(calibrations, ["too_many_hits", "too_few_hits", "uneven"])
    return {"interval": float(missed.mean()), "verdict": float(faulted.mean())}


@cache
def as_good_as(factor: float, horizon: int) -> float:
    """The factor above 1 that costs the true VaR as much pinball score as this one below 1."""
    risk = true_forecasts((1, 1500, 2500), horizon).isel(time=slice(None, None, 5))
    var = risk["value_at_risk"].to_numpy()
    losses, weights = -risk["outcome"].to_numpy() / var, var / var.mean(axis=-1, keepdims=True)

    def score(times: float) -> float:
        return np.mean(weights * (losses - times) * ((losses > times) - 0.01))

    return optimize.brentq(lambda times: score(times) - score(factor), 1.03, 2)


def ranking_rejections(risk: xr.Dataset, seed: int = 0) -> dict[str, float]:
    """The shares of panels in which `compare` finds a difference, or rules a model out."""
    random = np.random.default_rng([seed, risk.sizes["time"]])

    def last_of(*factors: np.ndarray | float) -> xr.Dataset:
        """Compare models that are the truth times these factors, and give the last one's result."""
        shape = (risk.sizes["panel"], risk.sizes["time"])
        stacked = [np.broadcast_to(factor, shape) for factor in factors]
        var = risk["value_at_risk"] * xr.DataArray(stacked, dims=("model", "panel", "time"))
        return pv.compare(risk[["outcome"]].assign(value_at_risk=var)).isel(model=-1)

    errors = np.exp(0.15 * slow_noise(random, (2, risk.sizes["panel"], risk.sizes["time"])))
    high = as_good_as(0.85, int(risk["horizon"]))
    pvalues = {
        "noisy": last_of(*errors)["diebold_mariano_pvalue"],
        "low and high": last_of(0.85, high)["diebold_mariano_pvalue"],
        "truth out": last_of(0.7, 0.95, 1.0)["confidence_set_pvalue"],
        "low out": last_of(1.0, 0.7)["confidence_set_pvalue"],
    }
    return {name: float((pvalue <= 0.05).mean()) for name, pvalue in pvalues.items()}


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def print_tests(paths: int) -> None:
    size = [rejections(paths, days, faulty=False) for days in LENGTHS]
    power = [rejections(paths // 4, days, faulty=True) for days in LENGTHS]
    rows = []
    for test, fault in FAULTS.items():
        both = TESTS[test].exact and not TESTS[test].instead
        alarms = [
            f"{s[test]['deciding']:.1%}" + (f" ({s[test]['textbook']:.1%})" if both else "")
            for s in size
        ]
        found = [f"{shares[test]['deciding']:.0%}" for shares in power]
        rows.append([f"`{test}`", f"{size[0][test]['judged']:.0%}", *alarms, fault, *found])
    header = ["test", "judged, 250", "false alarms, 250", "false alarms, 2,500", "fault"]
    print_table([*header, "found, 250", "found, 2,500"], rows)


def print_other_tails(paths: int) -> None:
    """False alarms of the ES tests when the true tail is not the one of the main table."""
    random = np.random.default_rng(0)
    laws = {
        "normal": random.standard_normal,
        "Student t(3)": lambda shape: random.standard_t(3, shape),
        "normal, with 1% of days six times as wide": lambda shape: (
            random.standard_normal(shape) * np.where(random.random(shape) < 0.01, 6, 1)
        ),
    }
    tests = [name for name, test in TESTS.items() if test.needs == "expected_shortfall"]
    rows = []
    for name, draw in laws.items():
        tail = np.sort(draw(10_000_000))[-250_000:]
        variables = {"value_at_risk": tail[0], "expected_shortfall": tail.mean()}
        variables["returns"] = (("asset", "time"), -draw((paths, 1100)))
        summary = pv.summarize(pv.backtest(xr.Dataset(variables, {"level": 0.975}), tests=tests))
        rows.append([name, *(f"{summary[f'{test}_rejected']:.1%}" for test in tests)])
    print_table(["true law", *(f"`{test}`" for test in tests)], rows)


def print_short_window(paths: int) -> None:
    """What the tests make of hs250, on returns that are independent and alike."""
    returns = 0.01 * np.random.default_rng(0).standard_t(FREEDOM, (paths, 2750))
    risk = pv.forecast(xr.DataArray(returns, dims=("asset", "time")), ["hs250"], [0.99])
    tests = ["kupiec", "z2", "du_escanciano", "berkowitz_tail", "uniformity"]
    summary = pv.summarize(pv.backtest(risk, tests=tests))
    shares = [f"{summary[f'{test}_rejected'].item():.1%}" for test in tests]
    print_table([f"`{test}`" for test in tests], [shares])


def print_panels(panels: int) -> None:
    rows = [
        [name, *("{:.1%} ({:.0%})".format(*coverage(panels, n, *market)) for n in LENGTHS)]
        for name, *market in MARKETS
    ]
    print_table(["market", "250 days", "2,500 days"], rows)
    rows = [
        [name, f"{days:,}", *(f"{share:.1%}" for share in comparisons(panels // 4, days, handicap))]
        for name, handicap in (("equally good", 1.0), ("errors twice as large", 2.0))
        for days in LENGTHS
    ]
    print_table(["the model", "days", "panel's test", "an asset's test", "out of the set"], rows)


def print_overlapping_tests(paths: int) -> None:
    size = [overlapping_rejections(paths // 2, *sample) for sample in SAMPLES]
    others = [
        overlapping_rejections(paths // 4, *sample, law=law)
        for law in ("normal", "jumps")
        for sample in SAMPLES
    ]
    power = [overlapping_rejections(paths // 4, horizon, 2500, True) for horizon in (10, 20)]
    rows = []
    for test in size[0]:
        alarms = [*(shares[test] for shares in size), np.nanmax([own[test] for own in others])]
        cells = ["" if np.isnan(share) else f"{share:.1%}" for share in alarms]
        rows.append([f"`{test}`", *cells, *(f"{shares[test]:.0%}" for shares in power)])
    samples = [f"{horizon} of {days:,}" for horizon, days in SAMPLES]
    print_table(["test", *samples, "other laws", "found, 10", "found, 20"], rows)


def print_overlapping_panels(panels: int, batch: int = 100) -> None:
    rows = []
    for name, assets, correlation in PANELS:
        for horizon, days in PANEL_SAMPLES:
            found = []
            for seed in range(panels // batch):
                risk = true_forecasts(
                    (batch, assets, days), horizon, correlation=correlation, seed=seed
                )
                low = pooled_rejections(with_fault(risk, "low"))["verdict"]
                *ranked, low_out = ranking_rejections(risk, seed=seed).values()
                found.append([*pooled_rejections(risk).values(), *ranked, low, low_out])
            *alarms, low, low_out = np.mean(found, axis=0)
            cells = [*(f"{share:.1%}" for share in alarms), f"{low:.0%}", f"{low_out:.0%}"]
            rows.append([name, f"{horizon} of {days:,}", *cells])
    alarms = ["interval", "verdict", "noisy pair", "low and high", "truth ruled out"]
    print_table(["assets", "days", *alarms, "found: verdict", "found: ruled out"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=4000, help="under a correct model")
    parser.add_argument("--only", choices=["one-day", "overlap"], help="half of the tables")
    flags = parser.parse_args()
    count = flags.paths
    if flags.only != "overlap":
        print_tests(count)
        print_other_tails(count)
        print_short_window(count // 4)
        print_panels(count)
    if flags.only != "one-day":
        print_overlapping_tests(count // 2)
        print_overlapping_panels(max(count // 8, 100))
