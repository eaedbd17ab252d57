import os
from pathlib import Path

import hypothesis
import matplotlib
import pytest
import torch

matplotlib.use("Agg")
# Parallel test workers would otherwise fight over the cores.
torch.set_num_threads(1)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="device that the tests compute on")


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which are not distributed with the project."""
    folder = os.environ.get("TORCHFLIMO_DATA")
    if not folder:
        pytest.skip("TORCHFLIMO_DATA does not name the folder of public data sets")
    return Path(folder)
