"""`units=True`, against closed forms and the estimates of exact likelihoods."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchflimo
from torchflimo import Status, diagnostics, quantiles

# Features that keep 95% of the information, and 3% of simulation noise, put an estimate 0.3
# standard errors from the exact one. This is three times that.
NEAR = 0.9


class Normal(torchflimo.Simulator):
    bounds = {"mean": (-10.0, 10.0), "std": (0.1, 9.0)}  # noqa: RUF012
    n_draw = 1

    def forward(self, theta, R):
        return quantiles.normal(R[..., 0], theta[:, :1], theta[:, 1:])


class Counts(torchflimo.Simulator):
    bounds = {"rate": (0.05, 4.0)}  # noqa: RUF012
    n_draw = 1

    def forward(self, theta, R):
        return quantiles.poisson(R, theta[..., None])


class Pair(torchflimo.Simulator):
    """Two standard normals about their means, with a correlation."""

    bounds = {"a": (-3.0, 3.0), "b": (-3.0, 3.0), "rho": (-0.9, 0.9)}  # noqa: RUF012
    n_draw = 2

    def forward(self, theta, R):
        (first, other), rho = quantiles.normal(R).unbind(-1), theta[:, 2:]
        return theta[:, None, :2] + torch.stack(
            [first, rho * first + (1 - rho**2).sqrt() * other], -1
        )


def fit(model, data, **options):
    return torchflimo.batch_infer(model, data, **{"units": True, "refine": False} | options)


def assert_near(result, exact):
    gaps = (result.estimate.cpu() - torch.as_tensor(np.array(exact))) / result.stderr.cpu()
    assert gaps.abs().max() < NEAR


def two_moments(y):
    return {"value": y, "square": y * y}


@pytest.fixture(scope="module")
def samples():
    random = np.random.default_rng(1)
    return [random.normal(1.0, 2.0, n) for n in (60, 500, 20_000)]


@pytest.mark.parametrize("options", [{}, {"summary": two_moments}, {"compile": False}])
def test_samples_of_any_size_get_the_likelihoods_estimate_and_error(samples, options):
    result = fit(Normal(), samples, **options)
    assert_near(result, [(y.mean(), y.std()) for y in samples])
    exact = [(y.std() / len(y) ** 0.5, y.std() / (2 * len(y)) ** 0.5) for y in samples]
    np.testing.assert_allclose(result.stderr.cpu(), exact, rtol=0.12)
    assert (result.simulation_stderr < 0.3 * result.stderr).all()


def test_the_result_says_what_ran(samples):
    settings = fit(Normal(), samples).settings
    assert (settings["units"], settings["structure"]) == (True, "independent units")
    assert (settings["obstacle"], settings["n_sim"]) == (None, 1024)


def test_the_reported_simulation_error_is_that_between_seeds(samples):
    options = {"summary": two_moments, "n_sim": 500, "scheme": "independent"}
    result = fit(Normal(), [samples[1]] * 100, **options)
    ratio = result.estimate.std(0) / result.simulation_stderr.mean(0)
    assert ((ratio - 1).abs() < 4 / math.sqrt(200)).all()
    # As many simulated units as observed ones double the variance.
    assert (result.simulation_stderr / result.stderr).square().mean() == pytest.approx(
        0.5, abs=0.05
    )


def test_counts_need_no_axis_of_length_one():
    counts = np.random.default_rng(2).poisson([[0.1], [2.5]], (2, 400))
    assert_near(fit(Counts(), counts), counts.mean(1, keepdims=True))


def test_given_truncates_each_unit():
    def given(y):
        return y[..., 0] > 0

    counts = torchflimo.simulate(Counts(), [1.0], n_units=400, given=given)
    assert counts.min() == 1
    mean = float(counts.mean())
    exact = optimize.brentq(lambda rate: rate / -math.expm1(-rate) - mean, 0.1, 4)
    assert_near(fit(Counts(), counts, given=given), [[exact]])
    with pytest.raises(ValueError, match="given does not hold"):
        torchflimo.infer(Counts(), counts[0] - 1, units=True, given=given)


def test_pairs_with_gaps_get_the_estimate_from_all_that_was_seen():
    y = torchflimo.simulate(Pair(), [0.5, -1.0, 0.8], n_units=600)[0].cpu().numpy()
    y[:300, 1] = y[500:, 0] = math.nan

    def loss(theta):
        both = stats.multivariate_normal(theta[:2], [[1, theta[2]], [theta[2], 1]])
        alone = np.append(y[:300, 0] - theta[0], y[500:, 1] - theta[1])
        return alone @ alone / 2 - both.logpdf(y[300:500]).sum()

    exact = optimize.minimize(loss, [0.5, -1.0, 0.8], bounds=list(Pair.bounds.values())).x
    assert_near(fit(Pair(), y[None]), [exact])


def test_a_comparison_does_not_turn_a_gap_into_false():
    y = torchflimo.simulate(Pair(), [0.5, 1.0, 0.0], n_units=400)[0].cpu().numpy()
    y[:100, 0] = y[100:, 1] = math.nan  # two conditions
    result = fit(Pair(), y[None], summary=lambda y: (y > 0).to(y), bounds={"rho": (0, 0)})
    shares, sizes = np.array([(y[100:, 0] > 0).mean(), (y[:100, 1] > 0).mean()]), [300, 100]
    exact = stats.norm.ppf(shares)
    errors = np.sqrt(shares * (1 - shares) / sizes) / stats.norm.pdf(exact)
    assert (abs(result.estimate[0, :2].cpu().numpy() - exact) < 0.3 * errors).all()
    np.testing.assert_allclose(result.stderr[0, :2].cpu(), errors, rtol=0.15)


def test_a_condition_without_trials_leaves_its_parameter_unknown():
    y = torchflimo.simulate(Pair(), [0.5, 1.0, 0.0], 2, n_units=200)
    y[0, :, 1] = math.nan
    result = fit(Pair(), y, bounds={"rho": (0, 0)})
    assert result.identified[:, :2].tolist() == [[True, False], [True, True]]
    assert abs(result.estimate[0, 0] - y[0, :, 0].mean()) < NEAR / math.sqrt(200)


def test_a_bad_sample_harms_no_other(samples):
    with pytest.warns(UserWarning, match="status"):
        result = fit(Normal(), [[], samples[0], [1.0, math.inf, 2.0]])
    assert result.status[:, 0].tolist() == [
        Status.INVALID_DATA,
        Status.CONVERGED,
        Status.INVALID_DATA,
    ]
    among_good = fit(Normal(), [samples[1], samples[0]])
    torch.testing.assert_close(result.estimate[1], among_good.estimate[1])


def test_a_wrong_model_fails_the_misfit_test():
    result = fit(Normal(), np.random.default_rng(3).exponential(size=(1, 500)))
    assert result.misfit_pvalue < 1e-6


def test_the_posterior_of_a_normal_mean_is_students(samples):
    y = samples[1]
    draws = torchflimo.sample(Normal(), y, 600, prior={}, units=True, summary=two_moments)
    exact = stats.t(len(y) - 2, y.mean(), y.std() / math.sqrt(len(y) - 2))
    levels = exact.cdf(draws.quantile([0.1, 0.5, 0.9]).cpu()[:, 0])
    assert levels == pytest.approx([0.1, 0.5, 0.9], abs=2 / math.sqrt(draws.ess))


def test_recovery_covers_with_default_settings():
    study = diagnostics.recovery(Counts(), [0.3], n_units=torch.arange(100) + 30)
    assert study.result.settings["units"]
    assert study.coverage() > 0.95 - 3 * math.sqrt(0.95 * 0.05 / 100)
    with pytest.raises(ValueError, match="n_units"):
        diagnostics.recovery(Counts(), [0.3], units=True)


def test_diagnostics_see_samples_of_the_observed_size(samples):
    result, y = fit(Normal(), samples[:2], summary=two_moments)[0], samples[0]
    check = diagnostics.predictive_check(result, lambda y: y.nanmean(-1), n_replicates=400)
    width = float((check.upper - check.lower).iloc[0])
    assert width == pytest.approx(2 * 1.96 * y.std() / math.sqrt(len(y)), rel=0.2)
    assert diagnostics.misfit(result).observed["value"] == pytest.approx(y.mean())
    alone = torchflimo.infer(Normal(), y, units=True, summary=two_moments)
    error = diagnostics.jackknife(alone).jackknife_stderr["mean"]
    assert error == pytest.approx(stats.sem(y), rel=0.02)


def test_models_of_the_same_units_can_be_compared(samples):
    boxes = {"free": {}, "wrong": {"mean": (0.0, 0.0)}}
    fits = {name: fit(Normal(), samples[1:2], bounds=box)[0] for name, box in boxes.items()}
    excess = diagnostics.compare(fits).excess
    assert excess["free"] == 0
    assert excess["wrong"] > 50  # the mean lies eleven standard errors from 0


def test_checkpoints_and_workers_change_nothing(samples, tmp_path):
    with ThreadPoolExecutor(2) as executor:
        first = fit(Normal(), samples, checkpoint=tmp_path, executor=executor, chunk_size=1)
    next(tmp_path.glob("chunk-*")).unlink()
    for other in (fit(Normal(), samples), fit(Normal(), samples, checkpoint=tmp_path)):
        torch.testing.assert_close(other.estimate, first.estimate)


def test_a_remark_names_units_where_whole_samples_are_simulated(samples):
    def whole(theta, R):
        return quantiles.normal(R, theta[..., None])

    def printed(summary):
        options = {"bounds": {"mean": (-9, 9)}, "n_draw": 2000, "uncertainty": False, "n_cov": 8}
        return repr(torchflimo.infer(whole, samples[2][:2000], summary=summary, **options))

    assert "units=True" in printed(lambda y: y.mean(-1))
    assert "units=True" not in printed(lambda y: y[..., :100].mean(-1))
    assert "units=True" not in repr(fit(Normal(), samples))


def test_simulated_samples_have_their_sizes_and_the_units_law():
    data = torchflimo.simulate(Normal(), [1.0, 2.0], n_units=[3, 2000])
    assert (~data.isnan()).sum(1).tolist() == [3, 2000]
    assert stats.kstest(data[1].cpu(), stats.norm(1, 2).cdf).pvalue > 1e-3
    for bad in (0, 2.5, True, [[2]]):
        with pytest.raises(ValueError, match="n_units must be"):
            torchflimo.simulate(Normal(), [1.0, 2.0], n_units=bad)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (torch.zeros(2, 9, 3), {}, "simulates units of shape"),
        (torch.zeros(9), {}, "pass one sample to infer"),
        (torchflimo.Observed([[1.0, 2.0]]), {}, "how many units"),
        (torch.zeros(2, 9), {"R": torch.full((1, 4, 1), 0.5)}, "Leave R out"),
        (torch.zeros(2, 9), {"reduce": "median"}, "Leave reduce out"),
        (torch.zeros(2, 9), {"n_sim": 20}, "counts simulated units"),
        (torch.zeros(2, 9), {"units": None}, "pass units=True"),
    ],
)
def test_mistakes_name_their_remedy(data, options, message):
    with pytest.raises(ValueError, match=message):
        fit(Normal(), data, **options)
