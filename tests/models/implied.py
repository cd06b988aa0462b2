"""A user's own model with inputs, importable by other processes."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import panelvar as pv


@dataclass(frozen=True, kw_only=True)
class Implied(pv.Model):
    """Scales by the eve's implied volatility, and by a series that all assets share."""

    window: int = 100
    uses_inputs = ("implied", "fear")

    @property
    def warm_up(self):
        return self.window + 1

    def scenarios(self, history):
        scale = history.inputs["implied"] * history.inputs.get("fear", 1.0)
        yield pv.Scenarios(losses=-history.returns[1:] / scale[:-1], scale=scale)


def inputs_for(returns, seed=0):
    rng = np.random.default_rng(seed)
    implied = returns.copy(data=rng.uniform(0.1, 0.4, returns.shape)).reset_coords(drop=True)
    fear = xr.DataArray(rng.uniform(1, 2, returns.sizes["time"]), [returns["time"]])
    return {"implied": implied, "fear": fear}
