"""Roughly where a population lies, from the separate estimates of a few data sets."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .._landscape import Space
from .._uniforms import draw_uniforms
from ._scales import Scales, default_scale

_MAD_TO_SD = 1.4826
_WIDEST = 2.0  # spread, in the scale's units: estimates on a bound exaggerate it
_N_POINTS = 1024
_CLOUD_WIDTH = 1.5  # of the estimates' spread, which a few of them may understate


def locate(estimates: Tensor, space: Space, kinds: Sequence[str]) -> tuple[Tensor, Tensor]:
    """The centre (q,) and spread (q,) on these scales, from medians that no wild estimate moves.

    The estimates (B, q) are NaN where a fit failed.
    """
    scales = Scales(kinds, estimates)
    lower, upper, centre = (
        scales.forward(each.cpu().double()) for each in (space.lower, space.upper, space.centre())
    )
    # Most estimates may lie on a bound, as with counts that are mostly zero.
    for theta in (estimates.nanmean(0), estimates.nanmedian(0).values):
        candidate = scales.forward(theta)
        centre = candidate.where((candidate > lower) & (candidate < upper), centre)
    u = scales.forward(estimates)
    spread = _MAD_TO_SD * (u.where(u.isfinite(), math.nan) - centre).abs().nanmedian(0).values
    guess = scales.unit.where(scales.unit.isfinite(), centre.abs() + 1) / 2
    return centre, spread.where(spread > 0, guess).minimum(_WIDEST * scales.unit)


def cloud_around(estimates: Tensor, bounds: Mapping[str, tuple[float, float]], seed: int) -> Tensor:
    """Parameters (N, p) that span the population of these estimates (B, p)."""
    space = Space(bounds, torch.device("cpu"), torch.float64)
    kinds = [default_scale(lower) for lower in space.lower.tolist()]
    centre, spread = locate(space.to_free(estimates.cpu().double()), space, kinds)
    u = draw_uniforms(1, _N_POINTS, max(1, space.n_free), seed=seed, device="cpu")[0]
    points = centre + _CLOUD_WIDTH * spread * torch.special.ndtri(u[:, : space.n_free])
    return space.to_theta(Scales(kinds, centre).back(points).clamp(space.lower, space.upper))
