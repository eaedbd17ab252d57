"""From a program to a tape: nodes of one size share a loop, and long runs are cut into blocks.

A Python loop leaves the same run of operations again and again. A run is cut wherever a hash of the
last few operations is the least in its neighbourhood (content-defined chunking), so equal runs are
cut alike and share one block.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._arrays import (
    IDENTITIES,
    Access,
    Earlier,
    Extent,
    Gather,
    Inputs,
    Load,
    Loop,
    Memory,
    Scan,
    Sorted,
    Table,
    contiguous,
    extent_of,
    measure,
    shape_of,
)
from ._blocks import block_of
from ._passes import first_input
from ._program import Node, Program
from ._sorting import sort
from ._tape import Call, Item, Place, Repeat, Tape, fill

_HASHED = 8  # operations before a place that decide whether to cut there
_NEIGHBOURHOOD = 24  # on either side; a block has about twice as many nodes
_SHORTEST = 16  # or the call would cost as much as the work
_LONGEST_BODY = 200  # of a loop that stays whole, so that its values stay in registers


class _Store(NamedTuple):
    """(value[, index]): one write of a `Memory`, as a node of its own."""

    kind: str
    memory: int
    access: Access


@dataclass
class _Group:
    """Nodes that run in one loop, after some items that are ready."""

    size: int
    cuts: frozenset[int] = frozenset()
    members: list[int] = field(default_factory=list)
    before: list[Item] = field(default_factory=list)
    body: "_Schedule | None" = None  # the steps of a `Loop`


class _Schedule:
    """The groups of the whole program, or of one loop's step."""

    def __init__(self, loop: Loop | None) -> None:
        self.loop = loop
        self.groups: list[_Group] = []
        self.group_of: dict[int, int] = {}  # by position; for a `Memory`, its last write's
        self._latest: dict[int, int] = {}  # by size

    def add(self, position: int, size: int, cuts: frozenset[int], earliest: int) -> None:
        index = self._latest.get(size, -1)
        if index < earliest or (cuts and shape_of(size, cuts | self.groups[index].cuts) is None):
            index = self._latest[size] = len(self.groups)
            self.groups.append(_Group(size))
        group = self.groups[index]
        group.cuts |= cuts
        group.members.append(position)
        self.group_of[position] = index

    def add_alone(self, position: int, group: _Group) -> None:
        self.group_of[position] = len(self.groups)
        self.groups.append(group)


def record(program: Program) -> Tape:
    """A node's buffer has the number of its position."""
    return _Fusion(program).tape


