"""Every solver under constraints, through `infer`, against SciPy's SLSQP."""

import functools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchflimo
from torchflimo import Status, quantiles

METHODS = ["gauss-newton", "secant", "newton", "l-bfgs", "nelder-mead", "torchmin:bfgs"]


def triangle(t):
    return torch.stack([1 + t[:, 0] + t[:, 1], 1 - t[:, 0] + t[:, 1], 1 - t[:, 1]], 1)


def in_numpy(t):
    return torch.from_numpy(1 - np.square(t.numpy()).sum(1))


# By name: the means as a function of theta (B, p), their targets, and the constraint.
PROBLEMS = {
    "a line": (lambda t: t * t.new_tensor([1, 3]), [0.8, 1.5], lambda t: 1 - t.sum(1)),
    "a disc": (lambda t: t.exp(), [3.0, 2.0], lambda t: 1 - t.square().sum(1)),
    "a disc in NumPy": (lambda t: t + 0.1 * t.flip(1) ** 2, [-1.5, 1.0], in_numpy),
    "a corner": (lambda t: t, [2.9, 1.3], triangle),
    "a constraint and a bound": (lambda t: t, [4.0, 0.0], lambda t: t[:, 1] - t[:, 0] + 1.5),
    "ordered means": (lambda t: t, [0.9, 0.2, 1.4], lambda t: t.diff(dim=1)),
    "shares": (lambda t: t + t**3, [0.9, 0.6, 0.4], lambda t: 1 - t.sum(1)),
    "one that does not bind": (
        lambda t: t[:, [0, 1, 0]],
        [0.5, 0.47, 0.52],
        lambda t: 1 - t.sum(1),
    ),
    "one variable": (lambda t: t.exp(), [5.0], lambda t: 1 - t**2),
}
CASES = [
    (method, name) for name in PROBLEMS for method in METHODS + ["brent"] * (name == "one variable")
]


@functools.cache
def slsqp(name):
    means, target, constraint = PROBLEMS[name]
    p = 2 if name == "one that does not bind" else len(target)
    return minimize(
        lambda x: float(
            (means(torch.tensor(x)[None]) - torch.tensor(target).double()).square().sum()
        ),
        np.zeros(p),
        method="SLSQP",
        bounds=[(-2.5, 2.5)] * p,
        constraints={"type": "ineq", "fun": lambda x: constraint(torch.tensor(x)[None]).flatten()},
        options={"ftol": 1e-14},
    )


@pytest.mark.parametrize(("method", "name"), CASES)
def test_a_constrained_fit_is_slsqps(method, name):
    (means, target, constraint), expected = PROBLEMS[name], slsqp(name)
    target = torch.tensor(target).double()

    def model(theta, R):
        """Antithetic pairs make the mean exact. Outside, the output would tempt any solver."""
        y = means(theta)[:, None] + 1e-3 * quantiles.normal(R)
        if constraint is in_numpy:
            inside = theta.square().sum(1) <= 1
        else:
            inside = (constraint(theta).reshape(len(theta), -1) >= 0).all(1)
        return y.where(inside[:, None, None], target + 1e-3 * quantiles.normal(R))

    fit = torchflimo.infer(
        model,
        target,
        bounds={f"t{i}": (-2.5, 2.5) for i in range(len(expected.x))},
        n_draw=len(target),
        n_sim=2,
        scheme="antithetic",
        distance="euclidean",
        constraint=constraint,
        method=method,
        n_starts=1,
        uncertainty=False,
        compile=False,
    )
    assert (constraint(fit.estimate[None]) >= 0).all()
    # The secant method is for noisy losses, and stops at a hundredth of the loss.
    excess = (1e-2 if method == "secant" else 1e-6) * expected.fun
    assert abs(float(fit.loss) - expected.fun) <= excess
    # The means' slopes are 1 or more, so the loss grows at least as the squared distance.
    assert np.linalg.norm(fit.estimate.numpy() - expected.x) <= 2 * excess**0.5
    assert fit.status == (Status.CONVERGED if "not bind" in name else Status.AT_BOUND)
