"""Where a refinement first looks: at the estimate, and wherever other short descents end well.

A ridge may dip and rise again many standard errors away, where no proposal around the estimate
reaches. Descents from random points land on such stretches.
"""

import math

import torch
from torch import Tensor

from .._estimation import random_points, ridge_inverse, short_descent, sketch, where
from .._landscape import Landscape
from .._planning import Engine
from .._solvers import fine_slopes, wide_slopes
from .._uniforms import Branch, branch_keys
from ._proposal import Mixture, matrix_root
from ._target import Start

_N_DESCENTS = 6
_OWN_WIDTHS, _OTHER_WIDTH = (1.0, 3.0), 1.5  # in standard errors, which may be too small
_OTHER_SHARE = 0.5  # of an other place, against each of the estimate's own components
_SAME_PLACE = 9.0  # squared standard errors from the estimate, which its own components cover


def first_proposal(engine: Engine, whitened: Landscape, start: Start) -> Mixture:
    """For the rows of a landscape under the weights of their estimates."""
    x, n_rows = start.x, len(start.x)
    width = whitened.upper - whitened.lower
    own = Mixture.around(x, start.covariance, _OWN_WIDTHS)
    if engine.plan.n_summaries <= x.shape[1] and not engine.plan.rough:
        return own  # other descents could only end at other roots, which the search names as rivals
    numbers = torch.arange(_N_DESCENTS, device=x.device)
    keys = branch_keys(start.keys[:, None], Branch.TRIAL_DRAWS, numbers).flatten()
    owners = torch.arange(n_rows, device=x.device).repeat_interleave(_N_DESCENTS)
    few = sketch(engine, whitened.take(owners))
    ends, promising = short_descent(engine, few, random_points(engine, keys), start.loss[owners])
    offsets = (ends - x[owners])[..., None]
    distance = (offsets.mT @ ridge_inverse(start.covariance)[0][owners] @ offsets)[:, 0, 0]

    share, centre, root = x.new_zeros(len(owners)), x[owners], own.root[owners, 0]
    if len(rows := where(promising & (distance > _SAME_PLACE))):
        slopes = (wide_slopes if engine.plan.rough else fine_slopes)(few.take(rows), ends[rows])[1]
        covariance, identified = ridge_inverse(slopes @ slopes.mT)
        usable = (identified & covariance.diagonal(0, 1, 2).isfinite()).all(1)
        rows, covariance = rows[usable], within_bounds(covariance[usable], width)
        share[rows], centre[rows] = _OTHER_SHARE / len(_OWN_WIDTHS), ends[rows]
        root[rows] = _OTHER_WIDTH * matrix_root(covariance)
    joined = own.plus(Mixture(*(each.unflatten(0, (n_rows, -1)) for each in (share, centre, root))))
    return joined._replace(share=joined.share / joined.share.sum(1, keepdim=True))


def within_bounds(covariance: Tensor, width: Tensor) -> Tensor:
    """(B, q, q), with no standard deviation above that of a flat density of this width (q,)."""
    variance = covariance.diagonal(0, 1, 2)
    cut = variance.fmin((width / math.sqrt(12)).square())
    shrink = (cut / variance).sqrt()
    covariance = (covariance * shrink[:, None] * shrink[..., None]).nan_to_num(0.0, 0.0, 0.0)
    covariance.diagonal(0, 1, 2).copy_(cut)
    return covariance