class _Fusion:
    def __init__(self, program: Program) -> None:
        self.nodes, self.extents = list(program.nodes), measure(program.nodes)
        self.tape = Tape(sizes=[size for size, _ in self.extents])
        self.schedules: dict[Loop | None, _Schedule] = {}
        self.stored: set[int] = set()  # the computed nodes that need their buffers
        self.buffers: dict[int, int] = {}  # of the nodes that have none of their own
        self._place_all()
        self.tape.outputs = [self._buffer(each, writable=True) for each in program.outputs]
        self._name_inputs(program.n_inputs)
        runs = {
            id(group): _runs(group, [self.nodes[at][0] for at in group.members], schedule.loop)
            for schedule in self.schedules.values()
            for group in schedule.groups
        }
        for run in (run for own in runs.values() for run in own):
            self.stored |= {each for at in run for each in self.nodes[at][1:]}.difference(run)
        self.tape.items = list(self._items(self._schedule(None), runs))

    def _schedule(self, loop: Loop | None) -> _Schedule:
        if loop not in self.schedules:
            self.schedules[loop] = _Schedule(loop)
        return self.schedules[loop]

    def _is_computed(self, position: int) -> bool:
        operation = self.nodes[position][0]
        if isinstance(operation, str):
            return operation != "constant" and operation != "input"
        return isinstance(operation, Gather | Scan)

    def _place_all(self) -> None:
        """A write follows its value at once, so that the two share a loop."""
        due: dict[int, list[tuple[Node, Extent]]] = {}
        histories = {}
        for position, (operation, *operands) in enumerate(self.nodes):
            if isinstance(operation, Memory):
                histories[operation.history_of] = position
                kind, rest = (
                    f"{operation.combine}_to" if operation.combine else "store",
                    iter(operands),
                )
                for write in operation.writes:
                    own = [next(rest) for _ in range(1 + write.indexed)]
                    extent = write.access.size, write.access.loop or self.extents[position][1]
                    follows = self._is_computed(max(own)) and self.extents[max(own)] == extent
                    store = (_Store(kind, position, write.access), *own)
                    due.setdefault(max(own) if follows else position, []).append((store, extent))
        written: dict[int, list[int]] = {}
        for position, (operation, *operands) in enumerate(self.nodes[:]):
            if self._is_computed(position):
                self._place(position)
            for store, extent in due.get(position, ()):
                written.setdefault(store[0].memory, []).append(self._append(store, extent))
            schedule = self._schedule(self.extents[position][1])
            if isinstance(operation, Earlier):
                self.buffers[position] = histories[operation.loop]
            elif isinstance(operation, Table):
                self.tape.tables[position] = operation.values
            elif isinstance(operation, Sorted):
                calls = self._growing(
                    sort(self.tape, operation, self._buffer(operands[0]), position)
                )
                schedule.add_alone(position, _Group(0, before=calls))
            elif isinstance(operation, Memory) and operation.history_of:
                schedule.add_alone(position, _Group(0, body=self._schedule(operation.history_of)))
            elif isinstance(operation, Memory):
                groups = [schedule.group_of[each] for each in written[position]]
                schedule.group_of[position] = max(groups)
                if operation.combine:
                    start = IDENTITIES[operation.combine] + 0.0  # an empty sum is 0, not -0
                    schedule.groups[min(groups)].before.append(self.tape.filling(position, start))

    def _growing(self, calls: Iterator[Call]) -> list[Item]:
        """They may add buffers, which then take positions too."""
        made: list[Item] = list(calls)
        for size in self.tape.sizes[len(self.nodes) :]:
            self.nodes.append((None,))
            self.extents.append((size, None))
        return made

    def _append(self, node: Node, extent: Extent) -> int:
        self.nodes.append(node)
        self.extents.append(extent)
        position = self.tape.buffer(extent[0])
        self._place(position)
        return position

    def _buffer(self, position: int, writable: bool = False) -> int:
        """One that holds a node's numbers. A view or a constant is copied for that."""
        operation = self.nodes[position][0]
        copied = isinstance(operation, Load) or (writable and isinstance(operation, Table))
        if (copied or operation == "constant") and position not in self.buffers:
            node = ("copy", position)
            self.buffers[position] = self._append(node, extent_of(node, self.extents))
        self.stored.add(buffer := self._holder(position))
        return buffer

    def _holder(self, position: int) -> int:
        return self.buffers.get(position, position)

    def _place(self, position: int) -> None:
        (operation, *operands), (size, loop) = self.nodes[position], self.extents[position]
        schedule, cuts, earliest = self._schedule(loop), frozenset[int](), 0
        group_of = schedule.group_of
        if isinstance(operation, Gather):
            earliest = group_of.get(self._buffer(operands.pop(0)), -1) + 1
        elif isinstance(operation, Scan):
            cuts = frozenset([operation.length])
        elif isinstance(operation, _Store):
            cuts = operation.access.cuts
        for index, operand in enumerate(operands):
            own = self.nodes[operand]
            if isinstance(own[0], Load) and shape_of(size, cuts | own[0].access.cuts) is None:
                operand = self._replace(position, index - len(operands), self._buffer(operand))
            elif isinstance(own[0], Load):
                cuts |= own[0].access.cuts
                if self.nodes[own[1]][0] != "constant":
                    earliest = max(earliest, group_of.get(self._buffer(own[1]), -1) + 1)
                continue
            if operand in group_of:
                apart = self.extents[operand][0] != size or not self._is_computed(operand)
                earliest = max(earliest, group_of[operand] + apart)
        schedule.add(position, size, cuts, earliest)

    def _replace(self, position: int, index: int, operand: int) -> int:
        node = list(self.nodes[position])
        node[index] = operand
        self.nodes[position] = tuple(node)
        return operand

    def _name_inputs(self, n_inputs: int) -> None:
        """Those that nothing reads get buffers too."""
        tape, reached = self.tape, 0
        used = [
            (first_input(node), position)
            for position, node in enumerate(self.nodes)
            if node[0] == "input" or isinstance(node[0], Inputs)
        ]
        for start, buffer in [*sorted(used), (n_inputs, -1)]:
            tape.inputs += [tape.buffer(start - reached)] if start > reached else []
            if buffer >= 0:
                tape.inputs.append(buffer)
                reached = start + tape.sizes[buffer]

    def _items(self, schedule: _Schedule, runs: dict[int, list[list[int]]]) -> Iterator[Any]:
        for group in schedule.groups:
            yield from group.before
            if group.body is not None and group.body.loop is not None:
                yield Repeat(group.body.loop.count, list(self._items(group.body, runs)))
            for run in runs[id(group)]:
                yield from self._calls(run, shape_of(group.size, group.cuts) or ())

    def _calls(self, run: list[int], shape: tuple[int, ...]) -> Iterator[Call]:
        """The run's call, after any that it needs first."""
        nodes, block, entries = self.nodes, list[Node](), list[Any]()
        local: dict[int, int] = {}
        still, along = (0,) * len(shape), contiguous(shape)

        def add(entry: Any, *node: Any) -> int:
            entries.append(entry)
            block.append(node)
            return len(block) - 1

        def at(buffer: int, access: Access) -> Place:
            return Place(buffer, access.offset, access.over(shape), access.step)

        def value(position: int) -> int:
            if position not in local:
                node = nodes[position]
                array = nodes[node[1]] if isinstance(node[0], Load) else node
                if array[0] == "constant":
                    local[position] = add(array[1], "constant")
                elif array is node:
                    strides = still if self.extents[position][0] == 1 else along
                    local[position] = add(Place(position, 0, strides), "read")
                else:
                    buffer = self._holder(node[1])
                    local[position] = add(at(buffer, node[0].access), "read")
            return local[position]

        for position in run:
            operation, *operands = nodes[position]
            if isinstance(operation, str):
                block.append((operation, *map(value, operands)))
                local[position] = len(block) - 1
            elif isinstance(operation, Gather):
                buffer = self._holder(operands[0])
                local[position] = add(Place(buffer, 0, still), "read", value(operands[1]))
            elif isinstance(operation, _Store):
                add(at(operation.memory, operation.access), operation.kind, *map(value, operands))
            else:  # a scan keeps each row's results after a start, for the next element to read
                length = operation.length
                n_rows = self.extents[position][0] // length
                kept = self.tape.buffer(n_rows * (length + 1))
                yield fill(
                    Place(kept, 0, (length + 1,)), IDENTITIES[operation.operation], (n_rows,)
                )
                so_far = at(kept, Access.of((n_rows, length), (length + 1, 1)))
                block.append((operation.operation, add(so_far, "read"), value(operands[0])))
                local[position] = len(block) - 1
                add(so_far._replace(offset=1), "store", local[position])
            if position in self.stored:
                add(Place(position, 0, along), "store", local[position])
        yield Call(block_of(tuple(block)), entries, shape)


