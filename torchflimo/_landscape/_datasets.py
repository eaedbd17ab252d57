"""Simulating whole data sets, from uniforms that no fit uses."""

import torch
from torch import Tensor

from .._devices import free_memory, place
from .._uniforms import Stream, row_keys, uniforms
from ._checks import explained_failure
from ._model import Context, Process

_UNIFORMS_AT_ONCE = 2**20


def simulate_datasets(process: Process, theta: Tensor, context: Context, seed: int) -> Tensor:
    """theta (D, p) and context (D, ...) each -> data (D, *event)."""
    n_datasets, device, dtype = len(theta), theta.device, theta.dtype
    data = None
    size = max(1, _UNIFORMS_AT_ONCE // process.n_draw)
    for start in range(0, n_datasets, size):
        stop = min(start + size, n_datasets)
        keys = row_keys(seed, Stream.DATA, torch.arange(start, stop, device=device))
        R = uniforms(keys, 1, process.n_draw, dtype)
        part = {name: place(value[start:stop], device, dtype) for name, value in context.items()}
        with explained_failure(process, theta[start:stop], R):
            y = process.simulate(theta[start:stop], process.prepare(R), part)
        if y.shape[:2] != (stop - start, 1):
            raise ValueError(
                f"{process.name} returned shape {tuple(y.shape)}, but must return (B, n_sim, "
                f"*event), here ({stop - start}, 1, ...). check_simulator can say more."
            )
        if data is None:
            if (needed := n_datasets * y[0].nbytes) > free_memory(device):
                raise MemoryError(
                    f"These data need {needed / 1e9:,.0f} GB. Simulate fewer at once."
                )
            data = y.new_empty(n_datasets, *y.shape[2:])
        data[start:stop] = y[:, 0]
    assert data is not None
    return data
