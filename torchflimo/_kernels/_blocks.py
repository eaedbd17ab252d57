"""Blocks, the pieces of a program that become machine code, and writing one from another."""

import functools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from ._operations import OPERATIONS
from ._program import Builder, Node, Program, needed

# Each kind of write, and the operation that combines it with what is there.
WRITES = {"store": None, **{f"{name}_to": name for name in ("add", "mul", "max", "min")}}
Key = tuple[int, Hashable]  # an entry of the original block, and None or which relative of it
_MOST_KEPT = 8192


class Block:
    """Operations between ("constant",), ("read",) and writes such as ("store", value).

    Each of those takes the next entry of the call. A read or a write may end in one more operand,
    which is an index from its entry's place. Equal blocks are one object, so they hash quickly.
    """

    def __init__(self, nodes: tuple[Node, ...]) -> None:
        self.nodes = nodes
        self.entries = [at for at, node in enumerate(nodes) if node[0] not in OPERATIONS]
        kinds = list(enumerate(nodes[at][0] for at in self.entries))
        self.reads = [entry for entry, kind in kinds if kind == "read"]
        self.writes = [entry for entry, kind in kinds if kind in WRITES]
        self.n_operations = len(nodes) - len(self.entries)
        self.cost = sum(OPERATIONS[node[0]].cost if node[0] in OPERATIONS else 1 for node in nodes)

    def is_indexed(self, entry: int) -> bool:
        node = self.nodes[self.entries[entry]]
        return len(node) > 1 + (node[0] in WRITES)

    def numbered(self) -> Iterator[tuple[int | None, Node]]:
        """Each node, after its entry if it has one."""
        entries = {at: entry for entry, at in enumerate(self.entries)}
        return ((entries.get(at), node) for at, node in enumerate(self.nodes))


block_of = functools.lru_cache(_MOST_KEPT)(Block)
remembered = functools.lru_cache(_MOST_KEPT)


class Variant(NamedTuple):
    """A block made from another, and where its entries come from: keys, or constants' bits."""

    block: Block
    recipe: list[Key | int]


class Draft:
    """A new block, as a program whose inputs are reads."""

    def __init__(self) -> None:
        self.builder = Builder()
        self._names: dict[Key, str] = {}
        self._leaves: dict[str, tuple[str, Key]] = {}
        self._writes: list[tuple[str, Key, tuple[int, ...]]] = []

    def read(self, kind: str, key: Key, *index: int) -> int:
        name = self._names.setdefault(key, f"entry {len(self._names)}")
        self._leaves[name] = kind, key
        return self.builder.intern((name, *index))

    def write(self, kind: str, key: Key, *operands: int) -> None:
        self._writes.append((kind, key, operands))

    def repeat(self, entry: int | None, node: Node, values: list[int]) -> int:
        """The position of an original's node, given the earlier ones'. It makes no write."""
        operands = [values[each] for each in node[1:]]
        if entry is None:
            return self.builder.intern((node[0], *operands))
        return -1 if node[0] in WRITES else self.read(node[0], (entry, None), *operands)

    def finish(self) -> Variant:
        """Only what is written is computed. A read comes where it is first used."""
        old = self.builder.nodes
        due: dict[int, list] = {}
        for write in self._writes:
            due.setdefault(max(write[2]), []).append(write)
        nodes: list[Node] = []
        recipe: list[Key | int] = []
        local: dict[int, int] = {}

        def place(position: int) -> int:
            if position not in local:
                name, *rest = old[position]
                operands = [] if name == "constant" else [*map(place, rest)]
                if name not in OPERATIONS:
                    name, key = self._leaves.get(name) or ("constant", rest[0])
                    recipe.append(key)
                local[position] = len(nodes)
                nodes.append((name, *operands))
            return local[position]

        wanted = [operand for write in self._writes for operand in write[2]]
        for position, live in enumerate(needed(Program(old, wanted, 0))):
            if live and old[position][0] in OPERATIONS:
                place(position)
            for kind, key, operands in due.get(position, ()):
                nodes.append((kind, *map(place, operands)))
                recipe.append(key)
        return Variant(block_of(tuple(nodes)), recipe)


@remembered
def keeping(block: Block, writes: tuple[int, ...], final: bool) -> Variant:
    """With only these of its writes. If `final`, without the operations that serve derivatives."""
    draft = Draft()
    values: list[int] = []
    add = draft.builder.add
    for entry, node in block.numbered():
        operands = [values[each] for each in node[1:]]
        if final and node[0] in ("valued", "stop", "copy"):
            values.append(operands[0])
        elif final and node[0] == "scaled":
            zero = draft.builder.constant(0)
            values.append(add("select", add("eq", operands[0], zero), zero, add("mul", *operands)))
        else:
            values.append(draft.repeat(entry, node, values))
        if entry in writes:
            draft.write(node[0], (entry, None), *operands)
    return draft.finish()
