"""Small dense linear algebra, batched over rows, that never raises for a bad row."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear_algebra import solve_triangular


class Quadratic(NamedTuple):
    """A function near one point for each row."""

    value: Tensor  # (B,)
    gradient: Tensor  # (B, p)
    curvature: Tensor  # (B, p, p)


def per_row(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` (B, ...) in the chosen rows (B,), and `old` in the others."""
    return new.where(chosen.view(-1, *[1] * (new.ndim - 1)), old)


def solve_positive(matrix: Tensor, vector: Tensor) -> Tensor:
    """Solve matrix (B, p, p) @ x = vector (B, p); NaN where it is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    half = solve_triangular(factor, vector[..., None], upper=False)
    solution = solve_triangular(factor.mT, half, upper=True)[..., 0]
    return solution.masked_fill((failed != 0)[:, None], math.nan)


def normal_equations(
    residual: Tensor, slopes: Tensor, penalty: tuple[Tensor, Tensor, Tensor] | None
) -> Quadratic:
    """The loss, and the gradient and curvature of its half.

    From the residual (B, m), its slopes (B, p, m), and the penalty's value, gradient and Hessian.
    """
    loss = (residual * residual).sum(-1)
    gradient = (slopes * residual[:, None]).sum(-1)
    curvature = slopes @ slopes.mT
    if penalty is None:
        return Quadratic(loss, gradient, curvature)
    return Quadratic(loss + penalty[0], gradient + penalty[1] / 2, curvature + penalty[2] / 2)


def damped_step(curvature: Tensor, gradient: Tensor, damping: Tensor, free: Tensor) -> Tensor:
    """The step (B, p) that minimises 2 g'd + d'(H + diag(damping))d, moving only `free` (B, p)."""
    index = torch.ones_like(gradient[0]).cumsum(0)
    added = torch.where(free, damping, 1.0)[..., None] * (index[:, None] == index)
    matrix = curvature * (free[:, :, None] & free[:, None]) + added
    return solve_positive(matrix, -gradient * free)


def model_gain(curvature: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
    """How much (B,) the model 2 g'd + d'Hd falls along the step (B, p)."""
    return -(step * (2 * gradient + (curvature * step[:, None]).sum(-1))).sum(-1)
