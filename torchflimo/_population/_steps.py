"""Keeping a Newton step of eta inside its box, and where the model is near to linear."""

import torch
from torch import Tensor

from ._design import Design


def project(eta: Tensor, covariance: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """eta (k,) moved into the box. Those not held follow, as their covariance (k, k) says."""
    held, ends, point = torch.zeros_like(eta, dtype=torch.bool), eta, eta
    while (outside := ((point < lower) | (point > upper)) & ~held).any():
        held, ends = held | outside, point.clamp(lower, upper).where(outside, ends)
        pull = torch.linalg.solve_ex(covariance[held][:, held], (ends - eta)[held]).result
        point = ends.where(held, eta + covariance[:, held] @ pull.nan_to_num(0.0, 0.0, 0.0))
    return point


def overshoot(design: Design, move: Tensor) -> float:
    """By how much a move (k,) must be divided to change no typical mean by over its unit."""
    shift = design.law(move)[:, : design.q].square().mean(0).sqrt()
    return max(1.0, float((shift / design.scales.unit).max()))