def _runs(group: _Group, operations: Sequence[Any], loop: Loop | None) -> list[list[int]]:
    """A write stays with its value, which may be a product far larger than any array."""
    longest = 2 * _SHORTEST if group.size == 1 and loop is None else _LONGEST_BODY
    if len(operations) <= longest:
        return [group.members] if operations else []
    names = [each if isinstance(each, str) else type(each).__name__ for each in operations]
    codes = {name: code for code, name in enumerate(sorted(set(names)), 1)}
    tokens = np.array([0] * _HASHED + [codes[name] for name in names], dtype=np.uint64)
    hashes = np.zeros(len(names), dtype=np.uint64)
    for lag in range(_HASHED):
        hashes = (hashes ^ (hashes >> np.uint64(29))) + tokens[lag : lag + len(names)]
        hashes *= np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio mixes the bits
    around = sliding_window_view(np.pad(hashes, _NEIGHBOURHOOD, "edge"), 2 * _NEIGHBOURHOOD + 1)
    cuts = [0]
    for place in np.flatnonzero(hashes == around.min(1)).tolist():
        place += group.size > 1 and isinstance(operations[place], _Store)
        if place - cuts[-1] >= _SHORTEST and place < len(names):
            cuts.append(place)
    return [group.members[start:stop] for start, stop in pairwise([*cuts, len(names)])]
