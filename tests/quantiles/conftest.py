import numpy as np
import pytest
import torch


class Cases:
    """Seeded random inputs over wide ranges, as arrays."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def log_uniform(self, low, high, size):
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def levels(self, size, smallest=1e-12):
        """Half uniform, and half in the two tails."""
        tail = self.log_uniform(smallest, 0.5, size)
        return np.choose(np.arange(size) % 4, [tail, 1 - tail, *self.rng.random((2, size))])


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
