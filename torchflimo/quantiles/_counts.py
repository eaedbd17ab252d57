"""Quantiles of counts."""

from torch import Tensor
from torch.special import ndtri

from ._arguments import Value, as_tensors, nonnegative, probability
from ._relaxed import relaxed_binomial, relaxed_poisson


def poisson(u: Value, rate: Value, relax: bool = False) -> Tensor:
    """Poisson quantile."""
    u, rate = as_tensors(u, rate)
    if relax:
        return relaxed_poisson(ndtri(u), nonnegative(rate))
    raise NotImplementedError("The exact Poisson quantile is not written yet.")


def binomial(u: Value, n: Value, p: Value, relax: bool = False) -> Tensor:
    """Binomial quantile."""
    u, n, p = as_tensors(u, n, p)
    if relax:
        return relaxed_binomial(ndtri(u), nonnegative(n), probability(p))
    raise NotImplementedError("The exact binomial quantile is not written yet.")
