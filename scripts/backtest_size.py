"""Simulate how often each backtest rejects a correct model, and the fault it exists for.

Prints the tables of docs/evidence/backtests.md.
"""

import argparse

import numpy as np
import xarray as xr
from scipy import signal, special, stats

import panelvar as pv
from panelvar._backtest.per_asset import TESTS
from panelvar._backtest.pooling import rate_interval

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


def level_of(test: str) -> float:
    return 0.99 if TESTS[test].needs == "value_at_risk" else 0.975


def garch_paths(paths: int, days: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns and scales of a GARCH(1,1), α = 0.12 and β = 0.86, with Student-t errors."""
    errors = np.random.default_rng(seed).standard_t(FREEDOM, (days + 250, paths))
    variance = np.ones((len(errors), paths))
    squares = errors**2 * (FREEDOM - 2) / FREEDOM
    for day in range(1, len(errors)):
        variance[day] = 0.02 + variance[day - 1] * (0.86 + 0.12 * squares[day - 1])
    scale = np.sqrt(variance[250:].T)
    return scale * errors[250:].T, scale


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=4000, help="under a correct model")
    count = parser.parse_args().paths
    print_tests(count)
    print_other_tails(count)
    print_short_window(count // 4)
    print_panels(count)
