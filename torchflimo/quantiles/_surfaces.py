"""Polynomial surfaces: the fast path of the gamma, beta and Student t quantiles.

The log of each quantile is a smooth function of the normal score z and of inverse powers of the
shapes, right up to infinite shapes. On a few patches of shapes, and for all but the extreme z, a
Chebyshev interpolant matches it to about 1e-11. The shapes are summed out first, so a draw that
shares them with others costs one polynomial in z. A patch is fitted at its first use, to the
solver of `_inversion`.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ._evaluation import in_blocks, select
from ._inversion import polished_quantile
from ._tails import gamma_limit


class Patch(NamedTuple):
    """Widths in (low, high], for |z| <= z_limit."""

    low: float
    high: float
    z_limit: float
    double: tuple[int, ...]  # nodes in z, the width and any other coordinate, for float64
    single: tuple[int, ...]  # the same for float32


@dataclass(frozen=True)
class Surface:
    """f(z, shapes) = width * polynomial(z, coordinates)."""

    locate: Callable[..., list[Tensor]]  # shapes -> the width, and any other coordinate in [-1, 1]
    exact: Callable[..., Tensor]  # z, coordinates -> f
    patches: tuple[Patch, ...]
    even: bool = False  # in z, so that the polynomial is one in z^2


def interpolate(surface: Surface, z: Tensor, *shapes: Tensor) -> Tensor:
    """f(z, shapes), and NaN outside the patches."""
    coordinates = surface.locate(*shapes)
    width = coordinates[0]
    size = torch.broadcast_tensors(z, width)[0].shape
    edges = width.new_tensor([0, *(patch.high for patch in surface.patches)])
    beyond = width > edges.view(-1, *[1] * width.ndim)  # (edges, ...)
    n_beyond = beyond.reshape(len(edges), width.numel()).sum(1).tolist()
    shared = 16 * width.numel() <= size.numel()

    result = None
    for i, patch in enumerate(surface.patches):
        n_covered = n_beyond[i] - n_beyond[i + 1]
        if n_covered == 0:
            continue
        on_patch = functools.partial(_evaluate, surface, patch)
        evaluate = functools.partial(in_blocks, on_patch, width=1 if shared else 4 * len(shapes))
        if n_covered == width.numel():
            return evaluate(z, *coordinates)
        if result is None:
            result = z.new_full(size, math.nan)
        covered = beyond[i] & ~beyond[i + 1]
        if shared:
            result = torch.where(covered, evaluate(z, *coordinates), result)
        elif result.numel():
            where, subset = select(covered.expand(size), (z, *coordinates))
            result.view(-1).index_copy_(0, where, evaluate(*subset))
    return z.new_full(size, math.nan) if result is None else result


def _evaluate(surface: Surface, patch: Patch, z: Tensor, width: Tensor, *others: Tensor) -> Tensor:
    double = z.dtype == torch.float64
    table = torch.as_tensor(_table(surface, patch, double), device=z.device)
    position = (2 * width - (patch.high + patch.low)) / (patch.high - patch.low)
    sizes = (patch.double if double else patch.single)[1:]
    basis = width.reshape(1, -1)
    for coordinate, n in zip((position, *others), sizes, strict=True):
        basis = _extend(basis, coordinate.reshape(-1), n)
    coefficients = torch.mm(table, basis, out=basis.new_empty(len(table), basis.shape[1]))
    *lower, second, first = coefficients.view(len(table), *width.shape).unbind()

    x = z / patch.z_limit
    room = 1 - x * x
    if surface.even:
        x = 1 - 2 * room
    # The root makes NaN of scores beyond the limit, at less cost than a selection.
    value = torch.addcmul(second, first, x).add_(room.sqrt_().mul_(0))
    for coefficient in reversed(lower):
        torch.addcmul(coefficient, value, x, out=value)
    return value


def _extend(basis: Tensor, x: Tensor, n: int) -> Tensor:
    """Products (n * m, size) of the rows of `basis` (m, size) with n polynomials in x (size,).

    The polynomial of degree j is the product of the Chebyshev polynomials whose degrees are the
    binary digits of j: nearly as well conditioned as T_j, and built in log n steps.
    """
    m = len(basis)
    products = basis.new_empty(n * m, len(x))
    products[:m] = basis
    minus_one = x.new_full((), -1)
    filled = m
    while filled < n * m:
        count = min(filled, n * m - filled)
        torch.mul(products[:count], x, out=products[filled : filled + count])
        x = torch.addcmul(minus_one, x, x, value=2)
        filled += count
    return products


@functools.cache
def _table(surface: Surface, patch: Patch, double: bool) -> np.ndarray:
    """Coefficients (powers of z, rows of the basis)."""
    # A thread of its own is free of the caller's default device, modes and transforms.
    with ThreadPoolExecutor(1) as pool:
        table = pool.submit(_fit, surface, patch, patch.double if double else patch.single).result()
    return table.astype(np.float64 if double else np.float32)


def _fit(surface: Surface, patch: Patch, sizes: tuple[int, ...]) -> np.ndarray:
    nodes = [torch.from_numpy(chebyshev.chebpts1(n)) for n in sizes]
    x, position, *others = (grid.contiguous() for grid in torch.meshgrid(*nodes, indexing="ij"))
    z = patch.z_limit * (((x + 1) / 2).sqrt() if surface.even else x)
    width = patch.low + (patch.high - patch.low) * (position + 1) / 2
    values = (surface.exact(z, width, *others) / width).flatten(1)

    basis = torch.ones_like(x[0]).view(1, -1)
    for coordinate, n in zip((position, *others), sizes[1:], strict=True):
        basis = _extend(basis, coordinate[0].flatten(), n)
    in_z = np.linalg.solve(basis.numpy().T, values.numpy().T).T
    series = np.linalg.solve(chebyshev.chebvander(nodes[0].numpy(), sizes[0] - 1), in_z)
    powers = np.zeros((sizes[0], sizes[0]))
    for degree in range(sizes[0]):
        powers[: degree + 1, degree] = chebyshev.cheb2poly([0] * degree + [1])
    return powers @ series


def _at_score(z: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return polished_quantile(torch.erfc(z.abs() / math.sqrt(2)) / 2, -z.sign(), a, b)


def _exact_gamma(z: Tensor, width: Tensor) -> Tensor:
    return _at_score(z, width**-2, gamma_limit(width**-2))


def _locate_beta(a: Tensor, b: Tensor) -> list[Tensor]:
    variance = 1 / a + 1 / b
    return [variance.sqrt(), 4 / (b * variance) - 1]


def _exact_beta(z: Tensor, width: Tensor, balance: Tensor) -> Tensor:
    return _at_score(z, 4 / (width**2 * (3 - balance)), 4 / (width**2 * (1 + balance)))


def _exact_student(z: Tensor, width: Tensor) -> Tensor:
    inside, outside = torch.erf(z / math.sqrt(2)), torch.erfc(z / math.sqrt(2))
    tail, sign = torch.minimum(inside, outside), (outside - inside).sign()
    return polished_quantile(tail, sign, z.new_tensor(0.5), 1.5 / width - 1) / 2 - z.log()


# log(x / a) for Gamma(a, 1)
GAMMA = Surface(
    lambda a: [a.rsqrt()],
    _exact_gamma,
    (
        Patch(0.0, 1.0, 4.5, (38, 28), (20, 16)),
        Patch(1.0, 2.0, 3.5, (44, 18), (22, 10)),
        Patch(2.0, 4.0, 3.0, (44, 18), (22, 10)),
    ),
)
# T of `_tails`, for a <= b. The width is about its standard deviation.
BETA = Surface(
    _locate_beta,
    _exact_beta,
    (
        Patch(0.0, 0.3, 4.5, (16, 11, 8), (10, 7, 5)),
        Patch(0.3, 0.65, 4.5, (28, 13, 11), (16, 8, 7)),
        Patch(0.65, 1.0, 4.5, (38, 12, 14), (20, 7, 9)),
        Patch(1.0, 2.0, 3.5, (44, 16, 18), (22, 9, 10)),
    ),
)
# log(x / z) for Student's t
STUDENT = Surface(
    lambda df: [3 / (df + 2)],
    _exact_student,
    (Patch(0.0, 1.0, 4.5, (28, 24), (16, 14)),),
    even=True,
)
