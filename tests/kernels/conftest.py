from collections import OrderedDict

import pytest

from torchflimo._kernels import _recorder, _tracing


@pytest.fixture(params=["unrolled", "loops", "by element"])
def either_form(request, monkeypatch):
    """Small arrays as they are usually traced, as the loops that large ones become, and with
    the CPU's lanes along those loops.
    """
    if request.param == "by element" and request.config.getoption("--interpret"):
        pytest.skip("a GPU's lanes are always simulations")
    monkeypatch.setattr(_tracing, "_kept", OrderedDict())
    if request.param != "unrolled":
        monkeypatch.setattr(_recorder, "LEAST_LOOP", 2)
    along = request.param == "by element"
    monkeypatch.setattr("torchflimo._kernels._cpu._launch.suits_elements", lambda tape: along)
