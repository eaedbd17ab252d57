"""The nodes of a program that give it arrays, loops and reductions.

A node holds a flat array. An operation of the table works element by element, and an operand that
is a single number serves all elements. Only the nodes here move numbers from place to place.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np

# The results of combining nothing. Adding to -0 changes no number.
IDENTITIES = {"add": -0.0, "mul": 1.0, "max": -math.inf, "min": math.inf, "logaddexp": -math.inf}


@dataclass(frozen=True, slots=True)
class Loop:
    """Steps that follow each other. A node that differs between them is inside the loop."""

    number: int
    count: int


@dataclass(frozen=True, slots=True)
class Access:
    """Element i of this shape lies at offset + i . strides, plus step times the time."""

    shape: tuple[int, ...] = ()
    strides: tuple[int, ...] = ()
    offset: int = 0
    step: int = 0
    loop: Loop | None = None

    @classmethod
    def of(cls, shape: Sequence[int], strides: Sequence[int], *place: Any) -> Self:
        """With as few axes as give the same order."""
        axes: list[tuple[int, int]] = []
        for length, stride in zip(shape, strides, strict=True):
            if axes and axes[-1][1] == length * stride and length > 1:
                axes[-1] = (axes[-1][0] * length, stride)
            elif length > 1:
                axes.append((length, stride))
        return cls(tuple(each[0] for each in axes), tuple(each[1] for each in axes), *place)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cuts(self) -> frozenset[int]:
        """The numbers of elements after which an axis starts again."""
        return frozenset(math.prod(self.shape[axis:]) for axis in range(1, len(self.shape)))

    def over(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The strides in a shape of the same size that has all of its cuts."""
        return _refined(self.shape, self.strides, shape) if self.shape else (0,) * len(shape)


def contiguous(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def shape_of(size: int, cuts: Iterable[int]) -> tuple[int, ...] | None:
    """The shape with these cuts, or None if one does not divide the next."""
    sizes = sorted({size, 1, *cuts}, reverse=True)
    pairs = list(pairwise(sizes))
    return None if any(a % b for a, b in pairs) else tuple(a // b for a, b in pairs)


@functools.lru_cache(maxsize=1024)
def _refined(
    shape: tuple[int, ...], strides: tuple[int, ...], finer: tuple[int, ...]
) -> tuple[int, ...]:
    axes = list(zip(contiguous(shape), strides, strict=True))
    return tuple(
        next(stride * (inner // own) for own, stride in axes if own <= inner)
        for inner in contiguous(finer)
    )


@dataclass(frozen=True, slots=True)
class Inputs:
    """Consecutive inputs of the program."""

    start: int
    size: int


@dataclass(frozen=True, slots=True)
class Table:
    """Constants. No code depends on them, so a network's new weights compile nothing."""

    digest: bytes
    size: int
    values: np.ndarray = field(compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Load:
    """(array): some of its elements."""

    access: Access


@dataclass(frozen=True, slots=True)
class Gather:
    """(array, index): its elements at these places. Back ends keep a place inside the array."""


@dataclass(frozen=True, slots=True)
class Write:
    """Its operand's elements go where `access` says, or with `indexed` where a second one says."""

    access: Access
    indexed: bool = False


@dataclass(frozen=True, slots=True)
class Memory:
    """(the operands of each write): a new array. It joins, reduces, scatters and keeps states.

    Attributes:
        combine: the operation that merges all that is written to one place. Only "add" has a
            derivative. None if each place is written once.
        history_of: the loop whose states it holds, for every time. The loop ends here.
    """

    size: int
    writes: tuple[Write, ...]
    combine: str | None = None
    history_of: Loop | None = None


@dataclass(frozen=True, slots=True)
class Earlier:
    """The `Memory` of a loop's history, as its own steps see it."""

    loop: Loop


@dataclass(frozen=True, slots=True)
class Scan:
    """(array): the running results of an operation, which start again after `length` elements."""

    operation: str
    length: int


@dataclass(frozen=True, slots=True)
class Sorted:
    """(array): each run of `length` elements in order, NaN last, or the places that they had.

    It has no derivative.
    """

    length: int
    places: bool = False


@dataclass(frozen=True, slots=True)
class Foreign:
    """(the arguments): a result of one of the record's calls that only PyTorch can make."""

    call: int
    result: int
    size: int


Extent = tuple[int, Loop | None]  # a node's size, and the loop that it is inside
SINGLE: Extent = (1, None)


def extent_of(node: tuple[Any, ...], extents: Sequence[Extent]) -> Extent:
    """Given those of the earlier nodes."""
    operation, extent = node[0], SINGLE
    if operation == "constant" or operation == "input":
        return extent
    for operand in node[2:] if isinstance(operation, Gather) else node[1:]:
        if (other := extents[operand]) is not SINGLE:
            extent = max(extent[0], other[0]), extent[1] or other[1]
    if isinstance(operation, str | Scan | Sorted):
        return extent
    if isinstance(operation, Gather):
        extent = extent[0], extent[1] or extents[node[1]][1]
    elif isinstance(operation, Load):
        extent = operation.access.size, operation.access.loop or extent[1]
    elif isinstance(operation, Earlier):
        extent = 0, None  # its size is that of the history, which is not known yet
    elif isinstance(operation, Memory) and operation.history_of is not None:
        extent = operation.size, None
    else:
        extent = operation.size, extent[1]
    return SINGLE if extent == SINGLE else extent


def measure(nodes: Sequence[tuple[Any, ...]]) -> list[Extent]:
    extents: list[Extent] = []
    for node in nodes:
        extents.append(extent_of(node, extents))
    return extents
