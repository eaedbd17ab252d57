"""Passes from program to program: splitting by dependence, fusing, and ordering."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

from ._program import LEAVES, Node, Program, needed, reordered

ROW, NOISE = 1, 2  # bits: what a node depends on


class Parts(NamedTuple):
    """One simulation, as three programs that run at different rates."""

    noise: Program  # uniforms -> prepared noise, once for a fit
    row: Program  # theta and context -> row values, once for each point of a landscape
    main: Program  # row values, then prepared noise -> outputs


def dependence(nodes: Sequence[Node], n_row_inputs: int) -> list[int]:
    """For each node. The inputs after the first `n_row_inputs` are noise."""
    kinds: list[int] = []
    for node in nodes:
        kind = 0
        if node[0] == "input":
            kind = ROW if node[1] < n_row_inputs else NOISE
        elif node[0] != "constant":
            for operand in node[1:]:
                kind |= kinds[operand]
        kinds.append(kind)
    return kinds


def split(program: Program, n_row_inputs: int) -> Parts:
    """For a program without dead nodes."""
    nodes, kinds = program.nodes, dependence(program.nodes, n_row_inputs)
    handed_over = set(program.outputs)
    for node, kind in zip(nodes, kinds, strict=True):
        if kind == ROW | NOISE:
            handed_over.update(node[1:])
    shared = sorted(each for each in handed_over if nodes[each][0] != "constant")
    row = [each for each in shared if not kinds[each] & NOISE]
    noise = [each for each in shared if kinds[each] == NOISE]

    as_inputs = list(nodes)
    for index, position in enumerate(row + noise):
        as_inputs[position] = ("input", index)
    renumbered = [
        ("input", node[1] - n_row_inputs) if node[0] == "input" else node for node in nodes
    ]
    return Parts(
        optimise(Program(renumbered, noise, program.n_inputs - n_row_inputs)),
        optimise(Program(nodes, row, n_row_inputs)),
        optimise(Program(as_inputs, program.outputs, len(row) + len(noise))),
    )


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
    nodes = list(old)
    for position, node in enumerate(old):
        if not live[position] or node[0] not in ("add", "sub"):
            continue
        _, left, right = node
        if old[right][0] == "mul" and uses[right] == 1:
            _, a, b = old[right]
            if node[0] == "sub":  # the product's place is free to hold a negation
                nodes[right], b = ("neg", b), right
            nodes[position] = ("fma", a, b, left)
        elif node[0] == "add" and old[left][0] == "mul" and uses[left] == 1:
            nodes[position] = ("fma", *old[left][1:], right)
    return program._replace(nodes=nodes)


def schedule(program: Program) -> Program:
    """The needed nodes, depth first and deepest first, so that few values wait in memory.

    An operation on a whole array then runs an element at a time, together with those around it.
    A sorting network keeps its own order, which is the regular one.
    """
    nodes = program.nodes
    depth, sorting = [0] * len(nodes), []
    for position in compress(range(len(nodes)), needed(program)):
        if (node := nodes[position])[0] not in LEAVES:
            depth[position] = 1 + max(map(depth.__getitem__, node[1:]))
            if node[0] in ("earlier", "later"):
                sorting.append(position)
    stack = [*sorting, *program.outputs][
        ::-1
    ]  # ~position stands for a node whose operands are done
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
