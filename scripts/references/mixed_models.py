"""Maximum likelihood for four mixed models, in NumPy and SciPy alone.

Each function returns coefficients on their scales, and then the spreads.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import minimize
from scipy.special import log_expit, logsumexp

_NODES, _NODES_IN_A_PLANE = 60, 9
_MODE_STEPS = 20


def one_way(y: np.ndarray) -> np.ndarray:
    """Groups (D, n) with normal means: their mean, log sigma, and their spread."""
    within = y.var(1, ddof=1).mean()
    between = y.mean(1).var() - within / y.shape[1]
    return np.array(
        [y.mean(), np.log(within if between > 0 else y.var()) / 2, max(between, 0) ** 0.5]
    )


def poisson(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Counts (D, n) with log-normal rates and a covariate (D,): intercept, slope and spread."""

    def given_effect(point: np.ndarray, effect: np.ndarray) -> np.ndarray:
        log_rate = (point[0] + point[1] * x)[:, None] + effect
        return y.sum(1)[:, None] * log_rate - y.shape[1] * np.exp(log_rate)

    return _one_effect(given_effect, [np.log(y.mean()), 0.0, 0.5])


def logistic(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Outcomes (D, n) at doses (n,), with normal intercepts: intercept, slope and spread."""

    def given_effect(point: np.ndarray, effect: np.ndarray) -> np.ndarray:
        logit = (point[0] + point[1] * x)[:, None] + effect  # (n, nodes)
        return y @ log_expit(logit) + (1 - y) @ log_expit(-logit)

    return _one_effect(given_effect, [0.0, 0.0, 0.5])


def _one_effect(given_effect: Callable[..., np.ndarray], start: list[float]) -> np.ndarray:
    """By Gauss-Hermite quadrature of log likelihoods (D, nodes)."""
    nodes, weights = hermegauss(_NODES)

    def cost(point: np.ndarray) -> float:
        return -logsumexp(given_effect(point, point[-1] * nodes) + np.log(weights), 1).mean()

    point = minimize(cost, start).x
    return np.append(point[:-1], abs(point[-1]))


def concentration(
    ke: np.ndarray, ka: np.ndarray, cl: np.ndarray, dose: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """One compartment with first-order absorption; the arguments broadcast."""
    return dose * ke * ka / (cl * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))


def drug(y: np.ndarray, dose: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Concentrations and times (D, n), and doses (D,): log ke, ka, cl and sigma, and two spreads.

    Each subject's log ka and log cl are integrated out on nodes around that subject's mode.
    """

    def curves(point: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(D, K, 2) -> (D, K, n)."""
        ka, cl = np.exp(u[..., :1]), np.exp(u[..., 1:])
        return concentration(np.exp(point[0]), ka, cl, dose[:, None, None], time[:, None])

    def cost(point: np.ndarray, z: np.ndarray, log_weights: np.ndarray) -> float:
        residuals = y[:, None] - curves(point, point[1:3] + point[4:] * z)
        fit = np.square(residuals).sum(-1) * np.exp(-2 * point[3]) / 2 + y.shape[1] * point[3]
        return -logsumexp(log_weights - fit - np.square(z).sum(-1) / 2, 1).sum()

    line, weights = hermegauss(_NODES_IN_A_PLANE)
    grid = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    log_weights = np.log(np.outer(weights, weights)).ravel() + np.square(grid).sum(1) / 2

    def marginal_cost(point: np.ndarray) -> float:
        mode = np.zeros((len(y), 2))  # in the population's standard deviations
        for _ in range(_MODE_STEPS):
            probes = mode[:, None] + 1e-6 * np.array([[0, 0], [1, 0], [0, 1]])
            values = curves(point, point[1:3] + point[4:] * probes) / np.exp(point[3])
            slopes = (values[:, 1:] - values[:, :1]) / 1e-6  # (D, 2, n)
            precision = slopes @ slopes.swapaxes(1, 2) + np.eye(2)
            pull = slopes @ (y / np.exp(point[3]) - values[:, 0])[..., None] - mode[..., None]
            step = np.linalg.solve(precision, pull)[..., 0]
            mode = mode + step.clip(-1, 1)
            if abs(step).max() < 1e-4:
                break
        root = np.linalg.cholesky(np.linalg.inv(precision))
        z = mode[:, None] + grid @ root.swapaxes(1, 2)
        return cost(point, z, log_weights + np.log(np.linalg.det(root))[:, None])

    # The small first guess of the inverse Hessian keeps the search away from ka = ke.
    options = {"hess_inv0": 1e-3 * np.eye(6), "gtol": 1e-2, "eps": 1e-5}
    point = minimize(marginal_cost, [-2.5, 0.5, -3.0, -0.3, 0.5, 0.2], options=options).x
    return np.append(point[:4], abs(point[4:]))
