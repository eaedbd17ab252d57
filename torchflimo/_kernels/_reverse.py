"""Reverse-mode differentiation of a tape, whose cost does not grow with the number of inputs.

Each block is run again on the way back, but for its costly operations, whose results are kept. So
is each step of a loop, from its kept state.
"""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from ._arrays import contiguous
from ._blocks import WRITES, Block, Draft, Variant, block_of, remembered
from ._derivative import carriers, pull_back
from ._forward import flows, moving_buffers
from ._operations import OPERATIONS
from ._tape import Call, Place, Repeat, Tape

_ADJOINT = "adjoint"
_LEAST_KEPT_COST = 40  # that of an exponential; a cheaper result is sooner computed than fetched
_HAND_ON = block_of((("read",), ("store", 0)))


def adjoint(tape: Tape, inputs: Sequence[int], outputs: Sequence[int]) -> Tape:
    """From cotangents of these outputs, which come before its inputs, to those of these inputs.

    Both are indices into the tape's lists.
    """
    sources = [tape.inputs[each] for each in inputs]
    tape = tape.copy()
    tape.items = tape.mapped(functools.partial(_keeping_costly, tape))
    sweep = _Sweep(tape.copy(), set(moving_buffers(tape, dict.fromkeys(sources, (0,)))))
    new = sweep.tape
    seeds = [new.buffer(tape.sizes[tape.outputs[each]]) for each in outputs]
    for seed, index in zip(seeds, outputs, strict=True):
        # As if the output had been copied to a buffer whose adjoint is the seed.
        sweep.adjoints[seed] = seed
        (origin, shape), (target, _) = new.whole(tape.outputs[index]), new.whole(seed)
        new.items += sweep.back(Call(_HAND_ON, [origin, target], shape))
    for item in tape.items[::-1]:
        new.items += sweep.back(item) if isinstance(item, Call) else sweep.back_in_time(item)
    new.inputs = seeds + tape.inputs
    new.outputs = [
        sweep.adjoints[each] if each in sweep.adjoints else new.zeros(tape.sizes[each])
        for each in sources
    ]
    return new


def _keeping_costly(tape: Tape, call: Call) -> list[Call]:
    """With new buffers of the tape for those results."""
    nodes, size = call.block.nodes, math.prod(call.shape)
    stores = [("store", at) for at in _costly(call.block) if ("store", at) not in nodes]
    places = [Place(tape.buffer(size), 0, contiguous(call.shape)) for _ in stores]
    return [
        Call(block_of((*nodes, *stores)), call.entries + places, call.shape) if stores else call
    ]


@remembered
def _costly(block: Block) -> list[int]:
    costs = [OPERATIONS[node[0]].cost if node[0] in OPERATIONS else 0 for node in block.nodes]
    return [at for at, cost in enumerate(costs) if cost >= _LEAST_KEPT_COST]


