"""Contestants on one task: each in a process of its own, and all before the same judge.

A task is a module of `tasks/`, with `draw(n_datasets, seed)`, `solved(problem, theta)` and
`errors(theta)`. A contestant is a module of `contestants/` with a function of the task's name:
`(problem, device, **options)` puts the inputs in place and returns the call that is timed.
"""

import math
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from report import Report, show, show_progress

from .measuring import in_child, one_core, peak_memory, resident_bytes, timed
from .targets import Target

_PATIENCE = 2.0  # seconds of repeats behind a warm time, so that a short call has several
_LARGEST_REHEARSAL = 10_000  # data sets; beyond, one call is long enough to time


@dataclass(frozen=True)
class Contestant:
    name: str
    module: str
    options: Mapping[str, Any] = field(default_factory=dict)
    needs: tuple[str, ...] = ()  # optional packages
    most: float = math.inf  # a loop is given no more data sets than this
    chunks: tuple[int, ...] = ()  # chunk sizes, of which the fastest counts
    rehearses: bool = True  # whether a first call, on other data, leaves it warmer

    @property
    def installed(self) -> bool:
        return all(find_spec(package) for package in self.needs)


@dataclass(frozen=True)
class Lap:
    """One contestant, warm, on one batch."""

    n_datasets: int
    seconds: float
    processor_seconds: float
    solved: float  # the share of data sets
    error: float  # the median distance from the truth
    peak_bytes: int  # of the process
    working_bytes: int  # of the peak, what is not libraries, inputs or answers
    backend: str  # torchflimo's alone
    chunk: int | None
    by_chunk: Mapping[int, float] = field(default_factory=dict)  # seconds, for each size tried

    @property
    def microseconds(self) -> float:
        return 1e6 * self.seconds / self.n_datasets

    @property
    def chunk_at_an_end(self) -> bool:
        """Whether the best of the chunk sizes tried is the least or the greatest."""
        return bool(self.by_chunk) and self.chunk in (min(self.by_chunk), max(self.by_chunk))


@dataclass(frozen=True)
class Entry:
    """One contestant's results. Set-up is imports, compiling, and all else that is not warm."""

    setup_seconds: float
    laps: dict[int, Lap]  # by the size asked for


def race(
    task: str, contestants: Sequence[Contestant], sizes: Sequence[int], device: str, cold: bool
) -> dict[str, Entry]:
    """The entries, by name, of those contestants that are installed."""
    entries = {}
    for contestant in contestants:
        if not contestant.installed:
            print(f"{contestant.name}: skipped; install the extra 'benchmark'", file=sys.stderr)
            continue
        entries[contestant.name] = in_child(compete, task, contestant, sizes, device, cold=cold)
        show_progress(standings(entries, sizes[-1])[-1])
    return entries


def duel(
    task: str,
    ours: Contestant,
    peer: Contestant,
    size: int,
    report: Report,
    device: str,
    marks: tuple[float, float],
) -> list[Target]:
    """A race of two on one core, with its table. `marks` are for the peer's time over ours."""
    with one_core():
        entries = race(task, [ours, peer], [size], device, cold=not report.quick)
    report.table(f"{task}-race", standings(entries, size))
    show_chunks(entries, size)
    laps = {name: entry.laps[size] for name, entry in entries.items()}
    targets = [Target(f"{name}: % solved", 100 * lap.solved, 99) for name, lap in laps.items()]
    if peer.name in laps:
        title = f"The {task} race: times quicker than {peer.name}"
        targets.append(speed_up(title, laps[ours.name], laps[peer.name], *marks))
    return targets


def compete(task_name: str, contestant: Contestant, sizes: Sequence[int], device: str) -> Entry:
    """Run the sizes in order. Set-up is measured on the first."""
    task = import_module(f"benchmarks.tasks.{task_name}")
    start = time.perf_counter()
    stage = getattr(import_module(f"benchmarks.contestants.{contestant.module}"), task_name)
    importing, baseline = time.perf_counter() - start, resident_bytes()
    setups: list[float] = []

    def attempt(problem: Any, n_datasets: int, chunk: int | None) -> tuple[Lap, np.ndarray]:
        options = {**contestant.options, **({"chunk": chunk} if chunk else {})}
        rehearsal = None
        if contestant.rehearses and n_datasets <= _LARGEST_REHEARSAL:
            other = task.draw(n_datasets, seed=1)
            rehearsal = timed(lambda: stage(other, device, **options)())
        solve = stage(problem, device, **options)
        with peak_memory() as peak:
            warm = timed(solve, _PATIENCE)
        setups.append(max(rehearsal.seconds - warm.seconds, 0.0) if rehearsal else 0.0)
        held = sum(array.nbytes for array in (*vars(problem).values(), warm.result))
        unjudged = Lap(
            n_datasets,
            warm.seconds,
            warm.processor_seconds,
            solved=math.nan,
            error=math.nan,
            peak_bytes=peak(),
            working_bytes=peak() - baseline - held,
            backend=getattr(solve, "backend", ""),
            chunk=chunk,
        )
        return unjudged, warm.result

    def lap(n_datasets: int) -> Lap:
        problem = task.draw(n_datasets, seed=0)
        chunks = sorted({min(chunk, n_datasets) for chunk in contestant.chunks}) or [None]
        attempts = [attempt(problem, n_datasets, chunk) for chunk in chunks]
        best, theta = min(attempts, key=lambda pair: pair[0].seconds)
        return replace(
            best,
            solved=float(task.solved(problem, theta).mean()),
            error=float(np.nanmedian(task.errors(theta))),
            by_chunk={each.chunk: each.seconds for each, _ in attempts if each.chunk},
        )

    given = {size: int(min(size, contestant.most)) for size in sizes}
    laps = {size: lap(size) for size in dict.fromkeys(given.values())}
    return Entry(importing + setups[0], {size: laps[given[size]] for size in sizes})


def standings(entries: Mapping[str, Entry], size: int) -> list[dict[str, object]]:
    """The table of a race at one size."""
    rows: list[dict[str, object]] = []
    for name, entry in entries.items():
        lap = entry.laps[size]
        rows.append(
            {
                "Contestant": name,
                "Ran as": lap.backend or _describe_chunk(lap),
                "Data sets": lap.n_datasets,
                "µs per fit": lap.microseconds,
                "Solved": f"{lap.solved:.2%}",
                "Median error": lap.error,
                "Processor µs per fit": 1e6 * lap.processor_seconds / lap.n_datasets,
                "Set-up, s": entry.setup_seconds,
                "Peak MB": round(lap.peak_bytes / 1e6),
            }
        )
    return rows


def show_chunks(entries: Mapping[str, Entry], size: int) -> None:
    """Print the time at every chunk size that was tried."""
    for name, entry in entries.items():
        if (lap := entry.laps[size]).by_chunk:
            times = {f"chunks of {n}": 1e6 * s / lap.n_datasets for n, s in lap.by_chunk.items()}
            show(f"{name}, µs per fit", [times])


def speed_up(title: str, ours: Lap, peer: Lap, must: float, aim: float | None = None) -> Target:
    """The peer's time over ours."""
    if peer.chunk_at_an_end:
        title += " (its best chunk size is at an end of the range)"
    return Target(title, peer.microseconds / ours.microseconds, must, aim)


def _describe_chunk(lap: Lap) -> str:
    if not lap.by_chunk:
        return ""
    where = "AT AN END of" if lap.chunk_at_an_end else "the best of"
    return f"chunks of {lap.chunk}, {where} {min(lap.by_chunk)} to {max(lap.by_chunk)}"
