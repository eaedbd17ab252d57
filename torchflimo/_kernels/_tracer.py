"""Following a PyTorch function, which runs as usual on real tensors, to record each number."""

import functools
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from .._routine import Routine
from .._steps import stepping_with
from .._warnings import is_users, user_line
from ._arrays import Foreign
from ._complex import Complex
from ._foreign import ForeignCall
from ._indexing import one_hot
from ._program import UntraceableError
from ._purity import snapshot
from ._recorder import Record, Recorder
from ._rules import CASTS, MOVES, follow, typed
from ._selections import Selections
from ._shadows import Shadows
from ._shared_shapes import by_shared_shapes
from ._symbolic import Array

_FACTORIES = ("zeros", "ones", "full", "empty", "empty_strided")
_SHAPE_ONLY = {*(f"new_{name}" for name in _FACTORIES), *(f"{name}_like" for name in _FACTORIES)}
# What follows from these, in Python or in a shape, could differ between simulations.
_READS = ("_local_scalar_dense", "equal", "allclose", "is_nonzero", "nonzero", "masked_select")
ESCAPES = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "storage"}
_UNDECLARED_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes")
_GROWING = ("mul", "pow", "prod", "cumprod", "lshift", "bitwise_left_shift")
_LARGE_INTEGER = 2**20  # the traced row's may be a sixteenth of another's, and still fit a float32
FEWEST_REPEATED_STEPS = 4


@dataclass(frozen=True)
class _Way:
    double: bool  # or the kernel computes in single precision
    ours: bool
    loops: bool
    unrolled: bool = False  # every step of `run_steps` is traced


class _Again(BaseException):
    """The trace must start again in another way. No handler of the user's should catch it."""

    def __init__(self, way: _Way) -> None:
        self.way = way


def trace(
    function: Callable[..., Sequence[Tensor]],
    examples: Sequence[Tensor],
    ours: bool = False,
    loops: bool = True,
) -> tuple[Record, Sequence[Tensor]]:
    """The record of function(*examples), and what it returned. Inputs and outputs are flattened.

    The precision is that of the first floating-point example, or double if the function needs it.
    A function of `ours` has no checks of indices, and only there does `detach` end a derivative:
    a landscape's slope is that of its values, however they were computed. Without `loops`, all
    the nodes are single numbers.
    """
    dtype = next(each.dtype for each in examples if each.is_floating_point())
    way = _Way(dtype == torch.float64, ours, loops)
    while True:
        try:
            return _Tracer(way).run(function, examples)
        except _Again as again:
            way = again.way


