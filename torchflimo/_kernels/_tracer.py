"""Following a PyTorch function, to record what it does to each number.

The function runs as usual, on real tensors. Each piece of memory that depends on the inputs has a
shadow that holds a node for each of its numbers, so views and writes in place need no rules of
their own. Tensors without a shadow are constants.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from .._routine import Routine
from .._steps import stepping_with
from ._along_axes import ALONG_AXES, look_up
from ._pointwise import POINTWISE, where
from ._recorder import Array, Record, Recorder, UntraceableError

_RULES: dict[str, Callable[..., Any]] = {
    **POINTWISE,
    **ALONG_AXES,
    **dict.fromkeys(("clone", "_to_copy"), lambda x, **_: x),
    **dict.fromkeys(("copy", "fill"), lambda target, source, *_: source),
    "zero": lambda target: 0,
}
_CASTS = ("copy", "fill", "_to_copy")
_ON_TRUTH = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "not", "xor")}
# These only move numbers, so they can run on the nodes themselves: the arguments that are moved.
_MOVES = {
    **dict.fromkeys(("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "take", "constant_pad_nd"), (0,)),
    **{"index_copy": (0, 3), "scatter": (0, 3), "index_put": (0, 2), "index_fill": (0, 3)},
}
_FACTORIES = ("zeros", "ones", "full", "empty", "empty_strided")
_SHAPE_ONLY = {*(f"new_{name}" for name in _FACTORIES), *(f"{name}_like" for name in _FACTORIES)}
# What follows from these, in Python or in a shape, could differ between simulations.
_READS = ("_local_scalar_dense", "equal", "allclose", "is_nonzero", "nonzero", "masked_select")
_ESCAPES = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "storage"}
_SEQUENCES = (list, tuple)
_FEWEST_REPEATED_STEPS = 4
_LIBRARIES = tuple(str(Path(file).parent) for file in (torch.__file__, Path(__file__).parent))


def trace(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], stops: bool = False
) -> tuple[Record, Sequence[Tensor]]:
    """The record of function(*examples), and what it returned. Inputs and outputs are flattened.

    The precision is that of the first floating-point example. `detach` ends a derivative only
    with `stops`: a landscape's slope is that of its values, however they were computed.
    """
    dtype = next(each.dtype for each in examples if each.is_floating_point())
    tracer = _Tracer(dtype, stops)
    with torch.inference_mode(False), torch.no_grad():
        inputs = [each.clone(memory_format=torch.contiguous_format) for each in examples]
        nodes = [tracer.recorder.inputs(each.shape) for each in inputs]
        for tensor, own in zip(inputs, nodes, strict=True):
            tracer.write(tensor, own)
        with stepping_with(tracer.run_steps), _Operators(tracer), _Functions(tracer):
            results = function(*inputs)
    if any((tracer.read(each).nodes != own).any() for each, own in zip(inputs, nodes, strict=True)):
        raise UntraceableError("it changes its inputs in place")
    outputs = [tracer.read(each).nodes.reshape(-1) for each in results]
    return tracer.recorder.finish(np.concatenate(outputs)), results


class _Tracer:
    def __init__(self, dtype: torch.dtype, stops: bool) -> None:
        self.recorder, self.dtype, self.stops = Recorder(), dtype, stops
        self.paused = False
        # By the memory's identity. The tensor is kept so that no other memory gets that identity.
        self._shadows: dict[int, tuple[np.ndarray, Tensor]] = {}

    def varies(self, value: Any) -> bool:
        """Whether a tensor, or one in a list, may depend on the inputs."""
        if isinstance(value, Tensor):
            return value.untyped_storage()._cdata in self._shadows
        return isinstance(value, _SEQUENCES) and any(map(self.varies, value))

    def read(self, tensor: Tensor) -> Array:
        shadow = self._shadows.get(tensor.untyped_storage()._cdata)
        if shadow is not None:
            return Array(self.recorder, _window(shadow[0], tensor))
        if not tensor.ndim:
            return Array(self.recorder, self.recorder.number(tensor.item()))
        return Array(self.recorder, self.recorder.constants(tensor.numpy(force=True)))

    def write(self, tensor: Tensor, nodes: np.ndarray, old: np.ndarray | None = None) -> None:
        """`old` holds the nodes of all the tensor's memory, if that has been constant so far."""
        memory = tensor.untyped_storage()
        if memory._cdata not in self._shadows:
            length = memory.nbytes() // tensor.element_size()
            if length == nodes.size == tensor.numel() and tensor.is_contiguous():
                self._shadows[memory._cdata] = nodes.astype(np.int64).reshape(-1), tensor
                return
            shadow = np.zeros(length, np.int64) if old is None else old
            self._shadows[memory._cdata] = shadow, tensor
        window = _window(self._shadows[memory._cdata][0], tensor)
        window[...] = nodes.reshape(window.shape) if nodes.size == window.size else nodes

    def operator(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        name, is_view, is_random = _describe(func)
        if is_random:
            raise UntraceableError(f"it draws random numbers of its own{_place()}")
        if is_view:
            if func is torch.ops.aten.view.dtype and self.varies(args):
                raise UntraceableError(f"it reads a tensor's bits as another type{_place()}")
            if self.stops and name == "detach" and self.varies(args):
                return self._holding(self.read(args[0]).to("stop").nodes, args[0])
            return func(*args, **kwargs)
        if name in _SHAPE_ONLY or not (self.varies(args) or self.varies([*kwargs.values()])):
            result = func(*args, **kwargs)
            return result.zero_() if "empty" in name else result  # so that traces repeat
        if name == "_is_all_true":  # torch.distributions checks arguments; a kernel gives NaN
            return args[0].new_ones(())
        if name in ("_linalg_check_errors", "_assert_async"):
            return None
        if name in _READS or name.lstrip("_").startswith("unique"):
            raise UntraceableError(f"it branches on simulated values, or selects by them{_place()}")
        return self._compute(func, name, args, kwargs)

    def _compute(self, func: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
        options = {key: value for key, value in kwargs.items() if key != "out"}
        target = args[0] if name.endswith("_") else kwargs.get("out")
        old = None
        if target is not None and not self.varies(target):
            length = target.untyped_storage().nbytes() // target.element_size()
            old = self.read(target.as_strided((length,), (1,), 0)).nodes
        name, why = name.rstrip("_"), ""
        try:
            found = self._follow(name, args, options)
        except (NotImplementedError, LookupError, TypeError, ValueError) as error:
            found, why = None, f" {error}" * isinstance(error, NotImplementedError)
        result = func(*args, **kwargs)
        tensors = result if isinstance(result, tuple | list) else (result,)
        found = found if isinstance(found, tuple) else (found,) * len(tensors)
        if not all(isinstance(each, Tensor) for each in tensors) or (
            target is None and _is_mutable(func)
        ):
            raise UntraceableError(f"it calls {name}{_place()}")
        for tensor, value in zip(tensors, found, strict=True):
            if value is None or not self._can_hold(tensor):
                typed = "" if value is None else f" in {tensor.dtype}"
                nodes = self.recorder.unknown(f"it calls {name}{why.rstrip()}{typed}{_place()}")
            else:
                nodes = self._typed(name, value, tensor.dtype).nodes
            self.write(tensor, nodes, old)
        return result

    def _follow(self, name: str, args: tuple, options: dict[str, Any]) -> Any:
        """The nodes of an operator's results."""
        if name in _MOVES:
            steering = [each for index, each in enumerate(args) if index not in _MOVES[name]]
            if not self.varies(steering):
                return self._move(name, args, options)
            if name in ("index", "index_put"):
                return self._index(*args)
        if name in _ON_TRUTH and args[0].dtype == torch.bool:
            name = _ON_TRUTH[name]
        if name == "nan_to_num":
            given, largest = (*args[1:], None, None, None), torch.finfo(args[0].dtype).max
            limits = (largest if given[1] is None else given[1], -largest)
            args = (args[0], given[0], limits[0], limits[1] if given[2] is None else given[2])
        if name not in _RULES:
            raise NotImplementedError
        if name in ALONG_AXES:
            axes = [each for each in args if isinstance(each, int | list)]
            self.recorder.sources[repr(axes)] = None
        return _RULES[name](
            *[self.read(each) if isinstance(each, Tensor) else each for each in args],
            **{
                key: self.read(each) if isinstance(each, Tensor) else each
                for key, each in options.items()
            },
        )

    def _move(self, name: str, args: tuple, options: dict[str, Any]) -> Array:
        def nodes(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [nodes(each) for each in value]
            if isinstance(value, Tensor):
                return torch.from_numpy(self.read(value).nodes.copy())
            return int(self.recorder.number(value))

        def on_host(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [on_host(each) for each in value]
            return value.cpu() if isinstance(value, Tensor) else value

        if options.get("reduce") or (name == "index_put" and any(args[3:])):
            raise NotImplementedError("to accumulate")
        moved = (0, 2) if name == "constant_pad_nd" else _MOVES[name]
        arguments = [(nodes if i in moved else on_host)(each) for i, each in enumerate(args)]
        return Array(self.recorder, getattr(torch.ops.aten, name)(*arguments, **options).numpy())

    def _index(self, x: Tensor, indices: Sequence[Any], *written: Any) -> Array:
        """x[..., index] for one index that varies, or x[mask] = a single number."""
        axis, index = len(indices) - 1, indices[-1]
        if any(each is not None for each in indices[:-1]):
            raise UntraceableError(f"it indexes several axes by simulated values{_place()}")
        trailing = (None,) * (x.ndim - axis - (index.ndim if index.dtype == torch.bool else 1))
        if index.dtype == torch.bool:
            if not written or written[0].ndim or any(written[1:]):
                raise UntraceableError(f"it selects by simulated values{_place()}")
            return where(self.read(index)[(..., *trailing)], self.read(written[0]), self.read(x))
        if written:
            raise NotImplementedError("at simulated positions")
        table = self.read(x).moved(axis, -1)[(*[slice(None)] * axis, *[None] * index.ndim)]
        return look_up(table, self.read(index)[(..., *trailing)])

    def _can_hold(self, tensor: Tensor) -> bool:
        fractional = tensor.is_floating_point() or tensor.is_complex()
        return not fractional or tensor.dtype in (self.dtype, torch.float32)

    def _typed(self, name: str, value: Array | float, dtype: torch.dtype) -> Array:
        """A result as its tensor's type would hold it."""
        if not isinstance(value, Array):
            value = Array(self.recorder, self.recorder.number(value))
        if dtype == self.dtype or name in _MOVES:
            return value
        if dtype == torch.bool:
            return value.to("ne", 0) if name in (*_CASTS, "add") else value
        if dtype.is_floating_point:
            return value.to("single")
        return value.to("trunc") if name in _CASTS else value

    def _holding(self, nodes: np.ndarray, like: Tensor) -> Tensor:
        """A new tensor with these nodes. Its own numbers are a harmless 1."""
        tensor = like.new_ones(nodes.shape)
        self.write(tensor, nodes)
        return tensor

    def routine(self, routine: Routine, tensors: Sequence[Tensor]) -> Tensor:
        self.recorder.routines[routine.name] = routine
        operands = [self.read(each) for each in tensors]
        unknown = [np.nan] * (routine.interpolation is not None)
        return self._holding(operands[0].apply(routine.name, *unknown, *operands).nodes, tensors[0])

    def opaque(self, function: Any, tensors: Sequence[Tensor]) -> Tensor:
        """One node for each element; the function's own trace takes its place later."""
        self.recorder.pieces[function.__name__] = function.traced
        nodes = self.recorder.emit(function.__name__, *[self.read(each).nodes for each in tensors])
        return self._holding(nodes, tensors[0])

    def run_steps(
        self, advance: Callable, first: Any, inputs: Sequence[Tensor], times: list[int]
    ) -> Any:
        """As `run_steps`, but the second step is traced for all the later ones. Else None."""
        n_steps = max(times)
        if n_steps < _FEWEST_REPEATED_STEPS:
            return None
        leaves, structure = tree_flatten(advance(first, [each[:, :, 0] for each in inputs]))
        with _Paused(self):
            series = [np.moveaxis(self.read(each).nodes, 2, 0) for each in inputs]
            given = [*(self.read(each).nodes for each in leaves), *(each[1] for each in series)]
            start = self.recorder.size
            entries = [self.recorder.emit("copy", each) for each in given]
            held = [self._holding(*pair) for pair in zip(entries, [*leaves, *inputs], strict=True)]
        state = advance(tree_unflatten(held[: len(leaves)], structure), held[len(leaves) :])
        with _Paused(self):
            later, earliest = tree_flatten(state)[0], tree_flatten(first)[0]
            kinds = [[(each.shape, each.dtype) for each in part] for part in (leaves, later)]
            if kinds[0] != kinds[1] or len(earliest) != len(leaves):
                return None
            exits = self.recorder.repeat(
                start,
                np.concatenate([each.reshape(-1) for each in entries]),
                np.concatenate([self.read(each).nodes.reshape(-1) for each in later]),
                np.concatenate([each[2:n_steps].reshape(n_steps - 2, -1) for each in series], 1),
            )
            kept, ends = [], np.cumsum([each.numel() for each in leaves])
            for index, part in enumerate(np.split(exits, ends[:-1], 1)):
                shape = given[index].shape
                zeroth = self.read(earliest[index]).nodes if 0 in times else given[index]
                opening = np.stack([np.broadcast_to(zeroth, shape), given[index]])
                path = np.concatenate([opening, part.reshape(-1, *shape)])[times]
                kept.append(self._holding(np.moveaxis(path, 0, 2), leaves[index]))
        return tree_unflatten(kept, structure)


class _Paused:
    """For the tracer's own use of tensors, in the middle of the traced function."""

    def __init__(self, tracer: _Tracer) -> None:
        self.tracer = tracer

    def __enter__(self) -> None:
        self.tracer.paused = True

    def __exit__(self, *exception: object) -> None:
        self.tracer.paused = False


class _Operators(TorchDispatchMode):
    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def _dispatch(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if self.tracer.paused:
            return func(*args, **(kwargs or {}))
        with _Paused(self.tracer):
            return self.tracer.operator(func, args, kwargs or {})


# Defined in the class, it would be wrapped so as to import torch.compile, which takes seconds.
_Operators.__torch_dispatch__ = _Operators._dispatch  # type: ignore[assignment]


class _Functions(TorchFunctionMode):
    """Sees what never reaches an operator: routines, and numbers that leave PyTorch."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracer = self.tracer
        if not tracer.paused:
            tracer.recorder.sources[sys._getframe(1).f_code] = None
            if isinstance(func, Routine):
                with _Paused(tracer):
                    return tracer.routine(func, args)
            if hasattr(func, "traced"):
                with _Paused(tracer):
                    return tracer.opaque(func, args) if tracer.varies(args) else func(*args)
            name = getattr(func, "__name__", "")
            # torch.tensor reads a list of tensors as numbers, and no operator shows it.
            listed = name in ("tensor", "as_tensor", "new_tensor") and isinstance(
                args[-1], list | tuple
            )
            if (name in _ESCAPES and tracer.varies(args[0])) or (
                listed and tracer.varies(args[-1])
            ):
                raise UntraceableError(f"it takes simulated values out of PyTorch{_place()}")
        return func(*args, **(kwargs or {}))


@functools.cache
def _describe(func: Any) -> tuple[str, bool, bool]:
    """An operator's name, whether it only makes a view, and whether it is random."""
    name = func._schema.name[len("aten::") :]
    is_view = func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags
    return name, is_view, torch.Tag.nondeterministic_seeded in func.tags


@functools.cache
def _is_mutable(func: Any) -> bool:
    return func._schema.is_mutable


def _window(shadow: np.ndarray, tensor: Tensor) -> np.ndarray:
    """The part of a shadow that a tensor views."""
    shape, start = tensor.shape, tensor.storage_offset()
    if tensor.is_contiguous():  # as an empty tensor is
        return shadow[start : start + shape.numel()].reshape(shape)
    return np.ndarray(shape, np.int64, shadow, 8 * start, [8 * each for each in tensor.stride()])


def _place() -> str:
    """The user's line that is being traced."""
    frame: Any = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    return "" if frame is None else f" ({frame.f_code.co_filename}, line {frame.f_lineno})"
