"""The simulator against the exact Markov chain, and its checks of the input."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from references import wright_fisher as exact
from scipy import stats
from torchflimo.simulators import WrightFisher

import torchflimo

MODELS = ("binomial", "gaussian", "beta-spikes")


def chain(s, x0, ne, h, n_generations):
    """The exact distribution of the number of copies, from the paper's formula."""
    x = np.arange(ne + 1) / ne
    selected = x * (1 + s * h + s * (1 - h) * x) / (1 + 2 * s * h * x + s * (1 - 2 * h) * x**2)
    step = stats.binom.pmf(np.arange(ne + 1), ne, selected.clip(0, 1)[:, None])
    return np.linalg.matrix_power(step, n_generations)[round(x0 * ne)]


def run(model, theta, n_sim, sizes, device):
    """Counts (B, n_sim, ...), from uniforms that all rows share."""
    theta = torch.as_tensor(theta, dtype=torch.float64, device=device)
    R = torchflimo.draw_uniforms(1, n_sim, model.n_draw, seed=0, device=device)
    sizes = theta.new_tensor(sizes)
    return model(theta, R.expand(len(theta), -1, -1), sizes=sizes.expand(len(theta), *sizes.shape))


def test_the_reference_likelihood_is_the_sum_over_all_paths():
    ne, x = 12, np.arange(13) / 12
    step = np.stack([chain(0.3, first, ne, 0.2, 3) for first in x])
    total = stats.binom.pmf(1, 5, x) @ step @ stats.binom.pmf(4, 6, x) / (ne + 1)
    found = exact.log_likelihood([0.3], [[1, 4]], [[5, 6]], ne, [2, 5], h=0.2)
    assert_allclose(found, [[math.log(total)]])


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize(
    ("model", "h", "s"),
    [*((model, 0.5, 0.2) for model in MODELS), ("gaussian", 0, 0.1), ("gaussian", 1, -0.1)],
)
def test_counts_have_the_exact_mean_and_variance(model, h, s, merged, device):
    """Away from fixation, where the Gaussian form is only approximate."""
    ne, times, sizes, n_sim = 200, [3, 4, 11, 28], [20, 500, 0, 100], 2000
    simulator = WrightFisher(ne, times, h, model)
    y = run(simulator.shortcut() if merged else simulator, [[s, 0.4]], n_sim, sizes, device)[0]
    for counts, time, n in zip(y.cpu().numpy().T, times, sizes, strict=True):
        copies = np.arange(n + 1)
        mass = stats.binom.pmf(copies[:, None], n, np.arange(ne + 1) / ne)
        mass = mass @ chain(s, 0.4, ne, h, time - times[0])
        mean = mass @ copies
        variance, fourth = (mass @ (copies - mean) ** power for power in (2, 4))
        assert abs(counts.mean() - mean) <= 4 * math.sqrt(variance / n_sim)
        assert abs(counts.var() - variance) <= 4 * math.sqrt((fourth - variance**2) / n_sim)


@pytest.mark.parametrize(("model", "n_generations"), [("binomial", 10), ("beta-spikes", 1)])
def test_an_allele_is_lost_as_often_as_in_the_exact_chain(model, n_generations, device):
    simulator = WrightFisher(20, [0, n_generations], model=model)
    counts = run(simulator, [[0.1, 0.05]], 4000, [10, 1e6], device)[0, :, 1]
    chance = chain(0.1, 0.05, 20, 0.5, n_generations)[0]
    assert stats.binomtest(int((counts < 1).sum()), 4000, chance).pvalue > 1e-4


