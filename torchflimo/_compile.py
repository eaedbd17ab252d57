"""torch.compile for batched functions: compiled once for every batch size, or else run eagerly."""

import types
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only


class Compiled:
    """A plain function whose positional tensors have a batch axis 0, or broadcast along it.

    The lengths of the first `n_dynamic` axes may change without a new compilation. `narrow` says
    that the other axes are too short for a CPU's vector instructions to pay.
    """

    no_compiler = False  # once one has failed for that reason, no other tries

    def __init__(self, function: Callable, n_dynamic: int, narrow: bool, name: str) -> None:
        from ._fusion import SinkConcatenations  # importing the compiler takes seconds

        self.function, self.n_dynamic, self.failed = function, n_dynamic, False
        # PyTorch limits recompilations for each code object, so each use gets a copy of its own.
        clone = types.FunctionType(function.__code__.replace(co_name=name), function.__globals__)
        options: dict[str, Any] = {
            "post_grad_custom_pre_pass": SinkConcatenations(),
            "cpp.dynamic_threads": True,  # or a small first batch would make the loops serial
        }
        if narrow:
            options["cpp.simdlen"] = 1
        self._compiled = torch.compile(clone, dynamic=False, options=options)

    def __call__(self, n_rows: int, *arguments: Any, **constants: Any) -> Any:
        def batched(tensor: Tensor) -> Tensor:
            if tensor.ndim == 0 or len(tensor) != n_rows:
                return tensor
            if n_rows == 1:  # a length of 1 would be compiled apart
                shared, tensor = tensor.stride(0) == 0, tensor.expand(2, *tensor.shape[1:])
                tensor = tensor if shared else tensor.contiguous()
            tensor = tensor.detach()  # the mark must not stay on the caller's tensor
            torch._dynamo.maybe_mark_dynamic(tensor, list(range(min(self.n_dynamic, tensor.ndim))))
            return tensor

        if self.failed or Compiled.no_compiler:
            return self.function(*arguments, **constants)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="torch")  # the compiler's own deprecations
                result = self._compiled(*tree_map_only(Tensor, batched, arguments), **constants)
        except torch._dynamo.exc.TorchDynamoException as error:
            result = self.function(*arguments, **constants)  # its own faults surface here
            self._give_up(error)
            return result
        return tree_map_only(Tensor, lambda tensor: tensor[:1], result) if n_rows == 1 else result

    def again(self, *arguments: Any) -> Any:
        """Call it with arguments shaped as in the last call, at less cost."""
        return (self.function if self.failed or self.no_compiler else self._compiled)(*arguments)

    def _give_up(self, error: Exception) -> None:
        cause = str(error).strip().splitlines()[0]
        self.failed, Compiled.no_compiler = True, "compiler" in cause.lower()
        remedy = "Install a C++ compiler, or pass" if self.no_compiler else "Pass"
        warnings.warn(
            f"Compiling failed, so the fit goes on in eager mode ({cause}). "
            f"{remedy} compile=False.",
            stacklevel=2,
        )


_uses: dict[tuple, Compiled] = {}


def compiled(
    function: Callable, owner: Hashable, n_dynamic: int = 1, narrow: bool = False
) -> Compiled:
    """The compiled form of a function; `owner` tells apart unrelated uses of it."""
    if (function, owner) not in _uses:
        name = f"{function.__name__}_{len(_uses)}"
        _uses[function, owner] = Compiled(function, n_dynamic, narrow, name)
    return _uses[function, owner]
