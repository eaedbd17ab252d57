"""One call on release 0.1.0 and on the present code, each in its own process, one after the other.

Both get the same data and the same cores. Both take the examples and the README's model from the
release's source, so that no gain can come from rewriting a simulator.
"""

import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import baseline, workloads
from .measuring import Timing, median_timed, new_process

_BATCH_PATIENCE, _SINGLE_PATIENCE = 2.0, 0.3  # seconds of repeats behind a median
_QUICK_OPTIONS = {"max_iter": 1, "n_starts": 1, "uncertainty": False, "distance": "euclidean"}


@dataclass(frozen=True)
class Outcome:
    seconds: float  # per fit, warm
    estimate: np.ndarray  # (D, p)
    stderr: np.ndarray  # (D, p)
    converged: float  # the share of data sets
    backend: str


@dataclass(frozen=True)
class Pair:
    old: Outcome
    new: Outcome

    @property
    def speed_up(self) -> float:
        return self.old.seconds / self.new.seconds

    def cells(self) -> dict[str, object]:
        """The times, and whether both sides reached the same answers."""
        with np.errstate(all="ignore"):
            shifts = np.abs(self.new.estimate - self.old.estimate) / self.old.stderr
        shifts = shifts[np.isfinite(shifts)]
        return {
            "Backend": self.new.backend,
            f"{baseline.NAME}, ms per fit": 1e3 * self.old.seconds,
            "Now, ms per fit": 1e3 * self.new.seconds,
            "Times quicker": self.speed_up,
            f"Converged, {baseline.NAME} and now": (
                f"{self.old.converged:.1%}, {self.new.converged:.1%}"
            ),
            "Median shift, in standard errors": float(np.median(shifts)) if len(shifts) else "",
        }


@dataclass(frozen=True)
class Task:
    """What a measuring process is sent."""

    name: str
    source: Path
    data: np.ndarray  # (D, *event)
    device: str
    quick: bool


@dataclass(frozen=True)
class Comparison:
    old: Executor
    new: Executor
    source: Path
    device: str
    quick: bool

    def batch(self, name: str, n_datasets: int) -> Pair:
        """One default `batch_infer`."""
        task = self._task(name, n_datasets)
        return Pair(*(side.submit(_time_batch, task).result() for side in (self.old, self.new)))

    def singles(self, name: str, n_datasets: int, slow: bool = False) -> tuple[Pair, Pair | None]:
        """`infer` on each data set: without refinement, and with it where the code has it.

        Both pairs hold the release's default fit. If `slow`, only the present code's unrefined fit
        is rehearsed: the release has nothing to compile.
        """
        task = self._task(name, n_datasets)
        old = self.old.submit(_time_singles, task, False, not slow).result()
        plain = Pair(old, self.new.submit(_time_singles, task, False, True).result())
        if not workloads.CAN_REFINE:
            return plain, None
        return plain, Pair(old, self.new.submit(_time_singles, task, True, not slow).result())

    def _task(self, name: str, n_datasets: int) -> Task:
        data = workloads.load(name, self.source).simulate(n_datasets)
        return Task(name, self.source, data, self.device, self.quick)


@contextmanager
def against_baseline(device: str, quick: bool) -> Iterator[Comparison]:
    source = baseline.unpack()
    with new_process(source) as old, new_process() as new:
        for side in (old, new):  # so that neither starts up while the other is timed
            side.submit(_wake).result()
        yield Comparison(old, new, source, device, quick)


def one_fit_row(name: str, plain: Pair, refined: Pair | None) -> dict[str, object]:
    row = {"Model": name} | plain.cells()
    if refined:
        row |= {
            "Refined, ms per fit": 1e3 * refined.new.seconds,
            "Refined, times quicker": refined.speed_up,
        }
    return row


def _wake() -> None:
    """Receiving this function makes a process import its module, and so torchflimo."""


def _time_batch(task: Task) -> Outcome:
    workload = workloads.load(task.name, task.source)
    options = _QUICK_OPTIONS if task.quick else {}
    workload.batch_call(task.data[:2], task.device, **options)()
    call = workload.batch_call(task.data, task.device, **options)
    return _outcome([median_timed(call, 0.0 if task.quick else _BATCH_PATIENCE)], len(task.data))


def _time_singles(task: Task, refine: bool, rehearse: bool) -> Outcome:
    workload = workloads.load(task.name, task.source)
    options: dict[str, Any] = {"refine": refine} if workloads.CAN_REFINE else {}
    if task.quick and not refine:
        options |= _QUICK_OPTIONS
    calls: list[Callable] = [workload.single_call(y, task.device, **options) for y in task.data]
    if rehearse:
        calls[0]()
    patience = 0.0 if task.quick else _SINGLE_PATIENCE
    return _outcome([median_timed(call, patience) for call in calls], len(task.data))


def _outcome(timings: list[Timing], n_datasets: int) -> Outcome:
    fits = [timing.result for timing in timings]
    return Outcome(
        sum(timing.seconds for timing in timings) / n_datasets,
        np.vstack([fit.estimate.cpu().numpy() for fit in fits]),
        np.vstack([fit.stderr.cpu().numpy() for fit in fits]),
        statistics.mean(float(fit.converged.double().mean()) for fit in fits),
        ", ".join(sorted({workloads.backend(fit) for fit in fits})),
    )
