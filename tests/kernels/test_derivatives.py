"""Slopes, gradients and Hessians against PyTorch's automatic differentiation."""

import pytest
import torch
from kernels.operations import EXACT_ON_ARRAYS, ROUNDED_ON_ARRAYS, random_program

from torchflimo import quantiles, run_steps
from torchflimo._kernels import Hashed, Reduction, Source, UntraceableError, trace_kernel
from torchflimo._uniforms import uniforms

ON_ARRAYS = EXACT_ON_ARRAYS | ROUNDED_ON_ARRAYS
# PyTorch's own derivative is missing for these, or is wrong where places repeat.
UNJUDGED = {"histc", "remainders", "a scatter at simulated places"}


def assert_as_autograd(function, theta, n_draw, columns=None, hessian=True, n_sim=3, hashed=False):
    keys, columns = (
        torch.arange(len(theta), device=theta.device),
        columns or tuple(range(theta.shape[1])),
    )
    R, sources = uniforms(keys, n_sim, n_draw, theta.dtype), [Source(theta)]
    kernel = trace_kernel(function, [theta[:1]], R[:1, :1])
    noise = (
        Hashed(keys, n_draw, n_sim=n_sim)
        if hashed
        else Source(kernel.prepare(Source(R), *R.shape[:2]))
    )
    cotangent = uniforms(keys + 99, 1, kernel.n_outputs, theta.dtype)[:, 0] - 0.4

    def close(found, expected):
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9)

    theta = theta.clone().requires_grad_()
    mean = function(theta, R).flatten(2).to(theta.dtype).mean(1) + 0 * theta[:, :1] ** 2
    gradient = torch.autograd.grad((mean * cotangent).sum(), theta, create_graph=True)[0][
        :, columns
    ]
    both = kernel.run(sources, noise, len(theta), Reduction.MEAN, columns)[:, :-1]
    values, slopes = both.unflatten(1, (-1, kernel.n_outputs)).split([1, len(columns)], 1)
    close(values[:, 0], mean)
    close((slopes * cotangent[:, None]).sum(-1), gradient)
    close(kernel.pull_back(sources, noise, columns, Source(cotangent)), gradient)
    if hessian:
        lines = [
            torch.autograd.grad(each.sum(), theta, retain_graph=True)[0] for each in gradient.T
        ]
        close(
            kernel.curvature(sources, noise, columns, Source(cotangent)),
            torch.stack(lines, 1)[..., columns],
        )


def parameters(p, device):
    return 2 * uniforms(torch.arange(4, device=device) + 7, 1, p, torch.float64)[:, 0] - 0.7


@pytest.mark.parametrize("name", sorted(ON_ARRAYS.keys() - UNJUDGED))
def test_an_operation_on_arrays(name, device, monkeypatch):
    monkeypatch.setattr("torchflimo._kernels._recorder.LEAST_LOOP", 2)

    def function(theta, R):
        x = theta[:, None, :1] * R + theta[:, None, 1:] * R.flip(-1) ** 2
        results = ON_ARRAYS[name](x.abs().flatten(0, 1) if name == "powers" else x.flatten(0, 1))
        return results.reshape(*R.shape[:2], -1)

    assert_as_autograd(function, parameters(2, device), 12, hessian=False)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_program(seed, device, either_form):
    assert_as_autograd(random_program(seed, length=12), parameters(3, device), 5, (2, 0))


def test_many_parameters(device):
    def function(theta, R):
        t, z = theta[:, None], quantiles.normal(R)
        return t + (t.roll(1, -1) + z).tanh().cumsum(-1) / 9 + (1 + t * t).sqrt() * z

    assert_as_autograd(function, parameters(37, device), 37, tuple(range(1, 37)), hashed=True)


def test_a_long_series_with_a_large_state(device):
    def function(theta, R):
        def step(field, u):
            spread = field.roll(1, -1) + field.roll(-1, -1) - 2 * field
            return (
                field
                + 0.1 * theta[:, :1, None] * spread
                + (theta[:, 1:, None] * u).sin()
                - field.mean(-1, True)
            )

        return run_steps(step, R[..., :40], R.unflatten(-1, (30, 40)), keep=[7, 30]).tanh()

    assert_as_autograd(function, parameters(2, device), 1200)


def test_a_branch_that_is_not_chosen_spoils_no_gradient(device):
    theta, R = parameters(2, device), torch.full((1, 1, 1), 0.5, dtype=torch.float64, device=device)
    kernel = trace_kernel(lambda theta, R: theta.sqrt().where(theta > 0, 3 * theta), [theta[:1]], R)
    noise = Source(kernel.prepare(Source(R), 1, 1))
    gradient = kernel.pull_back([Source(theta)], noise, (0, 1), Source(torch.ones_like(theta)))
    assert (theta < 0).any()
    torch.testing.assert_close(gradient, (0.5 / theta.sqrt()).where(theta > 0, 3.0))


def test_a_second_derivative_that_is_unknown_is_not_taken_for_zero(device):
    def function(theta, R):
        return quantiles.gamma(R, 1 + theta[:, :1, None] + R.flip(-1))

    assert_as_autograd(function, parameters(1, device), 2, hessian=False)
    with pytest.raises(UntraceableError, match="second derivative"):
        assert_as_autograd(function, parameters(1, device), 2)
