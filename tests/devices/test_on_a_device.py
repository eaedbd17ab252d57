"""What needs a device that is no CPU. Without a GPU, run it with `--device standin`."""

import math
from collections import OrderedDict

import check_gpu
import numpy as np
import pytest
import torch
from benchmarks import gpu_launches, stand_in
from scipy import stats
from toys import Lifetimes, close

import torchflimo
from torchflimo import quantiles, simulators
from torchflimo._kernels import _rows, _tracing
from torchflimo._landscape import DataKernel

pytestmark = pytest.mark.cpu_only


@pytest.fixture(autouse=True)
def _needs_a_device(device):
    if device.type == "cpu":
        pytest.skip("it needs --device cuda or --device standin")


@pytest.fixture
def ledger(device):
    if device.type != stand_in.NAME:
        pytest.skip("only the stand-in counts")
    stand_in.ledger.clear()
    return stand_in.ledger


@pytest.fixture
def _kernels(device):
    pytest.importorskip("triton")
    if device.type not in ("cuda", stand_in.NAME):
        pytest.skip("this device has no kernels")


def test_the_stand_in_counts_launches_and_refuses_what_cuda_does(ledger, device):
    x = torch.arange(6.0, device=device)
    assert (x.view(2, 3).T[1:] + 1).sum().item() == 16
    assert (ledger.launches, ledger.reads) == (4, 1)
    with pytest.raises(RuntimeError, match="one device"):
        x + torch.ones(6)
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()


@pytest.mark.usefixtures("_kernels")
@pytest.mark.parametrize("name", gpu_launches.CALLS)
def test_a_default_call_makes_few_launches_and_fills_the_card(name, ledger):
    counted = gpu_launches.count(name, gpu_launches.CALLS[name])
    assert ledger.kernels
    assert counted["Launches"] <= 5000, ledger.places.most_common(12)
    assert counted["Chunk"] >= 100_000


@pytest.mark.usefixtures("_kernels")
def test_chunks_fit_in_the_memory_that_they_were_sized_for(ledger, monkeypatch):
    monkeypatch.setattr(ledger, "memory", ledger.live + 2**25)
    # Kernels that earlier tests loaded have sized their scratch memory for the larger card.
    monkeypatch.setattr(_tracing, "_kept", OrderedDict())
    monkeypatch.setattr(_rows, "_fused", {})
    counted = gpu_launches.count("GAndK(1000)", 150)
    assert counted["Chunk"] < 150
    assert ledger.peak <= ledger.memory


@pytest.mark.usefixtures("_kernels")
@pytest.mark.filterwarnings("ignore:.* failed with")
def test_rows_that_wait_for_the_others_end_as_they_do_on_a_cpu(device):
    data = torchflimo.simulate(Lifetimes(), [2.0, 1.5], 600)
    options = {"init": "random", "distance": "euclidean", "uncertainty": False, "max_iter": 12}
    here, there = (
        torchflimo.batch_infer(Lifetimes(), data, n_starts=1, device=each, **options)
        for each in ("cpu", device)
    )
    assert len(here.n_iter.unique()) > 3
    # A real card's rounding may cost a row another iteration.
    assert (there.n_iter.cpu() == here.n_iter).double().mean() > 0.95
    assert (there.status.cpu() == here.status).double().mean() > 0.95
    same = (there.n_iter.cpu() == here.n_iter)[:, 0]
    torch.testing.assert_close(there.theta.cpu()[same], here.theta[same], rtol=1e-6, atol=0)


def test_a_chunk_of_draws_grows_with_the_card(ledger, device):
    from torchflimo._planning._sizes import draws_at_once

    assert draws_at_once(10**9, 31 * 35, device) >= 100_000  # g-and-k, with its 31 summaries


@pytest.mark.usefixtures("_kernels")
def test_the_command_for_owners_of_a_gpu_passes_a_sound_one(device, capsys):
    check_gpu.main([str(device), "--quick"])
    assert capsys.readouterr().out.count("| triton | yes |") == 2


