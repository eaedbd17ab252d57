"""Quantile functions: they turn fixed uniforms into draws that vary with the parameters.

Each takes `u` first, then the parameters in the order of `torch.distributions`, as tensors or
numbers that broadcast against `u`. An invalid element gives NaN and leaves the others alone.
"""

from ._categories import categorical, multinomial
from ._closed_form import (
    cauchy,
    exponential,
    g_and_k,
    gumbel,
    laplace,
    log_normal,
    logistic,
    multivariate_normal,
    normal,
    pareto,
    truncated_normal,
    uniform,
    weibull,
)
from ._continuous import beta, chi2, dirichlet, gamma, student_t
from ._counts import bernoulli, binomial, geometric, negative_binomial, poisson
from ._icdf import icdf as icdf  # public as torchflimo.icdf
from ._relaxed import relaxed_binomial, relaxed_poisson
from ._relaxed import unrelaxed as unrelaxed  # for the engine

__all__ = [
    "bernoulli",
    "beta",
    "binomial",
    "categorical",
    "cauchy",
    "chi2",
    "dirichlet",
    "exponential",
    "g_and_k",
    "gamma",
    "geometric",
    "gumbel",
    "laplace",
    "log_normal",
    "logistic",
    "multinomial",
    "multivariate_normal",
    "negative_binomial",
    "normal",
    "pareto",
    "poisson",
    "relaxed_binomial",
    "relaxed_poisson",
    "student_t",
    "truncated_normal",
    "uniform",
    "weibull",
]
