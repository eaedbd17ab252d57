"""The rules that kernels keep in a fit: the same answer, never stale, and eager where need be."""

import math

import numpy as np
import pytest
import torch

import torchflimo
from torchflimo import batch_infer, quantiles, summaries
from torchflimo._kernels import _rows, _rules
from torchflimo._kernels._cpu import _launch, _threads
from torchflimo._landscape import Model, eager_data, fastest_data

close = torch.testing.assert_close
OFFSET = 0.0


class Shifted(torchflimo.Simulator):
    n_draw = 16

    def __init__(self, after=lambda y: y):
        super().__init__()
        self.bounds = {"mu": (-9.0, 9.0), "sigma": (0.1, 9.0)}
        self.after, self.shift = after, 0.0
        self.register_buffer("lift", torch.zeros(1, dtype=torch.float64))

    def forward(self, theta, R):
        y = quantiles.normal(R, *theta[:, :, None, None].unbind(1))
        return self.after(y + self.shift + self.lift + OFFSET)

    def summary(self, y):
        return summaries.moments(y)


DATA = torchflimo.simulate(Shifted(), [1.0, 2.0], 3)


def assert_as_eager(fit, model, data=DATA, **options):
    eager = batch_infer(model, data, compile=False, **options)
    assert eager.settings["backend"] == "eager"
    close(fit.estimate, eager.estimate, rtol=1e-5, atol=1e-6)
    close(fit.stderr, eager.stderr, rtol=1e-4, atol=0)


def test_a_fit_is_native_by_default_and_agrees_with_an_eager_one():
    fit = batch_infer(Shifted(), DATA)
    assert fit.settings["backend"] == "native"
    assert_as_eager(fit, Shifted())


@pytest.mark.parametrize("change", ["attribute", "buffer", "global"])
def test_a_change_between_calls_is_seen(change, monkeypatch):
    model = Shifted()
    before = batch_infer(model, DATA)
    if change == "attribute":
        model.shift = 3.0
    elif change == "buffer":
        model.lift += 3.0
    else:
        monkeypatch.setitem(globals(), "OFFSET", 3.0)
    after = batch_infer(model, DATA)
    assert after.settings["backend"] == "native"
    close(after.estimate, before.estimate - before.estimate.new_tensor([3, 0]))


def test_a_mistake_edited_in_after_a_fit_is_still_refused():
    """With one row and one simulation, the two have the same trace."""
    batch_infer(Shifted(lambda y: 2 * y - y.mean(-1, keepdim=True)), DATA)
    with pytest.raises(ValueError, match="mixes"):
        batch_infer(Shifted(lambda y: 2 * y - y.mean()), DATA)


