import pytest
import torch
from experiments.quantile_accuracy import Cases


@pytest.fixture
def cases():
    return Cases()


@pytest.fixture
def tensor(device):
    def make(values, dtype=torch.float64, **options):
        return torch.tensor(values, dtype=dtype, device=device, **options)

    return make


@pytest.fixture
def call(tensor):
    """Call a quantile function on arrays, and return a float64 array."""

    def on_arrays(function, *arrays, dtype=torch.float64):
        result = function(*(tensor(array, dtype) for array in arrays))
        assert result.dtype == dtype
        return result.cpu().double().numpy()

    return on_arrays
