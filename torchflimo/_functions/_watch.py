"""Noticing state that outlives a call, and randomness that is not ours."""

import gc
import operator
import os
import pickle
import random
import sys
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

from .._devices import is_pandas
from ._bytecode import global_names
from ._errors import RefusalError, is_library, users_line
from ._torch_mode import NOISE

_MOST_SEARCHED = 500  # objects inside a library's object, among which generators are looked for
_ABSENT = object()
_GENERATORS = (
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
    random.Random,
    torch.Generator,
)
SUPPLY = (
    "Give the function an argument `rng`, and draw from that, or pass it on as random_state=rng or "
    "seed=rng"
)


def stateful(name: str) -> RefusalError:
    return RefusalError(
        f"The function changes {name}, which outlives the call, so one simulation could depend on "
        "those before it. Create it inside the function, or change only a copy."
    )


class Shared(NamedTuple):
    """A generator that the function could reach, and that has no stand-in there."""

    name: str
    generator: Any

    def state(self) -> Any:
        """Equal to an earlier one unless it has drawn since."""
        generator = self.generator
        if isinstance(generator, torch.Generator):
            return generator.get_state().numpy().tobytes()
        if isinstance(generator, random.Random):
            return None if isinstance(generator, random.SystemRandom) else generator.getstate()
        if isinstance(generator, np.random.RandomState):
            return pickle.dumps(generator.get_state(legacy=False))
        return pickle.dumps(getattr(generator, "bit_generator", generator).state)

    def refusal(self, state: Any) -> RefusalError:
        """It also puts the generator back in this state."""
        generator = self.generator
        if isinstance(generator, torch.Generator):
            generator.set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))
        elif isinstance(generator, random.Random):
            generator.setstate(state)
        elif isinstance(generator, np.random.RandomState):
            generator.set_state(pickle.loads(state))
        else:
            getattr(generator, "bit_generator", generator).state = pickle.loads(state)
        return RefusalError(
            f"The function draws from {self.name}, through code that cannot be given fixed "
            f"uniforms. {SUPPLY}."
        )


class Watch:
    """The private copies of what a function could change, and the generators that it shares."""

    def __init__(self) -> None:
        self._checks: list[tuple[str, Callable[[], bool]]] = []
        self.shared = [
            Shared("NumPy's global generator", np.random.get_state.__self__),  # type: ignore[attr-defined]
            Shared("the generator of the random module", random.getstate.__self__),  # type: ignore[attr-defined]
            Shared("PyTorch's global generator", torch.default_generator),
            Shared("a torch.Generator made outside it", NOISE),
        ]

    def contents(self, name: str, read: Callable[[], Any]) -> None:
        """`read` gives the objects in a container."""
        kept = list(read())

        def same() -> bool:
            now = list(read())
            return len(now) == len(kept) and all(map(operator.is_, now, kept))

        self._checks.append((name, same))

    def variable(self, name: str, scope: dict[str, Any]) -> None:
        kept = scope.get(name, _ABSENT)
        self._checks.append((f"`{name}`", lambda: scope.get(name, _ABSENT) is kept))

    def numbers(self, name: str, values: Any) -> None:
        """Of an array, a tensor or a table."""
        kept = _digest(values)
        self._checks.append((name, lambda: _digest(values) == kept))

    def search(self, name: str, shared: Any) -> None:
        """Look for generators in an object that is not copied."""
        queue, seen = deque([shared]), {id(shared)}
        while queue and len(seen) < _MOST_SEARCHED:
            value = queue.popleft()
            if isinstance(value, _GENERATORS):
                if not any(value is each.generator for each in self.shared):
                    self.shared.append(Shared(f"a generator in {name}", value))
                continue
            inner = _inside(value)[:_MOST_SEARCHED]
            queue.extend(each for each in inner if id(each) not in seen)
            seen.update(map(id, inner))

    def refuse_changes(self) -> None:
        for name, same in self._checks:
            if not same():
                raise stateful(name)


def _inside(value: Any) -> list[Any]:
    if isinstance(value, ModuleType | type | random.SystemRandom):
        return []
    if not isinstance(value, FunctionType):
        return gc.get_referents(value)
    if is_library(value.__module__):
        return list(value.__closure__ or ())
    named = [value.__globals__.get(name) for name in global_names(value.__code__)]
    return [*named, value.__closure__, value.__defaults__]


def _digest(values: Any) -> Any:
    if isinstance(values, torch.Tensor):
        return values._version
    if is_pandas(values):
        return int(sys.modules["pandas"].util.hash_pandas_object(values).sum()), values.shape
    return zlib.crc32(np.ascontiguousarray(values).view(np.uint8).data), values.shape


@contextmanager
def no_entropy() -> Iterator[None]:
    """Refuse a function that asks the system for randomness, or seeds a generator by the clock.

    Such a generator is new in every call, so no state shows it. It slows a call, so watch one.
    """
    found: list[str] = []
    clock_read = False

    def profile(frame: FrameType, event: str, callee: Any) -> None:
        nonlocal clock_read
        if event == "c_call":
            users = not is_library(frame.f_globals.get("__name__"))
            clock_read |= users and callee in (time.time, time.time_ns, os.getpid)
            if callee is os.urandom and (users or frame.f_globals["__name__"] == "random"):
                found.append(f"takes randomness from the system{users_line()}")
        elif event == "call" and clock_read and frame.f_code.co_name == "fixed_design":
            found.append(f"seeds a generator after reading the clock{users_line()}")

    if sys.getprofile() is not None:  # the user's own profiler
        yield
        return
    sys.setprofile(profile)
    try:
        yield
    finally:
        sys.setprofile(None)
    if found:
        raise RefusalError(f"The function {found[0]}. {SUPPLY}.")


def alone() -> bool:
    """Whether no other thread can have drawn from a shared generator."""
    return threading.active_count() == 1
