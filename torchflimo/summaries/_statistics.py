"""Summaries of a sample that lies along the last axis. All are differentiable in the sample.

A sample that holds a NaN gives NaN. Within a fit, they skip the gaps that the data have.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._hooks import skips_gaps


def moments(y: Tensor, order: int = 2) -> Tensor:
    """Mean, standard deviation, then standardised moments: (..., n) -> (..., order).

    The standard deviation divides by n. Orders 3 and 4 are skewness and kurtosis, taken as 0 for
    a constant sample.
    """
    if order < 1:
        raise ValueError(f"order must be at least 1, not {order}.")
    seen = ~y.isnan() if skips_gaps() else None

    def average(values: Tensor) -> Tensor:
        if seen is None:
            return values.mean(-1, keepdim=True)
        return values.where(seen, 0.0).sum(-1, keepdim=True) / _count(seen, values)

    mean = average(y)
    if order == 1:
        return mean
    deviations = y - mean if seen is None else (y - mean).where(seen, 0.0)
    variance = average(deviations.square())
    constant = variance == 0
    spread = variance.masked_fill(constant, 1.0).sqrt()
    higher = [average((deviations / spread) ** k) for k in range(3, order + 1)]
    return torch.cat([mean, spread.masked_fill(constant, 0.0), *higher], -1)


def order_statistics(y: Tensor, ranks: Sequence[int] | None = None) -> Tensor:
    """The sorted sample (..., n), or its values (..., len(ranks)) at ranks from 1 to n.

    With all ranks and `distance="absolute"`, the loss is the 1-Wasserstein distance.
    In a sample with gaps, a rank stands for the quantile that it would be in a whole one.
    """
    n = y.shape[-1]
    if ranks is not None and not all(1 <= rank <= n for rank in ranks):
        raise ValueError(f"Ranks run from 1 to the sample's size, {n}: got {list(ranks)}.")
    if skips_gaps():
        wanted = range(1, n + 1) if ranks is None else ranks
        return _quantiles_with_gaps(y, [int(rank) - 1 for rank in wanted], max(n - 1, 1))
    ordered = sorted_values(y)
    chosen = ordered
    if ranks is not None:
        chosen = ordered[..., torch.tensor([int(rank) - 1 for rank in ranks], device=y.device)]
    return chosen.where(~ordered[..., -1:].isnan(), math.nan)  # sorting puts NaN last


def quantiles(y: Tensor, levels: Sequence[float]) -> Tensor:
    """Sample quantiles, interpolated as NumPy's are: (..., n) -> (..., len(levels))."""
    if not all(0 <= level <= 1 for level in levels):
        raise ValueError(f"Quantile levels lie between 0 and 1: got {list(levels)}.")
    if skips_gaps():
        return _quantiles_with_gaps(y, [float(level) for level in levels], 1)
    positions = [float(level) * (y.shape[-1] - 1) for level in levels]
    ranks = [rounded(at) + 1 for rounded in (math.floor, math.ceil) for at in positions]
    below, above = order_statistics(y, ranks).chunk(2, -1)
    share = below.new_tensor([at % 1 for at in positions])
    # Where the share is 0, a weighted sum would turn an infinite value into NaN.
    return below.where(share == 0, (1 - share) * below + share * above)


def median(y: Tensor) -> Tensor:
    """The true median, midway between the middle two of an even sample: (..., n) -> (...)."""
    return quantiles(y, [0.5])[..., 0]


def _quantiles_with_gaps(y: Tensor, places: Sequence[float], top: int) -> Tensor:
    """Of the values that are not NaN, at levels places / top: (..., n) -> (..., len(places))."""
    seen = ~y.isnan()
    ordered, last = sorted_values(y.where(seen, math.inf)), _count(seen, y) - 1
    positions = y.new_tensor(places) * last.clamp(min=0.0) / top
    below, above = (ordered.gather(-1, at.long()) for at in (positions.floor(), positions.ceil()))
    share = positions - positions.floor()
    return below.where(share == 0, (1 - share) * below + share * above).where(last >= 0, math.nan)


def _count(seen: Tensor, like: Tensor) -> Tensor:
    """(..., n) -> (..., 1) as floats."""
    return seen.to(like.dtype).sum(-1, keepdim=True)


def sorted_values(y: Tensor) -> Tensor:
    """On a CPU, NumPy sorts many times faster, but it cannot carry a derivative."""
    if (
        y.device.type != "cpu"
        or torch.is_grad_enabled()
        or torch.compiler.is_compiling()
        or torch.overrides.has_torch_function((y,))  # as in a trace
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad.unpack_dual(y).tangent is not None
    ):
        return y.sort(-1).values
    return torch.from_numpy(np.sort(y.detach().numpy(), -1))
