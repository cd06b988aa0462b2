"""What the tests of models share."""

import panelvar as pv
from panelvar._models.registry import REGISTRY
from tests.archive.support import stored

BUILT_IN_MODELS = dict(REGISTRY)
"""By name, so that the property tests cover a new one."""


def continued_from_an_archive(risk, models, folder):
    """`risk` again, its last day being forecast by the models that an archive has recorded."""
    pv.save(pv.forecast(risk.returns[:, :-1], models), folder / "risk.nc")
    pv.update(folder / "risk.nc", returns=risk.returns)
    return stored(folder / "risk.nc")
