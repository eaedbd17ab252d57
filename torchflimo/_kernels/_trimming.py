"""Passes from tape to tape: dropping unused work, bounding the code, and tightening the loops."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from ._blocks import WRITES, Block, block_of
from ._program import Node
from ._tape import Call, Item, Place, Repeat, Tape, calls_of
from ._tiling import tiled

_LEAST_SHARE = 1 / 4000  # of the program that a block's node must stand for, to repay compiling


def trimmed(tape: Tape, most_nodes: int) -> Tape:
    """As a back end takes it."""
    return _tightened(shortened(_finished(tape), most_nodes))


def _finished(tape: Tape) -> Tape:
    """Only what the outputs need, and nothing that serves further derivatives."""
    live = set(tape.outputs)
    items: list[Item] = []
    for item in tape.items[::-1]:
        n_live = -1
        while n_live != len(live):
            n_live, calls = len(live), []
            for call in calls_of(item)[::-1]:
                if kept := call.keeping(lambda place: place.buffer in live, final=True):
                    live.update(kept.read())
                    calls.append(kept)
            if isinstance(item, Call) and not item.shape:  # it cannot feed itself
                break
        items += [Repeat(item.count, calls[::-1])] if isinstance(item, Repeat) and calls else calls
    return tape.copy(items=items[::-1])


def shortened(tape: Tape, most_nodes: int) -> Tape:
    """Of the blocks that are no loops, the most used are kept, up to this many nodes in all.

    The others run a node at a time, which gives the same numbers.
    """
    uses: Counter[Block] = Counter()
    for call, count in tape.weighted_calls():
        uses[call.block] += count * (not call.shape)
    least = _LEAST_SHARE * sum(block.n_operations * count for block, count in uses.items())
    kept = set()
    for block, count in uses.most_common():
        if len(block.nodes) <= most_nodes and count >= least:
            kept.add(block)
            most_nodes -= len(block.nodes)
    new = tape.copy()
    new.items = tape.mapped(
        lambda call: [call] if call.shape or call.block in kept else _one_by_one(new, call)
    )
    return new


def _one_by_one(tape: Tape, call: Call) -> Iterator[Call]:
    numbered = list(call.block.numbered())
    # A value that is stored anyway is computed straight into its place.
    stores = {
        node[1]: call.entries[entry]
        for entry, node in numbered
        if entry is not None and node[0] == "store" and len(node) == 2
    }
    held: list[Any] = []  # each value's place, or the bits of a constant
    for at, (entry, (name, *operands)) in enumerate(numbered):
        own = [] if entry is None else [call.entries[entry]]
        if own and not operands:
            held += own
            continue
        given = [held[each] for each in operands]
        nodes: list[Node] = [("constant" if isinstance(each, int) else "read",) for each in given]
        nodes.append((name, *range(len(given))))
        if name not in WRITES:
            nodes.append(("store", len(given)))
            own.append(stores.get(at) or Place(tape.buffer(1)))
        held.append(own[-1])
        if name != "store" or given != own:
            yield Call(block_of(tuple(nodes)), given + own)


def _tightened(tape: Tape) -> Tape:
    """Each call has as few axes as it can, and a loop around a single call is one of them."""
    items = [
        _absorbed(item) if isinstance(item, Repeat) and len(item.calls) == 1 else item
        for item in tape.items
    ]
    tape = tape.copy(items=items)
    return tape.copy(
        items=tape.mapped(lambda call: tiled(_merged(call), tape.tables) if call.shape else [call])
    )


def _absorbed(loop: Repeat) -> Call:
    ((block, entries, shape),) = loop.calls
    places = [
        each
        if isinstance(each, int)
        else Place(each.buffer, each.offset, (each.step, *each.strides))
        for each in entries
    ]
    return Call(block, places, (loop.count, *shape))


def _merged(call: Call) -> Call:
    places = [each for each in call.entries if not isinstance(each, int)]
    axes: list[tuple[int, list[int]]] = []  # each one's length, and its stride in each place
    for axis, length in enumerate(call.shape):
        strides = [place.strides[axis] for place in places]
        if length > 1 and axes and axes[-1][1] == [length * each for each in strides]:
            axes[-1] = (axes[-1][0] * length, strides)
        elif length > 1:
            axes.append((length, strides))
    merged = (
        place._replace(strides=tuple(own[i] for _, own in axes)) for i, place in enumerate(places)
    )
    entries = [each if isinstance(each, int) else next(merged) for each in call.entries]
    return Call(call.block, entries, tuple(length for length, _ in axes))
