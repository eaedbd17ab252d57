import pytest
import torch
from diagnostics.models import DATA, Linear

import torchflimo


@pytest.fixture(scope="session")
def fits(device):
    """Of the linear model. The second data set failed."""
    with pytest.warns(UserWarning, match="invalid_data"):
        return torchflimo.batch_infer(Linear(), DATA, trace=True, device=device)


@pytest.fixture(scope="session")
def draws(device):
    """With unequal weights."""
    prior = {"a": torch.distributions.Normal(*torch.tensor([2.0, 1.0], device=device))}
    return torchflimo.sample(Linear(), DATA[0], 1000, prior=prior, device=device)


@pytest.fixture(scope="session")
def study(device):
    """The truth of a varies, and that of b does not."""
    truth = {"a": torch.linspace(-5, 5, 100), "b": 2.0}
    return torchflimo.diagnostics.recovery(Linear(), truth, device=device)
