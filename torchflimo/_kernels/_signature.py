"""Recognising a function that has been traced before, for a fraction of the cost of tracing it.

The function runs once, and a log takes each operator that reaches the inputs' numbers, with its
constants. That is all that the tracer sees, so functions with equal logs have equal traces.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from .._routine import Routine
from .._steps import stepping_with
from ._purity import snapshot
from ._tracer import (
    ESCAPES,
    FEWEST_REPEATED_STEPS,
    Operators,
    Paused,
    describe,
    is_large_integer,
    kinds,
)

_SEQUENCES = (list, tuple)
_FROM_LISTS = {"tensor", "as_tensor", "new_tensor"}


class _Unsigned(BaseException):
    """Only a trace can tell. No handler of the user's should catch it."""


def signature(function: Callable[..., Tensor], examples: Sequence[Tensor]) -> bytes | None:
    """A digest of what function(*examples) does, or None if there is no telling."""
    log = _Log()
    try:
        with torch.inference_mode(False), torch.no_grad():
            inputs = [
                log.vary(each.clone(memory_format=torch.contiguous_format)) for each in examples
            ]
            log.note([(*each.shape, each.dtype, is_large_integer(each)) for each in inputs])
            log.note(torch.get_default_dtype())  # that of a quotient of integers
            with stepping_with(log.run_steps), Operators(log), _Functions(log):
                result = function(*inputs)
            log.note(result)
    except (_Unsigned, Exception):  # the tracer meets the same error, and explains it
        return None
    log.digest.update(repr(log.entries).encode())
    return log.digest.digest()


class _Log:
    def __init__(self) -> None:
        self.entries: list[Any] = []
        self.digest = hashlib.sha256()  # of the constants
        self.paused = self._stepping = False
        # Numbers in the order of appearance, by the identities of a memory and of a whole result.
        self._memories: dict[int, int] = {}
        self._results: dict[int, int] = {}
        self._alive: list[Tensor] = []  # so that no other takes those identities

    def vary(self, tensor: Tensor) -> Tensor:
        self._memories.setdefault(tensor.untyped_storage()._cdata, len(self._alive))
        self._results[id(tensor)] = len(self._alive)
        self._alive.append(tensor)
        return tensor

    def varies(self, values: Iterable[Any]) -> bool:
        for value in values:
            if isinstance(value, Tensor):
                if id(value) in self._results or value.untyped_storage()._cdata in self._memories:
                    return True
            elif isinstance(value, _SEQUENCES) and self.varies(value):
                return True
        return False

    def note(self, *values: Any) -> None:
        entries = self.entries
        for value in values:
            if (number := self._results.get(id(value))) is not None:
                entries.append((number,))
            elif isinstance(value, Tensor):
                memory = self._memories.get(value.untyped_storage()._cdata)
                if memory is None:
                    self.digest.update(value.numpy(force=True).tobytes())
                form = (*value.shape, *value.stride(), value.dtype, value.is_conj(), value.is_neg())
                entries.append((memory, memory is None or value.storage_offset(), *form))
            elif isinstance(value, _SEQUENCES):
                entries.append([len(value)])
                self.note(*value)
            else:
                entries.append(value)

    def operator(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        kind = describe(func)
        if kind.is_view:  # its result's strides say all
            if kind.is_mutable:
                self._results.pop(id(args[0]), None)
            return func(*args, **kwargs)
        if kind.is_random or (kind.name == "index" and self._selects(args[1])):
            raise _Unsigned
        if not (self.varies(args) or self.varies(kwargs.values())):
            result = func(*args, **kwargs)
            return result.zero_() if "empty" in kind.name else result
        self.note(str(id(func)), *args, *kwargs.items())
        target = args[0] if kind.in_place else kwargs.get("out")
        if isinstance(target, Tensor) and not self.varies([target]):  # the rest of it stays
            length = target.untyped_storage().nbytes() // target.element_size()
            self.note(
                target.as_strided((length,), (1,), 0), target.storage_offset(), target.stride()
            )
        result = func(*args, **kwargs)
        for each in result if isinstance(result, _SEQUENCES) else (result,):
            if isinstance(each, Tensor):
                self.vary(each.zero_() if "empty" in kind.name else each)
        return result

    def _selects(self, indices: Sequence[Tensor | None]) -> bool:
        """By a mask that varies. Python may then read the result's length, which no log shows."""
        return self.varies(
            each for each in indices if each is not None and each.dtype == torch.bool
        )

    def run_steps(
        self, advance: Callable, first: Any, inputs: Sequence[Tensor], times: list[int]
    ) -> Any:
        """Two steps stand for all, where they do for the tracer."""
        if max(times) < FEWEST_REPEATED_STEPS or self._stepping:
            return None
        with Paused(self):
            self.note("steps", tree_leaves(first), inputs, repr(times))
        leaves, structure = tree_flatten(advance(first, [each[:, :, 0] for each in inputs]))
        with Paused(self):
            self.note(leaves)
            held = [
                self.vary(each.clone(memory_format=torch.contiguous_format))
                for each in (*leaves, *(each[:, :, 1] for each in inputs))
            ]
            before, self._stepping = snapshot(advance), True
        later = tree_leaves(
            advance(tree_unflatten(held[: len(leaves)], structure), held[len(leaves) :])
        )
        with Paused(self):
            self._stepping = False
            if snapshot(advance) != before or kinds(later) != kinds(leaves):
                raise _Unsigned
            self.note(later)
            paths = [each.new_ones(*each.shape[:2], len(times), *each.shape[2:]) for each in leaves]
            return tree_unflatten([self.vary(each) for each in paths], structure)


class _Functions(TorchFunctionMode):
    """Sees what never reaches an operator: routines, and numbers that leave PyTorch."""

    def __init__(self, log: _Log) -> None:
        super().__init__()
        self.log = log

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        log, name = self.log, getattr(func, "__name__", None)
        if log.paused:
            pass
        elif isinstance(func, Routine) or (hasattr(func, "traced") and log.varies(args)):
            with Paused(log):
                log.note(name or func.name, *args)
                return log.vary(args[0].new_ones(torch.broadcast_tensors(*args)[0].shape))
        elif (
            name == "__set__"  # as of `data`, which moves a tensor to other memory
            or (name in ESCAPES and log.varies(args[:1]))
            or (
                name in _FROM_LISTS
                and log.varies(each for each in args if isinstance(each, _SEQUENCES))
            )
        ):
            raise _Unsigned
        return func(*args, **(kwargs or {}))
