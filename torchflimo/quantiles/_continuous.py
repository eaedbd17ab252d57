"""Gamma, beta and Student t quantiles, and their relatives.

All come from the quantile t of T = logit Beta(a, b) - log(a / b), the log of an F variable:
Gamma(a, 1) is a e^T as b grows, and the square of Student's t is e^T for a = 1/2, b = df / 2.
Their derivatives stay out of `torch.compile`, where they would take a minute to compile.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import ndtri

from ._arguments import Value, as_tensors, nonnegative, positive
from ._evaluation import in_stages, is_differentiated, opaque, uncompiled
from ._inversion import LOGIT_AT_SCORE, logit_quantile, with_derivatives
from ._surfaces import BETA, GAMMA, STUDENT, interpolate
from ._tails import gamma_limit, log_peak, smaller_tail


def gamma(u: Value, concentration: Value, rate: Value = 1.0) -> Tensor:
    """Gamma quantile, with mean `concentration / rate`."""
    u, a, rate = as_tensors(u, concentration, rate)
    a, rate = _shape(a), positive(rate)
    t = _log_gamma(u, a)
    if not is_differentiated(t, rate):
        return t.exp() * (a / rate)
    x = t.exp() * (a / rate)
    regular, t, a, rate = _where_finite(x, t, a, rate)
    return torch.where(regular, t.exp() * (a / rate), x.detach())


def chi2(u: Value, df: Value) -> Tensor:
    """Chi-square quantile."""
    u, df = as_tensors(u, df)
    return gamma(u, df / 2, 0.5)


def dirichlet(u: Tensor, concentration: Value) -> Tensor:
    """Dirichlet draw (..., k) from k uniforms (..., k): gamma quantiles divided by their sum."""
    u, a = as_tensors(u, concentration)
    a = _shape(a)
    # In logs, since the gamma quantiles of small shapes underflow.
    return torch.softmax(_log_gamma(u, a) + a.log(), -1)


def beta(u: Value, a: Value, b: Value) -> Tensor:
    """Beta quantile, with mean `a / (a + b)`."""
    u, a, b = as_tensors(u, a, b)
    a, b = _shape(a), _shape(b)
    t = _log_f(u, a, b)
    if is_differentiated(t):
        regular, inner, a, b = _where_finite(t, t, a, b)
        return torch.where(regular, torch.sigmoid(inner + torch.log(a / b)), t.detach().sigmoid())
    return torch.sigmoid(t + torch.log(a / b))


def fisher_snedecor(u: Value, df1: Value, df2: Value) -> Tensor:
    """Quantile of the F distribution."""
    u, df1, df2 = as_tensors(u, df1, df2)
    return _log_f(u, _shape(df1 / 2), _shape(df2 / 2)).exp()


def student_t(u: Value, df: Value, loc: Value = 0.0, scale: Value = 1.0) -> Tensor:
    """Student t quantile. An infinite `df` gives the normal distribution."""
    u, df, loc, scale = as_tensors(u, df, loc, scale)
    df, scale = positive(df).clamp(max=1e3 / torch.finfo(u.dtype).eps), nonnegative(scale)
    standard = _student(u, df)
    x = torch.addcmul(loc, scale, standard)
    if not is_differentiated(u, df, x):
        return x
    regular, standard, u_inner, df_inner, scale = _where_finite(x, standard, u, df, scale)
    if is_differentiated(u, df):
        root = torch.where(regular, standard, 0.0)
        smooth = uncompiled(_student_from)(
            u_inner, df_inner, functools.partial(_student_root, root)
        )
        standard = standard + (smooth - smooth.detach())
    return torch.where(regular, torch.addcmul(loc, scale, standard), x.detach())


def _shape(a: Tensor) -> Tensor:
    return torch.where((a > 0) & (a < math.inf), a, math.nan)


def _ordered(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """1 where a <= b and else -1, then the smaller and the larger. Swapping them negates T."""
    swap = a > b
    return 1 - 2 * swap.to(a.dtype), torch.where(swap, b, a), torch.where(swap, a, b)


def _where_finite(result: Tensor, *tensors: Tensor) -> list[Tensor]:
    """Where `result` is finite, then the tensors with a harmless 1/2 elsewhere.

    An infinite or invalid element would otherwise spoil the gradient of a parameter that it shares.
    """
    finite = result.isfinite()
    return [finite, *(torch.where(finite, tensor, 0.5) for tensor in tensors)]


def _log_gamma(u: Tensor, a: Tensor) -> Tensor:
    """log(x / a) for the quantile x of Gamma(a, 1)."""
    t = _gamma_logit(u, a)
    if not is_differentiated(u, a):
        return t
    regular, inner, tail, sign, a = _where_finite(t, t, *smaller_tail(u), a)
    return torch.where(
        regular, uncompiled(with_derivatives)(inner, tail, sign, a, gamma_limit(a)), t
    )


def _log_f(u: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The quantile of T, for shapes in either order."""
    orientation, a, b = _ordered(a, b)
    t = _beta_logit(u, orientation, a, b)
    if is_differentiated(u, a, b):
        tail, sign = smaller_tail(u)
        regular, *problem = _where_finite(t, t, tail, sign * orientation, a, b)
        t = torch.where(regular, uncompiled(with_derivatives)(*problem), t)
    return orientation * t


