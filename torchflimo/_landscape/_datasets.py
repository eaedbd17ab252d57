"""Simulating whole data sets, from uniforms that no fit uses."""

import copy
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._devices import free_memory, place
from .._uniforms import Stream, row_keys, uniforms
from ._audit import Audit, Points
from ._checks import explained_failure
from ._kernel_choice import find_kernel
from ._kernel_simulations import SummaryKernel
from ._model import Context, Process

_UNIFORMS_AT_ONCE = 2**20
_N_ROWS_AUDITED = 256

# theta (B, p), keys (B,) and context (B, ...) each -> data (B, *event)
DataSampler = Callable[[Tensor, Tensor, Context], Tensor]


def eager_data(process: Process, theta: Tensor, keys: Tensor, context: Context) -> Tensor:
    R = uniforms(keys, 1, process.n_draw, theta.dtype)
    with explained_failure(process, theta, R):
        y = process.simulate(theta, process.prepare(R), context)
    if y.shape[:2] != (len(theta), 1):
        raise ValueError(
            f"{process.name} returned shape {tuple(y.shape)}, but must return (B, n_sim, "
            f"*event), here ({len(theta)}, 1, ...). check_simulator can say more."
        )
    return y[:, 0]


def fastest_data(process: Process, theta: Tensor, context: Context) -> DataSampler:
    """A kernel if one passes the audit at the first rows of theta (B, p) and of the context."""
    bare = copy.copy(process)
    bare.summary_hook = bare.given_hook = None  # its summaries are then the flattened data
    first = Points(theta, context).take(slice(_N_ROWS_AUDITED))
    kernel = find_kernel(bare, first.theta, first.context).simulations
    if not isinstance(kernel, SummaryKernel) or not _passes(
        Audit(kernel, bare, theta.device), first
    ):
        return partial(eager_data, process)
    return lambda theta, keys, context: kernel.each(theta, kernel.draw(keys, 1), context).view(
        len(theta), *kernel.event
    )


def _passes(audit: Audit, points: Points) -> bool:
    try:
        return audit.wrong_point(points, 1) is None
    except (IndexError, RuntimeError):  # the eager path explains it
        return False


def simulate_datasets(
    process: Process, theta: Tensor, context: Context, seed: int, sample: DataSampler | None = None
) -> Tensor:
    """theta (D, p) and context (D, ...) each -> data (D, *event); by default eagerly."""
    sample = sample or partial(eager_data, process)
    n_datasets, device, dtype = len(theta), theta.device, theta.dtype
    data = None
    size = max(1, _UNIFORMS_AT_ONCE // process.n_draw)
    for start in range(0, n_datasets, size):
        stop = min(start + size, n_datasets)
        keys = row_keys(seed, Stream.DATA, torch.arange(start, stop, device=device))
        part = {name: place(value[start:stop], device, dtype) for name, value in context.items()}
        y = sample(theta[start:stop], keys, part)
        if data is None:
            if (needed := n_datasets * y[0].nbytes) > free_memory(device):
                raise MemoryError(
                    f"These data need {needed / 1e9:,.0f} GB. Simulate fewer at once."
                )
            data = y.new_empty(n_datasets, *y.shape[1:])
        data[start:stop] = y
    assert data is not None
    return data
