"""Simulating data sets and samples for which `given` holds, by drawing again where it does not."""

import torch
from torch import Tensor

from .._uniforms import subkeys, uniforms
from ._datasets import eager_data
from ._model import Context, Process

_UNIFORMS_AT_ONCE = 2**18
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


def simulate_samples(
    process: Process, theta: Tensor, context: Context, keys: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """Samples (B, n, *event) of so many units (B,) each, padded with NaN, from theta (B, p).

    `given` holds for every unit, but for some in the rows that are returned too.
    """
    wanted = torch.arange(int(sizes.max()), device=sizes.device) < sizes[:, None]
    data, failed = None, []
    for places in wanted.nonzero().split(max(1, _UNIFORMS_AT_ONCE // process.n_draw)):
        rows, numbers = places.unbind(1)
        own = theta[rows], {name: value[rows] for name, value in context.items()}
        y = eager_data(process, own[0], subkeys(keys[rows], numbers), own[1]).clone()
        failed.append(rows[redraw_until_given(process, y, *own, subkeys(keys[rows], numbers))])
        data = y.new_full((*wanted.shape, *y.shape[1:]), torch.nan) if data is None else data
        data[rows, numbers] = y
    assert data is not None
    return data, torch.cat(failed).unique()
