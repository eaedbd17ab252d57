import pytest

from torchflimo._kernels import _recorder


@pytest.fixture(params=["unrolled", "loops"])
def either_form(request, monkeypatch):
    """Small arrays as they are usually traced, and as the loops that large ones become."""
    if request.param == "loops":
        monkeypatch.setattr(_recorder, "LEAST_LOOP", 2)