OBSTACLES = {
    "calls repeat_interleave": lambda y: y.repeat_interleave((y < 1e6).all(1).all(0).long(), -1),
    "branches on simulated values": lambda y: y if (y < 1e6).all() else -y,
    "out of PyTorch": lambda y: torch.from_numpy(np.cbrt(y.detach().numpy()) ** 3) + 0 * y,
    "selects by simulated values": lambda y: y[y == y].view(y.shape),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_what_cannot_be_traced_runs_eagerly_and_is_named_on_request(cause):
    model = Shifted(OBSTACLES[cause])
    assert batch_infer(model, DATA).settings["backend"] == "eager"
    line = OBSTACLES[cause].__code__.co_firstlineno
    with pytest.warns(
        UserWarning, match=rf"{cause}.*test_kernels_in_fits.py, line {line}\)"
    ) as seen:
        fit = batch_infer(model, DATA, compile=True)
    assert seen[0].filename == __file__
    assert_as_eager(fit, model)


def test_an_unknown_operation_that_no_summary_needs_is_no_obstacle():
    model = Shifted(lambda y: torch.stack([y, torch.special.bessel_j0(y)])[0])
    assert batch_infer(model, DATA, compile=True).settings["backend"] == "native"


def test_an_unknown_operation_alone_leaves_the_kernel():
    calls = []

    def after(y):
        calls.append(len(y))
        matrices = y.unflatten(-1, (4, 4))
        return y + 0.1 * torch.linalg.eigvalsh(matrices + matrices.mT).repeat(1, 1, 4).tanh()

    fit = batch_infer(Shifted(after), DATA)
    n_calls = len(calls)
    assert fit.settings["backend"] == "native"
    assert_as_eager(fit, Shifted(after))
    assert 3 * n_calls < len(calls) - n_calls


def test_an_unknown_summary_leaves_the_simulator_native():
    def spectrum(y):
        return torch.stack(
            [y.mean(-1), torch.from_numpy(abs(np.fft.rfft(y)))[..., 1:].mean(-1)], -1
        )

    with pytest.warns(UserWarning, match="The summary of Shifted .* out of PyTorch"):
        fit = batch_infer(Shifted(), DATA, summary=spectrum, compile=True)
    assert fit.settings["backend"] == "native"
    assert_as_eager(fit, Shifted(), summary=spectrum)


def test_a_wrong_kernel_is_never_used(monkeypatch):
    monkeypatch.setitem(_rules.RULES, "tanh", lambda x: x.to("tanh") * 1.0001)
    model = Shifted(lambda y: y + y.tanh())
    with pytest.warns(UserWarning, match="results differ"):
        fit = batch_infer(model, DATA, compile=True)
    assert fit.settings["backend"] == "eager"


def test_chaos_does_not_pass_for_a_wrong_kernel():
    def chaotic(theta, R):
        def step(x, z):
            return theta * x * (0.1 * z - x).exp()

        return torchflimo.run_steps(step, 1.0, quantiles.normal(R))

    options = {"bounds": {"r": (30, 60)}, "n_draw": 400}
    data = torchflimo.simulate(chaotic, [45.0], **options)
    fit = batch_infer(chaotic, data, summary=summaries.moments, compile=True, **options)
    assert fit.settings["backend"] == "native"
    assert abs(fit.estimate - 45) < 4 * fit.stderr


def test_a_singular_slope_on_a_bound_is_left_by_differences():
    def model(theta, R):
        return theta[:, None].sqrt() + 0.1 * quantiles.normal(R)

    options = {"bounds": {"variance": (0, 9)}, "n_draw": 1, "scheme": "antithetic", "n_starts": 1}
    fit = batch_infer(model, [[2.0]], init=[0.0], method="gauss-newton", trace=True, **options)
    assert fit.estimate.item() == pytest.approx(4.0)
    losses = fit.trace[0, 0, :, -1]
    assert not losses.isnan().any()
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("compile", [None, False])
def test_failed_simulations_are_left_out_of_the_mean(compile):
    def model(theta, R):
        return (theta[:, None] + R[..., :1]).where(R[..., 1:] > 0.3, math.nan)

    R = torchflimo.draw_uniforms(1, 50, 2)
    fit = batch_infer(
        model, [[1.0]], bounds={"mu": (0, 2)}, R=R, compile=compile, uncertainty=False
    )
    assert fit.estimate.item() == pytest.approx(1 - R[0, R[0, :, 1] > 0.3, 0].mean().item())


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_and_chunks_change_no_bit(openmp, monkeypatch):
    data = torchflimo.simulate(Shifted(), [1.0, 2.0], 300)
    alone = batch_infer(Shifted(), data, chunk_size=7)
    if not openmp:
        monkeypatch.setattr(_threads, "_openmp", lambda: None)
    used, run = set(), _launch.run_on_threads
    monkeypatch.setattr(_launch, "run_on_threads", lambda *job: (used.add(job[-1]), run(*job)))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert batch_infer(Shifted(), data).estimate.equal(alone.estimate)
    assert max(used) == 3


def test_one_set_of_uniforms_for_all_rows_allows_larger_chunks_and_changes_no_bit():
    model = Shifted()
    data = torchflimo.simulate(model, [1.0, 2.0], 40)
    R = torchflimo.draw_uniforms(1, 2000, model.n_draw)
    fit = batch_infer(model, data, R=R)
    engine, inputs = fit._job
    assert engine.rows_in_a_chunk(inputs) > engine.plan.rows_at_once
    assert batch_infer(model, data, R=R, chunk_size=7).estimate.equal(fit.estimate)


def test_long_work_returns_to_python_between_launches(monkeypatch):
    """That is where Ctrl-C is heard."""
    launches, run = [], _launch.run_on_threads
    monkeypatch.setattr(_launch, "run_on_threads", lambda *job: (launches.append(1), run(*job)))
    whole = batch_infer(Shifted(), DATA)
    n_whole = len(launches)
    monkeypatch.setattr(_launch, "COST_OF_A_LAUNCH", 1000)
    assert batch_infer(Shifted(), DATA).estimate.equal(whole.estimate)
    assert len(launches) - n_whole > 2 * n_whole


@pytest.mark.parametrize("method", ["gauss-newton", "secant"])
@pytest.mark.parametrize("penalty", [None, lambda theta: theta.square().sum(1)])
def test_the_solvers_steps_run_as_kernels_too(method, penalty, monkeypatch):
    monkeypatch.setattr(_rows, "_fused", {})
    batch_infer(Shifted(), DATA, method=method, penalty=penalty)
    assert _rows._fused
    assert None not in _rows._fused.values()


def test_data_for_training_and_diagnostics_come_from_a_kernel_too():
    process = Model(
        Shifted(lambda y: y.view(*y.shape[:2], 4, 4)), None, None, DATA.device, DATA.dtype
    ).raw
    theta, keys = DATA.new_tensor([[1.0, 2.0]] * 9), torch.arange(9)
    sample = fastest_data(process, theta, {})
    expected = eager_data(process, theta, keys, {})
    process.simulate_hook.function.after = None  # an eager run would now fail
    close(sample(theta, keys, {}), expected)
