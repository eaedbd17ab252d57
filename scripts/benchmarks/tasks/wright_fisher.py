"""A scan of loci for selection, under the Gaussian form of the Wright-Fisher model.

A locus is sampled every 5 of 45 generations, and its population starts at the first sample's
frequency. Find the s at which the mean of 200 simulated series is closest to the observed one, in
squared distance. All loci share one set of uniforms, and every search starts at s = 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

TRUTH = 0.1
LOWER, UPPER = -0.5, 1.0
NE = 1000
SAMPLE_SIZE = 300
N_SIM = 200
N_GENERATIONS, INTERVAL = 45, 5
N_SAMPLES = N_GENERATIONS // INTERVAL  # after the first
LEAST_VARIANCE = 1e-12  # keeps the derivative of a square root finite at fixation
SOLVED_WITHIN = 1e-4  # of the minimum; about a hundredth of the estimate's standard deviation
_BLOCK = 64


@dataclass(frozen=True)
class Problem:
    frequencies: np.ndarray  # (D, 1 + N_SAMPLES) observed
    uniforms: np.ndarray  # (N_SIM, N_GENERATIONS + N_SAMPLES): for drift, then for sampling


def draw(n_datasets: int, seed: int) -> Problem:
    generator = np.random.default_rng(seed)
    history = [np.full(n_datasets, 0.2)]
    for _ in range(N_GENERATIONS):
        history.append(generator.binomial(NE, _select(history[-1], TRUTH).clip(0, 1)) / NE)
    counts = generator.binomial(SAMPLE_SIZE, np.stack(history[::INTERVAL], 1))
    return Problem(counts / SAMPLE_SIZE, generator.random((N_SIM, N_GENERATIONS + N_SAMPLES)))


def solved(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """(D,) whether each answer (D, 1) beats its neighbours, which puts it close to a minimum."""
    scores = ndtri(problem.uniforms).T.copy()
    verdicts = []
    for start in range(0, len(theta), _BLOCK):
        s, observed = theta[start : start + _BLOCK], problem.frequencies[start : start + _BLOCK]
        here, below, above = (
            _loss(s + 2 * SOLVED_WITHIN * side, observed, scores) for side in (0, -1, 1)
        )
        verdicts.append((here < below) & (here < above))
    return np.concatenate(verdicts)


def errors(theta: np.ndarray) -> np.ndarray:
    """(D,) the distance of each answer (D, 1) from the truth."""
    return np.abs(theta[:, 0] - TRUTH)


def _loss(s: np.ndarray, observed: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """s (D, 1), observed (D, 1 + N_SAMPLES) and scores (draws, N_SIM) -> (D,)."""
    x, loss = observed[:, :1], np.zeros(len(s))
    for sample in range(N_SAMPLES):
        for score in scores[sample * INTERVAL : (sample + 1) * INTERVAL]:
            x = _resample(_select(x, s), score, NE)
        seen = _resample(x, scores[N_GENERATIONS + sample], SAMPLE_SIZE)
        loss += (seen.mean(1) - observed[:, 1 + sample]) ** 2
    return loss


def _select(x: np.ndarray, s: float | np.ndarray) -> np.ndarray:
    """The frequency after selection, with dominance 1/2."""
    return x * (1 + 0.5 * s * (1 + x)) / (1 + s * x)


def _resample(x: np.ndarray, score: np.ndarray, size: int) -> np.ndarray:
    return (x + np.sqrt(np.maximum(x * (1 - x) * (1 / size), LEAST_VARIANCE)) * score).clip(0, 1)
