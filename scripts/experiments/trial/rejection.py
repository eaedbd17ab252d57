"""Reference posteriors by rejection ABC, with simulators and summaries of their own in NumPy.

The prior is flat. A loose first pass finds a box around the posterior, and the second spends its
simulations there, so that its tolerance is far smaller than a single pass could afford.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from .models import MovingAverage, Queue

Random = np.random.Generator | np.random.RandomState

_BLOCK = 50_000  # simulations at a time
_N_PILOT, _N_MAIN, _N_KEPT = 500_000, 8_000_000, 2000
_QUICK_DIVISOR = 40
_N_SCALING = 2000  # simulations at the truth, whose spread is the unit of each summary


@dataclass(frozen=True)
class Reference:
    observed: np.ndarray  # (*event)
    draws: np.ndarray  # (n, p)
    source: str
    own_error: float = math.nan  # of ABC: the distance between its nearer and its farther half


def largest_distance(first: np.ndarray, second: np.ndarray) -> float:
    """The largest Kolmogorov-Smirnov distance between marginals of two samples (n, p), (k, p)."""
    return float(np.max(stats.ks_2samp(first, second, method="asymp").statistic))


def queue(quick: bool) -> Reference:
    observed = queue_data(np.array([Queue.truth]), np.random.RandomState(5))[0]
    lower, upper = np.array(list(Queue.bounds.values())).T
    upper[0] = observed.min()  # which is a summary, and no service is shorter than `low`
    return reject(queue_data, queue_summaries, observed, Queue.truth, (lower, upper), quick)


def queue_data(theta: np.ndarray, random: Random) -> np.ndarray:
    """(n, 3) -> times between departures (n, customers), by Lindley's recursion."""
    low, width, rate = theta.T
    gaps, backlog = [], 0.0  # how long after the last arrival the server is busy
    for _ in range(Queue.customers):
        wait = backlog - random.exponential(1 / rate)  # negative if the server stood idle
        service = low + width * random.random(len(theta))
        gaps.append(service + np.maximum(-wait, 0))
        backlog = service + np.maximum(wait, 0)
    return np.stack(gaps, 1)


def queue_summaries(y: np.ndarray) -> np.ndarray:
    """(n, customers) -> (n, 5). On so many short rows, np.quantile is several times slower."""
    ordered, at = np.sort(y, 1), np.array(Queue.levels) * (y.shape[1] - 1)
    below, above = ordered[:, np.floor(at).astype(int)], ordered[:, np.ceil(at).astype(int)]
    return np.log(below + at % 1 * (above - below))


def moving_average(quick: bool) -> Reference:
    truth = MovingAverage.truth
    observed = moving_average_data(np.array([truth]), np.random.RandomState(5))[0]
    lower, upper = np.array(list(MovingAverage.bounds.values())).T

    def in_triangle(theta: np.ndarray) -> np.ndarray:
        return np.abs(theta[:, 0]) <= 1 + theta[:, 1]

    box, summarise = (lower, upper), moving_average_summaries
    return reject(moving_average_data, summarise, observed, truth, box, quick, in_triangle)


def moving_average_data(theta: np.ndarray, random: Random) -> np.ndarray:
    """(n, 2) -> (n, length)."""
    z = random.standard_normal((len(theta), MovingAverage.length + 2))
    return z[:, 2:] + theta[:, :1] * z[:, 1:-1] + theta[:, 1:] * z[:, :-2]


def moving_average_summaries(y: np.ndarray) -> np.ndarray:
    n = y.shape[1]
    return np.stack([np.einsum("it,it->i", y[:, k:], y[:, : n - k]) / (n - k) for k in range(3)], 1)


def reject(
    simulate: Callable[..., np.ndarray],
    summarise: Callable[[np.ndarray], np.ndarray],
    observed: np.ndarray,
    truth: tuple[float, ...],
    box: tuple[np.ndarray, np.ndarray],
    quick: bool,
    allowed: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Reference:
    """The posterior given the summaries of `observed`, flat on the allowed part of the box."""
    random, target = np.random.default_rng(0), summarise(observed[None])
    unit = summarise(simulate(np.tile(truth, (_N_SCALING, 1)), random)).std(0)

    def nearest(lower: np.ndarray, upper: np.ndarray, n_proposals: int) -> np.ndarray:
        """(_N_KEPT, p), the nearest first."""
        kept, distances = np.empty((0, len(truth))), np.empty(0)
        for _ in range(math.ceil(n_proposals / (_QUICK_DIVISOR if quick else 1) / _BLOCK)):
            theta = random.uniform(lower, upper, (_BLOCK, len(truth)))
            theta = theta[allowed(theta)] if allowed else theta
            misses = (summarise(simulate(theta, random)) - target) / unit
            distances = np.concatenate([distances, np.square(misses).sum(1)])
            best = distances.argsort()[:_N_KEPT]
            kept, distances = np.concatenate([kept, theta])[best], distances[best]
        return kept

    pilot = nearest(*box, _N_PILOT)
    draws = nearest(pilot.min(0), pilot.max(0), _N_MAIN)
    return Reference(observed, draws, "rejection ABC", largest_distance(*np.split(draws, 2)))
