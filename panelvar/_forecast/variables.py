"""The variables of a forecast."""

from dataclasses import fields, replace

import numpy as np

from panelvar._forecast.horizon import STANDARD_ERRORS, Horizon
from panelvar._models.protocol import Scenarios
from panelvar._panel.changes import RETURNS
from panelvar._panel.outputs import Output
from panelvar._panel.quality import quality_output, status_output

_DAILY, _DAILY_BY_LEVEL = ("model", "time"), ("model", "level", "time")
_BY_LEVEL = ("model", "level")

_VARIABLES = (
    Output("sigma", "volatility, as known at the close of the day", _DAILY),
    Output("jump", "whether the day was a jump, as known at its close", _DAILY, np.bool_),
    Output("jump_probability", "probability of a jump, as known the close before", _DAILY),
    Output("value_at_risk", "Value at Risk, as known the close before", _DAILY_BY_LEVEL),
    Output("expected_shortfall", "Expected Shortfall, as known the close before", _DAILY_BY_LEVEL),
    Output("pit", "where the day's loss fell in its forecast; near 1 if large", _DAILY),
    quality_output("quality", "what is doubtful in the day's forecast", _DAILY),
    Output("next_value_at_risk", "Value at Risk for {ahead} after as_of", _BY_LEVEL),
    Output("next_expected_shortfall", "Expected Shortfall for {ahead} after as_of", _BY_LEVEL),
    Output("next_sigma", "volatility of the day after as_of", ("model",)),
    Output("next_jump_probability", "probability of a jump on the day after as_of", ("model",)),
    quality_output("next_quality", "what is doubtful in the forecast after as_of", ("model",)),
    status_output("ok, or why there is no figure after as_of", ("model",)),
)
MODEL_VARIABLES = tuple(v for v in _VARIABLES if v.name in {f.name for f in fields(Scenarios)})
"""The daily variables that a model supplies, in the field of `Scenarios` of the same name."""
AT_THE_CLOSE = ("sigma", "jump")
"""Those of them that are as known at the day's close. The others are forecasts of the day."""
_OUTCOME = Output(
    "outcome", "sum of the returns of the horizon that begins with the day", ("horizon", "time")
)

COORD_ATTRS = {
    "model": {"long_name": "risk model"},
    "level": {"long_name": "confidence level", "units": "1"},
    "horizon": {"long_name": "sessions that the figures span", "units": "1"},
    "horizon_method": {"long_name": "how the figures after as_of reach the horizon"},
}


def forecast_outputs(
    time: np.dtype[np.generic], horizon: Horizon, returns: Output = RETURNS
) -> list[Output]:
    """Declare a forecast's variables, given the dtype of its dates and its horizons."""
    if horizon.is_list:
        ahead = "the horizon"
    else:
        ahead = "the day" if horizon.days == 1 else f"the {horizon.days} days"
    # Labels that are not dates become floats, so that an asset with no return can lack one.
    as_of = Output("as_of", "date of the last return", (), time if time.kind == "M" else np.float64)
    figures = [replace(v, long_name=v.long_name.format(ahead=ahead)) for v in _VARIABLES]
    move = "the move behind the mark suspect_move in next_quality"
    figures += [
        Output("next_suspect_date", f"date of {move}", ("model",), as_of.dtype),
        Output("next_suspect_size", f"simple return or difference of {move}", ("model",)),
    ]
    for name in STANDARD_ERRORS if horizon.longer else ():
        text = f"how far other paths would move {name.removesuffix('_standard_error')}"
        figures.append(Output(name, text, _BY_LEVEL))
    if horizon.is_list:
        figures = [*map(_by_horizon, figures), _OUTCOME]
    return [returns, *figures, as_of]


def _by_horizon(output: Output) -> Output:
    """Give the dimension `horizon` to a variable that has levels."""
    if "level" not in output.dims:
        return output
    return replace(output, dims=(*_BY_LEVEL, "horizon", *output.dims[len(_BY_LEVEL) :]))
