import numpy as np
import pytest
from numpy.testing import assert_allclose

from panelvar._forecast.measures import measure
from tests.models.slow_measures import slow_measures

LEVELS = (0.5, 0.9, 0.975, 0.99)
QUANTILES = ("inverted_cdf", "weibull")


@pytest.mark.parametrize("quantile", QUANTILES)
@pytest.mark.parametrize("window", [100, 250, 1000])
def test_equal_weights_give_numpys_quantile(window, quantile):
    losses = np.random.default_rng(window).standard_t(3, window + 299)
    figures = measure(losses, np.ones(300), np.zeros(300), window, LEVELS, quantile)
    windows = np.lib.stride_tricks.sliding_window_view(losses, window)
    # A hair below, since NumPy allows nothing for the rounding of level × window.
    expected = np.quantile(windows, np.array(LEVELS) - 1e-13, axis=1, method=quantile)
    assert_allclose(figures.value_at_risk, expected, rtol=0, atol=1e-8)


def draw_losses(rng, kind, shape):
    losses = rng.standard_t(3, shape)
    if kind == "tied":
        return losses.round()
    if kind == "gains":
        return -np.abs(losses) - 1
    if kind == "gappy":
        return np.where(rng.random(shape) < 0.2, np.nan, losses)
    return losses * np.exp(rng.normal(0, 3, shape)) if kind == "wild" else losses


@pytest.mark.parametrize("quantile", QUANTILES)
@pytest.mark.parametrize("kind", ["plain", "tied", "gains", "gappy", "wild"])
@pytest.mark.parametrize("weighting", ["equal", "rows", "by_age", "by_row", "by_jump"])
@pytest.mark.parametrize("window", [20, 64, 130])
def test_the_kernel_agrees_with_the_definition(window, weighting, kind, quantile):
    rng, days = np.random.default_rng([window, len(weighting), len(kind)]), 25
    slides = weighting in ("equal", "by_age")
    losses = draw_losses(rng, kind, window + days - 1 if slides else (days, window))
    rows = np.lib.stride_tricks.sliding_window_view(losses, window) if slides else losses
    scale = 2.0 ** rng.integers(-3, 3, days)
    realized = np.nan_to_num(draw_losses(rng, kind, days)) * scale
    weights, options = np.ones((days, window)), {}
    if weighting == "by_age":
        options["weights"] = 0.97 ** np.arange(window)[::-1]
        weights = weights * options["weights"]
    elif weighting == "by_row":
        weights = options["weights"] = rng.random((days, window)) * (rng.random(rows.shape) > 0.2)
    elif weighting == "by_jump":
        flags = rng.random(rows.shape) < 0.15
        flags[:, np.argmax(~np.isnan(rows), axis=1)] = True
        share = rng.choice([0, 0.02, 0.3], days)
        options["jumps"] = flags, share
        jumps, others = ((mask & ~np.isnan(rows)).sum(axis=1) for mask in (flags, ~flags))
        weights = np.where(flags, (share / jumps)[:, None], ((1 - share) / others)[:, None])

    figures = measure(losses, scale, realized, window, LEVELS, quantile, **options)
    for number, level in enumerate(LEVELS):
        expected = [
            slow_measures(rows[day] * scale[day], weights[day], realized[day], level, quantile)
            for day in range(days)
        ]
        got = figures.value_at_risk[number], figures.expected_shortfall[number], figures.pit
        assert_allclose(np.transpose(got), expected, rtol=1e-9, atol=1e-9)


def test_a_day_without_a_usable_scale_has_no_figures():
    scale = np.array([1, np.nan, 0, -1, np.inf, 1])
    figures = measure(np.arange(105.0), scale, np.zeros(6), 100, [0.99], "inverted_cdf")
    assert_allclose(figures.value_at_risk[0], [98, *[np.nan] * 4, 103])


@pytest.mark.parametrize("kind", ["plain", "tied", "gains", "gappy", "wild"])
@pytest.mark.parametrize(("window", "days"), [(20, 45), (64, 65), (250, 2200)])
def test_a_slide_gives_the_bits_of_its_rows(window, days, kind):
    rng = np.random.default_rng([window, len(kind)])
    losses = draw_losses(rng, kind, window + days)
    scale = np.where(rng.random(days) < 0.05, np.nan, rng.uniform(0.5, 2, days))
    rows = np.lib.stride_tricks.sliding_window_view(losses[:-1], window)
    rest = scale, losses[window:] * scale, window, LEVELS, "weibull"
    for slid, in_rows in zip(measure(losses[:-1], *rest), measure(rows, *rest), strict=True):
        np.testing.assert_array_equal(slid, in_rows)


def test_a_slide_orders_losses_that_differ_in_their_last_digit():
    rng = np.random.default_rng(0)
    losses = rng.choice([-0.01, 0.02], 400) * (1 + rng.integers(50, size=400) * 2.0**-52)
    rows = np.lib.stride_tricks.sliding_window_view(losses[:-1], 100)
    figures = measure(losses[:-1], np.ones(300), losses[100:], 100, [0.9], "inverted_cdf")
    np.testing.assert_array_equal(figures.value_at_risk[0], np.sort(rows)[:, 89])
    below, equal = ((test(rows, losses[100:, None])).sum(axis=1) for test in (np.less, np.equal))
    assert_allclose(figures.pit, (below + equal / 2 + 0.5) / 101)
