"""Checking the matrices that users give: a covariance of summaries, or weights."""

from typing import Any

import torch
from torch import Tensor

from .._devices import as_tensor, is_pandas

_ASYMMETRY = 1e-4  # on the scale of correlations: an inverse computed in float32 passes
_ROUNDING = 100  # machine epsilons, within which an eigenvalue of correlations is zero


def labelled_matrix(matrix: Any, name: str) -> tuple[Tensor, tuple[str, ...] | None]:
    """Its numbers, and the names of its columns if it is a DataFrame that has any."""
    if not is_pandas(matrix) or matrix.ndim != 2:
        return as_tensor(matrix, name), None
    labels = tuple(matrix.columns)
    if len(matrix) == len(set(labels)) and set(matrix.index) == set(labels):
        matrix = matrix.loc[list(labels)]
    return as_tensor(matrix, name), labels if all(
        isinstance(each, str) for each in labels
    ) else None


def unit_diagonal(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """(..., m, m) -> scales (..., m), and the matrix with its rows and columns divided by them."""
    scale = matrix.diagonal(0, -2, -1).abs().sqrt()
    scale = scale.where(scale > 0, 1.0)
    return scale, matrix / scale[..., None] / scale[..., None, :]


def check_symmetric_positive(matrix: Tensor, name: str, *, definite: bool) -> Tensor:
    """Matrices (..., m, m), made exactly symmetric, in float64 on the CPU.

    They are judged with a unit diagonal, so the units of the summaries do not matter.
    """
    eps = torch.finfo(matrix.dtype if matrix.is_floating_point() else torch.float64).eps
    matrix = matrix.cpu().double()
    if not matrix.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity. Give a finite number for every entry.")
    scaled = unit_diagonal(matrix)[1]
    if (scaled - scaled.mT).abs().max() > _ASYMMETRY:
        raise ValueError(f"{name} is not symmetric. Give the whole matrix, with both triangles.")
    least = float(torch.linalg.eigvalsh((scaled + scaled.mT) / 2).min())
    if least < -_ROUNDING * eps * matrix.shape[-1] or not matrix.any():
        raise ValueError(
            f"{name} is not positive {'definite' if definite else 'semi-definite, or is zero'}. "
            "Check its signs, and that it was not rounded to too few digits."
        )
    if definite and least <= _ROUNDING * torch.finfo(torch.float64).eps:
        raise ValueError(
            f"{name} is singular: a summary has no variance, or follows from the others. Leave "
            "that summary out."
        )
    return (matrix + matrix.mT) / 2
