"""Polynomial surfaces: the fast path of the gamma, beta and Student t quantiles.

For shapes from about 1 to infinity and normal scores |z| <= 4.5, the log of each quantile is a
smooth function of z and of inverse powers of the shapes, and a Chebyshev interpolant matches it to
about 1e-11. The shapes are summed out first, so a draw whose shapes are shared with others costs
one polynomial in z. The interpolants are fitted at first use, to the solver of `_inversion`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ._evaluation import in_blocks, select
from ._inversion import polished_quantile
from ._tails import gamma_limit

Z_LIMIT = 4.5


@dataclass(frozen=True)
class Surface:
    """f(z, shapes) = scale * polynomial(z, coordinates), for the shapes that it covers."""

    # shapes -> whether covered, the scale, and one or two coordinates in [0, 1]
    locate: Callable[..., tuple[Tensor, Tensor | float, Sequence[Tensor]]]
    # z, coordinates -> f / scale
    exact: Callable[..., Tensor]
    # Chebyshev nodes in z and in each coordinate, for float64 and for float32
    double: tuple[int, ...]
    single: tuple[int, ...]
    even: bool = False  # in z, so that the polynomial is one in z^2


def interpolate(surfaces: Sequence[Surface], z: Tensor, *shapes: Tensor) -> Tensor:
    """f at the normal scores z, from whichever surface covers an element; NaN where none does."""
    size = torch.broadcast_tensors(z, *shapes)[0].shape
    result = None
    for surface in surfaces:
        covered = surface.locate(*shapes)[0]
        n_covered = int(covered.sum())
        if n_covered == 0:
            continue
        shared = 16 * covered.numel() <= size.numel()
        width = 1 if shared else 4 ** (len(surface.double) - 1)
        evaluate = functools.partial(in_blocks, functools.partial(_evaluate, surface), width=width)
        if n_covered == covered.numel():
            return evaluate(z, *shapes)
        if result is None:
            result = z.new_full(size, math.nan)
        if shared:
            result = torch.where(covered, evaluate(z, *shapes), result).contiguous()
        else:
            where, subset = select(covered.expand(size), (z, *shapes))
            if subset:
                result.view(-1).index_copy_(0, where, evaluate(*subset))
    return z.new_full(size, math.nan) if result is None else result


def _evaluate(surface: Surface, z: Tensor, *shapes: Tensor) -> Tensor:
    _, scale, coordinates = surface.locate(*shapes)
    double = z.dtype == torch.float64
    table = torch.as_tensor(_table(surface, double), device=z.device)  # (powers, terms)
    sizes = (surface.double if double else surface.single)[1:]
    factors = [_chebyshev(x, n) for x, n in zip(coordinates, sizes, strict=True)]
    basis = factors[0] if len(factors) == 1 else (factors[0][:, None] * factors[1]).flatten(0, 1)
    # Autocast would round the product to half precision.
    with torch.autocast(z.device.type, enabled=False):
        *lower, second, first = (table @ basis).view(len(table), *coordinates[0].shape)

    x = z / Z_LIMIT
    square = x * x
    if surface.even:
        x = 2 * square - 1
    # The root makes NaN of scores beyond the limit.
    value = torch.addcmul(second, first, x).add_((1 - square).sqrt_().mul_(0))
    for coefficient in reversed(lower):
        torch.addcmul(coefficient, value, x, out=value)
    return value.mul_(scale)


def _chebyshev(x: Tensor, n: int) -> Tensor:
    """The first n Chebyshev polynomials on [0, 1], as (n, x.numel())."""
    angle = (2 * x - 1).clamp_(-1, 1).acos_()
    return torch.outer(torch.arange(n, dtype=x.dtype, device=x.device), angle.reshape(-1)).cos_()


@functools.cache
def _table(surface: Surface, double: bool) -> np.ndarray:
    """Coefficients (powers of z, products of Chebyshev polynomials in the coordinates)."""
    sizes = surface.double if double else surface.single
    nodes = [chebyshev.chebpts1(n) for n in sizes]
    x, *others = np.meshgrid(*nodes, indexing="ij")
    z = Z_LIMIT * (np.sqrt((x + 1) / 2) if surface.even else x)
    grid = [z, *((other + 1) / 2 for other in others)]
    # A thread of its own is free of the caller's default device, modes and transforms.
    with ThreadPoolExecutor(1) as pool:
        table = pool.submit(lambda: surface.exact(*map(torch.from_numpy, grid)).numpy()).result()
    for axis, points in enumerate(nodes):
        transform = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1))
        table = np.moveaxis(np.tensordot(transform, table, (1, axis)), 0, axis)
    powers = np.zeros((sizes[0], sizes[0]))
    for degree in range(sizes[0]):
        powers[: degree + 1, degree] = chebyshev.cheb2poly([0] * degree + [1])
    return (powers @ table.reshape(sizes[0], -1)).astype(np.float64 if double else np.float32)


def _at_score(z: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return polished_quantile(torch.erfc(z.abs() / math.sqrt(2)) / 2, torch.where(z < 0, 1, -1).to(z), a, b)


def _locate_gamma(a: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
    spread = a.rsqrt()
    return a >= 1, spread, [spread]


def _exact_gamma(z: Tensor, spread: Tensor) -> Tensor:
    return _at_score(z, spread**-2, gamma_limit(spread**-2)) / spread


def _beta_surface(low: float, high: float, double: tuple, single: tuple) -> Surface:
    """For a <= b with 1/a + 1/b, about the variance of T, in (low, high]."""

    def locate(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        variance = 1 / a + 1 / b
        covered = (variance > low) & (variance <= high)
        spread = variance.sqrt()
        return covered, spread, [spread / math.sqrt(high), 2 / (b * variance)]

    def exact(z: Tensor, width: Tensor, balance: Tensor) -> Tensor:
        variance = high * width**2
        a, b = 2 / (variance * (2 - balance)), 2 / (variance * balance)
        return _at_score(z, a, b) / variance.sqrt()

    return Surface(locate, exact, double, single)


def _locate_student(df: Tensor) -> tuple[Tensor, float, list[Tensor]]:
    return df >= 1, 1.0, [3 / (df + 2)]


def _exact_student(z: Tensor, coordinate: Tensor) -> Tensor:
    half_df = (3 / coordinate - 2) / 2
    inside, outside = torch.erf(z / math.sqrt(2)), torch.erfc(z / math.sqrt(2))
    sign = torch.where(inside < outside, 1, -1).to(z)
    t = polished_quantile(torch.minimum(inside, outside), sign, z.new_tensor(0.5), half_df)
    return t / 2 - z.log()


# log(x / a) for Gamma(a, 1)
GAMMA = [Surface(_locate_gamma, _exact_gamma, (38, 28), (20, 16))]
# T of `_tails`; large shapes need far fewer terms
BETA = [
    _beta_surface(0.0, 0.125, (18, 13, 9), (10, 8, 6)),
    _beta_surface(0.125, 1.0, (38, 26, 15), (20, 16, 10)),
]
# log(x / z) for Student's t
STUDENT = [Surface(_locate_student, _exact_student, (28, 24), (16, 14), even=True)]
