"""A loop over pytorch-minimize's L-BFGS-B. Its least-squares solver takes no bounds."""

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

    def loss(theta: Tensor) -> Tensor:
        a, b, g, k = theta
        y = a + b * (0.2 + 1.6 * (g * z).sigmoid()) * (k * log_tail).exp() * z
        e1, e2, e3, e4, e5, e6, e7 = y.unbind(-1)
        spread = e6 - e2
        measures = [e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread]
        return (torch.stack(measures).mean(1) / observed - 1).square().sum()

    box = (1e-3, gk.UPPER)  # the measures are undefined at B = 0
    options = {"gtol": 1e-6, "ftol": 1e-14}
    return torchmin.minimize_constr(loss, start, "l-bfgs-b", bounds=box, options=options).x.numpy()
