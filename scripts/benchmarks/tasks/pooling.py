"""A normal sample's location and scale, with a small pooling network as the summary.

The network maps each of 64 values to 16 features, averages those, and passes them through a layer
of 32 units to two outputs, which are added to the first two moments. Its weights are random.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtri

TRUTH, START = np.array([0.5, 1.5]), (0.0, 1.0)
BOUNDS = {"location": (-3.0, 3.0), "scale": (0.1, 5.0)}
N_OBS, N_SIM = 64, 10
SOLVED_RESIDUAL = 1e-4
WIDTHS = (1, 16, 32, 2)


def _layers() -> list[tuple[np.ndarray, np.ndarray]]:
    """Each layer's weights (out, in) and biases (out,), distributed as PyTorch starts them."""
    uniform = np.random.default_rng(0).uniform
    return [
        (uniform(-1, 1, (n_out, n_in)) / n_in**0.5, uniform(-1, 1, n_out) / n_in**0.5)
        for n_in, n_out in pairwise(WIDTHS)
    ]


LAYERS = _layers()


@dataclass(frozen=True)
class Problem:
    data: np.ndarray  # (D, N_OBS)
    uniforms: np.ndarray  # (D, N_SIM, N_OBS): the fixed randomness


def summarise(y: Any, library: Any) -> Any:
    """(..., N_OBS) -> (..., 2), in NumPy or JAX."""
    (w1, b1), (w2, b2), (w3, b3) = LAYERS
    pooled = library.tanh(y[..., None] * w1[:, 0] + b1).mean(-2)
    moments = library.stack([y.mean(-1), (y * y).mean(-1)], -1)
    return library.tanh(pooled @ w2.T + b2) @ w3.T + b3 + moments


def draw(n_datasets: int, seed: int) -> Problem:
    generator = np.random.default_rng(seed)
    data = generator.normal(*TRUTH, (n_datasets, N_OBS))
    return Problem(data, generator.uniform(size=(n_datasets, N_SIM, N_OBS)))


def solved(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """(D,) whether each answer (D, 2) reproduces both summaries."""
    y = theta[:, :1, None] + theta[:, 1:, None] * ndtri(problem.uniforms)
    gap = summarise(y, np).mean(1) - summarise(problem.data, np)
    return np.abs(gap).max(1) < SOLVED_RESIDUAL


def errors(theta: np.ndarray) -> np.ndarray:
    """(D,) the distance of each answer (D, 2) from the truth."""
    return np.linalg.norm(theta - TRUTH, axis=1)
