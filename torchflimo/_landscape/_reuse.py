"""Sharing work between the evaluations of a finite-difference stencil, in eager mode.

They differ from the first in one column of theta, so much of a simulator repeats exactly: whatever
depends only on the noise and the other columns. The first evaluation records its calls; the others
get the recorded result wherever the function and its arguments are the same.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Through these, memory can change without PyTorch counting it.
_ESCAPES = {"numpy", "__array__", "__dlpack__", "data_ptr", "untyped_storage"}
_PLAIN = (bool, int, float, str, type(None), type(...), torch.dtype, torch.device)


class _Record(NamedTuple):
    result: Any
    tensors: list[Tensor]  # arguments and results, kept alive so that their ids stay unique
    versions: list[int]  # which count changes in place


class Reuse(TorchFunctionMode):
    """Evaluate at `first` inside this mode, then at each theta that `vary` returns."""

    def __init__(self, theta: Tensor) -> None:
        super().__init__()
        self.first = self._current = theta.clone(memory_format=torch.contiguous_format)  # (B, p)
        self._column = -1
        self._records: dict[Hashable, list[_Record]] = {}
        self._served: dict[Hashable, int] = {}
        self._trusted = not torch.is_inference_mode_enabled()

    def vary(self, column: int, values: Tensor) -> Tensor:
        """The first theta with these values (B,) in one column. Call it outside the mode."""
        self._current, self._column, self._served = self.first.clone(), column, {}
        self._current[:, column] = values
        return self._current

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name in _ESCAPES or func == Tensor.data.__get__:  # type: ignore[attr-defined]
            self._trusted = False
        if name == "__get__" or not self._trusted:
            return func(*args, **kwargs)
        tensors: list[Tensor] = []
        key = (func, self._token(args, tensors), self._token(tuple(kwargs.items()), tensors))
        if self._column < 0:
            versions = [_version(tensor) for tensor in tensors]
            result = func(*args, **kwargs)
            outputs = result if isinstance(result, tuple) else (result,)
            if all(isinstance(output, Tensor) for output in outputs):
                versions += [_version(output) for output in outputs]
                record = _Record(result, [*tensors, *outputs], versions)
                self._records.setdefault(key, []).append(record)
            return result
        # Each result is served once an evaluation, since its receiver may go on to change it.
        records, served = self._records.get(key, ()), self._served.get(key, 0)
        if served < len(records):
            self._served[key] = served + 1
            if records[served].versions == [_version(each) for each in records[served].tensors]:
                return records[served].result
        return func(*args, **kwargs)

    def _token(self, value: Any, tensors: list[Tensor]) -> Hashable:
        """Equal for two arguments only if they are the same. Tensors are added to the list."""
        if isinstance(value, Tensor):
            tensors.append(value)
            if value._base is self.first or (value._base is self._current and self._apart(value)):
                return value.storage_offset(), value.shape, value.stride()
            return id(value)
        if isinstance(value, tuple | list):
            return type(value), *[self._token(item, tensors) for item in value]
        if isinstance(value, slice):
            return slice, self._token((value.start, value.stop, value.step), tensors)
        return repr(value) if isinstance(value, _PLAIN) else object()

    def _apart(self, view: Tensor) -> bool:
        """Whether a view of theta lies within one column, and not the varied one."""
        p = self.first.shape[1]
        steps = zip(view.shape, view.stride(), strict=True)
        within_one = all(length == 1 or stride % p == 0 for length, stride in steps)
        return within_one and view.storage_offset() % p != self._column


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version
