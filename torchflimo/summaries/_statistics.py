"""Summaries of a sample that lies along the last axis. All are differentiable in the sample."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def moments(y: Tensor, order: int = 2) -> Tensor:
    """Mean, standard deviation, then standardised moments: (..., n) -> (..., order).

    The standard deviation divides by n. Orders 3 and 4 are skewness and kurtosis, taken as 0 for
    a constant sample.
    """
    if order < 1:
        raise ValueError(f"order must be at least 1, not {order}.")
    mean = y.mean(-1, keepdim=True)
    if order == 1:
        return mean
    deviations = y - mean
    variance = deviations.square().mean(-1, keepdim=True)
    constant = variance == 0
    spread = variance.masked_fill(constant, 1.0).sqrt()
    higher = [((deviations / spread) ** k).mean(-1, keepdim=True) for k in range(3, order + 1)]
    return torch.cat([mean, spread.masked_fill(constant, 0.0), *higher], -1)


def order_statistics(y: Tensor, ranks: Sequence[int] | None = None) -> Tensor:
    """The sorted sample (..., n), or its values (..., len(ranks)) at ranks from 1 to n.

    With all ranks and `distance="absolute"`, the loss is the 1-Wasserstein distance.
    A sample that holds a NaN gives NaN throughout.
    """
    n = y.shape[-1]
    if ranks is not None and not all(1 <= rank <= n for rank in ranks):
        raise ValueError(f"Ranks run from 1 to the sample's size, {n}: got {list(ranks)}.")
    ordered = _sorted(y)
    chosen = ordered
    if ranks is not None:
        chosen = ordered[..., torch.tensor([int(rank) - 1 for rank in ranks], device=y.device)]
    return chosen.where(~ordered[..., -1:].isnan(), math.nan)  # sorting puts NaN last


def quantiles(y: Tensor, levels: Sequence[float]) -> Tensor:
    """Sample quantiles, interpolated as NumPy's are: (..., n) -> (..., len(levels))."""
    if not all(0 <= level <= 1 for level in levels):
        raise ValueError(f"Quantile levels lie between 0 and 1: got {list(levels)}.")
    positions = [float(level) * (y.shape[-1] - 1) for level in levels]
    ranks = [rounded(at) + 1 for rounded in (math.floor, math.ceil) for at in positions]
    below, above = order_statistics(y, ranks).chunk(2, -1)
    share = below.new_tensor([at % 1 for at in positions])
    # Where the share is 0, a weighted sum would turn an infinite value into NaN.
    return below.where(share == 0, (1 - share) * below + share * above)


def median(y: Tensor) -> Tensor:
    """The true median, midway between the middle two of an even sample: (..., n) -> (...)."""
    return quantiles(y, [0.5])[..., 0]


def _sorted(y: Tensor) -> Tensor:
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
