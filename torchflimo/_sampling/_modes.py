"""The first proposal: a component at each minimum that fits find, and a broad one for the prior."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation import linearise, ridge_inverse, search, solve
from .._importance import Mixture, fit_mixture, matrix_root
from .._planning import Engine, Observations
from .._uncertainty import least_variance
from .._uniforms import subkeys
from ._target import Target

_MOST_ITERATIONS = 20  # a start only has to come near its mode
_NEGLIGIBLE = 20.0  # log-likelihood below that of the best minimum
_BROAD_SHARE = 0.25
_N_SIM_FOR_STEPS = 32


class Minima(NamedTuple):
    x: Tensor  # (D, K, q), the estimate first
    information: Tensor  # (D, K, q, q)
    projection: Tensor  # (D, q, m) the combinations G'W of the summaries, at the estimate


def find_minima(
    engine: Engine, observations: Observations, typical: Tensor, keys: Tensor, n_starts: int
) -> Minima:
    """For D data sets with these keys (D,), from starts among the prior's points (n, q)."""
    plan, space, n_datasets = engine.plan, engine.objective.space, len(keys)
    datasets = torch.arange(n_datasets, device=keys.device)
    noise = engine.noise(subkeys(keys, 0), plan.n_sim, engine.settings.scheme)
    landscape = engine.rows(noise, observations, datasets, plan.n_sim)
    best = search(engine, landscape, observations.start, subkeys(keys, 1)).x
    best = best.where(best.isfinite().all(1, keepdim=True), typical[0])
    _, whitening, _, slopes = linearise(engine, landscape, best)
    x, slopes = best[:, None], slopes.nan_to_num(0.0, 0.0, 0.0)[:, None]
    projection = slopes[:, 0] if whitening.mixing is None else slopes[:, 0] @ whitening.mixing

    if others := min(n_starts - 1, len(typical)):
        rows = datasets.repeat_interleave(others)
        starts, repeated = typical[:others].repeat(n_datasets, 1), landscape.whitened(whitening)
        stopping = replace(plan.stopping, max_iter=plan.stopping.max_iter or _MOST_ITERATIONS)
        ends, trends = [], []
        for part, start in zip(*(t.split(plan.rows_at_once) for t in (rows, starts)), strict=True):
            problem = repeated.take(part)
            end = solve(engine, problem, start, stopping).x
            ends.append(end.where(end.isfinite().all(1, keepdim=True), start))
            trends.append(plan.strategy.slopes(problem, ends[-1])[1])
        x = torch.cat([x, torch.cat(ends).view(n_datasets, others, space.n_free)], 1)
        slopes = torch.cat([slopes, torch.cat(trends).unflatten(0, (n_datasets, others))], 1)
    slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
    return Minima(x, slopes @ slopes.mT, projection * whitening.scale[:, None])


def find_least_variance(target: Target, points: Tensor, keys: Tensor) -> Tensor:
    """(D, m) of the summaries, from simulations at points (D, K, q)."""
    datasets, numbers = grid(len(points), points.shape[1], keys.device)
    simulated = target.summaries(
        points.flatten(0, 1), datasets, subkeys(keys[datasets], numbers), _N_SIM_FOR_STEPS
    )
    observed = target.observed(datasets[:: points.shape[1]])
    return least_variance(simulated.reshape(len(keys), -1, observed.shape[1]), observed)


def first_proposal(
    target: Target, minima: Minima, typical: Tensor, keys: Tensor, n_sim: int
) -> Mixture:
    """The minima that matter get equal shares, so that a minor mode is not lost."""
    (n_datasets, n_minima, q), space = minima.x.shape, target.engine.objective.space
    datasets, numbers = grid(n_datasets, n_minima, keys.device)
    x = minima.x.flatten(0, 1)
    height = target.log_likelihood(
        x, datasets, subkeys(keys[datasets], numbers), n_sim, space.feasible(x)
    ).view(n_datasets, n_minima)
    matters = ~(height < height.amax(1, keepdim=True) - _NEGLIGIBLE)

    # Where the summaries say little, the prior's reach limits a component.
    reach = typical.var(0) + (x - typical.mean(0)).square()
    covariance = ridge_inverse(minima.information.flatten(0, 1) + torch.diag_embed(1 / reach))[0]
    covariance = covariance.where(covariance.isfinite(), torch.diag_embed(reach))
    local = Mixture(
        matters.to(x.dtype).log().log_softmax(1),
        minima.x,
        matrix_root(covariance).view(n_datasets, n_minima, q, q),
        torch.zeros_like(minima.x, dtype=torch.bool),
    )
    even = torch.full_like(typical[None, :, 0], 1 / len(typical))
    broad = fit_mixture(typical[None], even, space.lower >= 0, n_components=1)
    share = x.new_full((n_datasets,), _BROAD_SHARE)
    return local.part(1 - share).plus(broad.take(datasets.new_zeros(n_datasets)).part(share))


def grid(n_datasets: int, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The data set and the number (D * count,) of so many rows for each data set."""
    rows = torch.arange(n_datasets * count, device=device)
    return rows // count, rows % count