@opaque(traced=lambda u, a: LOGIT_AT_SCORE(ndtri(u), a, gamma_limit(a)), interpolated=True)
def _gamma_logit(u: Tensor, a: Tensor) -> Tensor:
    def solve(u: Tensor, a: Tensor) -> Tensor:
        return logit_quantile(*smaller_tail(u), a, gamma_limit(a))

    return in_stages([lambda u, a: interpolate(GAMMA, ndtri(u), a), solve], u, a)


@opaque(
    traced=lambda u, orientation, a, b: LOGIT_AT_SCORE(ndtri(u) * orientation, a, b),
    interpolated=True,
)
def _beta_logit(u: Tensor, orientation: Tensor, a: Tensor, b: Tensor) -> Tensor:
    def look_up(u: Tensor, orientation: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return interpolate(BETA, ndtri(u) * orientation, a, b)

    def solve(u: Tensor, orientation: Tensor, a: Tensor, b: Tensor) -> Tensor:
        tail, sign = smaller_tail(u)
        return logit_quantile(tail, sign * orientation, a, b)

    return in_stages([look_up, solve], u, orientation, a, b)


def _traced_root(orientation: Tensor, tail: Tensor, sign: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return LOGIT_AT_SCORE(sign * ndtri(tail), a, b)


@opaque(traced=lambda u, df: _student_from(u, df, _traced_root), interpolated=True)
def _student(u: Tensor, df: Tensor) -> Tensor:
    def look_up(u: Tensor, df: Tensor) -> Tensor:
        z = ndtri(u)
        return interpolate(STUDENT, z, df).exp_().mul_(z)

    def solve(u: Tensor, df: Tensor) -> Tensor:
        return _student_from(u, df, lambda orientation, *problem: logit_quantile(*problem))

    return in_stages([look_up, solve], u, df)


def _student_from(u: Tensor, df: Tensor, find_root: Callable[..., Tensor]) -> Tensor:
    """Student's t from `find_root(orientation, tail, sign, a, b)`, a quantile of T."""
    orientation, a, b = _ordered(df.new_full((), 0.5), df / 2)
    # Near the median the square root of e^T is singular, and the quantile's own series serves.
    linear = (u - 0.5) * torch.exp(-log_peak(a, b) - (df + 1) / 2 * torch.log1p(1 / df))
    cubic = linear * linear * (1 + 1 / df)
    central = cubic < math.sqrt(torch.finfo(u.dtype).eps)

    one_side, side = smaller_tail(torch.where(central, 0.25, u))
    tail, sign = smaller_tail(2 * one_side)
    t = find_root(orientation, tail, -sign * orientation, a, b)
    return torch.where(central, linear * (1 + cubic / 6), -side * torch.exp(orientation * t / 2))


def _student_root(x: Tensor, orientation: Tensor, *problem: Tensor) -> Tensor:
    """The T behind a known Student quantile x, with its derivatives."""
    log_size = torch.where(x.abs() > 1e-10, x.abs().log(), 0.0)
    return with_derivatives(2 * orientation * log_size, *problem)
