"""Bringing heavy-tailed data of any scale into a range that a network can learn from.

Both modules are smooth, have no weights, and take their constants from simulations, through
`calibrate`. The squashing is asinh: linear near zero, logarithmic far out, and never flat.
"""

from itertools import pairwise
from statistics import NormalDist

import torch
from torch import Tensor, nn

from ._statistics import order_statistics, quantiles

_MOST_BINS = 32
_SMALLEST_SPREAD = 1e-6  # as a share of the typical one


class Squash(nn.Module):
    """asinh((x - median) / interquartile range) for each column of x (..., columns)."""

    centre: Tensor
    scale: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(columns))
        self.register_buffer("scale", torch.ones(columns))

    def calibrate(self, x: Tensor) -> None:
        columns = x.flatten(0, -2).T
        low, centre, high = quantiles(columns, [0.25, 0.5, 0.75]).unbind(-1)
        # Counts that are mostly zero have no interquartile range.
        scale = (high - low).where(high > low, (columns - centre[:, None]).abs().mean(-1))
        self.centre, self.scale = centre, scale.where(scale > 0, 1.0)

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.centre) / self.scale).asinh()


class Profile(nn.Module):
    """The location, log spread and shape of each channel's n values, whatever their order.

    The sorted values are averaged in bins of equal width in normal score, so that the tails have
    narrow bins. The shape is those means, less the location, over the spread.
    """

    floor: Tensor

    def __init__(self, n: int, channels: int) -> None:
        super().__init__()
        self.sizes = _bin_sizes(n)
        self.n_features = channels * (len(self.sizes) + 2)
        self.register_buffer("floor", torch.full((channels, 1), _SMALLEST_SPREAD))
        self.squash = Squash(self.n_features)

    def calibrate(self, x: Tensor) -> None:
        means, _, spread = self._measure(x)
        typical = spread.where(spread > 0, torch.nan).nanmedian(0).values
        fallback = means.abs().mean((0, 2))[:, None]
        typical = typical.where(typical > 0, fallback.where(fallback > 0, 1.0))
        self.floor = _SMALLEST_SPREAD * typical
        self.squash.calibrate(self._describe(x)[0])

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(N, channels, n) -> features (N, n_features), location and spread (N, channels, 1)."""
        features, location, spread = self._describe(x)
        return self.squash(features), location, spread

    def _describe(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        means, location, spread = self._measure(x)
        spread = spread + self.floor
        shape = ((means - location) / spread).asinh()
        return torch.cat([location, spread.log(), shape], -1).flatten(1), location, spread

    def _measure(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bins' means (N, channels, bins), and a location and spread from the central ones."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and x.requires_grad):  # a faster sort
            ordered = order_statistics(x)
        means = torch.stack([part.mean(-1) for part in ordered.split(self.sizes, -1)], -1)
        n_bins = len(self.sizes)
        outer, half = n_bins // 3, (n_bins + 1) // 2
        below = means[..., outer:half].mean(-1, keepdim=True)
        above = means[..., n_bins - half : n_bins - outer].mean(-1, keepdim=True)
        return means, (below + above) / 2, (above - below).clamp(min=0.0)


def _bin_sizes(n: int) -> list[int]:
    if n <= _MOST_BINS:
        return [1] * n
    standard = NormalDist()
    reach = -standard.inv_cdf(1 / n)
    scores = (reach * (2 * index / (_MOST_BINS - 2) - 1) for index in range(_MOST_BINS - 1))
    edges = sorted({0, n, *(round(n * standard.cdf(score)) for score in scores)})
    return [later - earlier for earlier, later in pairwise(edges)]
