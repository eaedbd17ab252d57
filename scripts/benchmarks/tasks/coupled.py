"""200 coupled parameters, to be found by L-BFGS from zero.

Each value depends on its own parameter, on its neighbour's and on normal noise. The loss is the
squared distance between the mean of ten simulations and the data.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

N_PARAMETERS, N_SIM = 200, 10
SOLVED_RESIDUAL = 1e-4
TRUTH = np.random.default_rng(200).normal(size=N_PARAMETERS)


@dataclass(frozen=True)
class Problem:
    data: np.ndarray  # (D, N_PARAMETERS)
    uniforms: np.ndarray  # (D, N_SIM, N_PARAMETERS): the fixed randomness


def values(theta: Any, scores: Any, library: Any) -> Any:
    """(..., p) each -> (..., p), in NumPy, JAX or PyTorch."""
    pull = library.tanh(library.roll(theta, 1, -1) + 0.5 * scores)
    return theta + 0.3 * pull + 0.2 * library.sqrt(1 + theta * theta) * scores


def draw(n_datasets: int, seed: int) -> Problem:
    generator = np.random.default_rng(seed)
    data = values(TRUTH, generator.normal(size=(n_datasets, N_PARAMETERS)), np)
    return Problem(data, generator.uniform(size=(n_datasets, N_SIM, N_PARAMETERS)))


def solved(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """(D,) whether each answer (D, p) reproduces every value."""
    mean = values(theta[:, None], ndtri(problem.uniforms), np).mean(1)
    return np.abs(mean - problem.data).max(1) < SOLVED_RESIDUAL


def errors(theta: np.ndarray) -> np.ndarray:
    """(D,) the distance of each answer (D, p) from the truth."""
    return np.linalg.norm(theta - TRUTH, axis=1)
