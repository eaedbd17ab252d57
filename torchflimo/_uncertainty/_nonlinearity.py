"""Checking the linear model behind the standard errors.

The model says that the mean summaries are linear in the parameters, and their covariance constant.
Both are checked at the ends of the 95% intervals. Where that fails, a second probe asks what
matters most: whether values twice as far out still fit the data.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation import Linearisation
from .._landscape import Landscape, share
from .._linear_algebra import FEW_PARAMETERS
from .._planning import Engine
from ._simulating import spread_at
from ._splitting import measure_split

_INTERVAL_END = 1.96  # standard errors, for 95%
# Models degenerate at their bounds, so a move takes only this share of the room.
_SHARE_OF_ROOM, _FAR_SHARE_OF_ROOM = 0.8, 0.98
_LEAST_MOVE = 0.3  # a move cut to less than this share says little about the interval's end
_LEAST_SIMULATIONS = 16  # to compare two variances on the same uniforms
_HALVINGS = 3  # of a move that leaves the constraint, after which it is too short to count
# The check fails beyond these. Looser ones pass the epidemic's worst fits in docs/trial.md.
_MOST_NONLINEARITY, _MOST_STDERR_GROWTH = 1.3, 1.4  # factors
_MOST_CURVATURE = 0.5  # standard deviations between the mean summaries and their linear model


class Probe(NamedTuple):
    """The linear model under optimal weights, at B estimates."""

    x: Tensor  # (B, q)
    local: Linearisation
    influence: Tensor  # (B, q, m) turns whitened summaries into a move
    covariance: Tensor  # (B, q, q)


class Check(NamedTuple):
    nonlinearity: Tensor  # (B, q) the factor by which a move is misjudged; NaN if not measured
    failed: Tensor  # (B,)
    split: Tensor  # (B,) the share of variance between two groups of simulations
    variance_ratio: Tensor  # (B, 2 q) an estimate's variance at its interval's ends, over that at x


def check_linear_model(engine: Engine, landscape: Landscape, probe: Probe) -> Check:
    """Each parameter moves to either end of its interval, and the others follow."""
    x, local = probe.x, probe.local
    q, n_sim = x.shape[1], engine.plan.n_sim
    if not 0 < q <= FEW_PARAMETERS:
        unknown = x.new_full(x.shape[:1], math.nan)
        return Check(
            torch.full_like(x, math.nan), unknown.isfinite(), unknown, x.repeat(1, 2) * math.nan
        )
    if n_sim < _LEAST_SIMULATIONS:
        n_sim = _LEAST_SIMULATIONS
        landscape = replace(landscape, noise=share(engine.pilot.noise(n_sim), len(x)))
    moves, counts = _feasible(landscape, x, _to_ends(probe))
    scale, mixing = local.whitening
    direct = (probe.influence if mixing is None else probe.influence @ mixing) * scale[:, None]

    points = torch.cat([x[:, None], x[:, None] + moves], 1)
    centre, variance = spread_at(engine, landscape, points, n_sim, direct)
    if engine.settings.reduce == "median":
        centre = landscape.simulated(points)
    change = local.whitening.apply(centre[:, 1:] - centre[:, :1])  # (B, 2 q, m)
    ratio = _own(change @ probe.influence.mT / moves).where(counts, 1.0).unflatten(1, (2, q))
    nonlinearity = torch.fmax(*ratio.maximum(1 / ratio.clamp(min=0.0)).unbind(1))
    # A covariance that came with the data is the same everywhere.
    compared = torch.full_like(counts, landscape.covariance is None)
    if local.scatter.correlation is not None:
        compared &= local.scatter.correlation.any((1, 2))[:, None]
    growth = variance[:, 1:] / variance[:, :1]  # (B, 2 q, q)
    growth = growth.where(~growth.isnan() & compared[..., None], 1.0)
    grows = (growth > _MOST_STDERR_GROWTH**2).any(-1)
    curves = ~((change - moves @ local.slopes).norm(dim=-1) <= _MOST_CURVATURE)
    failed = ((grows | curves) & counts).any(1) | (nonlinearity > _MOST_NONLINEARITY).any(1)
    return Check(nonlinearity, failed, measure_split(engine, landscape, x, scale), _own(growth))


def far_loss(landscape: Landscape, probe: Probe, variance_ratio: Tensor) -> Tensor:
    """The least rise (B,) of the whitened loss where a parameter lies twice as far as its interval.

    The linear model makes it 15.4. The other parameters follow, and then take one Gauss-Newton
    step along any curve. A place outside the bounds or the constraint does not count.

    Where the noise shrinks, as it does towards a count of zero, the estimate's weights understate
    how surely a place is ruled out. So the rise is divided by the square of the check's
    `variance_ratio` (B, 2 q), which was measured half as far out. Noise that grows is not counted:
    in the trial, that doubts sound fits nearly as often as wrong ones.
    """
    x, space, local = probe.x[:, None], landscape.objective.space, probe.local
    whitened, moves = landscape.whitened(local.whitening), 2 * _to_ends(probe)
    ends, q = _own(x + moves), x.shape[2]
    counts = (ends > space.lower.repeat(2)) & (ends < space.upper.repeat(2)) & (_own(moves) != 0)
    following = moves / _own(moves)[..., None]
    lowest, highest = (x + _FAR_SHARE_OF_ROOM * (end - x) for end in (space.lower, space.upper))
    explained = local.residual[:, None] @ probe.influence.mT @ local.slopes

    points, least = x + moves, x.new_full((len(x), 2 * q), math.inf)
    for _ in range(2):
        points = points.clamp(lowest, highest)
        residuals = whitened.residuals(points) - explained  # (B, 2 q, m)
        least = least.fmin(
            residuals.square().sum(-1).where(counts & space.feasible(points), math.inf)
        )
        shown = residuals @ probe.influence.mT
        points = points - (shown - following * _own(shown)[..., None]).nan_to_num(0.0, 0.0, 0.0)
    rise = least - (local.residual[:, None] - explained).square().sum(-1)
    return (rise / variance_ratio.clamp(torch.finfo(x.dtype).eps, 1.0).square()).amin(1)


def _to_ends(probe: Probe) -> Tensor:
    """Moves (B, 2 q, q) to the upper end of each interval, and then to the lower."""
    stderr = probe.covariance.diagonal(0, 1, 2).sqrt()
    moves = (_INTERVAL_END * probe.covariance / stderr[..., None]).nan_to_num(0.0, 0.0, 0.0)
    return torch.cat([moves, -moves], 1)


def _feasible(landscape: Landscape, x: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
    """Moves (B, 2 q, q) cut to stay feasible, and which (B, 2 q) are long enough to count."""
    space = landscape.objective.space
    room = torch.where(moves > 0, space.upper - x[:, None], x[:, None] - space.lower)
    made = (_SHARE_OF_ROOM * room / moves.abs()).nan_to_num(math.inf).amin(-1).clamp(max=1.0)
    if space.constrained:
        for factor in [0.5] * _HALVINGS + [0.0]:
            feasible = space.feasible(x[:, None] + made[..., None] * moves)
            made = made.where(feasible, factor * made)
    return made[..., None] * moves, made > _LEAST_MOVE


def _own(values: Tensor) -> Tensor:
    """(B, 2 q, q) -> (B, 2 q): each move's value for the parameter that leads it."""
    return values.unflatten(1, (2, -1)).diagonal(0, 2, 3).flatten(1)
