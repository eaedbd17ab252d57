import pytest
import torch
from experiments.quantile_accuracy import Cases
from kernels.operations import run

from torchflimo import quantiles

ON_VECTORS = ("categorical", "dirichlet", "multinomial", "multivariate_normal")


@pytest.fixture
def cases():
    return Cases()


@pytest.fixture
def tensor(device):
    def make(values, dtype=torch.float64, **options):
        return torch.tensor(values, dtype=dtype, device=device, **options)

    return make


@pytest.fixture(params=["eager", "kernel"])
def call(request, tensor):
    """Call a quantile function on arrays, on either path, and return a float64 array."""

    def on_arrays(function, *arrays, dtype=torch.float64):
        tensors = [tensor(array, dtype) for array in arrays]
        result = function(*tensors)
        assert result.dtype == dtype
        if request.param == "kernel" and result.numel():
            result = as_kernel(function, tensors, result.shape)
        return result.cpu().double().numpy()

    return on_arrays


def as_kernel(function, tensors, shape):
    """With a row for each element, or each vector, or else one row for them all."""
    name = getattr(getattr(function, "func", function), "__name__", "")
    if hasattr(quantiles, name) and name not in ON_VECTORS:
        return run(function, *(each.expand(shape).reshape(-1, 1) for each in tensors)).view(shape)

    first, *others = tensors
    split = first.ndim > 1 and len(first) == shape[0] and all(each.ndim < 2 for each in others)
    n_rows, shapes = (len(first), [first[:1].shape]) if split else (1, [first.shape])
    shapes += [each.shape for each in others]
    rows = [first.reshape(n_rows, -1), *(each.reshape(1, -1).expand(n_rows, -1) for each in others)]
    return run(lambda *row: function(*map(torch.reshape, row, shapes)), *rows).view(shape)
