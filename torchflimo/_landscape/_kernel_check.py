"""Finding a kernel for a process, and proving on probe rows that it changes no answer."""

from collections.abc import Callable, Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from .._kernels import Kernel, UntraceableError
from .._uniforms import Stream, probe_uniforms
from ._checks import DryRun
from ._kernel_simulations import DataKernel, SummaryKernel
from ._model import Context, Process
from ._simulations import Simulations, centre

_FEW, _MANY = 4, 64  # simulations for each probe row: at first, and after a mismatch
# By precision: the mismatch that rounding and the quantiles' own error stay below, relative to a
# summary's size; and a relative change of the inputs that is larger than either.
_TOLERANCE = {torch.float64: 1e-7, torch.float32: 2e-3}
_NUDGE = {torch.float64: 1e-9, torch.float32: 1e-5}
_RARE_FLIPS = 2  # simulations in which rounding may tip a count, however seldom the nudge does
_MOST_STANDARD_ERRORS = 5.0
_MOST_DRAWS = 100_000  # more would not fit in a trace
_passed: WeakKeyDictionary[Kernel, dict[Hashable, DryRun]] = WeakKeyDictionary()


class Found(NamedTuple):
    simulations: DataKernel | None
    obstacle: str | None  # why some or all of the process runs eagerly


def find_kernel(process: Process, theta: Tensor, context: Context) -> Found:
    """The kernel that does most of the work, checked at theta (B, p) with context to match."""
    if process.n_draw > _MOST_DRAWS:
        return Found(None, f"one simulation takes more than {_MOST_DRAWS:,} uniforms")
    obstacle = None
    for kind in (SummaryKernel, DataKernel):
        try:
            if kind is SummaryKernel and _has_weights(process):
                raise UntraceableError("its summary is a network, which PyTorch runs faster")
            simulations = kind(process, theta, context)
            if earlier_dry_run(simulations) is not None:
                return Found(simulations, obstacle)
            if _agrees(process, _summarising(simulations, theta, context), theta, context):
                return Found(simulations, obstacle)
            obstacle = obstacle or "the kernel's results differ from its own"
        except UntraceableError as error:
            obstacle = obstacle or str(error)
        except Exception as error:  # the eager path gives the user's own faults their message
            obstacle = obstacle or f"tracing it raised {error!r}"
    return Found(None, obstacle)


def earlier_dry_run(simulations: Simulations) -> DryRun | None:
    """If the same code, with the same trace, has passed every check before."""
    if not isinstance(simulations, SummaryKernel):
        return None
    return _passed.get(simulations.kernel, {}).get(simulations.sources)


def keep_dry_run(simulations: Simulations, dry_run: DryRun) -> None:
    """An eager run of a long simulator takes longer than a fit on its kernel."""
    if isinstance(simulations, SummaryKernel):
        _passed.setdefault(simulations.kernel, {})[simulations.sources] = dry_run


def move_kernel(
    simulations: DataKernel, process: Process, theta: Tensor, context: Context
) -> Found:
    """A CPU's kernel for this process, on the device of theta (B, p) and the context.

    It runs there against the eager simulator on the CPU, which costs the device few launches.
    """
    on_host = theta.cpu(), {name: value.cpu() for name, value in context.items()}
    try:
        moved = simulations.to(process, theta.device)
        if _agrees(simulations.process, _summarising(moved, theta, context), *on_host):
            return Found(moved, None)
        return Found(None, f"the kernel's results on {theta.device} differ from its own")
    except UntraceableError as error:
        return Found(None, str(error))


def _summarising(
    simulations: DataKernel, theta: Tensor, context: Context
) -> Callable[[Tensor], Tensor]:
    """Uniforms (B, n, n_draw) -> summaries (B, n, m) on their device."""

    def summaries(R: Tensor) -> Tensor:
        noise = simulations.prepare(R.to(theta.device))
        return simulations.each(theta, noise, context).to(R.device)

    return summaries


def _has_weights(process: Process) -> bool:
    summary = process.summary_hook and process.summary_hook.function
    return isinstance(summary, nn.Module) and any(True for _ in summary.parameters())


def _agrees(
    process: Process, fast: Callable[[Tensor], Tensor], theta: Tensor, context: Context
) -> bool:
    def eager(theta: Tensor, R: Tensor) -> Tensor:
        return process.summaries(theta, process.prepare(R.clone()), context)

    R = probe_uniforms((len(theta), _FEW, process.n_draw), theta, Stream.PILOT)
    if not _differs(eager(theta, R), fast(R)).any():
        return True

    # Chaos magnifies rounding. The kernel may then differ as often as the simulator does from
    # itself after a nudge, provided that the summaries keep their distribution.
    R = probe_uniforms((len(theta), _MANY, process.n_draw), theta, Stream.PILOT)
    expected, found, nudge = eager(theta, R), fast(R), _NUDGE[theta.dtype]
    sensitive = _differs(expected, eager(theta * (1 + nudge), R * (1 - nudge))).sum((0, 1))
    allowed = sensitive + 3 * sensitive.to(theta.dtype).sqrt() + _RARE_FLIPS  # (m,)
    gap, deviations, _ = centre((found - expected).flatten(0, 1)[None])
    error = (deviations.square().sum(1) / (len(theta) * _MANY)).sqrt()
    floor = _TOLERANCE[theta.dtype] * _size(expected).amax((0, 1))
    biased = gap.abs() > _MOST_STANDARD_ERRORS * error + floor
    return bool((_differs(expected, found).sum((0, 1)) <= allowed).all() and not biased.any())


def _size(summaries: Tensor) -> Tensor:
    """(B, n, m) -> (B, n, m): each summary's own size, and the typical one in its row."""
    size = summaries.abs().nan_to_num(0.0, 0.0)
    return size + size.median(1, keepdim=True).values


def _differs(expected: Tensor, found: Tensor) -> Tensor:
    """(B, n, m) each -> (B, n, m)."""
    if expected.shape != found.shape:
        raise UntraceableError("the number of its summaries depends on the batch")
    close = (found - expected).abs() <= _TOLERANCE[expected.dtype] * _size(expected)
    return ~(close | (expected == found) | (expected.isnan() & found.isnan()))
