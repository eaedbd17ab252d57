"""The raw record of a trace, which knows every number that a function computes by an integer id.

It is written an array at a time, since a simulator is traced at every call. The passes, which go
a node at a time, run only when the record's digest is new. A small operation leaves a line for each
of its numbers, whose id is the line's. A large one leaves one line, and `elements` gives its ids.
Views, joins and writes in place only move ids about, so they need no rules.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._routine import Routine
from .._warnings import user_line
from ._arrays import Access, Earlier, Gather, Inputs, Load, Loop, Memory, Table, Write, contiguous
from ._program import to_bits

# Numbers from which an operation becomes a loop. Fewer stay in registers, each with its own
# constants and its own zero derivatives.
LEAST_LOOP = 32
OFFSET_BITS = 32  # an element's id is its array's line, shifted by these, plus its offset
_WIDTH = 5  # an operation and up to four operands
_UNROLLED_PRODUCTS = 8  # times LEAST_LOOP, for small matrices


@dataclass(frozen=True)
class Join:
    """The numbers with these ids, as one array. `_joins` works out how to copy them."""

    digest: bytes
    ids: np.ndarray = field(compare=False, repr=False)


class Fault(NamedTuple):
    """What PyTorch would raise where a check fails."""

    kind: type[Exception]
    message: str


class Record(NamedTuple):
    """A line is an index into `operations`, then the ids of its operands, or ~index for a leaf."""

    lines: np.ndarray  # (nodes, 5)
    operations: list[tuple[str, int]]  # each name, and how many operands it takes
    constants: np.ndarray
    arrays: list[tuple[Any, ...]]  # for each "array" leaf: its size, operation and operands
    routines: dict[str, Routine]
    pieces: dict[str, Callable]  # elementwise functions that stand for some operations
    calls: list[Any]  # that only PyTorch can make
    faults: list[Fault]  # the last outputs count how often each of them happened
    outputs: list[int]
    n_inputs: int
    n_products: int  # multiplications in loops of matrix products
    double: bool

    def digest(self) -> bytes:
        sizes = (self.operations, len(self.lines), self.n_inputs, len(self.faults), self.double)
        digest = hashlib.sha256(repr((sizes, self.arrays, self.outputs)).encode())
        for part in (self.lines, self.constants):
            digest.update(part.data)
        return digest.digest()


class Recorder:
    """Id 0 is the constant 0, so that padding an array of ids pads its numbers."""

    def __init__(self, loops: bool, checks: bool) -> None:
        self.least_loop, self._checks = LEAST_LOOP if loops else math.inf, checks
        self.size = self.n_inputs = self.n_products = 0
        self.routines: dict[str, Routine] = {}
        self.pieces: dict[str, Callable] = {}
        self.calls: list[Any] = []
        self.loop: Loop | None = None  # whose step is being recorded
        self._faults: dict[Fault, np.ndarray] = {}
        self._lines: list[np.ndarray] = []
        self._operations: dict[tuple[str, int], int] = {}
        self._constants: list[float] = []
        self._numbers: dict[int, np.ndarray] = {}
        self._arrays: list[tuple[Any, ...]] = []
        self._known: dict[Table | Join, int] = {}
        self.number(0.0)

    def emit(self, name: str, *operands: np.ndarray) -> np.ndarray:
        """An elementwise operation, in the shape to which the operands broadcast."""
        shape = np.broadcast(*operands).shape if len(operands) > 1 else operands[0].shape
        if math.prod(shape) < self.least_loop:
            return self._unrolled(name, shape, operands)
        spread = [_spread(each, shape) for each in operands]
        views = [self.view(each) for each in spread]
        moving = [any(strides) for strides in zip(*[each[2] for each in views], strict=True)]
        if not all(varies or length == 1 for varies, length in zip(moving, shape, strict=True)):
            kept = tuple(slice(None if varies else 1) for varies in moving)
            return _spread(self.emit(name, *[each[kept] for each in spread]), shape)
        return self.array(shape, name, *map(self._viewing, spread, views))

    def _unrolled(self, name: str, shape: tuple[int, ...], operands: Sequence[Any]) -> np.ndarray:
        start, count = self.size, math.prod(shape)
        self.size += count
        lines = np.zeros((*shape, _WIDTH), dtype=np.int64)
        lines[..., 0] = self._operations.setdefault((name, len(operands)), len(self._operations))
        for column, operand in enumerate(operands, 1):
            lines[..., column] = operand
        self._lines.append(lines.reshape(count, _WIDTH))
        return np.arange(start, start + count).reshape(shape)

    def node(self, size: int, operation: Any, *operands: int) -> int:
        """The line of any node. An operand is the line of a whole array, or a number's id."""
        self._arrays.append((size, operation, *operands))
        return int(self._unrolled("array", (), [-len(self._arrays)]))

    def array(self, shape: Sequence[int], operation: Any, *operands: int) -> np.ndarray:
        """The ids of a new node's numbers."""
        return elements(self.node(math.prod(shape), operation, *operands), shape)

    def whole(self, ids: np.ndarray, single: bool = True) -> int:
        """A node of these numbers in order. With `single`, the one number if they all are it."""
        return self._viewing(ids, self.view(ids), single)

    def _viewing(
        self, ids: np.ndarray, view: tuple[int, int, list[int]], single: bool = True
    ) -> int:
        source, offset, strides = view
        if single and not any(strides):
            return int(ids.flat[0])
        return self.node(ids.size, Load(Access.of(ids.shape, strides, offset)), source)

    def view(self, ids: np.ndarray) -> tuple[int, int, list[int]]:
        """A node, and the offset and strides at which these numbers lie in it."""
        strides = [step // 8 * (n > 1) for n, step in zip(ids.shape, ids.strides, strict=True)]
        if not is_untouched(ids) and any(strides):
            fewer = distinct(ids)
            found = _even_strides(fewer)
            if found is None:
                return self.view(_spread(self.joined(fewer), ids.shape))
            strides = found
        first = int(ids.flat[0])
        line, offset = divmod(first, 1 << OFFSET_BITS)
        return (line, offset, strides) if line else (first, 0, strides)

    def joined(self, ids: np.ndarray) -> np.ndarray:
        """The same numbers as the elements of one array, so that any window on them is a view."""
        if is_untouched(ids):
            return ids
        flat = ids.flatten()
        return self._once(Join(hashlib.sha256(flat.data).digest(), flat), ids.shape)

    def _once(self, operation: Table | Join, shape: tuple[int, ...]) -> np.ndarray:
        if operation not in self._known:
            self._known[operation] = self.node(math.prod(shape), operation)
        return elements(self._known[operation], shape)

    def reduce(self, name: str, factors: Sequence[np.ndarray], n_axes: int = 1) -> np.ndarray:
        """Combine an array, or the product of two that broadcast, over the last axes."""
        shape = np.broadcast_shapes(*[each.shape for each in factors])
        size, kept = math.prod(shape), shape[: len(shape) - n_axes]
        small = all(each.size < self.least_loop for each in factors)
        if (small and size < _UNROLLED_PRODUCTS * self.least_loop) or size in (0, math.prod(kept)):
            multiply = self._unrolled if small else lambda name, _, both: self.emit(name, *both)
            terms = factors[0] if len(factors) == 1 else multiply("mul", shape, factors)
            terms = terms.reshape(*kept, math.prod(shape[len(kept) :]))
            return self.accumulate(name, terms)[..., -1]
        views = [self.view(_spread(each, shape)) for each in factors]
        order = list(range(len(shape)))
        if len(views) == 1:  # in the order of its memory, so that it joins the loop that makes it
            order.sort(key=lambda axis: -abs(views[0][2][axis]))

        def access(strides: Sequence[int], offset: int = 0) -> Access:
            return Access.of([shape[i] for i in order], [strides[i] for i in order], offset)

        loads = [self.node(size, Load(access(each[2], each[1])), each[0]) for each in views]
        terms_line = loads[0] if len(loads) == 1 else self.node(size, "mul", *loads)
        self.n_products += size * (len(loads) > 1)
        write = Write(access([*contiguous(kept), *[0] * n_axes]))
        return self.array(kept, Memory(math.prod(kept), (write,), name), terms_line)

    def accumulate(self, name: str, ids: np.ndarray) -> np.ndarray:
        """The running results (..., n) of a binary operation along the last axis, unrolled."""
        rest = ids[..., 1:]
        if not rest.size:
            return ids
        later = np.arange(self.size, self.size + rest.size).reshape(rest.shape)
        running = np.concatenate([ids[..., :1], later], -1)
        self._unrolled(name, rest.shape, [running[..., :-1], rest])
        return running

    def gather(self, ids: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The numbers of `ids`, flattened, at places that vary."""
        source = self.whole(ids)
        if places.size >= self.least_loop:
            return self.array(places.shape, Gather(), source, self.whole(places))
        lines = [self.node(1, Gather(), source, place) for place in places.reshape(-1).tolist()]
        return np.array(lines, dtype=np.int64).reshape(places.shape)

    def scatter(self, name: str, size: int, ids: np.ndarray, places: np.ndarray) -> np.ndarray:
        """A new array (size,), in which the numbers are combined at places that vary."""
        ids, places = np.broadcast_arrays(ids, places)
        write = Write(Access.of((ids.size,), (0,)), indexed=True)
        return self.array((size,), Memory(size, (write,), name), *map(self.whole, (ids, places)))

    def inputs(self, shape: Sequence[int]) -> np.ndarray:
        first, size = self.n_inputs, math.prod(shape)
        self.n_inputs += size
        if size >= self.least_loop:
            return self.array(shape, Inputs(first, size))
        indices = ~np.arange(first, self.n_inputs).reshape(shape)
        return self._unrolled("input", indices.shape, [indices])

    def number(self, value: float) -> np.ndarray:
        bits = to_bits(value)
        if bits not in self._numbers:
            self._numbers[bits] = self.constants(np.array(value, dtype=float))
        return self._numbers[bits]

    def constants(self, values: np.ndarray) -> np.ndarray:
        if values.size < self.least_loop:
            first = len(self._constants)
            self._constants += values.reshape(-1).tolist()
            indices = ~np.arange(first, first + values.size).reshape(values.shape)
            return self._unrolled("constant", values.shape, [indices])
        table = distinct(np.array(values, dtype=float).view(np.int64)).view(float)
        if table.size < self.least_loop:
            return _spread(self.constants(table), values.shape)
        flat = table.flatten()
        operation = Table(hashlib.sha256(flat.data).digest(), flat.size, flat)
        return _spread(self._once(operation, table.shape), values.shape)

    def check(self, failures: np.ndarray, kind: type[Exception], cause: str) -> None:
        """Where any of these truths holds, PyTorch would raise an error."""
        if failures.size and self._checks:
            count = self.reduce("add", [failures], failures.ndim) if failures.ndim else failures
            self._count(Fault(kind, f"{cause}{user_line()}"), count)

    def _count(self, fault: Fault, count: np.ndarray) -> None:
        so_far = self._faults.get(fault)
        self._faults[fault] = count if so_far is None else self.emit("add", so_far, count)

    def recur(
        self,
        openings: Sequence[np.ndarray],
        feeds: Sequence[np.ndarray],
        step: Callable[[list[np.ndarray], list[np.ndarray]], list[np.ndarray]],
    ) -> list[np.ndarray]:
        """Record `state = step(state, now)` once, for all the times of the feeds (T, ...).

        Each part of the state has its first k values (k, ...), and gets its path (k + T, ...).
        """
        loop = Loop(self.size, len(feeds[0]))
        earlier, starts = self.node(0, Earlier(loop)), [0]
        for each in openings:
            starts.append(starts[-1] + (len(each) + loop.count) * each[0].size)
        lasts = [start + each[:-1].size for start, each in zip(starts, openings, strict=False)]
        state = [
            self._at_each_time(earlier, each.shape[1:], last, contiguous(each.shape), loop)
            for each, last in zip(openings, lasts, strict=True)
        ]
        now = [
            self._at_each_time(source, feed.shape[1:], offset, strides, loop)
            for feed in feeds
            for source, offset, strides in [self.view(feed) if feed.size else (0, 0, [0])]
        ]
        outside, self._faults, self.loop = self._faults, {}, loop
        later = step(state, now)
        inside, self._faults, self.loop = self._faults, outside, None

        writes: list[tuple[Write, int]] = []
        for opening, new, start in zip(openings, later, starts, strict=False):
            writes += self._writes(opening, start)
            writes += self._writes(new, start + opening.size, loop)
        counts = range(starts[-1], starts[-1] + len(inside) * loop.count, loop.count)
        for start, count in zip(counts, inside.values(), strict=True):
            writes += self._writes(count, start, loop)
        memory = Memory(counts.stop, tuple(each[0] for each in writes), history_of=loop)
        history = self.array((memory.size,), memory, *[each[1] for each in writes])
        for start, fault in zip(counts, inside, strict=True):
            self._count(fault, self.reduce("add", [history[start : start + loop.count]]))
        return [
            history[start:stop].reshape(len(each) + loop.count, *each.shape[1:])
            for each, start, stop in zip(openings, starts, starts[1:], strict=False)
        ]

    def _at_each_time(
        self, source: int, shape: tuple[int, ...], offset: int, strides: Sequence[int], loop: Loop
    ) -> np.ndarray:
        """The first of the strides is that of time."""
        timing = (strides[0], loop) if strides[0] else ()
        if math.prod(shape) >= self.least_loop:
            return self.array(shape, Load(Access.of(shape, strides[1:], offset, *timing)), source)
        places = [offset + int(np.dot(index, strides[1:])) for index in np.ndindex(shape)]
        lines = [self.node(1, Load(Access((), (), place, *timing)), source) for place in places]
        return np.array(lines, dtype=np.int64).reshape(shape)

    def _writes(
        self, ids: np.ndarray, start: int, loop: Loop | None = None
    ) -> list[tuple[Write, int]]:
        timing = (ids.size, loop) if loop else ()
        if ids.size >= self.least_loop:
            return [(Write(Access((ids.size,), (1,), start, *timing)), self.whole(ids))]
        each = enumerate(ids.reshape(-1).tolist(), start)
        return [(Write(Access((), (), place, *timing)), own) for place, own in each]

    def nodes(self, ids: np.ndarray) -> list[int]:
        """Nodes whose numbers, one after another, are these."""
        return ids.reshape(-1).tolist() if ids.size < self.least_loop else [self.whole(ids, False)]

    def finish(self, results: Sequence[np.ndarray], double: bool) -> Record:
        outputs = [line for ids in (*results, *self._faults.values()) for line in self.nodes(ids)]
        return Record(
            lines=np.concatenate(self._lines),
            operations=list(self._operations),
            constants=np.array(self._constants, dtype=float),
            arrays=self._arrays,
            routines=self.routines,
            pieces=self.pieces,
            calls=self.calls,
            faults=list(self._faults),
            outputs=outputs,
            n_inputs=self.n_inputs,
            n_products=self.n_products,
            double=double,
        )


def elements(line: int, shape: Sequence[int]) -> np.ndarray:
    """The ids of an array's numbers. They are read-only, so a view's strides can be believed."""
    first = line << OFFSET_BITS
    ids = np.arange(first, first + math.prod(shape))
    ids.flags.writeable = False
    return ids.reshape(shape)


def is_untouched(ids: np.ndarray) -> bool:
    """Whether it is a view of what `elements` made."""
    root: Any = ids
    while getattr(root, "base", None) is not None:
        root = root.base
    return isinstance(root, np.ndarray) and not root.flags.writeable


def _spread(ids: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return ids if ids.shape == shape else np.broadcast_to(ids, shape)


def distinct(numbers: np.ndarray) -> np.ndarray:
    """With each axis along which nothing changes cut to a length of 1."""
    for axis, length in enumerate(numbers.shape):
        if length > 1:
            first, second = (numbers[(slice(None),) * axis + (slice(i, i + 1),)] for i in (0, 1))
            if not numbers.strides[axis] or ((first == second).all() and (numbers == first).all()):
                numbers = first
    return numbers


def _even_strides(ids: np.ndarray) -> list[int] | None:
    """If the numbers lie evenly spaced in one array, or are a single one."""
    if ids.size == 1:
        return [0] * ids.ndim
    line = int(ids.flat[0]) >> OFFSET_BITS
    if not line or ids.min() >> OFFSET_BITS != line or ids.max() >> OFFSET_BITS != line:
        return None
    gaps = [np.diff(ids, axis=axis) for axis in range(ids.ndim)]
    if any(each.size and (each != each.flat[0]).any() for each in gaps):
        return None
    return [int(each.flat[0]) if each.size else 0 for each in gaps]
