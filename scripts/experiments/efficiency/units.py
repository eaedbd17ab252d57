"""Simulators of one unit, on which the automatic features were developed."""

# ruff: noqa: RUF012 (a simulator states its bounds as a class attribute)

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchflimo import quantiles

from . import datasets
from .case import Case, columns


def powers(y: Tensor, count: int) -> Tensor:
    """(..., 1) -> (..., count)."""
    return torch.cat([y**power for power in range(1, count + 1)], -1)


class GAndK(datasets.GAndK):
    n_draw, n_units = 1, 500

    def ordinary(self, y: Tensor) -> Tensor:
        return powers((y - 3).asinh(), 4)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        return super().log_likelihood(theta, y[:, 0])


class ZeroInflated(datasets.ZeroInflated):
    n_draw, n_units = 2, 500

    def ordinary(self, y: Tensor) -> Tensor:
        return torch.cat([powers(y, 2), (y == 0).to(y)], -1)


class CorrelatedPair(Case):
    """Two log-normal measurements of one subject."""

    bounds = {"mu": (-3.0, 3.0), "sigma": (0.1, 2.0), "ratio": (0.2, 5.0), "rho": (-0.95, 0.95)}
    truth, n_draw, n_units = (0.5, 0.6, 1.5, 0.7), 2, 500

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        mu, sigma, ratio, rho = columns(theta, 1)
        first, other = quantiles.normal(R).unbind(-1)
        second = rho * first + (1 - rho**2).sqrt() * other
        return torch.stack([mu + sigma * first, mu + ratio.log() + sigma * second], -1).exp()

    def ordinary(self, y: Tensor) -> Tensor:
        return torch.cat([y, y * y, y.prod(-1, keepdim=True)], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        mu, sigma, ratio, rho = theta
        law = stats.multivariate_normal(
            [mu, mu + np.log(ratio)], sigma**2 * np.array([[1, rho], [rho, 1]])
        )
        return float(law.logpdf(np.log(y)).sum())


class Race(Case):
    """Which of two Weibull times comes first, and when: competing risks, or a choice."""

    bounds = {
        "scale_a": (0.2, 10.0),
        "shape_a": (0.5, 6.0),
        "scale_b": (0.2, 10.0),
        "shape_b": (0.5, 6.0),
    }
    truth, n_draw, n_units = (1.0, 3.0, 1.6, 1.5), 2, 500

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        times = quantiles.weibull(R, theta[:, None, ::2], theta[:, None, 1::2])
        return torch.stack([times.amin(-1), (times[..., 1] < times[..., 0]).to(R)], -1)

    def ordinary(self, y: Tensor) -> Tensor:
        time, second = y.chunk(2, -1)
        return torch.cat([powers(time, 2), second, second * time], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        scale, shape = theta[::2], theta[1::2]
        exposure = (y[:, :1] / scale) ** shape
        hazard = (shape * exposure)[np.arange(len(y)), y[:, 1].astype(int)]
        return float(np.log(hazard).sum() - exposure.sum())


CASES = (GAndK, ZeroInflated, CorrelatedPair, Race)
