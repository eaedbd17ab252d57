"""A tape as a GPU takes it: with few enough lines to compile, and as an array of words."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from .._operations import OPERATIONS
from .._tape import Block, Call, Tape

END = -1  # the block number that ends a tape


def n_entries(block: Block) -> int:
    return sum(node[0] not in OPERATIONS for node in block.nodes)


def shortened(tape: Tape, most_lines: int) -> Tape:
    """The most used blocks are kept. The others run a node at a time, with the same numbers.

    Triton takes longer over a load or a store than over an operation, so those are lines too.
    """
    kept, room = set(), most_lines
    for number, _ in Counter(call.block for call in tape.calls).most_common():
        if (size := len(tape.blocks[number].nodes)) <= room:
            kept.add(number)
            room -= size
    if len(kept) == len(tape.blocks):
        return tape
    numbers: dict[Block, int] = {}
    calls = [
        Call(numbers.setdefault(block, len(numbers)), entries)
        for number, own in tape.calls
        for block, entries in (
            [(tape.blocks[number], own)]
            if number in kept
            else _one_by_one(tape.blocks[number], own, tape.n_slots)
        )
    ]
    split = [block for number, block in enumerate(tape.blocks) if number not in kept]
    spare = max(len(block.nodes) - n_entries(block) for block in split)
    return tape._replace(blocks=list(numbers), calls=calls, n_slots=tape.n_slots + spare)


def _one_by_one(block: Block, entries: list[int], spare: int) -> Iterator[tuple[Block, list[int]]]:
    """A result that the block does not store goes to a slot from `spare` on."""

    def call(name: str, operands: list[tuple[str, int]], slot: int) -> tuple[Block, list[int]]:
        n = len(operands)
        nodes = (*((kind,) for kind, _ in operands), (name, *range(n)), ("store", n))
        return Block(nodes), [*(entry for _, entry in operands), slot]

    leaves = [at for at, node in enumerate(block.nodes) if node[0] not in OPERATIONS]
    places = {at: (block.nodes[at][0], entry) for at, entry in zip(leaves, entries, strict=True)}
    read = {entry for kind, entry in places.values() if kind == "slot"}
    stores = [
        (block.nodes[at][1], entry) for at, (kind, entry) in places.items() if kind == "store"
    ]
    direct = {stored: slot for stored, slot in stores if slot not in read}
    for at, node in enumerate(block.nodes):
        if node[0] in OPERATIONS:
            places[at] = ("slot", direct.get(at, spare))
            spare += 1
            yield call(node[0], [places[each] for each in node[1:]], places[at][1])
    for stored, slot in stores:
        if places[stored] != ("slot", slot):
            yield call("copy", [places[stored]], slot)


def lay_out(tape: Tape, double: bool, lanes: int) -> np.ndarray:
    """For each call, its block and its entries; then `END`. A word is as wide as a number."""
    block_word, slot_word, constant_word = range(3)
    codes = {"slot": slot_word, "store": slot_word, "constant": constant_word}
    patterns = [
        [block_word, *(codes[node[0]] for node in block.nodes if node[0] in codes)]
        for block in tape.blocks
    ]
    words, kinds = [], []
    for block, entries in tape.calls:
        words += [block, *entries]
        kinds += patterns[block]
    laid, kind = np.array([*words, END], dtype=np.int64), np.array([*kinds, block_word])
    laid[kind == slot_word] *= lanes
    if double:
        return laid
    with np.errstate(over="ignore"):
        singles = laid[kind == constant_word].view(np.float64).astype(np.float32)
    laid[kind == constant_word] = singles.view(np.int32)
    return laid.astype(np.int32)
