"""Models that were written after the automatic summaries and features had been fixed."""

# ruff: noqa: RUF012 (a simulator states its bounds as a class attribute)

import math

import numpy as np
import torch
from scipy import signal, special, stats
from torch import Tensor

from torchflimo import quantiles, run_steps, summaries

from .case import Case, columns, lag_products, normal_log_density
from .units import powers


class Floods(Case):
    """Eighty annual maxima, with a generalised extreme value distribution."""

    bounds = {"location": (10.0, 500.0), "scale": (1.0, 200.0), "shape": (0.001, 0.8)}
    truth, n_draw = (120.0, 35.0, 0.25), 80

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        location, scale, shape = columns(theta)
        return location + scale * ((-R.log()) ** -shape - 1) / shape

    def ordinary(self, y: Tensor) -> Tensor:
        return summaries.moments(y, 3)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        location, scale, shape = theta
        t = np.maximum(1 + shape * (y - location) / scale, 1e-9) ** (-1 / shape)
        return float(np.sum((1 + shape) * np.log(t) - t - np.log(scale)))


class Thinning(Case):
    """Weekly cases: each of last week's remains with some chance, and new ones arrive."""

    bounds = {"survival": (0.01, 0.95), "arrivals": (0.1, 20.0)}
    truth, n_draw = (0.6, 1.5), 300

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        def week(cases: Tensor, u: tuple, survival: Tensor, arrivals: Tensor) -> Tensor:
            return quantiles.binomial(u[0], cases, survival) + quantiles.poisson(u[1], arrivals)

        return run_steps(week, 4.0, R.chunk(2, -1), *columns(theta, 1))

    def ordinary(self, y: Tensor) -> Tensor:
        mean = y.mean(-1, keepdim=True)
        return torch.cat([mean, lag_products(y - mean, (0, 1))], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        before, kept = np.append(4.0, y[:-1]), np.arange(y.max() + 1)[:, None]
        ways = stats.binom.pmf(kept, before, theta[0]) * stats.poisson.pmf(y - kept, theta[1])
        return float(np.log(ways.sum(0)).sum())


class NoisyLevel(Case):
    """An autoregression that is seen only through errors of measurement."""

    bounds = {"memory": (0.0, 0.99), "process": (0.05, 3.0), "error": (0.05, 3.0)}
    truth, n_draw = (0.85, 0.6, 0.8), 600

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        memory, process, error = columns(theta, 1)
        shocks, errors = quantiles.normal(R).chunk(2, -1)
        level = run_steps(lambda x, z, a, s: a * x + s * z, 0.0, shocks, memory, process)
        return level + error[..., None] * errors

    def ordinary(self, y: Tensor) -> Tensor:
        return lag_products(y, (0, 1, 2, 3))

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        """By Kalman's filter."""
        memory, process, error = theta.tolist()
        mean = variance = total = 0.0
        for value in y.tolist():
            mean, variance = memory * mean, memory**2 * variance + process**2
            spread, surprise = variance + error**2, value - mean
            total -= (surprise**2 / spread + math.log(spread)) / 2
            mean, variance = mean + variance / spread * surprise, variance * error**2 / spread
        return total


class DoseResponse(Case):
    """Whether each of 240 animals responds to its dose; some do so without any."""

    bounds = {"median": (0.1, 100.0), "steepness": (0.3, 8.0), "background": (0.0, 0.5)}
    truth, n_draw = (4.0, 1.8, 0.12), 240
    doses = np.random.default_rng(7).permutation(np.geomspace(0.1, 60.0, 12).repeat(20))

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        median, steepness, background = columns(theta)
        effect = 1 / (1 + (median / R.new_tensor(self.doses)) ** steepness)
        return quantiles.bernoulli(R, background + (1 - background) * effect)

    def ordinary(self, y: Tensor) -> Tensor:
        logs = y.new_tensor(np.log(self.doses))
        return torch.stack([(y * logs**power).mean(-1) for power in range(3)], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        effect = special.expit(theta[1] * np.log(self.doses / theta[0]))
        chance = theta[2] + (1 - theta[2]) * effect
        return float(np.log(np.where(y > 0, chance, 1 - chance)).sum())


class Growth(Case):
    """A logistic curve over 50 days, whose errors are in proportion and have heavy tails."""

    bounds = {"rate": (0.02, 1.0), "capacity": (50.0, 5000.0), "noise": (0.01, 1.0)}
    truth, n_draw = (0.22, 800.0, 0.12), 50
    first, degrees = 5.0, 4

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        rate, capacity, noise = columns(theta)
        days = torch.arange(self.n_draw).to(R)
        curve = capacity / (1 + (capacity / self.first - 1) * torch.exp(-rate * days))
        return curve * torch.exp(noise * quantiles.student_t(R, self.degrees))

    def ordinary(self, y: Tensor) -> Tensor:
        logs = y.log()
        levels = logs.unflatten(-1, (5, -1)).mean(-1)
        return torch.cat([levels, logs.diff().std(-1, keepdim=True)], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        rate, capacity, noise = theta
        curve = capacity / (1 + (capacity / self.first - 1) * np.exp(-rate * np.arange(len(y))))
        return float(stats.t.logpdf(np.log(y / curve), self.degrees, scale=noise).sum())


class Coupled(Case):
    """Two series of 150 steps, of which the first drives the second, and shares its shocks."""

    bounds = {"own": (-0.95, 0.95), "drive": (-2.0, 2.0), "rho": (-0.9, 0.9), "noise": (0.1, 5.0)}
    truth, n_draw = (0.5, 0.4, 0.3, 1.2), 300

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        def step(state: tuple, z: tuple, *theta: Tensor) -> tuple:
            (leader, follower), (own, drive, rho, noise) = state, theta
            shock = rho * z[0] + (1 - rho**2).sqrt() * z[1]
            return own * leader + noise * z[0], own * follower + drive * leader + noise * shock

        shocks = quantiles.normal(R).chunk(2, -1)
        return torch.stack(run_steps(step, (0.0, 0.0), shocks, *columns(theta, 1)), -1)

    def ordinary(self, y: Tensor) -> Tensor:
        return torch.cat(
            [
                (y.mT @ y).flatten(-2)[..., [0, 1, 3]],
                (y[..., 1:, :].mT @ y[..., :-1, :]).flatten(-2),
            ],
            -1,
        )

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        own, drive, rho, noise = theta
        first, second = signal.lfilter([1.0, -own], [1.0], y.T)
        second = second - drive * np.append(0.0, y[:-1, 0]) - rho * first
        return normal_log_density(first, noise**2) + normal_log_density(
            second, noise**2 * (1 - rho**2)
        )


class Rainfall(Case):
    """A day's rain: none, or a gamma amount."""

    bounds = {"wet": (0.02, 0.98), "shape": (0.2, 8.0), "scale": (0.1, 100.0)}
    truth, n_draw, n_units = (0.4, 0.75, 9.0), 2, 500

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        wet, shape, scale = columns(theta)
        return (R[..., :1] < wet) * scale * quantiles.gamma(R[..., 1:], shape)

    def ordinary(self, y: Tensor) -> Tensor:
        return torch.cat([(y > 0).to(y), powers(y, 2)], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        amounts = stats.gamma.logpdf(y[y > 0], theta[1], scale=theta[2]) + np.log(theta[0])
        return float(amounts.sum() + np.sum(y == 0) * np.log1p(-theta[0]))


class Goals(Case):
    """A match's two scores, which share a Poisson part."""

    bounds = {"home": (0.05, 6.0), "away": (0.05, 6.0), "shared": (0.0, 3.0)}
    truth, n_draw, n_units = (1.3, 0.8, 0.4), 3, 500

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        parts = quantiles.poisson(R, theta[:, None])
        return parts[..., :2] + parts[..., 2:]

    def ordinary(self, y: Tensor) -> Tensor:
        return torch.cat([y, y.prod(-1, keepdim=True)], -1)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        shared = np.arange(y.min(1).max() + 1)[:, None]
        own = stats.poisson.pmf(y - shared[..., None], theta[:2]).prod(-1)
        return float(np.log((own * stats.poisson.pmf(shared, theta[2])).sum(0)).sum())


class Lengths(Case):
    """The length of a fish from one of two year classes."""

    bounds = {"young": (0.05, 0.95), "first": (5.0, 30.0), "growth": (1.0, 20.0), "sd": (0.3, 8.0)}
    truth, n_draw, n_units = (0.65, 14.0, 7.0, 2.2), 2, 500

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        young, first, growth, sd = columns(theta)
        return quantiles.normal(R[..., 1:], first + growth * (R[..., :1] > young), sd)

    def ordinary(self, y: Tensor) -> Tensor:
        return powers(y / 10, 4)

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        young, first, growth, sd = theta
        classes = stats.norm.pdf(y, [first, first + growth], sd)
        return float(np.log(classes @ [young, 1 - young]).sum())


DATASETS = (Floods, Thinning, NoisyLevel, DoseResponse, Growth, Coupled)
UNITS = (Rainfall, Goals, Lengths)
