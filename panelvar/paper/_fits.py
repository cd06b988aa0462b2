"""The check on a result of `detect_jumps` that is passed on to a study."""

import xarray as xr

from panelvar._errors import InputError
from panelvar._panel.labels import with_checked_labels

_NEEDED = ["returns", "sigma", "jump"]


def fitted_days(fit: xr.Dataset) -> list[xr.DataArray]:
    """The returns, σ and flags of a fit, with the same dimensions and chunks."""
    if not isinstance(fit, xr.Dataset):
        raise InputError(
            f"fit must be the Dataset that panelvar.detect_jumps(returns) gives; "
            f"got a {type(fit).__name__}"
        )
    if absent := [name for name in _NEEDED if name not in fit]:
        raise InputError(
            f"fit has no {' or '.join(absent)}; pass the result of panelvar.detect_jumps(returns)"
        )
    checked = with_checked_labels(fit[_NEEDED], "fit")
    returns, sigma, jump = xr.broadcast(*(checked[name] for name in _NEEDED))
    # Masking a Dataset turns its flags into 0, 1 and NaN.
    return [returns, sigma, jump == 1]
