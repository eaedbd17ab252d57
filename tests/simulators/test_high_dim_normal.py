import math

import pytest
import torch
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torchflimo.simulators import HighDimNormal

import torchflimo

PAPER = {"n_sim": 10, "distance": "euclidean", "init": "random", "uncertainty": False}


def observation(n_datasets, p, device):
    data = torch.zeros(n_datasets, p, dtype=torch.float64, device=device)
    data[:, 0] = 10
    return data


class Work(TorchDispatchMode):
    """The numbers that all operations write, and the most that one of them does."""

    total = largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.is_view:
            size = sum(t.numel() for t in tree_leaves(result) if torch.is_tensor(t))
            self.total, self.largest = self.total + size, max(self.largest, size)
        return result


def test_starts_follow_the_twisted_prior(device):
    u = torch.rand(5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    first, second, third = HighDimNormal(3).draw_start(u.to(device)).cpu().unbind(-1)
    untwisted = torch.stack([first / 10, second - 0.1 * first**2 + 10, third], -1)
    assert stats.norm.cdf(untwisted) == pytest.approx(u.numpy())


@pytest.mark.parametrize("p", [2, 50, 10_000])
def test_the_estimate_is_the_observation_less_the_mean_noise(device, p):
    R = torch.rand(1, 10, p, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    data = observation(1, p, device)
    fit = torchflimo.batch_infer(HighDimNormal(p), data, R=R, **PAPER)
    expected = data.cpu().numpy() - stats.norm.ppf(R).mean(1)
    assert fit.estimate.cpu().numpy() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("p", [2, 50, 1000])
def test_the_error_does_not_grow_with_the_dimension(device, p):
    data = observation(64, p, device)
    fit = torchflimo.batch_infer(HighDimNormal(p), data, **PAPER)
    error = (fit.estimate - data)[:, :2].norm(dim=-1)
    rayleigh = stats.rayleigh(scale=10**-0.5)
    assert error.mean().item() == pytest.approx(rayleigh.mean(), abs=4 * rayleigh.std() / 8)


@pytest.mark.parametrize("options", [PAPER, {"uncertainty": False}], ids=["paper", "default"])
def test_work_and_memory_are_linear_in_the_dimension(device, options):
    def work(p):
        with Work() as counted:
            fit = torchflimo.batch_infer(HighDimNormal(p), observation(2, p, device), **options)
        assert fit.converged.all()
        return counted

    # Tenfold p costs 10 times as much if linear, and 100 times if quadratic.
    small, large = work(100), work(1000)
    assert large.total < 15 * small.total
    assert large.largest < 15 * small.largest


def test_standard_errors_add_the_noise_of_the_simulations(device):
    fit = torchflimo.batch_infer(HighDimNormal(3), observation(1, 3, device), n_sim=10, n_cov=4000)
    relative_error = math.sqrt(1 / (2 * 4000))
    assert fit.stderr[0].tolist() == pytest.approx([math.sqrt(1.1)] * 3, rel=4 * relative_error)


def test_one_dimension_is_refused():
    with pytest.raises(ValueError, match="at least 2"):
        HighDimNormal(1)
