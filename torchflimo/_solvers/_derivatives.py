"""Derivatives of a batched function by PyTorch, for problems. Solvers ask a problem for them.

Rows are independent, so their sum is differentiated.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def value_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """For function (B, p) -> (B,): the value (B,) and gradient (B, p)."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x)
        gradient = _gradient(value, x)
    return value.detach(), gradient


def value_gradient_hessian(
    function: Callable[[Tensor], Tensor], x: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For function (B, p) -> (B,): the value (B,), gradient (B, p) and Hessian (B, p, p)."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x)
        gradient = _gradient(value, x, create_graph=True)
        hessian = [_gradient(column, x, retain_graph=True) for column in gradient.unbind(-1)]
    return value.detach(), gradient.detach(), torch.stack(hessian, 1)


def plus(
    derivatives: tuple[Tensor, ...], function: Callable[[Tensor], Tensor] | None, x: Tensor
) -> Any:
    """A value and its derivatives at x (B, p), with those of this function added."""
    if function is None:
        return derivatives
    own = (value_gradient if len(derivatives) == 2 else value_gradient_hessian)(function, x)
    return tuple(first + second for first, second in zip(derivatives, own, strict=True))


def _gradient(
    value: Tensor, x: Tensor, create_graph: bool = False, retain_graph: bool = False
) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(x)
    keep = retain_graph or create_graph
    return torch.autograd.grad(value.sum(), x, None, keep, create_graph, materialize_grads=True)[0]
