"""Finding a kernel for a process. `_audit` compares it with the process once there is an answer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import UntraceableError
from ._checks import DryRun
from ._kernel_simulations import DataKernel, SummaryKernel
from ._model import Context, Process
from ._simulations import Simulations

_N_TRIAL_SIMULATIONS = 8


class Choice(NamedTuple):
    simulations: DataKernel | None
    obstacle: str | None  # why some or all of the process runs eagerly


def find_kernel(process: Process, theta: Tensor, context: Context) -> Choice:
    """The kernel that does most of the work, traced at theta (B, p) with context to match."""
    if process.obstacle is not None:
        return Choice(None, process.obstacle)
    obstacle = None
    for kind in (SummaryKernel, DataKernel):
        try:
            return Choice(kind(process, theta, context), obstacle)
        except UntraceableError as error:
            obstacle = obstacle or str(error)
        except Exception as error:  # the eager path gives the user's own faults their message
            obstacle = obstacle or f"tracing it raised {error!r}"
    return Choice(None, obstacle)


def move_kernel(simulations: DataKernel, process: Process, device: torch.device) -> Choice:
    """A CPU's kernel for the same process on this device."""
    try:
        return Choice(simulations.to(process, device), None)
    except UntraceableError as error:
        return Choice(None, str(error))


def kernel_dry_run(simulations: Simulations, theta: Tensor, context: Context) -> DryRun | None:
    """What `check_process` would find at theta (B, p), or None if only that can tell.

    An eager run of a long simulator takes longer than a fit on its kernel. A trace draws no random
    numbers and changes no input, and the audit shows any mixing of rows or simulations.
    """
    if not isinstance(simulations, SummaryKernel) or simulations.kernel.obstacle:
        return None
    n_draw = simulations.process.n_draw
    keys = torch.arange(len(theta), device=theta.device)
    summaries = simulations.each(theta, simulations.draw(keys, _N_TRIAL_SIMULATIONS), context)
    varied = (summaries - summaries[:, :1]).abs() > 0
    if not varied.any():  # it may have failed, or have noise of its own
        return None
    constant = (summaries == summaries[0, 0]).all(0).all(0).nonzero()[:, 0].tolist()
    size = max(math.prod(simulations.event), n_draw)
    return DryRun(tuple(simulations.event), summaries.shape[2], size, size, False, constant)
