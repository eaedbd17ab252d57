"""Each numerical quantile against SciPy's, with shared parameters and with one set a value."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from report import Report
from scipy import special, stats

from torchflimo import quantiles

from .measuring import n_cores, timed
from .targets import Target

SMALL_CALL = 3000  # values


class Family(NamedTuple):
    name: str
    ours: Callable[..., torch.Tensor]
    scipy: Callable[..., np.ndarray]
    ranges: dict[str, tuple[float, float]]  # p is uniform, the others log-uniform; n is whole
    marks: tuple[float, float] | None = None  # must and aim


# For the continuous laws, SciPy's bare ufuncs: they are faster than scipy.stats.
FAMILIES = (
    Family("Poisson", quantiles.poisson, stats.poisson.ppf, {"rate": (0.1, 1e4)}, (5, 20)),
    Family("Binomial", quantiles.binomial, stats.binom.ppf, {"n": (10, 1e5), "p": (0, 1)}, (5, 20)),
    Family(
        "Negative binomial",
        quantiles.negative_binomial,
        lambda u, n, p: stats.nbinom.ppf(u, n, 1 - p),
        {"n": (1, 100), "p": (0.05, 0.95)},
    ),
    Family(
        "Gamma", quantiles.gamma, lambda u, a: special.gammaincinv(a, u), {"a": (0.1, 1e3)}, (1, 3)
    ),
    Family(
        "Beta",
        quantiles.beta,
        lambda u, a, b: special.betaincinv(a, b, u),
        {"a": (0.1, 1e3), "b": (0.1, 1e3)},
        (1, 3),
    ),
    Family(
        "Student t", quantiles.student_t, lambda u, df: special.stdtrit(df, u), {"df": (1, 100)}
    ),
)


def run(report: Report, device: str) -> list[Target]:
    side, patience = (30, 0.0) if report.quick else (1000, 0.7)
    rng = np.random.default_rng(0)
    rows, targets = [], []
    for family in FAMILIES:
        ranges = (f"{name} {low:g} to {high:g}" for name, (low, high) in family.ranges.items())
        row: dict[str, object] = {"Quantile": family.name, "Parameters": ", ".join(ranges)}
        ratios = []
        for layout, columns in (("Shared", 1), ("Distinct", side)):
            arrays = [rng.random((side, side)), *_parameters(family, rng, (side, columns))]
            ours = timed(_prepared(family, arrays, device), patience)
            theirs = timed(partial(_on_all_cores, family, arrays), patience)
            # Not an accuracy test: it shows that both computed the same thing.
            np.testing.assert_allclose(ours.result.cpu(), theirs.result, rtol=1e-6, atol=1e-9)
            ratios.append(theirs.seconds / ours.seconds)
            row |= {
                f"{layout}: ns a value": ours.seconds * 1e9 / side**2,
                f"{layout}: times faster": ratios[-1],
            }
        small = [
            _prepared(family, [a.ravel()[start : start + SMALL_CALL] for a in arrays], device)
            for start in range(0, side**2, side**2 // (1 if report.quick else 20))
        ]
        seconds = np.mean([timed(call, patience / 50).seconds for call in small])
        rows.append(row | {f"ms a call on {SMALL_CALL} values": float(seconds) * 1e3})
        if family.marks:
            name = f"{family.name} quantile, the slower layout: times faster than SciPy"
            targets.append(Target(name, min(ratios), *family.marks))
    report.table("quantile-speed", rows)
    return targets


def _parameters(
    family: Family, rng: np.random.Generator, shape: tuple[int, int]
) -> list[np.ndarray]:
    def draw(name: str, low: float, high: float) -> np.ndarray:
        if name == "p":
            return rng.uniform(low, high, shape)
        values = np.exp(rng.uniform(math.log(low), math.log(high), shape))
        return values.round() if name == "n" else values

    return [draw(name, *ends) for name, ends in family.ranges.items()]


def _prepared(family: Family, arrays: list[np.ndarray], device: str) -> Callable[[], torch.Tensor]:
    """A warm call that waits for its result, on inputs already on the device."""
    tensors = [torch.as_tensor(array, device=device) for array in arrays]

    def call() -> torch.Tensor:
        result = family.ours(*tensors)
        result.flatten()[0].item()
        return result

    call()
    return call


def _on_all_cores(family: Family, arrays: list[np.ndarray]) -> np.ndarray:
    """SciPy's ufuncs release the interpreter lock, so threads give it as many cores as PyTorch."""
    with ThreadPoolExecutor(n_cores()) as pool:
        parts = (np.array_split(array, n_cores()) for array in arrays)
        return np.concatenate(list(pool.map(family.scipy, *parts)))
