"""Whether a function keeps state in Python, such as a counter, a list or an iterator."""

import gc
import sys
from collections.abc import Hashable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

_LIBRARIES = {"torch", "torchflimo", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
_ATOMS = (int, float, complex, str, bytes, type(None), np.generic, CodeType, range, slice)


def snapshot(function: Any) -> list[Any]:
    """All that a call could change and a later one see. Two are equal only if nothing has changed.

    An iterator may hide its place, so no snapshot with one equals another.
    """
    found: list[Any] = []
    names: set[str] = set()  # in the user's code, through which it reaches modules and classes
    namespaces: list[Any] = []
    seen: dict[Hashable, Any] = {}
    pending = [function]
    while pending:
        value = pending.pop()
        if isinstance(value, _ATOMS):
            found.append(value if value == value else "nan")
        elif id(value) not in seen:
            seen[id(value)] = value
            found.append((_Same(value), _contents(value)))
            pending += _reached(value, names, namespaces)
        else:
            found.append(_Same(value))
        if not pending:
            named = ((space, name) for space in namespaces for name in sorted(names & space.keys()))
            new = [(space, name) for space, name in named if (id(space), name) not in seen]
            seen.update({(id(space), name): None for space, name in new})
            pending = [space[name] for space, name in new]
    return found


class _Same:
    """Equal by identity. It keeps its object alive, so that no other can take that identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _contents(value: Any) -> Hashable:
    """What can change in an object without changing what it refers to."""
    if isinstance(value, Tensor):
        return None if value.is_inference() else value._version
    if isinstance(value, np.ndarray | bytearray):
        return value.tobytes() if isinstance(value, np.ndarray) else bytes(value)
    return object() if isinstance(value, Iterator) else None


def _reached(value: Any, names: set[str], namespaces: list[Any]) -> list[Any]:
    if isinstance(value, Tensor | np.ndarray):
        return []
    if isinstance(value, FunctionType):
        if _is_users(value.__module__):
            names.update(_names(value.__code__))
            namespaces.append(value.__globals__)
        return [value.__closure__, value.__defaults__, value.__kwdefaults__, value.__dict__]
    if isinstance(value, ModuleType):
        namespaces += [vars(value)] if _is_users(value.__name__) else []
        return []
    if isinstance(value, type):
        namespaces += [vars(each) for each in value.__mro__ if _is_users(each.__module__)]
        names.update(("__call__", "forward"))
        return []
    if isinstance(value, dict):
        return [*value, *value.values()]
    return gc.get_referents(value)


def _is_users(module: Any) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
