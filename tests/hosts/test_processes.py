"""Forks, teams of threads, and hosts that forbid something."""

import ctypes
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from toys import Location, with_means

import torchflimo
from torchflimo._kernels._cpu import _jit, _threads
from torchflimo._kernels._cpu._emit import Module
from torchflimo._openmp import runtime_function

linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux")
pytestmark = pytest.mark.cpu_only

FORK = """
    import multiprocessing, torch, torchflimo
    from torchflimo import _openmp
    from toys import Location, with_means

    if {old_runtime}:
        find = _openmp.runtime_function
        _openmp.runtime_function = lambda name: None if "pause" in name else find(name)
    torch.set_num_threads(2)

    def fit(mean):
        R = torch.tensor([[[0.25, 0.5, 0.75]]], dtype=torch.float64)
        fits = torchflimo.batch_infer(Location(), with_means(*[mean] * 3000), R=R)
        torch.ones(1_000_000).exp()  # PyTorch's own operations need the threads too
        return round(fits.estimate.mean().item(), 4), torch.get_num_threads()

    fit(1.0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.apply_async(fit, [2.5]).get(120), *fit(4.0))
"""


@linux
@pytest.mark.parametrize("old_runtime", [False, True])
def test_a_child_forked_after_a_fit_can_fit(in_a_process, old_runtime):
    can_pause = not old_runtime and runtime_function("omp_pause_resource_all") is not None
    printed = in_a_process(FORK.format(old_runtime=old_runtime))
    assert printed == ["2.5", "2" if can_pause else "1", "4.0", "2"]


@linux
def test_without_executable_memory_a_fit_runs_eagerly_and_says_why(in_a_process):
    printed = in_a_process("""
        import ctypes, torchflimo
        from toys import QUARTILES, Location, with_means

        if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE, since Linux 6.3
            print("unsupported")
        else:
            fit = torchflimo.infer(Location(), with_means(2.5)[0], R=QUARTILES)
            print(round(fit.estimate.item(), 4), fit.settings["backend"], fit.settings["obstacle"])
    """)
    if printed == ["unsupported"]:
        pytest.skip("this kernel cannot forbid executable memory")
    assert printed[:2] == ["2.5", "eager"]
    assert "may not make memory executable" in " ".join(printed)


@pytest.fixture
def four_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(before)


@linux
@pytest.mark.usefixtures("four_threads")
def test_work_for_few_threads_starts_no_new_ones_and_is_done_so_many_times():
    count = """
        define void @drive(ptr %job) {
          %address = load ptr, ptr %job
          %before = atomicrmw add ptr %address, i64 1 monotonic
          ret void
        }
    """
    task, seen = _threads.Task(_jit.Library(Module(count, set()))), []
    for n_threads in [4, 2, 4, 3, 2, 4]:
        calls = ctypes.c_int64()
        _threads.run_on_threads(task, [ctypes.addressof(calls)], n_threads)
        assert calls.value == n_threads
        seen.append({each.name for each in Path("/proc/self/task").iterdir()})
    assert set().union(*seen) == seen[0]


@linux
@pytest.mark.usefixtures("four_threads")
def test_workers_that_are_threads_change_the_count_of_no_other_thread(monkeypatch):
    monkeypatch.setattr("torchflimo._running._worker._cores", lambda: 2)
    inside, outside = set(), set()

    class Watching(Location):
        def forward(self, theta, R):
            if threading.current_thread() is not threading.main_thread():
                inside.add(torch.get_num_threads())
                other = threading.Thread(target=lambda: outside.add(torch.get_num_threads()))
                other.start()
                other.join()
            return super().forward(theta, R)

    with ThreadPoolExecutor(2) as pool:
        torchflimo.batch_infer(Watching(), with_means(1, 2, 3, 4), executor=pool, compile=False)
        outside.update(pool.map(lambda _: torch.get_num_threads(), range(8)))
    assert (inside, outside, torch.get_num_threads()) == ({1}, {4}, 4)


def test_a_cache_writer_that_loses_a_race_leaves_no_file(tmp_path, monkeypatch):
    def in_use(*_):
        raise PermissionError("as on Windows, while another process reads the target")

    monkeypatch.setenv("TORCHFLIMO_CACHE", str(tmp_path))
    monkeypatch.setattr(Path, "replace", in_use)
    library = _jit.Library(Module("define i64 @seven() { ret i64 7 }", set()))
    assert ctypes.CFUNCTYPE(ctypes.c_int64)(library.address("seven"))() == 7
    assert list((tmp_path / "kernels").iterdir()) == []
