"""Slopes of the residual by differences, with a spacing for each row and variable.

No scale is assumed. A spacing is judged by how much it changes the residual: a *fine* one by just
enough to beat rounding, a *wide* one by enough to beat the roughness of the problem.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linear_algebra import ROUNDING
from ._problem import Problem, constants
from ._scales import on_steps, rescaled

_MOST_ROUNDS = 12
_WIDEST_FINE_SHARE = 0.01  # of a variable's size
# Powers of the machine epsilon: how much a fine spacing may grow at once, and how far from the
# best it may be, which costs a seventh of the digits.
_GROWTH_POWER, _SLACK_POWER = 0.25, 0.15
_FIRST_WIDE_SHARE = 0.1  # of a variable's size
APPROACH = 0.8  # models degenerate at their bounds, so a wide move goes only this far towards one
_RESIDUAL_SHARE = 0.1  # far from the minimum, a secant should change the residual by this much
# A wide spacing grows with care, but leaps where it saw nothing, or too much.
_MOST_WIDENING, _LEAP = 4.0, 16.0
_WIDEST_SIZES = 1e4  # stops the growth along a variable that has no effect


class Secants(NamedTuple):
    slopes: Tensor  # (B, p, m)
    spacing: Tensor  # (B, p), a better one
    settled: Tensor  # (B,): the spacing used was near it
    at_edge: Tensor  # (B,): the residual is not finite at one of the ends
    ends: Tensor  # (B, 2, p) the values between which each variable's slopes were taken


def first_fine_spacing(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """A spacing (B, p) to begin with at x (B, p)."""
    size = x.abs().where(x != 0, 1.0).minimum(upper - lower)
    return (torch.finfo(x.dtype).eps ** 0.5 * size).maximum(_least_spacing(x))


def move_inside(problem: Problem, x: Tensor, spacing: Tensor) -> Tensor:
    """x (B, p) moved by the spacing (B, p): forwards, or backwards if that is not allowed."""
    ahead = x + spacing
    allowed = ahead <= problem.upper
    if problem.constrained:
        allowed &= (problem.margins(x[:, None] + torch.diag_embed(spacing)) >= 0).all(-1)
    return ahead.where(allowed, x - spacing)


def forward_slopes(residuals: Tensor, x: Tensor, moved: Tensor) -> Tensor:
    """The transposed Jacobian (B, p, m), from `Problem.stencil(x, moved)`."""
    return (residuals[:, 1:] - residuals[:, :1]) / (moved - x)[..., None]


def term_size(magnitude: Tensor, length: Tensor | float, steepness: Tensor, x: Tensor) -> Tensor:
    """The size (B,) of the numbers that make up a residual of this length (B,).

    Among them is x (B, p) itself, through the norms (B, p) of the slopes.
    """
    return magnitude + length + (steepness * abs(x)).sum(-1)


def next_fine_spacing(
    spacing: Tensor, steepness: Tensor, base: Tensor, x: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """A better spacing (B, p), and whether (B,) the given one was near enough to it.

    `steepness` (B, p) holds the norms of the slopes, and `base` (B,) the size of the residual's
    terms apart from x. The spacing balances rounding against a curvature that is assumed to
    change the slope wholly over a move of `base`. An offset in x adds rounding, but no such length.
    """
    eps = torch.finfo(x.dtype).eps
    size = term_size(base, 0.0, steepness, x)
    widest = _widest_fine_spacing(x, lower, upper).minimum(spacing * eps**-_GROWTH_POWER)
    ideal = ((eps * size).sqrt() * base.maximum(eps**0.5 * size).sqrt())[:, None] / steepness
    better = ideal.where(ideal < widest, widest).maximum(_least_spacing(x))
    change, slack = better / spacing, eps**-_SLACK_POWER
    return better, ((change < slack) & (change > 1 / slack)).all(-1)


def fine_slopes(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The residual (B, m) and transposed Jacobian (B, p, m) of a smooth problem at x (B, p).

    A slope that rounding alone could explain is returned as zero.
    """
    if not problem.has_exact_slopes:
        return _difference_slopes(problem, x)
    residual, slopes = problem.linearise(x)
    singular = is_singular(slopes.square().sum(-1), x, problem.lower, problem.upper)
    spacing = _widest_fine_spacing(x, problem.lower, problem.upper)
    slopes = _without_rounding(problem, x, residual, slopes, spacing)
    if len(rows := (singular & residual.sum(-1).isfinite()).nonzero()[:, 0]):
        slopes[rows] = _difference_slopes(problem.take(rows), x[rows])[1]
    return residual, slopes


