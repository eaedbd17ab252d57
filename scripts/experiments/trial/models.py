"""Standard models of several fields, as a user would write them: plain PyTorch, usual summaries.

Each `forward` maps theta (B, p) and R (B, n_sim, n_draw) to data (B, n_sim, *event). A model's
`truth` is where its data sets are simulated; a fit never reads it.
"""

# ruff: noqa: RUF012 (a simulator states its bounds as a class attribute)

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchflimo import Simulator, quantiles, run_steps, summaries


def autocovariances(x: Tensor, lags: Iterable[int]) -> Tensor:
    """Mean products of a centred series with itself: (..., n) -> (..., lags)."""
    n = x.shape[-1]
    return torch.stack([(x[..., lag:] * x[..., : n - lag]).mean(-1) for lag in lags], -1)


class Epidemic(Simulator):
    """Daily reports of a chain-binomial SIR epidemic, whose three rates trade off along a ridge."""

    bounds = {"transmission": (0.05, 2.0), "recovery": (0.02, 0.9), "reporting": (0.05, 1.0)}
    truth = (0.5, 0.2, 0.4)
    population, first_cases, days = 10_000, 20, 60
    n_draw = 3 * days

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        transmission, recovery, reporting = theta[:, :, None].unbind(1)  # (B, 1) each
        u_infection, u_recovery, u_report = R.chunk(3, -1)
        infectious = torch.full_like(R[..., 0], self.first_cases)
        susceptible = self.population - infectious
        cases = []
        for day in range(self.days):
            risk = 1 - torch.exp(-transmission * infectious / self.population)
            infected = quantiles.binomial(u_infection[..., day], susceptible, risk)
            recovered = quantiles.binomial(u_recovery[..., day], infectious, recovery)
            susceptible, infectious = susceptible - infected, infectious + infected - recovered
            cases.append(infected)
        return quantiles.binomial(u_report, torch.stack(cases, -1), reporting[..., None])

    def summary(self, y: Tensor) -> Tensor:
        """Square roots of five-day totals (..., 12)."""
        return y.unflatten(-1, (-1, 5)).sum(-1).sqrt()


class Influenza(Simulator):
    """Boys in bed on each of 14 days, in a school of 763 with one first case.

    Many outbreaks die out at once, so fit it with `given=took_off`.
    """

    bounds = {"beta": (0.5, 5.0), "gamma": (0.1, 2.0), "rho": (0.3, 1.0)}
    truth = (2.0, 0.5, 0.9)
    boys, days, steps_per_day = 763, 14, 4
    n_draw = days * (2 * steps_per_day + 1)

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        beta, gamma, rho = theta[:, :, None].unbind(1)  # (B, 1) each
        u = R.unflatten(-1, (self.days, -1))  # each day: infections and recoveries, then the count
        dt = 1 / self.steps_per_day
        ill = torch.ones_like(R[..., 0])
        well = self.boys - ill
        in_bed = []
        for day in range(self.days):
            for step in range(self.steps_per_day):
                risk = 1 - torch.exp(-beta * dt * ill / self.boys)
                caught = quantiles.binomial(u[..., day, 2 * step], well, risk)
                cured = quantiles.binomial(u[..., day, 2 * step + 1], ill, 1 - (-gamma * dt).exp())
                well, ill = well - caught, ill + caught - cured
            in_bed.append(quantiles.poisson(u[..., day, -1], rho * ill))
        return torch.stack(in_bed, -1)

    def summary(self, y: Tensor) -> Tensor:
        return y.sqrt()


def took_off(in_bed: Tensor) -> Tensor:
    """(..., 14) -> (...) whether anyone would have reported the outbreak."""
    return in_bed.sum(-1) > 50


