"""Models as users write them, on which a kernel could be another model, or be given up."""

import itertools

import numpy as np
import pytest
import torch
from torch.nn import functional

import torchflimo
from torchflimo import batch_infer, quantiles, run_steps, summaries

NORMAL = {"bounds": {"mu": (-10.0, 10.0), "sigma": (0.05, 5.0)}, "n_draw": 24}
QUICK = {"refine": False, "n_sim": 20, "n_cov": 100}


def fit_in_a_kernel(model, data, errors=0.01, **options):
    """It must be the eager fit, within so many standard errors."""
    fit = batch_infer(model, data, **QUICK | options)
    eager = batch_infer(model, data, compile=False, **QUICK | options)
    assert fit.settings["backend"] != "eager"
    assert fit.settings["obstacle"] is None
    assert ((fit.estimate - eager.estimate).abs() <= errors * eager.stderr).all()
    return fit


def assert_near(fit, truth):
    assert ((fit.estimate - fit.estimate.new_tensor(truth)).abs() < 4 * fit.stderr).all()


def simulate_and_fit(model, truth, n_datasets, summary, context=None, **options):
    shape = {name: options.pop(name, value) for name, value in NORMAL.items()}
    data = torchflimo.simulate(model, truth, n_datasets, context=context, **shape)
    fit = fit_in_a_kernel(model, data, summary=summary, context=context, **shape, **options)
    assert_near(fit, truth)
    return fit


def level_and_steps(y):
    return torch.stack([y.mean(-1), y.diff().std(-1)], -1)


def outbreak(theta, R, contact_on=lambda day: 1.0):
    beta, gamma = theta[:, :, None].unbind(1)
    calendar = itertools.count()

    def day(state, u):
        well, ill = state
        risk = 1 - (-contact_on(next(calendar)) * beta * ill / 5000).exp()
        caught = quantiles.binomial(u[..., 0], well, risk)
        return well - caught, ill + caught - quantiles.binomial(u[..., 1], ill, gamma)

    return run_steps(day, (4950.0, 50.0), R.unflatten(-1, (-1, 2)))[1]


def thirds(y):
    return torch.stack([part.mean(-1) for part in y.chunk(3, -1)], -1).log1p()


OUTBREAK = {"bounds": {"beta": (0.1, 1.0), "gamma": (0.02, 0.5)}, "n_draw": 48, "errors": 0.1}


def test_a_step_that_counts_days_keeps_its_lockdown():
    def locked_down(theta, R):
        return outbreak(theta, R, lambda day: 0.25 if day >= 12 else 1.0)

    simulate_and_fit(locked_down, [0.3, 0.1], 1, thirds, **OUTBREAK)


def test_a_counter_that_matters_only_in_later_rows():
    def sales(theta, R, treated):
        level, sigma = theta[:, :, None].unbind(1)
        week = 0

        def step(x, z):
            nonlocal week
            week += 1
            return 0.5 * x + (1 + treated[:, None] * (week > 8)) * level + sigma * z

        return run_steps(step, 0.0, quantiles.normal(R))

    context = {"treated": (torch.arange(20) >= 17).double()}
    simulate_and_fit(sales, [3.0, 1.0], 20, level_and_steps, context)


def test_a_counter_is_seen_after_a_fit_in_which_it_did_nothing():
    def campaign_from(first):
        def sales(theta, R):
            (level, sigma), weeks = theta[:, :, None].unbind(1), iter(range(24))

            def step(x, z):
                return 0.5 * x + (2 if next(weeks) >= first else 1) * level + sigma * z

            return run_steps(step, 0.0, quantiles.normal(R))

        return sales

    for first in (24, 8):
        simulate_and_fit(campaign_from(first), [3.0, 1.0], 1, level_and_steps)


def test_a_step_may_work_in_place():
    def walk(theta, R):
        def step(x, z):
            x += theta[:, :1] + theta[:, 1:] * z
            return x

        return run_steps(step, 0.0, quantiles.normal(R))

    def summed(theta, R):
        return quantiles.normal(R, theta[:, :1, None], theta[:, 1:, None]).cumsum(-1)

    paths = [torchflimo.simulate(model, [1.0, 1.0], 2, **NORMAL) for model in (walk, summed)]
    torch.testing.assert_close(*paths)
    simulate_and_fit(walk, [1.0, 1.0], 2, level_and_steps)


def test_dates_keep_their_last_digit_in_float32():
    def model(theta, R, date):
        shift = 3.0 * (date >= 20250611)
        return quantiles.normal(R, (theta[:, 0] + shift)[:, None, None], theta[:, 1, None, None])

    context = {"date": torch.arange(20250601, 20250614)}
    simulate_and_fit(model, [1.0, 1.0], 13, summaries.moments, context, dtype=torch.float32)


