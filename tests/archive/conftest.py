import pytest

from tests.archive.support import tune


@pytest.fixture
def as_if_large(monkeypatch):
    """A small folder gets tails, and has them folded, as a large one does."""
    tune(monkeypatch, small_archive_cells=0, fold_days=4)


@pytest.fixture
def path(tmp_path, as_if_large):
    return tmp_path / "risk with tails"


@pytest.fixture(params=["risk.nc", "risk with tails"])
def either_path(request, tmp_path, as_if_large):
    """For what a file and a folder do in ways of their own."""
    return tmp_path / request.param