class _Sweep:
    def __init__(self, tape: Tape, active: set[int]) -> None:
        self.tape, self.active = tape, active
        self.adjoints: dict[int, int] = {}  # of the buffers that have received anything so far

    def _begin(self, buffer: int) -> int:
        self.adjoints[buffer] = self.tape.buffer(self.tape.sizes[buffer])
        return self.adjoints[buffer]

    def _zeroing(self, buffers: Sequence[int]) -> list[Call]:
        new = [each for each in dict.fromkeys(buffers) if each not in self.adjoints]
        return [self.tape.filling(self._begin(each), 0.0) for each in new if each in self.active]

    def back(self, call: Call) -> list[Call]:
        block, entries, shape = call
        written = call.written()
        if not any(each in self.adjoints for each in written):
            return []
        recurrent = [each for each in call.read() if each in written] if shape else []
        calls = self._zeroing(recurrent)
        live = [
            (write, reads)
            for write, reads in flows(block)
            if entries[write].buffer in self.adjoints
        ]
        reached = {
            read for _, reads in live for read in reads if entries[read].buffer in self.active
        }
        if not reached:
            return calls
        uses = Counter(entries[each].buffer for each in reached)
        kinds = {}
        for entry in sorted(reached):
            place = entries[entry]
            covers = math.prod(shape) == self.tape.sizes[place.buffer] and not block.is_indexed(
                entry
            )
            covers = covers and place.strides == contiguous(shape) and uses[place.buffer] == 1
            kinds[entry] = "store" if covers and place.buffer not in self.adjoints else "add_to"
            if kinds[entry] == "store":
                self._begin(place.buffer)
        calls += self._zeroing([entries[each].buffer for each in kinds])
        variant = _backwards(block, tuple(write for write, _ in live), tuple(kinds.items()))
        back = call.varied(
            variant, lambda place, _: place._replace(buffer=self.adjoints[place.buffer])
        )
        return [*calls, _from_the_end(back) if recurrent else back]

    def back_in_time(self, loop: Repeat) -> Iterator[Call | Repeat]:
        places = [call.entries[entry] for call in loop.calls for entry in call.block.writes]
        if not any(each.buffer in self.adjoints for each in places):
            return
        local = {each.buffer for each in places if not each.step}
        yield from self._zeroing(
            [each for call in loop.calls for each in call.read() if each not in local]
        )
        again = [call.keeping(lambda place: not place.step) for call in loop.calls]
        calls = [
            *filter(None, again),
            *(each for call in loop.calls[::-1] for each in self.back(call)),
        ]

        def turned(place: Place | int) -> Place | int:
            if isinstance(place, int):
                return place
            return place._replace(
                offset=place.offset + place.step * (loop.count - 1), step=-place.step
            )

        yield Repeat(
            loop.count, [call._replace(entries=[*map(turned, call.entries)]) for call in calls]
        )


def _from_the_end(call: Call) -> Call:
    def turned(place: Place | int) -> Place | int:
        if isinstance(place, int):
            return place
        last = sum(stride * (n - 1) for stride, n in zip(place.strides, call.shape, strict=True))
        return place._replace(
            offset=place.offset + last, strides=tuple(-each for each in place.strides)
        )

    return call._replace(entries=[*map(turned, call.entries)])


@remembered
def _backwards(
    block: Block, writes: tuple[int, ...], reads: tuple[tuple[int, str], ...]
) -> Variant:
    """From the adjoints of these writes to those of these reads, each with its kind of write."""
    draft, kinds, numbered = Draft(), dict(reads), list(block.numbered())
    builder = draft.builder
    values: list[int] = []
    active: list[bool] = []
    stores = {node[1]: entry for entry, node in numbered if node[0] == "store" and len(node) == 2}
    kept: dict[int, Any] = {at: stores[at] for at in _costly(block)}
    for at, (entry, node) in enumerate(numbered):
        values.append(
            draft.read("read", (kept[at], None))
            if at in kept
            else draft.repeat(entry, node, values)
        )
        active.append(
            any(active[each] for each in carriers(node)) if entry is None else entry in kinds
        )
    cotangents: dict[int, int] = {}

    def receive(position: int, share: int) -> None:
        so_far = cotangents.get(position)
        cotangents[position] = share if so_far is None else builder.add("add", so_far, share)

    for position, (entry, node) in reversed(list(enumerate(numbered))):
        operands = [values[each] for each in node[1:]]
        if entry in writes:
            receive(node[1], draft.read("read", (entry, _ADJOINT), *operands[1:]))
        elif entry in kinds:
            cotangent = cotangents.get(position, builder.constant(0))
            draft.write(kinds[entry], (entry, _ADJOINT), cotangent, *operands)
        elif node[0] not in WRITES and active[position] and position in cotangents:
            shares = pull_back(builder, node[0], values[position], operands, cotangents[position])
            for operand, share in zip(node[1:], shares, strict=True):
                if share is not None and active[operand]:
                    receive(operand, share)
    return draft.finish()
