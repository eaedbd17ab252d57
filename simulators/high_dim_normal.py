"""One observation y ~ Normal(theta, I) in p dimensions: the paper's test of many parameters.

The summaries are y itself. Random starts follow the twisted prior of Li et al. (2017):
theta ~ Normal(0, diag(100, 1, ..., 1)), then theta_2 += b (theta_1^2 - 100) with b = 0.1.
"""

import math

import torch
from torch import Tensor

from torchflimo import Simulator, quantiles

_FIRST_SCALE, _TWIST = 10.0, 0.1


class HighDimNormal(Simulator):
    """The means theta_1 to theta_p of independent unit normals. Data have shape (D, p)."""

    def __init__(self, p: int) -> None:
        super().__init__()
        if p < 2:
            raise ValueError(f"The twisted prior needs p of at least 2, not {p}.")
        self.bounds = {f"theta_{i + 1}": (-math.inf, math.inf) for i in range(p)}
        self.n_draw = p

    def prepare(self, R: Tensor) -> Tensor:
        return quantiles.normal(R)

    def simulate(self, theta: Tensor, scores: Tensor) -> Tensor:
        """(B, p) and normal scores (B, n_sim, p) -> (B, n_sim, p)."""
        return theta[:, None] + scores

    def guess(self, data: Tensor) -> Tensor:
        return data

    def draw_start(self, u: Tensor) -> Tensor:
        """Uniforms (..., p) -> draws (..., p) from the twisted prior."""
        scores = quantiles.normal(u)
        first = _FIRST_SCALE * scores[..., :1]
        second = scores[..., 1:2] + _TWIST * (first.square() - _FIRST_SCALE**2)
        return torch.cat([first, second, scores[..., 2:]], -1)
