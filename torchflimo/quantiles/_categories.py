"""Draws among k categories, whose weights `probs` (..., k) need not sum to 1."""

import math

import torch
from torch import Tensor

from ._arguments import Value, as_tensors, nonnegative, probability
from ._counts import binomial


def categorical(u: Value, probs: Tensor, replace: bool = True) -> Tensor:
    """The first category whose cumulative probability reaches u, as a float in 0, ..., k - 1.

    The leading axes of `probs` (..., k) broadcast against `u` (...). With `replace=False`, the last
    axis of `u` holds successive draws, each among the categories not yet drawn (NaN once none is
    left), and `probs` must not vary along that axis.
    """
    u, probs = as_tensors(u, probs)
    u, weights = probability(u.detach()), _weights(probs.detach())
    if replace:
        return _first_reaching(u, weights)
    if u.ndim == 0 or (weights.ndim > 1 and weights.shape[-2] != 1):
        raise ValueError(
            f"Without replacement, u must be (..., n) and probs (k,) or (..., 1, k), not "
            f"{tuple(u.shape)} and {tuple(probs.shape)}. Try probs[..., None, :]."
        )
    if u.shape[-1] > weights.shape[-1]:
        raise ValueError(
            f"Cannot draw {u.shape[-1]} of {weights.shape[-1]} categories without replacement. "
            "Shorten the last axis of u."
        )
    labels = torch.arange(weights.shape[-1], dtype=u.dtype, device=u.device)
    draws = []
    for column in u.split(1, -1):
        draws.append(_first_reaching(column, weights))
        weights = weights * (labels - draws[-1][..., None]).abs().clamp(max=1)
    return torch.cat(draws, -1)


def multinomial(u: Tensor, n: Value, probs: Tensor, relax: bool = False) -> Tensor:
    """Counts (..., k) that sum to n (...), as a chain of binomial quantiles.

    `u` is (..., k - 1), or (..., k) with its last column unused. With `relax`, each binomial is
    its normal relaxation, and the counts are differentiable in n and `probs`.
    """
    u, left, probs = as_tensors(u, n, probs)
    weights = _weights(probs)
    k = weights.shape[-1]
    if u.ndim == 0 or u.shape[-1] not in (k - 1, k):
        raise ValueError(
            f"u has shape {tuple(u.shape)}, but {k} categories need {k - 1} or {k} uniforms "
            "on its last axis."
        )
    remaining = weights.flip(-1).cumsum(-1).flip(-1)
    remaining = torch.where(remaining[..., :1] > 0, remaining, math.nan)
    shares = weights / torch.where(remaining == 0, 1.0, remaining)
    left = nonnegative(left if relax else left.detach())
    counts = []
    for i in range(k - 1):
        counts.append(binomial(u[..., i], left, shares[..., i], relax))
        left = left - counts[-1]
    shape = torch.broadcast_shapes(u.shape[:-1], left.shape, weights.shape[:-1])
    return torch.stack([count.expand(shape) for count in (*counts, left)], -1)


def _weights(probs: Tensor) -> Tensor:
    if probs.ndim == 0 or probs.shape[-1] == 0:
        raise ValueError("probs needs a last axis with one weight for each category.")
    return torch.where(probs < math.inf, nonnegative(probs), math.nan)


def _first_reaching(u: Tensor, weights: Tensor) -> Tensor:
    """Binary search, which unlike `torch.searchsorted` broadcasts without copying the weights."""
    cumulative = weights.cumsum(-1)
    k, total = weights.shape[-1], cumulative[..., -1]
    level = (u * total).clamp(min=torch.finfo(u.dtype).tiny)[..., None]
    cumulative = cumulative.expand(*level.shape[:-1], k)
    index = torch.zeros_like(level, dtype=torch.long)
    for bit in reversed(range((k - 1).bit_length())):
        probe = (index + (2**bit - 1)).clamp(max=k - 1)
        index = index + (cumulative.gather(-1, probe) < level) * 2**bit
    return torch.where(level <= total[..., None], index.to(u.dtype), math.nan)[..., 0]
