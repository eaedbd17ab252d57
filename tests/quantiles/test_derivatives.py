import math

import mpmath
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, jacfwd, vmap

from torchflimo import quantiles

U = [0.01, 0.3, 0.5, 0.8, 0.99]
SHAPES = [0.3, 1.0, 2.0, 300.0, 0.6]

POINTS = [
    (quantiles.gamma, [U, SHAPES, 2.0]),
    (quantiles.chi2, [U, 3.0]),
    (quantiles.beta, [U, SHAPES, [5.0, 1.0, 2.0, 40.0, 0.4]]),
    (quantiles.student_t, [U, SHAPES[::-1], 1.0, 2.0]),
    (quantiles.student_t, [[0.49999, 0.4999, 0.501, 0.25], 1.0]),
    (quantiles.dirichlet, [U, SHAPES]),
    (quantiles.truncated_normal, [U, 0.5, 2.0, [-1, 0, 30, -9, 1], [1, 5, 31, -8, 2]]),
    (lambda u, loc, scale: quantiles.truncated_normal(u, loc, scale, low=1), [U, 0.5, 2.0]),
    (quantiles.cauchy, [U, 1.0, 2.0]),
    (quantiles.weibull, [U, 1.5, 2.0]),
    (quantiles.g_and_k, [U, 3.0, 1.0, 2.0, 0.5]),
    (lambda *v: quantiles.multinomial(*v, relax=True), [U[1:3], 100.0, [0.2, 0.5, 0.3]]),
]


@pytest.mark.parametrize(("function", "point"), POINTS)
def test_first_and_second_derivatives(function, point, tensor):
    inputs = [tensor(value, requires_grad=True) for value in point]
    # Fast mode compares random projections; the global generator is left as it was.
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
        assert gradgradcheck(function, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_laplace_is_differentiable_at_its_median(tensor):
    assert grad(quantiles.laplace)(tensor(0.5)) == 2


@pytest.mark.parametrize("outer", [grad, jacfwd])
@pytest.mark.parametrize("inner", [grad, jacfwd])
def test_gamma_median_in_every_mode(outer, inner, tensor):
    slope = inner(lambda a: quantiles.gamma(tensor(0.5), a, 1))
    assert slope(tensor(2.0)).item() == pytest.approx(0.993295, abs=1e-6)
    assert outer(slope)(tensor(2.0)).item() == pytest.approx(0.0075, abs=1e-4)


@pytest.mark.parametrize("u", [1e-12, 0.4, 1 - 1e-12])
@pytest.mark.parametrize("a", [0.05, 3.0, 1e4])
def test_gamma_shape_derivatives_match_mpmath(u, a, tensor):
    shape = tensor(a, requires_grad=True)
    log_x = quantiles.gamma(tensor(u), shape).log()
    (first,) = torch.autograd.grad(log_x, shape, create_graph=True)

    def cdf(t, a):
        x = mpmath.exp(t)
        return mpmath.exp(a * t - x - mpmath.loggamma(a + 1)) * mpmath.hyp1f1(1, a + 1, x)

    with mpmath.workdps(40):
        point = (mpmath.mpf(log_x.item()), mpmath.mpf(a))
        expected = -mpmath.diff(cdf, point, (0, 1)) / mpmath.diff(cdf, point, (1, 0))
    assert first.item() == pytest.approx(float(expected), rel=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_beta_derivatives_match_a_closed_form(dtype, cases, tensor):
    u = tensor(cases.levels(200, 1e-6), dtype)
    a = tensor(cases.log_uniform(0.3, 1e3, 200), dtype, requires_grad=True)
    results = []
    for x in (quantiles.beta(u, a, 1), u ** (1 / a)):
        (first,) = torch.autograd.grad(x.sum(), a, create_graph=True)
        results.append((first * a, torch.autograd.grad(first.sum(), a)[0] * a * a))
    tolerance = torch.finfo(dtype).eps ** 0.5
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("function", [quantiles.gamma, quantiles.beta, quantiles.student_t])
def test_ends_and_invalid_elements_leave_a_shared_gradient_alone(function, tensor):
    def gradient(u, shape):
        shared = tensor([1.0, 2.0], requires_grad=True)
        x = function(tensor(u), shared[0] * tensor(shape), shared[1])
        return torch.autograd.grad(x[0], shared)[0]

    crowded = gradient([0.3, 0, 1, math.nan, 0.5], [2, 2, 2, 2, -1])
    torch.testing.assert_close(crowded, gradient([0.3], [2]))


@pytest.mark.parametrize("name", ["gamma", "beta", "student_t"])
def test_finite_differences_are_clean_at_round_shapes(name, tensor):
    """Solvers take steps of 1e-8, which magnify any seam or noise in the values 1e8 times."""
    u = tensor([1e-3, 0.02, 0.3, 0.9, 0.999])[:, None]
    shapes = tensor([0.1, 0.25, 0.5, 1, 2, 4, 10, 100])

    def log_quantile(shape):
        return getattr(quantiles, name)(u, shape, 3).abs().log()

    slope = torch.func.jvp(log_quantile, (shapes,), (shapes,))[1]
    difference = (log_quantile(shapes * (1 + 1e-8)) - log_quantile(shapes * (1 - 1e-8))) / 2e-8
    torch.testing.assert_close(difference, slope, rtol=1e-5, atol=1e-5)


# PyTorch trips its own warning at any graph break with a gradient.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
def test_compiled_gradients(tensor):
    shapes = tensor(SHAPES, requires_grad=True)
    functions = quantiles.gamma, torch.compile(quantiles.gamma, backend="aot_eager")
    slopes = [torch.autograd.grad(f(tensor(U), shapes).sum(), shapes) for f in functions]
    torch.testing.assert_close(*slopes)


def test_vmap_of_gradients(tensor):
    u, shapes = tensor(U), tensor(SHAPES, requires_grad=True)
    expected = torch.autograd.grad(quantiles.beta(u[:, None], shapes, 2).sum(), shapes)[0]
    slopes = vmap(grad(lambda a: quantiles.beta(u, a, 2).sum()))(shapes.detach())
    torch.testing.assert_close(slopes, expected)
