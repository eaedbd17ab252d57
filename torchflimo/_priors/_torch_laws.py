"""The true support and density of a torch distribution, in the precision of the call.

PyTorch declares a transformed distribution's support to be that of its last transform, and
evaluates transformed and mixed densities outside their parts' supports. So both are rebuilt here
from the parts.
"""

import math
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import (
    ComposeTransform,
    Distribution,
    Independent,
    MixtureSameFamily,
    Transform,
    TransformedDistribution,
    constraints,
)
from torch.distributions.transforms import _InverseTransform

from .._devices import frozen_copy, place

_CPU = torch.device("cpu")


class _Inverse(_InverseTransform):
    """Unlike PyTorch's, it still knows what it inverts after it has been sent to a worker."""

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))


def converted(value: Any, dtype: torch.dtype, copies: dict[int, Any] | None = None) -> Any:
    """A distribution's copy on the CPU, which does not raise outside its support."""
    copies = {} if copies is None else copies
    if isinstance(value, Tensor):
        return place(value.detach(), _CPU, dtype)
    if isinstance(value, weakref.ref):  # a transform's cached inverse
        return None
    if type(value) in (list, tuple):
        return type(value)(converted(each, dtype, copies) for each in value)
    if type(value) is dict:
        return {key: converted(each, dtype, copies) for key, each in value.items()}
    if not isinstance(value, Distribution | Transform | constraints.Constraint):
        return frozen_copy(value, _CPU, dtype) if isinstance(value, nn.Module) else value
    if id(value) not in copies:
        kind = _Inverse if type(value) is _InverseTransform else type(value)
        copies[id(value)] = copy = object.__new__(kind)
        vars(copy).update(converted(vars(value), dtype, copies))
        if isinstance(copy, Distribution):
            copy._validate_args = False
    return copies[id(value)]


def first_tensor(distribution: Distribution) -> Tensor | None:
    """One of its parameters."""
    for value in vars(distribution).values():
        found = first_tensor(value) if isinstance(value, Distribution) else value
        if isinstance(found, Tensor) and found.is_floating_point():
            return found
    return None


def is_discrete(distribution: Distribution) -> bool:
    if _is_plain(distribution, MixtureSameFamily):
        return is_discrete(distribution.component_distribution)  # type: ignore[attr-defined]
    if isinstance(distribution, Independent | TransformedDistribution):
        return is_discrete(distribution.base_dist)
    return _declared_support(distribution).is_discrete


def log_density(distribution: Any, values: Tensor) -> Tensor:
    """(B, *batch, *event) -> (B, *batch); minus infinity outside the support."""
    ndim = values.ndim - len(distribution.event_shape)
    if _is_plain(distribution, Independent):
        return _sum_to(log_density(distribution.base_dist, values), ndim)
    if _is_plain(distribution, MixtureSameFamily):
        parts = log_density(distribution.component_distribution, values.unsqueeze(ndim))
        return (parts + distribution.mixture_distribution.logits.log_softmax(-1)).logsumexp(-1)
    if _is_plain(distribution, TransformedDistribution):
        total = values.new_zeros(())
        for transform in reversed(_flattened(distribution.transforms)):
            before = transform.inv(values)
            total = total + _sum_to(transform.codomain.check(values).log(), ndim)
            total = total - _sum_to(transform.log_abs_det_jacobian(before, values), ndim)
            values = before
        density = total + _sum_to(log_density(distribution.base_dist, values), ndim)
    else:
        inside = _declared_support(distribution).check(values)
        density = _sum_to(distribution.log_prob(values), ndim) + _sum_to(inside.log(), ndim)
    return density.to(values).nan_to_num(-math.inf, math.inf, -math.inf)


def support_ends(distribution: Any, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The corners (*batch, *event) of a box that holds the support."""
    shape = distribution.batch_shape + distribution.event_shape
    if _is_plain(distribution, Independent):
        return support_ends(distribution.base_dist, dtype)
    if _is_plain(distribution, MixtureSameFamily):
        lower, upper = support_ends(distribution.component_distribution, dtype)
        axis = -1 - len(distribution.event_shape)
        return lower.amin(axis), upper.amax(axis)
    if _is_plain(distribution, TransformedDistribution):
        lower, upper = support_ends(distribution.base_dist, dtype)
        for transform in _flattened(distribution.transforms):
            lower, upper = _image(transform, lower, upper)
    else:
        lower, upper = _ends(_declared_support(distribution), dtype)
    return lower.expand(shape), upper.expand(shape)


def _image(transform: Transform, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Of a box. A bijection of single numbers is monotone; any other may fill its codomain."""
    least, most = _ends(transform.codomain, lower.dtype)
    if transform.domain.event_dim or not transform.bijective:
        return least, most
    first, last = _ends(transform.domain, lower.dtype)
    whole = (lower <= first) & (upper >= last)
    a, b = transform(lower.maximum(first)), transform(upper.minimum(last))
    whole = whole | a.isnan() | b.isnan()
    return least.where(whole, a.minimum(b)), most.where(whole, a.maximum(b))


def _ends(constraint: Any, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    lower, upper = (
        torch.as_tensor(getattr(constraint, end, default), dtype=dtype, device=_CPU)
        for end, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    return lower, upper


def _is_plain(distribution: Distribution, kind: type[Distribution]) -> bool:
    """Whether it is of this kind, and states no support or density of its own."""
    own = type(distribution)
    return issubclass(own, kind) and own.support is kind.support and own.log_prob is kind.log_prob


def _declared_support(distribution: Distribution) -> constraints.Constraint:
    """A user's own distribution may declare none."""
    try:
        return distribution.support or constraints.real
    except NotImplementedError:
        return constraints.real


def _flattened(transforms: list[Transform]) -> list[Transform]:
    return [
        part
        for each in transforms
        for part in (_flattened(each.parts) if isinstance(each, ComposeTransform) else [each])
    ]


def _sum_to(values: Tensor, ndim: int) -> Tensor:
    return values.flatten(ndim).sum(-1) if values.ndim > ndim else values
