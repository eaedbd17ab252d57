"""Ranks, and knots at the quantiles, of samples that may hold ties, as counts do.

Samples (B, n) called `ordered` are sorted, with infinity in the place of missing values.
"""

import math

import torch
from torch import Tensor

from ..summaries import sorted_values


def ordered_values(values: Tensor) -> Tensor:
    """(..., n) with NaN -> their `ordered` form."""
    return sorted_values(values.nan_to_num(math.inf, math.inf, math.inf).contiguous())


def mid_ranks(values: Tensor) -> Tensor:
    """(..., n) -> the share of the values that are smaller, with half of the equal ones."""
    known, values = ~values.isnan(), values.nan_to_num(math.inf).contiguous()
    ordered = sorted_values(values)
    twice = torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True)
    return (twice / (2 * known.sum(-1, keepdim=True).to(values.dtype))).where(known, math.nan)


def quantile_knots(ordered: Tensor, scores: Tensor) -> Tensor:
    """(B, K) at these rising normal scores, (K,) or (B, K). Equal scores give equal knots.

    A value that holds two knots is common, as 0 often is. The second then moves to the next value,
    so that a ramp parts the common one from the rest.
    """
    n = ordered.isfinite().sum(1, keepdim=True)
    places = (torch.special.ndtr(scores) * n).long().clamp(max=ordered.shape[1] - 1)
    knots = ordered.gather(1, places)
    repeated = (knots.diff() == 0) & (scores.diff() > 0)
    below = ordered.gather(1, (torch.searchsorted(ordered, knots) - 1).clamp(min=0))
    moved = below.where(knots == knots[:, -1:], _next_above(ordered, knots))
    knots = knots.where(~torch.nn.functional.pad(repeated, (1, 0)), moved)
    return knots.sort().values.nan_to_num(0.0, 0.0, 0.0)


def distinct_values(ordered: Tensor, count: int) -> Tensor:
    """The first so many (B, count). The last is repeated if they are fewer."""
    found = [ordered[:, :1]]
    for _ in range(count - 1):
        found.append(_next_above(ordered, found[-1]))
    return torch.cat(found, 1).nan_to_num(0.0, 0.0, 0.0)


def _next_above(ordered: Tensor, values: Tensor) -> Tensor:
    """For values (B, k): the next larger one in the sample, or else the same."""
    places = torch.searchsorted(ordered.contiguous(), values.contiguous(), right=True)
    found = ordered.gather(1, places.clamp(max=ordered.shape[1] - 1))
    return found.where(found.isfinite(), values)
