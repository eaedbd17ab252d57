"""The one iteration loop. It owns budgets, non-finite starts, traces and finished rows."""

import math
import time
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ._problem import Problem, constants
from ._status import RUNNING, Status

_ON_BOUND_POWER = 0.75  # of the machine epsilon: wider than the gap that solvers leave there
_ROWS_THAT_FILL_NO_GPU = 256


@dataclass(frozen=True)
class Stopping:
    """When a row stops. `deadline` is a value of `time.time()`."""

    ftol: float  # relative change of the loss
    xtol: float  # relative change of every variable
    max_iter: int | None = None  # None: the solver's own default
    deadline: float = math.inf

    def tolerances(self, like: Tensor) -> Tensor:
        """ftol and xtol as a tensor (2,), so that one kernel serves any values of them."""
        return constants((self.ftol, self.xtol), like.dtype, like.device)


class Solver(Protocol):
    """A state is a NamedTuple of tensors with leading axis B. Among them are x (B, p), its loss
    (B,), and an int64 status (B,) that stays RUNNING until the row is finished. Neither method may
    read a tensor on the host or evaluate the problem outside its box.
    """

    def default_max_iter(self, p: int) -> int: ...

    def start(self, problem: Problem, x: Tensor, stopping: Stopping) -> Any: ...

    def step(self, problem: Problem, state: Any, stopping: Stopping) -> Any: ...


class Solution(NamedTuple):
    x: Tensor  # (B, p), NaN where the loss is not finite
    loss: Tensor  # (B,)
    status: Tensor  # (B,)
    n_iter: Tensor  # (B,)
    trace: Tensor  # (B, iterations, p + 1): x then the loss, NaN once finished; empty unless asked


def minimize(
    solver: Solver, problem: Problem, x: Tensor, stopping: Stopping, trace: bool = False
) -> Solution:
    """Minimise every row from x (B, p), with at most one host read an iteration."""
    n_rows, p = x.shape
    lower, upper = problem.lower, problem.upper
    start = torch.clamp(x, lower, upper)
    state = solver.start(problem, start, stopping) if p else _evaluated(problem, start)
    max_iter = solver.default_max_iter(p) if stopping.max_iter is None else stopping.max_iter

    rows = torch.arange(n_rows, device=x.device)  # of the rows still in `state`
    x, loss, status = state.x.clone(), state.loss.clone(), state.status.clone()
    n_iter = torch.zeros_like(rows)
    frames = []
    waited: Tensor | int = 0  # iterations that each row has stayed in `state` since it finished
    for iteration in range(max_iter + 1):
        if trace:
            frame = x.new_full((n_rows, p + 1), math.nan)
            frames.append(frame.index_copy_(0, rows, torch.cat([state.x, state.loss[:, None]], 1)))
        if iteration == max_iter or time.time() > stopping.deadline:
            why = Status.MAX_ITER if iteration == max_iter else Status.TIME_LIMIT
            state = state._replace(status=state.status.where(state.status != RUNNING, why))
        is_running = state.status == RUNNING
        running = (is_running if iteration else is_running & loss.isfinite()).nonzero()[:, 0]
        if iteration and not trace and _better_kept(state, len(running), rows):
            waited = waited + ~is_running
            state = solver.step(problem, state, stopping).where(is_running, state)
            continue
        if len(running) < len(rows):
            x.index_copy_(0, rows, state.x)
            loss.index_copy_(0, rows, state.loss)
            status.index_copy_(0, rows, state.status)
            if isinstance(waited, Tensor):
                n_iter.index_copy_(0, rows, iteration - waited)
            else:
                n_iter.index_fill_(0, rows, iteration)
            waited = 0
            if len(running):
                state, problem = _take(state, running), problem.take(running)
                rows = rows.index_select(0, running)
        if not len(running):
            break
        step = partial(solver.step, problem, stopping=stopping)
        if iteration or trace:
            state = step(state)
            continue
        state, n_steps = problem.repeat(step, state, max_iter, stopping.deadline)
        if n_steps is not None:
            reason = torch.where(n_steps < max_iter, int(Status.TIME_LIMIT), int(Status.MAX_ITER))
            ends = state.x, state.loss, state.status.where(state.status != RUNNING, reason), n_steps
            for whole, own in zip((x, loss, status, n_iter), ends, strict=True):
                whole.index_copy_(0, rows, own)
            break

    # Once a solve, a kernel saves a GPU its launches, and a CPU less than compiling it takes.
    finish = partial(problem.run, _finished) if p and not x.is_cpu else _finished
    x, loss, status = finish(x, loss, status, start, lower=lower, upper=upper)
    return Solution(
        x,
        loss,
        status,
        n_iter,
        torch.stack(frames, 1) if trace else x.new_empty(n_rows, 0, p + 1),
    )


def _finished(
    x: Tensor, loss: Tensor, status: Tensor, start: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    on_bound = _near(x, torch.stack([lower, upper])[:, None], start).any(0)
    status = status.masked_fill((status == Status.CONVERGED) & on_bound, Status.AT_BOUND)
    finite = loss.isfinite()
    return (
        x.where(finite[:, None], math.nan),
        loss.where(finite, math.nan),
        status.where(finite, Status.NON_FINITE),
    )


def continued(first: Solution, rows: Tensor, later: Solution) -> Solution:
    """With these rows (B',) replaced by a later solution's. Iterations and traces add up."""
    steps = later.trace.shape[1]
    trace = torch.nn.functional.pad(first.trace, (0, 0, 0, steps), value=math.nan)
    filled = (~first.trace[rows, :, -1].isnan()).sum(1, keepdim=True)
    places = filled + torch.arange(steps, device=rows.device)
    trace[rows[:, None], places] = later.trace
    n_iter = first.n_iter[rows] + 1 + later.n_iter
    x, loss, status, n_iter = (
        old.index_copy(0, rows, new) for old, new in zip(first, (*later[:3], n_iter), strict=False)
    )
    return Solution(x, loss, status, n_iter, trace)


def running_status(loss: Tensor) -> Tensor:
    """The status (B,) that a solver starts with."""
    return torch.full_like(loss, RUNNING, dtype=torch.int64)


def _better_kept(state: Any, n_running: int, rows: Tensor) -> bool:
    """Whether finished rows cost a GPU less than the launches that would drop them."""
    if rows.is_cpu or isinstance(state, tuple) or n_running in (0, len(rows)):
        return False
    return len(rows) <= _ROWS_THAT_FILL_NO_GPU or 2 * n_running > len(rows)


def _take(state: Any, rows: Tensor) -> Any:
    """These rows (B',) of a named tuple, or of what `Problem.run` gave in its place."""
    if not isinstance(state, tuple):
        return state.take(rows)
    return type(state)(*(field.index_select(0, rows) for field in state))


def _near(x: Tensor, bound: Tensor, start: Tensor) -> Tensor:
    """Rows (2, B) with a variable on each bound (2, 1, p), or as near as it is defined."""
    slack = torch.finfo(x.dtype).eps ** _ON_BOUND_POWER * (start - bound).abs()
    return (((x - bound).abs() <= slack) & bound.isfinite()).any(-1)


class _Evaluated(NamedTuple):
    x: Tensor
    loss: Tensor
    status: Tensor


def _evaluated(problem: Problem, x: Tensor) -> _Evaluated:
    """The final state of a problem without variables."""
    loss = problem.loss(x)
    return _Evaluated(x, loss, torch.full_like(loss, Status.CONVERGED, dtype=torch.int64))
