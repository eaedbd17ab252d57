"""Copying numbers from anywhere into one array, in as few loops as their places allow."""

import hashlib
from collections.abc import Callable, Iterator

import numpy as np

from . import _recorder
from ._arrays import Access, Gather, Memory, Table, Write
from ._program import Builder
from ._recorder import OFFSET_BITS

_MOST_RUNS = 4  # that are each a loop; a rolled or mirrored array has two or three


def sources(ids: np.ndarray) -> list[int]:
    """The lines that these numbers come from."""
    return np.unique(_lines(ids)).tolist()


def join(builder: Builder, ids: np.ndarray, position: Callable[[int], int]) -> int:
    """A node that holds the numbers `ids` (n,), given the position of each line's node."""
    lines = _lines(ids)
    order = np.argsort(lines, kind="stable")
    writes, operands = [], []
    for targets in np.split(order, np.flatnonzero(np.diff(lines[order])) + 1):
        line = int(lines[targets[0]])
        offsets = (ids[targets] - (line << OFFSET_BITS)) * (ids[targets] != line)
        for write, *own in _copies(builder, position(line), offsets, targets):
            writes.append(write)
            operands += own
    return builder.add(Memory(len(ids), tuple(writes)), *operands)


def _lines(ids: np.ndarray) -> np.ndarray:
    return np.where(ids >> OFFSET_BITS, ids >> OFFSET_BITS, ids)


def _copies(
    builder: Builder, source: int, offsets: np.ndarray, targets: np.ndarray
) -> Iterator[tuple]:
    """Writes with their operands, which take the source's offsets (n,) to the targets (n,)."""
    pairs = np.stack([offsets, targets])
    parts = [pairs]
    if _nest(pairs) is None:
        breaks = np.flatnonzero(np.diff(pairs, 2).any(0)) + 2
        breaks = breaks[np.diff(breaks, prepend=-1) > 1]
        shifts = np.unique(offsets - targets)
        if len(targets) < _recorder.LEAST_LOOP:
            parts = np.split(pairs, len(targets), 1)
        elif len(breaks) < _MOST_RUNS:
            parts = np.split(pairs, breaks, 1)
        elif len(shifts) <= _MOST_RUNS:
            parts = [pairs[:, offsets - targets == shift] for shift in shifts]
    for part in parts:
        nest = _nest(part)
        if nest is None:
            listed = [_table(builder, each) for each in part]
            values = builder.add(Gather(), source, listed[0]) if part[0].any() else source
            values = values if part[0].any() else builder.load(source, Access())
            yield Write(Access((part.shape[1],), (0,)), indexed=True), values, listed[1]
        else:
            read, write = (Access.of(nest[0], nest[1][i], int(part[i, 0])) for i in (0, 1))
            yield Write(write), builder.load(source, read)


def _nest(places: np.ndarray) -> tuple[list[int], list[list[int]]] | None:
    """A shape, and strides in it for each line of the places (2, n), if there are any."""
    shape: list[int] = []
    strides: list[list[int]] = [[], []]
    while (count := places.shape[1]) > 1:
        gaps = np.diff(places)
        uneven = np.flatnonzero((gaps != gaps[:, :1]).any(0))
        length = int(uneven[0]) + 1 if len(uneven) else count
        if count % length:
            return None
        runs = places.reshape(2, -1, length)
        if (np.diff(runs) != gaps[:, :1, None]).any():
            return None
        shape.insert(0, length)
        strides = [[int(gap), *inner] for gap, inner in zip(gaps[:, 0], strides, strict=True)]
        places = runs[:, :, 0]
    return shape, strides


def _table(builder: Builder, numbers: np.ndarray) -> int:
    values = numbers.astype(float)
    return builder.add(Table(hashlib.sha256(values.data).digest(), len(values), values))
