"""A private copy of a function and of all that it refers to, with stand-ins for some of it.

Nothing of the user's is patched, not even for a moment. Their functions, classes, objects and
containers are copied. Those of libraries are shared, unless a stand-in takes their place.
"""

import abc
import argparse
import builtins
import copy
import functools
import io
import itertools
from collections import deque
from collections.abc import Iterator
from types import (
    BuiltinMethodType,
    CellType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np
import torch

from .._devices import is_pandas
from ._bytecode import global_names
from ._errors import is_library
from ._stand_ins import RealStandIns
from ._watch import Watch, stateful

_ATOMS = frozenset((type(None), bool, int, float, complex, str, bytes, range, slice, np.float64))
_WITH_STAND_INS = ("numpy", "scipy", "torch", "pyro", "math", "random")
_PLAIN_OBJECTS = (SimpleNamespace, argparse.Namespace, torch.nn.Module)
_OF_THE_CLASS = ("__dict__", "__weakref__", "__slots__", "_abc_impl", "__abstractmethods__")
_CODE = (FunctionType, staticmethod, classmethod, property)
_HEAP_TYPE = 1 << 9  # the flag of a class that is written in Python


class PrivateCopy:
    """`met` lists the plain values and the code in it, which show when a function has changed."""

    def __init__(self, stand_ins: RealStandIns) -> None:
        self.stand_ins, self.watch = stand_ins, Watch()
        self.met: list[Any] = []
        self._made: dict[
            int, tuple[Any, Any]
        ] = {}  # with the original, so that its id stays its own
        self._scopes: dict[int, tuple[dict[str, Any], set[str]]] = {}
        self._builtins = vars(builtins) | stand_ins.builtins | {"__import__": self._import}

    def of(self, value: Any, name: str) -> Any:
        """What the copy sees in place of a value. `name` is for messages."""
        if type(value) in _ATOMS:
            self.met.append(value)
            return value
        if id(value) not in self._made:
            self._keep(value, self._copied(value, name))
        return self._made[id(value)][0]

    def _keep(self, value: Any, twin: Any) -> Any:
        """Before a copy is filled, since it may contain itself."""
        return self._made.setdefault(id(value), (twin, value))[0]

    def _copied(self, value: Any, name: str) -> Any:
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, MethodType | BuiltinMethodType) or _is_compiled_method(value):
            method = self._method(value, name)
            if method is not value:
                return method
        if (stand_in := self.stand_ins.find(value)) is not value:
            return stand_in
        if isinstance(value, FunctionType) and not is_library(value.__globals__.get("__name__")):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, np.ndarray | torch.Tensor) or is_pandas(value):
            return self._numbers(value, name)
        if isinstance(value, tuple | frozenset | list | deque | set | dict | bytearray):
            return self._container(value, name)
        if isinstance(value, functools.partial | staticmethod | classmethod | property):
            return self._wrapper(value, name)
        if self.of(type(value), name) is not type(value) or isinstance(value, _PLAIN_OBJECTS):
            return self._object(value, name)
        if isinstance(value, Iterator) and not isinstance(value, io.IOBase):
            return _Untouchable(name)
        if isinstance(value, np.random.SeedSequence):
            twin = copy.copy(value)
            self.watch.contents(f"`{name}`", lambda: [twin.n_children_spawned])
            return twin
        self.watch.search(f"`{name}`", value)
        return value

    def _import(self, *args: Any, **named: Any) -> Any:
        module = builtins.__import__(*args, **named)
        return self.of(module, module.__name__)

    def _module(self, module: ModuleType) -> Any:
        if is_library(module.__name__) and module.__name__.split(".")[0] not in _WITH_STAND_INS:
            return module
        return _Module(module, self)

    def _method(self, method: Any, name: str) -> Any:
        if method.__self__ is None or isinstance(method.__self__, ModuleType):
            return method
        owner = self.of(method.__self__, name)
        if isinstance(method, MethodType) and not is_library(method.__func__.__module__):
            return MethodType(self.of(method.__func__, name), owner)
        return method if owner is method.__self__ else getattr(owner, method.__name__, method)

    def _function(self, function: FunctionType) -> FunctionType:
        code, real = function.__code__, function.__globals__
        self.met.append(code)
        if id(real) not in self._scopes:
            self._scopes[id(real)] = {**real, "__builtins__": self._builtins}, set()
        scope, replaced = self._scopes[id(real)]
        old = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        new = {name: cell for name, cell in old.items() if id(cell) not in self._made}
        cells = tuple(self._keep(cell, CellType()) for cell in old.values())
        twin = self._keep(function, FunctionType(code, scope, function.__name__, None, cells))
        for name, cell in new.items():
            self._fill(self._made[id(cell)][0], cell, name)
        for name in sorted(global_names(code) - replaced):
            replaced.add(name)
            if name in real:
                scope[name] = self.of(real[name], name)
            self.watch.variable(name, scope)
        default = f"a default argument of {function.__name__}"
        twin.__defaults__ = self.of(function.__defaults__, default)
        twin.__kwdefaults__ = self.of(function.__kwdefaults__, default)
        self._attributes(vars(function), twin, function.__name__)
        return twin

    def _fill(self, cell: CellType, old: CellType, name: str) -> None:
        if old != CellType():  # a variable that has no value yet
            cell.cell_contents = self.of(old.cell_contents, name)
            self.watch.contents(f"`{name}`", lambda: [cell.cell_contents])

    def _attributes(self, attributes: dict[str, Any], twin: Any, name: str) -> None:
        vars(twin).update({key: self.of(each, f"{name}.{key}") for key, each in attributes.items()})
        self.watch.contents(f"an attribute of `{name}`", lambda: vars(twin).values())

    def _class(self, kind: type) -> type:
        in_python = all(base.__flags__ & _HEAP_TYPE for base in kind.__mro__[:-1])
        if is_library(kind.__module__) or not in_python or type(kind) not in (type, abc.ABCMeta):
            self._search_class(kind)
            return kind
        name = kind.__name__
        bases = tuple(self.of(base, base.__name__) for base in kind.__bases__)
        if id(kind) in self._made:  # a method of a base refers to it
            return self._made[id(kind)][0]
        generic = {key: vars(kind)[key] for key in ("__orig_bases__",) if key in vars(kind)}
        twin = self._keep(
            kind, abc.ABCMeta(name, bases, {"__module__": kind.__module__, **generic})
        )
        twin.register(kind)  # for its instances that a library's object holds
        for key, value in vars(kind).items():
            if key not in _OF_THE_CLASS and not isinstance(value, MemberDescriptorType):
                shared = key.startswith("__") and not isinstance(value, _CODE)
                setattr(twin, key, value if shared else self.of(value, f"{name}.{key}"))
        self.watch.contents(f"an attribute of the class `{name}`", lambda: _own_values(twin))
        return twin

    def _search_class(self, kind: type) -> None:
        if not is_library(kind.__module__):
            members = [dict(vars(base)) for base in kind.__mro__[:-1]]
            self.watch.search(f"`{kind.__name__}`", members)

    def _object(self, value: Any, name: str) -> Any:
        kind = self.of(type(value), name)
        new = SimpleNamespace.__new__ if isinstance(value, SimpleNamespace) else object.__new__
        twin = self._keep(value, new(kind))
        state = object.__getstate__(value)  # its dictionary, and its slots if it has any
        parts = state if isinstance(state, tuple) else (state,)
        self._attributes({k: v for part in parts for k, v in (part or {}).items()}, twin, name)
        return twin

    def _numbers(self, values: Any, name: str) -> Any:
        twin: Any
        if isinstance(values, torch.Tensor):
            with torch.inference_mode(False):  # in which a tensor does not count its changes
                twin = copy.deepcopy(values.detach())
        elif isinstance(values, np.ndarray) and values.dtype == object:
            twin = self._keep(values, values.copy())
            for index, each in np.ndenumerate(values):
                twin[index] = self.of(each, name)
            self.watch.contents(f"`{name}`", lambda: twin.flat)
            return twin
        else:
            twin = values.copy()
        self.watch.numbers(f"`{name}`", twin)
        return self.stand_ins.array(twin) if isinstance(twin, np.ndarray) else twin

    def _container(self, value: Any, name: str) -> Any:
        if isinstance(value, tuple | frozenset):
            items = [self.of(each, name) for each in value]
            if all(new is old for new, old in zip(items, value, strict=True)):
                return value
            base: Any = tuple if isinstance(value, tuple) else frozenset
            return base.__new__(type(value), items)
        twin = self._keep(value, copy.copy(value))
        twin.clear()
        if isinstance(value, dict):
            for key, each in value.items():
                twin[self.of(key, name)] = self.of(each, name)
            self.watch.contents(f"`{name}`", lambda: itertools.chain(twin, twin.values()))
        else:
            items = [self.of(each, name) for each in value]
            twin.update(items) if isinstance(twin, set) else twin.extend(items)
            self.watch.contents(f"`{name}`", lambda: twin)
        return twin

    def _wrapper(self, value: Any, name: str) -> Any:
        if isinstance(value, functools.partial):
            named = {key: self.of(each, key) for key, each in value.keywords.items()}
            return functools.partial(self.of(value.func, name), *self.of(value.args, name), **named)
        if isinstance(value, property):
            return property(*self.of((value.fget, value.fset, value.fdel), name))
        return type(value)(self.of(value.__func__, name))


def _own_values(kind: type) -> list[Any]:
    """Python itself adds caches such as `__slotnames__`."""
    return [value for key, value in vars(kind).items() if not key.startswith("__")]


def _is_compiled_method(value: Any) -> bool:
    """Such as np.random.normal, a method of NumPy's global generator."""
    return "cython" in type(value).__name__ and hasattr(value, "__self__")


class _Module(ModuleType):
    """Its members are copied as they are first used."""

    def __init__(self, module: ModuleType, copies: PrivateCopy) -> None:
        vars(self).update(__name__=module.__name__, _real=(module, copies))

    def __getattr__(self, name: str) -> Any:
        module, copies = self._real
        found = getattr(module, name)
        if not name.startswith("__"):
            vars(self)[name] = found = copies.of(found, f"{module.__name__}.{name}")
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        raise stateful(f"`{self.__name__}.{name}`")


class _Untouchable:
    """An iterator, which cannot be copied and changes by being read."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __iter__(self) -> Any:
        return self

    def __next__(self) -> Any:
        raise stateful(f"the iterator `{self._name}`")
