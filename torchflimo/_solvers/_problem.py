"""What a solver sees: B independent functions of p variables on one box."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ._derivatives import value_gradient, value_gradient_hessian


class LinearParts(NamedTuple):
    """A residual and its slopes, short of the last operations, which a step's kernel then makes."""

    values: Tensor  # (B, m)
    slopes: Tensor  # (B, p, m) of the values
    target: Tensor  # (B, m)
    scale: Tensor  # (B, m)

    def joined(self) -> tuple[Tensor, Tensor]:
        """The residual (B, m) and its slopes (B, p, m)."""
        return (self.values - self.target) * self.scale, self.slopes * self.scale[:, None]


@functools.lru_cache(maxsize=32)
def constants(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A tensor (len(values),) that costs a device no launch after the first time."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


class Problem(ABC):
    """A batch of losses. A least-squares problem has loss = |residual|^2 + penalty.

    Attributes:
        lower, upper: (p,) the box, with lower < upper; ends may be infinite.
        magnitude: (B,) size of the terms whose difference is the residual, which sets its rounding.
        resolution: (B,) a change of the residual that stands out from a rough problem's noise.
        penalty: a differentiable function (B, p) -> (B,), or None.
        has_exact_slopes: whether `linearise` works.
        constrained: whether there are `margins`. Where one is negative, the loss is NaN.
        interior: (p,) a point at which they are all positive, if there are any.
        logarithmic: (p,) the variables that are positive and span decades, or None.
        step_middle: (p,) for a variable that the loss rounds, the middle of its step from 0 on: 0
            if it is rounded to the nearest whole number, else 0.5. NaN for the others, or None.
    """

    lower: Tensor
    upper: Tensor
    magnitude: Tensor
    resolution: Tensor
    penalty: Callable[[Tensor], Tensor] | None = None
    has_exact_slopes: bool = False
    constrained: bool = False
    interior: Tensor
    logarithmic: Tensor | None = None
    step_middle: Tensor | None = None

    @abstractmethod
    def take(self, rows: Tensor) -> Self:
        """The problem of these rows (B',), which may repeat."""

    @abstractmethod
    def residual(self, x: Tensor) -> Tensor:
        """(B, p) -> (B, m)."""

    def size(self, x: Tensor) -> Tensor:
        """(B, p) -> a length for a first move of each variable, or 0 if it shows none."""
        return x.abs()

    def loss(self, x: Tensor) -> Tensor:
        """(B, p) -> (B,)."""
        return self.squared_loss(x, self.residual(x))

    def squared_loss(self, x: Tensor, residual: Tensor) -> Tensor:
        """The loss (B,) at x (B, p), given the residual (B, m) there."""
        squares = residual.square().sum(-1)
        return squares if self.penalty is None else squares + self.penalty(x)

    def value_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The loss (B,) and its gradient (B, p); by PyTorch, unless a problem knows better."""
        return value_gradient(self.loss, x)

    def value_gradient_hessian(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `value_gradient`, with the Hessian (B, p, p)."""
        return value_gradient_hessian(self.loss, x)

    def penalty_derivatives(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """The same three for the penalty, if there is one."""
        return None if self.penalty is None else value_gradient_hessian(self.penalty, x)

    def residuals(self, points: Tensor) -> Tensor:
        """Several points a row: (B, K, p) -> (B, K, m)."""
        return torch.stack([self.residual(x) for x in points.unbind(1)], 1)

    def stencil(self, x: Tensor, moved: Tensor) -> Tensor:
        """Residuals (B, p + 1, m) at x (B, p), then with each variable in turn as in `moved`."""
        index = torch.arange(x.shape[1] + 1, device=x.device)
        return self.residuals(moved[:, None].where(index[:, None] == index[1:], x[:, None]))

    def margins(self, x: Tensor) -> Tensor:
        """The constraint, which all rows share: (..., p) -> (..., k)."""
        raise NotImplementedError

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The residual (B, m) and its exact slopes (B, p, m), if the problem has them."""
        raise NotImplementedError

    def linearise_in_parts(self, x: Tensor) -> LinearParts:
        """As `linearise`. A problem overrides it to save a pass over memory."""
        residual, slopes = self.linearise(x)
        zero, one = (
            constants((number,) * residual.shape[1], x.dtype, x.device).expand_as(residual)
            for number in (0.0, 1.0)
        )
        return LinearParts(residual, slopes, zero, one)

    def repeat(
        self, step: Callable[[Any], Any], state: Any, most_steps: int, deadline: float
    ) -> tuple[Any, Tensor | None]:
        """The state after one step, and None. Or after each row's last, and their numbers (B,)."""
        return step(state), None

    def run(self, function: Callable, *arguments: Any, **shared: Tensor) -> Any:
        """Call a pure function of tensors, of which only keywords lack the axis B.

        A problem may run it as one kernel, so it must not branch on the tensors' values. A named
        tuple may then come back as a stand-in, which has `take` and `where` besides.
        """
        return function(*arguments, **shared)
