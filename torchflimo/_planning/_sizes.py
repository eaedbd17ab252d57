"""How many rows and simulations run at once, from the sizes that a dry run showed."""

import torch

from .._devices import free_memory
from .._landscape import DryRun, Simulations
from .._solvers import find_method
from ._settings import Settings

# Numbers in the largest tensor of a call. On a CPU it should stay in the cache.
_CPU_TENSOR = 2**20
_CPU_PILOT_TENSOR = 2**18
_GPU_TENSOR = 2**28  # a larger one keeps a GPU no busier
_GPU_TENSORS_ALIVE = 64  # room left for a simulator's temporaries
# A kernel keeps only its noise. On a CPU, this much is reused by the allocator without page faults.
_CPU_KERNEL_NOISE = 2**22 - 2**16
_MOST_STORED_NOISE = 2**23  # numbers of a row; a kernel hashes more where it uses them
_NOISES_ALIVE = 4  # on a GPU: the fit's own, that of its slopes, and room for the data
_MATRICES_ALIVE = 32  # weights, covariances and their factors, for several starts
_LEAST_KERNEL_ROWS = 16  # to give every thread work
_MOST_NOISE_FOR_THREADS = 2**25  # numbers; threads can share one long row instead
_MOST_CPU_KERNEL_ROWS = 2**14  # beyond it, the solver's state leaves the cache
_STEPWISE_DISCOUNT = 8  # a time loop touches one slice of its tensors at a time
_KEPT_TENSORS_DISCOUNT = 16  # what automatic differentiation keeps need not stay in the cache
_LBFGS_VECTORS = 30  # in its state
_LEAST_ROW = 16  # numbers that a solver's own state takes
_LEAST_PILOT_SIMULATIONS = 256  # with fewer in a call, the call's fixed cost dominates
_COPIES_ALIVE = 4  # of the largest tensors, even in a frugal simulator
_CPU_DRAW_MATRICES = 2**22  # numbers in the weights and Jacobians of a batch of draws
_DRAW_COPIES_ALIVE = 32  # of those, for several starts and the solver's state
_CPU_DATA = 2**23  # numbers
_DATA_COPIES_ALIVE = 32  # room left for the temporaries of a summary and a guess
_MOST_CPU_DRAWS = 2**16  # beyond it, the solver's state leaves the cache
_ROWS_ON_NUMBERS = 2  # where each takes seconds, so that progress, workers and checkpoints see them


def batch_sizes(
    dry_run: DryRun,
    settings: Settings,
    *,
    simulations: Simulations,
    n_sim: int,
    n_cov: int,
    method: str,
    full_covariance: bool,
    uncertainty: bool,
) -> tuple[int, int]:
    """How many rows of the fit, and how many simulations of the pilot, run at once."""
    free = free_memory(settings.device) // settings.dtype.itemsize
    on_cpu = settings.device.type == "cpu"
    budget = _CPU_TENSOR if on_cpu else min(free // _GPU_TENSORS_ALIVE, _GPU_TENSOR)
    m, p, n_draw = dry_run.n_summaries, settings.n_free, simulations.process.n_draw
    largest = max(dry_run.largest, n_draw) / (_STEPWISE_DISCOUNT if dry_run.stepwise else 1)
    if find_method(method).needs_gradient:
        largest = max(largest, dry_run.total / _KEPT_TENSORS_DISCOUNT)
    scatters = uncertainty or settings.distance.simulates_weights
    solver = p * (m + p) if uncertainty or method != "l-bfgs" else _LBFGS_VECTORS * p
    matrices = m * m * (full_covariance and scatters) + solver
    row = max(n_sim * largest, matrices / 2, _LEAST_ROW)

    kept = simulations.numbers_kept
    own, shared = n_sim * max(dry_run.largest, n_draw), n_cov * n_draw
    if kept is not None and settings.scheme in ("independent", "antithetic"):
        own, shared = (min(n * kept, _MOST_STORED_NOISE) for n in (n_sim, n_cov))
        own += n_sim * m  # a long row's summaries are kept, to be summed in order
    pilot = shared + n_cov * m if scatters else 0
    needed = _COPIES_ALIVE * (own + matrices + pilot)
    if needed > free:
        gigabytes = settings.dtype.itemsize / 1e9
        raise MemoryError(
            f"One inference needs about {needed * gigabytes:,.0f} GB, and {settings.device} has "
            f"{free * gigabytes:,.0f} GB. Lower n_sim ({n_sim:,}), n_cov ({n_cov:,}) or "
            f"n_draw ({n_draw:,}), or pass uncertainty=False."
        )
    if simulations.process.obstacle is not None:
        return _ROWS_ON_NUMBERS, max(_LEAST_PILOT_SIMULATIONS, int(_CPU_PILOT_TENSOR / largest))
    if kept is not None:
        noise, state = n_sim * (kept + m * (settings.reduce == "median")), max(matrices, _LEAST_ROW)
        if on_cpu:
            rows = _CPU_KERNEL_NOISE // max(noise, state)
        else:
            rows = free // (_NOISES_ALIVE * noise + _MATRICES_ALIVE * state)
        least = min(_LEAST_KERNEL_ROWS, free // needed, _MOST_NOISE_FOR_THREADS // max(own, 1))
        rows = max(rows, least, 1)
        return min(rows, _MOST_CPU_KERNEL_ROWS) if on_cpu else rows, max(n_cov, budget // m)
    pilot_budget = _CPU_PILOT_TENSOR if on_cpu and not dry_run.stepwise else budget
    return max(1, int(budget / row)), max(_LEAST_PILOT_SIMULATIONS, int(pilot_budget / largest))


def rows_on_shared_noise(n_sim: int, m: int, p: int) -> int:
    """How many rows a CPU's kernel fits at once if they all have the same uniforms."""
    row = max(n_sim * m, m * m + p * (m + p), _LEAST_ROW)
    return min(_CPU_KERNEL_NOISE // row, _MOST_CPU_KERNEL_ROWS)


def draws_at_once(simulations: int, matrices: int, device: torch.device) -> int:
    """Given room for so many simulations, and so many numbers in each draw's matrices."""
    if device.type == "cpu":
        return max(1, min(simulations, _CPU_DRAW_MATRICES // max(1, matrices), _MOST_CPU_DRAWS))
    room = free_memory(device) // torch.float64.itemsize // _DRAW_COPIES_ALIVE
    return max(1, min(simulations, room // max(matrices, _LEAST_ROW)))


def data_at_once(settings: Settings) -> int:
    """Numbers of raw data in a chunk."""
    if settings.device.type == "cpu":
        return _CPU_DATA
    return free_memory(settings.device) // settings.dtype.itemsize // _DATA_COPIES_ALIVE
