"""Brent's method for one variable, in a bracket found by a coarse scan.

The scan is the union of an even grid, a grid that is even in the logarithm, and the start with its
neighbours. Inside the bracket, parabolic steps alternate with golden sections. A tie cuts nothing
off: the tied points mark a plateau, both gaps beside it are searched, and its middle is returned.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._box import typical_size
from ._loop import Stopping, running_status
from ._problem import Problem
from ._status import RUNNING, Status

_N_EVEN, _N_LOGARITHMIC = 17, 14
_GOLDEN = (3 - 5**0.5) / 2
# The scan, in units of the start's size: its neighbours, and how far each grid goes towards an
# open end. The logarithmic one comes within these shares of its width, and of the size, of zero.
_NEIGHBOURS, _EVEN_REACH, _LOGARITHMIC_REACH = (-0.2, -0.02, 0.02, 0.2), 8, 1e4
_FINEST_OF_WIDTH, _FINEST_OF_SIZE = 1e-6, 1e-3
_RISE_POWER = 0.75  # of the machine epsilon: a rise of the loss that is more than rounding
_LEAST_XTOL_POWER = 0.8  # of the machine epsilon: two points must stay distinct
_SIZE_AT_ZERO = 1e-3  # of the first bracket: the scale for a minimum at zero
# A parabola says how far x can move unfelt. It is trusted over a quarter of its span, and a tenth
# of that distance is the least step.
_TRUSTED_SPAN, _UNFELT_SHARE = 0.25, 0.1
_PLATEAU_ACCURACY = 1e-3  # of its extent, to which the ends of a plateau are found
_SECTION_AT_BOUND = 0.1  # a best point on a bound is likely the minimum, so cut near it
_EXPANSION = 4  # of the step, while the bracket is open


class State(NamedTuple):
    x: Tensor  # (B, 1)
    loss: Tensor  # (B,)
    status: Tensor  # (B,)
    bracket: Tensor  # (B, 2), infinite until the loss has risen on that side
    plateau: Tensor  # (B, 2), the outermost points that tie with x
    others: Tensor  # (B, 2), the second and third best points
    other_values: Tensor  # (B, 2)
    steps: Tensor  # (B, 2), the lengths of the last step and of the one before
    width: Tensor  # (B,) of the first bracket


class Brent:
    def default_max_iter(self, p: int) -> int:
        return 200

    def start(self, problem: Problem, x: Tensor, stopping: Stopping) -> State:
        lower, upper = problem.lower, problem.upper
        points = _scan(x, lower, upper)
        values = torch.stack([_value(problem, point) for point in points.split(1, 1)], 1)
        loss, best = values.min(1, keepdim=True)
        x = points.gather(1, best)
        # Two points of the scan may nearly coincide, so rounding alone must not end the bracket.
        higher = values > loss + torch.finfo(x.dtype).eps ** _RISE_POWER * loss.abs()
        low, left = points.where(higher & (points < x), lower).max(1, keepdim=True)
        high, right = points.where(higher & (points > x), upper).min(1, keepdim=True)
        tied = points.where((values == loss) & (points >= low) & (points <= high), x)
        neighbours = torch.cat([left, right], 1)
        others = points.gather(1, neighbours)
        width = (others - x).abs().amax(1)
        width = width.where(width > 0, typical_size(x, x, lower, upper)[:, 0])
        flat = ((values == loss) | values.isinf()).all(1) & ((values == loss).sum(1) > 2)
        loss = loss[:, 0]
        outcome = torch.where(loss == 0, Status.CONVERGED, Status.FLAT)
        return State(
            x,
            loss,
            outcome.where(flat, running_status(loss)),
            torch.cat([low, high], 1),
            torch.stack(tied.aminmax(dim=1), 1),
            others,
            values.gather(1, neighbours),
            width[:, None].repeat(1, 2),
            width,
        )

    def step(self, problem: Problem, state: State, stopping: Stopping) -> State:
        x, loss, lower, upper = state.x, state.loss[:, None], problem.lower, problem.upper
        eps = torch.finfo(x.dtype).eps
        least = _least_step(state, stopping)
        trial, steps, last = _propose(state, least, lower, upper)
        value = _value(problem, trial)[:, None]
        tie = (value - loss).abs() <= 2 * eps * loss.abs()
        fell, rose = (value < loss) & ~tie, (value > loss) & ~tie

        side = torch.cat([trial < state.plateau[:, :1], trial > state.plateau[:, 1:]], 1)
        # A lower point has the plateau's nearer end behind it, or both ends around it.
        behind = state.plateau.flip(1).where(side.flip(1), state.plateau)
        bracket = behind.where(fell & ~side, trial.where(rose & side, state.bracket))
        plateau = trial.where(fell | (tie & side), state.plateau)
        points = torch.cat([state.others, x.where(fell, trial)], 1)
        values = torch.cat([state.other_values, loss.where(fell, value)], 1)
        values, order = values.where(points != x.where(~fell, trial), torch.inf).sort(stable=True)

        moved = fell | (last & tie)
        x, loss = trial.where(moved, x), value.where(moved, loss)[:, 0]
        on_bound = ((x - lower <= 2 * least) | (upper - x <= 2 * least))[:, 0]
        outcome = torch.where(on_bound, Status.AT_BOUND, Status.CONVERGED)
        outcome = outcome.masked_fill(bracket.isinf().any(1) & (loss != 0), Status.FLAT)
        status = outcome.where((last & ~fell)[:, 0], RUNNING)
        others = points.gather(1, order[:, :2])
        return State(x, loss, status, bracket, plateau, others, values[:, :2], steps, state.width)


def _scan(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The points (B, K) to try first, beginning with the start x (B, 1)."""
    size = typical_size(x, x, lower, upper)
    reach = size.clamp(min=1.0)

    def between(low: Tensor, high: Tensor, n_points: int) -> Tensor:
        return low.lerp(high, torch.linspace(0, 1, n_points, dtype=x.dtype, device=x.device))

    def ends(distance: Tensor) -> tuple[Tensor, Tensor]:
        low, high = x - distance, x + distance
        return lower.where(lower.isfinite(), low), upper.where(upper.isfinite(), high)

    even = between(*ends(_EVEN_REACH * size), _N_EVEN)
    # asinh(x / unit) is a logarithm on either side of zero.
    low, high = ends(_LOGARITHMIC_REACH * reach)
    unit = (_FINEST_OF_WIDTH * (high - low)).minimum(_FINEST_OF_SIZE * reach)
    unit = unit.minimum(low.abs().minimum(high.abs()).where(low * high > 0, unit))
    decades = between((low / unit).asinh(), (high / unit).asinh(), _N_LOGARITHMIC + 2)[:, 1:-1]
    near = [x + part * size for part in _NEIGHBOURS]
    return torch.cat([x, *near, even, unit * decades.sinh()], 1).clamp(lower, upper)


