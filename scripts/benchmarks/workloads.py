"""Models with typical parameters, and their default calls. It works with the last release too."""

import runpy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchflimo.simulators import GAndK, HighDimNormal, Normal, Ricker, WrightFisher

import torchflimo

from . import models

GAMMA, OCTILES = "A gamma sample of 200", "GAndK(1000), octiles"
REGRESSION, CONVOLVED = "Poisson regression, 100 coefficients", "A series with a small CNN"
BLOWFLIES, EPIDEMIC = "Blowflies", "Three-rate epidemic"


@dataclass(frozen=True)
class Workload:
    model: torchflimo.Simulator
    truth: Sequence[float] | Mapping[str, float]
    sample_sizes: tuple[int, ...] = ()  # of a Wright-Fisher series
    options: Mapping[str, Any] = field(default_factory=dict)  # that belong to the model

    def simulate(self, n_datasets: int) -> np.ndarray:
        """Raw data (D, *event)."""
        context = self._context((n_datasets,), "cpu")
        return torchflimo.simulate(self.model, self.truth, n_datasets, context=context).numpy()

    def batch_call(
        self, data: np.ndarray, device: str, **options: Any
    ) -> Callable[[], torchflimo.Fit]:
        """The call that fits the data sets (D, *event)."""
        return self._call(torchflimo.batch_infer, data, (len(data),), device, options)

    def single_call(
        self, data: np.ndarray, device: str, **options: Any
    ) -> Callable[[], torchflimo.Fit]:
        """The call that fits one data set (*event)."""
        return self._call(torchflimo.infer, data, (), device, options)

    def _call(
        self, entry: Callable, data: np.ndarray, batch: tuple[int, ...], device: str, options: dict
    ) -> Callable[[], torchflimo.Fit]:
        options = {**self.options, **options}
        placed, context = torch.as_tensor(data, device=device), self._context(batch, device)

        def fit() -> torchflimo.Fit:
            result = entry(self.model, placed, context=context, progress=False, **options)
            result.stderr.cpu()  # waits for the device
            return result

        return fit

    def _context(self, batch: tuple[int, ...], device: str) -> dict[str, Tensor]:
        if not self.sample_sizes:
            return {}
        return {"sizes": torch.tensor(self.sample_sizes, device=device).expand(*batch, -1)}


def _wright_fisher(model: str) -> Workload:
    return Workload(WrightFisher(1000, range(0, 46, 5), model=model), [0.1, 0.2], (300,) * 10)


BUNDLED: dict[str, Callable[[], Workload]] = {
    "Normal(100)": lambda: Workload(Normal(100), [3, 2]),
    "GAndK(1000)": lambda: Workload(GAndK(1000), [3, 1, 2, 0.5]),
    "WrightFisher, 45 generations": partial(_wright_fisher, "gaussian"),
    "WrightFisher, binomial": partial(_wright_fisher, "binomial"),
    "WrightFisher, beta-spikes": partial(_wright_fisher, "beta-spikes"),
    "Ricker(50)": lambda: Workload(Ricker(50), [45, 0.3, 10]),
    "HighDimNormal(50)": lambda: Workload(HighDimNormal(50), [10] + [0] * 49),
}


def _convolved() -> Workload:
    model = models.Autoregression(100)
    return Workload(model, [0.5, 1.0], options={"summary": models.convolutional_summary(model)})


_OWN: dict[str, Callable[[], Workload]] = {
    GAMMA: lambda: Workload(models.GammaSample(), [2.0, 1.5]),
    OCTILES: lambda: Workload(GAndK(1000, "octiles"), [3, 1, 2, 0.5]),
    REGRESSION: lambda: Workload(models.PoissonRegression(100), [0.5, -0.5] * 50),
    CONVOLVED: _convolved,
}


def load(name: str, source: Path) -> Workload:
    """A workload by its name. An example's path lies in the folder `source`."""
    if name in BUNDLED | _OWN:
        return (BUNDLED | _OWN)[name]()
    if name in (BLOWFLIES, EPIDEMIC):
        from experiments.trial import models as trial  # here, lest its imports shorten a first call

        model = trial.Blowflies() if name == BLOWFLIES else trial.Epidemic()
        return Workload(model, model.truth)
    script = runpy.run_path(str(source / name))
    return Workload(_only_simulator(script), script["TRUTH"])


def _only_simulator(names: Mapping[str, Any]) -> torchflimo.Simulator:
    classes = (value for value in names.values() if isinstance(value, type))
    (model,) = (each for each in classes if torchflimo.Simulator in each.__bases__)
    return model()
