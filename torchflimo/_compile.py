"""torch.compile for batched functions: compiled once for every batch size, or else run eagerly."""

import types
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

# The compiled forms. Each key has its own copy of the code, and so its own limit on recompiling.
_compiled: dict[tuple, Callable] = {}
_failed: set[tuple] = set()


def run_compiled(function: Callable, owner: Any, n_rows: int, *arguments: Any) -> Any:
    """Call a plain function, compiled. Tensors whose axis 0 has length `n_rows` are batched.

    `owner` is a hashable that tells apart unrelated uses of one function.
    """
    key = (function.__code__, owner)
    if key in _failed:
        return function(*arguments)
    if key not in _compiled:
        code = function.__code__.replace(co_name=f"{function.__name__}_{len(_compiled)}")
        clone = types.FunctionType(code, function.__globals__, argdefs=function.__defaults__)
        _compiled[key] = torch.compile(clone, dynamic=False)

    def batched(tensor: Tensor) -> Tensor:
        if tensor.ndim == 0 or len(tensor) != n_rows:
            return tensor
        # A length of 1 would be compiled apart, and so would a view.
        tensor = tensor.repeat_interleave(2, 0) if n_rows == 1 else tensor.detach()
        torch._dynamo.maybe_mark_dynamic(tensor, 0)
        return tensor

    try:
        result = _compiled[key](*tree_map_only(Tensor, batched, arguments))
    except torch._dynamo.exc.TorchDynamoException as error:
        result = function(*arguments)  # a fault of the function itself surfaces here
        _give_up(key, error)
        return result
    return tree_map_only(Tensor, lambda tensor: tensor[:1], result) if n_rows == 1 else result


def _give_up(key: tuple, error: Exception) -> None:
    _failed.add(key)
    cause = str(error).strip().splitlines()[0]
    if len(_failed) == 1 or "compiler" not in cause.lower():
        warnings.warn(
            f"Compiling failed, so the fit goes on in eager mode ({cause}). Install a C++ "
            "compiler, or pass compile=False.",
            stacklevel=2,
        )
