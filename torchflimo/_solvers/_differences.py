"""Slopes of the residual by differences, with a spacing for each row and variable.

No scale is assumed. A spacing is judged by how much it changes the residual: a *fine* one by just
enough to beat rounding, a *wide* one by enough to beat the roughness of the problem.
"""

import torch
from torch import Tensor

from ._problem import Problem

_MOST_ROUNDS = 12


def first_fine_spacing(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """A spacing (B, p) to begin with at x (B, p)."""
    size = x.abs().where(x != 0, 1.0).minimum(upper - lower)
    return (torch.finfo(x.dtype).eps ** 0.5 * size).maximum(_least_spacing(x))


def move_inside(x: Tensor, spacing: Tensor, upper: Tensor) -> Tensor:
    """x (B, p) moved by the spacing (B, p): forwards, or backwards if the box ends first."""
    ahead = x + spacing
    return torch.where(ahead <= upper, ahead, x - spacing)


def forward_slopes(residuals: Tensor, x: Tensor, moved: Tensor) -> Tensor:
    """The transposed Jacobian (B, p, m), from `Problem.stencil(x, moved)`."""
    return (residuals[:, 1:] - residuals[:, :1]) / (moved - x)[..., None]


def term_size(magnitude: Tensor, length: Tensor, steepness: Tensor, x: Tensor) -> Tensor:
    """The size (B,) of the numbers that make up a residual of this length (B,).

    Among them is x (B, p) itself, through the norms (B, p) of the slopes.
    """
    return magnitude + length + (steepness * abs(x)).sum(-1)


def next_fine_spacing(
    spacing: Tensor, steepness: Tensor, size: Tensor, x: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """A better spacing (B, p), and whether (B,) the given one was near enough to it.

    `steepness` (B, p) holds the norms of the slopes, and `size` (B,) that of the residual's terms.
    """
    eps = float(torch.finfo(x.dtype).eps)
    widest = torch.minimum(
        0.01 * torch.minimum(abs(x).clip(1.0), upper - lower), spacing * eps**-0.25
    )
    ideal = (eps**0.5 * size)[:, None] / steepness
    better = torch.maximum(torch.where(ideal < widest, ideal, widest), _least_spacing(x))
    change, slack = better / spacing, eps**-0.15
    return better, ((change < slack) & (change > 1 / slack)).all(-1)


def fine_slopes(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The residual (B, m) and transposed Jacobian (B, p, m) of a smooth problem at x (B, p).

    A slope that rounding alone could explain is returned as zero.
    """
    spacing = first_fine_spacing(x, problem.lower, problem.upper)
    for _ in range(_MOST_ROUNDS):
        moved = move_inside(x, spacing, problem.upper)
        residuals = problem.stencil(x, moved)
        slopes = forward_slopes(residuals, x, moved)
        steepness = slopes.norm(dim=-1)
        size = term_size(problem.magnitude, residuals[:, 0].norm(dim=-1), steepness, x)
        better, good = next_fine_spacing(spacing, steepness, size, x, problem.lower, problem.upper)
        good |= ~size.isfinite()
        if good.all():
            break
        spacing = spacing.where(good[:, None], better)
    rounding = steepness * spacing <= 8 * torch.finfo(x.dtype).eps * size[:, None]
    return residuals[:, 0], slopes.masked_fill(rounding[..., None], 0.0)


def first_wide_spacing(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """A half-width (B, p) to begin with at x (B, p)."""
    width = upper - lower
    return 0.1 * x.abs().where(x != 0, width.clamp(max=1.0)).minimum(width)


def secants(
    problem: Problem, x: Tensor, residual: Tensor, spacing: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Central secants around x (B, p), where the residual is `residual` (B, m).

    Returns the slopes (B, p, m), a better spacing (B, p), and whether (B,) this one was near it.
    """
    p = x.shape[1]
    # Models degenerate at their bounds, so a stencil goes only most of the way there.
    low = (x - spacing).maximum(x - 0.8 * (x - problem.lower))
    high = (x + spacing).minimum(x + 0.8 * (problem.upper - x))
    own = torch.eye(p, dtype=torch.bool, device=x.device)
    points = torch.cat([end[:, None].where(own, x[:, None]) for end in (low, high)], 1)
    ends = problem.residuals(points).unflatten(1, (2, p))  # (B, 2, p, m)
    usable = ends.isfinite().all(-1)  # (B, 2, p); the centre stands in for an end that failed
    ends = ends.where(usable[..., None], residual[:, None, None])
    span = high.where(usable[:, 1], x) - low.where(usable[:, 0], x)
    slopes = (ends[:, 1] - ends[:, 0]) / span.where(span > 0, 1.0)[..., None]

    change = (ends - residual[:, None, None]).norm(dim=-1).amax(1)  # (B, p)
    wanted = problem.resolution.maximum(0.1 * residual.norm(dim=-1))[:, None]
    factor = (wanted / change).clamp(1 / 16, 4.0).where(change > 0, 16.0)
    factor = factor.where(usable.any(1), 1 / 16)
    widest = (0.5 * (problem.upper - problem.lower)).minimum(1e4 * x.abs().clamp(min=1.0))
    better = coarse((spacing * factor).minimum(widest).maximum(_least_spacing(x)))
    return slopes, better, ((better < 2 * spacing) & (spacing < 2 * better)).all(-1)


def wide_slopes(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The residual (B, m) of a rough problem at x (B, p), and its trend (B, p, m)."""
    residual = problem.residual(x)
    spacing = first_wide_spacing(x, problem.lower, problem.upper)
    slopes, spacing, good = secants(problem, x, residual, spacing)
    rows = (~good).nonzero()[:, 0]
    for _ in range(_MOST_ROUNDS):
        if not len(rows):
            break
        slopes[rows], spacing[rows], good = secants(
            problem.take(rows), x[rows], residual[rows], spacing[rows]
        )
        rows = rows[~good]
    return residual, slopes


def coarse(values: Tensor) -> Tensor:
    """Rounded to 12 bits (Veltkamp's splitting).

    Chaos would amplify the last digits, which depend on the batch.
    """
    scaled = values * (2**-11 / torch.finfo(values.dtype).eps + 1)
    return scaled - (scaled - values)


def _least_spacing(x: Tensor) -> Tensor:
    info = torch.finfo(x.dtype)
    return (4 * info.eps * abs(x)).clip(info.tiny**0.5)
