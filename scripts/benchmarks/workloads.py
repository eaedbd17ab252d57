"""Each bundled model with typical data, for timing its default call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torchflimo.simulators import GAndK, HighDimNormal, Normal, Ricker, WrightFisher

import torchflimo


@dataclass(frozen=True)
class Workload:
    model: torchflimo.Simulator
    truth: list[float]
    n_datasets: int
    sample_sizes: tuple[int, ...] = ()  # of a Wright-Fisher series

    def stage(
        self, n_datasets: int, device: str, seed: int = 0, **options: Any
    ) -> Callable[[], torchflimo.Fit]:
        """Simulate raw data, and return the call that fits them."""
        context = {}
        if self.sample_sizes:
            context["sizes"] = torch.tensor(self.sample_sizes, device=device).expand(n_datasets, -1)
        data = torchflimo.simulate(
            self.model, self.truth, n_datasets, context=context, seed=seed, device=device
        )

        def fit() -> torchflimo.Fit:
            result = torchflimo.batch_infer(
                self.model, data, context=context, progress=False, **options
            )
            result.stderr.cpu()  # waits for the device
            return result

        return fit


WORKLOADS = {
    "Normal(100)": Workload(Normal(100), [3, 2], 1000),
    "GAndK(1000)": Workload(GAndK(1000), [3, 1, 2, 0.5], 2000),
    "WrightFisher, 45 generations": Workload(
        WrightFisher(1000, range(0, 46, 5)), [0.1, 0.2], 2000, (300,) * 10
    ),
    "Ricker(50)": Workload(Ricker(50), [45, 0.3, 10], 100),
    "HighDimNormal(50)": Workload(HighDimNormal(50), [10] + [0] * 49, 200),
}


def converged(fit: torchflimo.Fit) -> str:
    return f"{fit.converged.double().mean():.1%}"
