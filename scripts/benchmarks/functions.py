"""Ordinary functions under `torchflimo.model`, against modules and against their own time."""

import random
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from report import Report, show_progress
from scipy import integrate

import torchflimo

from .measuring import median_timed
from .ordinary_models import BATCHED, GILLESPIE, IMMIGRATION, Example, Generator
from .targets import Target

_N_DATASETS, _N_WARMING, _N_SIMULATIONS = 1000, 50, 2000
_ALLOWANCE = 50  # microseconds a simulation, beside twice the function's own time


def _extinction(beta: float, gamma: float, rng: Generator) -> int:
    susceptible, infectious = 195, 5
    while infectious:
        new = rng.binomial(susceptible, 1 - np.exp(-beta * infectious / 200))
        infectious += new - rng.binomial(infectious, gamma)
        susceptible -= new
    return susceptible


def _logistic_ode(growth: float, capacity: float, rng: Generator) -> np.ndarray:
    def slope(x: np.ndarray, t: float) -> np.ndarray:
        return growth * x * (1 - x / capacity)

    return rng.poisson(integrate.odeint(slope, 5.0, np.arange(20.0))[:, 0])


def _yule(birth: float) -> int:
    size, now = 5, random.expovariate(5 * birth)
    while now < 3:
        size += 1
        now += random.expovariate(size * birth)
    return size


_ONE_AT_A_TIME = [
    IMMIGRATION,
    GILLESPIE,
    Example(_extinction, None, {"beta": (0.1, 2), "gamma": (0.1, 0.9)}, [0.6, 0.3]),
    Example(_logistic_ode, None, {"growth": (0.1, 2), "capacity": (20, 500)}, [0.5, 100]),
    Example(_yule, None, {"birth": (0.1, 1.5)}, [1.0]),
]


def run(report: Report, device: str) -> list[Target]:
    patience, targets = 0.0 if report.quick else 0.5, []
    rows = [
        _against_module(each, report.quick, patience, device)
        for each in BATCHED[: 1 if report.quick else None]
    ]
    for row in rows:
        targets += [
            Target(
                f"{row['Model']}: a batch, over the module's", row["Batch ratio"], 1.3, at_most=True
            ),
            Target(
                f"{row['Model']}: one fit, over the module's", row["Fit ratio"], 3, at_most=True
            ),
        ]
    report.table("functions", rows)
    rows = [_on_its_own(each, report.quick, patience) for each in _ONE_AT_A_TIME]
    for row in rows:
        name, own, ours = row.values()
        targets.append(Target(f"{name}: µs a simulation", ours, 2 * own + _ALLOWANCE, at_most=True))
    report.table("functions-on-numbers", rows)
    return targets


def _warm_seconds(call: Callable[[], Any], patience: float) -> float:
    call()
    return median_timed(call, patience).seconds


def _against_module(example: Example, quick: bool, patience: float, device: str) -> dict[str, Any]:
    pair = example.as_function(example.summary), example.as_module(example.summary)
    data = torchflimo.simulate(pair[1], example.truth, 4 if quick else _N_DATASETS, device=device)
    one = [_warm_seconds(partial(torchflimo.infer, each, data[0]), patience) for each in pair]
    for each in pair:  # some kernels are needed only by a few data sets
        torchflimo.batch_infer(each, data[:_N_WARMING])
    batch = [
        median_timed(partial(torchflimo.batch_infer, each, data), patience).seconds for each in pair
    ]
    row = {
        "Model": example.function.__name__,
        "Batch (ms a fit)": 1000 * batch[0] / len(data),
        "Batch ratio": batch[0] / batch[1],
        "One fit (ms)": 1000 * one[0],
        "Fit ratio": one[0] / one[1],
    }
    show_progress(row)
    return row


def _on_its_own(example: Example, quick: bool, patience: float) -> dict[str, Any]:
    n, function = 4 if quick else _N_SIMULATIONS, example.function
    rng = {} if function is _yule else {"rng": np.random.default_rng(0)}
    theta = np.array(example.truth, float)
    alone = _warm_seconds(lambda: [function(*theta, **rng) for _ in range(n)], patience)
    ours = _warm_seconds(partial(torchflimo.simulate, example.as_function(), theta, n), patience)
    name = function.__name__.strip("_")
    return {"Model": name, "Alone (µs)": 1e6 * alone / n, "Under `model` (µs)": 1e6 * ours / n}
