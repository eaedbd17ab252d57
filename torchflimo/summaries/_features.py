"""The small features from which automatic summaries are made.

Values lie along the last axis. Nothing here branches on a value, so all of it runs in a kernel.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_FORGOTTEN = 0.02  # the weight, relative to the latest, at which a moving average ends


def signed_power(x: Tensor, power: Tensor) -> Tensor:
    """Box and Cox's transform of 1 + |x|, with the sign of x. Its slope at 0 is 1."""
    size = ((power * (1 + x.abs()).log()).exp() - 1) / power
    return torch.where(x < 0, -size, size)


def squash(x: Tensor) -> Tensor:
    """Nearly x within two units of 0, and logarithmic far beyond."""
    return 2 * (x / 2).asinh()


def lagged(x: Tensor, steps: int = 1) -> Tensor:
    """(..., n) as it was so many steps earlier, and 0 before the start."""
    return torch.nn.functional.pad(x, (steps, 0))[..., : x.shape[-1]]


def smoothed(x: Tensor, memory: float) -> Tensor:
    """The exponential moving average (..., n) of the values before each one.

    Each pass doubles the window, so that a long series needs no loop over time.
    """
    total, window = (1 - memory) * lagged(x), 1
    while window < x.shape[-1] and memory**window > _FORGOTTEN:
        total, window = total + memory**window * lagged(total, window), 2 * window
    return total


def hinges(x: Tensor, knots: Sequence[Tensor]) -> list[Tensor]:
    """With x and a constant, these span the lines that bend at the knots."""
    return [x.maximum(knot) for knot in knots]


def ramps(x: Tensor, knots: Tensor) -> Tensor:
    """(...) and rising knots (..., K) -> (..., K - 1), each going from 0 to 1 between two knots.

    Between equal knots it stays 0.
    """
    width = knots[..., 1:] - knots[..., :-1]
    slope = (width > 0) / width.where(width > 0, 1.0)
    return ((x[..., None] - knots[..., :-1]) * slope).clamp(0.0, 1.0)


def tails(x: Tensor, lowest: Tensor, highest: Tensor, reach: Tensor) -> Tensor:
    """(...) each -> (..., 2): how far x lies below and above; a logarithm past reach (..., 2)."""
    beyond = torch.stack([lowest - x, x - highest], -1)
    return (1 + beyond.clamp(min=0.0) / reach).log()


def ramp_means(x: Tensor, knots: Tensor, weights: Tensor) -> Tensor:
    """(..., n) -> (..., K + 1): the mean of x's part below, between and above knots (..., K).

    The weights (..., n) add up to 1. Each part is known up to a constant.
    """
    above = (x[..., None, :].maximum(knots[..., None]) * weights[..., None, :]).sum(-1)
    below = (x.minimum(knots[..., :1]) * weights).sum(-1, keepdim=True)
    return torch.cat([below, above[..., :-1] - above[..., 1:], above[..., -1:]], -1)


def extremes(x: Tensor) -> Tensor:
    """(..., n) -> the least and the greatest (..., 2), squashed."""
    return squash(torch.stack([x.amin(-1), x.amax(-1)], -1))


def cross_sums(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """j tensors (..., n) and k others -> the sum of each pair's products (..., j k)."""
    rows, columns = (torch.stack(torch.broadcast_tensors(*each), -2) for each in (left, right))
    return (rows @ columns.mT).flatten(-2)


def pairs(x: Tensor) -> tuple[Tensor, Tensor]:
    """(..., n) -> the earlier and the later value of each pair, (..., n (n - 1) / 2) each."""
    n = x.shape[-1]
    return (
        torch.cat([x[..., : n - gap] for gap in range(1, n + 1)], -1),
        torch.cat([x[..., gap:] for gap in range(1, n + 1)], -1),
    )
