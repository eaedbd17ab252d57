"""Running one of our own functions of each row's small tensors, such as a solver's step."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from ._backend import Reduction, Source
from ._fusion import record
from ._kernel import as_source
from ._loading import load_unflagged
from ._packed import Kind, Layout, Packed
from ._passes import narrow, optimise
from ._program import UntraceableError
from ._routines import to_program
from ._tracer import trace

_LARGEST_MATRIX = 64  # rows and columns; LAPACK factorises a larger one sooner than a kernel does
_fused: dict[tuple, "_RowKernel | None"] = {}


def run_fused(function: Callable, *arguments: Any, **shared: Tensor) -> Any:
    """function(*arguments, **shared) as one kernel, or eagerly if it cannot be traced.

    The arguments are tensors (B, ...), None, or tuples of tensors, and the result is a tuple of
    tensors; a named one comes back `Packed`. The keywords lack the axis B. The function must depend
    on nothing else, since it is traced only once for each set of shapes.
    """
    parts: list[Tensor | Packed] = []
    kinds: list[Kind] = []
    for argument in arguments:
        if isinstance(argument, Packed):
            parts.append(argument)
            kinds += argument.layout.kinds
        elif argument is not None:
            leaves = argument if isinstance(argument, tuple) else (argument,)
            parts += leaves
            kinds += [(leaf.shape[1:], leaf.dtype) for leaf in leaves]
    last = parts[-1]
    assert isinstance(last, Tensor), "the last argument tells the rows and the device"
    key = (function, last.device, *kinds)
    if key not in _fused and any(
        len(shape) > 1 and min(shape) > _LARGEST_MATRIX for shape, _ in kinds
    ):
        _fused[key] = None
    if key not in _fused and last.shape[0]:
        try:
            _fused[key] = _RowKernel(function, _unpacked(arguments), shared)
        except UntraceableError:
            _fused[key] = None
    if (kernel := _fused.get(key)) is None:
        return function(*_unpacked(arguments), **shared)
    return kernel(parts, shared, last.shape[0])


def _unpacked(arguments: tuple) -> tuple:
    return tuple(each.unpacked() if isinstance(each, Packed) else each for each in arguments)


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
        traced, results = trace(
            on_leaves, [each.cpu() for each in (*examples, *shared.values())], ours=True
        )
        like = next(each for each in examples if each.is_floating_point())
        if traced.calls:
            raise UntraceableError(traced.calls[0].obstacle)
        program = narrow(to_program(traced), traced.n_inputs)
        self.executable, self._dtype = load_unflagged(record(optimise(program)), like), like.dtype
        self._layout = Layout(results)

    def __call__(self, parts: list[Tensor | Packed], shared: dict[str, Tensor], n_rows: int) -> Any:
        sources = [
            part.source if isinstance(part, Packed) else as_source(part, self._dtype)
            for part in parts
        ]
        sources += [Source(each.contiguous().view(1, -1)) for each in shared.values()]
        matrix = self.executable.run(sources, n_rows, 1, Reduction.NONE)
        packed = Packed(self._layout, Source(matrix.squeeze(1)))
        return packed if self._layout.names else packed.unpacked()
