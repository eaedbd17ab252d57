"""A linear Gaussian model, for which every diagnostic has a closed form.

Antithetic uniforms make the mean of its simulated noise exactly 0, so a fit is exactly
generalised least squares.
"""

import numpy as np
import torch
from toys import REAL

import torchflimo
from torchflimo import quantiles

DESIGN = np.stack([np.ones(5), np.arange(5.0)], 1)
SPREAD = np.array([1.0, 2.0, 0.5, 1.0, 3.0])
COVARIANCE = 0.5 ** abs(np.subtract.outer(range(5), range(5))) * np.outer(SPREAD, SPREAD)
DATA = np.array([[0.3, 4.1, 4.6, 7.9, 6.0], [np.nan] * 5, [2.0, -1.0, 0.4, 3.0, -7.0]])


class Linear(torchflimo.Simulator):
    """y ~ Normal(design @ theta, noise^2 covariance), where `noise` is optional context."""

    def __init__(self, design=DESIGN, covariance=COVARIANCE):
        super().__init__()
        self.register_buffer("design", torch.tensor(design, dtype=torch.float64))
        self.register_buffer("factor", torch.tensor(np.linalg.cholesky(covariance)))
        self.bounds = dict.fromkeys("abc"[: self.design.shape[1]], REAL)
        self.n_draw = len(covariance)
        self.defaults = {"scheme": "antithetic", "n_sim": 16, "n_cov": 256}

    def forward(self, theta, R, noise=None):
        errors = quantiles.normal(R) @ self.factor.T
        errors = errors if noise is None else errors * noise[:, None, None]
        return (theta @ self.design.T)[:, None] + errors


def lever(design=DESIGN, covariance=COVARIANCE):
    """The matrix (p, m) that turns data into their generalised least-squares estimate."""
    weighted = np.linalg.solve(covariance, design).T
    return np.linalg.solve(weighted @ design, weighted)


def least_loss(y, design=DESIGN, covariance=COVARIANCE):
    residual = y - design @ lever(design, covariance) @ y
    return residual @ np.linalg.solve(covariance, residual)
