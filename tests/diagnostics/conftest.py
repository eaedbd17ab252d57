import pytest
from diagnostics.models import DATA, Linear

import torchflimo


@pytest.fixture(scope="session")
def single(device):
    return torchflimo.infer(Linear(), DATA[0], device=device)


@pytest.fixture(scope="session")
def batch(device):
    """Its second data set failed."""
    with pytest.warns(UserWarning, match="invalid_data"):
        return torchflimo.batch_infer(Linear(), DATA, device=device)
