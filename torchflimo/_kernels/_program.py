"""The one program type: a straight line of operations on single numbers and on arrays.

Every number is a float; truth is 1 or 0. A back end gives each number a lane or a thread.
"""

import math
import operator
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

from ._arrays import Access, Extent, Load, extent_of

# (operation, *positions of earlier nodes), or ("input", index), or ("constant", bits of a double).
# An operation is a name from the table of `_operations`, or one of the nodes of `_arrays`.
Node = tuple[Any, ...]
LEAVES = ("input", "constant")


class UntraceableError(Exception):
    """Its text completes the sentence "It cannot run as a kernel, because"."""


class Program(NamedTuple):
    nodes: Sequence[Node]
    outputs: Sequence[int]
    n_inputs: int


def to_bits(number: float) -> int:
    """Unlike floats, the bits tell -0 from 0, and a NaN equals itself."""
    return struct.unpack("<q", struct.pack("<d", number))[0]


def from_bits(bits: int) -> float:
    return struct.unpack("<d", struct.pack("<q", bits))[0]


class Expression:
    """Python's operators, for anything that can `apply` an operation by name."""

    __slots__ = ()
    __array_ufunc__ = None  # a NumPy number on the left defers to this class

    def apply(self, operation: str, *operands: Any) -> Self:
        """The operands are numbers, or expressions of this kind."""
        raise NotImplementedError

    def to(self, operation: str, *others: Any) -> Self:
        return self.apply(operation, self, *others)

    def choose(self, if_true: Any, if_false: Any) -> Self:
        return self.apply("select", self, if_true, if_false)

    def is_nan(self) -> Self:
        return self.to("ne", self)

    def __add__(self, other: Any) -> Self:
        return self.apply("add", self, other)

    def __sub__(self, other: Any) -> Self:
        return self.apply("sub", self, other)

    def __rsub__(self, other: Any) -> Self:
        return self.apply("sub", other, self)

    def __mul__(self, other: Any) -> Self:
        return self.apply("mul", self, other)

    def __truediv__(self, other: Any) -> Self:
        return self.apply("div", self, other)

    def __rtruediv__(self, other: Any) -> Self:
        return self.apply("div", other, self)

    def __lt__(self, other: Any) -> Self:
        return self.apply("lt", self, other)

    def __le__(self, other: Any) -> Self:
        return self.apply("le", self, other)

    def __gt__(self, other: Any) -> Self:
        return self.apply("lt", other, self)

    def __ge__(self, other: Any) -> Self:
        return self.apply("le", other, self)

    def __and__(self, other: Any) -> Self:
        return self.apply("and", self, other)

    def __or__(self, other: Any) -> Self:
        return self.apply("or", self, other)

    def __invert__(self) -> Self:
        return self.apply("not", self)

    def __neg__(self) -> Self:
        return self.apply("neg", self)

    def __abs__(self) -> Self:
        return self.apply("abs", self)

    __radd__, __rmul__ = __add__, __mul__


class Value(Expression):
    """A node of a program under construction."""

    __slots__ = ("builder", "position")

    def __init__(self, builder: "Builder", position: int) -> None:
        self.builder, self.position = builder, position

    def apply(self, operation: str, *operands: Any) -> Self:
        builder = self.builder
        return type(self)(builder, builder.add(operation, *map(builder.place, operands)))


_FOLDS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "stop": float,
    "copy": float,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
    "not": operator.not_,
}


