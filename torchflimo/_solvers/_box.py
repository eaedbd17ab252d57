"""Lengths and moves inside a box, for solvers that are told no scale."""

import torch
from torch import Tensor

from .._linear_algebra import ROUNDING

_OFF_BOUND = 1e-3  # of its size: clear of a singularity on the bound, yet near the start


def typical_size(x: Tensor, origin: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """A positive length (B, p) for each variable, from where it is and how far it has come."""
    size = x.abs().maximum((x - origin).abs())
    return size.where(size > 0, 1.0).minimum(upper - lower)


def tolerance(x: Tensor, origin: Tensor, xtol: float | Tensor) -> Tensor:
    """The move (B, p) that is too small to matter, also where the minimum is at zero."""
    info = torch.finfo(x.dtype)
    least = ROUNDING * info.eps
    share = xtol.clamp(min=least) if isinstance(xtol, Tensor) else max(xtol, least)
    return share * x.abs() + info.eps * (x - origin).abs() + info.tiny**0.5


def inward(x: Tensor, move: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """x + move (B, p), turned round where that leaves the box and the other side has more room."""
    ahead, behind = room(x, move, lower, upper), room(x, -move, lower, upper)
    turn = (move.abs() > ahead) & (behind > ahead)
    return (x + torch.where(turn, -move, move)).clamp(lower, upper)


def room(x: Tensor, direction: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The distance (B, p) to the bound that each entry of the direction points at."""
    return torch.where(direction < 0, x - lower, upper - x)


def off_bounds(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """x (B, p) with the variables that are on a bound moved a little inside."""
    move = _OFF_BOUND * typical_size(x, x, lower, upper)
    return inward(x, move, lower, upper).where((x == lower) | (x == upper), x)
