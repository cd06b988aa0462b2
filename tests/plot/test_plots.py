import io
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.stats import norm

import panelvar as pv
from tests.support import panel, random_returns

ODD = "<b>&$x$"


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


@pytest.fixture(scope="module")
def risk():
    returns = random_returns(assets=3, days=520).assign_coords(asset=[ODD, "B", "C"])
    return pv.forecast(returns, [pv.Historical(label="_$\\frac{$"), "jumping"])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def marks(ax, marker):
    (line,) = (line for line in ax.lines if line.get_marker() == marker)
    return line.get_xdata(), line.get_ydata()


def heights(bars):
    return set(bars.get_paths()[0].vertices[:, 1].round(9)) - {0}


def drawn_text(ax):
    picture = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    texts = ElementTree.fromstring(picture.getvalue()).findall(".//{*}text")
    return " ".join("".join(text.itertext()) for text in texts)


def by_hand(returns, limit=0.02, **attrs):
    days = {"returns": panel(returns), "value_at_risk": limit}
    return xr.Dataset(days, {"level": 0.99}, attrs)


PLOTS = {
    "returns": {"asset": ODD},
    "value_at_risk": {"asset": ODD, "model": "jumping"},
    "normalized_returns": {"asset": ODD, "model": "jumping"},
    "universe": {"model": "_$\\frac{$"},
    "pit_deviation": {},
    "comparison": {},
}
PLOTS_OF_JUMPS = {
    "cojumps": (pv.cojumps, {"sector": ODD}),
    "variance_share": (pv.cojumps, {"by": "sector"}),
    "jump_events": (pv.jump_events, {}),
}


def test_every_plot_is_tried_here():
    assert sorted([*PLOTS, *PLOTS_OF_JUMPS]) == pv.plot.__all__


@pytest.mark.parametrize("name", PLOTS_OF_JUMPS)
def test_names_show_as_typed_in_plots_of_jumps(name, ax):
    returns = random_returns(assets=12, days=300).assign_coords(sector=("asset", [ODD] * 12))
    reduce, options = PLOTS_OF_JUMPS[name]
    jumps = reduce(pv.forecast(returns, pv.Adaptive(label=ODD, min_returns=50)))
    assert getattr(pv.plot, name)(jumps, ax=ax, **options) is ax
    assert ODD in drawn_text(ax)


@pytest.mark.parametrize("name", PLOTS)
def test_names_show_as_typed_and_hindsight_is_told(name, risk, ax):
    hindsight = risk.assign_attrs(look_ahead="These look ahead.")
    assert getattr(pv.plot, name)(hindsight, ax=ax, **PLOTS[name]) is ax
    text = drawn_text(ax)
    assert PLOTS[name].get("asset", "_$\\frac{$") in text
    assert "(looks ahead)" in text


@pytest.mark.parametrize("name", PLOTS)
def test_lazy_results_draw_the_same(name, risk):
    def pixels(data):
        ax = getattr(pv.plot, name)(data, ax=Figure().subplots(), **PLOTS[name])
        ax.figure.savefig(picture := io.BytesIO(), format="raw", dpi=40)
        return picture.getvalue()

    assert pixels(risk.chunk(asset=2, time=300).transpose()) == pixels(risk)


@pytest.mark.parametrize("name", PLOTS)
def test_nothing_to_draw_is_said(name, risk, ax):
    nothing = pv.forecast(risk["returns"] * np.nan, [pv.Historical(label="_$\\frac{$"), "jumping"])
    getattr(pv.plot, name)(nothing, ax=ax, **PLOTS[name])
    assert [text.get_text()[:3] for text in ax.texts] == ["no "]


def test_without_axes_a_figure_is_made():
    from matplotlib import pyplot

    figure = pv.plot.value_at_risk(by_hand([0.01, -0.03])).figure
    assert figure is pyplot.gcf()
    pyplot.close(figure)


def test_band_and_rings_are_those_of_the_fit(risk, ax):
    past = pv.detect_jumps(risk["returns"]).sel(asset="B")
    pv.plot.returns(past, sigmas=3, ax=ax)
    days, moves = marks(ax, "o")
    assert len(days) > 0
    np.testing.assert_array_equal(days, past["time"][past["jump"]])
    np.testing.assert_array_equal(moves, past["returns"][past["jump"]])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), 3 * past["sigma"])


@pytest.mark.parametrize(
    ("position", "units", "shown"),
    [("long", "1", 1 - np.exp(-0.5)), ("short", "1", np.exp(0.5) - 1), ("long", "EUR", 0.5)],
)
def test_a_breach_is_a_strict_excess_shown_in_the_readers_unit(position, units, shown, ax):
    days = by_hand([0.6, -0.02, np.nan, -0.5], position=position)
    days["returns"].attrs["units"] = units
    pv.plot.value_at_risk(days, ax=ax)
    assert marks(ax, "^")[1] == pytest.approx([shown])
    assert "breaches: 1 in 3 days" in legend(ax)
    assert ("EUR" in ax.get_ylabel()) == (units == "EUR")


def test_a_model_without_flags_says_whose_it_borrows(risk, ax):
    pv.plot.value_at_risk(risk, asset="B", model="_$\\frac{$", ax=ax)
    assert f"jumps (jumping): {int(risk['jump'].sel(asset='B').sum())}" in legend(ax)


