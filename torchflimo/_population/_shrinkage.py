"""Each data set's own parameters, given the population and its uncertainty."""

import math

import torch
from torch import Tensor

from .._uniforms import Stream, uniforms
from ._confidence import Confidence
from ._matching import Matched
from ._study import Study
from ._working import Scored, Working

_MORE_SIMULATIONS = 4  # no copies cancel the noise of this pass
_N_VARIANCES = 8  # points of their confidence distribution
_ROWS_AT_ONCE = 2**12


def score_finely(study: Study, working: Working, eta: Tensor) -> Scored:
    """The observed data sets under the fitted population."""
    mean, variance = study.design.split(study.design.law(eta))
    working = working._replace(
        variance=variance[0],
        n_sim=working.n_sim * _MORE_SIMULATIONS,
        n_slope=working.n_slope * _MORE_SIMULATIONS,
    )
    return study.observed(working, mean)


def shrink(
    study: Study, scored: Scored, matched: Matched, confidence: Confidence
) -> tuple[Tensor, Tensor]:
    """Each data set's mode of u (D, q), and the root of its mean squared error (D, q)."""
    design, n = study.design, study.design.n
    mean, variance = design.split(design.law(matched.eta))
    offset = (variance * scored.score).where(variance > 0, 0.0)

    keys = study.keys(Stream.SAMPLE, torch.zeros(1, dtype=torch.int64, device="cpu"))[:, 0]
    ranks = uniforms(keys, _N_VARIANCES, len(design.owner), mean.dtype)[0].argsort(0)
    law = torch.zeros_like(design.spreading[:1]).repeat(_N_VARIANCES, 1)
    law[:, design.q :] = confidence.quantile((ranks.double() + 0.5) / _N_VARIANCES)[:, n:]
    others = design.split(law)[1]  # (K, q)

    errors = []
    for rows in torch.arange(len(mean), device="cpu").split(_ROWS_AT_ONCE):
        Z = design.X[rows, None, :n] * design.spreading[:n, : design.q].T  # (B, q, n)
        of_mean = Z @ matched.covariance[:n, :n] @ Z.mT
        A, score = scored.information[rows], scored.score[rows]
        squares = [
            _squared_error(A, score, variance[0], other, offset[rows], of_mean) for other in others
        ]
        errors.append(torch.stack(squares).mean(0).where(others.any(0), of_mean.diagonal(0, 1, 2)))
    error = torch.cat(errors).clamp(min=0.0).sqrt()
    mode = (mean + offset).clamp(design.lower, design.upper)
    lost = ~scored.distance.isfinite()[:, None]
    return mode.masked_fill(lost, math.nan), error.masked_fill(lost, math.nan)


def _squared_error(
    A: Tensor, score: Tensor, variance: Tensor, other: Tensor, offset: Tensor, of_mean: Tensor
) -> Tensor:
    """(B, q) of modes at this offset (B, q), were the variances (q,) the other ones.

    A (B, q, q) and the score (B, q) are the working model's, and `of_mean` (B, q, q) is the
    covariance of the population's estimated mean.
    """
    identity = torch.eye(len(variance)).to(A)
    both = torch.cat([A, score[..., None]], 2)
    both = torch.linalg.solve_ex(identity + A * (other - variance), both).result
    kept = identity - other[:, None] * both[..., :-1]  # the weight of the population's mean
    spread = (kept * other + kept @ of_mean @ kept.mT).diagonal(0, 1, 2)
    return spread + (other * both[..., -1] - offset).square()