class Blowflies(Simulator):
    """Nicholson's blowflies every two days, with exact counts: the model of Wood (2010)."""

    bounds = {
        "P": (0.5, 30.0),
        "delta": (0.02, 1.0),
        "N0": (100.0, 3000.0),
        "sigma_P": (0.1, 3.0),
        "sigma_d": (0.1, 3.0),
    }
    truth = (2.73, 0.174, 800.0, 1.44, 0.76)  # those of the R package pomp
    history = (948, 942, 911, 858, 801, 676, 504, 397)  # the counts over one maturation delay
    n_steps, dt = 192, 2.0
    n_draw = 4 * n_steps

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        fecundity, mortality, crowding, sigma_p, sigma_d = theta[:, :, None].unbind(1)  # (B, 1)
        u_laying, u_dying, u_births, u_survivors = R.chunk(4, -1)
        laying, dying = self.shocks(u_laying, sigma_p), self.shocks(u_dying, sigma_d)
        delay = len(self.history)
        flies = [torch.full_like(R[..., 0], count) for count in self.history]
        for t in range(self.n_steps):
            parents = flies[-delay]
            eggs = fecundity * self.dt * parents * torch.exp(-parents / crowding) * laying[..., t]
            survival = torch.exp(-mortality * self.dt * dying[..., t])
            recruits = quantiles.poisson(u_births[..., t], eggs)
            flies.append(recruits + quantiles.binomial(u_survivors[..., t], flies[-1], survival))
        return torch.stack(flies[delay:], -1)

    def shocks(self, u: Tensor, sigma: Tensor) -> Tensor:
        """Gamma noise (B, n_sim, n_steps) of mean 1 and variance sigma^2 / dt."""
        shape = (self.dt / sigma**2)[..., None]
        return quantiles.gamma(u, shape, shape)

    def summary(self, y: Tensor) -> Tensor:
        """The level, autocovariances, and quantiles of the changes (..., 15)."""
        logs = (y + 10).log()
        level = logs.mean(-1, keepdim=True)
        cycles = autocovariances(logs - level, (0, 1, 2, 4, 6, 9, 12, 18))
        changes = summaries.quantiles(logs.diff(), [0.05, 0.25, 0.5, 0.75, 0.95])
        return torch.cat([level, y.mean(-1, keepdim=True).log1p(), cycles, changes], -1)


class Queue(Simulator):
    """Times between 50 departures from an M/G/1 queue, served in `low` to `low + width`."""

    bounds = {"low": (0.0, 10.0), "width": (0.0, 10.0), "rate": (0.001, 1 / 3)}
    truth = (1.0, 4.0, 0.2)
    customers, levels = 50, (0, 0.25, 0.5, 0.75, 1)
    n_draw = 2 * customers

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        low, width, rate = theta[:, :, None, None].unbind(1)  # (B, 1, 1) each
        u_service, u_arrival = R.chunk(2, -1)
        service = low + width * u_service
        arrival = quantiles.exponential(u_arrival, rate).cumsum(-1)
        departures = [torch.zeros_like(R[..., 0])]
        for i in range(self.customers):
            departures.append(torch.maximum(departures[-1], arrival[..., i]) + service[..., i])
        return torch.stack(departures, -1).diff()

    def summary(self, y: Tensor) -> Tensor:
        return summaries.quantiles(y, self.levels).log()


class MovingAverage(Simulator):
    """100 values of an MA(2) series. Fit it with `constraint=invertible`."""

    bounds = {"theta1": (-2.0, 2.0), "theta2": (-1.0, 1.0)}
    truth = (0.6, 0.2)
    length = 100
    n_draw = length + 2

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        theta1, theta2 = theta[:, :, None, None].unbind(1)  # (B, 1, 1) each
        z = quantiles.normal(R)
        return z[..., 2:] + theta1 * z[..., 1:-1] + theta2 * z[..., :-2]

    def summary(self, y: Tensor) -> Tensor:
        return autocovariances(y, (0, 1, 2))


def invertible(theta: Tensor) -> Tensor:
    """(B, 2) -> (B, 2), both at least 0 in the triangle where an MA(2) is identified."""
    theta1, theta2 = theta.unbind(1)
    return torch.stack([1 + theta2 + theta1, 1 + theta2 - theta1], 1)


class Garch(Simulator):
    """1000 returns of a GARCH(1, 1) with normal innovations."""

    bounds = {"omega": (0.001, 5.0), "alpha": (0.0, 0.5), "beta": (0.0, 0.999)}
    truth = (0.15, 0.08, 0.9)
    first_variance = 5.0
    n_draw = 1000

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        omega, alpha, beta = theta[:, :, None].unbind(1)  # (B, 1) each
        z, days = quantiles.normal(R), range(self.n_draw)
        variance = run_steps(self.step, self.first_variance, z, omega, alpha, beta, keep=days)
        return variance.sqrt() * z

    def step(
        self, variance: Tensor, z: Tensor, omega: Tensor, alpha: Tensor, beta: Tensor
    ) -> Tensor:
        return omega + alpha * variance * z**2 + beta * variance

    def summary(self, y: Tensor) -> Tensor:
        """The log mean of the absolute returns, and their autocovariances over it (..., 9)."""
        size = y.abs().mean(-1, keepdim=True)
        clustering = autocovariances(y.abs() / size - 1, (0, 1, 2, 3, 5, 10, 20, 40))
        return torch.cat([size.log(), clustering], -1)


