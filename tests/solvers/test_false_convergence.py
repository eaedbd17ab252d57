"""Kinks, edges and offsets, at which a fit must be right or say that it failed."""

import math

import pytest
import torch

import torchflimo
from torchflimo import quantiles

close = torch.testing.assert_close
# Antithetic pairs make the mean summary equal theta.
PLANE = {"n_draw": 2, "scheme": "antithetic", "bounds": {"a": (-1, 1), "b": (-1, 1)}}
paths = pytest.mark.parametrize("compile", [None, False])


def location(theta, R):
    return theta[:, None] + 0.1 * quantiles.normal(R)


@paths
@pytest.mark.parametrize("hinge", [lambda gap: 1e3 * gap, lambda gap: 1e8 * gap**2])
def test_a_hinge_gives_the_projection(hinge, compile):
    fit = torchflimo.infer(
        location,
        [0.8, 0.5],
        penalty=lambda theta: hinge((theta.sum(1) - 1).relu()),
        distance="euclidean",
        compile=compile,
        **PLANE,
    )
    assert fit.estimate.tolist() == pytest.approx([0.65, 0.35], abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "newton", "l-bfgs"])
def test_a_lasso_is_soft_thresholding(method):
    y = 0.6 * quantiles.uniform(torchflimo.draw_uniforms(1, 30, 2)[0], -1, 1)
    fit = torchflimo.batch_infer(
        location,
        y,
        penalty=lambda theta: 0.2 * theta.abs().sum(1),
        distance="euclidean",
        method=method,
        **PLANE,
    )
    close(fit.estimate, y.sign() * (y.abs() - 0.1).relu(), rtol=0, atol=2e-3)


@paths
@pytest.mark.filterwarnings("ignore:1 of 2 inferences failed")
@pytest.mark.parametrize("method", ["auto", "gauss-newton", "secant", "newton", "nelder-mead"])
def test_the_edge_of_a_nan_region_is_no_minimum(method, compile):
    def model(theta, R):
        return location(theta, R).where(theta.sum(1)[:, None, None] <= 1, math.nan)

    options = {"init": [0.1, 0.6], "distance": "euclidean", "n_starts": 1, **PLANE}
    data = [[0.9, 0.5], [0.5, 0.2]]  # beyond the edge, and clear of it
    beyond, clear = torchflimo.batch_infer(model, data, method=method, compile=compile, **options)
    assert not beyond.converged or beyond.estimate.tolist() == pytest.approx([0.7, 0.3], abs=1e-3)
    assert clear.estimate.tolist() == pytest.approx(data[1], abs=1e-3)


@paths
@pytest.mark.parametrize(
    "shape", [lambda lag: torch.exp(-0.02 * lag**2), lambda lag: (lag / 5).sin()]
)
def test_a_unix_time_is_fitted_as_a_small_one_is(shape, compile):
    def fit_from(origin):
        times = origin + torch.linspace(-20, 20, 30, dtype=torch.float64)

        def model(theta, R):
            return theta[:, 1:, None] * shape(times - theta[:, :1, None]) + 0.05 * quantiles.normal(
                R
            )

        options = {"bounds": {"t": (-math.inf, math.inf), "a": (0.1, 5)}, "n_draw": 30}
        y = torchflimo.simulate(model, [origin + 1.5, 1.0], **options)[0]
        return torchflimo.infer(
            model, y, init=[origin + 0.5, 0.8], n_starts=1, compile=compile, **options
        )

    late, early = fit_from(1.7e9), fit_from(0.0)
    assert late.method == early.method == "gauss-newton"
    close(late.estimate - torch.tensor([1.7e9, 0]).double(), early.estimate, rtol=0, atol=1e-3)
    close(late.stderr, early.stderr, rtol=1e-2, atol=0)


@pytest.mark.parametrize(("place", "p"), [(0, 9), (8, 9), (39, 40)])
def test_a_count_is_noticed_in_any_parameter(place, p):
    def model(theta, R):
        y = theta[:, None] + quantiles.normal(R)
        y[..., place] = quantiles.poisson(R[..., place], theta[:, place, None])
        return y

    bounds = {f"t{i}": (1, 200) for i in range(p)}
    fit = torchflimo.batch_infer(model, [[60.0] * p], bounds=bounds, n_draw=p, init=[55.0] * p)
    assert fit.method == "secant"
    # A thousand simulations give the spread to 2.2%, and fifty the trend to about as much.
    assert fit.stderr[0, place] == pytest.approx((60 * 1.02) ** 0.5, rel=0.1)


def test_failed_simulations_do_not_hide_a_staircase():
    def model(theta, R):
        return quantiles.poisson(R[..., :1], theta[:, None]).where(R[..., 1:] > 0.3, math.nan)

    assert torchflimo.infer(model, [20.0], bounds={"rate": (1, 99)}, n_draw=2).method == "secant"
