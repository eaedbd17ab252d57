import math

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from torchflimo.simulators import Ricker

import torchflimo
from torchflimo import Status

CENTRAL = [math.exp(3.8), 0.3, 10.0]


def expected_counts(theta, u, population):
    """phi N over time, by the map itself, from uniforms (n_sim, T)."""
    r, sigma, phi = theta
    path = []
    for z in stats.norm.ppf(u).T:
        population = r * population * np.exp(sigma * z - population)
        path.append(phi * population)
    return np.stack(path, -1)


def assert_recovered(fit, truth):
    """No estimate is five standard errors off, and none of these says nothing of r and phi."""
    assert fit.converged.all()
    truth = fit.estimate.new_tensor(truth)
    assert ((fit.estimate - truth).abs() < 5 * fit.stderr).all()
    assert (fit.stderr < 0.5 * truth)[..., [0, 2]].all()


@pytest.mark.parametrize("initial", [1.0, 7.0])
def test_counts_are_poisson_quantiles_of_the_map(device, initial):
    R = torchflimo.draw_uniforms(1, 200, 30, device=device)
    u = R[0].cpu().numpy()
    means = expected_counts(CENTRAL, u[:, :15], initial)
    theta = R.new_tensor([CENTRAL])
    assert_array_equal(Ricker(15, initial)(theta, R)[0].cpu(), stats.poisson.ppf(u[:, 15:], means))
    relaxed = (means + np.sqrt(means) * stats.norm.ppf(u[:, 15:])).clip(0)
    assert_allclose(Ricker(15, initial, relax=True)(theta, R)[0].cpu(), relaxed, 1e-6, 1e-6)


def test_a_population_recovers_from_a_crash_below_the_smallest_float32(device):
    R = torch.full((1, 1, 80), 0.5, device=device, dtype=torch.float32)
    counts = Ricker(40, initial=120.0)(R.new_tensor([[45, 0.3, 10]]), R)[0, 0]
    means = expected_counts([45, 0.3, 10], np.full((1, 40), 0.5), 120.0)[0]
    assert means[0] < 1e-46
    assert counts.nonzero()[0, 0] == stats.poisson.ppf(0.5, means).nonzero()[0][0]


def test_relaxed_counts_have_the_right_gradient(device):
    R = torchflimo.draw_uniforms(1, 3, 16, device=device)
    model, theta = Ricker(8, relax=True), R.new_tensor([[6, 0.2, 50]]).requires_grad_()
    assert torch.autograd.gradcheck(lambda theta: model.summary(model(theta, R)), theta)


def test_an_unknown_start_is_the_first_count_with_its_poisson_uncertainty(device):
    R = torchflimo.draw_uniforms(2, 4000, 12, device=device)
    theta = R.new_tensor([[20, 0.02, 1e4]]).expand(2, -1)
    y = Ricker(6, initial=None)(theta, R, first=R.new_tensor([100, math.nan]))
    assert (y[0, :, 0] == 100).all()
    # N is small, so log N grows by log r and keeps its variance 1 / 100; counting adds 1 / 2000.
    second = y[0, :, 1].log()
    spread = math.sqrt(0.99**2 / 100 + 0.02**2 + 1 / 2000)
    assert_allclose(second.mean().cpu(), math.log(2010) - 0.01, atol=4 * spread / 4000**0.5)
    assert_allclose(second.std().cpu(), spread, rtol=4 / 8000**0.5)
    assert_array_equal(y[1].cpu(), Ricker(6)(theta, R)[1].cpu())


def test_the_paper_s_statistics_match_numpy(device):
    y = torchflimo.simulate(Ricker(50), CENTRAL, 4, device=device)
    ours, y = Ricker(50, statistics="paper").summary(y).cpu(), y.cpu().numpy()
    cubic = np.polynomial.polynomial.polyfit(np.arange(1, 50) / 49, np.sort(np.diff(y)).T, 3).T
    assert_allclose(ours, np.column_stack([cubic, y.mean(1), (y == 0).sum(1)]), rtol=1e-9)


@pytest.mark.parametrize("missing", [[], [0, 5, 6, 30]])
def test_without_counting_noise_the_regression_is_least_squares(device, missing):
    y = torchflimo.simulate(Ricker(60), [6, 0.3, 1e8], device=device)[0]
    y[missing] = math.nan
    ours, y = Ricker(60).summary(y).cpu(), y.cpu().numpy()
    density, growth = y[:-1] / np.nanmean(y), np.diff(np.log(y))
    seen = ~np.isnan(growth)
    line = stats.linregress(density[seen], growth[seen])
    scatter = np.std(growth[seen] - line.slope * density[seen])
    # The ridge moves the line by about 0.01 sigma^2 / (n var(density)), or 1e-4.
    assert_allclose(ours[:3], [line.intercept, -line.slope, scatter], rtol=1e-3)
    peak = np.log(np.sort(y[~np.isnan(y)])[-3:] / np.nanmean(y)).mean()
    product = np.nanmean(y[1:] * y[:-1]) / np.nanmean(y) ** 2
    assert_allclose(ours[3:], [np.log(np.nanmean(y)), peak, product], rtol=1e-6)


