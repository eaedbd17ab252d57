"""A prior, given as one torch distribution or as one for each named parameter."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._devices import place

Bounds = dict[str, tuple[float, float]]


class Prior:
    """Free parameters that it does not name are flat within their bounds."""

    def __init__(self, prior: Any, bounds: Bounds) -> None:
        names = list(bounds)
        free = [index for index, (lower, upper) in enumerate(bounds.values()) if lower < upper]
        # Each factor is a distribution and the columns of theta that it covers.
        self.factors: list[tuple[Distribution, list[int]]] = []
        if isinstance(prior, Mapping):
            if unknown := [name for name in prior if name not in names]:
                raise ValueError(f"prior names {unknown}, but the parameters are {names}.")
            for name, distribution in prior.items():
                if _size(distribution) != 1:
                    raise ValueError(f"The prior of {name!r} must be that of a single number.")
                if names.index(name) in free:
                    self.factors.append((distribution, [names.index(name)]))
        elif _size(prior) == 1:
            self.factors = [(prior, [index]) for index in free]
        elif _size(prior) in (len(free), len(names)):
            self.factors = [(prior, free if _size(prior) == len(free) else list(range(len(names))))]
        else:
            raise ValueError(
                f"The prior is over {_size(prior)} numbers, but the parameters are {names}. Pass "
                "one distribution of that length, or a dictionary of them by name."
            )

    def narrow(self, bounds: Bounds) -> Bounds:
        """The bounds, cut to the prior's support where the two overlap."""
        narrowed = dict(bounds)
        for distribution, columns in self.factors:
            support = getattr(_support(distribution), "base_constraint", _support(distribution))
            ends = [
                torch.as_tensor(getattr(support, end, default), device="cpu").flatten()
                for end, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
            ]
            lows, highs = (end.expand(len(columns)).tolist() for end in ends)
            for column, low, high in zip(columns, lows, highs, strict=True):
                name = list(bounds)[column]
                lower, upper = max(bounds[name][0], low), min(bounds[name][1], high)
                if lower < upper:
                    narrowed[name] = (lower, upper)
        return narrowed

    def log_density(self, theta: Tensor) -> Tensor:
        """(B, p) -> (B,), up to a constant; minus infinity outside the support."""
        total = torch.zeros_like(theta[:, 0])
        for distribution, columns in self.factors:
            like = _first_tensor(distribution)
            like = theta if like is None else like
            values = place(theta[:, columns], like.device, like.dtype)
            values = values.reshape(-1, *distribution.batch_shape, *distribution.event_shape)
            inside = _support(distribution).check(values).reshape(len(theta), -1).all(1)
            inside &= values.isfinite().reshape(len(theta), -1).all(1)
            density = values.new_full((len(theta),), -math.inf)
            if count := int(inside.sum()):
                density[inside] = distribution.log_prob(values[inside]).reshape(count, -1).sum(1)
            total += density.to(total)
        return total


def _support(distribution: Distribution) -> constraints.Constraint:
    """A user's own distribution may declare none."""
    try:
        return distribution.support or constraints.real
    except NotImplementedError:
        return constraints.real


def _size(distribution: Any) -> int:
    if not isinstance(distribution, Distribution) or _support(distribution).is_discrete:
        raise ValueError(
            "A prior must be a continuous torch.distributions object, or a dictionary of them by "
            f"name, not {distribution!r}."
        )
    return (distribution.batch_shape + distribution.event_shape).numel()


def _first_tensor(distribution: Distribution) -> Tensor | None:
    """One of its parameters: the prior is evaluated on their device and at their precision."""
    for value in vars(distribution).values():
        found = _first_tensor(value) if isinstance(value, Distribution) else value
        if isinstance(found, Tensor) and found.is_floating_point():
            return found
    return None
