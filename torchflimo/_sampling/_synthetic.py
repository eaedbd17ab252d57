"""Draws from the synthetic likelihood for one chunk, by importance sampling.

Once a data set has its proposal, its draws are independent, and each is seeded by its position.
So their weights give a true effective size, and a chunk may end anywhere.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._importance import Mixture, Schedule, adapt, clipped, systematic
from .._landscape import centre, concatenate
from .._planning import Engine, Inputs, SyntheticPlan
from .._priors import Prior
from .._running import Results
from .._solvers import Status
from .._uniforms import Branch, Stream, branch_keys, row_keys, subkeys
from ._likelihood import mahalanobis
from ._modes import find_least_variance, find_minima, first_proposal, grid
from ._sampler import blank_draws
from ._shape import Shape, learn_shape
from ._target import Target

_MOST_ATTEMPTS = 100  # to draw a point that the bounds, the constraint and the prior allow
# Times the planned simulations: the first that brings the log-likelihood's variance under 1, which
# keeps a third of the draws effective.
_EFFORTS = (1, 4, 16)
_MEDIAN_GAP = 0.954  # between two standard normal values
_N_SIM_FOR_MOMENTS = 1000  # they give a skewness to 0.08, and a kurtosis to 0.15
_LEFT_BY_SHAPE = 2 / 3  # of the nonnormality counts where a learned shape allows for most of it
_N_BROAD_POINTS, _N_REPRESENTATIVES = 16, 32
_MOST_ROUNDS = 12
_SHAPE_SIMULATIONS = 2**15  # at once, which keeps the mixture's fit in the cache
_NUMBERS_AT_ONCE = 2**21


class Fitted(NamedTuple):
    """What the draws of each of D data sets share."""

    target: Target
    proposal: Mixture
    effort: Tensor  # (D,) one of _EFFORTS
    nonnormality: Tensor  # (D,)
    misfit: Tensor  # (D,) the chi-square of the observed summaries at the best point


class SyntheticSampler:
    """Draws chunk after chunk. `typical` are points (n, q) that show where the prior lies."""

    def __init__(
        self,
        engine: Engine,
        *,
        prior: Prior | None,
        typical: Tensor,
        plan: SyntheticPlan,
        n_samples: int,
    ) -> None:
        self.engine, self.prior, self.plan, self.n_samples = engine, prior, plan, n_samples
        self.typical = typical.to(engine.settings.device)
        self._last: tuple[range, Tensor, Fitted | None] | None = None

    @torch.no_grad()
    def __call__(self, inputs: Inputs, positions: Tensor, start: int, stop: int) -> Results:
        """Draws `start` to `stop`, of data sets with these positions (D,) in the call."""
        settings = self.engine.settings
        inputs, positions = (
            inputs.to(settings.device, settings.dtype),
            positions.to(settings.device),
        )
        covered = range(inputs.offset, inputs.offset + len(inputs))
        if self._last is None or self._last[0] != covered:
            observations = self.engine.observe(inputs)
            valid = observations.summaries.isfinite().all(-1)
            observations = tree_map_only(Tensor, lambda each: each[valid], observations)
            target = Target(self.engine, self.prior, observations)
            self._last = (
                covered,
                valid,
                self._fit(target, positions[valid]) if valid.any() else None,
            )
        _, valid, fitted = self._last

        results = blank_synthetic(self.engine, stop - start)
        if fitted is not None:
            draws = torch.arange(start, stop, device=settings.device)
            datasets, numbers = draws // self.n_samples - inputs.offset, draws % self.n_samples
            keys = row_keys(settings.seed, Stream.SAMPLE, positions[datasets], numbers)
            rows, among_valid = valid[datasets], valid.cumsum(0) - 1
            found = self._draw(fitted, own := among_valid[datasets[rows]], keys[rows])
            if len(own):
                self.engine.audit_draws(found, fitted.target.observations.context, own)
            for name, values in found.items():
                results[name][rows] = values
        return results

    def _fit(self, target: Target, positions: Tensor) -> Fitted:
        engine, plan, typical = self.engine, self.plan, self.typical
        own = row_keys(engine.settings.seed, Stream.STARTS, positions)
        keys = (branch_keys(own, Branch.TRIAL_DRAWS, stage) for stage in range(7))
        minima = find_minima(engine, target.observations, typical, next(keys), plan.n_starts)
        if plan.projected:
            target = replace(target, projection=minima.projection)
        points = torch.cat([minima.x, typical[:_N_BROAD_POINTS].expand(len(own), -1, -1)], 1)
        target = replace(target, least_variance=find_least_variance(target, points, next(keys)))
        first = first_proposal(target, minima, typical, next(keys), plan.n_sim)
        proposal, points = _adapt(target, first, next(keys), plan)
        if plan.n_shape_points:
            target = replace(target, shape=_shape(target, points, next(keys), plan))
        effort = _effort(target, points, next(keys), plan.n_sim)
        return Fitted(target, proposal, effort, *_assess(target, points[:, 0], next(keys)))

    def _draw(self, fitted: Fitted, datasets: Tensor, keys: Tensor) -> Results:
        """A draw for each key (B,), of these data sets (B,), which are in order."""
        target, proposal = fitted.target, fitted.proposal
        x = proposal.centre.new_empty(len(keys), proposal.centre.shape[-1])
        log_prior, rows = x.new_empty(len(keys)), torch.arange(len(keys), device=keys.device)
        # Drawing again cuts the proposal, which changes a data set's weights by one factor.
        for attempt in range(_MOST_ATTEMPTS):
            x[rows] = proposal.draw(datasets[rows], subkeys(keys[rows], attempt), 1)[:, 0]
            log_prior[rows] = target.log_prior(x[rows])
            if not len(rows := rows[log_prior[rows] == -math.inf]):
                break
        allowed, keys = log_prior > -math.inf, branch_keys(keys, Branch.NEXT_STAGE)
        value = torch.full_like(log_prior, -math.inf)
        for effort in _EFFORTS:
            wanted = allowed & (fitted.effort[datasets] == effort)
            found = target.log_likelihood(x, datasets, keys, effort * self.plan.n_sim, wanted)
            value = found.where(wanted, value)
        status = torch.where(value.isfinite(), Status.CONVERGED, Status.NON_FINITE)
        log_weight = log_prior + value - _log_proposal(proposal, x, datasets)
        return {
            "theta": self.engine.objective.space.to_theta(x).where(allowed[:, None], math.nan),
            "loss": (-2 * value).where(value.isfinite(), math.nan),
            "status": status.where(allowed, Status.NO_ROOT).where(
                ~value.isnan(), Status.TIME_LIMIT
            ),
            "log_weight": log_weight.nan_to_num(-math.inf, -math.inf, -math.inf),
            "nonnormality": fitted.nonnormality[datasets],
            "misfit": fitted.misfit[datasets],
        }


def blank_synthetic(engine: Engine, count: int) -> Results:
    """Every array of so many draws. The last two repeat a figure of the draw's data set."""
    blank = blank_draws(engine, count)
    return blank | {name: blank["loss"].clone() for name in ("nonnormality", "misfit")}


