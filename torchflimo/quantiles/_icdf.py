"""Quantiles of `torch.distributions` objects."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from . import _closed_form as closed
from ._arguments import Value, as_tensors, probability
from ._categories import categorical, multinomial
from ._continuous import beta, dirichlet, fisher_snedecor, gamma, student_t
from ._counts import bernoulli, binomial, geometric, negative_binomial, poisson


def icdf(distribution: D.Distribution, u: Value) -> Tensor:
    """The quantile of `distribution` at `u`, also where PyTorch has none.

    `u` broadcasts against the distribution's batch and event shapes. A multivariate distribution
    takes one uniform for each coordinate, and gives a draw rather than a quantile; a one-hot one
    takes a single uniform, and a transformed one those of its base. Discrete distributions give
    floats without a gradient.

    Raises:
        NotImplementedError: if neither torchflimo nor the distribution has a quantile function.
    """
    if not isinstance(distribution, D.Distribution):
        raise TypeError(
            f"icdf takes a torch Distribution and then u, not {type(distribution).__name__}."
        )
    # The most specific class decides, so that a subclass's own icdf is respected.
    for kind in type(distribution).__mro__:
        if kind in _QUANTILES:
            return _QUANTILES[kind](distribution, u)
        if kind is not D.Distribution and "icdf" in vars(kind):
            try:
                return distribution.icdf(as_tensors(u)[0])
            except NotImplementedError:
                break
    raise NotImplementedError(
        f"{type(distribution).__name__} has no quantile function. Give it an icdf method, or build "
        "the draw from the functions of torchflimo.quantiles."
    )


def _transformed(distribution: D.TransformedDistribution, u: Value) -> Tensor:
    sign: Value = 1
    for transform in distribution.transforms:
        try:
            sign = sign * transform.sign
        except NotImplementedError:
            if transform.codomain.event_dim > 0:
                break  # It mixes coordinates, so there is no order left to keep.
            raise NotImplementedError(
                f"{type(transform).__name__} is not known to be monotone, so the transformed "
                "distribution has no quantile function. Apply it to icdf(base_dist, u) for a draw."
            ) from None
    if isinstance(sign, Tensor):
        u, sign = as_tensors(u, sign.detach())
        u = torch.where(sign < 0, 1 - u, u)
    elif sign < 0:
        u = 1 - u
    x = icdf(distribution.base_dist, u)
    for transform in distribution.transforms:
        x = transform(x)
    return x


def _half_normal(distribution: D.HalfNormal, u: Value) -> Tensor:
    u, scale = as_tensors(u, distribution.scale)
    return scale * math.sqrt(2) * torch.erfinv(probability(u))


def _half_cauchy(distribution: D.HalfCauchy, u: Value) -> Tensor:
    u, scale = as_tensors(u, distribution.scale)
    u = probability(u)
    return scale * torch.sin(math.pi / 2 * u) / torch.sin(math.pi / 2 * (1 - u))


def _kumaraswamy(distribution: D.Kumaraswamy, u: Value) -> Tensor:
    base = -torch.expm1(-closed.exponential(u, distribution.concentration0))
    return base ** (1 / distribution.concentration1)


def _one_hot(distribution: D.OneHotCategorical, u: Value) -> Tensor:
    index = categorical(u, distribution.probs)
    labels = torch.arange(distribution.event_shape[0], dtype=index.dtype, device=index.device)
    return 1 - (labels - index[..., None]).abs().clamp(max=1)


def _multivariate_normal(distribution: D.MultivariateNormal, u: Tensor) -> Tensor:
    return closed.multivariate_normal(u, distribution.loc, scale_tril=distribution.scale_tril)


def _with(quantile: Callable[..., Tensor], *names: str) -> Callable[[Any, Any], Tensor]:
    return lambda distribution, u: quantile(u, *(getattr(distribution, name) for name in names))


_QUANTILES: dict[type, Callable[[Any, Any], Tensor]] = {
    D.Bernoulli: _with(bernoulli, "probs"),
    D.Beta: _with(beta, "concentration1", "concentration0"),
    D.Binomial: _with(binomial, "total_count", "probs"),
    D.Categorical: _with(categorical, "probs"),
    D.Cauchy: _with(closed.cauchy, "loc", "scale"),
    D.Dirichlet: _with(dirichlet, "concentration"),
    D.Exponential: _with(closed.exponential, "rate"),
    D.FisherSnedecor: _with(fisher_snedecor, "df1", "df2"),
    D.Gamma: _with(gamma, "concentration", "rate"),
    D.Geometric: _with(geometric, "probs"),
    D.Gumbel: _with(closed.gumbel, "loc", "scale"),
    D.HalfCauchy: _half_cauchy,
    D.HalfNormal: _half_normal,
    D.Independent: lambda distribution, u: icdf(distribution.base_dist, u),
    D.Kumaraswamy: _kumaraswamy,
    D.Laplace: _with(closed.laplace, "loc", "scale"),
    D.LowRankMultivariateNormal: _multivariate_normal,
    D.Multinomial: _with(multinomial, "total_count", "probs"),
    D.MultivariateNormal: _multivariate_normal,
    D.NegativeBinomial: _with(negative_binomial, "total_count", "probs"),
    D.Normal: _with(closed.normal, "loc", "scale"),
    D.OneHotCategorical: _one_hot,
    D.Pareto: _with(closed.pareto, "scale", "alpha"),
    D.Poisson: _with(poisson, "rate"),
    D.StudentT: _with(student_t, "df", "loc", "scale"),
    D.TransformedDistribution: _transformed,
    D.Uniform: _with(closed.uniform, "low", "high"),
    D.Weibull: _with(closed.weibull, "scale", "concentration"),
}
