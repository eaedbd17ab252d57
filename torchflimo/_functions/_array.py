"""A stand-in for NumPy's arrays and numbers, through which a function computes on tensors."""

import math
import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ._errors import InvalidDrawError, ObstacleError, is_library

# How each of NumPy's functions treats simulated values, by name. A method's name starts with a dot.
RULES: dict[str, Callable[..., Any]] = {}
_NUMPY_TYPES = {"b": np.dtype(bool), "i": np.dtype(np.int64), "f": np.dtype(np.float64)}
_SEQUENCES = (list, tuple)


class Batch:
    """One run on tensors. The function sees one simulation, and `vmap` may supply the others."""

    def __init__(self, r: Tensor, mapped: bool) -> None:
        """From the simulation's uniforms (n_draw,)."""
        self.dtype, self.device, self.used = r.dtype, r.device, 0
        self.failed: Tensor | None = None  # bool (), where real numbers would have raised
        self._numbers: dict[str, Tensor] = {}
        self._r, self._false = r, r[0] > 1 if mapped else None

    def take(self, shape: tuple[int, ...]) -> Tensor:
        """The next uniforms, which must not be overwritten."""
        start = self.used
        self.used += math.prod(shape)
        if self.used > len(self._r):
            raise ObstacleError("it draws more numbers on tensors than on real numbers")
        if not shape:
            return self._r[start]
        return (
            self._r[start : self.used].reshape(shape) if shape[1:] else self._r[start : self.used]
        )

    def fail_where(self, condition: Tensor) -> None:
        condition = condition.any() if condition.ndim else condition
        self.failed = condition if self.failed is None else self.failed | condition

    def writable(self, constant: Tensor) -> Tensor:
        """`vmap` lets simulated values be written only into a tensor that is batched already."""
        return constant if self._false is None else constant + self._false

    def constant(self, values: Any) -> Tensor:
        if type(values) in (float, int):
            if (key := float(values).hex()) not in self._numbers:
                self._numbers[key] = torch.full((), values, dtype=self.dtype, device=self.device)
            return self._numbers[key]
        values = np.asarray(values)
        if kind_of(values) == "b":
            return torch.from_numpy(values.copy()).to(self.device)
        return torch.from_numpy(values.astype(float, order="C")).to(self.device, self.dtype)


CURRENT: ContextVar[Batch] = ContextVar("batch")


