"""Solving and weighing draws.

Unweighted, they are a confidence distribution. For a posterior, each exact root counts with the
weight prior / |det J|, J being the Jacobian of that draw's summaries (Meeds and Welling 2015).
A draw with several roots keeps one, chosen by weight, and carries the weight of them all.
"""

import math

import torch
from torch import Tensor

from .._estimation import ROOT_LOSS, Minimum, random_points, ridge_inverse, search, solve
from .._landscape import Landscape, concatenate
from .._planning import Engine
from .._priors import Prior
from .._solvers import Status, fine_slopes, succeeded, wide_slopes
from .._uniforms import Branch, branch_keys, subkeys, uniforms
from ._warm_start import N_MODES, RESIDUAL_ACCURACY, WarmStart, is_plausible

N_STARTS_WITH_MODES = 12  # the estimate, the known modes, and random points for the rest
_TIE = 1e-6  # share of the loss within which two smooth minima are equally good
_SAME_ROOT = 0.01  # standard deviations of the summaries between two ends


def solve_one_mode(
    engine: Engine,
    warm_start: WarmStart,
    prior: Prior | None,
    landscape: Landscape,
    datasets: Tensor,
    keys: Tensor,
) -> tuple[Tensor, ...]:
    """x (B, q), loss, status and log weight (B,), from the warm start and others if it fails."""
    found = search(engine, landscape, warm_start.x[datasets], keys, reweigh=False)
    if prior is None:
        astray = ~is_plausible(warm_start, landscape, datasets, found.x) & found.loss.isfinite()
        if len(rows := astray.nonzero()[:, 0]):  # a further start found a spurious match
            warm = solve(
                engine, landscape.take(rows), warm_start.x[datasets[rows]], engine.plan.stopping
            )
            for field, values in zip(found, warm, strict=True):
                field[rows] = values
        log_weight = torch.zeros_like(found.loss).where(succeeded(found.status), -math.inf)
        return found.x, found.loss, found.status, log_weight
    x = found.x.where(found.x.isfinite(), warm_start.x[datasets])
    slopes = fine_slopes(landscape, x)[1]
    return found.x, found.loss, *_weigh(warm_start, prior, landscape, datasets, found, x, slopes)


def solve_modes(
    engine: Engine,
    warm_start: WarmStart,
    prior: Prior | None,
    landscape: Landscape,
    datasets: Tensor,
    keys: Tensor,
) -> tuple[Tensor, ...]:
    """The same, from every known mode and some random starts."""
    assert warm_start.modes is not None
    n_rows, n_starts = len(keys), max(engine.settings.n_starts or 0, N_STARTS_WITH_MODES)
    attempts = torch.arange(n_starts, device=keys.device)
    start = random_points(engine, subkeys(keys[:, None], attempts).flatten())
    known = torch.cat([warm_start.x[:, None], warm_start.modes], 1)[datasets]
    start = concatenate([known, start.view(n_rows, n_starts, -1)[:, 1 + N_MODES :]], 1).flatten(
        0, 1
    )
    rows = torch.arange(n_rows * n_starts, device=keys.device) // n_starts
    landscape, datasets = landscape.take(rows), datasets[rows]
    found = solve(engine, landscape, start, engine.plan.stopping)
    x = found.x.where(found.x.isfinite(), start)

    def by_draw(values: Tensor) -> Tensor:
        return values.unflatten(0, (n_rows, n_starts))

    rough = engine.plan.rough
    if prior is None:
        whitened = landscape.whitened(warm_start.whitening.take(datasets))
        slopes = (wide_slopes if rough else fine_slopes)(whitened, x)[1]
        usable = by_draw(is_plausible(warm_start, landscape, datasets, x)) | (attempts == 0)
        usable &= by_draw(succeeded(found.status))
        loss = by_draw(found.loss).where(usable, math.inf)
        status, log_weight = found.status, _weigh_lowest(engine, loss, by_draw(landscape.magnitude))
    else:
        slopes = fine_slopes(landscape, x)[1]
        status, log_weight = _weigh(warm_start, prior, landscape, datasets, found, x, slopes)
        log_weight = by_draw(log_weight)

    radius = landscape.resolution[0] if rough else _SAME_ROOT
    log_weight = _count_once(by_draw(x), by_draw(slopes), log_weight, radius)
    u = uniforms(branch_keys(keys, Branch.NEXT_STAGE), 1, n_starts, x.dtype)[:, 0]
    choice = (log_weight - (-u.log()).log()).argmax(1) + n_starts * rows[::n_starts]  # Gumbel-max
    total = log_weight.logsumexp(1) if prior is not None else log_weight.amax(1)
    return found.x[choice], found.loss[choice], status[choice], total


def _weigh_lowest(engine: Engine, loss: Tensor, magnitude: Tensor) -> Tensor:
    """Log weights (B, K): 0 for the ends whose loss (B, K) ties with the lowest, else -inf."""
    rough, best = engine.plan.rough, loss.amin(1, keepdim=True)
    tie = (RESIDUAL_ACCURACY * magnitude).square() + (1.0 if rough else _TIE) * best.abs()
    if rough and engine.settings.distance.simulates_weights:
        tie = tie + 1  # one standard deviation
    return torch.zeros_like(loss).where((loss <= best + tie) & loss.isfinite(), -math.inf)


def _count_once(x: Tensor, slopes: Tensor, log_weight: Tensor, radius: Tensor | float) -> Tensor:
    """Log weights (B, K), less those of ends x (B, K, q) that repeat an earlier root.

    The slopes (B, K, q, m) turn the gap between two ends into one between summaries.
    """
    same = ((x[:, None] - x[:, :, None]) @ slopes).norm(dim=-1) < radius  # (B, K, K)
    order = torch.arange(x.shape[1], device=x.device)
    repeated = (same & log_weight.isfinite()[..., None] & (order[:, None] < order)).any(1)
    return log_weight.masked_fill(repeated, -math.inf)


def _weigh(
    warm_start: WarmStart,
    prior: Prior,
    landscape: Landscape,
    datasets: Tensor,
    found: Minimum,
    x: Tensor,
    slopes: Tensor,
) -> tuple[Tensor, Tensor]:
    """The status and log weight (B,) of ends x (B, q), where the Jacobians are (B, q, q)."""
    log_prior = prior.log_density(landscape.objective.space.to_theta(x))
    root = (found.exact | (found.loss <= ROOT_LOSS)) & (log_prior > -math.inf)
    root &= is_plausible(warm_start, landscape, datasets, x) & landscape.objective.space.feasible(x)
    regular = ridge_inverse(slopes @ slopes.mT)[1].all(-1)
    log_weight = log_prior - torch.linalg.slogdet(slopes).logabsdet
    regular &= log_weight.isfinite()
    # A descent that ends short of a root has shown that there is none nearby, however it ended.
    searched = found.loss.isfinite() & (found.status != Status.TIME_LIMIT)
    status = found.status.masked_fill(searched, Status.NO_ROOT)
    status = status.where(~root, torch.where(regular, Status.CONVERGED, Status.FLAT))
    return status, log_weight.where(root & regular, -math.inf)
