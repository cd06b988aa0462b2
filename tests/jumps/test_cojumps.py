import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import panelvar as pv
from panelvar._jumps.cojumps import cojump_p_values
from panelvar._panel.peers import Moments
from tests.support import computing_nothing, panel


@pytest.fixture(scope="module")
def truth():
    return pv.simulate.market(assets=64, days=800, seed=5, common_jumps=4)


@pytest.fixture(scope="module")
def risk(truth):
    return pv.forecast(truth["returns"], ["hs250", "ewma", "adaptive"], 0.99)


def by_hand():
    """Ten assets with a σ of 1%: all fall on day 3, one sector on day 5, and one asset on day 7."""
    returns = panel(np.full((10, 9), 0.001))
    returns[:, 3], returns[:5, 5], returns[9, 7] = -0.05, -0.04, 0.06
    result = xr.Dataset(
        {"returns": returns, "sigma": 0 * returns + 0.01, "jump": abs(returns) > 0.03}
    )
    return result.assign_coords(sector=("asset", ["Banks"] * 5 + ["Oil"] * 5))


def test_a_hand_worked_case():
    events, together = pv.jump_events(by_hand()), pv.cojumps(by_hand())
    assert events["scope"].tolist() == ["market"] * 10 + ["sector"] * 5 + ["own"]
    assert events["size"].tolist() == pytest.approx([-5] * 10 + [-4] * 5 + [6])
    assert events.loc[10, ["market_move", "sector_move"]].tolist() == pytest.approx([0.1, -4])
    assert events["announcement"].isna().all()
    assert together["share_down"].values.tolist() == [0, 0, 0, 1, 0, 0.5, 0, 0, 0]
    assert together["sector_share_up"].sel(sector="Oil")[7] == 0.2
    bank = (25 + 16) / (25 + 16 + 0.07)
    assert together["asset_variance_share"][0] == pytest.approx(bank)
    assert together["sector_variance_share"].sel(sector="Banks") == pytest.approx(bank)
    assert together["year_variance_share"].isnull().all()  # nine days are no year


def test_a_years_share_is_the_mean_of_its_assets(risk):
    year = risk.sel(model="adaptive", time="2002").dropna("asset", subset=["sigma"])
    squares = year["returns"] ** 2
    shares = (squares * year["jump"]).sum("time") / squares.sum("time")
    found = pv.cojumps(risk.sel(asset=year["asset"].values))["year_variance_share"].sel(year=2002)
    assert found.item() == pytest.approx(shares.mean().item())


def test_too_few_peers_give_no_scope_and_another_kind_is_no_peer():
    assert pv.jump_events(by_hand().isel(asset=0))["scope"].isna().all()
    mixed = by_hand().assign_coords(change_kind=("asset", ["log"] * 9 + ["absolute"]))
    events = pv.jump_events(mixed)
    assert events["scope"].isna().tolist() == (events["asset"] == "A9").tolist()


def test_the_unit_of_an_absolute_series_changes_nothing():
    kinds = {"change_kind": ("asset", ["log"] * 5 + ["absolute"] * 5)}
    small = by_hand().assign_coords(kinds)
    unit = xr.where(small["change_kind"] == "log", 1, 1024)
    large = small.assign(returns=small["returns"] * unit, sigma=small["sigma"] * unit)
    xr.testing.assert_equal(pv.cojumps(small), pv.cojumps(large))
    columns = ["size", "scope", "suspect"]
    pd.testing.assert_frame_equal(pv.jump_events(small)[columns], pv.jump_events(large)[columns])


def test_labels_agree_with_the_truth(truth, risk):
    events = pv.jump_events(risk)
    at = truth.sel(asset=events["asset"].to_xarray(), time=events["time"].to_xarray())
    own = at["jump_size"] - at["market_jump"] - at["sector_jump"]
    parts = np.abs([at["market_jump"], at["sector_jump"], own])
    for number, scope in enumerate(["market", "sector", "own"]):
        rows = (parts.argmax(axis=0) == number) & (at["jump_size"].values != 0)
        assert (events["scope"][rows] == scope).mean() > 0.75
    assert events.attrs["model"] == "adaptive"


def test_a_forecasts_jump_is_sized_by_the_sigma_of_its_eve(risk):
    last = pv.jump_events(risk).iloc[-1]
    sigma = risk["sigma"].sel(model="adaptive", asset=last["asset"])
    assert last["sigma"] == sigma.shift(time=1).sel(time=last["time"])


def test_up_is_up_for_a_short_position():
    short = by_hand().assign(returns=-by_hand()["returns"]).assign_attrs(position="short")
    xr.testing.assert_equal(pv.cojumps(short), pv.cojumps(by_hand()))


