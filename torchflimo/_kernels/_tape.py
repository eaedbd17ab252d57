"""From a program to a tape of calls to a few small blocks, so that code does not grow with length.

A loop leaves the same run of operations again and again. The program is cut wherever a hash of the
last few operations is the least in its neighbourhood (content-defined chunking), so equal runs are
cut alike and share one block. Values pass between blocks through numbered slots, and each call
names its own slots and constants.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._operations import OPERATIONS
from ._program import LEAVES, Node, Program

_HASHED = 8  # operations before a place that decide whether to cut there
_NEIGHBOURHOOD = 24  # on either side; a block has about twice as many nodes
_SHORTEST = 16  # or the call would cost as much as the work
_MOST_NODES = 1500  # in all blocks, which bounds the time to compile
_LEAST_SHARE = 1 / 4000  # of the program that a block's node must stand for, to repay compiling


class Block(NamedTuple):
    """Its leaves are ("slot",) and ("constant",), and ("store", position) writes a slot.

    Each of those takes the next entry of the call, in order.
    """

    nodes: tuple[Node, ...]


class Call(NamedTuple):
    block: int
    entries: list[int]  # slot numbers, and the bits of constants


class Tape(NamedTuple):
    """The inputs are put in the first slots before the calls, and the outputs read after them."""

    blocks: list[Block]
    calls: list[Call]
    outputs: list[int]
    n_inputs: int
    n_slots: int
    cost: int  # about how many additions it takes as long as


class _Piece(NamedTuple):
    stop: int  # the position after its last node
    block: tuple[Node, ...]
    touched: list[int]  # the program's node behind each entry


def record(program: Program, most_nodes: int = _MOST_NODES) -> Tape:
    """`most_nodes` limits the blocks that hold more than one operation."""
    nodes, outputs = list(program.nodes), list(program.outputs)
    for index, output in enumerate(outputs):
        if nodes[output][0] == "constant":  # it needs a slot
            outputs[index] = len(nodes)
            nodes.append(("copy", output))
    work = [position for position, node in enumerate(nodes) if node[0] not in LEAVES]
    last_use = [0] * len(nodes)
    for position in work:
        for operand in nodes[position][1:]:
            last_use[operand] = position
    for output in outputs:
        last_use[output] = len(nodes)

    runs = [work[start:stop] for start, stop in pairwise(_cuts([nodes[at][0] for at in work]))]
    pieces = [_piece(nodes, run, last_use) for run in runs]
    kept = _worth_compiling(Counter(piece.block for piece in pieces), len(work), most_nodes)
    pieces = [
        each
        for piece, run in zip(pieces, runs, strict=True)
        for each in (
            [piece] if piece.block in kept else [_piece(nodes, [at], last_use) for at in run]
        )
    ]
    numbers: dict[tuple[Node, ...], int] = {}
    slots = {position: node[1] for position, node in enumerate(nodes) if node[0] == "input"}
    calls = [
        Call(numbers.setdefault(piece.block, len(numbers)), entries)
        for piece, entries in zip(
            pieces, _allocate(nodes, pieces, last_use, slots, program.n_inputs), strict=True
        )
    ]
    return Tape(
        blocks=[Block(block) for block in numbers],
        calls=calls,
        outputs=[slots[output] for output in outputs],
        n_inputs=program.n_inputs,
        n_slots=max(program.n_inputs, 1 + max(slots.values(), default=0)),
        cost=sum(OPERATIONS[nodes[position][0]].cost for position in work),
    )


def _cuts(operations: list[str]) -> list[int]:
    """The ends of the runs, from 0 to the length."""
    if not operations:
        return [0]
    codes = {name: code for code, name in enumerate(sorted(set(operations)), 1)}
    tokens = np.array([0] * _HASHED + [codes[name] for name in operations], dtype=np.uint64)
    hashes = np.zeros(len(operations), dtype=np.uint64)
    for lag in range(_HASHED):
        hashes = (hashes ^ (hashes >> np.uint64(29))) + tokens[lag : lag + len(operations)]
        hashes *= np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio mixes the bits
    around = sliding_window_view(np.pad(hashes, _NEIGHBOURHOOD, "edge"), 2 * _NEIGHBOURHOOD + 1)
    cuts = [0]
    for place in np.flatnonzero(hashes == around.min(1)).tolist():
        if place - cuts[-1] >= _SHORTEST:
            cuts.append(place)
    return [*cuts, len(operations)]


def _piece(nodes: list[Node], run: list[int], last_use: list[int]) -> _Piece:
    block: list[Node] = []
    local: dict[int, int] = {}
    touched, last = [], run[-1]
    for position in run:
        node = nodes[position]
        for operand in node[1:]:
            if operand not in local:
                local[operand] = len(block)
                block.append(("constant",) if nodes[operand][0] == "constant" else ("slot",))
                touched.append(operand)
        block.append((node[0], *[local[operand] for operand in node[1:]]))
        local[position] = len(block) - 1
        if last_use[position] > last:
            block.append(("store", len(block) - 1))
            touched.append(position)
    return _Piece(last + 1, tuple(block), touched)


def _worth_compiling(counts: Counter, n_nodes: int, room: int) -> set[tuple[Node, ...]]:
    """The most used blocks. The others run a node at a time, which gives the same numbers."""
    kept = set()
    for block, count in counts.most_common():
        size = sum(node[0] in OPERATIONS for node in block)
        if size <= room and count >= _LEAST_SHARE * n_nodes:
            kept.add(block)
            room -= size
    return kept


def _allocate(
    nodes: list[Node], pieces: list[_Piece], last_use: list[int], slots: dict[int, int], taken: int
) -> Iterator[list[int]]:
    """Each piece's entries. `slots` gains every stored node's slot; the latest freed goes first."""
    free: list[int] = []
    for stop, _, touched in pieces:
        entries, done = [], []
        for position in touched:
            slot = slots.get(position)
            if slot is not None:
                if last_use[position] < stop:
                    done.append(slot)
            elif nodes[position][0] == "constant":
                slot = nodes[position][1]
            elif free:
                slot = slots[position] = free.pop()
            else:
                slot = slots[position] = taken
                taken += 1
            entries.append(slot)
        free += done
        yield entries
