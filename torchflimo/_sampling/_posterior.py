"""The draws of a whole call: by the planned method, and again where exact weights degenerate."""

import math
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from .._importance import effective_size, systematic
from .._planning import (
    FAR_FROM_NORMAL,
    Job,
    can_use_all_summaries,
    degenerate,
    is_chaotic,
    needs_synthetic_likelihood,
    plan_synthetic,
)
from .._priors import Prior, typical_of_prior
from .._running import Results
from .._solvers import Status
from .._warnings import warn
from ._jobs import began_synthetic, draw_by_fits, draw_from_synthetic_likelihood

_CONFLICT = 1e-6  # a p-value; lenient, since summaries have heavier tails than the normal
_USABLE_EFFECTIVE_DRAWS = 30  # so many exact draws beat any number from a likelihood that is wrong


class Drawn(NamedTuple):
    theta: Tensor  # (D, n, p)
    loss: Tensor  # (D, n)
    status: Tensor  # (D, n)
    weights: Tensor  # (D, n)
    ess: Tensor  # (D,)
    synthetic: Tensor  # (D,) bool
    nonnormality: Tensor  # (D,), NaN where the draws are fits
    conflict: Tensor  # (D,) bool: no allowed theta comes near the observed summaries


def draw(job: Job, prior: Prior | None, n_samples: int) -> Drawn:
    """Whatever can be refused is refused before the first draw."""
    synthetic = needs_synthetic_likelihood(job, weighted=prior is not None)
    began = began_synthetic(job, n_samples)  # a checkpoint ends by the method that began it
    if synthetic and began is False:
        return _weighed(job, draw_by_fits(job, prior, n_samples))
    synthetic = synthetic or bool(began)
    if prior is None and not synthetic:
        _warn_of_limits(job, weighted=False)
        return _weighed(job, draw_by_fits(job, None, n_samples))
    flat = Prior({}, job.engine.settings.bounds)
    typical = typical_of_prior(prior or flat, job.engine.objective.space)
    if synthetic:
        results = draw_from_synthetic_likelihood(job, prior, typical, n_samples)
        return _weighed(job, results) if prior else _equally_weighted(_weighed(job, results))

    _warn_of_limits(job, weighted=True)
    drawn = _weighed(job, results := draw_by_fits(job, prior, n_samples))
    # Combinations of the summaries that suit one mode would misjudge another.
    spare = job.engine.plan.n_summaries > job.engine.settings.n_free
    misjudged = results["several_modes"][:, 0] & spare & can_use_all_summaries(job)
    again = degenerate(drawn.ess, n_samples) | misjudged
    again &= drawn.status[:, 0] != Status.INVALID_DATA
    finished = not (drawn.status == Status.TIME_LIMIT).any()  # else a rerun would choose others
    if finished and job.inputs.R is None and len(rows := again.nonzero()[:, 0]):
        new = _weighed(job, draw_from_synthetic_likelihood(job, prior, typical, n_samples, rows))
        wrong = (new.nonnormality > FAR_FROM_NORMAL) & (drawn.ess[rows] >= _USABLE_EFFECTIVE_DRAWS)
        better = ((new.ess > drawn.ess[rows]) | misjudged[rows]) & ~new.conflict & ~wrong
        for field, values in zip(drawn, new, strict=True):
            field[rows[better]] = values[better]
    return drawn


def normalise(log_weights: Tensor) -> Tensor:
    """(D, n) -> weights that sum to 1, or NaN where none is positive."""
    weights = log_weights.softmax(-1)
    return weights.where((log_weights > -math.inf).any(-1, keepdim=True), math.nan)


def _weighed(job: Job, results: Results) -> Drawn:
    weights = normalise(results["log_weight"])
    synthetic = torch.full_like(weights[:, 0], "misfit" in results, dtype=torch.bool)
    unknown = torch.full_like(weights, math.nan)
    m, q = job.engine.plan.n_summaries, job.engine.settings.n_free
    dof = q if plan_synthetic(job, 1).projected else m
    return Drawn(
        theta=results["theta"],
        loss=results["loss"],
        status=results["status"],
        weights=weights,
        ess=effective_size(weights),
        synthetic=synthetic,
        nonnormality=results.get("nonnormality", unknown)[:, 0].clone(),
        conflict=results.get("misfit", unknown)[:, 0] > float(chdtri(dof, _CONFLICT)),
    )


def _equally_weighted(drawn: Drawn) -> Drawn:
    """Resampled, since draws without a prior are used without weights. A repeat counts once."""
    n, failed = drawn.weights.shape[1], drawn.weights.isnan()
    index = systematic(drawn.weights.where(~failed, 1 / n), n)
    even = torch.full_like(drawn.weights, 1 / n).masked_fill(failed, math.nan)
    return drawn._replace(
        theta=drawn.theta.take_along_dim(index[..., None], 1),
        loss=drawn.loss.gather(1, index),
        status=drawn.status.gather(1, index),
        weights=even,
        ess=effective_size(torch.zeros_like(even).scatter_add(1, index, even)),
    )


def _warn_of_limits(job: Job, weighted: bool) -> None:
    """Of fits to single simulations, where the call leaves no other way."""
    engine = job.engine
    m, q = engine.plan.n_summaries, engine.settings.n_free
    if weighted and m > q and not can_use_all_summaries(job):
        message = (
            f"This posterior is given {q} combinations of the {m} summaries, not all of them, so "
            "a minor mode may get too much weight. The synthetic likelihood uses them all; it "
            "runs for a few dozen summaries at most, and without R."
        )
    elif not weighted and (is_chaotic(job) or engine.settings.given is not None):
        cause = "is chaotic" if is_chaotic(job) else "is conditioned by given"
        message = (
            f"{engine.model.raw.name} {cause}, so fits to single simulations come out too narrow "
            "or biased. Leave out R, penalty and distance, or pass prior={}, to draw from the "
            "synthetic likelihood."
        )
    else:
        return
    warn(message)
