"""flimo one level up: the eta whose simulated studies, on fixed uniforms, have the data's scores.

This is the efficient method of moments (Gallant and Tauchen 1996). The scores' bias is the same in
the data and in their copies, and so cancels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._uniforms import Stream
from ._design import Design
from ._outliers import find_outliers
from ._scores import Equations, as_copies, equations, inverse, robust_scores
from ._slopes import Slopes, simulate_slopes
from ._steps import overshoot, project
from ._study import Copies, Study
from ._working import Working

MOST_ROUNDS = 12
# Copies of each data set, and the fewest in all: on the way, and for the answer. With 12, their
# noise widens an interval by 4%.
_FEW, _MANY = (2, 256), (12, 600)
_SLOPES_HOLD = 0.05  # over this squared distance, in one data set's standard errors
_LINEAR = 2.0  # standard errors of a round's own noise, beyond the study's one: a last step


class Matched(NamedTuple):
    eta: Tensor  # (k,)
    covariance: Tensor  # (k, k)
    pull: Tensor  # (k,) the standard errors by which the data would take eta out of its box
    converged: bool
    slope_error: Tensor  # (k,) relative, of the standard errors
    outlying: Tensor  # (D,) bool, among the data sets that were not left out
    found: Equations  # of the observed data sets
    observed: Copies  # (D,)
    copies: Copies  # (C, D), from the last round


def match(study: Study, eta: Tensor, working: Working, found: Equations, rounds: int) -> Matched:
    """From the working model's own fit."""
    design, m = study.design, study.engine.plan.n_summaries
    every, box = torch.arange(len(design), device="cpu"), design.box()
    few, many = (max(each, math.ceil(total / len(design))) for each, total in (_FEW, _MANY))
    mean = design.law(eta)[:, : design.q]

    def simulate(count: int) -> Copies:
        keys = study.keys(Stream.DATA, every, count)
        found = study.simulated(working, mean, every, design.law(eta)[:, None], keys)
        return Copies(*(each[0] for each in found))

    # A first step removes most of the bias, and the scores are then fixed anew, nearer the answer.
    study.bar.set_description("Matching", refresh=False)
    simulated = design.lift(robust_scores(design, simulate(few), found.cutoffs))
    covariance = inverse(found.information)
    gap = (found.scores - simulated.mean(0)).sum(0) + found.correction
    move = project(eta + covariance @ gap, covariance, *box) - eta
    eta = eta + move / overshoot(design, move)
    mean, variance = design.split(design.law(eta))
    working = working._replace(variance=variance[0].maximum(working.variance / 2))
    scored = study.observed(working, mean)
    found, observed = equations(design, scored, m), as_copies(scored)

    count, before = (few if 4 * few <= many else many), few
    slopes, sloped_at = simulate_slopes(study, working, mean, found, eta), eta
    for _ in range(rounds):
        copies = simulate(count)
        goal, covariance = _newton(design, found, copies, slopes, eta)
        inside, stderr = project(goal, covariance, *box), covariance.diagonal().sqrt()
        move = (inside - eta).nan_to_num(0.0, 0.0, 0.0)
        excess = overshoot(design, move)
        eta = (eta + move / excess).clamp(*box)
        moved = (eta - sloped_at) @ found.information @ (eta - sloped_at)
        stale = moved > _SLOPES_HOLD * len(design) + 4 * len(eta)
        short = (move.abs() <= stderr * (1 + _LINEAR / math.sqrt(before))).all()
        settled = bool(short and excess == 1 and not stale)
        if converged := settled and count == many:
            break
        if stale:
            slopes, sloped_at = simulate_slopes(study, working, mean, found, eta), eta
        count, before = (many if settled else count), count
    outlying = find_outliers(design, observed, copies, found.cutoffs, working.variance)
    pull = (goal - goal.clamp(*box)).abs() / stderr
    return Matched(
        eta, covariance, pull, converged, slopes.error, outlying, found, observed, copies
    )


def _newton(
    design: Design, found: Equations, copies: Copies, slopes: Slopes, eta: Tensor
) -> tuple[Tensor, Tensor]:
    """Where the scores would match (k,), and its covariance (k, k), with the copies' own noise."""
    scores = robust_scores(design, copies, found.cutoffs)
    centre, count = scores.mean(0), len(scores)
    gap = (found.scores - design.lift(centre)).sum(0) + found.correction
    deviations = (scores - centre).movedim(0, 1)  # (D, C, q + r)
    scatter = design.lift_sum(deviations.mT @ deviations) * (1 + 1 / count) / (count - 1)
    undo = torch.linalg.inv_ex(slopes.matrix).inverse
    return eta + undo @ gap, undo @ scatter @ undo.T
