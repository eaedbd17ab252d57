"""A solver's iteration in machine code is the one that Python would make."""

import pytest
import torch

import torchflimo
from torchflimo import Status, batch_infer, quantiles
from torchflimo._kernels._cpu import _cycle

pytestmark = pytest.mark.cpu_only
OPTIONS = {"bounds": {"level": (-9, 9), "scale": (0.1, 9), "power": (0.2, 3)}, "n_draw": 40}


def model(theta, R, shift):
    level, scale, power = theta[:, :, None, None].unbind(1)
    return level + shift[:, None, None] + scale * quantiles.exponential(R) ** power


def fit(n_datasets=150, **options):
    context = {"shift": torch.arange(n_datasets) % 5}
    data = torchflimo.simulate(model, [1.0, 2.0, 0.7], n_datasets, context=context, **OPTIONS)
    options = OPTIONS | {"context": context, "uncertainty": False, "n_sim": 12} | options
    return batch_infer(model, data, summary=lambda y: y.sort().values[..., 2::9], **options)


@pytest.fixture
def launches(monkeypatch):
    made, run = [], _cycle.run_on_threads
    monkeypatch.setattr(_cycle, "run_on_threads", lambda *job: (made.append(job[-1]), run(*job)))
    return made


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gauss-newton"},
        {"method": "gauss-newton", "n_datasets": 1},
        {"method": "gauss-newton", "distance": "euclidean", "max_iter": 4},
        {"method": "gauss-newton", "distance": "euclidean", "dtype": torch.float32},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*failed with max_iter")
def test_no_bit_differs_from_the_steps_that_a_trace_shows(options, launches, monkeypatch):
    stepped = fit(trace=True, **options)
    assert not launches
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    whole = fit(**options)
    assert launches
    for name in ("theta", "loss", "status", "n_iter"):
        assert getattr(whole, name).equal(getattr(stepped, name)), name


@pytest.mark.filterwarnings("ignore:.*failed with time_limit")
def test_it_returns_to_python_often_and_there_heeds_the_time(launches, monkeypatch):
    """That is also where Ctrl-C is heard."""
    options = {"distance": "euclidean", "n_starts": 1, "method": "gauss-newton"}
    whole = fit(**options)
    n_whole = len(launches)
    monkeypatch.setattr(_cycle, "COST_OF_A_LAUNCH", 10**6)
    assert fit(**options).theta.equal(whole.theta)
    assert len(launches) > 5 * n_whole

    launches.clear()
    clock = type("Clock", (), {"time": staticmethod(lambda: torch.inf if len(launches) > 2 else 0)})
    monkeypatch.setattr("torchflimo._kernels._repeating.time", clock)
    cut = fit(time_limit=1000, **options)
    assert len(launches) == 3
    assert (cut.status == Status.TIME_LIMIT).any()
    assert cut.theta.isfinite().all()


def test_a_step_in_which_pytorch_has_a_part_is_not_repeated_blindly(launches):
    """A fixed parameter is put among the free ones eagerly."""
    bounds = OPTIONS["bounds"] | {"scale": (2, 2)}
    found, stepped = (fit(20, bounds=bounds, trace=trace) for trace in (False, True))
    assert not launches
    assert found.theta.equal(stepped.theta)
