import pytest

from panelvar._update import committing


@pytest.fixture(params=["risk.nc", "risk with tails"])
def path(request, tmp_path, monkeypatch):
    if "tails" in request.param:  # as a large archive has
        monkeypatch.setattr(committing, "_SMALL_ARCHIVE_CELLS", 0)
        monkeypatch.setattr(committing, "_FOLD_DAYS", 4)
    return tmp_path / request.param
