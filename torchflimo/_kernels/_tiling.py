"""Several sums of a product at once, which share their loads and do not wait for each other."""

from collections.abc import Container
from typing import Any

from ._blocks import WRITES, Block, Draft, Variant, remembered
from ._tape import Call, Place

_MOST_SUMS = 12  # with their factors, they fill the 32 registers of AVX-512
_MOST_ALONG = 4  # one axis; the rest go to another, so that both factors are shared
_LONGEST_PRODUCT = 16  # nodes of a block that is mostly such a sum


def tiled(call: Call, tables: Container[int]) -> list[Call]:
    """Calls that give the same numbers, in the same order of each sum."""
    block, entries, shape = call
    moves = [[bool(each) for each in entries[entry].strides] for entry in block.writes]
    n_kept = sum(moves[0])  # axes that are not summed
    pattern = [axis < n_kept for axis in range(len(shape))]
    if not 0 < n_kept < len(shape) or any(each != pattern for each in moves):
        return [call]
    if len(block.nodes) > _LONGEST_PRODUCT or any(map(block.is_indexed, range(len(entries)))):
        return [call]
    if len(set(call.written())) < len(moves) or not set(call.read()).isdisjoint(call.written()):
        return [call]
    # A slot is the costlier to load. The axis that loads fewest goes inside, where they are cached.
    slots = [entries[each] for each in block.reads if entries[each].buffer not in tables]
    kept = sorted(range(n_kept), key=lambda axis: -sum(bool(each.strides[axis]) for each in slots))
    order = [*kept, *range(n_kept, len(shape))]
    calls = [
        _moved(
            call, lambda place: place._replace(strides=tuple(place.strides[i] for i in order))
        )._replace(shape=tuple(shape[i] for i in order))
    ]
    room = _MOST_SUMS // len(moves)
    for axis in range(n_kept - 1, max(n_kept - 3, -1), -1):
        count = min(room, _MOST_ALONG, calls[0].shape[axis])
        if count > 1:
            calls, room = _jammed(calls[0], axis, count) + calls[1:], room // count
    return calls


def _moved(call: Call, change: Any) -> Call:
    return call._replace(
        entries=[each if isinstance(each, int) else change(each) for each in call.entries]
    )


def _jammed(call: Call, axis: int, count: int) -> list[Call]:
    """One that takes so many places of the axis at a time, and one for any that are left."""
    n_whole, n_left = divmod(call.shape[axis], count)

    def with_item(values: tuple[int, ...], value: int) -> tuple[int, ...]:
        return (*values[:axis], value, *values[axis + 1 :])

    def shifted(place: Place, by: Any, pace: int = count) -> Place:
        stride = place.strides[axis]
        return place._replace(
            offset=place.offset + by * stride, strides=with_item(place.strides, pace * stride)
        )

    apart = tuple(not isinstance(each, int) and bool(each.strides[axis]) for each in call.entries)
    whole = call.varied(_several(call.block, apart, count), shifted)
    left = _moved(call, lambda place: shifted(place, n_whole * count, 1))
    parts = (whole, n_whole), (left, n_left)
    return [part._replace(shape=with_item(call.shape, length)) for part, length in parts if length]


@remembered
def _several(block: Block, apart: tuple[bool, ...], count: int) -> Variant:
    """Copies of the block, of which each has its own of the entries that are `apart`."""
    draft = Draft()
    for copy in range(count):
        values: list[int] = []
        for entry, node in block.numbered():
            if entry is not None and node[0] in WRITES:
                draft.write(node[0], (entry, copy), values[node[1]])
            if entry is not None and node[0] == "read" and apart[entry]:
                values.append(draft.read("read", (entry, copy)))
            else:
                values.append(draft.repeat(entry, node, values))
    return draft.finish()
