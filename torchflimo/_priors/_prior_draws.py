"""Draws from a prior that is cut at the bounds, and the check that it has any mass there.

A factor is drawn by its own sampler and rejection. One that has no sampler, or little mass inside
the bounds, is reached by tempering (Del Moral, Doucet and Jasra 2006), with the differential
evolution moves of ter Braak (2006).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._generators import OwnGenerators
from .._landscape import Space
from .._uniforms import inside_unit
from ._laws import Law
from ._prior import Prior

_MOST_REJECTION_ROUNDS = 50
_LEAST_PARTICLES = 2048
_MOST_SEARCHES = 64  # populations in which to look for a point of the support
_MOST_STAGES = 200
_MOVES_A_STAGE, _LAST_MOVES = 4, 24  # and as many again for every two parameters
_STEP = 1e-2  # of a normal score, for the slope of a quantile function
_JITTER = 1e-6  # lets the copies of a lone first point part
_FAR_OUT = 6.0  # a normal score that stands for a value beyond 1e5 towards an open end
_N_TYPICAL = 512
# A nudge of this share of their spread takes points off a surface, but leaves most in a volume.
_NUDGE, _LEAST_SHARE_KEPT = 1e-2, 0.02


class ImproperPriorError(ValueError):
    pass


def draw_prior(prior: Prior, space: Space, count: int) -> Tensor:
    """x (count, q), to be drawn inside `OwnGenerators`. Flat parameters follow `space.quantile`."""
    like = space.lower
    u = torch.rand(count, space.n_free, device="cpu", dtype=like.dtype).to(like.device)
    theta = space.to_theta(space.quantile(inside_unit(u)))
    for law, columns in prior.laws:
        values = _by_rejection(law, columns, space, count)
        if values is None:
            values = _by_tempering(prior, law, columns, space, count)
        theta[:, columns] = values.to(theta)
    return space.to_free(theta).clamp(space.lower, space.upper)


def typical_of_prior(prior: Prior, space: Space) -> Tensor:
    """Points x (n, q) that show where the prior lies; a ValueError if it cannot serve as one.

    They are the same in every call.
    """
    with OwnGenerators(0):
        u = inside_unit(torch.rand(_N_TYPICAL, space.n_free, device="cpu")).to(space.lower)
        try:
            x = draw_prior(prior, space, _N_TYPICAL)
        except ImproperPriorError:  # the posterior may be proper all the same
            return space.pull_inside(space.quantile(u))
    covered = {column for _, columns in prior.laws for column in columns}
    flat = torch.tensor([each not in covered for each in space.free_columns], device=x.device)
    width = space.upper - space.lower
    x = (space.lower + width * u).where(flat & width.isfinite(), x)
    size = (x - x.median(0).values).abs().median(0).values
    nudged = (x + _NUDGE * size * (2 * u - 1)).clamp(space.lower, space.upper)
    if (prior.log_density(space.to_theta(nudged)) > -math.inf).to(x).mean() < _LEAST_SHARE_KEPT:
        raise ValueError(
            f"The prior {prior.text} has no density over the parameters: its mass lies on a "
            "surface, as a Dirichlet's does. Leave out the parameter that the others determine, "
            "and give their log density as a function."
        )
    x = space.pull_inside(x)
    if not (allowed := prior.log_density(space.to_theta(x)) > -math.inf).any():
        raise ValueError("The prior has no mass where the constraint holds. Make the two agree.")
    return x[allowed]


def _by_rejection(law: Law, columns: list[int], space: Space, count: int) -> Tensor | None:
    """(count, len(columns)) inside the bounds, or None if that takes too long."""
    lower, upper = (space.to_theta(end)[columns].cpu() for end in (space.lower, space.upper))
    kept = []
    for _ in range(_MOST_REJECTION_ROUNDS):
        if (values := law.sample(count)) is None:
            return None
        values = values.cpu()
        inside = ((values >= lower) & (values <= upper) & values.isfinite()) | (lower == upper)
        kept.append(values[inside.all(1)])
        if sum(map(len, kept)) >= count:
            return torch.cat(kept)[:count]
    return None


def _by_tempering(prior: Prior, law: Law, columns: list[int], space: Space, count: int) -> Tensor:
    """(count, len(columns)). The particles are normal scores, which `space.quantile` spreads."""
    own = [index for index, column in enumerate(space.free_columns) if column in columns]
    names = [space.names[space.free_columns[index]] for index in own]

    def theta_at(z: Tensor) -> Tensor:
        u = z.new_full((len(z), space.n_free), 0.5)
        u[:, own] = torch.special.ndtr(z)
        return space.to_theta(space.quantile(inside_unit(u.to(space.lower))))

    def log_ratio(z: Tensor) -> Tensor:
        """Of the prior's density to that of standard normal scores."""
        rise = space.to_free(theta_at(z + _STEP) - theta_at(z - _STEP))[:, own].cpu()
        density = prior.log_density(theta_at(z), [(law, columns)]).cpu()
        return (density + (rise.log() + z.square() / 2).sum(1)).nan_to_num(-math.inf, 0, -math.inf)

    n = max(count, _LEAST_PARTICLES)
    found = torch.empty(0, len(own), dtype=torch.float64, device="cpu")
    for _ in range(_MOST_SEARCHES):
        z = torch.randn(n, len(own), dtype=torch.float64, device="cpu")
        found = torch.cat([found, z[log_ratio(z) > -math.inf]])
        if len(found) >= n // 2:
            break
    if not len(found):
        raise ValueError(
            f"The prior of {names} has no mass at any of {n * _MOST_SEARCHES:,} points inside the "
            "bounds. Make the two agree, or narrow the bounds to where the prior lies."
        )
    z = _temper(log_ratio, found[torch.arange(n, device="cpu") % len(found)])
    open_ended = (space.upper - space.lower)[own].isinf().cpu()
    if ((z.abs().median(0).values > _FAR_OUT) & open_ended).any():
        raise ImproperPriorError(
            f"The prior of {names} does not fall off towards an infinite bound, so nothing can be "
            "drawn from it. Pass finite bounds= that hold the plausible values."
        )
    return theta_at(z[torch.randperm(n, device="cpu")[:count]])[:, columns]


def _temper(log_ratio: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """From standard normal particles (n, k) to ones whose density is higher by this ratio."""
    (n, k), ratio, power = z.shape, log_ratio(z), 0.0
    for _ in range(_MOST_STAGES):
        rise = 1 - power
        while (rise * ratio).softmax(0).square().sum() > 2 / n:  # keep half of them effective
            rise /= 2
        chosen = torch.multinomial((rise * ratio).softmax(0), n, replacement=True)
        z, ratio, power = z[chosen], ratio[chosen], power + rise
        for _ in range((_LAST_MOVES if power >= 1 else _MOVES_A_STAGE) * (1 + k // 2)):
            first, second = (z[torch.randperm(n, device=z.device)] for _ in range(2))
            # A whole difference jumps between modes; shorter ones explore within them.
            length = (2 * torch.rand_like(z[:, :1]) / math.sqrt(k)).clamp(max=1.0)
            moved = z + length * (first - second + _JITTER * torch.randn_like(z))
            new = log_ratio(moved)
            gain = power * (new - ratio) + (z.square() - moved.square()).sum(1) / 2
            accepted = torch.rand_like(new).log() < gain
            z, ratio = moved.where(accepted[:, None], z), new.where(accepted, ratio)
        if power >= 1:
            break
    return z
