"""Polynomial surfaces: the fast path of the gamma, beta and Student t quantiles.

The log of each quantile is a smooth function of the normal score z and of inverse powers of the
shapes, right up to infinite shapes. On a few patches of shapes, and for all but the extreme z, a
Chebyshev interpolant matches it to about 1e-10. The shapes are summed out first, so a draw that
shares them with others costs one polynomial in z. A patch is fitted at its first use, to the
solver of `_inversion`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ._evaluation import in_blocks, nan_unless
from ._inversion import polished_quantile, quantile_at_score
from ._tails import gamma_limit

# Chebyshev coefficients below these are dropped.
NEGLIGIBLE = {torch.float64: 2e-11, torch.float32: 3e-8}
# Powers of z lose digits to cancellation, so they stop at degree 7; a polynomial in T_8 joins them.
DOUBLINGS = 3
RUN = 2**DOUBLINGS


class Patch(NamedTuple):
    """Widths in (low, high], for |z| <= z_limit."""

    low: float
    high: float
    z_limit: float
    nodes: tuple[int, int, int]  # in z, the width and the balance


@dataclass(frozen=True)
class Surface:
    """f(z, shapes) = width * polynomial(z, width, balance)."""

    locate: Callable[..., list[Tensor]]  # shapes -> the width and, for two, a balance in [-1, 1]
    exact: Callable[[Tensor, Tensor, Tensor], Tensor]  # z, width, balance -> f
    patches: tuple[Patch, ...]
    even: bool = False  # in z, so that the polynomial is one in z^2


class Table(NamedTuple):
    coefficients: np.ndarray  # (terms in z, sum of lengths)
    lengths: list[int]  # terms in the width, for each term in the balance; never increasing


def interpolate(surface: Surface, z: Tensor, *shapes: Tensor) -> Tensor:
    """f(z, shapes), and NaN outside the patches."""
    z, *full = torch.broadcast_tensors(z, *shapes)
    if not z.numel():
        return z.clone()
    # One row for each set of shapes, holding all the scores that share it.
    varying = [i for i in range(z.ndim) if any(shape.stride(i) for shape in full)]
    front = list(range(len(varying)))
    z = z.movedim(varying, front)
    first = (..., *[0] * (z.ndim - len(varying)))
    columns = [shape.movedim(varying, front)[first].reshape(-1, 1) for shape in full]
    rows = _interpolate_rows(surface, z.reshape(len(columns[0]), -1), *surface.locate(*columns))
    return rows.reshape(z.shape).movedim(front, varying)


def _interpolate_rows(surface: Surface, z: Tensor, *coordinates: Tensor) -> Tensor:
    """`z` is (rows, n) and the coordinates are (rows, 1)."""
    width = coordinates[0][:, 0]
    least, most = torch.stack(width.aminmax()).tolist()  # NaN if any is
    load = math.ceil(4 * len(coordinates) / z.shape[1])  # the basis is held for each row
    result = None
    for patch in surface.patches:
        if most <= patch.low or least > patch.high:
            continue
        evaluate = functools.partial(_evaluate, surface, patch)
        if patch.low < least and most <= patch.high:
            return in_blocks(evaluate, z, *coordinates, width=load)
        result = z.new_full(z.shape, math.nan) if result is None else result
        rows = ((width > patch.low) & (width <= patch.high)).nonzero()[:, 0]
        if len(rows):
            subset = (t.index_select(0, rows) for t in (z, *coordinates))
            result.index_copy_(0, rows, in_blocks(evaluate, *subset, width=load))
    return z.new_full(z.shape, math.nan) if result is None else result


def _evaluate(surface: Surface, patch: Patch, z: Tensor, width: Tensor, *balance: Tensor) -> Tensor:
    table, lengths = _table(surface, patch, z.dtype)
    position = (width.T - (patch.high + patch.low) / 2).mul_(2 / (patch.high - patch.low))
    basis = z.new_empty(sum(lengths), len(width))
    basis[:1] = width.T
    _fill_products(basis[: lengths[0]], position)
    if balance:
        factors = z.new_ones(len(lengths), len(width))
        _fill_products(factors, balance[0].T)
        leading, *later = basis.split(lengths)
        for part, length, factor in zip(later, lengths[1:], factors[1:], strict=True):
            torch.mul(leading[:length], factor, out=part)
    coefficients = z.new_empty(len(table), len(width))  # (terms in z, rows)
    torch.mm(torch.as_tensor(table, device=z.device), basis, out=coefficients)  # never autocast

    x = z / patch.z_limit
    inside = x.abs().le_(1.0)
    return nan_unless(inside, _in_z(coefficients[..., None], _doubled(x) if surface.even else x))


def _doubled(x: Tensor) -> Tensor:
    """T_2(x), which turns T_j into T_2j."""
    return torch.addcmul(x.new_full((), -1), x, x, value=2)


def _fill_products(rows: Tensor, x: Tensor) -> None:
    """Set row j of `rows` (n, size) to row 0 times a polynomial of degree j in x (1, size).

    It is the product of the Chebyshev polynomials whose degrees are the binary digits of j: nearly
    as well conditioned as T_j, and built in log n steps.
    """
    filled = 1
    while filled < rows.shape[0]:
        x = x if filled == 1 else _doubled(x)
        part = rows[filled : 2 * filled]
        torch.mul(rows[: part.shape[0]], x, out=part)
        filled *= 2


def _in_z(coefficients: Tensor, x: Tensor) -> Tensor:
    """The sum over j of coefficients[j] x^(j % RUN) T_RUN(x)^(j // RUN)."""
    terms, outer = coefficients.unbind(), x
    for _ in range(DOUBLINGS):
        outer = _doubled(outer)
    return _horner([_horner(terms[j : j + RUN], x) for j in range(0, len(terms), RUN)], outer)


def _horner(coefficients: Sequence[Tensor], x: Tensor) -> Tensor:
    if len(coefficients) == 1:
        return coefficients[0]
    value = torch.addcmul(coefficients[-2], coefficients[-1], x)
    for coefficient in reversed(coefficients[:-2]):
        torch.addcmul(coefficient, value, x, out=value)
    return value


@functools.cache
def _table(surface: Surface, patch: Patch, dtype: torch.dtype) -> Table:
    # A thread of its own is free of the caller's default device, modes and transforms.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_fit, surface, patch, dtype).result()


def _fit(surface: Surface, patch: Patch, dtype: torch.dtype) -> Table:
    nodes = [torch.from_numpy(chebyshev.chebpts1(n)) for n in patch.nodes]
    x, position, balance = (grid.contiguous() for grid in torch.meshgrid(*nodes, indexing="ij"))
    z = patch.z_limit * (((x + 1) / 2).sqrt() if surface.even else x)
    width = patch.low + (patch.high - patch.low) * (position + 1) / 2
    values = (surface.exact(z, width, balance) / width).numpy()
    vandermonde = [chebyshev.chebvander(at.numpy(), len(at) - 1) for at in nodes]
    series = _along_axes([np.linalg.inv(matrix) for matrix in vandermonde], values)

    # Keep each term that matters, and all those of lower degrees in the shapes.
    matters = abs(series) * patch.high > NEGLIGIBLE[dtype]
    kept = np.logical_or.accumulate(np.flip(matters.any(0)), 0)
    kept = np.flip(np.logical_or.accumulate(kept, 1))  # (width, balance)
    n_terms = matters.nonzero()[0].max() + 1
    series[n_terms:] = series[:, ~kept] = 0

    bases = [_in_z(torch.eye(len(x), dtype=x.dtype)[..., None], nodes[0])]
    for at in nodes[1:]:
        bases.append(at.new_ones(len(at), len(at)))
        _fill_products(bases[-1], at[None])
    changes = [np.linalg.solve(b.numpy().T, v) for b, v in zip(bases, vandermonde, strict=True)]
    table = _along_axes([np.triu(change) for change in changes], series)[:n_terms]
    coefficients = torch.from_numpy(table.transpose(0, 2, 1)[:, kept.T]).to(dtype).contiguous()
    return Table(coefficients.numpy(), [int(n) for n in kept.sum(0) if n])


def _along_axes(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


def _exact_gamma(z: Tensor, width: Tensor, _: Tensor) -> Tensor:
    return quantile_at_score(z, width**-2, gamma_limit(width**-2))


def _locate_beta(a: Tensor, b: Tensor) -> list[Tensor]:
    share = (a + b).reciprocal_().mul_(a)
    return [torch.addcmul(a, a, share, value=-1).rsqrt_(), share.mul_(4.0).sub_(1.0)]


def _exact_beta(z: Tensor, width: Tensor, balance: Tensor) -> Tensor:
    return quantile_at_score(z, 4 / (width**2 * (3 - balance)), 4 / (width**2 * (1 + balance)))


def _exact_student(z: Tensor, width: Tensor, _: Tensor) -> Tensor:
    inside, outside = torch.erf(z / math.sqrt(2)), torch.erfc(z / math.sqrt(2))
    tail, sign = torch.minimum(inside, outside), (outside - inside).sign()
    return polished_quantile(tail, sign, z.new_tensor(0.5), 1.5 / width - 1) / 2 - z.log()


# Patches meet at no round shape, where a finite difference would straddle their seam.
# log(x / a) for Gamma(a, 1)
GAMMA = Surface(
    lambda a: [a.rsqrt()],
    _exact_gamma,
    (
        Patch(0.0, 0.37, 5.5, (32, 24, 1)),
        Patch(0.37, 1.03, 4.5, (56, 28, 1)),
        Patch(1.03, 2.03, 3.7, (64, 24, 1)),
        Patch(2.03, 4.03, 3.0, (64, 24, 1)),
    ),
)
# T of `_tails`, for a <= b. The width is about its standard deviation.
BETA = Surface(
    _locate_beta,
    _exact_beta,
    (
        Patch(0.0, 0.31, 4.5, (20, 14, 10)),
        Patch(0.31, 0.67, 4.5, (36, 15, 14)),
        Patch(0.67, 1.03, 4.5, (48, 14, 18)),
        Patch(1.03, 1.47, 3.7, (48, 14, 22)),
        Patch(1.47, 2.07, 3.3, (56, 14, 30)),
    ),
)
# log(x / z) for Student's t
STUDENT = Surface(
    lambda df: [3 / (df + 2)],
    _exact_student,
    (Patch(0.0, 0.29, 5.0, (24, 24, 1)), Patch(0.29, 1.03, 4.5, (32, 24, 1))),
    even=True,
)
