"""The numerical quantiles over wide random parameters, against SciPy and mpmath."""

from collections.abc import Callable
from typing import Any

import mpmath
import numpy as np
import torch
from report import Report
from scipy import special, stats

from torchflimo import quantiles

SHAPES, LARGEST_COUNT = (1e-2, 1e6), 1e11
AGREEMENT = 1e-9  # beyond this relative difference from SciPy, mpmath decides
TIE = 1e-9  # relative to the smaller tail


class Cases:
    """Seeded random inputs over wide ranges, as arrays."""

    def __init__(self) -> None:
        self.rng = np.random.default_rng(0)

    def log_uniform(self, low: float, high: float, size: int | tuple[int, ...]) -> np.ndarray:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def levels(self, size: int, smallest: float = 1e-12) -> np.ndarray:
        """Half uniform, and half in the two tails."""
        tail = self.log_uniform(smallest, 0.5, size)
        return np.choose(np.arange(size) % 4, [tail, 1 - tail, *self.rng.random((2, size))])

    def count_parameters(self, name: str, largest: float, size: int) -> list[np.ndarray]:
        """Parameters with counts up to about `largest`."""
        if name == "poisson":
            return [self.log_uniform(1e-3, largest, size)]
        p = self.log_uniform(0.1 / largest if name == "binomial" else largest**-0.5, 1, size)
        p = np.where(self.rng.random(size) < 0.5, p, 1 - p)
        if name == "binomial":
            return [np.floor(self.log_uniform(1, largest, size)), p]
        return [p] if name == "geometric" else [self.log_uniform(1e-2, largest**0.5, size), p]


# The relative error of a quantile x, as one Newton step on mpmath's numbers.
def _gamma_error(x: Any, u: Any, a: Any) -> Any:
    density = mpmath.exp(a * mpmath.log(x) - x - mpmath.loggamma(a))
    return (density / a * mpmath.hyp1f1(1, a + 1, x, maxterms=10**6) - u) / density


def _beta_error(x: Any, u: Any, a: Any, b: Any) -> Any:
    density = x**a * (1 - x) ** (b - 1) / mpmath.beta(a, b)
    return (_beta_cdf(x, a, b) - u) / density


def _student_error(x: Any, u: Any, df: Any) -> Any:
    tail = _beta_cdf(df / (df + x * x), df / 2, mpmath.mpf(0.5)) / 2
    density = (1 + x * x / df) ** (-(df + 1) / 2) / mpmath.beta(df / 2, 0.5) / mpmath.sqrt(df)
    return ((tail if x < 0 else 1 - tail) - u) / (density * x)


def _beta_cdf(x: Any, a: Any, b: Any) -> Any:
    """By a series of positive terms; mpmath's own betainc gives up at large shapes."""
    if x > 0.5:
        return 1 - _beta_cdf(1 - x, b, a)
    series = mpmath.hyp2f1(a + b, 1, a + 1, x, maxterms=10**7)
    return x**a * (1 - x) ** b / (a * mpmath.beta(a, b)) * series


# The number of shapes, SciPy's quantile, and the exact error.
CONTINUOUS: dict[str, tuple[int, Callable[..., np.ndarray], Callable[..., Any]]] = {
    "gamma": (1, lambda u, a: special.gammaincinv(a, u), _gamma_error),
    "beta": (2, lambda u, a, b: special.betaincinv(a, b, u), _beta_error),
    "student_t": (1, lambda u, df: special.stdtrit(df, u), _student_error),
}
COUNTS: dict[str, Callable[..., Any]] = {
    # SciPy's own Poisson tail is inaccurate for large rates; this binomial equals it to rounding.
    "poisson": lambda rate: stats.binom(1e30, rate / 1e30),
    "binomial": stats.binom,
    "negative_binomial": lambda n, p: stats.nbinom(n, 1 - p),
    "geometric": lambda p: stats.geom(p, loc=-1),
}


