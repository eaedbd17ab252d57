"""A loop over `scipy.optimize.least_squares`. "dogbox" is its fastest method that solves all."""

from collections.abc import Callable

import numpy as np
from benchmarks.tasks import octiles as gk
from scipy.optimize import least_squares
from scipy.special import expit

from .looping import loop


def octiles(problem: gk.Problem, device: str) -> Callable[[], np.ndarray]:
    return loop(_fit, problem.prepared())


def _fit(start: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        box = (gk.SAFE_LOWER, gk.UPPER)
        return least_squares(
            _residual, start.clip(*box), args=inputs, bounds=box, method="dogbox", gtol=1e-6
        ).x


def _residual(
    theta: np.ndarray, observed: np.ndarray, z: np.ndarray, log_tail: np.ndarray
) -> np.ndarray:
    a, b, g, k = theta
    e1, e2, e3, e4, e5, e6, e7 = (a + b * (0.2 + 1.6 * expit(g * z)) * np.exp(k * log_tail) * z).T
    spread = e6 - e2
    measures = np.array([e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread])
    return measures.sum(1) / (gk.N_SIM * observed) - 1
