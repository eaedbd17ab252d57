"""The fit of the working model itself, by Fisher scoring from the data sets' own estimates.

It only has to come near, on the scale of one data set's error: matching removes what is left.
"""

import math

import torch
from torch import Tensor

from .._landscape import OVERLAP
from .._uniforms import Stream
from ._design import Design
from ._locating import locate
from ._scores import Equations, equations, inverse
from ._steps import overshoot, project
from ._study import Study
from ._working import Scored, Working

_MOST_STEPS = 30
_NEAR = 0.02  # a step's squared length, in one data set's standard errors
_NEAR_IN_A_STUDY = 0.5  # the same, in those of the study
_FAR = 0.25  # like the first, for the means alone
_SURVEY_HOLDS = 0.5  # for a move of this many of a scale's units
_LEAST_KEPT = 0.1  # of a variance in a step, since the modes are sought within it
_MOST_WIDENING = 0.5  # of a spread in a step, in its scale's units
_RIDGE = 1e-4  # keeps a step from running along what the data do not identify
_WIDEST_REACH = 0.3  # in the scale's units
_WIDEST_SHARE = 0.125  # of the bounds
_MOST_GROWTH = 4.0  # of the reach in a pass: a short difference on a staircase shows no slope
_SMOOTH_STEP = 0.25  # of the reach; a rough landscape needs all of it to rise above its noise
# Simulations. The weights lose a share m / n of the information, and the slopes about as much.
_LEAST_N_SIM, _N_SIM_A_SUMMARY = 64, 8
_MORE_FOR_GIVEN = 4  # which may hold in few of them
_SMOOTH_N_SLOPE = 16
_MOST_UNITS = 2**14  # up to it, as many as a sample has, so that its rare units are seen
_FEWER_UNITS = 4  # for a slope than for a mean
_N_SURVEYED = 64
_N_COPIES_SURVEYED = 512
_GAIN = 0.7  # an estimate's variance with the score of the covariance, over that without
_HARDLY_IN_MEANS = 0.02  # at so small a ratio, the means hold nothing but simulation noise
_SINGULAR = 1e-8  # an eigenvalue of the information, scaled to a unit diagonal


def fit_working_model(study: Study, alone: Tensor) -> tuple[Tensor, Working, Equations]:
    """eta (k,), with the working model there and its equations.

    `alone` (B, q) are the separate estimates of some data sets.
    """
    design = study.design
    centre, spread = locate(alone, study.engine.objective.space, design.kinds)
    eta = torch.zeros_like(design.X[0])
    eta[design.intercepts] = centre
    working = Working(0 * spread, spread, spread, (), *_simulations(study))
    working, error = _survey(study, _with_reach(study, working, spread), eta, n_passes=2)
    # The estimates scatter by their errors too, and from too wide a start the spread may run away.
    variance = (spread.square() - error.square()).fmax(_LEAST_KEPT * spread.square())
    eta[design.n :] = variance[design.pooled]
    eta, working, found = _score_until_near(study, eta, working)
    moved = (eta[design.intercepts] - centre).abs()
    moved[design.pooled] += (eta[design.n :].sqrt() - spread[design.pooled]).clamp(min=0.0)
    if (moved > _SURVEY_HOLDS * design.scales.unit).any():
        noisy = _survey(study, working, eta, n_passes=1)[0].noisy
        if noisy != working.noisy:
            eta, working, found = _score_until_near(study, eta, working._replace(noisy=noisy))
    _refuse_unidentified(design, found.information)
    return eta, working, found


def _score_until_near(
    study: Study, eta: Tensor, working: Working
) -> tuple[Tensor, Working, Equations]:
    design, n, m = study.design, study.design.n, study.engine.plan.n_summaries
    (lower, upper), last, damping = design.box(), torch.zeros_like(eta), 1.0
    for _ in range(_MOST_STEPS):
        mean, variance = design.split(design.law(eta))
        working = working._replace(variance=variance[0])
        scored = study.observed(working, mean)
        found = equations(design, scored, m)
        covariance = inverse(found.information, _RIDGE)
        goal = eta + covariance @ (found.scores.sum(0) + found.correction)
        shift = (goal - eta)[:n]
        # While the means are far off, their error would pass for a spread.
        far = shift @ found.information[:n, :n] @ shift > _FAR * len(design)
        widest = (eta[n:].sqrt() + _MOST_WIDENING * design.scales.unit[design.pooled]).square()
        lower[n:], upper[n:] = _LEAST_KEPT * eta[n:], eta[n:] if far else widest
        move = project(goal, covariance, lower, upper) - eta
        excess, length = overshoot(design, move), move @ found.information @ move
        if excess == 1 and length < max(_NEAR * len(design), _NEAR_IN_A_STUDY):
            break
        damping = damping / 2 if move @ found.information @ last < -length / 2 else damping
        last = move * damping / excess
        eta, working = eta + last, _resized(study, working, scored)
    return eta, working, found


