"""Every solver on every problem of one bounded set, against SciPy's least_squares."""

import functools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from torchflimo._solvers import Status

INF = math.inf
SEVERAL_VARIABLES = ["gauss-newton", "secant", "newton", "l-bfgs", "nelder-mead", "torchmin:bfgs"]
TORCHMIN = ["l-bfgs", "cg", "newton-cg", "newton-exact", "trust-ncg", "trust-exact", "trf"]


def rosenbrock(x, data):
    return torch.cat([10 * (x[:, 1:] - x[:, :-1] ** 2), 1 - x[:, :-1]], 1)


def beale(x, data):
    return x.new_tensor([1.5, 2.25, 2.625]) - x[:, :1] * (1 - x[:, 1:] ** x.new_tensor([1, 2, 3]))


def decay(x, data):
    t = x.new_tensor([0.0, 0.5, 1, 2, 3, 5])
    y = x.new_tensor([3.1, 2.2, 1.9, 1.0, 0.9, 0.45])
    return x[:, :1] * (-x[:, 1:2] * t).exp() + x[:, 2:] - y


def coupled(x, data):
    matrix = x.new_tensor([[2, 1, 0, 1], [1, 3, 1, 0], [0, 1, 2, 1], [1, 0, 1, 3], [1, 1, 1, 1]])
    return (x[:, None] * matrix).sum(-1) - x.new_tensor([4, -3, 2, 9, 1])


def growth(x, data):
    return (x * x.new_tensor([1, 2, 3])).exp() - x.new_tensor([2, 4, 3])


PROBLEMS = {  # residuals, start, lower, upper
    "valley": (rosenbrock, [-1.2, 1.0], -INF, INF),
    "valley cut by a bound": (rosenbrock, [-1.2, 1.0], -2.0, [0.5, 2.0]),
    "valley from a corner": (rosenbrock, [2.0, 2.0], 0.0, 2.0),
    "beale": (beale, [1.0, 0.0], -4.5, 4.5),
    "decay with a floor": (decay, [1.0, 1.0, 1.0], [0.0, 0.0, 0.7], INF),
    "two bounds of four": (coupled, [1.0, 1.0, 1.0, 1.0], 0.0, 2.0),
    "one variable": (growth, [1.0], -INF, INF),
    "one variable on a bound": (growth, [-1.0], -INF, 0.25),
}
CASES = [
    (method, name)
    for name, (_, start, *_) in PROBLEMS.items()
    for method in SEVERAL_VARIABLES + ["brent"] * (len(start) == 1)
]


@functools.cache
def reference(name):
    function, start, lower, upper = PROBLEMS[name]
    return least_squares(
        lambda x: function(torch.tensor(x)[None], None)[0].numpy(),
        start,
        jac="3-point",
        bounds=(lower, upper),
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-15,
    )


def check(solution, name, method, ftol):
    """The loss is within a few tolerances of SciPy's, and x as near as that loss implies."""
    expected, (_, _, lower, upper) = reference(name), PROBLEMS[name]
    x, least = solution.x[0].cpu().double().numpy(), 2 * expected.cost
    # The secant method is for noisy losses, and stops at a hundredth of the loss.
    excess = (1e-2 if method == "secant" else 10 * ftol) * (least + 1e-3)
    assert abs(float(solution.loss) - least) <= excess
    softest = np.linalg.svd(expected.jac, compute_uv=False)[-1]
    assert np.linalg.norm(x - expected.x) <= 2 * excess**0.5 / softest
    active = expected.active_mask != 0
    assert solution.status.item() == (Status.AT_BOUND if active.any() else Status.CONVERGED)
    bound = torch.tensor(np.where(expected.active_mask < 0, lower, upper)).to(solution.x)
    assert solution.x[0, active].tolist() == bound[active].tolist()


@pytest.mark.parametrize(("method", "name"), CASES)
def test_float64(solve, method, name):
    check(solve(method, *PROBLEMS[name]), name, method, 1e-10)


@pytest.mark.parametrize(("method", "name"), CASES)
def test_float32(solve, method, name):
    solution = solve(method, *PROBLEMS[name], dtype=torch.float32)
    assert solution.x.dtype == solution.loss.dtype == torch.float32
    check(solution, name, method, 4e-5)


@pytest.mark.parametrize("method", TORCHMIN)
def test_every_torchmin_method(solve, method):
    name = "two bounds of four"
    check(solve(f"torchmin:{method}", *PROBLEMS[name]), name, method, 1e-8)


@pytest.mark.parametrize("height", [1e-3, 1e3])
@pytest.mark.parametrize("method", [m for m in SEVERAL_VARIABLES if m != "secant"])
def test_units_do_not_matter(solve, device, method, height):
    function, start, lower, upper = PROBLEMS["valley cut by a bound"]
    unit = torch.tensor([1e-6, 1e6], dtype=torch.float64, device=device)
    solution = solve(
        method,
        lambda x, data: height * function(x / unit, data),
        unit * unit.new_tensor(start),
        unit * unit.new_tensor(lower),
        unit * unit.new_tensor(upper),
    )
    solution = solution._replace(x=solution.x / unit, loss=solution.loss / height**2)
    check(solution, "valley cut by a bound", method, 1e-10)