def test_a_var_of_the_wrong_sign_is_said_and_never_breached(ax):
    pv.plot.value_at_risk(by_hand([0.01, -0.03], -0.02), ax=ax)
    assert len(marks(ax, "^")[0]) == 0
    assert "not judged: VaR must be a positive loss" in legend(ax)


def test_lines_break_at_a_long_gap_and_not_at_a_holiday(ax):
    moves = np.full(60, 0.01)
    moves[5], moves[20:50] = np.nan, np.nan
    days = by_hand(moves)
    days["value_at_risk"] = days["returns"] * 2
    assert np.isnan(pv.plot.value_at_risk(days, ax=ax).lines[1].get_ydata()).sum() == 1


def test_shares_are_of_the_assets_that_were_judged(ax):
    days = by_hand([[-1, 0, 0], [-1, -1, 0], [0, np.nan, 0], [0, np.nan, 0], [0, 0, 0]])
    days["sigma"] = days["returns"].where(days["asset"] != "A4") * 0 + 1
    days["jump"] = days["returns"] < 0
    breaches, jumps = pv.plot.universe(days, ax=ax).collections
    assert heights(breaches) == {0.4, round(1 / 3, 9)}
    assert heights(jumps) == {-0.5}


@pytest.mark.parametrize(
    ("assets", "days", "label"), [(5, 2000, "mean of 63 days"), (5000, 200, "share of assets")]
)
def test_few_assets_are_pooled_over_more_days(assets, days, label, ax):
    returns = np.zeros((assets, days))
    returns[: assets // 5] = -1
    pv.plot.universe(by_hand(returns), ax=ax)
    assert ax.get_ylabel().endswith(label)
    assert heights(ax.collections[0]) == {0.2}


def test_normal_returns_follow_the_normal_density(ax):
    z = norm.ppf((np.arange(4000) + 0.5) / 4000)
    z[0] = -30
    days = xr.Dataset({"returns": panel(0.01 * z.reshape(2, -1)), "sigma": 0.01})
    density, edges, _ = pv.plot.normalized_returns(days, ax=ax).patches[0].get_data()
    np.testing.assert_allclose(density, np.diff(norm.cdf(edges)) / np.diff(edges), atol=1.1e-3)
    assert ax.get_xlabel() == "return / σ (4,000 days; 1 beyond ±8)"


def test_eight_curves_differ_without_colour(ax):
    coords = {"model": list("abcdefgh"), "percentile": np.arange(1, 100)}
    curves = xr.DataArray(np.random.default_rng(0).random((8, 99)), coords)
    lines = pv.plot.pit_deviation(curves, ax=ax).lines
    assert len({line.get_marker() for line in lines}) == 8
    np.testing.assert_array_equal([line.get_ydata() for line in lines], curves)


@pytest.mark.parametrize(("assets", "key"), [(5, "an asset"), (300, "half of the assets")])
def test_the_best_model_is_on_top_and_alone_filled(assets, key, ax):
    limits = xr.DataArray([4.0, 1.0, 2.0], {"model": ["wide", "tight", "middle"]})
    days = by_hand(np.random.default_rng(0).uniform(-0.5, 0.5, (assets, 40)), limits)
    compared = pv.compare(days)
    pv.plot.comparison(compared, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["tight", "middle", "wide"]
    diamonds = [line for line in ax.lines if line.get_marker() == "D"]
    assert [d.get_xdata()[0] for d in diamonds] == sorted(compared["score_ratio"].values)
    assert [d.get_markerfacecolor() == "w" for d in diamonds] == [False, True, True]
    assert key in legend(ax)


def test_a_long_name_stays_inside_the_figure(ax):
    days = by_hand([0.01, -0.03]).assign_coords(asset="Consolidated Amalgamated Holdings " * 3)
    pv.plot.value_at_risk(days, ax=ax).figure.draw_without_rendering()
    assert ax.get_tightbbox().x1 <= ax.figure.bbox.x1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: pv.plot.value_at_risk(r, model="jumping"), "choose with asset=, among <b>"),
        (lambda r: pv.plot.value_at_risk(r, asset="B"), "choose with model="),
        (lambda r: pv.plot.returns(r, asset="Z"), "there is no asset Z"),
        (lambda r: pv.plot.universe(r, model="jumping", level=0.9), "no level 0.9; there are"),
        (lambda r: pv.plot.returns(r["returns"]), "takes the result of detect_jumps or forecast"),
        (lambda r: pv.plot.returns(r.expand_dims(desk=2), asset="B"), r"\.sel\(desk="),
        (lambda r: pv.plot.returns(r, asset="B", ax=[1, 2]), "one matplotlib Axes"),
        (lambda r: pv.plot.comparison(r.isel(model=[0])), "two or more models"),
    ],
)
def test_mistakes_are_named(call, message, risk):
    with pytest.raises(pv.InputError, match=message):
        call(risk)


def test_the_universe_of_a_masked_fit_whose_flags_have_become_floats():
    past = pv.detect_jumps(pv.simulate.market(assets=3, days=300)["returns"])
    ax = pv.plot.universe(past.where(past.time > past.time[150]), ax=Figure().subplots())
    assert ax.get_title("left") == "Jumps across 3 assets"
