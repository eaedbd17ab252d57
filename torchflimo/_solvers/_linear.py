"""Small dense linear algebra, batched over rows, that never raises for a bad row."""

import math

import torch
from torch import Tensor


def solve_positive(matrix: Tensor, vector: Tensor) -> Tensor:
    """Solve matrix (B, p, p) @ x = vector (B, p); NaN where it is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
    return solution.masked_fill((failed != 0)[:, None], math.nan)


def gram(slopes: Tensor) -> Tensor:
    """(B, p, m) times its transpose: (B, p, p)."""
    return slopes @ slopes.swapaxes(1, 2)


def damped_step(curvature: Tensor, gradient: Tensor, damping: Tensor, free: Tensor) -> Tensor:
    """The step (B, p) that minimises 2 g'd + d'(H + diag(damping))d, moving only `free` (B, p)."""
    index = torch.ones_like(gradient[0]).cumsum(0)
    added = torch.where(free, damping, 1.0)[..., None] * (index[:, None] == index)
    matrix = curvature * (free[:, :, None] & free[:, None]) + added
    return solve_positive(matrix, -gradient * free)


def model_gain(curvature: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
    """How much (B,) the model 2 g'd + d'Hd falls along the step (B, p)."""
    return -(step * (2 * gradient + (curvature * step[:, None]).sum(-1))).sum(-1)
