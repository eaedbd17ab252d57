import itertools
import multiprocessing
import pickle
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
import torch
from storage.models import LABELS, Watched, assert_same, die_once_at, draw, fit, fit_at_most
from toys import Location

import torchflimo
from torchflimo._running import _executors, _worker


class Courier(Executor):
    """It pickles like a cluster, and runs a task when told to: by default at once."""

    def __init__(self, workers=2, runs=lambda number: True):
        self._max_workers, self.runs = workers, runs
        self.sizes, self.futures = [], []

    def submit(self, function, task):
        sent, future = pickle.dumps(task), Future()
        if self.runs(len(self.futures)):
            try:
                future.set_result(pickle.loads(pickle.dumps(function(pickle.loads(sent)))))
            except Exception as error:
                future.set_exception(error)
        self.sizes.append(len(sent))
        self.futures.append(future)
        return future


@pytest.fixture(scope="module")
def unbroken(device):
    return fit(device=device)


def local_cluster(n_workers, folder, **options):
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=folder / "dask",
        silence_logs=50,
        **options,
    )


def test_a_dask_cluster_gives_the_same_result_even_if_a_worker_dies(unbroken, device, tmp_path):
    distributed = pytest.importorskip("distributed")
    with local_cluster(2, tmp_path) as cluster, distributed.Client(cluster) as client:
        assert_same(fit(executor=client, device=device), unbroken)
        assert_same(draw(executor=client, device=device), draw(device=device))
        assert_same(fit(partial(fit_at_most, 2), executor=client, device=device), unbroken)
        with pytest.raises(ZeroDivisionError):
            fit(lambda labels: 1 / 0, executor=client, device=device)
        dying = partial(die_once_at, 6, tmp_path / "died")
        assert_same(fit(dying, executor=client, chunk_size=2, device=device), unbroken)
        assert (tmp_path / "died").exists()


def test_a_process_pool_gives_the_same_result(unbroken, device):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(fit(executor=pool, chunk_size=5, device=device), unbroken)


@pytest.mark.filterwarnings("ignore:For .* far from normal")
def test_threads_give_the_same_draws_and_need_no_pickling(device):
    lock, prior = threading.Lock(), torch.distributions.Exponential(0.5)
    options = {"prior": prior, "device": device}
    with ThreadPoolExecutor(3) as pool:
        threaded = draw(lambda labels: lock.locked(), executor=pool, chunk_size=8, **options)
    assert_same(threaded, draw(**options))


def test_a_worker_keeps_its_engine_for_one_job_only(device):
    with ThreadPoolExecutor(1) as pool:
        for seed in (1, 2):
            assert_same(fit(executor=pool, seed=seed, device=device), fit(seed=seed, device=device))


def test_every_worker_gets_a_chunk():
    chunks = []
    with ThreadPoolExecutor(4) as pool:
        fit(chunks.append, executor=pool)
    assert sorted(map(len, chunks)) == [3, 3, 3, 3]


def test_workers_share_out_the_cores(monkeypatch):
    monkeypatch.setattr(_worker, "_cores", lambda: 2)
    seen, before = set(), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        fit(lambda labels: seen.add(torch.get_num_threads()), executor=ThreadPoolExecutor(2))
        assert (seen, torch.get_num_threads()) == ({1}, 2)
    finally:
        torch.set_num_threads(before)


def test_workers_on_one_machine_take_its_gpus_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    threads = {"tcp://a:1": 1, "tcp://a:2": 1, "tcp://a:3": 2, "tcp://b:1": 1}
    placements = _executors.dask_placements(threads, {})
    assert [placements[address].neighbours for address in threads] == [4, 4, 4, 1]
    devices = [_worker.own_device(torch.device("cuda"), placements[address]) for address in threads]
    assert [each.index for each in devices] == [0, 1, 0, 0]
    assert _worker.own_device(torch.device("cuda:1"), placements["tcp://a:1"]).index == 1


@pytest.mark.parametrize("n_gpus", [2, 4])
def test_workers_of_dask_cuda_keep_their_own_gpus_whatever_their_ports(monkeypatch, n_gpus):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: n_gpus)
    lists = [[(first + i) % n_gpus for i in range(n_gpus)] for first in range(n_gpus)]
    for ports in itertools.permutations(range(n_gpus)):
        shown = {f"tcp://a:{port}": gpus for port, gpus in zip(ports, lists, strict=True)}
        visible = {address: ",".join(map(str, gpus)) for address, gpus in shown.items()}
        placements = _executors.dask_placements(dict.fromkeys(shown, 1), visible)
        used = [
            gpus[_worker.own_device(torch.device("cuda"), placements[address]).index]
            for address, gpus in shown.items()
        ]
        assert used == list(range(n_gpus))


def test_a_cluster_without_workers_gets_a_warning_and_keeps_the_time_limit(monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(_executors, "_SECONDS_BETWEEN_COUNTS", 0.05)
    with (
        local_cluster(0, tmp_path, processes=False, protocol="tcp") as cluster,
        distributed.Client(cluster) as client,
    ):
        for call in (fit, draw):
            with pytest.warns(UserWarning) as caught:  # noqa: PT030
                late = call(executor=client, time_limit=0.2, chunk_size=4)
            assert sum("has no workers" in str(each.message) for each in caught) == 1
            assert (late.status == torchflimo.Status.TIME_LIMIT).all()

        # A worker that joins is asked which GPUs it sees.
        cluster.scale(1)
        client.wait_for_workers(1)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1,0")
        pool = _executors.Pool(client)
        pool.count_workers(torch.device("cuda"))
        assert (pool.empty, list(pool._visible.values())) == (False, ["1,0"])


def test_a_task_carries_only_its_own_data():
    data, courier = torch.zeros(40, 1000, dtype=torch.float64), Courier()
    torchflimo.batch_infer(
        Location(1000), data, n_sim=1, distance="euclidean", uncertainty=False, executor=courier
    )
    assert len(courier.sizes) == 2
    assert max(courier.sizes) < 0.55 * data.nbytes


def test_few_chunks_are_in_flight_and_an_error_cancels_them():
    courier = Courier(workers=2, runs=lambda number: number == 0)
    with pytest.raises(ZeroDivisionError):
        fit(lambda labels: 1 / 0, executor=courier, chunk_size=1)
    assert [future.cancelled() for future in courier.futures] == [False, True, True, True]


@pytest.mark.parametrize("executor", [None, Courier(workers=1)])
def test_running_out_of_memory_halves_the_chunk(executor, unbroken, device):
    halved = fit(partial(fit_at_most, 3), executor=executor, chunk_size=11, device=device)
    assert_same(halved, unbroken)
    with pytest.raises(torch.OutOfMemoryError, match="Lower n_sim"):
        fit(partial(fit_at_most, 0), executor=executor, chunk_size=4, device=device)


def test_progress_goes_to_standard_error(capsys):
    fit(chunk_size=6, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "12/12" in err


def test_what_cannot_serve_or_travel_is_refused():
    for wrong in (4, "dask", ThreadPoolExecutor):
        with pytest.raises(TypeError, match="executor must be"):
            fit(executor=wrong)
    simulator = Watched()
    simulator.lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to the workers"):
        fit(simulator=simulator, context=LABELS, executor=Courier())