def _survey(study: Study, working: Working, eta: Tensor, n_passes: int) -> tuple[Working, Tensor]:
    """Size the differences, and find the parameters that show in the noise.

    It also returns one typical data set's standard errors (q,), each were the rest known.
    """
    mean = study.design.law(eta)[:, : study.design.q]
    working = working._replace(variance=0 * working.variance, noisy=tuple(range(mean.shape[1])))
    rows = torch.linspace(0, len(mean) - 1, min(len(mean), _N_SURVEYED), device="cpu").long()
    for _ in range(n_passes):
        scored = study.observed(working, mean, rows)
        working = _resized(study, working, scored)
    noisy = _shown_in_the_noise(study, working, mean, rows, scored)
    return working._replace(noisy=noisy), scored.sharpness.nanmedian(0).values.rsqrt()


def _simulations(study: Study) -> tuple[int, int]:
    """How many lie behind a covariance, and behind each end of a difference."""
    plan, settings = study.engine.plan, study.engine.settings
    if settings.units:
        largest = float((1 / study.known.context[OVERLAP]).nan_to_num(0.0, 0.0).max())
        n_units = max(plan.n_sim, _power_of_two(min(largest, _MOST_UNITS)))
        return n_units, n_units // _FEWER_UNITS
    n_sim = _power_of_two(max(_LEAST_N_SIM, _N_SIM_A_SUMMARY * plan.n_summaries))
    n_sim *= 1 if settings.given is None else _MORE_FOR_GIVEN
    if "n_sim" in settings.explicit:
        n_sim = max(n_sim, plan.n_sim)
    return n_sim, max(_LEAST_N_SIM, n_sim // 2) if plan.rough else _SMOOTH_N_SLOPE


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(max(1, least)))


def _shown_in_the_noise(
    study: Study, working: Working, mean: Tensor, rows: Tensor, scored: Scored
) -> tuple[int, ...]:
    """The parameters whose estimates gain from the score of the summaries' covariance.

    Its slope is the information that normal summaries would give, but for counts or heavy tails it
    varies more than that. So its variance is simulated.
    """
    whole, from_means = (each.nanmean(0) for each in (scored.information, scored.from_means))
    ridge = _SINGULAR * whole.diagonal().diag()
    with_noise, without = inverse(whole + ridge), inverse(from_means + ridge).diagonal()
    share = with_noise.diagonal() / without  # of the variance, if the summaries were normal
    if ((share > _HARDLY_IN_MEANS) & (share < _GAIN)).any():
        laws = torch.cat([mean[rows], mean.new_zeros(len(rows), study.design.r)], 1)[:, None]
        keys = study.keys(Stream.STARTS, rows, math.ceil(_N_COPIES_SURVEYED / len(rows)))
        scores = study.simulated(working, mean, rows, laws, keys).score.flatten(0, 2)
        simulated = (scores @ with_noise).square().nanmean(0) / without
        share = share.where(share <= _HARDLY_IN_MEANS, share.fmax(simulated))
    return tuple((share < _GAIN).nonzero()[:, 0].tolist())


def _resized(study: Study, working: Working, scored: Scored) -> Working:
    """With a reach of one typical data set's standard error."""
    error = scored.sharpness.nanmedian(0).values.rsqrt()
    return _with_reach(study, working, error.fmin(_MOST_GROWTH * working.reach))


def _with_reach(study: Study, working: Working, reach: Tensor) -> Working:
    design = study.design
    reach = reach.minimum(_WIDEST_REACH * design.scales.unit)
    reach = reach.minimum(_WIDEST_SHARE * (design.upper - design.lower))
    return working._replace(
        reach=reach, step=reach * (1 if study.engine.plan.rough else _SMOOTH_STEP)
    )


def _refuse_unidentified(design: Design, information: Tensor) -> None:
    size = information.diagonal()
    if not (size > 0).any():
        raise ValueError(
            "Nothing identifies the parameters: near the data sets' own estimates, the summaries "
            "are not finite or do not change. The data may all lie at a limit, as counts that are "
            "all 0 do; if not, look at the model with check_simulator."
        )
    lost = ~(size > 0) | (inverse(information).diagonal() * size > 1 / _SINGULAR)
    if names := [name for name, flag in zip(design.names, lost.tolist(), strict=True) if flag]:
        raise ValueError(
            f"Not identified by these data sets: {', '.join(names)}. The summaries do not change "
            "with them, or change in the same way with several. Fix a parameter with equal bounds, "
            "make it shared, or add summaries that show it."
        )
