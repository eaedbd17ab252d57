"""Repeating a few launches until every row is done, with no Python between them.

Each thread keeps a pool of rows, small enough to stay in its cache. It makes the launches for those
alone, copies each row's new state over its old one, and takes fresh rows for the finished ones.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backend import Hashed
from ._driver import Driver
from ._emit import Module
from ._jit import Library
from ._launch import (
    COST_OF_A_LAUNCH,
    COST_OF_A_SPAN,
    Launch,
    borrow_scratch,
    compiled_driver,
)
from ._text import ATTRIBUTES, LANES, Code
from ._threads import Task, run_on_threads

_JOB = (
    *("next_row", "next_thread", "n_rows", "rows", "pool_size", "n_rounds", "steps", "most_steps"),
    *("state", "state_bytes", "status", "running", "n_stages", "threads"),
)
_THREAD = ("pool", "new_state")  # then the fields of each stage
_STAGE = ("job", "n_sim", "for_few", "for_many")
_LARGEST_POOL, _POOL_BYTES = 8 * LANES, 2**18
_POOLS_OF_A_THREAD = 4  # so that threads end together
_LEAST_BY_ROW = 2 * LANES
_ALIGNMENT = 64


class Feed(NamedTuple):
    """A source that views the results of an earlier launch, or if that is None the state."""

    launch: int | None
    offset: int  # in bytes


class Cycle:
    """The last launch's results are the state, which it changes in place."""

    def __init__(self, launches: Sequence[Launch], feeds: Sequence[Sequence[Feed | None]]) -> None:
        self._launches, self._feeds = launches, feeds
        self.state = launches[-1].results.squeeze(1)
        self._row_bytes = [each.results[0].nbytes for each in launches]
        self._cost = sum(each.n_sim * each.executable.cost for each in launches)

    def run(self, rows: Tensor, steps: Tensor, most_steps: int, status: int, running: int) -> None:
        """Step these rows (B',) for a short while, as long as the column `status` is `running`.

        It counts in `steps` (B,).
        """
        state, n_rows, double = self.state, len(rows), self.state.dtype == torch.float64
        n_threads = min(torch.get_num_threads(), n_rows, 1 + n_rows * self._cost // COST_OF_A_SPAN)
        size = self._pool_size(-(-n_rows // n_threads))
        drivers = [
            [
                each.executable.driver(each.sources, each.n_sim, many)
                for many in (False, size >= _LEAST_BY_ROW)
            ]
            for each in self._launches
        ]
        scratch_bytes = max(
            each.executable.scratch_bytes(each.executable.n_outputs, each.reduction, driver)
            for each, pair in zip(self._launches, drivers, strict=True)
            for driver in pair
        )
        lengths = [8 * size, *(size * each for each in self._row_bytes), scratch_bytes]
        starts = np.cumsum([0, *(-(-each // _ALIGNMENT) * _ALIGNMENT for each in lengths)])
        memory = borrow_scratch(n_threads * int(starts[-1]))
        jobs: list[np.ndarray] = []
        threads: list[int] = []
        for own in range(memory.data_ptr(), memory.data_ptr() + n_threads * starts[-1], starts[-1]):
            pool, *results, scratch = (own + starts[:-1]).tolist()
            threads += [pool, results[-1]]
            for index, (launch, pair) in enumerate(zip(self._launches, drivers, strict=True)):
                jobs.append(self._job(index, size, pool, results, scratch, pair[0]))
                threads += [jobs[-1].ctypes.data, launch.n_sim]
                threads += [compiled_driver(each, double).address for each in pair]
        table, n_rounds = np.array(threads), max(1, COST_OF_A_LAUNCH // (size * self._cost))
        fields = [0, 0, n_rows, rows.data_ptr(), size, n_rounds, steps.data_ptr(), most_steps]
        fields += [state.data_ptr(), self._row_bytes[-1], status, running]
        run_on_threads(_compiled(double), [*fields, len(drivers), table.ctypes.data], n_threads)

    def _pool_size(self, share: int) -> int:
        """For a thread with this share of the rows."""
        least = 1 if all(each.executable.by_element for each in self._launches) else LANES
        cached = min(max(_POOL_BYTES // sum(self._row_bytes), least), _LARGEST_POOL)
        even = max(share // _POOLS_OF_A_THREAD, COST_OF_A_SPAN // self._cost, 1)
        size = min(share, cached, even, 1 + COST_OF_A_LAUNCH // self._cost)
        return size - size % LANES * (size > LANES)

    def _job(
        self,
        index: int,
        size: int,
        pool: int,
        results: list[int],
        scratch: int,
        driver: type[Driver],
    ) -> np.ndarray:
        executable, sources, _, n_sim, reduction, _ = self._launches[index]
        each = executable.scratch_bytes(executable.n_outputs, reduction, driver)
        outputs = executable.n_outputs, results[index], reduction
        fields = [0, 0, 0]  # which each round sets
        fields += executable.fields(size * n_sim, n_sim, scratch, each, len(sources), *outputs)
        for source, feed in zip(sources, self._feeds[index], strict=True):
            kind, values, *layout, _ = executable.describe(source)
            if feed is not None and not isinstance(source, Hashed):
                array = self.state.data_ptr() if feed.launch is None else results[feed.launch]
                values = array + feed.offset
            fields += [kind, values, *layout, pool * (feed is None or feed.launch is None)]
        return np.array(fields, dtype=np.int64)


@functools.cache
def _compiled(double: bool) -> Task:
    code, real = Code(), "double" if double else "float"
    job = {name: code.load("i64", "%job", index) for index, name in enumerate(_JOB)}

    def pointer(address: str) -> str:
        return code(f"inttoptr i64 {address} to ptr")

    thread = code(f"atomicrmw add ptr {code.at('i64', '%job', 1)}, i64 1 monotonic")
    length = code.integer("add", code.integer("mul", job["n_stages"], len(_STAGE)), len(_THREAD))
    own = code.at("i64", pointer(job["threads"]), code.integer("mul", thread, length))
    pool, new_state = (pointer(code.load("i64", own, index)) for index in range(len(_THREAD)))
    count = code.variable("i64", "0")
    rounds = code.variable("i64", job["n_rounds"])

    def keep(row: str) -> None:
        code.store("i64", row, pool, place := code.load("i64", count))
        code.store("i64", code.integer("add", place, 1), count)

    with code.forever() as end:
        room = code.integer("sub", job["pool_size"], code.load("i64", count))
        first = code(f"atomicrmw add ptr %job, i64 {room} monotonic")
        with code.loop(first, code.least(code.integer("add", first, room), job["n_rows"])) as index:
            keep(code.load("i64", pointer(job["rows"]), index))
        n_rows, left = code.load("i64", count), code.load("i64", rounds)
        code.leave(end, unless=code.integer("icmp sgt", code.least(n_rows, left), 0))
        code.store("i64", code.integer("sub", left, 1), rounds)
        with code.loop(0, job["n_stages"]) as index:
            fields = code.at(f"[{len(_STAGE)} x i64]", code.at("i64", own, len(_THREAD)), index)
            stage = {name: code.load("i64", fields, place) for place, name in enumerate(_STAGE)}
            for place, value in enumerate(("0", "0", code.integer("mul", n_rows, stage["n_sim"]))):
                code.store("i64", value, pointer(stage["job"]), place)
            few = code.integer("icmp slt", n_rows, _LEAST_BY_ROW)
            driver = pointer(code.choose(few, stage["for_few"], stage["for_many"]))
            code.do(f"call void {driver}(ptr {pointer(stage['job'])})")
        code.store("i64", "0", count)
        with code.loop(0, n_rows) as index:
            row, n_bytes = code.load("i64", pool, index), job["state_bytes"]
            new = code.at("i8", new_state, code.integer("mul", index, n_bytes))
            old = code.at("i8", pointer(job["state"]), code.integer("mul", row, n_bytes))
            code.do(
                f"call void @llvm.memcpy.p0.p0.i64(ptr {old}, ptr {new}, i64 {n_bytes}, i1 false)"
            )
            taken = code.integer("add", code.load("i64", pointer(job["steps"]), row), 1)
            code.store("i64", taken, pointer(job["steps"]), row)
            status = code(f"fptosi {real} {code.load(real, new, job['status'])} to i64")
            goes_on = code.integer("icmp eq", status, job["running"])
            with code.when(goes_on), code.when(code.integer("icmp slt", taken, job["most_steps"])):
                keep(row)
    code.do("ret void")
    text = [
        code.define("void @drive(ptr %job)"),
        "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)",
    ]
    return Task(Library(Module("\n".join([*text, ATTRIBUTES]), set()), has_variables=True))
