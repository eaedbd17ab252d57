"""Where an estimate stands against the user's constraint."""

import math

import torch
from torch import Tensor

from .._landscape import Space

_NEAR = 1e-4  # share of a parameter's size within which it touches the constraint
_REACH = 8  # standard errors, beyond any interval
_N_SHARES = 5  # of the way that the other parameters go to help
_BISECTIONS = 20


def on_constraint(space: Space, x: Tensor) -> Tensor:
    """Whether (B,) a slight move of some parameter of x (B, q) breaks the constraint."""
    width = (space.upper - space.lower).nan_to_num(posinf=0.0).clamp(max=1.0)
    moves = (_NEAR * x.abs().maximum(width)).diag_embed()
    points = (x[:, None] + torch.cat([moves, -moves], 1)).clamp(space.lower, space.upper)
    return ~space.feasible(points).all(1) & x.isfinite().all(1)


def constraint_limits(space: Space, x: Tensor, stderr: Tensor) -> Tensor:
    """(B, q, 2): how far each parameter of x (B, q) can go within the constraint; else NaN.

    The others may help: they are tried where they are, and as far as intervals reach in the
    directions that loosen each part of the constraint. That is exact for one linear part, and errs
    on the wide side for several.
    """
    q, reach = x.shape[1], (_REACH * stderr).nan_to_num(0.0, math.inf)
    reach = reach.minimum(space.upper - space.lower).nan_to_num(posinf=0.0)
    low, high = (x - reach).maximum(space.lower), (x + reach).minimum(space.upper)
    own = torch.eye(q, dtype=torch.bool, device=x.device)
    slopes = space.margins(high[:, None].where(own, x[:, None])) - space.margins(
        low[:, None].where(own, x[:, None])
    )  # (B, q, k)
    looser = high[:, None].where(slopes.mT > 0, low[:, None].where(slopes.mT < 0, x[:, None]))
    shares = torch.linspace(0, 1, _N_SHARES, device=x.device, dtype=x.dtype)[:, None, None]
    helpers = x[:, None, None].lerp(looser[:, None], shares).flatten(1, 2)  # (B, H, q)

    def possible(values: Tensor) -> Tensor:
        """(B, q) -> whether each parameter can take its value."""
        points = values[:, None, None].where(own[:, None], helpers[:, None])  # (B, q, H, q)
        return (space.margins(points) >= 0).any(2).all(-1)

    limits = []
    for end in (low, high):
        inside, outside = x, end
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            holds = possible(middle)
            inside, outside = middle.where(holds, inside), outside.where(holds, middle)
        limits.append(inside.where(~possible(end), math.nan))
    return torch.stack(limits, -1)