class Builder:
    """Appends nodes. Equal ones are shared, and what constants decide is folded away."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.extents: list[Extent] = []
        self.constants: dict[int, float] = {}  # by position
        self._positions: dict[Node, int] = {}

    def intern(self, node: Node) -> int:
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            self.nodes.append(node)
            self.extents.append(extent_of(node, self.extents))
        return position

    def input(self, index: int) -> int:
        return self.intern(("input", index))

    def constant(self, number: float) -> int:
        position = self.intern(("constant", to_bits(number)))
        self.constants[position] = float(number)
        return position

    def place(self, operand: Value | float) -> int:
        return operand.position if isinstance(operand, Value) else self.constant(operand)

    def add(self, operation: Any, *operands: int) -> int:
        if isinstance(operation, Load):
            return self.load(operands[0], operation.access)
        if isinstance(operation, str) and not self.constants.keys().isdisjoint(operands):
            folded = self._fold(operation, operands)
            if folded is not None:
                return self.widened(folded, max([self.extents[each][0] for each in operands]))
        return self.intern((operation, *operands))

    def load(self, array: int, access: Access) -> int:
        size, node = self.extents[array][0], self.nodes[array]
        if size == 1 and not access.shape:
            return array
        if access == Access((size,), (1,)):
            return array
        if isinstance(node[0], Load) and len(node[0].access.shape) < 2 and access.loop is None:
            inner = node[0].access
            stride = inner.strides[0] if inner.shape else 0
            strides, offset = [stride * each for each in access.strides], stride * access.offset
            joined = Access.of(access.shape, strides, inner.offset + offset, inner.step, inner.loop)
            return self.load(node[1], joined)
        return self.intern((Load(access), array))

    def widened(self, position: int, size: int) -> int:
        """A node of this size, from one that has it or is a single number."""
        if self.extents[position][0] == size:
            return position
        return self.load(position, Access((size,), (0,)))

    def copy(self, node: Node, moved: Sequence[int] | dict[int, int]) -> int:
        """A node of another program, whose operands have `moved` to these positions."""
        if node[0] == "constant":
            return self.constant(from_bits(node[1]))
        if node[0] == "input":
            return self.intern(node)
        return self.add(node[0], *[moved[operand] for operand in node[1:]])

    def inline(self, program: Program, arguments: Sequence[int]) -> list[int]:
        """The positions of a program's outputs, given those of its inputs."""
        moved: list[int] = []
        for node in program.nodes:
            moved.append(arguments[node[1]] if node[0] == "input" else self.copy(node, moved))
        return [moved[output] for output in program.outputs]

    def _fold(self, operation: str, operands: tuple[int, ...]) -> int | None:
        """Only rules that hold for NaN and infinity too: 0 * x is not 0."""
        known = [self.constants.get(operand) for operand in operands]
        if operation in _FOLDS and None not in known:
            return self.constant(_FOLDS[operation](*known))
        if operation == "div" and None not in known and known[1] != 0:
            return self.constant(operator.truediv(*known))
        if operation in ("and", "or") and None not in known:
            return self.constant((all if operation == "and" else any)(known))
        if operation == "select" and known[0] is not None:
            return operands[1] if known[0] else operands[2]
        if operation == "scaled" and None not in known:
            return self.constant(operator.mul(*known) if known[0] else 0.0)
        if operation == "scaled" and 1.0 in known:
            return operands[known[0] == 1.0]
        if operation == "scaled" and known[1] == -1:
            return self.add("neg", operands[0])
        if operation == "fma" and 1.0 in known[:2]:
            return self.add("add", operands[known[0] == 1.0], operands[2])
        if len(operands) != 2:
            return None
        if known[1] is None and operation in ("add", "mul", "max", "min"):
            return self.add(operation, *operands[::-1])
        x, number = operands[0], known[1]
        if number is None:
            return None
        if (operation, number) in (("add", 0), ("sub", 0), ("mul", 1), ("div", 1)):
            return x
        if operation == "div" and abs(math.frexp(number)[0]) == 0.5 and 1e-30 < abs(number) < 1e30:
            return self.add("mul", x, self.constant(1 / number))  # exact for a power of two
        if operation in ("max", "min") and not math.isnan(number):
            return self.intern(("at_least" if operation == "max" else "at_most", *operands))
        return None


def build(function: Callable[..., Iterable[Value | float]], n_inputs: int) -> Program:
    """The program of a function from values to values."""
    builder = Builder()
    results = function(*(Value(builder, builder.input(index)) for index in range(n_inputs)))
    return pruned(Program(builder.nodes, [builder.place(each) for each in results], n_inputs))


def needed(program: Program) -> list[bool]:
    """For each node, whether an output depends on it."""
    nodes = program.nodes
    live = [False] * len(nodes)
    for output in program.outputs:
        live[output] = True
    for position in range(len(nodes) - 1, -1, -1):
        if live[position] and (node := nodes[position])[0] not in LEAVES:
            for operand in node[1:]:
                live[operand] = True
    return live


def pruned(program: Program) -> Program:
    live = needed(program)
    return reordered(program, [position for position, alive in enumerate(live) if alive])


def reordered(program: Program, order: Iterable[int]) -> Program:
    """Just these nodes, in an order that keeps operands first."""
    old, moved = program.nodes, [0] * len(program.nodes)
    nodes: list[Node] = []
    for position in order:
        node, moved[position] = old[position], len(nodes)
        nodes.append(node if node[0] in LEAVES else (node[0], *[moved[each] for each in node[1:]]))
    return Program(nodes, [moved[output] for output in program.outputs], program.n_inputs)