def _least_step(state: State, stopping: Stopping) -> Tensor:
    """The move (B, 1) below which neither x nor the loss changes by its tolerance."""
    x, loss = state.x, state.loss[:, None]
    eps = torch.finfo(x.dtype).eps
    share = (stopping.ftol * loss.abs() / (state.other_values - loss)).sqrt()
    unfelt = (state.others - x).abs() * share.nan_to_num(0.0, 0.0).clamp(max=_TRUSTED_SPAN)
    least = max(stopping.xtol, eps**_LEAST_XTOL_POWER) * (
        x.abs() + _SIZE_AT_ZERO * state.width[:, None]
    )
    return least.maximum(_UNFELT_SHARE * unfelt.amin(1, keepdim=True))


def _propose(
    state: State, least: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The next point (B, 1), the new `steps` (B, 2), and whether (B, 1) it is the last one."""
    x, plateau = state.x, state.plateau
    extent = plateau.diff(dim=1)
    gaps = (state.bracket - plateau).abs()
    closed = gaps <= (2 * least).maximum(_PLATEAU_ACCURACY * extent.minimum(plateau.abs()))
    closed = closed | (gaps.isinf() & (extent > 0))
    gap, side = gaps.masked_fill(closed, 0.0).max(1, keepdim=True)
    edge, sign = plateau.gather(1, side), 2 * side - 1
    on_bound = (edge == lower) | (edge == upper)
    section = (_GOLDEN * gap).where(~on_bound, _SECTION_AT_BOUND * gap)
    section = section.minimum(2 * extent).where(extent > 0, section)
    section = section.where(gap.isfinite(), _EXPANSION * state.steps[:, :1].maximum(x.abs()))

    offsets = state.others - x
    slopes = (state.other_values - state.loss[:, None]) / offsets
    curvature = slopes.diff(dim=1) / offsets.diff(dim=1)
    jump = 0.5 * (offsets[:, :1] - slopes[:, :1] / curvature)
    inside = (x + jump > state.bracket[:, :1]) & (x + jump < state.bracket[:, 1:])
    parabolic = (curvature > 0) & inside & (jump.abs() < 0.5 * state.steps[:, 1:]) & gap.isfinite()
    parabolic = parabolic & (extent <= 4 * least) & (state.steps[:, 1:] > least)
    # A jump too short to tell anything, or into a closed gap, becomes a test of the open one.
    cramped = (jump.abs() < least + extent) | closed.gather(1, (jump > 0).long())
    trial = (x + jump).where(~cramped, edge + sign * least)
    trial = trial.where(parabolic, edge + sign * section.maximum(least))
    steps = torch.cat([(trial - x).abs(), state.steps[:, :1].where(parabolic, gap)], 1)

    last = closed.all(1, keepdim=True)
    low, high = plateau.split(1, 1)
    middle = low.where(low == lower, high.where(high == upper, low + 0.5 * extent))
    return middle.where(last, trial).clamp(lower, upper), steps, last


def _value(problem: Problem, x: Tensor) -> Tensor:
    return problem.loss(x).nan_to_num(torch.inf, torch.inf, torch.inf)
