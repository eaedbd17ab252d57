"""Running one of our own functions of each row's small tensors, such as a solver's step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from ._backend import Reduction, Source
from ._kernel import as_source, flagged, load
from ._passes import optimise
from ._recorder import UntraceableError
from ._routines import to_program
from ._tape import record
from ._tracer import trace

_fused: dict[tuple, "_RowKernel | None"] = {}


def run_fused(function: Callable, *arguments: Any, **shared: Tensor) -> Any:
    """function(*arguments, **shared) as one kernel, or eagerly if it cannot be traced.

    The arguments are tensors (B, ...), None, or tuples of tensors, and the result is a tuple of
    tensors. The keywords lack the axis B. The function must depend on nothing else, since it is
    traced only once for each set of shapes.
    """
    leaves = [
        leaf
        for argument in arguments
        if argument is not None
        for leaf in (argument if isinstance(argument, tuple) else (argument,))
    ]
    first = leaves[0]
    key = (function, first.device, *[(leaf.shape[1:], leaf.dtype) for leaf in leaves])
    if key not in _fused and len(first):
        try:
            _fused[key] = _RowKernel(function, arguments, shared)
        except UntraceableError:
            _fused[key] = None
    kernel = _fused.get(key)
    return function(*arguments, **shared) if kernel is None else kernel(leaves, shared)


class _RowKernel:
    def __init__(self, function: Callable, arguments: tuple, shared: dict[str, Tensor]) -> None:
        leaves, structure = tree_flatten(arguments)
        examples = [leaf[:1] for leaf in leaves if leaf is not None]

        def on_leaves(*inputs: Tensor) -> Any:
            given = iter(inputs)
            rebuilt = [None if leaf is None else next(given) for leaf in leaves]
            return function(
                *tree_unflatten(rebuilt, structure), **dict(zip(shared, given, strict=True))
            )

        # On the CPU, where an operation costs no launch.
        traced, results = trace(on_leaves, [each.cpu() for each in (*examples, *shared.values())])
        like = next(each for each in examples if each.is_floating_point())
        self._executable, self._dtype = (
            load(record(flagged(optimise(to_program(traced)))), like),
            like.dtype,
        )
        self._join = getattr(type(results), "_make", tuple)
        # The results are views of one matrix: each one's shape, strides, offset and type.
        self._layout, offset = [], 0
        for result in results:
            strides = (len(traced.outputs), *torch.empty(result.shape[1:], device="meta").stride())
            self._layout.append((tuple(result.shape[1:]), strides, offset, result.dtype))
            offset += result.numel()

    def __call__(self, leaves: list[Tensor], shared: dict[str, Tensor]) -> Any:
        n_rows, dtype = leaves[0].shape[0], self._dtype
        sources = [as_source(leaf, dtype) for leaf in leaves]
        sources += [Source(each.contiguous().view(1, -1)) for each in shared.values()]
        matrix = self._executable.run(sources, n_rows, 1, Reduction.NONE)
        results, typed = [], {dtype: matrix}
        for shape, strides, offset, kind in self._layout:
            if kind not in typed and not matrix.is_cpu:  # one launch for all results of a type
                typed[kind] = matrix.to(kind)
            view = typed.get(kind, matrix).as_strided((n_rows, *shape), strides, offset)
            results.append(view if kind in typed else view.to(kind))
        return self._join(results)
