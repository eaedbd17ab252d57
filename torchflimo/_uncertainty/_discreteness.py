"""The least variance that a discrete summary can be said to have.

A summary that moves in steps of h takes the observed value with a probability of at most 1. Its
normal density is then at most 1 / h, which is a variance of at least h^2 / (2 pi).
"""

import math

import torch
from torch import Tensor

_TIE = 1e3  # machine epsilons within which a simulated summary equals the observed one


def least_variance(simulated: Tensor, observed: Tensor) -> Tensor:
    """(B, m), from summaries (B, n, m) simulated far and near; 0 for those that are continuous."""
    gaps = (simulated - observed[:, None]).abs().nan_to_num(math.inf, math.inf)
    tied = gaps <= _TIE * torch.finfo(gaps.dtype).eps * observed[:, None].abs()
    step = gaps.masked_fill(tied, math.inf).amin(1)
    return step.square().where(tied.any(1) & step.isfinite(), 0.0) / (2 * math.pi)