def test_the_command_for_owners_of_a_gpu_fails_a_faulty_one(ledger, device, monkeypatch):
    monkeypatch.setitem(stand_in.quirks, "sqrt", lambda x: 1.1 * x.sqrt())
    with pytest.raises(SystemExit, match="does not give"):
        check_gpu.main([str(device), "--quick"])


@pytest.mark.usefixtures("_kernels")
def test_a_kernel_that_differs_from_the_simulator_on_the_device_is_not_used(device, monkeypatch):
    outputs = DataKernel._run
    monkeypatch.setattr(
        DataKernel,
        "_run",
        lambda self, theta, *rest: outputs(self, theta, *rest) + (not theta.is_cpu),
    )
    model = simulators.Normal(20)
    data = torchflimo.simulate(model, [1, 2], 2)
    with pytest.warns(UserWarning, match="differ from its own"):
        fit = torchflimo.batch_infer(model, data, device=device, compile=True)
    assert fit.settings["backend"] == "eager"
    close(fit.estimate, torchflimo.batch_infer(model, data).estimate, rtol=1e-5)


def test_a_simulator_that_is_tied_to_the_device_is_planned_there(device):
    def simulator(theta, R):
        return theta[:, None] + scale * quantiles.normal(R)

    options = {"bounds": {"mean": (-9, 9)}, "n_draw": 2, "dtype": torch.float32}
    scale = torch.tensor([1.0, 3.0])
    expected = torchflimo.infer(simulator, [0.3, 1.0], **options)
    scale = scale.to(device)
    found = torchflimo.infer(simulator, [0.3, 1.0], device=device, **options)
    close(found.estimate, expected.estimate, atol=1e-3)


def test_threads_rebuild_the_kernel_for_the_device(device):
    from concurrent.futures import ThreadPoolExecutor

    data = torchflimo.simulate(Lifetimes(10), [2, 1.5], 2)
    with ThreadPoolExecutor(1) as pool:
        found = torchflimo.batch_infer(Lifetimes(10), data, device=device, executor=pool)
    assert found.estimate.device == device
    close(found.estimate, torchflimo.batch_infer(Lifetimes(10), data).estimate, rtol=1e-5)


def test_the_passes_of_a_scan_follow_the_device(ledger, device):
    counts = np.random.default_rng(0).binomial(50, 0.4, (6, 3))
    found = simulators.genome_scan(counts, 50, [0, 5, 10], ne=500, device=device)
    assert any("_score" in place for place in ledger.places)
    expected = simulators.genome_scan(counts, 50, [0, 5, 10], ne=500)
    assert found.z == pytest.approx(expected.z)
    assert found.s == pytest.approx(expected.s, abs=1e-5)


RARE = {
    "poisson": ((0.01,), stats.poisson(0.01)),
    "binomial": ((100, 1e-3), stats.binom(100, 1e-3)),
    "gamma": ((0.5,), stats.gamma(0.5)),
    "beta": ((0.5, 0.5), stats.beta(0.5, 0.5)),
    "student_t": ((2.0,), stats.t(2)),
}


@pytest.mark.parametrize("name", RARE)
def test_quantiles_are_right_where_a_zero_multiple_is_skipped(name, device, monkeypatch):
    """Apple GPUs return the input of addcdiv and addcmul if `value` is 0, without any NaN."""
    for operator in ("addcdiv", "addcmul"):

        def skipping(x, a, b, value=1, real=getattr(torch, operator), **out):  # noqa: B008
            full = real(x, a, b, value=value, **out)
            return full.copy_(x) if value == 0 else full

        monkeypatch.setitem(stand_in.quirks, operator, skipping)
    u, (shapes, reference) = (torch.arange(2000) + 0.5) / 2000, RARE[name]
    found = getattr(quantiles, name)(u.to(device), *shapes).cpu().numpy()
    assert found == pytest.approx(reference.ppf(u.double()), rel=1e-3, abs=1e-6)
    assert math.isnan(getattr(quantiles, name)(u[:1].to(device), *(-each for each in shapes)))
