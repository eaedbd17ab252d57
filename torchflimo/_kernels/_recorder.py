"""The raw record of a trace: a line of integers for each number that a function computes.

It is written an array at a time, since a simulator is traced at every call. The passes, which go
a node at a time, run only when the record's digest is new.
"""

import hashlib
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._routine import Routine
from ._program import Expression, to_bits

_WIDTH = 5  # an operation and up to four operands
_EMPTY_TOTALS = {"add": 0.0, "or": 0.0, "mul": 1.0, "and": 1.0}
_MOST_NODES = 400_000  # the passes take about a second for every 100,000


class UntraceableError(Exception):
    """Its text completes the sentence "It cannot run as a kernel, because"."""


class Record(NamedTuple):
    """A line is an index into `operations`, then earlier lines, or ~index for a leaf."""

    lines: np.ndarray  # (nodes, 5)
    operations: list[tuple[str, int]]  # each name, and how many operands it takes
    constants: np.ndarray
    obstacles: list[str]  # for each "unknown" leaf, why it has no operation
    routines: dict[str, Routine]
    pieces: dict[str, Callable]  # elementwise functions that stand for some operations
    # The code that ran, and the axes that it reduced. With several rows, these matter too.
    sources: tuple[Hashable, ...]
    outputs: np.ndarray
    n_inputs: int

    def digest(self) -> bytes:
        sizes = (self.operations, len(self.lines), len(self.outputs), self.n_inputs)
        digest = hashlib.sha256(repr(sizes).encode())
        for part in (self.lines, self.constants, self.outputs):
            digest.update(part.data)
        return digest.digest()


class Recorder:
    """Node 0 is the constant 0, so that padding an array of nodes pads its numbers."""

    def __init__(self) -> None:
        self.size = self.n_inputs = 0
        self.routines: dict[str, Routine] = {}
        self.pieces: dict[str, Callable] = {}
        self.sources: dict[Hashable, None] = {}
        self._lines: list[np.ndarray] = []
        self._operations: dict[tuple[str, int], int] = {}
        self._constants: list[float] = []
        self._numbers: dict[int, np.ndarray] = {}
        self._obstacles: list[str] = []
        self.number(0.0)

    def emit(self, name: str, *operands: np.ndarray) -> np.ndarray:
        """New nodes, in the shape to which the operands broadcast."""
        shape = np.broadcast(*operands).shape if len(operands) > 1 else operands[0].shape
        start, count = self._reserve(math.prod(shape))
        lines = np.zeros((*shape, _WIDTH), dtype=np.int32)
        lines[..., 0] = self._operations.setdefault((name, len(operands)), len(self._operations))
        for column, operand in enumerate(operands, 1):
            lines[..., column] = operand
        self._lines.append(lines.reshape(count, _WIDTH))
        return np.arange(start, start + count).reshape(shape)

    def accumulate(self, name: str, nodes: np.ndarray) -> np.ndarray:
        """The running results (..., n) of a binary operation along the last axis of (..., n)."""
        rest = nodes[..., 1:]
        later = np.arange(self.size, self.size + rest.size).reshape(rest.shape)
        running = np.concatenate([nodes[..., :1], later], -1)
        self.emit(name, running[..., :-1], rest)
        return running

    def inputs(self, shape: Sequence[int]) -> np.ndarray:
        first, self.n_inputs = self.n_inputs, self.n_inputs + math.prod(shape)
        return self.emit("input", ~np.arange(first, self.n_inputs).reshape(shape))

    def number(self, value: float) -> np.ndarray:
        bits = to_bits(value)
        if bits not in self._numbers:
            self._numbers[bits] = self.constants(np.array(value, dtype=float))
        return self._numbers[bits]

    def constants(self, values: np.ndarray) -> np.ndarray:
        first = len(self._constants)
        nodes = self.emit("constant", ~np.arange(first, first + values.size).reshape(values.shape))
        self._constants += values.reshape(-1).tolist()
        return nodes

    def unknown(self, obstacle: str) -> np.ndarray:
        """A node that stops the trace only if an output turns out to need it."""
        self._obstacles.append(obstacle)
        return self.emit("unknown", np.array(-len(self._obstacles)))

    def repeat(
        self, start: int, entries: np.ndarray, exits: np.ndarray, feeds: np.ndarray
    ) -> np.ndarray:
        """Record the nodes from `start` on again, once for each line of `feeds` (n, f).

        `entries` (s + f,) are copies among those nodes. In each repeat, the first s take the
        `exits` (s,) of the one before, and the others a line of the feeds. Returns the exits
        (n + 1, s) of the original and of every repeat.
        """
        length, recent, count = self.size - start, [], 0
        for lines in reversed(self._lines):
            if count == length:
                break
            recent.append(lines)
            count += len(lines)
        body = np.concatenate(recent[::-1])
        self._reserve(length * len(feeds))
        shifts = length * np.arange(len(feeds) + 1, dtype=np.int32)
        inside = body >= start
        inside[:, 0] = False
        lines = body + inside * shifts[1:, None, None]
        all_exits = exits + (exits >= start) * shifts[:, None]
        lines[:, entries - start, 1] = np.concatenate([all_exits[:-1], feeds], 1)
        self._lines.append(lines.reshape(-1, _WIDTH))
        return all_exits

    def finish(self, outputs: np.ndarray) -> Record:
        return Record(
            lines=np.concatenate(self._lines),
            operations=list(self._operations),
            constants=np.array(self._constants, dtype=float),
            obstacles=self._obstacles,
            routines=self.routines,
            pieces=self.pieces,
            sources=tuple(self.sources),
            outputs=np.ascontiguousarray(outputs),
            n_inputs=self.n_inputs,
        )

    def _reserve(self, count: int) -> tuple[int, int]:
        if self.size + count > _MOST_NODES:
            raise UntraceableError(f"one simulation takes more than {_MOST_NODES:,} operations")
        self.size += count
        return self.size - count, count


class Array(Expression):
    """An array of nodes, which broadcasts as NumPy's do."""

    __slots__ = ("nodes", "recorder")

    def __init__(self, recorder: Recorder, nodes: np.ndarray) -> None:
        self.recorder, self.nodes = recorder, nodes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    def apply(self, operation: str, *operands: Any) -> Self:
        return self.like(self.recorder.emit(operation, *map(self.nodes_of, operands)))

    def nodes_of(self, operand: Any) -> np.ndarray:
        return operand.nodes if isinstance(operand, Array) else self.recorder.number(operand)

    def like(self, nodes: Any) -> Self:
        return type(self)(self.recorder, np.asarray(nodes))

    def __getitem__(self, index: Any) -> Self:
        return self.like(self.nodes[index])

    def moved(self, source: int, destination: int) -> Self:
        """With an axis moved. A single number counts as one along axis 0, as in PyTorch."""
        return self.like(np.moveaxis(np.atleast_1d(self.nodes), source, destination))

    def counting(self, length: int) -> Self:
        """The constants 0 to length - 1."""
        return self.like(self.recorder.constants(np.arange(length, dtype=float)))

    def running(self, operation: str) -> Self:
        return self.like(self.recorder.accumulate(operation, self.nodes))

    def total(self, operation: str = "add") -> Self:
        """Reduced along the last axis."""
        if not self.shape[-1]:
            return self.like(np.full(self.shape[:-1], self.nodes_of(_EMPTY_TOTALS[operation])))
        return self.running(operation)[..., -1]
