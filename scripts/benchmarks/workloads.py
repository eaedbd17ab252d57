"""Models with typical parameters, and their default calls. It works with release 0.1.0 too."""

import ast
import inspect
import runpy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchflimo.simulators import GAndK, HighDimNormal, Normal, Ricker, WrightFisher

import torchflimo

README, BLOWFLIES, EPIDEMIC = "The README's gamma model", "Blowflies", "Three-rate epidemic"
CAN_REFINE = "refine" in inspect.signature(torchflimo.batch_infer).parameters


@dataclass(frozen=True)
class Workload:
    model: torchflimo.Simulator
    truth: Sequence[float] | Mapping[str, float]
    sample_sizes: tuple[int, ...] = ()  # of a Wright-Fisher series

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


def load(name: str, source: Path) -> Workload:
    """A workload by its name. The README, and an example's path, lie in the folder `source`."""
    if name in BUNDLED:
        return BUNDLED[name]()
    if name == README:
        return Workload(_only_simulator(_readme_definitions(source / "README.md")), [2.0, 1.5])
    if name in (BLOWFLIES, EPIDEMIC):
        from experiments.trial import models  # here, lest its imports shorten a first call

        model = models.Blowflies() if name == BLOWFLIES else models.Epidemic()
        return Workload(model, model.truth)
    script = runpy.run_path(str(source / name))
    return Workload(_only_simulator(script), script["TRUTH"])


def backend(fit: torchflimo.Fit) -> str:
    return fit.settings.get("backend", "eager")  # release 0.1.0 has no other by default


def _readme_definitions(page: Path) -> dict[str, Any]:
    """Run the imports and classes of the first example, without its fit."""
    tree = ast.parse(page.read_text("utf-8").split("```python\n")[1].split("```")[0])
    kinds = (ast.Import, ast.ImportFrom, ast.ClassDef)
    tree.body = [statement for statement in tree.body if isinstance(statement, kinds)]
    names: dict[str, Any] = {"__name__": "readme"}
    exec(compile(tree, page, "exec"), names)
    return names


def _only_simulator(names: Mapping[str, Any]) -> torchflimo.Simulator:
    classes = (value for value in names.values() if isinstance(value, type))
    (model,) = (each for each in classes if torchflimo.Simulator in each.__bases__)
    return model()
