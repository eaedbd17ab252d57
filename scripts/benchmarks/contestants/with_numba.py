"""The ceiling: one Numba kernel for this problem alone, with derivatives worked out by hand.

Skewness and kurtosis depend only on (g, k), the spread on B too, and the median on all four. The
Jacobian is therefore block triangular, and a projected Newton step is a back substitution.
"""

import math
from collections.abc import Callable

import numba
import numpy as np
from benchmarks.measuring import n_cores
from benchmarks.tasks import octiles as gk
from benchmarks.tasks.octiles import N_SIM, SOLVED_LOSS, UPPER

_MAX_ITER = 50
_TAYLOR = tuple(1 / math.factorial(power) for power in range(10, -1, -1))
_BLOCK = 32  # rows that share one scratch space
_FLOOR = 1e-3  # the Jacobian is singular at B = 0
_kernel = numba.njit(fastmath=True, error_model="numpy", forceinline=True)


def octiles(problem: gk.Problem, device: str) -> Callable[[], np.ndarray]:
    numba.set_num_threads(n_cores())
    starts, observed, *noise = problem.prepared()
    z, log_tail = (each.swapaxes(1, 2).reshape(len(each), -1) for each in noise)  # (D, 7 * N_SIM)
    return lambda: _fit_all(starts, observed, z, log_tail)


@numba.njit(parallel=True)
def _fit_all(
    starts: np.ndarray, observed: np.ndarray, z: np.ndarray, log_tail: np.ndarray
) -> np.ndarray:
    theta = np.empty_like(starts)
    for block in numba.prange(-(-len(starts) // _BLOCK)):
        scratch = np.empty((3, 7 * N_SIM))
        for row in range(block * _BLOCK, min((block + 1) * _BLOCK, len(starts))):
            theta[row] = _fit(starts[row], observed[row], z[row], log_tail[row], scratch)
    return theta


@_kernel
def _fit(
    start: np.ndarray, observed: np.ndarray, z: np.ndarray, log_tail: np.ndarray, e: np.ndarray
) -> tuple[float, float, float, float]:
    a, b, g, k = start
    for _ in range(_MAX_ITER):
        _fill_octiles(e, g, k, z, log_tail)
        e4, spread, skewness, kurtosis = _measures(e)
        r0, r1 = a + b * e4 - observed[0], b * spread - observed[1]
        r2, r3 = skewness - observed[2], kurtosis - observed[3]
        loss = (r0 / observed[0]) ** 2 + (r1 / observed[1]) ** 2
        if loss + (r2 / observed[2]) ** 2 + (r3 / observed[3]) ** 2 <= SOLVED_LOSS / 2:
            break
        in_g, in_k = _slopes(e, 1), _slopes(e, 2)
        determinant = in_g[2] * in_k[3] - in_k[2] * in_g[3]
        dg = (in_k[2] * r3 - in_k[3] * r2) / determinant
        dk = (in_g[3] * r2 - in_g[2] * r3) / determinant
        db = -(r1 + b * (in_g[1] * dg + in_k[1] * dk)) / spread
        da = -(r0 + e4 * db + b * (in_g[0] * dg + in_k[0] * dk))
        a, b, g, k = _inside(a + da), _inside(b + db), _inside(g + dg), _inside(k + dk)
    return a, b, g, k


@_kernel
def _fill_octiles(e: np.ndarray, g: float, k: float, z: np.ndarray, log_tail: np.ndarray) -> None:
    """The rows of e (3, 7 * N_SIM) get the octiles at A = 0, B = 1, and their slopes in g and k."""
    value, in_g, in_k = e[0], e[1], e[2]
    for i in range(len(z)):
        sigmoid, tail = 1 / (1 + _exp(-g * z[i])), _exp(k * log_tail[i]) * z[i]
        octile = (0.2 + 1.6 * sigmoid) * tail
        in_g[i], in_k[i] = 1.6 * sigmoid * (1 - sigmoid) * z[i] * tail, octile * log_tail[i]
        value[i] = octile


@_kernel
def _measures(e: np.ndarray) -> tuple[float, float, float, float]:
    median = spread = skewness = kurtosis = 0.0
    for sim in range(N_SIM):
        e4, width, third, fourth = _contrasts(e, 0, sim)
        median, spread = median + e4, spread + width
        skewness, kurtosis = skewness + third / width, kurtosis + fourth / width
    return median / N_SIM, spread / N_SIM, skewness / N_SIM, kurtosis / N_SIM


@_kernel
def _slopes(e: np.ndarray, row: int) -> tuple[float, float, float, float]:
    median = spread = skewness = kurtosis = 0.0
    for sim in range(N_SIM):
        _, width, third, fourth = _contrasts(e, 0, sim)
        d_e4, d_width, d_third, d_fourth = _contrasts(e, row, sim)
        median, spread, inverse = median + d_e4, spread + d_width, 1 / width
        skewness += (d_third - third * inverse * d_width) * inverse
        kurtosis += (d_fourth - fourth * inverse * d_width) * inverse
    return median / N_SIM, spread / N_SIM, skewness / N_SIM, kurtosis / N_SIM


@_kernel
def _contrasts(e: np.ndarray, row: int, sim: int) -> tuple[float, float, float, float]:
    """The median, the spread, and the numerators of skewness and kurtosis."""
    e1, e2, e3 = e[row, sim], e[row, N_SIM + sim], e[row, 2 * N_SIM + sim]
    e4, e5 = e[row, 3 * N_SIM + sim], e[row, 4 * N_SIM + sim]
    e6, e7 = e[row, 5 * N_SIM + sim], e[row, 6 * N_SIM + sim]
    return e4, e6 - e2, e6 + e2 - 2 * e4, e7 - e5 + e3 - e1


@_kernel
def _exp(x: float) -> float:
    """Good to 1e-12 for |x| < 16. Unlike the C library's, it vectorises."""
    small, series = x / 64, 0.0
    for coefficient in _TAYLOR:
        series = series * small + coefficient
    for _ in range(6):
        series *= series
    return series


@_kernel
def _inside(value: float) -> float:
    return min(max(value, _FLOOR), UPPER)
