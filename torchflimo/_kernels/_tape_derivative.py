"""Differentiating a tape, block by block, so that the work does not grow with its length."""

from collections.abc import Sequence
from typing import NamedTuple

from ._derivative import differentiate
from ._operations import OPERATIONS
from ._program import Builder, Program, needed, to_bits
from ._tape import Block, Call, Tape

Directions = tuple[int, ...]  # those in which a value's tangent is not known to be zero
_VALUE = -1  # in place of a direction
_SET = Block((("constant",), ("store", 0)))


class Derived(NamedTuple):
    """A tape's outputs and their tangents. Its own outputs are for the caller to choose."""

    tape: Tape
    values: list[int]  # the slot of each output
    tangents: list[dict[int, int]]  # of each output: from a direction to a slot
    zero: int  # a slot that holds 0


class _Variant(NamedTuple):
    """A block for certain directions of its slots."""

    block: int
    # For each entry: the original's entry and a direction; or None and the bits of a constant.
    entries: list[tuple[int | None, int]]
    stored: list[tuple[int, Directions]]  # by the original's entry


def differentiate_tape(tape: Tape, inputs: Sequence[Directions], seeded: bool) -> Derived:
    """For the directions of the first inputs. Their tangents are 1 if `seeded`, and otherwise
    are further inputs, in order, before all the others.
    """
    given = [(slot, j) for slot, directions in enumerate(inputs) for j in directions]
    shift = 0 if seeded else len(given)
    zero = shift + tape.n_slots
    places = {key: index + (zero + 1) * seeded for index, key in enumerate(given)}
    calls = [Call(0, [to_bits(0.0), zero])]
    calls += [Call(0, [to_bits(1.0), place]) for place in places.values() if seeded]
    moving = [*inputs, *[()] * (tape.n_slots - len(inputs))]
    blocks, variants, n_slots = {_SET: 0}, {}, zero + 1 + len(given) * seeded
    kinds = [[node[0] for node in each.nodes if node[0] not in OPERATIONS] for each in tape.blocks]
    reads = [[index for index, kind in enumerate(each) if kind == "slot"] for each in kinds]
    for number, entries in tape.calls:
        key = number, tuple([moving[entries[index]] for index in reads[number]])
        if key not in variants:
            variants[key] = _vary(tape.blocks[number], key[1], blocks)
        block, recipe, stored = variants[key]
        new, kind = [], kinds[number]
        for index, direction in recipe:
            if index is None:
                new.append(direction)
            elif direction == _VALUE:
                new.append(entries[index] + shift * (kind[index] != "constant"))
            else:
                new.append(places.setdefault((entries[index], direction), n_slots))
                n_slots += new[-1] == n_slots
        for index, directions in stored:
            moving[entries[index]] = directions
        calls.append(Call(block, new))
    n_directions = len({j for _, j in given})
    return Derived(
        Tape(
            list(blocks), calls, [], shift + tape.n_inputs, n_slots, tape.cost * (1 + n_directions)
        ),
        values=[slot + shift for slot in tape.outputs],
        tangents=[{j: places[slot, j] for j in moving[slot]} for slot in tape.outputs],
        zero=zero,
    )


def _vary(block: Block, slots: Sequence[Directions], blocks: dict[Block, int]) -> _Variant:
    """`blocks` gains the new one."""
    builder, directions = Builder(), iter(slots)
    leaves: dict[int, tuple[int, int]] = {}  # by position: the original's entry, and a direction

    def leaf(entry: int, direction: int) -> int:
        position = builder.input(len(leaves))
        leaves[position] = entry, direction
        return position

    inputs: list[tuple[int, dict[int, int]]] = []
    nodes, stores, entry = list(block.nodes), {}, 0
    for position, node in enumerate(block.nodes):
        if node[0] in OPERATIONS:
            continue
        if node[0] == "store":
            nodes[position], stores[entry] = ("constant", 0), node[1]  # a placeholder
        else:
            nodes[position] = ("input", len(inputs))
            own = next(directions) if node[0] == "slot" else ()
            inputs.append((leaf(entry, _VALUE), {j: leaf(entry, j) for j in own}))
        entry += 1
    results = differentiate(builder, Program(nodes, list(stores.values()), len(inputs)), inputs)
    writes: dict[int, list[tuple[int, int]]] = {}
    for entry, (value, tangents) in zip(stores, results, strict=True):
        for direction, position in {_VALUE: value, **tangents}.items():
            writes.setdefault(position, []).append((entry, direction))

    kinds = [node[0] for node in block.nodes if node[0] not in OPERATIONS]
    new: list[tuple] = []
    recipe: list[tuple[int | None, int]] = []
    local: dict[int, int] = {}

    def place(position: int) -> int:
        """A leaf is read where it is first used."""
        if position not in local:
            local[position], source = len(new), leaves.get(position)
            new.append(("constant",) if source is None else (kinds[source[0]],))
            recipe.append(source or (None, builder.nodes[position][1]))
        return local[position]

    for position, live in enumerate(needed(Program(builder.nodes, list(writes), len(leaves)))):
        node = builder.nodes[position]
        if live and node[0] in OPERATIONS:
            new.append((node[0], *map(place, node[1:])))
            local[position] = len(new) - 1
        for write in writes.get(position, ()):
            new.append(("store", place(position)))
            recipe.append(write)
    stored = [
        (entry, tuple(sorted(each))) for entry, (_, each) in zip(stores, results, strict=True)
    ]
    return _Variant(blocks.setdefault(Block(tuple(new)), len(blocks)), recipe, stored)
