"""A loop over pytorch-minimize's least squares. It takes no bounds, so a sine maps into the box.

Its quasi-Newton methods are slower on this task, and solve half of the rows or fewer.
"""

from collections.abc import Callable

import numpy as np
import torch
import torchmin
from benchmarks.tasks import octiles as gk
from torch import Tensor

from .looping import loop


def octiles(problem: gk.Problem, device: str) -> Callable[[], np.ndarray]:
    return loop(_fit, problem.prepared())


def _fit(*inputs: np.ndarray) -> np.ndarray:
    start, observed, z, log_tail = map(torch.tensor, inputs)

    def residual(x: Tensor) -> Tensor:
        a, b, g, k = _into_box(x)
        y = a + b * (0.2 + 1.6 * (g * z).sigmoid()) * (k * log_tail).exp() * z
        e1, e2, e3, e4, e5, e6, e7 = y.unbind(-1)
        spread = e6 - e2
        measures = [e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread]
        return torch.stack(measures).mean(1) / observed - 1

    first = (2 * start / gk.UPPER - 1).asin()
    found = torchmin.least_squares(residual, first, tr_solver="exact", gtol=1e-6, max_nfev=100)
    return _into_box(found.x).numpy()


def _into_box(x: Tensor) -> Tensor:
    return gk.UPPER * (1 + x.sin()) / 2