def test_the_default_meets_the_paper_s_precision(device):
    data = torchflimo.simulate(Ricker(50), CENTRAL, 60, device=device)
    fit = torchflimo.batch_infer(Ricker(50), data)
    assert fit.converged.all()
    assert fit.method == "secant"
    estimate, truth = fit.estimate.cpu(), torch.tensor(CENTRAL)
    assert_allclose(estimate.quantile(0.5, 0)[[0, 2]], truth[[0, 2]], rtol=0.1)
    assert (estimate.std(0) <= 1.25 * torch.tensor([8.5, 0.13, 0.56])).all()


def test_refined_intervals_cover(device):
    n, truth = 150, torch.tensor(CENTRAL)
    data = torchflimo.simulate(Ricker(50), CENTRAL, n, device=device)
    lower, upper = torchflimo.batch_infer(Ricker(50), data, refine=True).interval().cpu().unbind(-1)
    # Intervals that cover 95% fall below this, which is 90%, once in 200 trials.
    assert (((lower <= truth) & (truth <= upper)).sum(0) >= stats.binom.ppf(0.005, n, 0.95)).all()


@pytest.mark.parametrize(
    ("arguments", "options", "truth"),
    [
        ({"relax": True}, {}, CENTRAL),
        ({"statistics": "paper"}, {}, CENTRAL),
        ({}, {"dtype": torch.float32}, CENTRAL),
        ({"initial": None}, {"dtype": torch.float32}, [10, 0.2, 1e5]),
    ],
)
def test_every_form_recovers_the_truth(device, arguments, options, truth):
    data = torchflimo.simulate(Ricker(50), truth, 3, device=device)
    fit = torchflimo.batch_infer(Ricker(50, **arguments), data, **options)
    assert fit.estimate.dtype == options.get("dtype", torch.float64)
    assert_recovered(fit, truth)


def test_small_counts_are_not_mistaken_for_slow_growth(device):
    truth = [8, 0.3, 1]
    data = torchflimo.simulate(Ricker(200), truth, 2, device=device)
    assert_recovered(torchflimo.batch_infer(Ricker(200), data), truth)


def test_a_start_that_the_first_count_contradicts_does_not_drag_the_fit(device):
    # The first count is near 15, where N_0 = 1 predicts 165.
    data = torchflimo.simulate(Ricker(50, initial=5.0), CENTRAL, 3, device=device)
    wrong, unknown = (torchflimo.batch_infer(Ricker(50, start), data) for start in (1.0, None))
    # Two fits of one series differ by about 0.4 standard errors, through their simulations.
    assert ((wrong.estimate - unknown.estimate).abs() < 4 * 0.4 * unknown.stderr).all()


def test_a_series_that_says_too_little_fails_alone(device):
    data = torchflimo.simulate(Ricker(50), CENTRAL, 4, device=device)
    data[0, 10:20] = math.nan
    data[1, 2:] = 0
    data[2, ::2] = math.nan
    data[3] = math.nan
    with pytest.warns(UserWarning, match="3 of 4"):
        fit = torchflimo.batch_infer(Ricker(50), data)
    assert (fit.status[1:] == Status.INVALID_DATA).all()
    assert_recovered(fit[0], CENTRAL)
    assert_allclose(
        fit.estimate[0].cpu(), torchflimo.infer(Ricker(50), data[0], refine=False).estimate.cpu()
    )


@pytest.mark.parametrize(
    ("file", "column", "skip", "initial", "reference"),
    [
        ("pomp_ricker.csv", "y", 0, None, [44.86, 0.192, 10.20]),
        ("pomp_ricker.csv", "y", 1, 7.0, [44.86, 0.192, 10.20]),
        ("parus.csv", "pop", 0, None, [2.32, 0.250, 237]),
    ],
)
def test_intervals_of_public_series_hold_the_maximum_likelihood(
    public_data, file, column, skip, initial, reference
):
    counts = pd.read_csv(public_data / "ricker" / file)[column].tolist()[skip:]
    fit = torchflimo.infer(Ricker(len(counts), initial), counts)
    lower, upper = fit.interval().unbind(-1)
    assert ((lower < torch.tensor(reference)) & (torch.tensor(reference) < upper)).all()
    assert_recovered(fit, reference)


@pytest.mark.parametrize(
    ("arguments", "counts", "message"),
    [
        ({"n_steps": 5}, [], "at least 6 counts"),
        ({"initial": 0.0}, [], "initial must be positive"),
        ({"statistics": "wood"}, [], "'regression' or 'paper'"),
        ({}, [1, 2, 3, 4, 5, 6, 7], r"series of 6 counts.*\(7,\)"),
        ({}, [1, 2, -3, 4, 5, 6], r"not -3 \(at time 3\)"),
        ({}, [1, 2.5, 3, 4, 5, 6], r"not 2.5 \(at time 2\)"),
        ({"statistics": "paper"}, [1, math.nan, 3, 4, 5, 6], "cannot skip missing counts"),
    ],
)
def test_bad_input_is_named(arguments, counts, message):
    with pytest.raises(ValueError, match=message):
        torchflimo.infer(Ricker(**{"n_steps": 6} | arguments), counts)


def test_neither_the_batch_nor_compiling_changes_a_chaotic_fit(device):
    data = torchflimo.simulate(Ricker(50), CENTRAL, 3, device=device)
    whole, *others = (
        torchflimo.batch_infer(Ricker(50), data, uncertainty=False, **options).estimate.cpu()
        for options in ({}, {"chunk_size": 2}, {"compile": True})
    )
    for other in others:
        assert_allclose(other, whole, rtol=1e-12)
