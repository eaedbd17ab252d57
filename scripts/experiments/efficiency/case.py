"""A model whose likelihood is known, and the estimate that this gives."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

import torchflimo

_INSIDE = 1e-6  # share of the bounds that the exact fit keeps clear of


class Case(torchflimo.Simulator):
    """`ordinary` holds the summaries that a user might think of first."""

    truth: ClassVar[tuple[float, ...]]
    ordinary: Callable[..., Tensor]
    constraint: Any = None
    n_units: int | None = None  # set if the simulator makes one unit

    def context(self, n_datasets: int) -> dict[str, Tensor]:
        return {}

    def log_likelihood(self, theta: np.ndarray, y: np.ndarray) -> float:
        """Of one data set, up to a constant."""
        raise NotImplementedError

    def maximum_likelihood(self, data: Tensor) -> Tensor:
        """(D, p), each by SciPy from the truth."""
        box = np.array(list(self.bounds.values()))
        box += _INSIDE * np.diff(box) * [1, -1]
        unit = np.abs(self.truth)  # the solver sees each parameter over its truth
        limits = []
        if self.constraint is not None:
            margins = self.constraint
            limits = [
                {"type": "ineq", "fun": lambda x: margins(torch.tensor(unit * x)[None])[0].numpy()}
            ]

        def fit(y: np.ndarray) -> np.ndarray:
            # Per value, the slopes are near 1, which suits the solver's first step.
            def loss(x: np.ndarray) -> float:
                return float(np.nan_to_num(-self.log_likelihood(unit * x, y) / y.size, nan=1e10))

            options = {"bounds": box / unit[:, None], "constraints": limits, "tol": 1e-9}
            return unit * minimize(loss, self.truth / unit, method="SLSQP", **options).x

        with np.errstate(all="ignore"):
            return torch.tensor(np.stack([fit(y) for y in data.numpy()]))


def columns(theta: Tensor, axes: int = 2) -> tuple[Tensor, ...]:
    """(B, p) -> each parameter as (B, 1, ...), with so many further axes."""
    return theta.view(*theta.shape, *[1] * axes).unbind(1)


def lag_products(x: Tensor, lags: tuple[int, ...]) -> Tensor:
    """(..., n) -> the mean product at each lag (..., len(lags))."""
    return torch.stack([(x * x.roll(lag, -1))[..., lag:].mean(-1) for lag in lags], -1)


def normal_log_density(x: np.ndarray, variance: np.ndarray | float) -> float:
    """The sum over independent values of mean 0."""
    return float(-0.5 * np.sum(x * x / variance + np.log(variance)))
