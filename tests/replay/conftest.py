import pytest

from rbtorch.replay.storage.tables import Place


@pytest.fixture(params=["host", "torch path"])
def any_path(request, monkeypatch):
    """Run a test on packed host rows, and on the plain torch path that other devices take."""
    if request.param == "torch path":
        monkeypatch.setattr(Place, "is_host", False)
