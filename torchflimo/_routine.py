"""How an iterative elementwise function tells the kernels to compute it.

A trace cannot follow a loop that runs until it converges. Such a function is therefore described
by its straight-line pieces, in PyTorch, and a back end supplies the loop.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor
from torch.overrides import handle_torch_function

Piece = Callable[..., tuple[Tensor, ...]]


class Attempt(NamedTuple):
    """One way to the result, which is the first entry of the state once `done` holds.

    `start(*arguments)` and `step(*state, *arguments)` each return (*state, done).
    """

    start: Piece
    step: Piece | None = None
    most_steps: int = 0


class Interpolation(NamedTuple):
    """The function is smooth in its first argument, so that a polynomial can stand in for it."""

    reach: Callable[..., Tensor]  # the other arguments -> the largest first one, either way
    evaluate: Callable[..., Tensor]  # the function itself, on ordinary tensors


@dataclass(frozen=True, eq=False)
class Routine:
    """An elementwise function, in double precision, that is called only while tracing.

    Attributes:
        name: unique, and fit to be an identifier.
        n_arguments: how many tensors it takes.
        first: (*arguments) -> a result or NaN, and whether the arguments are valid.
        attempts: tried in turn, on the valid elements that are still NaN.
        newton: (result, *arguments) -> Newton's correction of the result. Its derivatives at a
            fixed result are the routine's (the implicit function theorem). None if they are zero.
        interpolation: if a polynomial may stand in for it.
    """

    name: str
    n_arguments: int
    first: Piece | None
    attempts: tuple[Attempt, ...]
    newton: Callable[..., Tensor] | None = None
    interpolation: Interpolation | None = None

    def __call__(self, *tensors: Tensor) -> Tensor:
        return handle_torch_function(self, tensors, *tensors)