@pytest.mark.parametrize(("h", "s"), [(0.5, 0.3), (0.5, -0.2), (0, 0.3), (1, 0.3)])
def test_merged_generations_follow_the_deterministic_path(h, s, device):
    x, path = 0.1, []
    for _ in range(46):
        path.append(x)
        x = exact.after_selection(x, s, h)
    times = [0, 7, 20, 45]
    simulator = WrightFisher(1e14, times, h).shortcut()
    found = run(simulator, [[s, 0.1]], 1, [1e14] * 4, device)[0, 0].cpu() / 1e14
    assert_allclose(found, np.array(path)[times], atol=0.002)


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("model", MODELS[1:])
def test_gradients_are_finite_from_any_frequency_and_zero_once_absorbed(model, merged, device):
    simulator = WrightFisher(30, [0, 5, 20], model=model)
    theta = torch.tensor([[0.1, 0], [0.1, 0.2], [0.1, 1]], dtype=torch.float64, device=device)
    y = run(simulator.shortcut() if merged else simulator, theta.requires_grad_(), 32, 30, device)
    (gradient,) = torch.autograd.grad(y.sum(), theta)
    assert gradient.isfinite().all()
    assert (gradient[1] > 0).all()
    assert_allclose(gradient[[0, 2], 0].cpu(), 0, atol=1e-9)
    assert_allclose(y[[0, 2]].detach().cpu().flatten(1).T, [[0, 30]] * 96, atol=1e-6)


@pytest.mark.parametrize("model", MODELS[1:])
def test_gradients_match_finite_differences(model, device):
    simulator = WrightFisher(500, [0, 2, 5], 0.3, model)
    theta = torch.tensor([[0.1, 0.3]], dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(lambda theta: run(simulator, theta, 1, 50, device), theta)


def test_replicates_drift_apart_and_keep_their_own_sizes(device):
    sizes = [[100, 1000], [10, 50_000]]
    simulator = WrightFisher(200, [0, 10], n_replicates=2)
    y = run(simulator, [[0, 0.3], [0, 0.6]], 2000, sizes, device).cpu().numpy() / sizes
    assert y.shape == (2, 2000, 2, 2)
    assert (abs(y.mean(1).T - [0.3, 0.6]) < 4 * y.std(1).T / 2000**0.5).all()
    assert abs(np.corrcoef(y[0, :, :, 1].T)[0, 1]) < 4 / 2000**0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ne": math.nan}, "ne must be"),
        ({"ne": 1}, "ne must be"),
        ({"h": 1.5}, "h must lie"),
        ({"model": "normal"}, "model must be one of"),
        ({"start": "first"}, "start must be one of"),
        ({"n_replicates": 0}, "n_replicates must be"),
        ({"times": [3]}, "two samples or more"),
        ({"times": [0, 2.5]}, "whole generations"),
        ({"times": [0, 9, 9]}, "9 follows 9"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        WrightFisher(**{"ne": 100, "times": [0, 5]} | arguments)


@pytest.mark.parametrize(
    ("counts", "sizes", "message"),
    [
        ([5, 60, 7], [50] * 3, "Sample 1 .* cannot exceed its size"),
        ([5, -1, 7], [50] * 3, "not negative"),
        ([5, 6, 7], [50, math.nan, 50], "Give the size"),
        ([0.1, 0.2, 0.4], [50] * 3, "like frequencies"),
        ([5, 6], [50] * 2, "a count for each of the times"),
        ([5, 6, 7], [50] * 2, "shape of the counts"),
        ([5, 6, 7], None, "needs 'sizes'"),
    ],
)
def test_bad_data_are_refused(counts, sizes, message):
    with pytest.raises(ValueError, match=message):
        torchflimo.infer(WrightFisher(100, [0, 5, 9]), counts, context=sizes and {"sizes": sizes})


def test_timestamps_in_place_of_generations_are_refused_at_once():
    with pytest.raises(ValueError, match="Give the times in generations"):
        WrightFisher(100, [0, 1_700_000_000])


@pytest.mark.parametrize("model", MODELS)
def test_the_shortcut_has_the_models_own_summary_also_for_a_rare_allele(model):
    simulator = WrightFisher(400, [0, 10, 20], model=model)
    observed = torch.tensor([[0.0, 1.0, 9.0]], dtype=torch.float64)
    context = simulator.derive(observed, sizes=torch.full_like(observed, 30))
    assert context["filter_pull"] > 0.1
    del context["starts"]
    y = torch.stack([observed, observed + 1], 1)
    summaries = simulator.summary(y, **context)
    assert torch.equal(simulator.shortcut().summary(y, **context), summaries)
    # With the founder's term, the filter's roots are those of the observed summaries.
    assert_allclose(summaries[0, 0], 1, atol=0.02)
