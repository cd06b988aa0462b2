import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panelvar as pv
from tests.models.test_announcements import Due, random_calendar
from tests.support import computing_nothing, panel, random_returns


def test_the_parts_add_up_to_the_change_in_the_result_s_own_figures():
    returns = random_returns(4, 400)
    returns[1, -1] = returns[2, -30:] = returns[3, :200] = np.nan
    risk = pv.forecast(
        returns, ["hs250", "jumping", pv.Ewma(window=250, label="ewma"), "adaptive"], short=True
    )
    found = pv.explain(risk)
    for asset, day in ((0, -1), (1, -2)):
        change = risk.next_value_at_risk[..., asset] - risk.value_at_risk[..., asset, day]
        np.testing.assert_array_equal(found.value_at_risk_change[..., asset], change)
    assert found.value_at_risk_change[..., 2:].isnull().all()
    total = found.part.sum("cause", skipna=False)
    np.testing.assert_allclose(total, found.value_at_risk_change, atol=1e-16)
    moved = (found.part.isel(asset=0) != 0).any("level")
    assert not moved.sel(model="hs250", cause="scale")
    assert moved.sel(model="ewma", cause=["own_moves", "scale"]).values.tolist() == [False, True]
    assert moved.sel(model="adaptive", cause=["own_moves", "scale"]).values.tolist() == [1, 0]


def test_by_hand():
    losses = np.append(np.arange(-125, 125) / 1000, 0.5)
    found = pv.explain(pv.forecast(panel(-losses[np.newaxis]), "hs250", 0.99))
    np.testing.assert_allclose(found.part.squeeze(), [0, 0, 0, 0, 0.123 - 0.122])


@pytest.mark.parametrize("cause", ["market", "calendar"])
def test_on_a_flat_day_the_scale_moves_by_one_cause_alone(cause):
    returns = random_returns(1, 400)
    returns = returns.copy(data=0.01 * np.sign(returns.values))
    market = xr.ones_like(returns[0].drop_vars("asset"))
    returns[0, -1] = 0
    if cause == "market":
        market[-1] = 3
    else:
        returns[0, -65] = 0.1  # 91 days before tomorrow
    risk = pv.forecast(returns, "adaptive", 0.99, market=market)
    found = pv.explain(risk).squeeze()
    rise = found.part.sel(cause=cause) / found.previous_value_at_risk
    assert rise == pytest.approx(1.4**0.65 - 1) if cause == "market" else rise > 0.3
    np.testing.assert_allclose(found.part.drop_sel(cause=[cause, "scenarios"]), 0, atol=1e-15)


def test_it_is_lazy_one_day_and_the_same_from_an_updated_archive(tmp_path):
    returns = random_returns(3, 300)
    expected = pv.explain(pv.forecast(returns, "adaptive"))
    pv.save(pv.forecast(returns[:, :-2].chunk(asset=2), "adaptive", horizon=5), tmp_path / "risk")
    pv.update(tmp_path / "risk", returns=returns[:, -2:])
    archive = pv.open_archive(tmp_path / "risk")
    with computing_nothing():
        lazy = pv.explain(archive)
    xr.testing.assert_equal(lazy.compute(), expected)
    one = {"model": "adaptive", "level": 0.99, "asset": returns.asset.values[1]}
    xr.testing.assert_equal(pv.explain(archive.sel(one)).part, expected.part.sel(one))


def test_it_is_of_one_day_whatever_the_horizons():
    returns, models = random_returns(2, 300), ["hs250", "pooled"]
    expected = pv.explain(pv.forecast(returns, models))
    risk = pv.forecast(returns, models, horizon=[1, 10])
    for some in (risk, risk.sel(horizon=10), risk.sel(horizon=[10])):
        xr.testing.assert_equal(pv.explain(some), expected)
    mislabelled = risk.sel(horizon=10).assign_coords(horizon=20)
    for wrong in (mislabelled, risk.isel(time=slice(20, None))):
        with pytest.raises(pv.InputError, match="does not follow"):
            pv.explain(wrong)


def test_what_cannot_be_explained_is_refused_by_name():
    returns = random_returns(2, 400)
    risk = pv.forecast(returns, "adaptive")
    with pytest.raises(pv.InputError, match="lacks returns"):
        pv.explain(risk.drop_vars("returns"))
    for cut in (slice(100, None), slice(None, -1), slice(-5, None)):
        with pytest.raises(pv.InputError, match="does not follow from the returns"):
            pv.explain(risk.isel(time=cut))
    own = pv.forecast(returns, Due(), 0.99, announcements=random_calendar(returns))
    with pytest.raises(pv.InputError, match=r"explain\(\.\.\., models="):
        pv.explain(own)
    assert pv.explain(own, models=[Due()]).part.notnull().all()


def test_pooled_puts_an_announcement_down_to_the_calendar():
    returns = random_returns(1, 400)
    rows = pd.DataFrame({"asset": returns.asset, "date": returns.time.values[-1], "timing": "AMC"})
    risk = pv.forecast(returns, "pooled", 0.99, announcements=rows)
    found = pv.explain(risk).squeeze()
    assert found.next_value_at_risk == risk.next_value_at_risk.item()
    assert found.previous_value_at_risk == risk.value_at_risk[..., -1].item()
    assert found.part.sel(cause="calendar") > 1.5 * found.previous_value_at_risk
    assert abs(found.part.drop_sel(cause="calendar")).max() < 0.3 * found.previous_value_at_risk


def test_an_attribute_of_the_users_does_not_make_a_forecast_a_book():
    risk = pv.forecast(random_returns(1, 300), "hs250")
    xr.testing.assert_identical(pv.explain(risk.assign_attrs(uncovered="bonds")), pv.explain(risk))
