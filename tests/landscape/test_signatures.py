"""A function is recognised by what it does, and no other function passes for it."""

import itertools

import pytest
import torch

import torchflimo
from torchflimo import quantiles, run_steps
from torchflimo._kernels import Reduction, Source, _tracing, trace_kernel
from torchflimo._kernels._signature import signature

INPUTS = [torch.tensor([[0.5, 2.0]]).double(), torch.linspace(0.1, 0.9, 6).double().view(1, 1, 6)]


def into_table(R, last=0.0, place=0):
    table = R.new_tensor([1.0, 2.0, last])
    table[place] = R[0, 0, 0]
    return table


def steps(theta, R, rate=0.5, first=0.0, keep=None):
    return run_steps(lambda x, u: rate * x + theta[:, :1] * u, first, R, keep=keep)


VARIANTS = [
    lambda theta, R: R + 1,
    lambda theta, R: R + 2,
    lambda theta, R: R - 1,
    lambda theta, R: R * 0.0,
    lambda theta, R: R * -0.0,
    lambda theta, R: R.add(R, alpha=2),
    lambda theta, R: R.add(R, alpha=3),
    lambda theta, R: R + theta[:, :1],
    lambda theta, R: R + theta[:, 1:],
    lambda theta, R: (R + 1).squeeze_(0) * 2,
    lambda theta, R: R + 0.5,
    lambda theta, R: R[..., :3] + 1,
    lambda theta, R: R[..., ::2] + 1,
    lambda theta, R: (R + 1)[..., :3],
    lambda theta, R: (R + 1)[..., 3:],
    lambda theta, R: R.view(2, 3).sum(0),
    lambda theta, R: R.view(3, 2).T.sum(0),
    lambda theta, R: R * torch.arange(6.0),
    lambda theta, R: R * torch.arange(6.0).flip(0),
    lambda theta, R: R * torch.arange(6),
    lambda theta, R: quantiles.poisson(R, 3.0),
    lambda theta, R: quantiles.poisson(R, 4.0),
    lambda theta, R: quantiles.gamma(R, 3.0),
    lambda theta, R: into_table(R),
    lambda theta, R: into_table(R, last=1.0),
    lambda theta, R: into_table(R, place=1),
    steps,
    lambda theta, R: steps(theta, R, rate=0.6),
    lambda theta, R: steps(theta, R, first=1.0),
    lambda theta, R: steps(theta, R, keep=[1, 2, 6]),
    lambda theta, R: steps(theta, R, keep=[1, 3, 6]),
    lambda theta, R: steps(theta, R[..., [0, 1, 2, 3, 5, 4]]),
]


def test_each_variant_has_one_signature_of_its_own():
    first, again = ([signature(each, INPUTS) for each in VARIANTS] for _ in range(2))
    assert first == again
    assert len(set(first) - {None}) == len(VARIANTS)


def counting(theta, R):
    days = itertools.count()
    return run_steps(lambda x, u: x + u * (next(days) > 3), 0.0, R)


UNSIGNED = [
    counting,
    lambda theta, R: R + torch.rand_like(R),
    lambda theta, R: R + theta.numpy()[0, 0],
    lambda theta, R: R + torch.tensor([theta[0, 0]]),
    lambda theta, R: R * len(R[R > 0.5]),
]


@pytest.mark.parametrize("function", UNSIGNED)
def test_what_a_log_would_miss_leaves_none(function):
    assert signature(function, INPUTS) is None


def test_a_later_call_is_not_traced(monkeypatch):
    options = {"bounds": {"rate": (0.0, 5.0)}, "n_draw": 6, "summary": lambda y: y.mean(-1)}
    first = torchflimo.infer(steps, [1.0] * 6, refine=False, **options)
    monkeypatch.setattr(_tracing, "trace", None)
    later = torchflimo.infer(steps, [1.0] * 6, refine=False, compile=True, **options)
    assert later.estimate.equal(first.estimate)


def test_the_same_operators_on_other_shapes_or_types_get_another_kernel():
    for n_draw, dtype in ((14, torch.float64), (200, torch.float64), (200, torch.float32)):
        theta, R = torch.ones(1, 1, dtype=dtype), torch.full((1, 1, n_draw), 0.5, dtype=dtype)
        kernel = trace_kernel(lambda theta, R: (theta * R).sum(-1), [theta], R)
        noise = Source(kernel.prepare(Source(R), 1, 1))
        found = kernel.run([Source(theta)], noise, 1, Reduction.NONE)
        assert (found.item(), found.dtype) == (n_draw / 2, dtype)
