"""The exact g-and-k likelihood, in NumPy and SciPy alone. It shares nothing with torchflimo.

A value is x = Q(z) = A + B (1 + c tanh(g z / 2)) (1 + z^2)^k z, with z standard normal and c = 0.8.
Its density is therefore phi(z) / Q'(z), at the z that solves Q(z) = x. Parameters are arrays
(A, B, g, k), with B > 0 and k >= 0.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

PRIOR_BOX = (0.0, 10.0)  # the paper's flat prior on every parameter
_C = 0.8
_GRID = np.linspace(-12, 12, 481)  # of z; the density counts as zero beyond
_PROPOSAL_DF = 30


class Estimate(NamedTuple):
    theta: np.ndarray  # (4,)
    covariance: np.ndarray  # (4, 4), the inverse of the observed information


def quantile_and_slope(z: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q(z) and Q'(z)."""
    a, b, g, k = theta
    square, bend = z * z, 2 / (1 + np.exp(-g * z)) - 1  # tanh(g z / 2), but faster
    scale, skew = b * np.exp(k * np.log(1 + square)), 1 + _C * bend
    slope = skew * (1 + 2 * k * square / (1 + square)) + 0.5 * _C * g * z * (1 - bend * bend)
    return a + scale * skew * z, scale * slope


def simulate(theta: np.ndarray, shape: tuple[int, ...], seed: int) -> np.ndarray:
    return quantile_and_slope(np.random.default_rng(seed).standard_normal(shape), theta)[0]


def log_density(x: np.ndarray, theta: np.ndarray, tolerance: float = 1e-8) -> np.ndarray:
    """Of each value (n,), fastest if they are sorted. Newton's method polishes a table of Q."""
    table = quantile_and_slope(_GRID, theta)[0]
    inside = x.clip(table[0], table[-1])
    z = np.interp(inside, table, _GRID)
    for _ in range(20):
        value, slope = quantile_and_slope(z, theta)
        step = (value - inside) / slope
        z -= step
        if np.abs(step).max() < tolerance:
            density = -0.5 * (z * z + math.log(2 * math.pi)) - np.log(slope)
            return np.where(x == inside, density, -np.inf)
    raise ArithmeticError(f"The quantile function at {theta} could not be inverted.")


def maximum_likelihood(x: np.ndarray) -> Estimate:
    """From one sample (n,), of any location and scale."""
    low, centre, high = np.quantile(x, [0.25, 0.5, 0.75])
    unit = (high - low) / 1.5
    standard = np.sort(x - centre) / unit

    def cost(theta: np.ndarray) -> float:
        return -log_density(standard, theta).clip(min=-1e3).mean()

    box = [(None, None), (0.01, None), (-10, 10), (0, 10)]
    found = optimize.minimize(cost, [0, 1, 0, 0.5], bounds=box, tol=1e-11)
    spacing = 1e-3 * np.eye(4)
    hessian = np.empty((4, 4))
    for i, j in zip(*np.triu_indices(4), strict=True):
        corners = (
            a * b * cost(found.x + a * spacing[i] + b * spacing[j])
            for a, b in product((1, -1), repeat=2)
        )
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * spacing[i, i] * spacing[j, j])
    scales = np.array([unit, unit, 1, 1])
    covariance = np.linalg.inv(len(x) * hessian) * np.outer(scales, scales)
    return Estimate(found.x * scales + [centre, 0, 0, 0], covariance)


def cramer_rao(theta: np.ndarray, n_obs: int) -> np.ndarray:
    """The least covariance (4, 4) of an unbiased estimate: the inverse of E[score score']."""
    z = np.linspace(-8, 8, 1601)
    x, weights = quantile_and_slope(z, theta)[0], stats.norm.pdf(z) * (z[1] - z[0])
    steps = 1e-4 * np.diag([theta[1], theta[1], 1, 1])
    scores = np.array(
        [(log_density(x, theta + h) - log_density(x, theta - h)) / (2 * h.sum()) for h in steps]
    )
    return np.linalg.inv(n_obs * (scores * weights) @ scores.T)


def octile_covariance(theta: np.ndarray, n_obs: int) -> np.ndarray:
    """The large-sample covariance (4, 4) of the estimate that matches the four octile measures."""
    levels = np.arange(1, 8) / 8
    z = stats.norm.ppf(levels)
    octiles, slope = quantile_and_slope(z, theta)
    sparsity = slope / stats.norm.pdf(z)
    bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)

    def measures(e: np.ndarray) -> np.ndarray:
        width = e[5] - e[1]
        shape = np.array([e[5] + e[1] - 2 * e[3], e[6] - e[4] + e[2] - e[0]]) / width
        return np.array([e[3], width, *shape])

    by_octile = optimize.approx_fprime(octiles, measures)
    by_theta = optimize.approx_fprime(theta, lambda t: measures(quantile_and_slope(z, t)[0]))
    influence = np.linalg.solve(by_theta, by_octile) * sparsity
    return influence @ bridge @ influence.T / n_obs


def posterior(x: np.ndarray, n_steps: int, seed: int, independent: bool = True) -> np.ndarray:
    """A Metropolis-Hastings chain (n_steps, 4) for one sample (n,), under the flat prior.

    It starts at the maximum of the likelihood and takes its shape from the curvature there, so it
    needs no burn-in. Proposals are `independent` draws of a Student t, which suits a posterior as
    nearly normal as this one, or else a random walk at the optimal scale, 2.38 / sqrt(4).
    """
    generator, x = np.random.default_rng(seed), np.sort(x)
    mode, covariance = maximum_likelihood(x)
    if independent:
        student = stats.multivariate_t(mode, covariance, _PROPOSAL_DF, seed=generator)
        moves = student.rvs(n_steps)
        corrections = student.logpdf(moves) - student.logpdf(mode)
    else:
        moves = generator.multivariate_normal(np.zeros(4), 1.19**2 * covariance, n_steps)
        corrections = np.zeros(n_steps)
    patience = generator.standard_exponential(n_steps)
    chain, theta, height = np.empty((n_steps, 4)), mode, log_density(x, mode).sum()
    for step, move in enumerate(moves):
        trial = move if independent else theta + move
        if PRIOR_BOX[0] < trial.min() and trial.max() < PRIOR_BOX[1]:
            reached = log_density(x, trial, 1e-5).sum() - corrections[step]
            if height - reached < patience[step]:
                theta, height = trial, reached
        chain[step] = theta
    return chain


def effective_size(chain: np.ndarray) -> np.ndarray:
    """Of each column of a chain (n, p), by Geyer's initial monotone sequence."""
    n = len(chain)
    power = np.abs(np.fft.rfft(chain - chain.mean(0), 2 * n, axis=0)) ** 2
    autocovariance = np.fft.irfft(power, axis=0)[: n - n % 2]
    pairs = (autocovariance[::2] + autocovariance[1::2]) / autocovariance[0]
    return n / (2 * np.minimum.accumulate(pairs).clip(min=0).sum(0) - 1)
