"""Standard errors and the misfit test, against closed forms and the spread of many fits."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats
from toys import REAL, Lifetimes, Location, TwoGauges, close, with_means

import torchflimo
from torchflimo import batch_infer, infer, quantiles


@pytest.mark.parametrize(("n_sim", "stderr"), [(1, 0.1414), (10, 0.1049)])
def test_the_standard_error_of_a_normal_mean_counts_the_simulations(n_sim, stderr, device):
    fit = infer(Location(100), with_means(5, n=100)[0], n_sim=n_sim, device=device)
    close(fit.stderr, [stderr], rtol=1e-3)
    close(fit.simulation_stderr, [0.1 / n_sim**0.5], rtol=1e-3)
    close(fit.interval(0.9) - fit.estimate, [[-1.645 * stderr, 1.645 * stderr]], rtol=2e-3)


@pytest.mark.parametrize(
    ("distance", "variance"),
    [("optimal", 0.9), ("euclidean", 2.5), ("relative", (4**2 + 9) / 5**2)],
)
def test_the_sandwich_follows_the_weights(distance, variance):
    fit = infer(TwoGauges(), [1, 2], distance=distance, scheme="antithetic")
    close(fit.stderr, [variance**0.5], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"n_sim": 1},
        {"n_sim": 2, "scheme": "antithetic"},
        {"n_sim": 4, "scheme": "sobol"},
        {"n_sim": 3, "reduce": "median"},
        {"n_sim": 1, "n_restarts": 3},
        {"n_sim": 1, "n_restarts": 4},
    ],
    ids=str,
)
def test_standard_errors_match_the_spread_of_estimates(options):
    n = 3000
    fit = batch_infer(TwoGauges(), torchflimo.simulate(TwoGauges(), [1], n), **options)
    # The spread has a relative error of 1 / sqrt(2 n), and the simulated noise adds about 1%.
    close(fit.stderr.mean(), fit.estimate.std(), rtol=4 * math.hypot((2 * n) ** -0.5, 0.01))
    if "n_restarts" not in options:
        rejected = float((fit.misfit_pvalue < 0.05).double().mean())
        assert abs(rejected - 0.05) < 4 * (0.05 * 0.95 / n) ** 0.5


def test_the_absolute_distance_has_the_wider_error_of_a_median():
    fit = infer(Location(101), with_means(0, n=101)[0], summary=lambda y: y, distance="absolute")
    # The ratio to least squares comes from 128 resamples, which leave it an error of 5%.
    close(fit.stderr, [(math.pi / 2 / 101 * 1.02) ** 0.5], rtol=0.15)


def test_many_summaries_are_weighted_by_their_variances_alone():
    fit = infer(Location(400), with_means(0, n=400)[0], summary=lambda y: y)
    close(fit.stderr, [(1.02 / 400) ** 0.5], rtol=4 / 2000**0.5)
    assert fit.misfit_pvalue.isnan()


def test_the_misfit_statistic_is_the_closed_form():
    fit = infer(TwoGauges(), [0, 12], scheme="antithetic")
    close(fit.misfit, 12**2 / 10, rtol=1e-5)
    close(fit.misfit_pvalue, stats.chi2.sf(14.4, 1), rtol=1e-4)
    assert "Misfit (p < 0.001)" in str(fit)


def test_a_nonlinear_model_is_calibrated():
    n, model = 400, Lifetimes(100)
    data = torchflimo.simulate(model, [2, 1.5], n)
    fit = batch_infer(model, data, n_sim=16, n_cov=400, init=[1, 1])
    lower, upper = fit.interval().unbind(-1)
    truth = torch.tensor([2, 1.5])
    covered = ((lower <= truth) & (truth <= upper)).double().mean(0)
    assert ((covered - 0.95).abs() < 3.5 * (0.05 * 0.95 / n) ** 0.5).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("relation", [torch.add, torch.mul, lambda a, b: 0 * a + 0 * b + 1])
def test_confounded_parameters_are_reported_and_leave_the_others_alone(dtype, relation):
    def simulator(theta, R):
        a, b, spread = theta[:, :, None, None].unbind(1)
        return quantiles.normal(R, relation(a, b), spread)

    model = {"bounds": {"a": REAL, "b": REAL, "spread": (0, 9)}, "n_draw": 50, "dtype": dtype}
    data = torchflimo.simulate(simulator, [1, 2, 1], **model)[0]
    fit = infer(simulator, data, summary=lambda y: torchflimo.summaries.moments(y, 3), **model)
    assert fit.identified.tolist() == [False, False, True]
    assert fit.stderr[:2].isinf().all()
    close(fit.stderr[2], fit.estimate[2] / 10, rtol=0.1)
    assert "Not identified by these summaries: a, b." in str(fit)


def test_without_uncertainty_there_are_no_errors():
    fit = infer(Location(), with_means(1)[0], uncertainty=False)
    assert fit.estimate.isfinite().all()
    assert fit.stderr.isnan().all()
    assert fit.interval().isnan().all()


def test_the_table_holds_the_fit():
    fit = batch_infer(Lifetimes(), torchflimo.simulate(Lifetimes(), [2, 1.5], 3))
    frame = fit.to_frame(0.9)
    assert list(frame)[:6] == [
        "status",
        "loss",
        "scale",
        "scale_stderr",
        "scale_lower",
        "scale_upper",
    ]
    close(fit.interval(0.9)[:, 1, 1], frame.shape_upper.tolist())
    assert f"{float(fit.estimate[2, 1]):.4g}" in str(fit[2])
    with pytest.raises(ValueError, match="such as 0.95"):
        fit.interval(95)


@pytest.mark.parametrize(("observed", "rough"), [(3.0, True), (20.0, False)])
def test_nonlinearity_is_the_closed_form_and_is_remarked_on(observed, rough):
    def growth(theta, R):
        return theta[:, None].exp() + quantiles.normal(R)

    options = {"bounds": {"t": (-20, 20)}, "n_draw": 1, "scheme": "antithetic"}
    fit = torchflimo.infer(growth, [observed], refine=False, **options)
    reach = 1.96 / observed  # the slope at the estimate is the observed value
    close(fit.nonlinearity, [math.expm1(reach) / reach], rtol=1e-4)
    assert ("Rough intervals for t" in repr(fit)) == rough
    assert ("refine=True" in repr(fit)) == fit.doubtful == rough


def test_a_far_place_where_the_noise_has_shrunk_is_ruled_out():
    def growth(theta, R):
        return theta[:, None].exp() * (1 + 0.3 * quantiles.normal(R))

    options = {"bounds": {"t": (-20, 20)}, "n_draw": 1, "scheme": "antithetic"}
    fit = torchflimo.infer(growth, [1.0], refine=False, **options)
    # Far below, the summary lies this many of the standard deviations there from its mean. By
    # those at the estimate, the loss would rise by only 5.3.
    stderr = float(fit.stderr)
    close(fit.far_loss, (math.expm1(2 * 1.96 * stderr) / stderr) ** 2, rtol=1e-3)
    assert not fit.doubtful


def test_many_spare_summaries_do_not_make_a_nearly_linear_fit_rough():
    def readings(theta, R):
        return theta[:, None] + quantiles.normal(R)

    fit = torchflimo.infer(readings, [0.0] * 40, bounds={"t": (-9, 9)}, n_draw=40)
    for far_loss, rough in [(15.4, False), (8.0, True)]:  # the first is (2 * 1.96)^2
        assert replace(fit, far_loss=fit.misfit.new_tensor(far_loss)).doubtful == rough


def test_many_spare_summaries_get_more_simulations_unless_told():
    def n_sim(n_values, **options):
        data = with_means(1, n=n_values)[0]
        fit = torchflimo.infer(Location(n_values), data, summary=lambda y: y, **options)
        return fit.settings["n_sim"]

    assert (n_sim(5), n_sim(41), n_sim(120), n_sim(41, n_sim=7)) == (50, 160, 400, 7)


def test_a_staircase_gets_its_trend_for_a_slope_whatever_the_method():
    def counts(theta, R):
        return quantiles.poisson(R, theta[:, None])

    options = {"bounds": {"rate": (1, 1e7)}, "n_draw": 1, "init": [1e6], "method": "gauss-newton"}
    fit = torchflimo.infer(counts, [1e6], **options)
    # The pilot's 1000 simulations give a standard deviation to 2.2%.
    close(fit.stderr, [1e3 * 1.02**0.5], rtol=0.07)


def test_one_gross_misfit_in_a_large_batch_is_named():
    data = torchflimo.simulate(TwoGauges(), [0.0], 200)
    assert "Misfit" not in repr(batch_infer(TwoGauges(), data))
    data[17, 1] = 100
    assert "Misfit in 1 data set [index 17]" in repr(batch_infer(TwoGauges(), data))
