"""Simulating whole data sets for which `given` holds, by drawing again where it does not."""

from torch import Tensor

from .._uniforms import subkeys, uniforms
from ._model import Context, Process

MOST_ATTEMPTS = 500  # enough for an event that one simulation in twenty meets


def redraw_until_given(
    process: Process, data: Tensor, theta: Tensor, context: Context, keys: Tensor
) -> Tensor:
    """Replace, in place, those of the data (B, *event) for which `given` does not hold.

    They came from theta (B, p), and a row's new uniforms depend on its key (B,) alone. Returns the
    rows for which it never held.
    """
    rows = (~process.holds(data[:, None], context)[:, 0]).nonzero()[:, 0]
    for attempt in range(1, MOST_ATTEMPTS):
        if not len(rows):
            break
        part = {name: value[rows] for name, value in context.items()}
        R = uniforms(subkeys(keys[rows], attempt), 1, process.n_draw, theta.dtype)
        y = process.simulate(theta[rows], process.prepare(R), part)
        data[rows] = y[:, 0]
        rows = rows[~process.holds(y, part)[:, 0]]
    return rows
