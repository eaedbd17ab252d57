"""A normal sample, fitted through its mean and variance: the paper's toy example."""

import math

import torch
from torch import Tensor

from torchflimo import Simulator, quantiles


class Normal(Simulator):
    """`n_obs` independent values from Normal(mu, sigma). Data have shape (D, n_obs)."""

    def __init__(self, n_obs: int) -> None:
        super().__init__()
        if n_obs < 2:
            raise ValueError(f"A variance needs n_obs of at least 2, not {n_obs}.")
        self.bounds = {"mu": (-math.inf, math.inf), "sigma": (0.0, math.inf)}
        self.n_draw = n_obs

    def prepare(self, R: Tensor) -> Tensor:
        return quantiles.normal(R)

    def simulate(self, theta: Tensor, scores: Tensor) -> Tensor:
        """(B, 2) and normal scores (B, n_sim, n_obs) -> (B, n_sim, n_obs)."""
        return torch.addcmul(theta[:, 0, None, None], theta[:, 1, None, None], scores)

    def summary(self, y: Tensor) -> Tensor:
        """(..., n_obs) -> (..., 2): the mean, and the variance about it over n_obs."""
        mean = y.mean(-1, keepdim=True)
        return torch.cat([mean, (y - mean).square().mean(-1, keepdim=True)], -1)

    def guess(self, data: Tensor) -> Tensor:
        return torch.stack([data.mean(-1), data.std(-1)], -1)
