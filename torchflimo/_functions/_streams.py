"""The uniforms of one simulation on real numbers."""

import hashlib
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any

import numpy as np

from ._errors import ObstacleError, is_library

_FIRST_BLOCK, _LARGEST_BLOCK = 48, 4096  # single draws are made ahead, in growing blocks
_MOST_SINGLE_DRAWS = 10**7  # by one line: some seconds, after which a process counts as exploded


class _Line:
    """The stream of one line of code, which starts anew in each simulation that reaches it."""

    def __init__(self, name: str) -> None:
        self._name, self._key = name.encode(), bytearray()
        self._generator = np.random.Generator(np.random.PCG64(0))
        self._state: Any = self._generator.bit_generator.state
        self.draw: Callable[[], float] | None = None

    def generator(self, key: bytearray) -> np.random.Generator:
        if key is not self._key:
            digest = hashlib.blake2s(key + self._name).digest()
            state = self._state["state"]
            state["state"], state["inc"] = int.from_bytes(digest[:16]), int.from_bytes(digest[16:])
            state["inc"] |= 1
            self._generator.bit_generator.state = self._state
            self._key, self.draw = key, None
        return self._generator

    def singles(self, key: bytearray) -> Callable[[], float]:
        generator = self.generator(key)
        if self.draw is None:
            self.draw = itertools.chain.from_iterable(_blocks(generator)).__next__
        return self.draw


def _blocks(generator: np.random.Generator) -> Iterator[list[float]]:
    size, total = _FIRST_BLOCK, 0
    while total < _MOST_SINGLE_DRAWS:
        yield generator.random(size).tolist()
        size, total = min(2 * size, _LARGEST_BLOCK), total + size
    raise OverflowError(f"One line drew more than {_MOST_SINGLE_DRAWS:,} times in a simulation.")


class Streams:
    """Hands out given uniforms in order, as a batch does, or gives each line its own stream.

    In a simulation of events, a small step of a parameter changes how often each line draws. With
    a stream for each line, later draws keep their numbers, and so the landscape keeps its trend.

    Attributes:
        singles: the next uniform, by the call that draws. A call is known by the address of its
            instruction, `id(frame.f_code) + frame.f_lasti`, which is the quickest key to make.
        used: how many uniforms were drawn in order.
    """

    def __init__(self) -> None:
        self.singles: dict[int, Callable[[], float]] = {}
        self.used = 0
        self._key, self._given = bytearray(), None
        self._lines: dict[str, _Line] = {}
        self._sites: dict[int, tuple[_Line, CodeType]] = {}  # the code is kept for its address
        self._beyond = _Line("beyond the given uniforms")

    @property
    def in_order(self) -> bool:
        return self._given is not None

    def start(self, key: bytes, given: Any = None) -> None:
        """Begin a simulation. `given` is an array (n_draw,), or None for a stream a line."""
        self._key, self._given, self.used = bytearray(key), given, 0  # lines tell keys by identity
        self.singles.clear()

    def first_single(self, frame: FrameType) -> float:
        """A uniform for a call that `singles` does not hold."""
        if self._given is not None:
            draw = self._next_given
        elif is_library(frame.f_globals.get("__name__")):
            return self.uniforms(())
        else:
            draw = self._line(frame).singles(self._key)
        self.singles[id(frame.f_code) + frame.f_lasti] = draw
        return draw()

    def uniforms(self, shape: tuple[int, ...], frame: FrameType | None = None) -> Any:
        """An array of this shape, or a float. The frame that asks spares a search for it."""
        if self._given is None:
            line = self._line(_calling_frame(frame))
            return line.generator(self._key).random(shape) if shape else line.singles(self._key)()
        if not shape:
            return self._next_given()
        start, count = self.used, math.prod(shape)
        self.used += count
        given = self._given[start : self.used]
        if len(given) == count:
            return given.reshape(shape).copy()
        further = self._beyond.generator(self._key).random(count - len(given))
        return np.concatenate([given, further]).reshape(shape)

    def generator(self, law: str) -> np.random.Generator:
        """NumPy's own generator on the calling line's stream, for a law without a quantile."""
        return self._line(_calling_frame()).generator(self._key)

    def _next_given(self) -> float:
        given: Any = self._given
        self.used += 1
        if self.used <= len(given):
            return given.item(self.used - 1)
        return self._beyond.singles(self._key)()

    def _line(self, frame: FrameType) -> _Line:
        code = frame.f_code
        site = id(code) + frame.f_lasti
        if site not in self._sites:
            # The same in every process, and after lines are added above the function.
            name = f"{code.co_qualname}:{frame.f_lineno - code.co_firstlineno}"
            if name not in self._lines:
                self._lines[name] = _Line(name)
            self._sites[site] = self._lines[name], code
        return self._sites[site][0]


def _calling_frame(start: FrameType | None = None) -> FrameType:
    """The innermost frame that is the user's, or ours if a library's function is the model."""
    frame: Any = start or sys._getframe(2)
    while is_library(frame.f_globals.get("__name__")) and frame.f_code.co_name != "call_users":
        frame = frame.f_back
    return frame


def without_quantile(law: str) -> ObstacleError:
    return ObstacleError(
        f"it draws through {law}, which has no quantile function here",
        "Build the draw from laws that have one, or from uniforms",
    )