def _adapt(
    target: Target, first: Mixture, keys: Tensor, plan: SyntheticPlan
) -> tuple[Mixture, Tensor]:
    """A proposal for each of D data sets, and points (D, K, q) of its posterior, the best first."""

    def log_density(datasets: Tensor, x: Tensor, known: Tensor) -> Tensor:
        rows, numbers = grid(len(datasets), plan.n_points, keys.device)
        new, owners = x[:, known.shape[1] :].flatten(0, 1), datasets[rows]
        own = subkeys(branch_keys(keys[owners], Branch.NEXT_STAGE), known.shape[1] + numbers)
        value = target.log_prior(new)
        value += target.log_likelihood(new, owners, own, plan.n_sim, value > -math.inf)
        return torch.cat([known, value.view(len(datasets), -1)], 1)

    schedule = Schedule(
        plan.n_points, plan.enough, plan.n_components, _MOST_ROUNDS, draws_later=True
    )
    found = adapt(log_density, first, keys, target.engine.objective.space.lower >= 0, schedule)
    weights = clipped(found.log_weight, _N_REPRESENTATIVES).nan_to_num(0.0)
    order = systematic(weights, _N_REPRESENTATIVES)
    order[:, 0] = found.log_density.argmax(1)
    points = found.x.take_along_dim(order[..., None], 1)
    return found.proposal, points.where(weights.any(1)[:, None, None], first.centre[:, :1])


