"""Plain functions as problems, and one call that runs any solver on them."""

import math

import pytest
import torch

from torchflimo._solvers import Problem, Stopping, find_method


class Functions(Problem):
    """`function(x (B, p), data (B, ...))` gives residuals (B, m), or the loss (B,) itself.

    It records whether it was ever evaluated outside its box, without a read on the host.
    """

    def __init__(self, function, data, lower, upper, strayed):
        self.function, self.data, self.strayed = function, data, strayed
        self.lower, self.upper = lower, upper
        self.magnitude = lower.new_ones(len(data))
        self.resolution = 1e-4 * self.magnitude

    def take(self, rows):
        return Functions(self.function, self.data[rows], self.lower, self.upper, self.strayed)

    def residual(self, x):
        self.strayed.logical_or_(~((x >= self.lower) & (x <= self.upper)).all())
        return self.function(x, self.data)

    def loss(self, x):
        value = self.residual(x)
        return value if value.ndim == 1 else value.square().sum(-1)


@pytest.fixture(scope="session")
def solve(device):
    """Runs a method as the engine does, with its tolerances, and checks that it kept to the box."""

    def solve(
        method,
        function,
        start,
        lower=-math.inf,
        upper=math.inf,
        *,
        data=None,
        dtype=torch.float64,
        trace=False,
        **budget,
    ):
        def tensor(values):
            return torch.as_tensor(values, dtype=dtype, device=device)

        x = tensor(start)
        x = x[None] if x.ndim == 1 else x
        data = x.new_zeros(len(x)) if data is None else tensor(data)
        box = [tensor(end).expand(x.shape[1]) for end in (lower, upper)]
        problem = Functions(function, data, *box, x.new_zeros((), dtype=torch.bool))
        eps = torch.finfo(dtype).eps
        stopping = Stopping(max(eps**0.64, 100 * eps), 4 * eps, **budget)
        with torch.no_grad():
            solution = find_method(method).solve(problem, x, stopping, trace)
        assert not problem.strayed
        return solution

    return solve
