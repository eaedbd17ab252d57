import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import cbook
from scipy import stats
from torchflimo.simulators import GAndK
from toys import close, draws_differ_by

import torchflimo
from torchflimo import quantiles

TRUTH = torch.tensor([3, 1, 2, 0.5], dtype=torch.float64)
CRAMER_RAO = torch.tensor([0.0358, 0.0717, 0.0999, 0.0406])  # standard deviations at n = 1000


def test_the_simulator_is_the_quantile_function(device):
    R = torchflimo.draw_uniforms(1, 2, 50, device=device)
    close(GAndK(50)(TRUTH[None].to(device), R), quantiles.g_and_k(R, 3, 1, 2, 0.5), rtol=1e-12)


@pytest.mark.parametrize("statistics", ["order", "octiles"])
def test_the_shortcut_has_the_distribution_of_the_samples_summaries(statistics):
    model = GAndK(60, statistics)
    full, short = (
        each.summary(each(TRUTH[None], torchflimo.draw_uniforms(1, 4000, each.n_draw, seed=seed)))
        for seed, each in enumerate([model, model.shortcut()])
    )
    assert stats.ks_2samp(full[0], short[0]).pvalue.min() > 1e-4


def test_share_prices_are_fitted_as_by_maximum_likelihood():
    prices = cbook.get_sample_data("goog.npz")["price_data"]["adj_close"]
    fit = torchflimo.infer(GAndK(1046), np.diff(np.log(prices)))
    estimate, stderr = [6.6e-4, 0.01474, 0.055, 0.337], [5.7e-4, 0.00066, 0.041, 0.032]
    assert (abs(fit.estimate.numpy() - estimate) < 1.5 * np.array(stderr)).all()


def test_exchange_rates_are_fitted_as_by_maximum_likelihood(public_data):
    fit = torchflimo.infer(GAndK(1866), pd.read_csv(public_data / "gk/usd_cad.csv").log_return)
    estimate, stderr = [-8.5e-5, 1.665e-3, 0.020, 0.344], [4.7e-5, 5.8e-5, 0.032, 0.026]
    assert (abs(fit.estimate.numpy() - estimate) < 1.5 * np.array(stderr)).all()


def test_the_default_is_nearly_efficient_and_honest(device):
    n = 2000
    fit = torchflimo.batch_infer(
        GAndK(1000), torchflimo.simulate(GAndK(1000), TRUTH, n), device=device
    )
    # The target is a ratio of 1.15, which a variance from n values estimates to sqrt(2 / n).
    assert (fit.estimate.var(0).cpu() / CRAMER_RAO**2 < 1.15 * (1 + 2 * (2 / n) ** 0.5)).all()
    lower, upper = fit.interval().cpu().unbind(-1)
    covered = ((lower < TRUTH) & (upper > TRUTH)).double().mean(0)
    assert ((covered - 0.95).abs() < 0.02).all()
    assert 0.03 < (fit.misfit_pvalue < 0.05).double().mean() < 0.08


@pytest.mark.parametrize(("shift", "factor"), [(-1e6, 1.0), (0.0, 1e-8), (5e9, 1e8)])
@pytest.mark.parametrize("refine", [None, False])
def test_the_fit_follows_the_datas_location_and_scale(shift, factor, refine):
    data = torchflimo.simulate(GAndK(300), TRUTH)[0]
    plain, moved = (
        torchflimo.infer(GAndK(300), y, refine=refine) for y in (data, shift + factor * data)
    )
    units = TRUTH.new_tensor([factor, factor, 1, 1])
    restored = (moved.estimate - TRUTH.new_tensor([shift, 0, 0, 0])) / units
    atol, rtol = draws_differ_by(plain) or (0.01, 0.01)
    close((restored - plain.estimate) / plain.stderr, [0] * 4, atol=atol)
    close(moved.stderr / units, plain.stderr, rtol=rtol)


def test_a_sample_with_two_bumps_is_a_misfit():
    u = torchflimo.draw_uniforms(1, 2, 1000)[0]
    assert (
        torchflimo.infer(GAndK(1000), quantiles.normal(u[0]) + 4 * (u[1] < 0.3)).misfit_pvalue
        < 1e-6
    )


def test_missing_values_count_as_a_smaller_sample():
    data = torchflimo.simulate(GAndK(200, "octiles"), TRUTH, 1)[0]
    short = torchflimo.infer(GAndK(120, "octiles"), data[:120], n_sim=400, refine=False)
    data[120:] = torch.nan
    gappy = torchflimo.infer(GAndK(200, "octiles"), data, n_sim=400, refine=False)
    noise = 2**0.5 * short.simulation_stderr  # of the difference
    assert ((gappy.estimate - short.estimate).abs() < 4 * noise).all()
