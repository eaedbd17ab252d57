"""One estimate from a data set's restarts: their median, within one mode."""

import math

import torch
from torch import Tensor

from .._landscape import Landscape
from .._planning import Engine
from ._minimisation import N_SIM_FOR_SCALES
from ._modes import separated
from ._weighting import weights_from


def median_of(x: Tensor, good: Tensor) -> Tensor:
    """The median (D, q) of x (D, n_restarts, q) over the good restarts (D, n_restarts), or NaN."""
    x = x.where(good[..., None], math.nan)
    if x.shape[1] == 1:
        return x[:, 0]
    count = good.sum(1)[:, None, None]
    middle = torch.cat([(count - 1).clamp(min=0) // 2, count // 2], 1)
    return x.sort(1).values.take_along_dim(middle, 1).mean(1)


def most_central(x: Tensor, good: Tensor) -> Tensor:
    """The good restart (D, q) nearest to the median, which lies in the most frequent mode."""
    offsets = (x - median_of(x, good)[:, None]).abs().where(good[..., None], 0.0)
    scale = offsets.amax(1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
    # Rounded, so that the first of two restarts at one distance is taken in any batch.
    distance = (offsets / scale).sum(-1).round(decimals=3).where(good, math.inf)
    return x.take_along_dim(distance.argmin(1)[:, None, None], 1)[:, 0]


def in_another_mode(engine: Engine, landscape: Landscape, x: Tensor, central: Tensor) -> Tensor:
    """Whether (B,) restarts ended at x (B, q) in another valley than that of `central` (B, q)."""
    if engine.settings.distance.simulates_weights:
        scatter = engine.pilot.scatter(landscape, central, full=False, n_sim=N_SIM_FOR_SCALES)
        landscape = landscape.whitened(weights_from(engine, scatter))
    return separated(engine, landscape, x, central)
