"""Whole programs against eager mode: values, sums, Jacobians, and the size of their code."""

import math

import pytest
import torch
from kernels.operations import random_program
from scipy import stats

from torchflimo import quantiles, run_steps
from torchflimo._kernels import Hashed, Reduction, Source, trace_kernel
from torchflimo._kernels._cpu import _launch
from torchflimo._uniforms import uniforms

close = torch.testing.assert_close


def inputs(n_rows, n_sim, n_draw, device, dtype=torch.float64):
    keys = torch.arange(n_rows, device=device) * 7919
    theta = 0.2 + uniforms(keys + 1, 1, 3, dtype)[:, 0]
    return theta, uniforms(keys, n_sim, n_draw, dtype)


def simulate(function, theta, R, reduction=Reduction.NONE, derivatives=()):
    kernel = trace_kernel(function, [theta[:1]], R[:1, :1])
    noise = Source(kernel.prepare(Source(R), *R.shape[:2]))
    return kernel.run([Source(theta)], noise, len(theta), reduction, derivatives)


def jacobian(function, theta, R):
    """(B, p, m) by PyTorch's automatic differentiation."""
    whole = torch.autograd.functional.jacobian(lambda t: function(t, R).mean(1).sum(0), theta)
    return whole.permute(1, 2, 0)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_program_has_eager_values_and_slopes(seed, device):
    function, (theta, R) = random_program(seed), inputs(5, 7, 5, device)
    expected = function(theta, R)
    close(simulate(function, theta, R), expected, rtol=1e-10, atol=1e-11)
    both = simulate(function, theta, R, Reduction.MEAN, (0, 1, 2))[:, :-1].unflatten(1, (4, -1))
    close(both[:, 0], expected.mean(1), rtol=1e-10, atol=1e-11)
    close(both[:, 1:], jacobian(function, theta, R), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_program_in_single_precision(seed, device):
    function, (theta, R) = random_program(seed), inputs(5, 7, 5, device, torch.float32)
    found = simulate(function, theta, R)
    assert found.dtype == torch.float32
    close(found.double(), function(theta.double(), R.double()), rtol=1e-3, atol=1e-4)


def test_slopes_come_in_the_order_asked_for(device):
    function, (theta, R) = random_program(1), inputs(3, 4, 5, device)
    both = simulate(function, theta, R, Reduction.MEAN, (2, 0))[:, :-1].unflatten(1, (3, -1))
    close(both[:, 1:], jacobian(function, theta, R)[:, [2, 0]], rtol=1e-8, atol=1e-9)


DRAWS = {
    "gamma": lambda t, R: quantiles.gamma(R, 3 * t[:, :1, None], t[:, 1:2, None]),
    "gamma of small shape": lambda t, R: quantiles.gamma(R, 0.1 * t[:, :1, None]),
    "gamma of simulated shape": lambda t, R: quantiles.gamma(R, t[:, :1, None] / R.flip(-1)),
    "gamma of a moving level": lambda t, R: quantiles.gamma(R ** t[:, :1, None], 2.0),
    "beta": lambda t, R: quantiles.beta(R, t[:, :1, None], 4 * t[:, 1:2, None]),
    "student": lambda t, R: quantiles.student_t(R, 5 * t[:, :1, None], t[:, 1:2, None]),
    "dirichlet": lambda t, R: quantiles.dirichlet(R[..., :3], t[:, None]),
    "truncated": lambda t, R: quantiles.truncated_normal(R, t[:, :1, None], 1.0, 0.0, 2.0),
    "relaxed": lambda t, R: quantiles.binomial(R, 20, t[:, :1, None] / 2, relax=True),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_quantile_has_eager_slopes(name, device):
    function, (theta, R) = DRAWS[name], inputs(6, 20, 4, device)
    R[0, 0, :2] = R.new_tensor([1e-9, 1 - 1e-9])  # beyond any polynomial's reach
    both = simulate(function, theta, R, Reduction.MEAN, (0, 1, 2))[:, :-1].unflatten(1, (4, -1))
    close(both[:, 0], function(theta, R).mean(1), rtol=1e-8, atol=1e-10)
    close(both[:, 1:], jacobian(function, theta, R), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("m", [1, 3, 4, 9])
def test_moments_leave_out_failed_simulations(m, device):
    def function(theta, R):
        return (1e6 + theta[:, :1, None] * R.cumsum(-1)).where(R[..., :1] < 0.8, math.inf)

    theta, R = inputs(3, 37, m, device)
    for sums, summaries in zip(
        simulate(function, theta, R, Reduction.MOMENTS), function(theta, R), strict=True
    ):
        kept = summaries[summaries[:, 0].isfinite()]
        assert 0 < sums[m] == len(kept) < 37
        close(sums[:m], kept.mean(0), rtol=1e-14, atol=0)
        close(sums[m + 1 :], kept.T.cov().flatten(), rtol=1e-8, atol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("scheme", ["independent", "antithetic"])
def test_hashed_uniforms_are_the_stored_ones_to_the_bit(scheme, dtype, device):
    keys = torch.tensor([0, -5, 2**62 + 11], device=device)
    R = uniforms(keys, 7, 6, dtype, scheme)
    kernel = trace_kernel(lambda theta, R: R, [R[:1, 0]], R[:1, :1])
    assert kernel.prepare(Hashed(keys, 6, scheme == "antithetic"), 3, 7).equal(R)


def chaos(theta, R):
    def step(x, u, r):
        return (3 + r) * x * (1 - x) / 1.06 + 1e-3 * u

    return quantiles.poisson(R, 50 * run_steps(step, 0.3, R, theta[:, :1]).abs())[..., -3:]


@pytest.mark.parametrize("reduction", list(Reduction))
def test_no_bit_depends_on_the_batch_or_the_threads(reduction, device):
    theta, R = inputs(41, 13, 200, device)
    whole = simulate(chaos, theta, R, reduction)
    assert simulate(chaos, theta[17:18], R[17:18], reduction).equal(whole[17:18])
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        assert simulate(chaos, theta, R, reduction).equal(whole)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("keep", [None, [0, 9], [3, 1, 7]])
def test_run_steps_is_its_loop(keep, device):
    def function(theta, R):
        def step(state, now, a):
            (level, vector), (u, trend) = state, now
            return a * level + u[..., 0] * trend, vector.roll(1, -1) + level[..., None] * u

        noise = R.unflatten(-1, (9, 2)), torch.arange(9.0, device=device).to(R).view(1, 1, 9)
        levels, vectors = run_steps(step, (1.0, theta[:, None, 1:]), noise, theta[:, :1], keep=keep)
        return torch.cat([levels, vectors.flatten(2)], -1)

    theta, R = inputs(2, 3, 18, device)
    close(simulate(function, theta, R), function(theta, R), rtol=1e-13, atol=0)


@pytest.mark.parametrize("loop", ["python", "run_steps"])
def test_code_does_not_grow_with_the_length_of_a_series(loop, device, monkeypatch):
    def function(theta, R):
        def step(x, u):
            return (theta[:, :1] * x).tanh() + u

        if loop == "run_steps":
            path = run_steps(step, 0.0, R)
        else:
            states = [torch.zeros_like(R[..., 0])]
            for u in R.unbind(-1):
                states.append(step(states[-1], u))
            path = torch.stack(states[1:], -1)
        return torch.stack([path.mean(-1), (path[..., 1:] * path[..., :-1]).mean(-1)], -1)

    sizes, lay_out = [], _launch.lay_out

    def counting(*arguments):
        laid = lay_out(*arguments)
        sizes[-1] += sum(len(form.block.nodes) for form in laid.forms)
        return laid

    monkeypatch.setattr(_launch, "lay_out", counting)
    for length in (200, 2000):
        sizes.append(0)
        theta, R = inputs(2, 2, length, device)
        close(simulate(function, theta, R), function(theta, R), rtol=1e-12, atol=0)
    assert 0 < sizes[1] < 1.5 * sizes[0]


@pytest.mark.parametrize("name", ["gamma", "beta", "student_t"])
def test_the_polynomial_for_shared_shapes_matches_scipy(name, device):
    shapes = torch.logspace(-1.2, 5, 40, dtype=torch.float64)
    theta = torch.stack([shapes, shapes.roll(3)], 1)
    R = torch.special.ndtr(torch.linspace(-5.7, 5.7, 63, dtype=torch.float64)).view(1, 21, 3)
    n_shapes, reference = {
        "gamma": (1, stats.gamma),
        "beta": (2, stats.beta),
        "student_t": (1, stats.t),
    }[name]

    def function(theta, R):
        return getattr(quantiles, name)(R, *theta[:, :n_shapes, None, None].unbind(1))

    expected = reference(*theta[:, :n_shapes, None, None].unbind(1)).ppf(R)
    found = simulate(function, theta.to(device), R.expand(40, -1, -1).to(device))
    close(found.cpu(), torch.from_numpy(expected), rtol=2e-9, atol=1e-15)
