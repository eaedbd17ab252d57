"""Timing a workload, also on the last release and on the present code, each in its own process.

Both get the same data and the same cores. Both take the examples from the release's source, so
that no gain can come from rewriting a simulator.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import torchflimo
from torchflimo._planning import Engine

from . import baseline, workloads
from .contestants import with_torchflimo
from .measuring import Timing, median_timed, new_process
from .tasks import octiles

_BATCH_PATIENCE, _SINGLE_PATIENCE = 1.0, 0.2  # seconds of repeats behind a median
_QUICK_OPTIONS = {"max_iter": 1, "n_starts": 1, "uncertainty": False, "distance": "euclidean"}


@dataclass(frozen=True)
class Outcome:
    seconds: float  # per fit, warm
    estimate: np.ndarray  # (D, p)
    stderr: np.ndarray  # (D, p)
    converged: float  # the share of data sets
    backend: str
    auditing: float  # of those seconds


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
    options: dict[str, Any]

    def first(self, n_datasets: int) -> "Task":
        return replace(self, data=self.data[:n_datasets])

    @property
    def all_options(self) -> dict[str, Any]:
        return self.options | (_QUICK_OPTIONS if self.quick else {})


@dataclass(frozen=True)
class Comparison:
    """No fit is refined."""

    old: Executor
    new: Executor
    source: Path
    device: str
    quick: bool

    def batch(self, name: str, n_datasets: int, **options: Any) -> Pair:
        """One `batch_infer`."""
        return self._both(time_batch, self._task(name, n_datasets, options))

    def singles(self, name: str, n_datasets: int) -> Pair:
        """`infer` on each data set."""
        return self._both(time_singles, self._task(name, n_datasets, {}))

    def race_fit(self) -> Pair:
        """One data set of the octile race."""
        return self._both(_time_race_fit, self.device)

    def eager_simulation(self, name: str) -> float:
        """The seconds that the release takes to simulate one data set."""
        return self.old.submit(_time_simulation, name, self.source).result()

    def _both(self, function: Callable[[Any], Outcome], argument: Any) -> Pair:
        return Pair(*(side.submit(function, argument).result() for side in (self.old, self.new)))

    def _task(self, name: str, n_datasets: int, options: dict[str, Any]) -> Task:
        data = workloads.load(name, self.source).simulate(n_datasets)
        return Task(name, self.source, data, self.device, self.quick, options | {"refine": False})


@contextmanager
def against_baseline(device: str, quick: bool) -> Iterator[Comparison]:
    source = baseline.unpack()
    with new_process(source) as old, new_process() as new:
        for waking in [side.submit(_wake) for side in (old, new)]:
            waking.result()  # so that neither starts up while the other is timed
        yield Comparison(old, new, source, device, quick)


def _wake() -> None:
    """Receiving this function makes a process import its module, and so torchflimo."""


def time_batch(task: Task) -> Outcome:
    workload = workloads.load(task.name, task.source)
    call = workload.batch_call(task.data, task.device, **task.all_options)
    return _time([call], len(task.data), 0.0 if task.quick else _BATCH_PATIENCE)


def time_singles(task: Task) -> Outcome:
    workload = workloads.load(task.name, task.source)
    calls = [workload.single_call(y, task.device, **task.all_options) for y in task.data]
    return _time(calls, len(task.data), 0.0 if task.quick else _SINGLE_PATIENCE)


def _time_race_fit(device: str) -> Outcome:
    return _time([with_torchflimo.octiles(octiles.draw(1, seed=0), device).fit], 1, _BATCH_PATIENCE)


def _time_simulation(name: str, source: Path) -> float:
    workload = workloads.load(name, source)
    return median_timed(lambda: workload.simulate(1), _SINGLE_PATIENCE).seconds


def _time(calls: list[Callable[[], torchflimo.Fit]], n_datasets: int, patience: float) -> Outcome:
    """Each call is made once first, to compile what it needs."""
    timings: list[Timing] = []
    auditing = 0.0
    for call in calls:
        call()
        with _audit_clock() as audits:
            timings.append(
                median_timed(lambda call=call: (audits.append(0.0), call())[1], patience)
            )
        auditing += statistics.median(audits)
    fits = [timing.result for timing in timings]
    return Outcome(
        sum(timing.seconds for timing in timings) / n_datasets,
        np.vstack([fit.estimate.cpu().numpy() for fit in fits]),
        np.vstack([fit.stderr.cpu().numpy() for fit in fits]),
        statistics.mean(float(fit.converged.double().mean()) for fit in fits),
        ", ".join(sorted({fit.settings["backend"] for fit in fits})),
        auditing / n_datasets,
    )


@contextmanager
def _audit_clock() -> Iterator[list[float]]:
    """A list, to whose last entry the seconds of each audit are added. The release has none."""
    seconds: list[float] = []
    audit = getattr(Engine, "audit", None)

    def timed_audit(*arguments: Any) -> None:
        start = time.perf_counter()
        audit(*arguments)
        seconds[-1] += time.perf_counter() - start

    with mock.patch.object(Engine, "audit", timed_audit, create=True):
        yield seconds
