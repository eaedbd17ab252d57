"""What a back end is given, and what it must give back."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

from torch import Tensor

# Nodes outside loops that a back end compiles, at about 0.3 ms each. The rest run one at a time.
MOST_NODES = 2500
# With fewer of a row's simulations left, a mean would be that of a few freak ones, and is NaN.
LEAST_FINITE_SHARE = 0.1


class Source(NamedTuple):
    """Consecutive inputs of a program. An axis of length 1 serves all rows or simulations."""

    values: Tensor  # (N, k) or (N, n_sim, k), with the last axis contiguous
    rows: Tensor | None = None  # (B,) contiguous int64: which of the N each row reads


class Hashed(NamedTuple):
    """Inputs that are the uniforms of `_uniforms.uniforms`, never stored."""

    keys: Tensor  # (B,)
    count: int  # type: ignore[assignment]  # for each simulation
    antithetic: bool = False
    n_sim: int = 0  # where it serves as a kernel's noise


class Reduction(IntEnum):
    """What becomes of a row's simulations. Those whose flag is NaN are left out of a sum."""

    NONE = 0
    MEAN = 1  # the means, then the count
    MOMENTS = 2  # the means, the count, then the covariance


def result_shape(n_rows: int, n_sim: int, n_outputs: int, reduction: Reduction) -> tuple[int, ...]:
    if reduction == Reduction.NONE:
        return n_rows, n_sim, n_outputs
    return n_rows, n_outputs + 1 + n_outputs**2 * (reduction == Reduction.MOMENTS)


class Executable(Protocol):
    """A tape, ready to run. Its last output is the flag, and is not among the results."""

    cost: int  # of one simulation, in additions
    n_slots: int  # numbers that one simulation holds at once

    def run(
        self, sources: Sequence[Source | Hashed], n_rows: int, n_sim: int, reduction: Reduction
    ) -> Tensor: ...