class Array(np.lib.mixins.NDArrayOperatorsMixin):
    """Simulated values, which it never gives up; or a real array, until such values are written.

    Integers are held as floats, so that a failed count can be NaN. `kind` remembers NumPy's type:
    "b", "i" or "f". Without axes it stands for a number, and so never changes in place.
    """

    __slots__ = ("_known", "_origin", "_tensor", "kind")

    def __init__(self, tensor: Any, kind: str = "f") -> None:
        self._tensor, self.kind = tensor, kind
        self._known: np.ndarray | None = None
        # A view of a real array: that array, and how to take the view again once it is simulated.
        self._origin: tuple[Array, Callable[[], Array]] | None = None

    @classmethod
    def known(cls, values: np.ndarray) -> "Array":
        array = cls(None, values.dtype.kind)
        array._known = values
        return array

    @classmethod
    def of_tensor(cls, tensor: Tensor) -> "Array":
        if tensor.is_floating_point() or tensor.dtype == torch.bool:
            return cls(tensor, "f" if tensor.is_floating_point() else "b")
        return cls(tensor.to(CURRENT.get().dtype), "i")

    @property
    def simulated(self) -> bool:
        if self._origin is not None and self._origin[0].simulated:
            self._tensor, self._known, self._origin = self._origin[1]().tensor, None, None
        return self._known is None

    @property
    def tensor(self) -> Tensor:
        return self._tensor if self.simulated else CURRENT.get().constant(self._known)

    def writable(self) -> Tensor:
        """The tensor that holds this array from now on."""
        if self._origin is not None:
            self._origin[0].writable()
        if not self.simulated:
            self.kind = kind_of(self._known)
            self._tensor, self._known = CURRENT.get().writable(self.tensor), None
        return self._tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._tensor.shape) if self._known is None else self._known.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return _NUMPY_TYPES[self.kind] if self._known is None else self._known.dtype

    @property
    def T(self) -> Any:
        return self.transpose()

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        target = options.get("out", (None,))[0]
        if target is None or not is_simulated((args, target)):
            return apply(name, getattr(ufunc, method), args, options)
        del options["out"]
        result = apply(name, getattr(ufunc, method), args, options)
        if type(target) is not Array:
            raise ObstacleError(
                "it adds simulated values to an array that a library made", "Write x = x + y"
            )
        if not target.shape:
            return result
        target[...] = result
        return target

    def __array_function__(self, function: Any, _: Any, args: tuple, options: dict) -> Any:
        return apply(name_of(function), function, args, options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        method = getattr(np.ndarray, name)
        rule = f".{name}" if f".{name}" in RULES else name
        if callable(method):
            return lambda *args, **options: apply(rule, method, (self, *args), options)
        return apply(rule, method.__get__, (self,), {})

    def __getitem__(self, index: Any) -> Any:
        return apply(".getitem", np.ndarray.__getitem__, (self, index), {})

    def __setitem__(self, index: Any, value: Any) -> None:
        apply(".setitem", np.ndarray.__setitem__, (self, index, value), {})

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("A number has no length.")
        return self.shape[0]

    def __iter__(self) -> Any:
        return (self[position] for position in range(len(self)))

    def __round__(self, digits: int | None = None) -> "Array":
        return Array(self.round(digits or 0).tensor, "i" if digits is None else self.kind)

    def __format__(self, specification: str) -> str:
        return format(self.__array__(), specification)

    def __copy__(self) -> "Array":
        return self.copy()

    def __deepcopy__(self, _: dict) -> "Array":
        return self.copy()

    def __bool__(self) -> bool:
        if self.simulated:
            if is_library(sys._getframe(1).f_globals.get("__name__")):
                _escape()
            raise branching()
        return bool(self._known)

    def __index__(self) -> int:
        raise ObstacleError(
            "it uses a simulated value, or the context, as a length or as a position in a list",
            "Keep lengths fixed and mask what is spare, and index NumPy arrays in place of lists",
        )

    def __float__(self) -> float:
        return float(self.__array__())

    def __int__(self) -> int:
        return int(self.__array__())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self.simulated:
            _escape()
        return np.array(self._known, dtype) if copy else np.asarray(self._known, dtype)


def branching() -> ObstacleError:
    return ObstacleError(
        "it branches on a simulated value",
        "Compute both cases, and choose with np.where(condition, a, b) or torch.where",
    )


def _escape() -> NoReturn:
    raise ObstacleError(
        "it hands simulated values to code that needs real numbers",
        "Write that step with NumPy's own functions, such as a loop of fixed steps for an ODE",
    )


def name_of(function: Any) -> str:
    """The key in RULES. Other packages reuse NumPy's names for functions that differ."""
    name = getattr(function, "__name__", "")
    if isinstance(function, np.ufunc) or vars(np).get(name) is function:
        return name
    return ".".join([*str(getattr(function, "__module__", "")).split(".")[:2], name])


def apply(name: str, function: Callable, args: tuple, options: dict[str, Any]) -> Any:
    """NumPy's own function on real numbers, and its rule on simulated ones."""
    if is_simulated(args) or (options and is_simulated(list(options.values()))):
        if name not in RULES:
            raise ObstacleError(
                f"it calls {name.lstrip('.')} on simulated values",
                "Write that step with arithmetic, np.where and sums",
            )
        return RULES[name](*args, **options)
    result = function(*real(args), **{key: real(value) for key, value in options.items()})
    source = args[0] if args and type(args[0]) is Array else None
    return _wrapped(result, source, lambda: RULES[name](*args, **options))


def _wrapped(result: Any, source: Array | None, again: Callable[[], Any]) -> Any:
    """Arrays become stand-ins, since simulated values may be written into them later."""
    if type(result) in _SEQUENCES:
        return type(result)(
            _wrapped(each, source, lambda i=i: again()[i])  # type: ignore[misc]
            for i, each in enumerate(result)
        )
    if type(result) is not np.ndarray or not result.ndim or result.dtype.kind not in "biuf":
        return result
    if source is not None and result is source._known:
        return source
    array = Array.known(result)
    if source is not None and np.may_share_memory(result, source._known):
        array._origin = source, again
    return array


def is_simulated(value: Any) -> bool:
    """Whether it is a simulated value, or a list or tuple that holds one."""
    if type(value) is Array:
        return value.simulated
    return any(map(is_simulated, value)) if type(value) in _SEQUENCES else isinstance(value, Tensor)


def real(value: Any) -> Any:
    """With real arrays and classes in place of their stand-ins."""
    if type(value) is Array:
        return value if value.simulated else value._known
    if type(value) in _SEQUENCES:
        return type(value)(map(real, value))
    return getattr(value, "stands_for", value) if isinstance(value, type) else value


def kind_of(value: Any) -> str:
    """From an array, or from a type as `dtype=` takes it."""
    dtype = value.dtype if isinstance(value, np.ndarray) else np.dtype(real(value))
    if dtype.kind == "b" or (dtype.kind in "if" and dtype.itemsize >= 4):
        return dtype.kind
    raise ObstacleError(f"it computes in {dtype}", "Use float, int or bool")


def as_array(value: Any) -> Array:
    """From an array, a tensor, a number, or nested lists of them."""
    if type(value) is Array:
        return value if value.simulated else Array(value.tensor, kind_of(value._known))
    if isinstance(value, Tensor):
        return Array.of_tensor(value)
    if type(value) in (float, int):
        return Array(CURRENT.get().constant(value), "f" if type(value) is float else "i")
    if not is_simulated(value):
        values = np.asarray(real(value))
        return Array(CURRENT.get().constant(values), kind_of(values))
    tensors, kind = alike(value)
    return Array(torch.stack(tensors), kind)


def alike(values: Any) -> tuple[list[Tensor], str]:
    """Tensors of one type, and the kind that NumPy would promote the values to."""
    arrays = [as_array(value) for value in values]
    kind = max((array.kind for array in arrays), key="bif".index)
    return [array.tensor if kind == "b" else numbers(array) for array in arrays], kind


def numbers(value: Any) -> Tensor:
    """As floats."""
    array = as_array(value)
    return array.tensor.to(CURRENT.get().dtype) if array.kind == "b" else array.tensor


def truths(value: Any) -> Tensor:
    array = as_array(value)
    return array.tensor if array.kind == "b" else array.tensor != 0


def cast(value: Any, kind: str) -> Array:
    array = as_array(value)
    if kind == array.kind:
        return array
    if kind == "b":
        return Array(truths(array), kind)
    return Array(numbers(array).trunc() if array.kind == "f" else numbers(array), kind)


def reject(condition: Any, message: str) -> None:
    """Fail the simulation where the condition holds for any element, as NumPy does by raising."""
    if type(condition) is Array and condition.simulated:
        CURRENT.get().fail_where(condition.tensor)
    elif condition is not False and np.count_nonzero(condition):
        raise InvalidDrawError(message)
