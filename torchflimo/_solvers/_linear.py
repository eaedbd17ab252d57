"""Small dense linear algebra, batched over rows, that never raises for a bad row."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LARGEST_UNROLLED = 8


def library(array: Any) -> Any:
    """torch or numpy. Code written in the names that they share runs on either's arrays."""
    return torch if isinstance(array, Tensor) else np


def solve_positive(matrix: Tensor, vector: Tensor) -> Tensor:
    """Solve matrix (B, p, p) @ x = vector (B, p); NaN where it is not positive definite."""
    if not isinstance(matrix, Tensor):
        return solve_positive(torch.from_numpy(matrix), torch.from_numpy(vector)).numpy()
    p = vector.shape[-1]
    if p > _LARGEST_UNROLLED or not torch.compiler.is_compiling():
        factor, failed = torch.linalg.cholesky_ex(matrix)
        failed = (failed != 0)[:, None]
        half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
        solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
        return solution.masked_fill(failed, math.nan)
    # Gaussian elimination written out entry by entry fuses into one loop over the rows.
    rows = [[*matrix[:, i].unbind(-1), vector[:, i]] for i in range(p)]
    for i in range(p):
        pivot = rows[i][i].where(rows[i][i] > 0, math.nan)
        for j in range(i + 1, p):
            ratio = rows[i][j] / pivot
            rows[j][j:] = [a - ratio * b for a, b in zip(rows[j][j:], rows[i][j:], strict=True)]
        rows[i] = [entry / pivot for entry in rows[i]]
    solved: list[Tensor] = []
    for i in reversed(range(p)):
        known = zip(rows[i][i + 1 : p], solved, strict=True)
        solved.insert(0, rows[i][p] - sum(entry * value for entry, value in known))
    return torch.stack(solved, -1)


def gram(slopes: Tensor) -> Tensor:
    """(B, p, m) times its transpose: (B, p, p)."""
    if torch.compiler.is_compiling() and slopes.shape[1] <= _LARGEST_UNROLLED:
        return (slopes[:, :, None] * slopes[:, None]).sum(-1)
    return slopes @ slopes.swapaxes(1, 2)


def damped_step(curvature: Tensor, gradient: Tensor, damping: Tensor, free: Tensor) -> Tensor:
    """The step (B, p) that minimises 2 g'd + d'(H + diag(damping))d, moving only `free` (B, p)."""
    xp = library(gradient)
    index = xp.ones_like(gradient[0]).cumsum(0)
    added = xp.where(free, damping, 1.0)[..., None] * (index[:, None] == index)
    matrix = curvature * (free[:, :, None] & free[:, None]) + added
    return solve_positive(matrix, -gradient * free)


def model_gain(curvature: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
    """How much (B,) the model 2 g'd + d'Hd falls along the step (B, p)."""
    return -(step * (2 * gradient + (curvature * step[:, None]).sum(-1))).sum(-1)
