"""The same model, written with the logarithms of its positive parameters."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchflimo import Simulator

_FOR_ZERO = 1e-6  # of the upper bound, where the lower one has no logarithm


def positive(model: Simulator) -> Tensor:
    """(p,) the parameters whose logarithms are taken."""
    return torch.tensor([lower >= 0 for lower, _ in model.bounds.values()])


def in_logarithms(model: Simulator) -> Simulator:
    """A copy whose methods keep their signatures, and so their context."""
    logged, kind = positive(model), type(model)
    columns = logged.tolist()

    def apply(function: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
        each = zip(theta.unbind(-1), columns, strict=True)
        return torch.stack([function(x) if taken else x for x, taken in each], -1)

    def takes_theta(method: Callable) -> Callable:
        @functools.wraps(method)
        def changed(self: Simulator, theta: Tensor, *rest: Any, **context: Any) -> Tensor:
            return method(self, apply(torch.exp, theta), *rest, **context)

        return changed

    def gives_theta(method: Callable) -> Callable:
        @functools.wraps(method)
        def changed(*arguments: Any, **context: Any) -> Tensor:
            return apply(torch.log, method(*arguments, **context))

        return changed

    main = "simulate" if hasattr(kind, "simulate") else "forward"
    methods = {main: takes_theta(getattr(kind, main))}
    methods |= {
        n: gives_theta(getattr(kind, n)) for n in ("guess", "draw_start") if hasattr(kind, n)
    }
    if (shortcut := model.shortcut()) is not None:
        methods["shortcut"] = lambda self: _recast(shortcut, type(self), self.bounds)
    bounds = {
        name: (math.log(lower or _FOR_ZERO * upper), math.log(upper)) if taken else (lower, upper)
        for (name, (lower, upper)), taken in zip(model.bounds.items(), columns, strict=True)
    }
    return _recast(model, type(f"Log{kind.__name__}", (kind,), methods), bounds)


def _recast(model: Simulator, kind: type, bounds: dict) -> Simulator:
    twin = copy.copy(model)
    twin.__class__, twin.bounds = kind, bounds
    return twin
