"""A smooth model of the summaries across a cloud of points, from a few simulations at each.

With z the standardised parameters and e standard normal, it takes the summaries in turn:

    s_j = p_j(z) + sum over i < j of b_ij(z) s_i + exp(c_j(z)) e_j.

p is a polynomial, and b and c are linear. So the mean curves, and the covariance grows and turns.
Summaries are measured from the observed ones, whose likelihood therefore needs only p and c. Where
p misses a point's own mean by more than chance, that mean takes its place (James and Stein 1961).
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._importance import matrix_root, weighted_moments
from .._landscape import Moments
from .._linear_algebra import solve_triangular

_HIGHEST_DEGREE, _MOST_TERMS = 3, 80  # a cubic up to 5 parameters, and a quadratic up to 11
_DEGREES_OF_FREEDOM = 15  # of e: summaries have heavier tails than the normal
_MOST_LOG_SCALE = 1.5  # a summary that turns constant would have a density without limit
_SCORING_STEPS = 3
# Fitted coefficients add noise to the log-likelihood. This multiple of their number, over that of
# the simulations, is what it takes to keep the coverage of the trial's models with many summaries.
_ALLOWANCE = 0.7


class Surrogate(NamedTuple):
    """What the model says at each of the points."""

    log_likelihood: Tensor  # (B, N) of the observed summaries
    distance: Tensor  # (B, N) squared, from them to the mean, under weights that all points share
    slopes: Tensor | None  # (B, N, q, m) of the mean, under those weights


def n_terms(q: int) -> int:
    """Of the polynomial in q parameters."""
    return len(_monomials(q))


def n_coefficients(q: int, m: int) -> int:
    """Of the model of m summaries."""
    return m * n_terms(q) + (1 + q) * m * (m + 1) // 2


def fit_surrogate(u: Tensor, moments: Moments, weights: Tensor, with_slopes: bool) -> Surrogate:
    """At points u (B, N, q) with weights (B, N) that sum to 1.

    The moments (B, N, ...) are finite.
    """
    mean, within, count = moments
    q, m, k = u.shape[2], mean.shape[2], 1 + u.shape[2]
    centre, covariance = weighted_moments(u, weights)
    whitening = _inverse(matrix_root(covariance))
    X, w = _polynomial((u - centre) @ whitening.mT), weights[..., None]
    linear = X[..., :k].contiguous()

    # Each summary is followed by its products with z, so that one factorisation regresses it on
    # all that come before.
    pairs = (linear[..., None] * (w * linear)[:, :, None]).flatten(2)
    scatter = (pairs.mT @ within.flatten(2)).view(-1, k, k, m, m).permute(0, 3, 1, 4, 2)
    to_noise = _inverse(matrix_root(scatter.reshape(-1, m * k, m * k)))[:, ::k].mT  # (B, m k, m)
    local = (linear @ to_noise.unflatten(1, (m, k)).transpose(1, 2).flatten(2)).view_as(within)
    scale = _log_scale(linear, (within @ local * local).sum(2), w).exp()

    own = (mean[:, :, None] @ local)[:, :, 0]  # (B, N, m), of which p is the expectation
    hat = _hat(X, w / scale.square().mean(2, keepdim=True))
    errors, chance = own - X @ (hat @ own), (m + math.sqrt(2 * m)) / count
    shrinkage = (chance / (errors / scale).square().sum(2)).clamp(max=1.0)
    offset, nu = own - shrinkage[..., None] * errors, _DEGREES_OF_FREEDOM
    squares = (offset / scale).square().sum(2)
    # Student's density is steeper than the normal near its centre, where summaries that are
    # constant or collinear would always lie. So it takes over only where it becomes flatter.
    beyond = (squares - m - 2).clamp(min=0.0)
    value = -scale.log().sum(2) - (squares - beyond + (nu + m) * (beyond / (nu + m)).log1p()) / 2
    noise = n_coefficients(q, m) * (weights.square() / count).sum(1, keepdim=True)

    slopes = None
    if with_slopes:
        by_z = _derivatives(q).to(X) @ (hat @ mean @ to_noise[:, ::k])[:, None]  # (B, q, f', m)
        by_u = (whitening.mT @ by_z.flatten(2)).view_as(by_z).transpose(1, 2).flatten(2)
        slopes = (X[..., : by_u.shape[1]] @ by_u).unflatten(2, (q, m))
    return Surrogate(value / (1 + _ALLOWANCE * noise), offset.square().sum(2), slopes)


def _log_scale(X: Tensor, squares: Tensor, w: Tensor) -> Tensor:
    """c (B, N, m), by a gamma regression of mean squares (B, N, m) on X (B, N, 1 + q)."""
    hat, log_scale = _hat(X, w), torch.zeros_like(squares)
    for step in range(_SCORING_STEPS + 1):
        ratio = squares * (-2 * log_scale).exp()
        level = w.mT @ ratio
        if step < _SCORING_STEPS:  # cut, since Fisher's scoring overshoots from a large ratio
            move = X @ (hat @ (ratio / level).clamp(max=math.exp(2 * _MOST_LOG_SCALE))) - 1
            log_scale = (log_scale + move / 2).clamp(-_MOST_LOG_SCALE, _MOST_LOG_SCALE)
    return log_scale + level.log() / 2


def _hat(X: Tensor, w: Tensor) -> Tensor:
    """(B, f, N), which turns values at the points into coefficients of X (B, N, f)."""
    weighted = (X * w).mT
    inverse = _inverse(matrix_root(weighted @ X))
    return inverse.mT @ inverse @ weighted


def _inverse(triangle: Tensor) -> Tensor:
    identity = torch.eye(triangle.shape[-1], device=triangle.device, dtype=triangle.dtype)
    return solve_triangular(triangle, identity, upper=False)


def _polynomial(z: Tensor) -> Tensor:
    """(B, N, q) -> (B, N, f): the monomials."""
    columns, terms = z.mT.contiguous(), [torch.ones_like(z[..., 0])]
    monomials = _monomials(z.shape[2])
    for term in monomials[1:]:
        terms.append(terms[monomials.index(term[:-1])] * columns[:, term[-1]])
    return torch.stack(terms, 1).mT


@lru_cache
def _monomials(q: int) -> list[tuple[int, ...]]:
    """Each as the parameters that it multiplies, in the order of their degrees."""
    degrees = [d for d in range(_HIGHEST_DEGREE + 1) if math.comb(q + d, d) <= _MOST_TERMS]
    return [t for d in degrees for t in itertools.combinations_with_replacement(range(q), d)]


@lru_cache
def _derivatives(q: int) -> Tensor:
    """(q, f', f), from a polynomial's coefficients to those of its slope in each parameter."""
    terms = _monomials(q)
    lower = [term for term in terms if len(term) < len(terms[-1])]
    matrix = torch.zeros(q, len(lower), len(terms), device="cpu")
    for k, (i, term) in itertools.product(range(q), enumerate(lower)):
        matrix[k, i, terms.index(tuple(sorted((*term, k))))] = 1 + term.count(k)
    return matrix
