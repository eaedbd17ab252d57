"""Models as people write them, each beside the same model as a module written for speed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchflimo
from torchflimo import Simulator, quantiles, run_steps

Generator = np.random.Generator


def outbreak(beta: float, gamma: float, rng: Generator) -> list[int]:
    susceptible, infectious, course = 980, 20, []
    for _ in range(14):
        infections = rng.binomial(susceptible, 1 - np.exp(-beta * infectious / 1000))
        recoveries = rng.binomial(infectious, 1 - np.exp(-gamma))
        susceptible -= infections
        infectious += infections - recoveries
        course.append(infectious)
    return course


class Outbreak(Simulator):
    n_draw = 28

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        beta, recovery = theta[:, :1], 1 - torch.exp(-theta[:, 1:])

        def day(state: Any, noise: Any) -> Any:
            (susceptible, infectious), (u, v) = state, noise
            new = quantiles.binomial(u, susceptible, 1 - torch.exp(-beta * infectious / 1000))
            return susceptible - new, infectious + new - quantiles.binomial(v, infectious, recovery)

        return run_steps(day, (980.0, 20.0), (R[..., 0::2], R[..., 1::2]))[1]


def survival(shape: Tensor, rate: Tensor) -> Tensor:
    law = torch.distributions.Gamma(concentration=shape, rate=rate)
    return law.sample(torch.Size([200]))


class Survival(Simulator):
    n_draw = 200

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        return quantiles.gamma(R, theta[:, 0, None, None], theta[:, 1, None, None])


def surveillance(contact: float, detection: float, rng: Generator) -> np.ndarray:
    population, infectious = 10_000, 20
    susceptible, reports = population - infectious, np.zeros(60)
    for t in range(len(reports)):
        risk = 1 - math.exp(-contact * infectious / population)
        new = rng.binomial(susceptible, risk)
        infectious = infectious + new - rng.binomial(infectious, 0.2)
        susceptible = susceptible - new
        reports[t] = rng.binomial(new, detection)
    return reports


class Surveillance(Simulator):
    n_draw = 180

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        contact, detection = theta[:, :1], theta[:, 1:]

        def day(state: Any, noise: Any) -> Any:
            (susceptible, infectious, _), (u, v, w) = state, noise
            new = quantiles.binomial(u, susceptible, 1 - torch.exp(-contact * infectious / 10_000))
            infectious = infectious + new - quantiles.binomial(v, infectious, 0.2)
            return susceptible - new, infectious, quantiles.binomial(w, new, detection)

        return run_steps(day, (9980.0, 20.0, 0.0), (R[..., 0::3], R[..., 1::3], R[..., 2::3]))[2]


def waiting(duration: float, arrival_rate: float) -> np.ndarray:
    wait, record = 0.0, []
    while len(record) < 100:
        served = duration * np.random.uniform(0.5, 1.5)
        wait = max(wait + served - np.random.exponential(1 / arrival_rate), 0.0)
        record.append(wait)
    return np.array(record)


class Waiting(Simulator):
    n_draw = 200

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        duration, arrival_rate = theta[:, 0, None, None], theta[:, 1, None, None]
        change = duration * (0.5 + R[..., 0::2]) - quantiles.exponential(R[..., 1::2], arrival_rate)
        return run_steps(lambda wait, c: (wait + c).clamp(min=0.0), 0.0, change)


def persistence(theta: Tensor) -> Tensor:
    rho, sigma = theta[:, 0], theta[:, 1]
    series = torch.zeros(theta.shape[0], 101)
    for t in range(1, 101):
        series[:, t] = rho * series[:, t - 1] + sigma * torch.randn(theta.shape[0])
    return series[:, 1:]


class Persistence(Simulator):
    n_draw = 100

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        rho, sigma, z = theta[:, :1], theta[:, 1:], quantiles.normal(R)
        return run_steps(lambda x, e: rho * x + sigma * e, 0.0, z)


def immigration(arrival: float, death: float, rng: Generator) -> list[int]:
    """Event by event: the size at times 1 to 8."""
    now, size, census = 0.0, 0, []
    while True:
        total = arrival + death * size
        now += rng.exponential(1 / total)
        while now > len(census) + 1:
            census.append(size)
            if len(census) == 8:
                return census
        size += 1 if rng.random() * total < arrival else -1


def gillespie(beta: float, gamma: float, rng: Generator) -> list[int]:
    """An epidemic among 60, event by event: the infectious and the susceptible at four times."""
    now, susceptible, infectious, record = 0.0, 52, 8, []
    for visit in (1.0, 2.0, 3.5, 6.0):
        while infectious:
            infection, recovery = beta * susceptible * infectious / 60, gamma * infectious
            now += rng.exponential(1 / (infection + recovery))
            if now > visit:
                break
            if rng.random() * (infection + recovery) < infection:
                susceptible, infectious = susceptible - 1, infectious + 1
            else:
                infectious -= 1
        now = visit  # waiting times have no memory
        record += [susceptible, infectious]
    return record


def _log_moments(y: Tensor) -> Tensor:
    return torch.stack([y.mean(-1), y.log().mean(-1)], -1)


def _roots_of_totals(y: Tensor) -> Tensor:
    return y.unflatten(-1, (12, 5)).sum(-1).sqrt()


def _level_and_rises(y: Tensor) -> Tensor:
    rises = y.diff().relu()
    return torch.stack([y.mean(-1).log(), rises.mean(-1), rises.square().mean(-1)], -1)


def _autocovariances(y: Tensor) -> Tensor:
    return torch.stack([(y * y).mean(-1), (y[..., :-1] * y[..., 1:]).mean(-1)], -1)


class Example(NamedTuple):
    function: Callable
    module: type[Simulator] | None
    bounds: dict[str, tuple[float, float]]
    truth: list[float]
    summary: Callable | None = None  # of a kind that its author might choose
    takes: str = "names"

    def as_function(self, summary: Any = "auto") -> Simulator:
        return torchflimo.model(self.function, self.bounds, summary=summary, takes=self.takes)

    def as_module(self, summary: Any = "auto") -> Simulator:
        assert self.module is not None
        module: Any = self.module()
        module.bounds, module.summary = self.bounds, summary
        return module


BATCHED = [
    Example(outbreak, Outbreak, {"beta": (0.1, 3.0), "gamma": (0.05, 1.5)}, [1.0, 0.3]),
    Example(survival, Survival, {"shape": (0.1, 20), "rate": (0.01, 100)}, [2, 1.5], _log_moments),
    Example(
        surveillance,
        Surveillance,
        {"contact": (0.05, 2), "detection": (0.05, 1)},
        [0.5, 0.4],
        _roots_of_totals,
    ),
    Example(
        waiting,
        Waiting,
        {"duration": (0.2, 2), "arrival_rate": (0.1, 1)},
        [1, 0.6],
        _level_and_rises,
    ),
    Example(
        persistence,
        Persistence,
        {"rho": (-0.99, 0.99), "sigma": (0.01, 10)},
        [0.6, 1],
        _autocovariances,
        "batch",
    ),
]
IMMIGRATION = Example(immigration, None, {"arrival": (2, 20), "death": (0.1, 2)}, [10, 0.5])
GILLESPIE = Example(gillespie, None, {"beta": (0.2, 5), "gamma": (0.05, 2)}, [1.5, 0.4])
