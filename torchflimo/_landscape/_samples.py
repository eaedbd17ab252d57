"""Observed samples of independent units, reduced to what a fit needs of them."""

import math

import torch
from torch import Tensor

from .._uniforms import Stream, probe_uniforms
from ._process import Context, Process

# Entries of the context, with their shapes after the axis of data sets.
MEANS = "<means>"  # (m,) of the units' features; 0 for one that no unit has
# (m, m), or (1, 1) without gaps: n_jk / (n_j n_k), where n_jk units have the features j and k.
# The covariance of the means is a unit's times this.
OVERLAP = "<overlap>"
OWN_COVARIANCE = "<own covariance>"  # (m, m) of the means, as the units themselves show it

_UNITS_AT_ONCE = 2**13  # their features stay in the cache
_N_TRIALS, _SHARE_AT_ENDS = 1024, 0.1  # made-up units that show which features read a variable


def describe_samples(process: Process, data: Tensor, context: Context) -> dict[str, Tensor]:
    """The entries above, for samples (D, n, *event) in which NaN is a gap.

    The means are NaN if there is no unit, or if a whole unit is one that a simulation would lose.
    """
    size = max(1, _UNITS_AT_ONCE // data.shape[1])
    gaps = data.reshape(*data.shape[:2], -1).isnan()
    partial = bool((gaps.any(-1) != gaps.all(-1)).any())
    parts = []
    for start in range(0, len(data), size):
        rows = slice(start, start + size)
        own = {name: value[rows] for name, value in context.items()}
        parts.append(_describe(process, data[rows], own, partial))
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _describe(process: Process, data: Tensor, context: Context, partial: bool) -> dict[str, Tensor]:
    """With `partial`, some units have only some of their variables."""
    event, table = data.shape[2:], data.reshape(*data.shape[:2], -1)
    # The user's summary never sees a NaN: gaps take a value that their variable has elsewhere.
    filler = table.gather(1, (~table.isnan()).byte().argmax(1, keepdim=True)).nan_to_num(1.0)
    reads = _dependence(process, table, event, context) if partial else None
    shift, sums, valid = None, [], torch.ones_like(table[:, 0, 0], dtype=torch.bool)
    for block in table.split(_UNITS_AT_ONCE, 1):
        gaps = block.isnan()
        y = block.where(~gaps, filler).view(*block.shape[:2], *event)
        features, incomplete = process.summarise(y, context), gaps.any(-1, keepdim=True)
        present = ~incomplete if reads is None else gaps.to(y.dtype) @ reads == 0
        present = present & ~gaps.all(-1, keepdim=True)
        valid &= (process.holds(y, context) | incomplete[..., 0]).all(1)
        shift = features[:, :1].nan_to_num(0.0, 0.0, 0.0) if shift is None else shift
        deviations, weights = (features - shift).where(present, 0.0), present.to(y.dtype)
        sums.append((deviations.mT @ deviations, deviations.mT @ weights, weights.mT @ weights))
    squares, totals, counts = (sum(each) for each in zip(*sums, strict=True))
    assert shift is not None
    assert isinstance(counts, Tensor)
    assert isinstance(totals, Tensor)

    count = counts.diagonal(0, 1, 2)[..., None]  # (B, m or 1, 1)
    mean = (totals.diagonal(0, 1, 2)[..., None] if partial else totals) / count.clamp(min=1.0)
    both = (count * count.mT).clamp(min=1.0)
    covariance = (squares - totals * mean.mT - mean * totals.mT + counts * mean * mean.mT) / both
    means = (shift.mT + mean).where(count > 0, 0.0)[..., 0]
    valid &= (count > 0).flatten(1).any(1) & means.isfinite().all(1)
    return {
        MEANS: means.where(valid[:, None], math.nan),
        OVERLAP: counts / both,
        OWN_COVARIANCE: covariance.where(valid[:, None, None], 0.0),
    }


def _dependence(process: Process, table: Tensor, event: torch.Size, context: Context) -> Tensor:
    """(B, d, m): 1 where a feature reads a variable of the units (B, n, d), and else 0.

    A NaN would not tell, since a comparison turns it into False. So units are made up from the
    values of each variable, and one variable at a time is drawn again.
    """
    n_rows, _, d = table.shape
    u = probe_uniforms((1, 2 * _N_TRIALS, d), table, Stream.CHOICE)
    count = (~table.isnan()).sum(1, keepdim=True)
    levels = ((u - _SHARE_AT_ENDS) / (1 - 2 * _SHARE_AT_ENDS)).clamp(0.0, 1.0)
    values = table.sort(1).values.gather(1, (levels * (count - 1).clamp(min=0)).round().long())
    # A variable without any value gets some of every size.
    first, second = values.where(count > 0, (40 * (u - 0.5)).sinh()).chunk(2, 1)

    def features(units: Tensor) -> Tensor:
        return process.summarise(units.reshape(n_rows, -1, *event), context)

    before, changed = features(first), []
    for variable in torch.eye(d, dtype=torch.bool, device=table.device):
        changed.append((features(second.where(variable, first)) != before).any(1))
    # A variable may hold one value alone, as when every answer was right. It gets a neighbour.
    constant = (first == first[:, :1]).all(1) & (count[:, 0] < table.shape[1])
    for index in constant.any(0).nonzero()[:, 0].tolist():
        moved = first.clone()
        moved[..., index] = (first[..., index] - 1).abs()
        changed[index] |= (features(moved) != before).any(1) & constant[:, index, None]
    return torch.stack(changed, 1).to(table.dtype)
