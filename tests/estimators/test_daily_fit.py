import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from panelvar._estimators.daily_fit import daily_fits
from tests.estimators.slow_fit import slow_fit
from tests.support import Quality


def draw(kind, rng, size):
    noise = rng.standard_t(3, size) / 100
    kinds = {
        "heavy": noise,
        "runaway": noise * np.exp(rng.normal(0, 1.5, size)),
        "rising": noise * np.exp(np.linspace(0, 4, size)),
        "one_sided": np.abs(noise) * np.where(rng.random(size) < 0.1, -1, 1),
        "thin": noise * (rng.random(size) < 0.4),
        "flat": rng.uniform(-1, 1, size),
        "repeating": rng.choice(noise[:40], size) * rng.choice([-1, 1], size),
        "peg": np.where(np.arange(size) % 97 == 50, 0.3, noise * 1e-7),
        "skewed": np.where(noise > 0, noise, noise / 4),
        "dusty": np.where(np.abs(noise) < 0.002, noise * 1e-14, noise),
        "still": np.where((np.arange(size) > size - 30) | (np.arange(size) < 5), noise, 0),
    }
    return kinds[kind]


@pytest.mark.parametrize(
    "kind",
    [
        "heavy",
        "runaway",
        "rising",
        "one_sided",
        "thin",
        "flat",
        "repeating",
        "peg",
        "dusty",
        "still",
    ],
)
@pytest.mark.parametrize(
    ("window", "bandwidth", "tolerance"),
    [(250, 100, 0.05), (30, 21, 0.3), (64, 65, 0.01), (500, 50, 0.05)],
)
def test_each_fit_is_the_slow_fit_of_its_window(kind, window, bandwidth, tolerance):
    size = window + bandwidth - 1
    returns = draw(kind, np.random.default_rng([window, len(kind)]), size + 12)
    fits = daily_fits(returns, window, bandwidth, tolerance, 100)
    for fit in range(0, 13, 4):
        own = returns[fit : fit + size]
        sigma, jump, converged, lacked_sigma = slow_fit(own, bandwidth, tolerance)
        assert bool(fits.quality[fit] & Quality.NO_SIGMA) == lacked_sigma
        if lacked_sigma:
            assert np.isnan(fits.sigma[fit])
            continue
        assert_array_equal(fits.jumps[fit], jump[-window:])
        assert_allclose(fits.losses[fit], (-own / sigma)[-window:], rtol=1e-10)
        assert_allclose(fits.sigma[fit], sigma[-1], rtol=1e-10)
        assert bool(fits.quality[fit] & Quality.NOT_CONVERGED) != converged
        assert bool(fits.quality[fit] & Quality.RUNAWAY_FIT) == (jump.mean() > 0.25)


def test_small_days_of_the_shorter_tail_lower_the_thresholds_of_the_longer():
    returns = draw("skewed", np.random.default_rng([100, 6]), 266)
    fits = daily_fits(returns, 100, 16, 0.45, 100)
    for fit in (1, 31, 80, 82):
        slow = slow_fit(returns[fit : fit + 115], 16, 0.45)
        assert_array_equal(fits.jumps[fit], slow.jump[-100:])


def test_a_fit_that_is_stopped_early_says_so():
    returns = draw("runaway", np.random.default_rng(0), 349)
    assert daily_fits(returns, 250, 100, 0.05, 1).quality[0] & Quality.NOT_CONVERGED
    assert not daily_fits(returns, 250, 100, 0.05, 100).quality[0] & Quality.NOT_CONVERGED


@pytest.mark.parametrize("moving", [0.15, 0.3, 0.6])
@pytest.mark.parametrize("rising", [0.5, 0.95])
def test_a_thin_asset_with_equal_ticks_gets_the_slow_fit(moving, rising):
    """The shorter tail runs on into the days without a move."""
    rng = np.random.default_rng([int(100 * moving), int(100 * rising)])
    ticks = rng.integers(1, 4, 380) * np.where(rng.random(380) < rising, 0.01, -0.01)
    returns = ticks * (rng.random(380) < moving)
    fits = daily_fits(returns, 250, 100, 0.05, 100)
    for fit in range(0, 32, 8):
        _, jump, _, lacked_sigma = slow_fit(returns[fit : fit + 349], 100, 0.05)
        assert bool(fits.quality[fit] & Quality.NO_SIGMA) == lacked_sigma
        assert lacked_sigma or np.array_equal(fits.jumps[fit], jump[-250:])
