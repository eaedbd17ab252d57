"""Passes from program to program: narrowing, splitting by dependence, fusing, and ordering."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

from ._arrays import (
    Access,
    Earlier,
    Extent,
    Inputs,
    Load,
    Loop,
    Memory,
    Table,
    contiguous,
    measure,
    shape_of,
)
from ._program import LEAVES, Builder, Node, Program, needed, pruned, reordered

_CHEAP = ("add", "sub", "mul", "neg")
ROW, NOISE = 1, 2  # bits: what a node depends on


class Parts(NamedTuple):
    """One simulation, as three programs that run at different rates."""

    noise: Program  # uniforms -> prepared noise, once for a fit
    row: Program  # theta and context -> row values, once for each point of a landscape
    main: Program  # row values, then prepared noise -> outputs


def dependence(nodes: Sequence[Node], n_row_inputs: int) -> list[int]:
    """For each node. The inputs after the first `n_row_inputs` are noise."""
    loops: dict[Loop, int] = {}  # a step depends on all that its loop does
    for _ in range(2):
        kinds: list[int] = []
        for node in nodes:
            operation, kind = node[0], 0
            if operation == "input" or isinstance(operation, Inputs):
                kind = ROW if first_input(node) < n_row_inputs else NOISE
            elif isinstance(operation, Earlier):
                kind = loops.get(operation.loop, 0)
            elif operation != "constant":
                for operand in node[1:]:
                    kind |= kinds[operand]
                if isinstance(operation, Memory) and operation.history_of:
                    loops[operation.history_of] = kind
            kinds.append(kind)
        if not loops:
            break
    return kinds


def first_input(node: Node) -> int:
    return node[1] if node[0] == "input" else node[0].start


def input_node(start: int, size: int) -> Node:
    return ("input", start) if size == 1 else (Inputs(start, size),)


def narrow(program: Program, n_row_inputs: int) -> Program:
    """Compute an elementwise operation on views once for each distinct number, and view that.

    A step's work on the noise alone, or the row alone, so leaves its loop to be done beforehand.
    """
    if not any(isinstance(node[0], Load) for node in program.nodes):
        return program
    builder = Builder()
    moved: list[int] = []
    for node, kind in zip(program.nodes, dependence(program.nodes, n_row_inputs), strict=True):
        new = None
        if isinstance(node[0], str) and node[0] not in LEAVES:
            operands = [moved[each] for each in node[1:]]
            new = _narrowed(builder, node[0], operands, hoist=kind != ROW | NOISE)
        moved.append(builder.copy(node, moved) if new is None else new)
    return pruned(
        Program(builder.nodes, [moved[each] for each in program.outputs], program.n_inputs)
    )


def _narrowed(builder: Builder, name: str, operands: list[int], hoist: bool) -> int | None:
    nodes, extents = builder.nodes, builder.extents
    views: dict[int, tuple[int, Access]] = {}
    for each in operands:
        (size, loop), node = extents[each], nodes[each]
        if isinstance(node[0], Load) and (size > 1 or loop):
            views[each] = node[1], node[0].access
        elif size > 1:
            views[each] = each, Access((size,), (1,))
        if loop:
            outside = each in views and not extents[views[each][0]][1]
            hoist = hoist and outside and not isinstance(nodes[views[each][0]][0], Earlier)
    accesses = [access for _, access in views.values()]
    size = max([each.size for each in accesses], default=1)
    shape = shape_of(size, [cut for each in accesses for cut in each.cuts])
    loop = next((each.loop for each in accesses if each.loop and hoist), None)
    if shape is None or (size == 1 and loop is None):
        return None
    strides = [each.over(shape) for each in accesses]
    lengths = [n if any(each[axis] for each in strides) else 1 for axis, n in enumerate(shape)]
    if loop is None and tuple(lengths) == shape:
        return None
    smaller = {}
    for (each, (array, access)), own in zip(views.items(), strides, strict=True):
        if loop is None:
            access = Access.of(lengths, own, access.offset, access.step, access.loop)
        else:
            access = Access.of([loop.count, *lengths], [access.step, *own], access.offset)
        smaller[each] = builder.load(array, access)
    result = builder.add(name, *[smaller.get(each, each) for each in operands])
    spread = [stride * (n > 1) for stride, n in zip(contiguous(lengths), lengths, strict=True)]
    timing = (math.prod(lengths), loop) if loop else ()
    return builder.load(result, Access.of(shape, spread, 0, *timing))


def split(program: Program, n_row_inputs: int) -> Parts:
    """For a program without dead nodes."""
    nodes, extents = program.nodes, measure(program.nodes)
    kinds = dependence(nodes, n_row_inputs)
    of_loops = {
        node[0].history_of: kind
        for node, kind in zip(nodes, kinds, strict=True)
        if isinstance(node[0], Memory)
    }
    kinds = [
        of_loops[loop] if loop else kind for (_, loop), kind in zip(extents, kinds, strict=True)
    ]
    wanted = set(program.outputs)
    for node, kind in zip(nodes, kinds, strict=True):
        if kind == ROW | NOISE:
            wanted.update(node[1:])
    shared = _handed_over([each for each in wanted if kinds[each] != ROW | NOISE], nodes, extents)
    at_hand = {*shared, *(at for at, node in enumerate(nodes) if node[0] == "constant")}
    # Stored noise is slower to fetch than such an operation on other noise is to repeat.
    shared = [
        each
        for each in shared
        if not (
            kinds[each] == NOISE
            and nodes[each][0] in _CHEAP
            and at_hand.issuperset(nodes[each][1:])
        )
    ]
    row = [each for each in shared if not kinds[each] & NOISE]
    noise = [each for each in shared if kinds[each] == NOISE]

    as_inputs, renumbered, n_shared = list(nodes), list(nodes), 0
    for position in row + noise:
        as_inputs[position] = input_node(n_shared, extents[position][0])
        n_shared += extents[position][0]
    for position, node in enumerate(nodes):
        if node[0] == "input" or isinstance(node[0], Inputs):
            start = first_input(node) - n_row_inputs
            renumbered[position] = input_node(start, extents[position][0])
    return Parts(
        optimise(Program(renumbered, noise, program.n_inputs - n_row_inputs)),
        optimise(Program(nodes, row, n_row_inputs)),
        optimise(Program(as_inputs, program.outputs, n_shared)),
    )


def _handed_over(wanted: list[int], nodes: Sequence[Node], extents: list[Extent]) -> list[int]:
    """The nodes themselves, or the array that they view where that holds no more numbers."""
    views: dict[int, list[int]] = {}
    for each in wanted:
        views.setdefault(nodes[each][1] if isinstance(nodes[each][0], Load) else each, []).append(
            each
        )
    handed = []
    for array, own in views.items():
        if nodes[array][0] != "constant" and not isinstance(nodes[array][0], Table):
            whole = sum(extents[each][0] for each in own) >= extents[array][0]
            handed += [array] if whole else own
    return sorted(handed)


def optimise(program: Program) -> Program:
    return schedule(fuse_products(program))


def fuse_products(program: Program) -> Program:
    """a b + c as one operation, where nothing else uses the product. It leaves dead nodes."""
    old, uses = program.nodes, [0] * len(program.nodes)
    live = needed(program)
    for node in compress(old, live):
        if node[0] not in LEAVES:
            for operand in node[1:]:
                uses[operand] += 1
    for output in program.outputs:
        uses[output] += 1
    nodes, extents = list(old), measure(old)
    for position, node in enumerate(old):
        if not live[position] or node[0] not in ("add", "sub"):
            continue
        _, left, right = node
        fits = [
            old[each][0] == "mul" and uses[each] == 1 and extents[each] == extents[position]
            for each in (left, right)
        ]
        if fits[1]:
            _, a, b = old[right]
            if node[0] == "sub":  # the product's place is free to hold a negation
                nodes[right], b = ("neg", b), right
            nodes[position] = ("fma", a, b, left)
        elif node[0] == "add" and fits[0]:
            nodes[position] = ("fma", *old[left][1:], right)
    return program._replace(nodes=nodes)


def schedule(program: Program) -> Program:
    """The needed nodes, depth first and deepest first, so that few values wait in memory.

    An unrolled operation then runs an element at a time, together with those around it.
    """
    nodes = program.nodes
    depth = [0] * len(nodes)
    for position in compress(range(len(nodes)), needed(program)):
        if (node := nodes[position])[0] not in LEAVES:
            depth[position] = max([1 + depth[each] for each in node[1:]], default=0)
    stack = [*program.outputs][::-1]  # ~position stands for a node whose operands are done
    order, seen = [], [False] * len(nodes)
    while stack:
        position = stack.pop()
        if position < 0:
            order.append(~position)
        elif not seen[position]:
            seen[position] = True
            stack.append(~position)
            if depth[position]:
                stack += sorted(nodes[position][1:], key=depth.__getitem__)
    return reordered(program, order)