def _log_proposal(proposal: Mixture, x: Tensor, datasets: Tensor) -> Tensor:
    """(B,) at x (B, q), whose data sets (B,) are in order."""
    if not len(x):
        return x[:, 0]
    numbers = torch.arange(len(x), device=x.device) - torch.searchsorted(datasets, datasets)
    table = x.new_ones(len(proposal.centre), int(numbers.max()) + 1, x.shape[1])
    table[datasets, numbers] = x
    blocks = table.split(max(1, _NUMBERS_AT_ONCE // proposal.centre.numel()), 1)
    return torch.cat([proposal.log_density(block) for block in blocks], 1)[datasets, numbers]


def _shape(target: Target, points: Tensor, keys: Tensor, plan: SyntheticPlan) -> Shape | None:
    """From some of each posterior's points (D, K, q); None if the normal law serves them all."""
    assert target.least_variance is not None
    count, n_sim = plan.n_shape_points, plan.n_shape_sim
    points, shapes = points[:, -count:], []
    size = max(1, _SHAPE_SIMULATIONS // (count * n_sim))
    for block in torch.arange(len(points), device=keys.device).split(size):
        rows, numbers = grid(len(block), count, keys.device)
        own = subkeys(keys[block[rows]], numbers)
        simulated = target.summaries(points[block].flatten(0, 1), block[rows], own, n_sim)
        shapes.append(
            learn_shape(simulated.unflatten(0, (-1, count)), target.least_variance[block])
        )
    shape = concatenate(shapes)
    return shape if shape.learned.any() else None


def _effort(target: Target, points: Tensor, keys: Tensor, n_sim: int) -> Tensor:
    """(D,), from two values of the log-likelihood at each of the points (D, K, q)."""
    datasets, numbers = grid(len(points), 2 * points.shape[1], keys.device)
    x = points.repeat(1, 2, 1).flatten(0, 1)
    values = target.log_likelihood(
        x, datasets, subkeys(keys[datasets], numbers), n_sim, target.log_prior(x) > -math.inf
    )
    gaps = values.view(len(points), 2, -1).diff(dim=1)[:, 0].abs()
    variance = (gaps.nanmedian(1).values / _MEDIAN_GAP).square()
    efforts = torch.tensor(_EFFORTS, device=keys.device)
    return efforts[(variance[:, None] > efforts[:-1]).sum(1)]


def _assess(target: Target, x: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """At x (D, q): how far the summaries are from normal, and from the observed ones; (D,) each.

    The first is the largest skewness of a summary, or the root of its excess kurtosis.
    """
    datasets = torch.arange(len(x), device=x.device)
    summaries = target.summaries(x, datasets, keys, _N_SIM_FOR_MOMENTS)
    mean, deviations, lost = centre(summaries)
    covariance, count = deviations.mT @ deviations, (1 - lost[:, None]) * _N_SIM_FOR_MOMENTS
    std = covariance.diagonal(0, 1, 2).sqrt()
    scores = deviations / std[:, None]  # each of length 1
    skewness, kurtosis = scores.pow(3).sum(1) * count.sqrt(), scores.pow(4).sum(1) * count - 3
    varies = std > torch.finfo(std.dtype).eps ** 0.75 * mean.abs()
    shape = skewness.abs().maximum(kurtosis.abs().sqrt()).where(varies, 0.0).amax(1)
    if target.shape is not None:
        shape = shape.where(~target.shape.learned, _LEFT_BY_SHAPE * shape)
    if (own := target.observations.covariance) is not None:  # the user has vouched for a normal law
        covariance, shape = own, torch.zeros_like(shape)
    floor = target.floor(covariance, datasets)
    return shape, mahalanobis(mean, covariance, target.observed(datasets), floor)[0]
