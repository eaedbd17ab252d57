"""Forward-mode differentiation of a tape, block by block, so that it is quick at any length."""

from collections.abc import Sequence
from typing import Any

from ._blocks import WRITES, Block, Draft, Variant, remembered
from ._derivative import Tangents, carriers, push_forward
from ._tape import Call, Place, Repeat, Tape, calls_of

Directions = tuple[int, ...]  # those in which a tangent is not known to be zero


@remembered
def flows(block: Block) -> list[tuple[int, frozenset[int]]]:
    """For each write that has a derivative, the reads from which it may come."""
    reaching: list[frozenset[int]] = []
    found = []
    for entry, node in block.numbered():
        if entry is None:
            reaching.append(frozenset().union(*[reaching[each] for each in carriers(node)]))
        else:
            reaching.append(frozenset([entry] if node[0] == "read" else []))
            if node[0] in ("store", "add_to") and reaching[node[1]]:
                found.append((entry, reaching[node[1]]))
    return found


def moving_buffers(tape: Tape, inputs: dict[int, Directions]) -> dict[int, Directions]:
    """The directions of every buffer that has any, given those of some inputs."""
    moving = {buffer: own for buffer, own in inputs.items() if own}
    for item in tape.items:
        again = True
        while again:
            again = False
            for block, entries, shape in calls_of(item):
                for write, reads in flows(block):
                    buffer = entries[write].buffer
                    found = {j for each in reads for j in moving.get(entries[each].buffer, ())}
                    if not found.issubset(before := moving.get(buffer, ())):
                        moving[buffer] = tuple(sorted(found.union(before)))
                        again = bool(shape) or isinstance(item, Repeat)  # it may feed itself
    return moving


def differentiate(
    tape: Tape, directions: Sequence[Directions]
) -> tuple[Tape, list[dict[int, int]]]:
    """For the directions of the first inputs, whose tangents become inputs before all the others.

    It also returns each output's tangents, from a direction to a buffer of the new tape.
    """
    given = dict(zip(tape.inputs, directions, strict=False))
    moving, new = moving_buffers(tape, given), tape.copy()
    tangents = {
        buffer: {j: new.buffer(tape.sizes[buffer]) for j in own} for buffer, own in moving.items()
    }

    def tangent(place: Place, direction: Any) -> Place:
        return Place(tangents[place.buffer][direction], *place[1:])

    def derived(call: Call) -> list[Call]:
        own = [
            () if isinstance(each, int) else moving.get(each.buffer, ()) for each in call.entries
        ]
        if not any(own[entry] for entry in call.block.writes):
            return [call]
        return [call.varied(_with_tangents(call.block, tuple(own)), tangent)]

    new.items = tape.mapped(derived)
    new.inputs = [tangents[buffer][j] for buffer, own in given.items() for j in own] + tape.inputs
    return new, [tangents.get(each, {}) for each in tape.outputs]


@remembered
def _with_tangents(block: Block, directions: tuple[Directions, ...]) -> Variant:
    """For the directions of each entry's buffer."""
    draft = Draft()
    zero = draft.builder.constant(0)
    values: list[int] = []
    tangents: list[Tangents] = []
    for entry, node in block.numbered():
        operands, own = [values[each] for each in node[1:]], {}
        values.append(draft.repeat(entry, node, values))
        if entry is None:
            moving = [tangents[each] if each in carriers(node) else {} for each in node[1:]]
            own = push_forward(draft.builder, node[0], values[-1], operands, moving)
        elif node[0] in WRITES:
            draft.write(node[0], (entry, None), *operands)
            for j in directions[entry]:
                if j in tangents[node[1]] or node[0] == "store":
                    draft.write(node[0], (entry, j), tangents[node[1]].get(j, zero), *operands[1:])
        else:
            own = {j: draft.read("read", (entry, j), *operands) for j in directions[entry]}
        tangents.append(own)
    return draft.finish()