@pytest.mark.parametrize("size", [5, 33])
def test_the_bits_do_not_depend_on_chunks(risk, size):
    risk = risk.copy(deep=True)
    risk["sigma"][:, :5] = np.nan  # a chunk in which no model flags jumps
    chunked = risk.chunk(asset=size).assign_coords(sector=risk["sector"].variable)
    with computing_nothing():
        lazy = pv.cojumps(chunked)
    xr.testing.assert_identical(lazy.compute(), pv.cojumps(risk))
    found = pv.jump_events(risk.chunk(asset=size))
    pd.testing.assert_frame_equal(found, pv.jump_events(risk), check_exact=True)


def test_an_archive_gives_the_same(risk, tmp_path):
    pv.save(risk, tmp_path / "risk")
    opened = pv.open_archive(tmp_path / "risk")
    xr.testing.assert_equal(pv.cojumps(opened).compute(), pv.cojumps(risk))
    pd.testing.assert_frame_equal(pv.jump_events(opened), pv.jump_events(risk))


def test_a_bad_print_and_a_split_are_suspect_and_a_crash_is_not(truth):
    returns = truth["returns"].dropna("asset").copy()
    returns[0, 400:402] = [2.0, -2.0]
    returns[1, 500] -= np.log(2)
    returns[:, 600] -= 0.4
    events = pv.jump_events(pv.detect_jumps(returns)).query("abs(change) > 0.3 and time > '2001'")
    assert (events["scope"] == "market").sum() == len(returns)
    assert events["time"][events["suspect"]].tolist() == list(
        returns.indexes["time"][[400, 401, 500]]
    )


def test_a_jump_says_whether_it_fell_on_an_announcement():
    returns = panel(0.01 * np.random.default_rng(0).standard_normal((2, 400)))
    returns[:, [300, 350]] = -0.1
    time = returns.indexes["time"]
    dates = pd.DataFrame({"asset": ["A0"], "date": [time[299]], "timing": ["after"]})
    with pytest.warns(pv.DataWarning, match="none of these models"):
        risk = pv.forecast(returns, "adaptive", announcements=dates)
    events = pv.jump_events(risk.chunk(asset=1)).query("change == -0.1")
    assert events["announcement"].tolist() == [True, pd.NA, False, pd.NA]
    assert "announcement_calendar" not in events


def test_the_test_holds_its_size_in_a_normal_factor_model():
    rng = np.random.default_rng(0)
    moves = 0.8 * rng.standard_normal(6000) + 0.6 * rng.standard_normal((100, 6000))
    moves[:, 3000] -= 6
    moments = Moments(np.full(6000, 100), moves.mean(0), (moves**2).mean(0))
    up, down = (moves > 2.5).sum(0), (moves < -2.5).sum(0)
    p_values = cojump_p_values(moments, up, down)
    assert 0.02 < np.mean(p_values < 0.05) < 0.055
    assert np.nanargmin(p_values) == 3000
    # Taking the assets as independent would be far off.
    assert np.mean(stats.binom.sf(down - 1, 100, down.mean() / 100) < 0.001) > 0.01


def test_what_cannot_be_counted_is_refused(risk):
    for function in (pv.jump_events, pv.cojumps):
        with pytest.raises(pv.InputError, match="ewma looked for none"):
            function(risk, model="ewma")
        with pytest.raises(pv.InputError, match="no model gjr"):
            function(risk, model="gjr")
        with pytest.raises(pv.InputError, match="'country'"):
            function(risk, by="country")
        with pytest.raises(pv.InputError, match="got DataArray"):
            function(risk["returns"])


def test_common_jumps_change_nothing_else_in_the_simulation():
    plain = pv.simulate.market(assets=9, days=600)
    none, some = (pv.simulate.market(assets=9, days=600, common_jumps=n) for n in (0, 3))
    assert list(plain) == ["returns", "sigma", "jump_size"]
    assert abs(none["market_jump"]).sum() == abs(none["sector_jump"]).sum() == 0
    assert abs(some["sector_jump"]).sum() > 0
    shared = some["market_jump"] + some["sector_jump"]
    xr.testing.assert_allclose(some["returns"] - shared, none["returns"])
    xr.testing.assert_equal(plain["sigma"], some["sigma"])


def test_the_plots_draw_the_results():
    def axes():
        return matplotlib.figure.Figure().subplots()

    events, together = pv.jump_events(by_hand()), pv.cojumps(by_hand())
    legend = pv.plot.jump_events(events, ax=axes()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["own: 1", "market: 10", "sector: 5"]
    down = pv.plot.cojumps(together, sector="Banks", ax=axes()).collections[1]
    assert [stroke[0, 1] for stroke in down.get_segments()] == [0, 0, 0, -1, 0, -1, 0, 0, 0]
    bars = pv.plot.variance_share(together, by="sector", ax=axes()).patches
    assert [bar.get_width() for bar in bars] == sorted(together["sector_variance_share"].values)


def test_a_model_with_a_sigma_and_no_flags_is_not_the_one_counted():
    returns = pv.simulate.market(assets=2, days=400)["returns"]
    risk = pv.forecast(returns, [pv.Ewma(window=250), "adaptive"], 0.99)
    assert pv.jump_events(risk).attrs["model"] == "adaptive"
