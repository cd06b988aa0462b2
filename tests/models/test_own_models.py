"""The protocol by which a user adds a model."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelvar as pv
from tests.models.slow_measures import slow_measures
from tests.models.test_definitions import figures_of
from tests.support import Quality, random_returns


@dataclass(frozen=True, kw_only=True)
class AgeWeighted(pv.Model):
    decay: float = 0.99

    def scenarios(self, history):
        yield pv.Scenarios(
            losses=-history.returns,
            scale=np.ones(len(history.returns) + 1),
            weights=self.decay ** np.arange(self.window)[::-1],
        )


def faulty(**changes):
    class Faulty(pv.Model):
        def scenarios(self, history):
            days = len(history.returns) + 1
            yield pv.Scenarios(**{"losses": -history.returns, "scale": np.ones(days)} | changes)

    return Faulty(window=100)


def test_a_users_model_is_measured_and_recorded_like_any_other():
    returns = random_returns(1, 300)[0]
    risk = pv.forecast(returns, AgeWeighted(decay=0.98), 0.975)
    weights = 0.98 ** np.arange(250)[::-1]
    losses = -returns.values
    expected = slow_measures(losses[40:290], weights, losses[290], 0.975, "weibull")
    assert_allclose(figures_of(risk, 290), expected)
    assert risk.model.item() == "ageweighted(decay=0.98)"
    with pytest.raises(pv.InputError, match="AgeWeighted, which is not one of panelvar's own"):
        pv.explain(risk)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scale": np.ones(3)}, "scale must cover 51 days"),
        ({"scale": 1.0}, "scale must"),
        ({"losses": np.ones(151)}, "losses must end on the eve"),
        ({"losses": np.ones((151, 99))}, r"losses must be a NumPy array of shape \(151, 100\)"),
        ({"weights": np.ones(7)}, "weights must be a NumPy array"),
        ({"weights": -np.ones(100)}, "not negative"),
        ({"sigma": np.ones(150)}, "sigma must"),
        ({"last": 151}, "beyond tomorrow"),
        ({"last": 120, "losses": np.ones(120)}, "no scenarios for day 121"),
        ({"jump_scenarios": np.ones((151, 100), bool)}, "needs jump_probability"),
        ({"paths": np.negative}, "has_paths"),
    ],
)
def test_malformed_scenarios_are_refused_by_name(changes, message):
    with pytest.raises(pv.InputError, match=f"'faulty.*{message}"):
        pv.forecast(random_returns(1, 150), faulty(**changes))


def test_a_model_cannot_change_the_returns():
    class Meddling(pv.Model):
        def scenarios(self, history):
            history.returns[0] = 0

    with pytest.raises(ValueError, match="read-only"):
        pv.forecast(random_returns(1, 300), Meddling())


def test_a_subclass_of_a_built_in_model_has_its_own_scenarios():
    class Doubled(pv.Ewma):
        def scenarios(self, history):
            for run in super().scenarios(history):
                yield replace(run, scale=2 * run.scale)

    risk = pv.forecast(random_returns(1, 300), [pv.Ewma(window=250), Doubled(window=250)], 0.99)
    plain, doubled = risk["next_value_at_risk"].values.ravel()
    assert doubled == pytest.approx(2 * plain)


@pytest.mark.parametrize("no_scale", [0, -1, np.inf, np.nan])
def test_a_single_day_without_a_scale_is_marked_and_has_no_figure(no_scale):
    scale = np.where(np.arange(201) == 150, no_scale, 1.0)
    model = faulty(scale=scale, jump_probability=np.full(201, 0.1))
    risk = pv.forecast(random_returns(1, 200)[0], model, 0.975).squeeze()
    assert np.flatnonzero(risk["quality"] & Quality.NO_SIGMA).tolist() == [150]
    for name in ("value_at_risk", "jump_probability", "pit"):
        assert np.flatnonzero(risk[name][100:].isnull()).tolist() == [50]