class NormalMixture(Simulator):
    """300 values from two normals of equal spread. A share `weight` lies higher by `gap`."""

    bounds = {"weight": (0.01, 0.99), "mean": (-10.0, 10.0), "gap": (0.0, 10.0), "sd": (0.1, 5.0)}
    truth = (0.3, 0.0, 3.0, 1.0)
    n_draw = 2 * 300

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        weight, mean, gap, sd = theta[:, :, None, None].unbind(1)  # (B, 1, 1) each
        u_group, u_value = R.chunk(2, -1)
        return quantiles.normal(u_value, torch.where(u_group < weight, mean + gap, mean), sd)

    def summary(self, y: Tensor) -> Tensor:
        return summaries.quantiles(y, [decile / 10 for decile in range(1, 10)])


# The five tasks of the benchmark sbibm (Lueckmann et al. 2021). Their truths come from a prior.


def _box(n_parameters: int, reach: float) -> dict[str, tuple[float, float]]:
    return {f"theta{i + 1}": (-reach, reach) for i in range(n_parameters)}


class GaussianLinear(Simulator):
    """Ten means, each seen once with noise of variance 0.1."""

    bounds = _box(10, 5.0)
    n_draw = 10

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        return quantiles.normal(R, theta[:, None], math.sqrt(0.1))


class GaussianMixture(Simulator):
    """A point seen once, with noise whose standard deviation a coin sets to 1 or 0.1."""

    bounds = _box(2, 10.0)
    n_draw = 3

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        z = quantiles.normal(R[..., 1:])
        return theta[:, None] + torch.where(R[..., :1] < 0.5, z, 0.1 * z)


class TwoMoons(Simulator):
    """A point on a half circle, whose centre hides the sign of theta1 + theta2."""

    bounds = _box(2, 1.0)
    n_draw = 2

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        theta1, theta2 = theta[:, :, None].unbind(1)  # (B, 1) each
        angle = quantiles.uniform(R[..., 0], -math.pi / 2, math.pi / 2)
        radius = quantiles.normal(R[..., 1], 0.1, 0.01)
        x = radius * angle.cos() + 0.25 - (theta1 + theta2).abs() / math.sqrt(2)
        y = radius * angle.sin() + (theta2 - theta1) / math.sqrt(2)
        return torch.stack([x, y], -1)


class Slcp(Simulator):
    """Four points of a bivariate normal, as x1, y1, x2, ...; theta3 and theta4 enter squared."""

    bounds = _box(5, 3.0)
    n_draw = 8

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        mean_x, mean_y, root_x, root_y, slant = theta[:, :, None, None].unbind(1)  # (B, 1, 1)
        first, second = quantiles.normal(R).chunk(2, -1)
        rho = slant.tanh()
        x = mean_x + root_x**2 * first
        y = mean_y + root_y**2 * (rho * first + (1 - rho**2).sqrt() * second)
        return torch.stack([x, y], -1).flatten(-2)

    def summary(self, y: Tensor) -> Tensor:
        """The means, the log standard deviations, and Fisher's z of the correlation (..., 5)."""
        points = y.unflatten(-1, (4, 2))
        mean = points.mean(-2)
        centred = points - mean[..., None, :]
        sd = centred.square().mean(-2).sqrt()
        correlation = (centred[..., 0] * centred[..., 1]).mean(-1) / (sd[..., 0] * sd[..., 1])
        return torch.cat([mean, sd.log(), correlation.atanh()[..., None]], -1)


class BernoulliGlm(Simulator):
    """A logistic regression on a design matrix (100, 10), with exact draws."""

    bounds = _box(10, 15.0)
    n_draw = 100

    def __init__(self, design: Tensor) -> None:
        super().__init__()
        self.register_buffer("design", design)

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        return quantiles.bernoulli(R, torch.sigmoid(theta @ self.design.T)[:, None])

    def summary(self, y: Tensor) -> Tensor:
        """The sufficient statistic (..., 10)."""
        return y @ self.design