class _Tracer:
    def __init__(self, way: _Way) -> None:
        self.way, self.recorder = way, Recorder(way.loops, checks=not way.ours)
        self.dtype = torch.float64 if way.double else torch.float32
        self.shadows = Shadows(self.recorder)
        self.selections = Selections(self.shadows)
        self.varies, self.read = self.shadows.varies, self.shadows.read
        self.paused = self._decomposing = self._large_integers = False

    def run(self, function: Callable, examples: Sequence[Tensor]) -> tuple[Record, Any]:
        with torch.inference_mode(False), torch.no_grad():
            inputs = [each.clone(memory_format=torch.contiguous_format) for each in examples]
            self._large_integers = not self.way.double and any(map(is_large_integer, inputs))
            given = [self.recorder.inputs(each.shape) for each in inputs]
            for tensor, ids in zip(inputs, given, strict=True):
                self.shadows.write(tensor, Array(self.recorder, ids))
            with stepping_with(self.run_steps), Operators(self), _Functions(self):
                results = function(*inputs)
        if self._changed(inputs, given):
            raise UntraceableError("it changes its inputs in place")
        self.selections.refuse(results)
        outputs = [self.read(each).ids for each in results]
        return self.recorder.finish(outputs, self.way.double), results

    def _changed(self, tensors: Sequence[Tensor], before: Sequence[np.ndarray]) -> bool:
        pairs = zip(tensors, before, strict=True)
        return any(not np.array_equal(self.read(each).ids, ids) for each, ids in pairs)

    def operator(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        kind = describe(func)
        name = kind.name
        if kind.is_random:
            raise UntraceableError(f"it draws random numbers of its own{user_line()}")
        if self.selections.may_concern(name) and (
            done := self.selections.follow(name, args, kwargs)
        ):
            return done[0]
        if kind.is_view:
            if func is torch.ops.aten.view.dtype and self.varies(args):
                raise UntraceableError(f"it reads a tensor's bits as another type{user_line()}")
            if self.way.ours and name == "detach" and self.varies(args):
                return self._holding(self.read(args[0]).to("stop"), args[0])
            return func(*args, **kwargs)
        if name in _SHAPE_ONLY or not (self.varies(args) or self.varies([*kwargs.values()])):
            result = func(*args, **kwargs)
            result = result.zero_() if "empty" in name else result  # so that traces repeat
        elif name == "_is_all_true":  # torch.distributions checks arguments; a kernel gives NaN
            return args[0].new_ones(())
        elif name in ("_linalg_check_errors", "_assert_async"):
            return None
        elif name in _READS or name.lstrip("_").startswith("unique"):
            raise UntraceableError(
                f"it branches on simulated values, or selects by them{user_line()}"
            )
        else:
            result = self._compute(func, kind, args, kwargs)
        self.selections.pass_on(args, result)
        return result

    def _compute(self, func: Any, kind: "_Kind", args: tuple, kwargs: dict[str, Any]) -> Any:
        name, why = kind.name, ""
        options = {key: value for key, value in kwargs.items() if key != "out"}
        target = args[0] if kind.in_place else kwargs.get("out")
        if kind.is_mutable and not isinstance(target, Tensor):
            raise UntraceableError(f"it calls {name}{user_line()}")
        try:
            found = follow(self.shadows, name, args, options)
        except (NotImplementedError, LookupError, TypeError, ValueError) as error:
            why = f" {error}".rstrip() * isinstance(error, NotImplementedError)
            found = None if kind.is_mutable else self._decomposed(func, args, kwargs)
        if target is not None:
            self.shadows.start_changing(target)
        result = func(*args, **kwargs)
        tensors = result if isinstance(result, tuple | list) else (result,)
        if not all(isinstance(each, Tensor) for each in tensors):
            raise UntraceableError(f"it calls {name}{user_line()}")
        if not self.way.double and not self.way.ours and self._needs_double(name, args, tensors):
            raise _Again(replace(self.way, double=True))
        found = found if isinstance(found, tuple) else (found,) * len(tensors)
        source = args[1] if name in ("copy", "fill") else args[0]
        from_float = isinstance(source, float) or (
            isinstance(source, Tensor) and source.is_floating_point()
        )
        values = [self._typed(*pair, name, from_float) for pair in zip(found, tensors, strict=True)]
        if any(each is None for each in values):
            if self._decomposing and values[0] is None:
                raise NotImplementedError
            values = self._foreign(
                func, f"it calls {name}{why}{user_line()}", args, kwargs, tensors, values
            )
        for tensor, value in zip(tensors, values, strict=True):
            self.shadows.write(tensor, value)
        return result

    def _decomposed(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> tuple | None:
        """The results by PyTorch's own account of the operator in simpler ones, if it has one."""
        from torch._decomp import decomposition_table

        if func not in decomposition_table:
            return None
        outer, self._decomposing, self.paused = self._decomposing, True, False
        try:
            with Operators(self):
                results = tree_leaves(decomposition_table[func](*args, **kwargs))
        except (NotImplementedError, UntraceableError, RuntimeError):
            return None
        finally:
            self._decomposing, self.paused = outer, True
        return (
            tuple(map(self.read, results))
            if all(isinstance(each, Tensor) for each in results)
            else None
        )

    def _foreign(
        self,
        func: Any,
        obstacle: str,
        args: tuple,
        kwargs: dict,
        results: Sequence[Tensor],
        values: list,
    ) -> list:
        """Nodes for the results that are None. They stop nothing unless an output needs them."""
        recorder = self.recorder
        if torch.Tag.dynamic_output_shape in func.tags:
            raise UntraceableError(obstacle)
        call = ForeignCall.of(func, obstacle, args, kwargs, self.varies, results)
        call = call._replace(callable=call.callable and recorder.loop is None)
        operands = [
            line
            for value in map(self.read, call.examples)
            for part in ([value.real, value.imag] if isinstance(value, Complex) else [value])
            for line in recorder.nodes(part.ids)
        ]
        recorder.calls.append(call)

        def node(index: int, tensor: Tensor) -> Array | Complex:
            operation = Foreign(len(recorder.calls) - 1, index, tensor.numel())
            array = Array(recorder, recorder.array(tensor.shape, operation, *operands))
            return Complex(array, array) if tensor.is_complex() else array

        return [value or node(index, results[index]) for index, value in enumerate(values)]

    def _needs_double(self, name: str, args: tuple, results: Sequence[Tensor]) -> bool:
        """For doubles, and for integers that a float32 might round."""
        if any(each.dtype in (torch.float64, torch.complex128) for each in results):
            return True
        tensors = [each for each in args if isinstance(each, Tensor)]
        if name in CASTS or name in MOVES or not all(map(_is_wide_integer, tensors)):
            return False
        constants = [each for each in args if not self.varies(each)]
        return self._large_integers or name in _GROWING or any(map(is_large_integer, constants))

    def _typed(self, value: Any, tensor: Tensor, name: str, from_float: bool) -> Any:
        """A result as its tensor would hold it, or None if a kernel cannot."""
        dtype = tensor.dtype
        if isinstance(value, Complex):
            if not dtype.is_complex:
                return self._typed(value.real, tensor, name, True)
            narrower = dtype.to_real() != self.dtype
            return value.each(lambda part: part.to("single")) if narrower else value
        if value is None or dtype.is_complex or (dtype.is_floating_point and dtype.itemsize < 4):
            return None
        if not isinstance(value, Array):
            value = Array(self.recorder, self.recorder.number(value))
        return value if dtype == self.dtype else typed(value, dtype, name, from_float)

    def _holding(self, value: Array, like: Tensor) -> Tensor:
        """A new tensor with these ids. Its own numbers are a harmless 1."""
        tensor = like.new_ones(value.shape)
        self.shadows.write(tensor, value)
        return tensor

    def elementwise(
        self, name: str, tensors: Sequence[Tensor], *first: float, interpolated: bool = False
    ) -> Tensor:
        """A routine, or a function whose own trace takes its place later."""
        draws, *others = map(self.read, tensors)
        value = by_shared_shapes(name, draws, others) if interpolated else None
        result = self._holding(value or draws.apply(name, *first, draws, *others), tensors[0])
        self.selections.check(tensors)
        self.selections.pass_on(tensors, result)
        return result

    def one_hot(self, tensor: Tensor, num_classes: int = -1) -> Tensor:
        if num_classes < 0:
            raise UntraceableError(f"it calls one_hot without num_classes{user_line()}")
        self.selections.refuse([tensor])
        return self._holding(one_hot(self.read(tensor), num_classes), tensor)

    def run_steps(
        self, advance: Callable, first: Any, inputs: Sequence[Tensor], times: list[int]
    ) -> Any:
        """As `run_steps`, but the second step is traced for all the later ones. Else None.

        That is sound only if the step leaves everything outside its state as it was.
        """
        n_steps = max(times)
        if n_steps < FEWEST_REPEATED_STEPS or self.way.unrolled or self.recorder.loop:
            return None
        with Paused(self):
            starts = [self.read(each) for each in tree_leaves(first)]
            starts = [each.ids.copy() if isinstance(each, Array) else None for each in starts]
        leaves, structure = tree_flatten(advance(first, [each[:, :, 0] for each in inputs]))
        first_kinds = kinds(leaves)
        if (
            len(starts) != len(leaves)
            or None in kinds([*leaves, *inputs])
            or any(each is None for each in starts)
        ):
            raise _Again(replace(self.way, unrolled=True))

        def step(state: list[np.ndarray], now: list[np.ndarray]) -> list[np.ndarray]:
            held = [
                each.clone(memory_format=torch.contiguous_format)
                for each in (*leaves, *(each[:, :, 1] for each in inputs))
            ]
            for tensor, ids in zip(held, state + now, strict=True):
                self.shadows.write(tensor, Array(self.recorder, ids))
            before, self.paused = snapshot(advance), False
            later = tree_leaves(
                advance(tree_unflatten(held[: len(state)], structure), held[len(state) :])
            )
            self.paused = True
            if (
                snapshot(advance) != before
                or kinds(later) != first_kinds
                or self._changed(held[len(state) :], now)
            ):
                raise _Again(replace(self.way, unrolled=True))
            self.selections.refuse(later)
            return [self.read(each).ids for each in later]

        with Paused(self):
            openings = [
                np.stack(
                    np.broadcast_arrays(
                        start[(..., *[None] * (leaf.ndim - start.ndim))], self.read(leaf).ids
                    )
                )
                for start, leaf in zip(starts, leaves, strict=True)
            ]
            feeds = [np.moveaxis(self.read(each).ids, 2, 0)[1:n_steps] for each in inputs]
            paths = self.recorder.recur(openings, feeds, step)
            consecutive = times == list(range(times[0], n_steps + 1))
            kept = [path[slice(times[0], None) if consecutive else times] for path in paths]
            held = [
                self._holding(Array(self.recorder, np.moveaxis(path, 0, 2)), leaf)
                for path, leaf in zip(kept, leaves, strict=True)
            ]
        return tree_unflatten(held, structure)


def kinds(values: Sequence[Any]) -> list[Any]:
    """Each one's shape and type, or None for what a loop cannot carry."""
    return [
        (each.shape, each.dtype) if isinstance(each, Tensor) and not each.is_complex() else None
        for each in values
    ]


def _is_wide_integer(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.int32, torch.int64)


def is_large_integer(value: Any) -> bool:
    if isinstance(value, Tensor):
        return _is_wide_integer(value) and bool((value.cpu().abs() > _LARGE_INTEGER).any())
    return isinstance(value, int) and abs(value) > _LARGE_INTEGER


class Paused:
    """For the tracer's own use of tensors, in the middle of the traced function."""

    def __init__(self, tracer: Any) -> None:
        self.tracer = tracer

    def __enter__(self) -> None:
        self.tracer.paused = True

    def __exit__(self, *exception: object) -> None:
        self.tracer.paused = False


class Operators(TorchDispatchMode):
    def __init__(self, tracer: Any) -> None:
        super().__init__()
        self.tracer = tracer

    def _dispatch(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if self.tracer.paused:
            return func(*args, **(kwargs or {}))
        with Paused(self.tracer):
            return self.tracer.operator(func, args, kwargs or {})


# Defined in the class, it would be wrapped so as to import torch.compile, which takes seconds.
Operators.__torch_dispatch__ = Operators._dispatch  # type: ignore[assignment]


class _Functions(TorchFunctionMode):
    """Sees what never reaches an operator: routines, and numbers that leave PyTorch."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracer, kwargs = self.tracer, kwargs or {}
        if tracer.paused:
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        if isinstance(func, Routine):
            tracer.recorder.routines[func.name] = func
            with Paused(tracer):
                return tracer.elementwise(
                    func.name, args, *[np.nan] * (func.interpolation is not None)
                )
        if hasattr(func, "traced"):
            tracer.recorder.pieces[name] = func.traced
            with Paused(tracer):
                if not tracer.varies(args):
                    return func(*args)
                return tracer.elementwise(name, args, interpolated=func.interpolated)
        if name == "one_hot" and tracer.varies(args):
            with Paused(tracer):
                return tracer.one_hot(*args, **kwargs)
        # torch.tensor reads a list of tensors as numbers, and no operator shows it.
        listed = (
            name in ("tensor", "as_tensor", "new_tensor")
            and args
            and isinstance(args[-1], list | tuple)
        )
        if (name in ESCAPES and tracer.varies(args[0])) or (listed and tracer.varies(args[-1])):
            raise UntraceableError(f"it takes simulated values out of PyTorch{user_line()}")
        if tracer.selections.is_measured_by(func) and is_users(sys._getframe(1)):
            tracer.selections.refuse(args)
        return func(*args, **kwargs)


class _Kind(NamedTuple):
    name: str  # of the rule, which also serves the operator's form that works in place
    in_place: bool
    is_mutable: bool
    is_view: bool
    is_random: bool


@functools.cache
def describe(func: Any) -> _Kind:
    name, mutable = func._schema.name.partition("::")[2], func._schema.is_mutable
    is_view = func.is_view or name in _UNDECLARED_VIEWS or torch.Tag.inplace_view in func.tags
    in_place = mutable and name.endswith("_")
    if name.startswith("__"):  # Python's shifts
        name = name.strip("_").removeprefix("i")
    name = name.rstrip("_").replace("_unsafe_index", "index")
    return _Kind(name, in_place, mutable, is_view, torch.Tag.nondeterministic_seeded in func.tags)
