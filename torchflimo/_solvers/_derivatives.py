"""Exact derivatives of a batched function. Rows are independent, so their sum is differentiated."""

from collections.abc import Callable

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


def _gradient(
    value: Tensor, x: Tensor, create_graph: bool = False, retain_graph: bool = False
) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(x)
    keep = retain_graph or create_graph
    return torch.autograd.grad(value.sum(), x, None, keep, create_graph, materialize_grads=True)[0]
