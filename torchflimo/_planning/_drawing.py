"""How a distribution is drawn: by fits to single simulations, or from the synthetic likelihood.

Weighted fits are exact for a smooth simulator with one summary for each parameter, whatever the
distribution of the summaries. The synthetic likelihood serves every simulator, but takes the
summaries to be normal. So it runs only where the fits would be wrong or too few.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._engine import Job

# The log-likelihood of m summaries from n simulations has a variance near (m^2 + 3 m) / (2 n).
_SIMULATIONS_A_SUMMARY, _LEAST_SIMULATIONS = 16, 64
# That noise also favours unlikely modes, so small simulators get more, up to so many uniforms.
_AMPLE_SIMULATIONS, _AMPLE_UNIFORMS = 256, 2**12
_MOST_SUMMARIES = 48  # beyond it, their covariance at every draw costs too much to simulate
# With the fewest, a mode that draws a quarter of all starts is missed once in 75 times.
_LEAST_STARTS, _DRAWS_A_START, _MOST_STARTS = 16, 40, 64
_POINTS_A_PARAMETER = 128  # in a round of adaptation
# The adaptation gathers effective points for this share of the draws, within so many rounds' worth.
_WORTH, _LEAST_ROUNDS, _MOST_ROUNDS = 0.15, 0.4, 1.5
# Components of the proposal by the number of parameters: each has q^2 / 2 numbers to be learned.
_COMPONENTS = ((1, 4), (3, 8), (6, 5), (12, 2))
# More draws can show smaller errors, so they get more simulations to learn the shape from.
_DRAWS_A_SHAPE_POINT, _MOST_SHAPE_POINTS = 64, 31
_LEAST_AT_A_POINT, _MOST_AT_A_POINT = 512, 1536  # so many are standardised by their own moments
_MOST_SHAPED_SUMMARIES = 16  # a mixture over more has too many numbers to learn
_UNIFORMS_A_CHUNK = 2**28  # some seconds of work
_LEAST_CHUNK, _MOST_CHUNK = 250, 2**15  # draws
# Of a summary's skewness, or the root of its excess kurtosis. A Poisson count of mean 0.5 has 1.4,
# an even mixture of two narrow peaks 1.4, and an exponential 2.4.
FAR_FROM_NORMAL = 1.3
_ENOUGH_EFFECTIVE_DRAWS = 100
_FEW, _VERY_FEW = 0.2, 0.05  # shares of the draws that are effective
_PLENTY_OF_EFFECTIVE_DRAWS = 1000  # a quantile's level is then known to 0.016


@dataclass(frozen=True, kw_only=True)
class SyntheticPlan:
    n_sim: int  # behind one value of the likelihood, unless that proves too noisy
    n_starts: int  # of the fits that look for modes
    n_points: int  # in a round of adaptation
    enough: float  # effective points, at which the adaptation ends
    n_components: int
    n_shape_points: int  # at which the shape of the summaries is learned; 0 to take it as normal
    n_shape_sim: int  # at each of those
    projected: bool  # the likelihood is that of q combinations of the summaries
    draws_at_once: int


def plan_synthetic(job: Job, n_samples: int) -> SyntheticPlan:
    engine = job.engine
    m, q = engine.plan.n_summaries, engine.settings.n_free
    projected = m > max(q, _MOST_SUMMARIES) and job.inputs.covariance is None
    n_sim = max(_LEAST_SIMULATIONS, _SIMULATIONS_A_SUMMARY * (q if projected else m))
    n_draw = engine.objective.process.n_draw
    n_sim = max(n_sim, min(_AMPLE_SIMULATIONS, _AMPLE_UNIFORMS // n_draw))
    n_starts = min(max(_LEAST_STARTS, n_samples // _DRAWS_A_START), _MOST_STARTS)
    shaped = (q if projected else m) <= _MOST_SHAPED_SUMMARIES and job.inputs.covariance is None
    n_points = _POINTS_A_PARAMETER * (q + 1)
    size = _UNIFORMS_A_CHUNK // (n_sim * n_draw)
    size = min(max(size, _LEAST_CHUNK), _MOST_CHUNK)
    if size >= n_samples:  # whole data sets, each with its adaptation
        size = max(1, size // (n_samples + n_points)) * n_samples
    return SyntheticPlan(
        n_sim=n_sim,
        n_starts=engine.settings.n_starts or n_starts,
        n_points=n_points,
        enough=max(_LEAST_ROUNDS * n_points, min(_WORTH * n_samples, _MOST_ROUNDS * n_points)),
        n_components=next((count for most, count in _COMPONENTS if q <= most), 1),
        n_shape_points=min(_MOST_SHAPE_POINTS, 1 + n_samples // _DRAWS_A_SHAPE_POINT) * shaped,
        n_shape_sim=min(max(_LEAST_AT_A_POINT, n_samples // 3), _MOST_AT_A_POINT),
        projected=projected,
        draws_at_once=size,
    )


def needs_synthetic_likelihood(job: Job, weighted: bool) -> bool:
    """Whether fits to single simulations cannot give the posterior, or unweighted, the spread."""
    engine, inputs = job
    settings, plan = engine.settings, engine.plan
    m, q = plan.n_summaries, settings.n_free
    # One simulation knows neither the chance of the given event nor the data's own covariance,
    # and one unit is no data set.
    beyond_one = settings.given is not None or inputs.covariance is not None or settings.units
    if not weighted:
        own_protocol = settings.penalty or not settings.distance.simulates_weights
        return q > 0 and inputs.R is None and not own_protocol and (beyond_one or is_chaotic(job))
    if not q:
        raise ValueError("A posterior needs a free parameter, and equal bounds fix them all.")
    if m < q and any(upper - lower == torch.inf for lower, upper in settings.bounds.values()):
        raise ValueError(
            f"With {m} summaries for {q} parameters, the posterior may have no finite mass. Add "
            "summaries, or give every parameter finite bounds."
        )
    assert plan.smoothness is not None
    no_weights = beyond_one or plan.smoothness.rough or m < q
    if inputs.R is None:
        return no_weights or q < m <= _MOST_SHAPED_SUMMARIES
    if no_weights:
        raise ValueError(
            "This posterior comes from the synthetic likelihood, which needs many simulations for "
            "each draw and cannot use R. Leave R out, and pass seed= to repeat a result."
        )
    return False


def can_use_all_summaries(job: Job) -> bool:
    """Whether the synthetic likelihood could, where fits match only some combinations."""
    return job.inputs.R is None and job.engine.plan.n_summaries <= _MOST_SUMMARIES


def is_chaotic(job: Job) -> bool:
    plan = job.engine.plan
    return plan.rough and plan.smoothness is not None and plan.smoothness.chaotic


def too_few(ess: Tensor, n_samples: int) -> Tensor:
    """Which effective sizes (D,) call for a warning."""
    return ess < min(_ENOUGH_EFFECTIVE_DRAWS, _FEW * n_samples)


def degenerate(ess: Tensor, n_samples: int) -> Tensor:
    """Which effective sizes (D,) of exact weights call for the synthetic likelihood."""
    return too_few(ess, n_samples) | (ess < min(_PLENTY_OF_EFFECTIVE_DRAWS, _VERY_FEW * n_samples))
