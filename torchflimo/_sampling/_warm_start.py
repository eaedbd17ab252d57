"""What the draws of one data set share: a warm start, weights, and any other modes."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation import Minimum, linearise, random_points, search, solve
from .._landscape import Landscape, Weights, inverse_covariance
from .._planning import Engine, Inputs, Observations
from .._solvers import succeeded
from .._uniforms import Branch, Stream, branch_keys, row_keys, subkeys

# The search for other modes costs 48 draws a data set, and keeps six of their ends.
N_MODES = 6
_N_TRIAL_DRAWS = 4
_N_TRIAL_STARTS = 12
_COMPETITIVE = 10.0  # a mode whose loss is this close to the best one wins some of the draws
_TRIAL_MAX_ITER = 40  # a trial only looks for modes, so slow ones may be given up
RESIDUAL_ACCURACY = 1e-5  # share of its terms to which a solved residual can be trusted
_BETWEEN = 0.38  # the golden section: midway between symmetric modes there may be a third
_RIDGE_HEIGHT = 1.5  # times the higher of two minima
# One simulation's whitened loss averages the misfit plus 2 m. A draw may reach this multiple of
# that, plus a margin for summaries with heavy tails.
_PLAUSIBLE_FACTOR, _PLAUSIBLE_MARGIN = 4, 100
_LEAST_EXTENT = 1e-30  # keeps a division finite, in float32 too


class WarmStart(NamedTuple):
    """For D data sets with finite summaries."""

    observations: Observations
    x: Tensor  # (D, q) the point estimate
    whitening: Weights  # by the summaries' covariance there
    weights: Weights | None  # of the draws' landscapes, under the optimal distance
    plausible: Tensor  # (D,) the highest whitened loss of all summaries that a draw may have
    modes: Tensor | None = None  # (D, N_MODES, q) other starts, NaN if the data set has one mode

    def landscape(self, engine: Engine, noise: Tensor | tuple, datasets: Tensor) -> Landscape:
        """Draws with this noise for these data sets (B,)."""
        rows = engine.rows(noise, self.observations, datasets, n_sim=1)
        return rows.whitened(self.weights.take(datasets)) if self.weights else rows


def find_warm_start(
    engine: Engine, drawing: Engine, inputs: Inputs, observations: Observations, project: bool
) -> WarmStart:
    """Fit with `engine`; `drawing` is the same with one simulation a row.

    With `project`, the draws match only q combinations G'W of the summaries, and so exactly.
    """
    settings, space = engine.settings, engine.objective.space
    datasets = torch.arange(len(inputs), device=settings.device)
    first = torch.zeros_like(datasets)
    landscape = engine.landscape(replace(inputs, R=None), observations, datasets, first)
    keys = row_keys(settings.seed, Stream.STARTS, inputs.offset + datasets)
    x = search(engine, landscape, observations.start, keys, inputs.random_init).x
    x = x.where(x.isfinite(), space.centre())

    if project:
        _, whitening, _, slopes = linearise(engine, landscape, x)
        basis = torch.linalg.qr(slopes.nan_to_num().mT).Q.mT  # (D, q, m), orthonormal rows
        mixing = basis if whitening.mixing is None else basis @ whitening.mixing
        weights: Weights | None = Weights(whitening.scale, mixing.contiguous())
    else:
        scatter = engine.pilot.scatter(landscape, x, engine.plan.full_covariance)
        whitening = inverse_covariance(scatter)
        weights = whitening if settings.distance.simulates_weights else None
    # Projected summaries can also match far away, where the summaries themselves do not.
    misfit = landscape.whitened(whitening).residual(x).square().sum(-1)
    plausible = _PLAUSIBLE_FACTOR * (misfit + 2 * engine.plan.n_summaries) + _PLAUSIBLE_MARGIN
    warm_start = WarmStart(
        observations, x, whitening, weights, plausible if project else plausible + math.inf
    )
    if settings.n_starts == 1 or not space.n_free:
        return warm_start
    return warm_start._replace(modes=_other_modes(drawing, warm_start, keys))


def is_plausible(
    warm_start: WarmStart, landscape: Landscape, datasets: Tensor, x: Tensor
) -> Tensor:
    """Whether (B,) all the summaries are near the observed ones at x (B, q)."""
    if warm_start.plausible.isinf().all():
        return torch.ones_like(datasets, dtype=torch.bool)
    residual = landscape.whitened(warm_start.whitening.take(datasets)).residual(x)
    return residual.square().sum(-1) <= warm_start.plausible[datasets]


def _other_modes(engine: Engine, warm_start: WarmStart, keys: Tensor) -> Tensor:
    """Solve a few draws from many starts; keep good ends that a ridge parts from the warm one."""
    (n_datasets, q), device = warm_start.x.shape, keys.device
    shape = (n_datasets, _N_TRIAL_DRAWS, _N_TRIAL_STARTS)
    numbers = torch.arange(_N_TRIAL_DRAWS, device=device)
    draw_keys = branch_keys(keys[:, None], Branch.TRIAL_DRAWS, numbers).flatten()
    owners = torch.arange(len(draw_keys), device=device) // shape[1]
    rows = torch.arange(math.prod(shape), device=device)
    draws, attempts = rows // shape[2], rows % shape[2]
    landscape = warm_start.landscape(engine, engine.noise(draw_keys, 1), owners).take(draws)
    start = random_points(
        engine, subkeys(branch_keys(draw_keys[draws], Branch.NEXT_STAGE), attempts)
    )
    start = start.where((attempts > 0)[:, None], warm_start.x[owners[draws]])
    stopping = replace(
        engine.plan.stopping, max_iter=engine.plan.stopping.max_iter or _TRIAL_MAX_ITER
    )
    found = solve(engine, landscape, start, stopping)

    x = found.x.where(found.x.isfinite(), start)
    other = _is_another_mode(engine, landscape, found, x, warm=draws * _N_TRIAL_STARTS)
    other &= is_plausible(warm_start, landscape, owners[draws], x)
    return _far_apart(warm_start.x, x.view(n_datasets, -1, q), other.view(n_datasets, -1))


def _is_another_mode(
    engine: Engine, landscape: Landscape, found: Minimum, x: Tensor, warm: Tensor
) -> Tensor:
    """Which ends x (B, q) are about as low as that of the row `warm` (B,), beyond a ridge."""
    chi_square = engine.settings.distance.simulates_weights
    loss, warm_loss = found.loss, found.loss[warm].nan_to_num(nan=math.inf)
    noise = (RESIDUAL_ACCURACY * landscape.magnitude).square()
    if engine.plan.rough:
        noise = landscape.resolution.square() if chi_square else loss
    margin = _COMPETITIVE if chi_square else warm_loss
    exact_only = engine.plan.n_summaries <= x.shape[1]
    good = succeeded(found.status) & (loss <= warm_loss + noise + (0 if exact_only else margin))
    between = landscape.loss(x.lerp(x[warm], _BETWEEN))
    return good & ~(between <= _RIDGE_HEIGHT * loss.maximum(warm_loss) + noise)


def _far_apart(first: Tensor, points: Tensor, usable: Tensor) -> Tensor:
    """N_MODES of the usable (D, K) points (D, K, q), each far from `first` (D, q) and the rest."""
    points = points.where(usable[..., None], first[:, None])
    extent = (points - first[:, None]).abs().amax(1, keepdim=True).clamp(min=_LEAST_EXTENT)
    gap, chosen = ((points - first[:, None]) / extent).norm(dim=-1), []
    for _ in range(N_MODES):
        chosen.append(points.take_along_dim(gap.argmax(1)[:, None, None], 1))
        gap = gap.minimum(((points - chosen[-1]) / extent).norm(dim=-1))
    return torch.cat(chosen, 1).where(usable.any(1)[:, None, None], math.nan)
