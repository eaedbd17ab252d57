"""Sorting an array of draws by their shapes, so that each shape gets a polynomial of its own."""

import math

import numpy as np

from ._recorder import distinct
from ._symbolic import Array

MOST_SHAPES = 16  # that vary with theta: each adds thousands of nodes
MOST_CONSTANT_SHAPES = 256


def by_shared_shapes(name: str, draws: Array, shapes: list[Array]) -> Array | None:
    """The function of (draws, *shapes), applied to single shapes. None if they are too many."""
    grid = np.broadcast_shapes(
        (1,) * len(draws.shape), *[distinct(each.ids).shape for each in shapes]
    )
    constant = all(each.values is not None for each in shapes)
    if not 1 < math.prod(grid) <= (MOST_CONSTANT_SHAPES if constant else MOST_SHAPES):
        return None
    whole = np.broadcast_shapes(draws.shape, grid)
    draws, ids = draws.spread(whole), np.empty(whole, np.int64)
    numbers = [np.broadcast_to(each.values if constant else each.ids, whole) for each in shapes]  # type: ignore[arg-type]
    for place in np.ndindex(grid):
        own = [(draws.known if constant else draws.like)(each[place]) for each in numbers]
        part = tuple(index if n > 1 else slice(None) for index, n in zip(place, grid, strict=True))
        ids[part] = draws[part].to(name, *own).ids
    return draws.like(ids)
