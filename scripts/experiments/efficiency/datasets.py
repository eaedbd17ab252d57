"""Simulators of whole data sets, on which the automatic summaries were developed."""

# ruff: noqa: RUF012 (a simulator states its bounds as a class attribute)

import numpy as np
import torch
from scipy import linalg, signal, stats
from torch import Tensor

from torchflimo import quantiles, run_steps, summaries

from .case import Case, columns, lag_products, normal_log_density


class GAndK(Case):
    bounds = {"A": (0.0, 10.0), "B": (0.1, 10.0), "g": (0.0, 10.0), "k": (0.0, 3.0)}
    truth, n_draw = (3.0, 1.0, 2.0, 0.5), 500

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        return quantiles.g_and_k(R, *columns(theta))

    def ordinary(self, y: Tensor) -> Tensor:
        return summaries.quantiles(y, [eighth / 8 for eighth in range(1, 8)])

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        a, b, g, k = theta

        def quantile(z: np.ndarray) -> np.ndarray:
            return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z

        def slope(z: np.ndarray) -> np.ndarray:
            return quantile(z + 1e-20j).imag * 1e20

        grid = np.linspace(-9, 9, 1000)
        z = np.interp(y, quantile(grid), grid)
        z -= (quantile(z) - y) / slope(z)
        return float(-np.sum(z * z / 2 + np.log(slope(z))))


