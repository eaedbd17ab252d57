"""The Nelder-Mead simplex on a box, with the adaptive coefficients of Gao and Han (2012).

An iteration costs two evaluations: a reflection and the expansion or contraction that follows it,
or two vertices of a simplex that is new or has shrunk. A simplex can collapse on a kink, a plateau
or a bound, so a row ends only when a new one around its best point finds nothing better. Runs
alternate between clamping to the box, which lands on a bound, and refusing points outside it,
which cannot flatten the simplex. An edge of a new simplex grows until the loss changes along it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._box import ROUNDING, inward, off_bounds, tolerance, typical_size
from ._loop import Stopping, running_status
from ._problem import Problem
from ._status import RUNNING, Status

_MOST_WIDENINGS = 20  # they span ten orders of magnitude
_RUNS_ON_A_PLATEAU = 4  # two to each side, with edges that double
_FIRST_EDGE = 0.1  # of a variable's size
_N_DOUBLINGS, _FAST_GROWTH = 4, 4  # an edge grows gently at first, then fast enough for any scale
_LONGEST_EDGE = 4  # widths of the box; beyond it every vertex is clamped
_NOTICEABLE = 10  # tolerances by which the loss must change to count
_BESIDE_BOUND = 0.01  # of the way back to the best point, if the loss is undefined on the bound
_LEAST_XTOL_POWER = 0.75  # of the machine epsilon: vertices must stay distinct
_SIZE_AT_ZERO = 1e-2  # of the first edges: the scale for a minimum at zero


class State(NamedTuple):
    x: Tensor  # (B, p), the first vertex
    loss: Tensor  # (B,)
    status: Tensor  # (B,)
    origin: Tensor  # (B, p), the start
    simplex: Tensor  # (B, p + 1, p), best first once all are evaluated
    values: Tensor  # (B, p + 1), infinite where the loss is not finite
    known: Tensor  # (B,) how many of the vertices are evaluated
    edges: Tensor  # (B, p), of the simplex that this run began with
    widenings: Tensor  # (B,) how often they grew; negative once the run is under way
    level: Tensor  # (B,) successive simplices whose vertices all tie
    closing: Tensor  # (B,): the run is over, and only the near bounds remain to be tried
    runs: Tensor  # (B,) finished
    idle: Tensor  # (B,) successive runs that found nothing better
    record: Tensor  # (B,) the loss before this run


class NelderMead:
    def default_max_iter(self, p: int) -> int:
        return 1000 * (p + 1)

    def start(self, problem: Problem, x: Tensor, stopping: Stopping) -> State:
        lower, upper = problem.lower, problem.upper
        x = x.where(problem.loss(x).isfinite()[:, None], off_bounds(x, lower, upper))
        loss = problem.loss(x)
        edges = _FIRST_EDGE * typical_size(x, x, lower, upper)
        status = running_status(loss)
        zero = torch.zeros_like(status)
        simplex, values = _simplex(problem, x, edges), loss[:, None].repeat(1, x.shape[1] + 1)
        return State(
            x=x,
            loss=loss,
            status=status,
            origin=x,
            simplex=simplex,
            values=values,
            known=zero + 1,
            edges=edges,
            widenings=zero,
            level=zero,
            closing=zero > 0,
            runs=zero,
            idle=zero,
            record=loss,
        )

    def step(self, problem: Problem, state: State, stopping: Stopping) -> State:
        state, on_bound = _move(problem, state, stopping.ftol)
        return _review(problem, state, on_bound, stopping)


def _move(problem: Problem, state: State, ftol: float) -> tuple[State, Tensor]:
    """Spend the two evaluations. Also the rows (B,) as near to a bound as the loss is defined."""
    simplex, values, lower, upper = state.simplex, state.values, problem.lower, problem.upper
    p = simplex.shape[2]
    eps, n = torch.finfo(simplex.dtype).eps, max(p, 2)
    expansion, contraction, shrinkage = 1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n
    filling, closing = state.known <= p, state.closing
    slots = torch.stack([state.known, state.known + 1], 1).clamp(max=p)
    waiting = simplex.take_along_dim(slots[..., None], 1)
    best, worst = simplex[:, 0], simplex[:, -1]
    centre = best + (simplex[:, :-1] - best[:, None]).mean(1)
    near = eps ** (1 / 3) * typical_size(best, state.origin, lower, upper)
    snapped = lower.where(best - lower <= near, upper.where(upper - best <= near, best))

    mirror = 2 * centre - worst
    first = waiting[:, 0].where(filling[:, None], mirror.clamp(lower, upper))
    first = snapped.where(closing[:, None], first)
    first_value = _value(problem, first)
    refused = (state.runs % 2 == 1) & (first != mirror).any(-1) & ~filling & ~closing
    first_value = first_value.masked_fill(refused, torch.inf)

    expand, inside = first_value < values[:, 0], first_value >= values[:, -1]
    contract = first_value >= values[:, -2]
    factor = torch.full_like(first_value, expansion).masked_fill(contract & ~expand, contraction)
    towards = worst.where(inside[:, None], first)
    second = centre + factor[:, None] * (towards - centre)
    second = waiting[:, 1].where(filling[:, None], second)
    second = snapped.lerp(best, _BESIDE_BOUND).where(closing[:, None], second)
    stray = (state.runs % 2 == 1) & ((second < lower) | (second > upper)).any(-1)
    second = second.clamp(lower, upper)
    second_value = _value(problem, second).masked_fill(stray, torch.inf)
    on_bound = first_value.isinf() & (second_value <= values[:, 0] + ftol * values[:, 0].abs())
    better = (second_value < values[:, -1]) & (second_value <= first_value)
    shrink = contract & ~expand & ~better & ~filling & ~closing

    # Each row writes two (slot, point, value) triples; a slot of -1 writes nothing.
    landed = first_value <= values[:, 0] + ROUNDING * eps * values[:, 0].abs()
    first_slot = torch.where(closing, torch.where(landed, 0, -1), torch.where(shrink, -1, p))
    second_slot = torch.where(better & ~closing, p, -1)
    slots = slots.where(filling[:, None], torch.stack([first_slot, second_slot], 1))
    simplex, values = _write(simplex, values, slots[:, 0], first, first_value)
    simplex, values = _write(simplex, values, slots[:, 1], second, second_value)
    shrunk = (best[:, None] + shrinkage * (simplex - best[:, None])).clamp(lower, upper)
    return state._replace(
        simplex=shrunk.where(shrink[:, None, None], simplex),
        values=values,
        known=(state.known + 2).clamp(max=p + 1).masked_fill(shrink, 1),
    ), on_bound


def _write(
    simplex: Tensor, values: Tensor, slot: Tensor, point: Tensor, value: Tensor
) -> tuple[Tensor, Tensor]:
    """The simplex and its values, with a point (B, p) and its value (B,) in this slot (B,)."""
    chosen = torch.arange(values.shape[1], device=slot.device) == slot[:, None]
    return point[:, None].where(chosen[..., None], simplex), value[:, None].where(chosen, values)


def _review(problem: Problem, state: State, on_bound: Tensor, stopping: Stopping) -> State:
    """Sort a complete simplex, and decide whether to go on, widen it, begin another or stop."""
    simplex, values, lower, upper = state.simplex, state.values, problem.lower, problem.upper
    p = simplex.shape[2]
    eps = torch.finfo(values.dtype).eps
    ftol, xtol = max(stopping.ftol, ROUNDING * eps), max(stopping.xtol, eps**_LEAST_XTOL_POWER)
    complete, closed = state.known > p, state.closing
    new = complete & (state.widenings >= 0)
    blind = (values[:, 1:] - values[:, :1]).abs() <= _NOTICEABLE * ftol * values[:, :1].abs()
    growing = blind & (state.edges.abs() < _LONGEST_EDGE * (upper - lower))
    widen = new & growing.any(-1) & (state.widenings < _MOST_WIDENINGS)
    flat = new & ~widen & blind.all(-1) & (state.runs == 0)

    keep_order = (~complete | widen | closed | flat)[:, None]
    order = values.masked_fill(keep_order, 0.0).argsort(dim=1, stable=True)
    simplex, values = simplex.take_along_dim(order[..., None], 1), values.take_along_dim(order, 1)
    x, loss = simplex[:, 0], values[:, 0]
    value_range = values[:, -1] - loss
    least = tolerance(x, state.origin, xtol) + _SIZE_AT_ZERO * xtol * state.edges.abs()
    tiny = ((simplex - x[:, None]).abs() <= least[:, None]).all(-1).all(-1)
    # Vertices may tie around a dip, so a level simplex gets another move.
    level = torch.where(value_range <= ftol * loss.abs(), state.level + 1, 0)
    level = level.where(complete, state.level).masked_fill(closed | widen, 0)
    closing = complete & ~widen & ~closed & (tiny | (level > 1))

    # A gain no larger than what the last simplex could resolve is no gain.
    gained = state.record - loss > _NOTICEABLE * (
        ftol * loss.abs() + value_range.nan_to_num(posinf=0.0)
    )
    idle = torch.where(closed, torch.where(gained, 0, state.idle + 1), state.idle)
    patience = torch.where(value_range == 0, _RUNS_ON_A_PLATEAU, 1)
    finished = closed & (idle >= patience) & (state.runs > 0)
    outcome = torch.where(on_bound & closed, Status.AT_BOUND, Status.CONVERGED)
    outcome = outcome.masked_fill(flat & (loss != 0), Status.FLAT)

    runs, rebuild = state.runs + closed, closed | widen
    edges = _next_edges(problem, state, x, runs, idle, growing & widen[:, None])
    widenings = torch.where(widen, state.widenings + 1, state.widenings.masked_fill(new, -1))
    return State(
        x=x,
        loss=loss,
        status=outcome.where(finished | flat, RUNNING),
        origin=state.origin,
        simplex=_simplex(problem, x, edges).where(rebuild[:, None, None], simplex),
        values=values,
        known=state.known.masked_fill(rebuild, 1),
        edges=edges,
        widenings=widenings.masked_fill(closed, 0),
        level=level,
        closing=closing,
        runs=runs,
        idle=idle,
        record=loss.where(closed, state.record),
    )


def _next_edges(
    problem: Problem, state: State, x: Tensor, runs: Tensor, idle: Tensor, growing: Tensor
) -> Tensor:
    """The edges (B, p) of a new run at x (B, p), or the old ones, longer where `growing` (B, p)."""
    stretch = (1 - 2 * (runs % 2)) * 2**idle
    size = typical_size(x, state.origin, problem.lower, problem.upper)
    # The first simplex must look both ways; later ones take the sides in turn.
    fast = torch.where(runs == 0, -_FAST_GROWTH, _FAST_GROWTH)
    growth = torch.where(state.widenings < _N_DOUBLINGS, 2, fast)[:, None]
    wider = (growth * state.edges).where(growing, state.edges)
    return (_FIRST_EDGE * stretch[:, None] * size).where(state.closing[:, None], wider)


def _simplex(problem: Problem, x: Tensor, edges: Tensor) -> Tensor:
    """x (B, p), then x moved along each of the edges (B, p): (B, p + 1, p)."""
    index = torch.arange(x.shape[1] + 1, device=x.device)
    moved = inward(x, edges, problem.lower, problem.upper)
    return moved[:, None].where(index[:, None] == index[1:], x[:, None])


def _value(problem: Problem, x: Tensor) -> Tensor:
    return problem.loss(x).nan_to_num(torch.inf, torch.inf, torch.inf)
