"""Each call works, or its message names the real cause."""

from functools import partial

import numpy as np
import pytest
import torch
from inputs.models import N_OBS, Gauss, samples
from scipy.integrate import solve_ivp
from torch import nn
from toys import close

import torchflimo
from torchflimo import Observed, check_simulator, diagnostics, infer, quantiles, summaries

PLAIN = {"bounds": Gauss().bounds, "n_draw": N_OBS, "summary": summaries.moments}


class Moments(nn.Module):
    def forward(self, y, scale: torch.Tensor | None = None):
        moments = torch.stack([y.mean(-1), y.std(-1)], -1)
        return moments if scale is None else moments * scale[:, None]


def network(*layers):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(Moments(), *layers, nn.Linear(2, 2))


@pytest.mark.parametrize("method", ["auto", "l-bfgs", "newton"])
def test_inference_mode_changes_nothing(method):
    def calls():
        data, summary = samples(1)[0].clone(), network()
        check_simulator(Gauss(), data)
        fit = infer(Gauss(), data, method=method, summary=summary, init=torch.tensor([1.0, 1.0]))
        draws = torchflimo.sample(Gauss(), data, 8, method=method)
        diagnostics.misfit(fit)
        return fit.method, fit.transform(cv=lambda p: p["s"] / p["m"]).interval(), draws.theta

    with torch.inference_mode():
        inside = calls()
    for found, right in zip(inside, calls(), strict=True):
        assert np.array_equal(found, right)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this PyTorch has no TorchScript")
def test_a_torchscript_summary_is_like_the_network_itself():
    data, plain = samples(1)[0], network(nn.Dropout(0.5))
    scripted = torch.jit.script(plain)
    close(
        infer(Gauss(), data, summary=scripted).estimate,
        infer(Gauss(), data, summary=plain).estimate,
    )
    assert scripted.training
    assert all(each.requires_grad and each.dtype == torch.float32 for each in scripted.parameters())
    fit = infer(Gauss(), data, summary=torch.jit.script(Moments()), context={"scale": 2.0})
    close(fit.estimate, infer(Gauss(), data, summary=Moments()).estimate)


@pytest.mark.parametrize(
    ("layer", "precision", "message"),
    [
        (nn.Dropout(0.5), torch.float64, "The summary is random.*dropout"),
        (nn.Identity(), torch.float32, "The summary was given torch.float64"),
        (nn.BatchNorm1d(2), torch.float64, "The summary mixes rows.*batch normalisation"),
        (nn.Linear(5, 2), torch.float64, "The summary .* failed on data of shape"),
    ],
)
def test_a_network_inside_a_function_is_blamed_and_not_the_simulator(layer, precision, message):
    inner = network(layer).to(precision)
    with pytest.raises(ValueError, match=message):
        infer(
            Gauss(),
            samples(1)[0],
            summary=lambda y: inner(y.flatten(0, 1)).unflatten(0, y.shape[:2]),
        )


def test_an_adaptive_solver_over_the_batch_is_named():
    def logistic(theta, R):
        r, K = theta.numpy().T
        start, times = np.ones(len(r)), range(1, 11)
        path = solve_ivp(lambda _, x: r * x * (1 - x / K), (0, 10), start, t_eval=times, rtol=1e-8)
        return path.y[:, None] + quantiles.normal(R).numpy()

    with pytest.raises(ValueError, match="adaptive ODE solver.*fixed step"):
        infer(logistic, np.linspace(2, 50, 10), bounds={"r": (0.1, 3), "K": (5, 200)}, n_draw=10)


def test_a_float32_buffer_gets_its_posterior():
    def buffered(theta, R):
        out = torch.zeros(R.shape)
        out[:] = Gauss()(theta, R)
        return out

    data = samples(1)[0]
    found, right = (
        torchflimo.sample(each, data, 1000, prior={}, **PLAIN) for each in (buffered, Gauss())
    )
    # A median of 500 effective draws is off by 0.056 standard deviations, of about 0.33 here.
    close(found.quantile(0.5), right.quantile(0.5), atol=4 * 2**0.5 * 0.056 * 0.33)


@pytest.mark.parametrize("whole_batch", [False, True])
def test_a_simulator_that_ignores_its_uniforms_is_warned_of(whole_batch):
    def seeded(theta, R):
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(R.shape if whole_batch else N_OBS, generator=generator).expand_as(R)
        return theta[:, :1, None] + theta[:, 1:, None] * noise

    for call in (infer, partial(check_simulator, gradients=False)):
        with pytest.warns(UserWarning, match="do not depend on R"):
            call(seeded, samples(1)[0], **PLAIN)


def test_a_model_without_noise_is_sound_given_the_datas_covariance():
    def exact(theta, R):
        return theta[:, None].expand_as(R)

    fit = infer(exact, Observed([5.0], [[0.25]]), bounds={"mu": (0, 10)}, n_draw=1, refine=False)
    close(fit.estimate, [5.0])


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: infer(Gauss(), samples(1)[0], **options),
        lambda **options: torchflimo.sample(Gauss(), samples(1)[0], 10, **options),
        lambda **options: torchflimo.simulate(Gauss(), [0.0, 1.0], **options),
        lambda **options: check_simulator(Gauss(), **options),
    ],
)
def test_too_many_uniforms_are_a_memory_error(call):
    with pytest.raises(MemoryError, match="Lower n_draw"):
        call(n_draw=10**13)


def test_an_allocators_refusal_is_a_memory_error():
    def huge(theta, R):
        return R.new_empty(*R.shape[:2], 2**52)

    for call in (torchflimo.simulate, infer):
        with pytest.raises(MemoryError):
            call(huge, [1.0], bounds={"a": (0, 2)}, n_draw=1)