def is_singular(diagonal: Tensor, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The rows (B,) whose exact slopes, of squared norms (B, p), are not to be trusted.

    At a singular point the chain rule gives 0 times infinity. On a bound it may give the zero slope
    of the outer side, and on a staircase it gives zeros only. A difference sees more in each case.
    """
    level, on_bound = diagonal == 0, (x == lower) | (x == upper)
    return (~(diagonal < torch.inf) | (level & on_bound)).any(-1) | level.all(-1)


def _difference_slopes(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """`fine_slopes` by forward differences."""
    spacing = first_fine_spacing(x, problem.lower, problem.upper)
    for _ in range(_MOST_ROUNDS):
        moved = move_inside(problem, x, spacing)
        residuals = problem.stencil(x, moved)
        slopes = forward_slopes(residuals, x, moved)
        steepness, base = slopes.norm(dim=-1), problem.magnitude + residuals[:, 0].norm(dim=-1)
        better, good = next_fine_spacing(spacing, steepness, base, x, problem.lower, problem.upper)
        good |= ~(base + steepness.sum(-1)).isfinite()
        if good.all():
            break
        spacing = spacing.where(good[:, None], better)
    return residuals[:, 0], _without_rounding(problem, x, residuals[:, 0], slopes, spacing)


def _without_rounding(
    problem: Problem, x: Tensor, residual: Tensor, slopes: Tensor, spacing: Tensor
) -> Tensor:
    """The slopes (B, p, m), with 0 for a variable whose spacing (B, p) changes nothing."""
    steepness = slopes.norm(dim=-1)
    size = term_size(problem.magnitude, residual.norm(dim=-1), steepness, x)
    rounding = steepness * spacing <= 2 * ROUNDING * torch.finfo(x.dtype).eps * size[:, None]
    return slopes.masked_fill(rounding[..., None], 0.0)


def _widest_fine_spacing(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return _WIDEST_FINE_SHARE * x.abs().clamp(min=1.0).minimum(upper - lower)


def first_wide_spacing(problem: Problem, x: Tensor) -> Tensor:
    """A half-width (B, p) to begin with at x (B, p)."""
    width, size = problem.upper - problem.lower, problem.size(x)
    spacing = _FIRST_WIDE_SHARE * size.where(size != 0, width.clamp(max=1.0)).minimum(width)
    return spacing.maximum(_least_wide_spacing(problem))


def secants(problem: Problem, x: Tensor, residual: Tensor, spacing: Tensor) -> Secants:
    """Central secants around x (B, p), where the residual is `residual` (B, m)."""
    box = {"lower": problem.lower, "upper": problem.upper}
    (points,) = problem.run(_secant_ends, x, spacing, **box)
    residuals = problem.residuals(points := on_steps(problem, points))
    arguments = (x, points, residual, residuals, spacing, problem.resolution)
    return problem.run(_secants, *arguments, least=_least_wide_spacing(problem), **box)


def _least_wide_spacing(problem: Problem) -> Tensor:
    """(p,): one step, for a variable that moves in whole ones."""
    middle = problem.step_middle
    if middle is None:
        return constants((0.0,) * len(problem.lower), problem.lower.dtype, problem.lower.device)
    return (~middle.isnan()).to(middle.dtype)


def _secant_ends(x: Tensor, spacing: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor]:
    """(B, 2 p, p): x with each variable lowered, then with each raised."""
    low = (x - spacing).maximum(x - APPROACH * (x - lower))
    high = (x + spacing).minimum(x + APPROACH * (upper - x))
    own = torch.eye(x.shape[1], dtype=torch.bool, device=x.device)
    return (torch.cat([end[:, None].where(own, x[:, None]) for end in (low, high)], 1),)


def _secants(
    x: Tensor,
    points: Tensor,
    residual: Tensor,
    residuals: Tensor,
    spacing: Tensor,
    resolution: Tensor,
    lower: Tensor,
    upper: Tensor,
    least: Tensor,
) -> Secants:
    """As `secants`, from the residuals (B, 2 p, m) at the ends (B, 2 p, p)."""
    ends, places = residuals.unflatten(1, (2, -1)), points.unflatten(1, (2, -1)).diagonal(0, 2, 3)
    usable = ends.sum(-1).isfinite()  # (B, 2, p); the centre stands in for an end that failed
    changes = (ends - residual[:, None, None]).where(usable[..., None], 0.0)
    places = places.where(usable, x[:, None])
    span = places.diff(dim=1)[:, 0]
    slopes = (changes[:, 1] - changes[:, 0]) / span.where(span > 0, 1.0)[..., None]

    change = changes.norm(dim=-1).amax(1)  # (B, p)
    wanted = resolution.maximum(_RESIDUAL_SHARE * residual.norm(dim=-1))[:, None]
    factor = (wanted / change).clamp(1 / _LEAP, _MOST_WIDENING).where(change > 0, _LEAP)
    factor = factor.where(usable.any(1), 1 / _LEAP)
    size = x.abs().clamp(min=1.0)
    widest = (0.5 * (upper - lower)).minimum(_WIDEST_SIZES * size)
    # A variable near zero shows no scale. Its spacing goes half the decades to an ordinary one.
    blind = (_LEAP**2 * change < wanted) & usable.any(1)
    halfway = (spacing.sqrt() * (_FIRST_WIDE_SHARE * size.minimum(widest)).sqrt()).where(blind, 0.0)
    better = (spacing * factor).maximum(halfway).minimum(widest)
    better = coarse(better.maximum(_least_spacing(x)).maximum(least))
    settled = ((better < 2 * spacing) & (spacing < 2 * better)).all(-1)
    return Secants(slopes, better, settled, ~usable.flatten(1).all(1), places)


def wide_slopes(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The residual (B, m) of a rough problem at x (B, p), and its trend (B, p, m)."""
    residual = problem.residual(x)
    if (scaled := rescaled(problem)) is None:
        return residual, _settled_secants(problem, on_steps(problem, x), residual)[0]
    slopes, ends = _settled_secants(scaled, on_steps(scaled, scaled.scaled(x)), residual)
    stretch = (ends.diff(dim=1) / scaled.unscaled(ends).diff(dim=1)).nan_to_num(0.0, 0.0)
    return residual, slopes * stretch.mT


def _settled_secants(problem: Problem, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes (B, p, m) of secants whose spacing suits the roughness, and their ends."""
    slopes, spacing, good, _, ends = secants(problem, x, residual, first_wide_spacing(problem, x))
    rows = (~good).nonzero()[:, 0]
    for _ in range(_MOST_ROUNDS):
        if not len(rows):
            break
        slopes[rows], spacing[rows], good, _, ends[rows] = secants(
            problem.take(rows), x[rows], residual[rows], spacing[rows]
        )
        rows = rows[~good]
    return slopes, ends


def coarse(values: Tensor) -> Tensor:
    """Rounded to 12 bits (Veltkamp's splitting).

    Chaos would amplify the last digits, which depend on the batch.
    """
    scaled = values * (2**-11 / torch.finfo(values.dtype).eps + 1)
    return scaled - (scaled - values)


def _least_spacing(x: Tensor) -> Tensor:
    info = torch.finfo(x.dtype)
    return (4 * info.eps * abs(x)).clip(info.tiny**0.5)
