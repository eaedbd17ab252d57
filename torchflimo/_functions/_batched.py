"""Running a function on tensors: for a whole batch through `torch.vmap`, or once for the tracer."""

import math
from collections.abc import Mapping
from contextlib import ExitStack, nullcontext

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch

from ._array import CURRENT, Array, Batch
from ._function import Function
from ._private_copy import PrivateCopy
from ._stand_ins import BatchStandIns
from ._torch_mode import BatchMode

_warn_of_fallbacks = _functorch._set_vmap_fallback_warning_enabled  # type: ignore[attr-defined]


class BatchedRuns:
    """With `tensors`, the function gets tensors, and else stand-ins for NumPy's numbers.

    `writes` is as in `BatchMode`.
    """

    def __init__(self, function: Function, tensors: bool, writes: bool) -> None:
        self._function, self._tensors, self._writes = function, tensors, writes
        stand_ins = BatchStandIns(tensors)
        self._copy = PrivateCopy(stand_ins).of(function.function, function.name)
        self._generators = function.generators(stand_ins.rng, stand_ins.legacy)

    def run(self, theta: Tensor, R: Tensor, context: Mapping[str, Tensor]) -> Tensor:
        """theta (B, p), R (B, n_sim, n_draw) and context (B, ...) each -> (B, n_sim, *event)."""
        (n_rows, n_sim), names = R.shape[:2], tuple(context)
        rows = [theta, *context.values()]

        def simulate(r: Tensor, theta: Tensor, *known: Tensor) -> Tensor:
            batch = Batch(r, mapped=n_rows * n_sim > 1)
            token = CURRENT.set(batch)
            try:
                y = self._simulate(theta, dict(zip(names, known, strict=True)))
                return y if batch.failed is None else torch.where(batch.failed, math.nan, y)
            finally:
                CURRENT.reset(token)

        with ExitStack() as stack:
            stack.enter_context(np.errstate(all="ignore"))
            if theta.requires_grad and torch.is_grad_enabled():  # arrays are overwritten freely
                stack.enter_context(torch.autograd.graph.saved_tensors_hooks(torch.clone, _same))
            if n_rows * n_sim == 1:  # the tracer cannot see the quantiles through vmap
                return simulate(R[0, 0], *(each[0] for each in rows))[None, None]
            # An operator without a rule for vmap is merely slow, and mostly a kernel runs instead.
            _warn_of_fallbacks(False)
            stack.callback(_warn_of_fallbacks, True)
            repeated = [each.repeat_interleave(n_sim, 0) for each in rows]
            return torch.vmap(simulate)(R.flatten(0, 1), *repeated).unflatten(0, (n_rows, n_sim))

    def _simulate(self, theta: Tensor, context: dict[str, Tensor]) -> Tensor:
        def own(tensor: Tensor) -> Array | Tensor:
            return tensor.clone() if self._tensors else Array.of_tensor(tensor.clone())

        args, named = self._function.arguments(own(theta))
        named |= {name: own(value) for name, value in context.items()}
        with BatchMode(self._writes) if self._tensors else nullcontext():
            returned = self._copy(*args, **named, **self._generators)
        return self._function.simulated_data(returned)


def _same(tensor: Tensor) -> Tensor:
    return tensor
