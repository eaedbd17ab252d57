"""Running a network in PyTorch on a CPU: a block of data sets at a time, to stay in the cache."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._hooks import Hook

_LARGEST_LAYER = 2**17  # numbers; a whole batch at once takes two or three times as long
_LEAST_BLOCK = 16


class Sizes(TorchFunctionMode):
    """Measures the tensors that a run makes."""

    def __init__(self) -> None:
        super().__init__()
        self.largest, self.total = 0, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result._base is None:
            self.largest = max(self.largest, result.numel())
            self.total += result.numel()
        return result


class InBlocks(Hook):
    """A network's hook, called with data (N, *event) and context (N, ...) each."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__(network, 1)
        self._size: int | None = None

    def __call__(self, context: Mapping[str, Tensor], *arguments: Any) -> Any:
        (y,), whole = arguments, super().__call__

        def block(start: int, stop: int) -> Any:
            part = {name: value[start:stop] for name, value in context.items()}
            return whole(part, y[start:stop])

        if not y.is_cpu or len(y) <= (self._size or 2 * _LEAST_BLOCK):
            return whole(context, y)
        if self._size is None:
            with Sizes() as sizes:
                block(0, _LEAST_BLOCK)
            each = max(sizes.largest // _LEAST_BLOCK, y[0].numel())
            self._size = max(_LEAST_BLOCK, _LARGEST_LAYER // each)
        parts = [block(start, start + self._size) for start in range(0, len(y), self._size)]
        if isinstance(parts[0], Mapping):
            return {name: _joined([part[name] for part in parts]) for name in parts[0]}
        return _joined(parts)


def _joined(parts: list[Any]) -> Any:
    """What is no batch of tensors is passed on, for the caller to say what is wrong with it."""
    batched = isinstance(parts[0], Tensor) and parts[0].ndim > 0
    return torch.cat(parts) if batched else parts[0]
