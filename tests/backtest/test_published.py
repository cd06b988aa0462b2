"""Worked examples that others have published, to half a unit of the last digit printed.

MathWorks stands for the documentation of its Risk Management Toolbox, and the page is named.
"""

from decimal import Decimal

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import panelvar as pv
from panelvar._backtest.distribution import anderson_darling_pvalue
from tests.backtest.forecasts import from_hits, shortfall_pvalue


def as_printed(figure):
    half_a_digit = 0.5 * 10.0 ** Decimal(figure).as_tuple().exponent
    return pytest.approx(float(figure), abs=half_a_digit, rel=1e-9)


def judge(test, days, hit_days, level, **options):
    return pv.backtest(from_hits(days, hit_days, level), tests=test, **options)


@pytest.mark.parametrize(
    ("days", "hits", "level", "statistic", "pvalue"),
    [
        # MathWorks, varbacktest.pof and risk.validation.proportionOfFailuresTest
        (1043, 57, 0.95, "0.46147", "0.49694"),
        (1043, 17, 0.99, "3.5118", "0.060933"),
        (250, 3, 0.95, "10.812", "0.0010083"),
        (250, 3, 0.99, "0.09494", "0.75799"),
        # Reports of R's rugarch, printed in public tutorials
        (500, 10, 0.99, "3.914", "0.048"),
        (312, 5, 0.99, "0.968", "0.325"),
        (250, 17, 0.95, "1.54", "0.215"),
        # MATLAB R2021b, printed in a public script: so far out that 1 − cdf would be 0
        (1703, 166, 0.99, "471.596309196609", "1.44012903404047e-104"),
        (1703, 284, 0.95, "311.998461569185", "8.01452391622238e-70"),
        # Jorion (2007), Value at Risk, chapter 6, as others quote it
        (252, 20, 0.95, "3.91", None),
    ],
)
def test_kupiec(days, hits, level, statistic, pvalue):
    verdict = judge("kupiec", days, range(hits), level)
    assert verdict.kupiec_statistic.item() == as_printed(statistic)
    if pvalue:
        assert verdict.kupiec_pvalue.item() == as_printed(pvalue)


@pytest.mark.parametrize(
    ("level", "regions"),
    [
        # The table prints "N < 7" for the first, but the test rejects no hits at all too.
        (0.99, {255: (1, 6), 510: (2, 10), 1000: (5, 16)}),
        (0.975, {255: (3, 11), 510: (7, 20), 1000: (16, 35)}),
        (0.95, {255: (7, 20), 510: (17, 35), 1000: (38, 64)}),
    ],
)
def test_the_counts_that_kupiec_accepts(level, regions):
    """Kupiec (1995), Journal of Derivatives 3, 73-84, as Nieppola (2009) tables it."""
    for days, (fewest, most) in regions.items():
        returns = -2.0 * (np.arange(days) < np.arange(70)[:, None])
        risk = xr.Dataset({"returns": (("asset", "time"), returns), "value_at_risk": 1.0})
        verdict = pv.backtest(risk.assign_coords(level=level), tests="kupiec")
        assert list(np.flatnonzero(verdict.kupiec_pvalue > 0.05)) == list(range(fewest, most + 1))


def test_the_example_of_mathworks():
    """1,043 days at 95% with 57 hits: the first on day 58, and four on the day after another."""
    runs = 57 + 10 * np.arange(53)
    tests = ["binomial", "independence", "conditional_coverage", "first_failure", "traffic_light"]
    verdict = judge(tests, 1043, [*runs, *(runs[:4] + 1)], 0.95, window=1043)
    printed = {
        "binomial_statistic": "0.68905",  # varbacktest.bin
        "independence_statistic": "0.25866",  # varbacktest.cci
        "independence_pvalue": "0.61104",
        "conditional_coverage_statistic": "0.72013",  # varbacktest.cc
        "conditional_coverage_pvalue": "0.69763",
        "first_failure_statistic": "1.7354",  # varbacktest.tuff
        "first_failure_pvalue": "0.18773",
        "traffic_light_probability": "0.77913",  # varbacktest.tl
        "binomial_greater_pvalue": "0.26396",
    }
    for name, figure in printed.items():
        assert verdict[name].item() == as_printed(figure), name
    assert verdict.traffic_light_zone == "green"
    assert np.isnan(verdict.traffic_light_add_on)


def test_the_exact_binomial():
    """The example of BinomialBacktest in R's Dowd."""
    verdict = judge("binomial", 1000, range(55), 0.95)
    assert verdict.binomial_greater_pvalue.item() == as_printed("0.2528819")


@pytest.mark.parametrize(
    ("hits", "per_cent", "zone", "add_on"),
    [
        (0, "8.11", "green", 0),
        (1, "28.58", "green", 0),
        (2, "54.32", "green", 0),
        (3, "75.81", "green", 0),
        (4, "89.22", "green", 0),
        (5, "95.88", "yellow", 0.4),
        (6, "98.63", "yellow", 0.5),
        (7, "99.60", "yellow", 0.65),
        (8, "99.89", "yellow", 0.75),
        (9, "99.97", "yellow", 0.85),
        (10, "99.99", "red", 1),
    ],
)
def test_the_basel_table(hits, per_cent, zone, add_on):
    """Basel Committee (1996), Supervisory framework for the use of backtesting, Table 2."""
    verdict = judge("traffic_light", 250, range(hits), 0.99)
    assert 100 * verdict.traffic_light_probability.item() == as_printed(per_cent)
    assert (verdict.traffic_light_zone, verdict.traffic_light_add_on) == (zone, add_on)


def test_anderson_darling_points():
    """The asymptotic table of MATLAB's adtest; see Marsaglia and Marsaglia (2004), JSS 9(2)."""
    points = {0.25: 1.24786, 0.15: 1.621239, 0.1: 1.932958}
    points |= {0.05: 2.492367, 0.025: 3.077464, 0.01: 3.878125}
    for significance, point in points.items():
        assert anderson_darling_pvalue(point) == pytest.approx(significance, abs=2e-5)


@pytest.mark.parametrize(
    ("days", "statistic", "law", "pvalue", "error"),
    [
        (250, -0.7, stats.norm(), 0.05, 0.01),  # Acerbi and Szekely (2014), Risk, December
        (1966, -0.38265, stats.norm(), 0.0054099, 0.003),  # MathWorks, unconditionalNormal
        (1966, -0.38265, stats.t(3), 0.018566, 0.006),  # MathWorks, unconditionalT
    ],
)
def test_z2(days, statistic, law, pvalue, error):
    """Within three standard errors of our 4,999 draws."""
    ours = shortfall_pvalue("z2", days, 0.975, statistic, law)
    assert ours == pytest.approx(pvalue, abs=error)