def test_small_integers_in_the_context_wrap_round():
    def model(theta, R, count):
        shift = (count - 100) / 50
        return quantiles.normal(R, (theta[:, 0] + shift)[:, None, None], theta[:, 1, None, None])

    context = {"count": torch.tensor([130] * 17 + [70] * 3, dtype=torch.uint8)}
    simulate_and_fit(model, [1.0, 1.0], 20, summaries.moments, context)


def test_simulated_small_integers_wrap_round():
    def counter(theta, R):
        return quantiles.poisson(R, theta[:, :, None]).long().to(torch.uint8).to(R.dtype)

    options = {"bounds": {"rate": (280.0, 480.0)}, "init": [300.0], "errors": 0.1}
    simulate_and_fit(counter, [400.0], 1, lambda y: y.mean(-1), **options)


def test_code_that_reads_the_number_of_simulations_gives_the_eager_answer():
    def model(theta, R):
        scale = theta[:, 1, None, None] * (3 if R.shape[1] > 12 else 1)
        return quantiles.normal(R, theta[:, 0, None, None], scale)

    data = torchflimo.simulate(model, [1.0, 1.0], 5, **NORMAL)
    options = NORMAL | QUICK | {"summary": summaries.moments}
    with pytest.warns(UserWarning, match="results differ.* number of rows or simulations"):
        fit = batch_infer(model, data, **options)
    assert fit.estimate.equal(batch_infer(model, data, compile=False, **options).estimate)


def looked_up(counts):
    return torch.arange(14.0, dtype=counts.dtype)[counts.long()].mean(-1)


def binned(counts):
    bins = counts.new_zeros(*counts.shape[:-1], 14)
    return (
        bins.scatter_add(-1, counts.long(), torch.ones_like(counts)) @ torch.arange(14.0).double()
    )


@pytest.mark.parametrize(("summary", "error"), [(looked_up, IndexError), (binned, RuntimeError)])
def test_an_index_past_the_end_raises_what_pytorch_raises(summary, error):
    def counts(theta, R):
        return quantiles.poisson(R, theta[:, :, None])

    data = [[8.0, 6, 9, 7, 10, 8, 5, 11]]
    options = {"bounds": {"rate": (0.1, 12.0)}, "n_draw": 8, "init": [1.5], "summary": summary}
    with pytest.raises(error, match="out of bounds"):
        batch_infer(counts, data, **options)


def test_a_convolution_stays_in_the_kernel():
    def reported(theta, R):
        ill = outbreak(theta, R)
        delays = ill.new_tensor([[[0.3, 0.5, 0.2]]])
        return functional.conv1d(ill.flatten(0, 1)[:, None], delays).view(*ill.shape[:2], -1)

    simulate_and_fit(reported, [0.3, 0.1], 1, thirds, **OUTBREAK)


def test_many_parameters_of_counts_stay_in_the_kernel():
    def rates(theta, R):
        return quantiles.poisson(R.unflatten(-1, (34, 6)), theta[:, None, :, None]).mean(-1)

    options = {"bounds": {"rate": ([0.1] * 34, 20.0)}, "n_draw": 34 * 6}
    data = torchflimo.simulate(rates, [6.0] * 34, **options)
    fit = batch_infer(rates, data, compile=True, refine=False, **options)
    assert (fit.method, fit.settings["obstacle"]) == ("secant", None)
    assert ((fit.estimate - data).abs() < fit.stderr).all()


@pytest.mark.parametrize("n", [30_000, 130_000])
def test_a_large_sample_stays_in_the_kernel(n):
    def weibull(theta, R):
        return quantiles.weibull(R, theta[:, :1, None], theta[:, 1:, None])

    options = {"bounds": {"scale": (0.01, 100.0), "shape": (0.2, 10.0)}, "n_draw": n}
    data = torchflimo.simulate(weibull, [3.0, 1.5], **options)
    options |= {"summary": lambda y: summaries.moments(y.log()), "n_sim": 10, "n_cov": 40}
    fit = batch_infer(weibull, data, compile=True, refine=False, **options)
    assert fit.settings["backend"] != "eager"
    assert_near(fit, [3.0, 1.5])
    # The information on the shape k is 1.645 n / k^2, and moments have 55% of it.
    assert float(fit.stderr[0, 1]) == pytest.approx(1.5 / (0.55 * 1.645 * n) ** 0.5, rel=0.45)


def test_a_large_table_stays_in_the_kernel():
    table = torch.from_numpy(np.random.default_rng(0).normal(size=100_000))

    def resampled(theta, R):
        return theta[:, :1, None] + theta[:, 1:, None] * table[(R * len(table)).long()]

    simulate_and_fit(resampled, [1.0, 2.0], 3, summaries.moments)
