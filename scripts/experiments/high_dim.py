"""The paper's sweep over the number of parameters, carried on from 50 to 10,000."""

import math
import time
import weakref
from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.figure import Figure
from report import Report
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torchflimo.simulators import HighDimNormal

import torchflimo

PAPER = {  # p: mean error, largest error, median seconds
    2: (0.44, 0.98, 0.0049),
    5: (0.42, 0.84, 0.019),
    10: (0.40, 1.0, 0.086),
    20: (0.40, 1.4, 0.40),
    30: (0.40, 1.3, 1.2),
    40: (0.34, 0.97, 2.4),
    50: (0.38, 0.91, 9.8),
}
SETTINGS: dict[str, dict[str, Any]] = {
    "its protocol": {
        "n_sim": 10,
        "distance": "euclidean",
        "init": "random",
        "n_starts": 1,
        "uncertainty": False,
    },
    "default": {},
}


@dataclass(frozen=True)
class Measurement:
    errors: Tensor  # (replicates,) of the first two components
    solved: float  # share of the replicates
    seconds: float  # a fit, within the batch
    megabytes: float  # of tensors, in a lone fit
    method: str


def run(report: Report) -> None:
    dimensions = [2, 40] if report.quick else [*PAPER, 100, 300, 1000, 3000, 10_000]
    n_replicates = 3 if report.quick else 100
    results = {
        name: {p: _measure(p, n_replicates, options) for p in dimensions}
        for name, options in SETTINGS.items()
    }
    errors, costs = [], []
    for p in dimensions:
        ours = {name: results[name][p] for name in SETTINGS}
        mean, largest, seconds = PAPER.get(p, (None, None, None))
        errors.append(
            {"p": p, "Paper": f"{mean:.2f} ({largest:.2f})" if mean else ""}
            | {
                f"Ours, {name}": f"{m.errors.mean():.2f} ({m.errors.max():.2f})"
                for name, m in ours.items()
            }
            | {"Solved": f"{min(m.solved for m in ours.values()):.0%}"}
        )
        protocol = ours["its protocol"]
        costs.append(
            {"p": p, "Paper, ms": 1e3 * seconds if seconds else ""}
            | {"Its protocol, ms": 1e3 * protocol.seconds, "Its protocol, MB": protocol.megabytes}
            | {"Method": protocol.method}
        )
    report.table("high-dim-error", errors)
    report.table("high-dim-cost", costs)
    report.figure("high-dim", _plot(results))


def _measure(p: int, n_replicates: int, options: dict[str, Any]) -> Measurement:
    model, data = HighDimNormal(p), torch.zeros(n_replicates, p, dtype=torch.float64)
    data[:, 0] = 10
    with _TensorMemory() as memory:  # which also warms up
        torchflimo.infer(model, data[0], **options)
    began = time.process_time()
    fit = torchflimo.batch_infer(model, data, seed=p, progress=False, **options)
    seconds = (time.process_time() - began) / n_replicates
    errors = (fit.estimate - data)[:, :2].norm(dim=-1)
    solved = float(fit.converged.double().mean())
    return Measurement(errors, solved, seconds, memory.peak / 1e6, fit.method)


class _TensorMemory(TorchDispatchMode):
    """The most bytes that the tensors made inside the block hold at once."""

    def __init__(self) -> None:
        super().__init__()
        self.alive: dict[int, int] = {}
        self.peak = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, Tensor) and not function.is_view:
                storage = tensor.untyped_storage()
                self.alive[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.alive.pop, id(storage), None)
        self.peak = max(self.peak, sum(self.alive.values()))
        return result


def _plot(results: dict[str, dict[int, Measurement]]) -> Figure:
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    error, seconds, memory = figure.subplots(1, 3, subplot_kw={"xscale": "log", "xlabel": "p"})
    error.plot(list(PAPER), [row[0] for row in PAPER.values()], "ks", label="paper")
    seconds.plot(list(PAPER), [row[2] for row in PAPER.values()], "ks-")
    error.axhline(math.sqrt(math.pi / 20), color="grey", ls=":", label="exact at n_sim = 10")
    for name, by_dimension in results.items():
        p, ours = list(by_dimension), by_dimension.values()
        spread = [2 * float(m.errors.std()) / math.sqrt(len(m.errors)) for m in ours]
        means = [float(m.errors.mean()) for m in ours]
        error.errorbar(p, means, spread, fmt="o-", label=f"ours, {name}")
        seconds.plot(p, [m.seconds for m in ours], "o-")
        memory.plot(p, [m.megabytes for m in ours], "o-")
    error.set(ylabel="mean error, with two standard errors", ylim=(0, 0.65))
    seconds.set(ylabel="seconds a fit", yscale="log")
    memory.set(ylabel="MB of tensors in a lone fit", yscale="log")
    error.legend(ncols=2, loc="upper center", fontsize="small")
    return figure
