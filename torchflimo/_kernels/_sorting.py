"""Sorting in every lane at once, by Batcher's merge exchange (Knuth, algorithm 5.2.2M)."""

import functools
from collections.abc import Iterator

import numpy as np

from ._arrays import Sorted
from ._blocks import Draft, Variant, block_of
from ._program import Value
from ._tape import Call, Place, Tape

_COPY = block_of((("read",), ("stop", 0), ("store", 1)))


def sort(tape: Tape, node: Sorted, source: int, target: int) -> Iterator[Call]:
    """The calls that fill the buffer `target` from the buffer `source`."""
    n, size = node.length, tape.sizes[target]
    keys = tape.buffer(size) if node.places else target
    yield Call(_COPY, [Place(source, 0, (1,)), Place(keys, 0, (1,))], (size,))
    if node.places:
        counting = tape.buffer(n)
        tape.tables[counting] = np.arange(n, dtype=float)
        yield Call(_COPY, [Place(counting, 0, (0, 1)), Place(target, 0, (n, 1))], (size // n, n))
    block, recipe = _exchange(node.places)
    for start, distance, n_runs, run, period in _rounds(n):
        ends = [
            Place(buffer, start + shift, (n, period, 1))
            for buffer in (keys, target)
            for shift in (0, distance)
        ]
        yield Call(block, [ends[key[0]] for key in recipe], (size // n, n_runs, run))  # type: ignore[index]


@functools.cache
def _exchange(with_places: bool) -> Variant:
    """Its entries are two keys, and then their places."""
    draft = Draft()
    a, b, i, j = (Value(draft.builder, draft.read("read", (entry, None))) for entry in range(4))
    results = [a.to("earlier", b), a.to("later", b)]
    if with_places:
        swap = a.is_nan().choose(~b.is_nan() | (j < i), (b < a) | (a.to("eq", b) & (j < i)))
        results = [swap.choose(*pair) for pair in ((b, a), (a, b), (j, i), (i, j))]
    for entry, result in enumerate(results):
        draft.write("store", (entry, None), result.position)
    return draft.finish()


def _rounds(n: int) -> Iterator[tuple[int, int, int, int, int]]:
    """Runs of pairs: the first place, the distance to its partner, and count, length and period."""
    p = top = 1 << (n - 1).bit_length() >> 1
    while p:
        q, start, distance = top, 0, p
        while distance:
            n_runs, rest = divmod(n - distance - start + p, 2 * p)
            if n_runs > 0:
                yield start, distance, n_runs, p, 2 * p
            if rest > p and n_runs >= 0:
                yield start + 2 * p * n_runs, distance, 1, rest - p, 2 * p
            q, start, distance = q >> 1, p, q - p
        p >>= 1
