"""Small simulators whose answers are known in closed form."""

import math

import torch

import torchflimo
from torchflimo import quantiles

QUARTILES = torch.tensor([[[0.25, 0.5, 0.75]]], dtype=torch.float64)
REAL = (-math.inf, math.inf)


class Location(torchflimo.Simulator):
    """With R = QUARTILES, the estimate is exactly the data's mean."""

    def __init__(self, n_draw=3, bounds=(-100.0, 100.0)):
        super().__init__()
        self.bounds = {"mean": bounds}
        self.n_draw = n_draw

    def forward(self, theta, R):
        return quantiles.normal(R, theta[:, 0, None, None], 1.0)

    def summary(self, y):
        return y.mean(-1, keepdim=True)


class Lifetimes(torchflimo.Simulator):
    """Weibull lifetimes, with more summaries than parameters."""

    def __init__(self, n_draw=60):
        super().__init__()
        self.bounds = {"scale": (0.01, 100.0), "shape": (0.2, 20.0)}
        self.n_draw = n_draw

    def forward(self, theta, R):
        return quantiles.weibull(R, theta[:, 0, None, None], theta[:, 1, None, None])

    def summary(self, y):
        logs = y.log()
        return torch.stack([y.mean(-1), logs.mean(-1), logs.square().mean(-1)], -1)


class TwoGauges(torchflimo.Simulator):
    """y1 ~ N(t, 1) and y2 ~ N(t, 9): least squares weighs them 0.9 and 0.1."""

    def __init__(self):
        super().__init__()
        self.bounds = {"t": REAL}
        self.n_draw = 2

    def forward(self, theta, R):
        return theta[:, None] + quantiles.normal(R) * R.new_tensor([1.0, 3.0])


def with_means(*means, n=3):
    """Data sets (len(means), n) with exactly these means."""
    return torch.tensor(means, dtype=torch.float64)[:, None] + torch.linspace(-1, 1, n).double()


def close(actual, expected, rtol=1e-7, atol=1e-7):
    expected = torch.as_tensor(expected, dtype=actual.dtype).cpu()
    torch.testing.assert_close(actual.cpu(), expected, rtol=rtol, atol=atol, equal_nan=True)


def draws_differ_by(fit):
    """Four times the sampling error between two refined fits: of their estimates, in standard
    errors, and of those, as a share. None if the fit was not refined.
    """
    if fit.refined is None or not fit.refined:
        return None
    return 4 * (2 / float(fit.refined_ess)) ** 0.5, 4 / float(fit.refined_ess) ** 0.5