def relative_errors(name: str, x: np.ndarray, *arguments: np.ndarray) -> tuple[np.ndarray, int]:
    """The error of each x, and how many of them mpmath judged.

    It is 0 where both x and SciPy's value are out of range, and NaN where x is.
    """
    _, scipy_quantile, exact_error = CONTINUOUS[name]
    expected = scipy_quantile(*arguments)
    # SciPy stops short of the ends of the floating-point range.
    too_small = (abs(x) < 1e-300) & (abs(expected) < 1e-99)
    too_large = (abs(x) > 1e300) & (abs(expected) > 1e99)
    with np.errstate(all="ignore"):
        errors = np.where(too_small | too_large, 0, abs(x / expected - 1))
    disputed = np.flatnonzero(~(errors < AGREEMENT) & np.isfinite(x))
    with mpmath.workdps(40):
        for i in disputed:
            errors[i] = abs(exact_error(*(mpmath.mpf(v[i]) for v in (x, *arguments))))
    return errors, len(disputed)


def is_quantile(
    k: np.ndarray, u: np.ndarray, reference: Any, tie: float = TIE, slack: np.ndarray | float = 0
) -> np.ndarray:
    """F(k - 1) < u <= F(k), up to a relative `tie` in the smaller tail and `slack` in k."""
    high, low, rest = k + slack, k - 1 - slack, 1 - u
    lower = (reference.cdf(high) >= u * (1 - tie)) & (reference.cdf(low) < u * (1 + tie))
    upper = (reference.sf(high) <= rest * (1 + tie)) & (reference.sf(low) > rest * (1 - tie))
    return np.where(u < 0.5, lower, upper) & (k == np.floor(k))


def run(report: Report) -> None:
    size, cases = 200 if report.quick else 200_000, Cases()
    report.table("quantile-accuracy", [_continuous_row(name, cases, size) for name in CONTINUOUS])
    report.table("count-accuracy", [_count_row(name, cases, size) for name in COUNTS])


def _continuous_row(name: str, cases: Cases, size: int) -> dict[str, object]:
    shapes = cases.log_uniform(*SHAPES, (CONTINUOUS[name][0], size))
    u = cases.levels(size)
    errors, n_disputed = relative_errors(name, _call(name, u, *shapes), u, *shapes)

    single, double = _in_both_precisions(name, cases.levels(size, 1e-7), *shapes)
    in_range = (abs(double) > 1e-36) & (abs(double) < 1e36)
    rounding = abs(single[in_range] / double[in_range] - 1)
    return {
        "Quantile": f"`{name}`",
        "Cases": size,
        "Judged by mpmath": n_disputed,
        "Median error": float(np.median(errors)),
        "Largest error": float(errors.max()),
        "Largest in float32, shapes ≥ 1": float(rounding[shapes.min(0)[in_range] >= 1].max()),
        "Largest in float32": float(rounding.max()),
    }


def _count_row(name: str, cases: Cases, size: int) -> dict[str, object]:
    u, parameters = cases.levels(size), cases.count_parameters(name, LARGEST_COUNT, size)
    k, reference = _call(name, u, *parameters), COUNTS[name](*parameters)
    strict = is_quantile(k, u, reference, tie=0)
    doubted = [values[~strict] for values in parameters]
    tied = is_quantile(k[~strict], u[~strict], COUNTS[name](*doubted))

    small = cases.count_parameters(name, 1e3, size)
    single, double = _in_both_precisions(name, cases.levels(size, 1e-7), *small)
    return {
        "Quantile": f"`{name}`",
        "Cases": size,
        "Exact": int(strict.sum()),
        "Ties": int(tied.sum()),
        "Wrong": int((~tied).sum()),
        "Differ in float32, counts to 1000": int((single != double).sum()),
    }


def _call(name: str, *arrays: np.ndarray) -> np.ndarray:
    return getattr(quantiles, name)(*map(torch.from_numpy, arrays)).double().numpy()


def _in_both_precisions(name: str, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The float32 and the float64 quantile of the same float32 inputs."""
    rounded = [array.astype(np.float32) for array in arrays]
    return _call(name, *rounded), _call(name, *(array.astype(float) for array in rounded))