class ZeroInflated(Case):
    """Negative binomial counts with extra zeros."""

    bounds = {"zeros": (0.0, 0.9), "mean": (0.2, 50.0), "size": (0.2, 20.0)}
    truth, n_draw = (0.3, 6.0, 2.0), 600

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        zeros, mean, size = columns(theta)
        for_zero, for_count = R.chunk(2, -1)
        counts = quantiles.negative_binomial(for_count, size, mean / (mean + size))
        return counts * (for_zero > zeros)

    def ordinary(self, y: Tensor) -> Tensor:
        return torch.cat([summaries.moments(y), (y == 0).to(y).mean(-1, keepdim=True)], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        zeros, mean, size = theta
        mass = (1 - zeros) * stats.nbinom.pmf(y, size, size / (size + mean))
        return float(np.log(mass + zeros * (y == 0)).sum())


class MovingAverage(Case):
    bounds = {"first": (-2.0, 2.0), "second": (-1.0, 1.0)}
    truth, n_draw = (0.6, 0.2), 102

    @staticmethod
    def constraint(theta: Tensor) -> Tensor:
        first, second = theta.unbind(1)
        return torch.stack([1 + second + first, 1 + second - first], 1)

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        first, second = columns(theta)
        shocks = quantiles.normal(R)
        return shocks[..., 2:] + first * shocks[..., 1:-1] + second * shocks[..., :-2]

    def ordinary(self, y: Tensor) -> Tensor:
        return lag_products(y, (0, 1, 2))

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        weights = np.array([1.0, *theta])
        bands = np.correlate(weights, weights, "full")[:3, None].repeat(len(y), 1)
        factor = linalg.cholesky_banded(bands)
        solved = linalg.cho_solve_banded((factor, False), y)
        return float(-y @ solved / 2 - np.log(factor[-1]).sum())


class Garch(Case):
    bounds = {"omega": (0.001, 2.0), "alpha": (0.0, 0.5), "beta": (0.0, 0.99)}
    truth, n_draw = (0.1, 0.15, 0.75), 1000

    @staticmethod
    def constraint(theta: Tensor) -> Tensor:
        return 1 - theta[:, 1:].sum(1, keepdim=True)

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        def step(variance: Tensor, shock: Tensor, *theta: Tensor) -> Tensor:
            omega, alpha, beta = theta
            return omega + alpha * variance * shock**2 + beta * variance

        shocks = quantiles.normal(R)
        variances = run_steps(step, 1.0, shocks, *columns(theta, 1), keep=range(self.n_draw))
        return shocks * variances.sqrt()

    def ordinary(self, y: Tensor) -> Tensor:
        typical = y.abs().mean(-1, keepdim=True)
        clustering = lag_products(y.abs() / typical - 1, (0, 1, 2, 3, 5, 10, 20, 40))
        return torch.cat([typical.log(), clustering], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        omega, alpha, beta = theta
        news = np.concatenate([[1.0], omega + alpha * y[:-1] ** 2])
        return normal_log_density(y, signal.lfilter([1.0], [1.0, -beta], news))


class Epidemic(Case):
    """A chain-binomial epidemic whose infections and recoveries are all seen, for 40 days."""

    bounds = {"transmission": (0.1, 2.0), "recovery": (0.02, 0.9)}
    truth, n_draw = (0.5, 0.2), 80
    people, first_cases = 2000.0, 20.0

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        def day(state: tuple, u: tuple, transmission: Tensor, recovery: Tensor) -> tuple:
            healthy, ill, _, _ = state
            risk = 1 - torch.exp(-transmission * ill / self.people)
            infected = quantiles.binomial(u[0], healthy, risk)
            recovered = quantiles.binomial(u[1], ill, recovery)
            return healthy - infected, ill + infected - recovered, infected, recovered

        start = (self.people - self.first_cases, self.first_cases, 0.0, 0.0)
        _, _, *events = run_steps(day, start, R.chunk(2, -1), *columns(theta, 1))
        return torch.stack(events, -1)

    def ordinary(self, y: Tensor) -> Tensor:
        return torch.cat([days.sum(-2).sqrt() for days in y.split(5, -2)], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        earlier = np.cumsum(y, 0) - y
        healthy = self.people - self.first_cases - earlier[:, 0]
        ill = self.first_cases + earlier[:, 0] - earlier[:, 1]
        risk = -np.expm1(-theta[0] * ill / self.people)
        infections = stats.binom.logpmf(y[:, 0], healthy, risk)
        return float(np.sum(infections + stats.binom.logpmf(y[:, 1], ill, theta[1])))


class PoissonRegression(Case):
    bounds = {"b0": (-2.0, 3.0), "b1": (-2.0, 2.0), "b2": (-2.0, 2.0), "b3": (-2.0, 2.0)}
    truth, n_draw = (0.5, 0.8, -0.4, 0.5), 200

    def __init__(self) -> None:
        super().__init__()
        self.design = np.random.default_rng(5).normal(size=(self.n_draw, 3))
        self.design[:, 2] = self.design[:, 2] > 0.3

    def context(self, n_datasets: int) -> dict[str, Tensor]:
        return {"x": torch.tensor(self.design).expand(n_datasets, -1, -1)}

    def forward(self, theta: Tensor, R: Tensor, x: Tensor) -> Tensor:
        log_rate = theta[:, :1] + (x @ theta[:, 1:, None])[..., 0]
        return quantiles.poisson(R, log_rate.exp()[:, None])

    def ordinary(self, y: Tensor, x: Tensor) -> Tensor:
        return torch.cat([y.sum(-1, keepdim=True), y @ x], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        log_rate = theta[0] + self.design @ theta[1:]
        return float(np.sum(y * log_rate - np.exp(log_rate)))


class Ricker(Case):
    bounds = {"log_r": (2.0, 5.0), "sigma": (0.05, 1.0), "phi": (2.0, 30.0)}
    truth, n_draw = (3.8, 0.3, 10.0), 200

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        def year(log_size: Tensor, shock: Tensor, log_r: Tensor, sigma: Tensor) -> Tensor:
            return log_size + log_r - log_size.exp() + sigma * shock

        log_r, sigma, phi = columns(theta, 1)
        for_shocks, for_counts = R.chunk(2, -1)
        log_sizes = run_steps(year, 0.0, quantiles.normal(for_shocks), log_r, sigma)
        return quantiles.poisson(for_counts, phi[..., None] * log_sizes.exp())

    def ordinary(self, y: Tensor) -> Tensor:
        """After Wood (2010): the mean, the zeros, autocovariances and moments of a power."""
        mean, power = y.mean(-1, keepdim=True), y**0.3
        now, later = power[..., :-1], power[..., 1:]
        terms = [(y == 0).to(y), now**2, now**3, now**4, now * later, now**2 * later]
        moments = [term.mean(-1, keepdim=True) for term in terms]
        return torch.cat([mean, lag_products(y - mean, (0, 1, 2, 3, 4, 5)), *moments], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        """By a filter on a grid of log sizes, which is finer where counts resolve them."""
        log_r, sigma, phi = theta
        edges = np.concatenate([np.arange(-36, 0, 0.2), np.arange(0, 4.4, 0.03)])
        grid, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

        def spread(means: np.ndarray) -> np.ndarray:
            """Floored, since subnormal numbers are slow."""
            exponent = np.maximum(-0.5 * ((grid - means[:, None]) / sigma) ** 2, -100)
            return np.exp(exponent) * widths / sigma

        moves, belief = spread(grid + log_r - np.exp(grid)), spread(np.array([log_r - 1]))[0]
        seen = y[:, None] * (grid + np.log(phi)) - phi * np.exp(grid)
        peaks = seen.max(1)
        total = peaks.sum()
        for chances in np.exp(np.maximum(seen - peaks[:, None], -100)):
            belief = belief * chances
            total += np.log(belief.sum())
            belief = belief / belief.sum() @ moves
        return float(total)


CASES = (GAndK, ZeroInflated, MovingAverage, Garch, Epidemic, PoissonRegression, Ricker)
