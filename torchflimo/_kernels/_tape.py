"""A tape: calls to a few small blocks, so that code grows with neither a series nor a sample.

A call runs its block once for each element of its shape, in order, and values pass between calls
through buffers. Apart from sums and sorts, each place of a buffer is written once in a step, so a
tape can be differentiated a call at a time in either direction.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ._blocks import Block, Variant, block_of, keeping
from ._program import to_bits

_FILL = block_of((("constant",), ("store", 0)))


class Place(NamedTuple):
    """As an `Access`, in a buffer and for the shape of a call."""

    buffer: int
    offset: int = 0
    strides: tuple[int, ...] = ()
    step: int = 0


class Call(NamedTuple):
    block: Block
    entries: list[Any]  # places, and the bits of constants
    shape: tuple[int, ...] = ()

    def varied(self, variant: Variant, relative: Callable[[Place, Hashable], Place]) -> "Call":
        """`relative` gives the place that a key names beside one of this call's own."""
        own = self.entries
        entries = [
            key
            if isinstance(key, int)
            else own[key[0]]
            if key[1] is None
            else relative(own[key[0]], key[1])
            for key in variant.recipe
        ]
        return Call(variant.block, entries, self.shape)

    def keeping(self, wanted: Callable[[Place], bool], final: bool = False) -> "Call | None":
        """With only the wanted writes, or None if there are none."""
        writes = tuple(entry for entry in self.block.writes if wanted(self.entries[entry]))
        if not writes:
            return None
        return self.varied(keeping(self.block, writes, final), lambda place, _: place)

    def read(self) -> list[int]:
        return [self.entries[entry].buffer for entry in self.block.reads]

    def written(self) -> list[int]:
        return [self.entries[entry].buffer for entry in self.block.writes]


class Repeat(NamedTuple):
    count: int  # type: ignore[assignment]
    calls: list[Call]


Item = Call | Repeat


def calls_of(item: Item) -> list[Call]:
    return item.calls if isinstance(item, Repeat) else [item]


def fill(place: Place, value: float, shape: tuple[int, ...] = ()) -> Call:
    return Call(_FILL, [to_bits(value), place], shape)


@dataclass
class Tape:
    """Its inputs and its outputs are whole buffers, one after another."""

    items: list[Item] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)  # of each buffer
    inputs: list[int] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    tables: dict[int, np.ndarray] = field(default_factory=dict)  # buffers of constants

    def copy(self, **changes: Any) -> Self:
        """One that can gain items and buffers of its own."""
        own: dict[str, Any] = {
            "items": [*self.items],
            "sizes": [*self.sizes],
            "tables": {**self.tables},
        }
        return replace(self, **own | changes)

    def buffer(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1

    def whole(self, buffer: int) -> tuple[Place, tuple[int, ...]]:
        """The place and the shape of a call that goes through it."""
        size = self.sizes[buffer]
        return (Place(buffer), ()) if size == 1 else (Place(buffer, 0, (1,)), (size,))

    def filling(self, buffer: int, value: float) -> Call:
        place, shape = self.whole(buffer)
        return fill(place, value, shape)

    def zeros(self, size: int) -> int:
        buffer = self.buffer(size)
        self.items.append(self.filling(buffer, 0.0))
        return buffer

    def count(self, buffers: Iterable[int]) -> int:
        """Of their numbers."""
        return sum(self.sizes[each] for each in buffers)

    def weighted_calls(self) -> Iterator[tuple[Call, int]]:
        """Each call, and how often its block runs."""
        for item in self.items:
            for call in calls_of(item):
                yield call, math.prod(call.shape) * (1 if call is item else item.count)  # type: ignore[operator]

    def mapped(self, change: Callable[[Call], Iterable[Call]]) -> list[Item]:
        """The items, with each call replaced by some others."""
        items: list[Item] = []
        for item in self.items:
            calls = [new for call in calls_of(item) for new in change(call)]
            items += [Repeat(item.count, calls)] if isinstance(item, Repeat) and calls else calls
        return items


def feeding(first: Tape, second: Tape, start: int) -> Tape:
    """One tape, in which the first one's outputs are the second one's inputs from `start` on."""
    stop, shift = start + len(first.outputs), len(first.sizes)
    fed = dict(zip(second.inputs[start:stop], first.outputs, strict=True))

    def renamed(buffers: Sequence[int]) -> list[int]:
        return [fed.get(each, each + shift) for each in buffers]

    def moved(call: Call) -> list[Call]:
        entries = [
            each if isinstance(each, int) else each._replace(buffer=renamed(each[:1])[0])
            for each in call.entries
        ]
        return [call._replace(entries=entries)]

    return Tape(
        items=first.items + second.mapped(moved),
        sizes=first.sizes + second.sizes,
        inputs=[*renamed(second.inputs[:start]), *first.inputs, *renamed(second.inputs[stop:])],
        outputs=renamed(second.outputs),
        tables=first.tables | {each + shift: table for each, table in second.tables.items()},
    )
