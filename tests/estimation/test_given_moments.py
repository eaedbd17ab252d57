"""Fits to published moments, against the analytic generalised method of moments."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from toys import TwoGauges, close

import torchflimo
from torchflimo import Observed, batch_infer, infer, quantiles

LAGS, LENGTH, N_SIM = np.arange(4), 100, 2000
MOMENTS = np.array([1.60, 0.93, 0.66, 0.30])
# Not the model's own covariance: it is smaller, and otherwise correlated.
COVARIANCE = 0.01 * 0.7 ** abs(LAGS[:, None] - LAGS)


class Autoregression(torchflimo.Simulator):
    """It starts from its stationary law, so the mean summaries are the autocovariances."""

    def __init__(self):
        super().__init__()
        self.bounds, self.n_draw = {"rho": (-0.95, 0.95), "sigma": (0.1, 5)}, LENGTH

    def forward(self, theta, R):
        rho, sigma = theta[:, :, None].unbind(1)
        z = sigma[..., None] * quantiles.normal(R)
        start = z[..., 0] / (1 - rho**2).sqrt()
        return torchflimo.run_steps(
            lambda y, z, rho: rho * y + z, start, z[..., 1:], rho, keep=range(LENGTH)
        )

    def summary(self, y):
        return torch.stack([(y[..., k:] * y[..., : LENGTH - k]).mean(-1) for k in range(4)], -1)


def analytic(weights):
    """The estimate, its standard errors by the sandwich, and the least loss."""
    root = np.linalg.cholesky(weights).T
    found = optimize.least_squares(
        lambda x: root @ (x[1] ** 2 * x[0] ** LAGS / (1 - x[0] ** 2) - MOMENTS), [0.5, 1]
    )
    influence = np.linalg.pinv(found.jac) @ root
    return found.x, np.diag(influence @ COVARIANCE @ influence.T) ** 0.5, 2 * found.cost


@pytest.mark.parametrize("weights", [None, np.eye(4) + 0.5, np.diag([1.0, 4, 9, 16])], ids=str)
def test_estimates_errors_and_the_j_test_are_the_analytic_ones(weights):
    estimate, stderr, _ = analytic(np.linalg.inv(COVARIANCE) if weights is None else weights)
    observed = Observed(MOMENTS, COVARIANCE)
    fit = infer(Autoregression(), observed, distance=weights, n_sim=N_SIM)
    assert (abs(fit.estimate.numpy() - estimate) < 4 * fit.simulation_stderr.numpy()).all()
    # Simulated slopes are off by about 1%.
    close((fit.stderr**2 - fit.simulation_stderr**2).sqrt(), stderr, rtol=0.04)
    # The simulations' error in each whitened moment is about 0.05.
    statistic = analytic(np.linalg.inv(COVARIANCE))[2]
    close(fit.misfit.sqrt(), statistic**0.5, atol=0.2)
    close(fit.misfit_pvalue, stats.chi2.sf(float(fit.misfit), 2))


def test_the_simulations_own_error_counts_in_the_standard_error_and_the_test():
    n, covariance = 2000, torch.tensor([[0.04, 0.01], [0.01, 0.02]], dtype=torch.float64)
    noise = quantiles.normal(torchflimo.draw_uniforms(1, n, 2, seed=9)[0])
    observed = Observed(1 + noise @ torch.linalg.cholesky(covariance).T, covariance)
    fit = batch_infer(TwoGauges(), observed)
    close(fit.stderr.mean(), fit.estimate.std(), rtol=4 / (2 * n) ** 0.5)
    rejected = float((fit.misfit_pvalue < 0.05).double().mean())
    assert abs(rejected - 0.05) < 4 * (0.05 * 0.95 / n) ** 0.5


def test_a_weight_matrix_gets_the_sandwich_with_the_models_covariance():
    weights = np.array([[2.0, 1.0], [1.0, 1.0]])
    fit = infer(TwoGauges(), [1, 2], distance=weights, scheme="antithetic")
    influence = weights.sum(0) / weights.sum()
    close(fit.estimate, [influence @ [1, 2]], rtol=1e-6)
    close(fit.stderr, [(influence**2 @ [1, 9]) ** 0.5], rtol=1e-5)


def test_a_linear_model_without_noise_is_not_refined():
    def constant(theta, R):
        return theta[:, None].expand_as(R)

    fit = infer(constant, Observed([5.0], [[0.25]]), bounds={"mu": (0, 10)}, n_draw=1)
    close(fit.interval(), [stats.norm.interval(0.95, 5, 0.5)], rtol=1e-6)
