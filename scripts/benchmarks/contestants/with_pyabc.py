"""pyABC's sequential Monte Carlo, on the same summaries, with a uniform prior on the box.

It draws afresh for each simulation, so it has no landscape to solve: its answer is the posterior
mean, and its accuracy is the distance from the truth. It gets a fixed budget of simulations.
"""

import logging
from collections.abc import Callable, Mapping

import numpy as np
import pyabc
from benchmarks.measuring import n_cores
from benchmarks.tasks import octiles as gk

_POPULATION = 100
_SIMULATIONS = 8000


class _Box(pyabc.DistributionBase):
    """The uniform prior, without the cost of SciPy's distribution objects."""

    def rvs(self) -> pyabc.Parameter:
        return pyabc.Parameter(**{name: np.random.uniform(gk.LOWER, gk.UPPER) for name in "ABgk"})

    def pdf(self, x: Mapping[str, float]) -> float:
        return all(gk.LOWER <= x[name] <= gk.UPPER for name in "ABgk") / (gk.UPPER - gk.LOWER) ** 4


def octiles(problem: gk.Problem, device: str) -> Callable[[], np.ndarray]:
    logging.getLogger("ABC").setLevel(logging.ERROR)
    return lambda: np.stack([_fit(observed) for observed in gk.measures(problem.octiles)])


def _fit(observed: np.ndarray) -> np.ndarray:
    cores = n_cores()
    smc = pyabc.ABCSMC(
        _simulate,
        _Box(),
        pyabc.AdaptivePNormDistance(p=2),
        _POPULATION,
        sampler=pyabc.MulticoreEvalParallelSampler(cores)
        if cores > 1
        else pyabc.SingleCoreSampler(),
    )
    smc.new("sqlite://", {"measures": observed})
    draws, weights = smc.run(max_total_nr_simulations=_SIMULATIONS).get_distribution()
    return weights @ draws[list("ABgk")].to_numpy()


def _simulate(theta: Mapping[str, float]) -> dict[str, np.ndarray]:
    u = gk.uniform_octiles(np.random.default_rng(np.random.randint(2**31)))
    return {"measures": gk.measures(gk.quantile(u, *(theta[name] for name in "ABgk")))}
