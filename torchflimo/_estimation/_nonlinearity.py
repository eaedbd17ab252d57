"""Checking the linear model behind the standard errors, at the ends of the intervals."""

import math

import torch
from torch import Tensor

from .._landscape import Landscape
from ._linearisation import Linearisation

_MOST_PROBED_PARAMETERS = 32  # each costs two evaluations
_INTERVAL_END = 1.96  # standard errors, for 95%
_SHARE_OF_ROOM = 0.8  # models degenerate at their bounds, so a move stops short of one
_LEAST_MOVE = 0.3  # a move cut to less than this share says little about the interval's end


def measure_nonlinearity(
    whitened: Landscape, local: Linearisation, influence: Tensor, covariance: Tensor, x: Tensor
) -> Tensor:
    """The factor (B, q) by which the linear model misjudges the ends of each 95% interval.

    Each parameter moves to either end, and the others follow by their `covariance` (B, q, q).
    The `influence` (B, q, m) turns the summaries' change there back into a move.
    """
    if not 0 < x.shape[1] <= _MOST_PROBED_PARAMETERS:
        return torch.full_like(x, math.nan)
    stderr = covariance.diagonal(0, 1, 2).sqrt()
    moves = (_INTERVAL_END * covariance / stderr[..., None]).nan_to_num(0.0, 0.0, 0.0)  # (B, q, q)
    factors = []
    for move in (moves, -moves):
        room = torch.where(move > 0, whitened.upper - x[:, None], x[:, None] - whitened.lower)
        share = (
            (_SHARE_OF_ROOM * room / move.abs())
            .nan_to_num(math.inf)
            .amin(-1, keepdim=True)
            .clamp(max=1.0)
        )
        change = whitened.residuals(x[:, None] + share * move) - local.residual[:, None]
        made = (share * move).diagonal(0, 1, 2)
        ratio = ((change * influence).sum(-1) / made).where(share[..., 0] > _LEAST_MOVE, 1.0)
        factors.append(ratio.maximum(1 / ratio.clamp(min=0.0)))
    return torch.fmax(*factors)
