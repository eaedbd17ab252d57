"""The paper's oflimo-short problem: g-and-k parameters from the octiles of 1000 values.

Find theta in [0, 10]^4 at which four measures of the octiles, averaged over ten simulations, equal
the observed ones. The loss is the sum of the squared relative differences.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

TRUTH = np.array([3.0, 1.0, 2.0, 0.5])
LOWER, UPPER = 0.0, 10.0
SAFE_LOWER = 1e-3  # for peers that cannot survive B = 0, where the measures are NaN
N_OBS = 1000
N_SIM = 10
SOLVED_LOSS = 1e-10
_BLOCK = 4096  # rows at a time, so that drawing and judging add little to the peak memory


@dataclass(frozen=True)
class Problem:
    octiles: np.ndarray  # (D, 7) observed
    uniforms: np.ndarray  # (D, N_SIM, 7) octiles of uniform samples: the fixed randomness
    starts: np.ndarray  # (D, 4)

    def prepared(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """What peers get for free: starts, observed measures, normal scores z, log(1 + z^2)."""
        score = ndtri(self.uniforms)
        return self.starts, measures(self.octiles), score, np.log1p(score**2)


def draw(n_datasets: int, seed: int) -> Problem:
    generator = np.random.default_rng(seed)
    uniforms = np.empty((n_datasets, N_SIM, 7))
    for start in range(0, n_datasets, _BLOCK):
        block = uniforms[start : start + _BLOCK]
        block[:] = uniform_octiles(generator, *block.shape[:2])
    observed = quantile(uniform_octiles(generator, n_datasets), *TRUTH)
    return Problem(observed, uniforms, generator.uniform(LOWER, UPPER, (n_datasets, 4)))


def solved(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """(D,) whether each answer (D, 4) lies in the box and matches the observed measures."""
    loss = np.empty(len(theta))
    for start in range(0, len(theta), _BLOCK):
        rows = slice(start, start + _BLOCK)
        with np.errstate(all="ignore"):
            simulated = measures(quantile(problem.uniforms[rows], *theta[rows].T[..., None, None]))
            loss[rows] = ((simulated.mean(1) / measures(problem.octiles[rows]) - 1) ** 2).sum(1)
    return (loss <= SOLVED_LOSS) & ((theta >= LOWER) & (theta <= UPPER)).all(1)


def errors(theta: np.ndarray) -> np.ndarray:
    """(D,) the distance of each answer (D, 4) from the truth."""
    return np.linalg.norm(theta - TRUTH, axis=1)


def uniform_octiles(generator: np.random.Generator, *shape: int) -> np.ndarray:
    sums = generator.standard_gamma(N_OBS / 8, (*shape, 8)).cumsum(-1)
    return sums[..., :7] / sums[..., 7:]


def quantile(u: np.ndarray, *theta: np.ndarray | float) -> np.ndarray:
    a, b, g, k = theta
    z = ndtri(u)
    return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z


def measures(octiles: np.ndarray) -> np.ndarray:
    """(..., 7) -> (..., 4): location, scale, skewness and kurtosis."""
    e1, e2, e3, e4, e5, e6, e7 = np.moveaxis(octiles, -1, 0)
    spread = e6 - e2
    return np.stack([e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread], -1)
