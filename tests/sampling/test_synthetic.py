"""Draws from the synthetic likelihood, against exact posteriors and rejection ABC."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from experiments.trial import models, rejection
from sampling.distances import assert_follows, cdf_of
from scipy import stats
from storage.models import assert_same
from torchflimo.simulators import Ricker
from toys import Location, TwoGauges, close, with_means

import torchflimo
from torchflimo import Observed, Status, batch_sample, quantiles, sample

SYNTHETIC = "synthetic-likelihood"
may_be_skewed = pytest.mark.filterwarnings("ignore:For .* far from normal")


def curve(theta, R):
    t = theta[:, None]
    return torch.cat([0.15 * t, t**2], -1) + 0.1 * quantiles.normal(R)


def counts(theta, R):
    return quantiles.poisson(R, theta[:, None])


def coin(n, relax=False):
    def simulator(theta, R):
        return quantiles.bernoulli(R, theta[:, None], relax=relax).mean(-1, keepdim=True)

    return {"simulator": simulator, "bounds": {"p": (0.001, 0.999)}, "n_draw": n, "prior": {}}


def test_a_minor_mode_gets_its_own_mass(device):
    draws = sample(curve, [0.15, 1], 2000, prior={}, bounds={"t": (-3, 3)}, n_draw=2, device=device)
    exact = cdf_of(lambda t: np.exp(-((0.15 * t - 0.15) ** 2 + (t**2 - 1) ** 2) / 0.02), -3, 3)
    assert_follows(draws, exact)
    minor = draws.weights[draws.theta[:, 0] < 0]
    assert abs(minor.sum() - exact(0)) < 4 * minor.norm()
    assert draws.method == SYNTHETIC
    assert SYNTHETIC in str(draws)


def test_spare_summaries_and_infinite_bounds():
    assert_follows(sample(TwoGauges(), [0, 3], 4000, prior={}), stats.norm(0.3, 0.9**0.5).cdf)


def test_a_coin_has_its_beta_posterior():
    draws = sample(data=[0.1], n_samples=1000, **coin(1000))
    assert_follows(draws, stats.beta(101, 901).cdf)
    assert draws.settings["backend"] != "eager"


def test_vector_parameters_take_one_prior_by_name():
    options = {"bounds": {"w": ([-9, -9], [9, 9])}, "prior": {"w": stats.norm([0, 4], 1)}}
    draws = sample(lambda t, R: quantiles.normal(R, t[:, None]), [0, 0], 500, n_draw=2, **options)
    assert_follows(draws, stats.norm(2, 0.5**0.5).cdf, column=1)


def test_a_count_of_zero_has_a_posterior_and_a_warning():
    with pytest.warns(UserWarning, match="far from normal"):
        draws = sample(data=[0.0], n_samples=500, **coin(30))
    assert_follows(draws, cdf_of(lambda p: (1 - p) ** 30, 0.001, 0.999))
    assert "far from normal" in str(draws)


def test_a_relaxation_is_warned_of_only_if_it_shifts_the_mean():
    with pytest.warns(UserWarning, match="relaxed counts shift the mean"):
        sample(data=[0.1], n_samples=50, **coin(1000, relax=True))

    def large(theta, R):
        return quantiles.binomial(R, 1000, theta[:, None], relax=True)

    sample(large, [100.0], 50, prior={}, bounds={"p": (0.001, 0.999)}, n_draw=1)


@may_be_skewed
def test_ranks_of_the_truth_are_uniform_for_a_discrete_model():
    prior = stats.gamma(3, scale=2)
    truth = torch.from_numpy(prior.rvs((300, 1), random_state=0))
    model = {"bounds": {"rate": (0, math.inf)}, "n_draw": 4}
    data = torchflimo.simulate(counts, truth, **model)
    draws = batch_sample(counts, data, 100, prior=prior, summary=lambda y: y.mean(-1), **model)
    ranks = (draws.weights * (draws.theta[..., 0] < truth)).sum(1)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


def test_the_effective_size_is_the_true_one():
    draws = batch_sample(TwoGauges(), [[0, 3]] * 200, 100, prior={})
    errors = (draws.weights * draws.theta[..., 0]).sum(1) - 0.3
    chi_square = float((errors.square() * draws.ess / 0.9).sum())
    assert chi_square < stats.chi2(200).isf(1e-4)
    assert (
        chi_square > stats.chi2(200).ppf(1e-4) / 2
    )  # a wide proposal gains up to twofold on a mean


def test_a_prior_that_dominates_takes_over_for_its_data_set_alone(tmp_path):
    def run(**options):
        prior = stats.norm(2, 0.01)
        return batch_sample(Location(), with_means(2, math.nan, 1), 1000, prior=prior, **options)

    with pytest.warns(UserWarning, match="Every draw failed for 1 data set"):
        draws, again, read = run(checkpoint=tmp_path), run(chunk_size=700), run(checkpoint=tmp_path)
    assert draws.synthetic.tolist() == [True, False, True]
    assert draws.method == f"gauss-newton and {SYNTHETIC}"
    assert_follows(draws[2], stats.norm((2e4 + 3) / 10003, 10003**-0.5).cdf)
    assert draws.ess[2] > 500
    assert_same(again, draws)
    assert_same(read, draws)


def test_fewer_summaries_than_parameters_leave_a_ridge():
    def total(theta, R):
        return quantiles.normal(R, theta.sum(1)[:, None, None], 0.3)

    bounds = {"a": (-9, 9), "b": (-9, 9)}
    draws = sample(total, [1.0], 2000, prior=stats.norm(), bounds=bounds, n_draw=1)
    assert_follows(draws, stats.norm(1 / 2.09, (1 - 1 / 2.09) ** 0.5).cdf)


def test_many_discrete_summaries_are_combined():
    draws = sample(counts, [28, 32] * 40, 1000, prior={}, bounds={"rate": (1, 99)}, n_draw=80)
    assert_follows(draws, stats.gamma(2401, scale=1 / 80).cdf)


@pytest.mark.parametrize("conditioned", [True, False])
def test_given_divides_by_the_chance_of_the_event_and_a_failure_does_not(conditioned):
    def gauges(theta, R):
        y = quantiles.normal(R[..., :2], theta[:, None])
        seen = R[..., 2:] < torch.sigmoid(2 * theta[:, None])
        return torch.cat([y, seen], -1) if conditioned else y.where(seen, math.nan)

    options = {"prior": {}, "bounds": {"t": (-2, 2)}, "n_draw": 3, "summary": lambda y: y[..., :2]}
    if conditioned:
        draws = sample(gauges, [0, 0, 1], 2000, given=lambda y: y[..., 2] > 0, **options)
    else:
        draws = sample(gauges, [0, 0], 2000, **options)
    chance = (lambda t: 1) if conditioned else (lambda t: 1 / (1 + np.exp(-2 * t)))
    assert_follows(draws, cdf_of(lambda t: np.exp(-(t**2)) * chance(t), -2, 2))


def test_the_datas_own_covariance_sets_the_width():
    draws = sample(TwoGauges(), Observed([0.0, 3.0], [[4.0, 0], [0, 4.0]]), 2000, prior={})
    assert_follows(draws, stats.norm(1.5, 2**0.5).cdf)


def test_data_that_the_model_cannot_make_are_named():
    with pytest.warns(UserWarning, match="stay far from the observed"):
        sample(TwoGauges(), [0, 30], 100, prior={})


@may_be_skewed
@pytest.mark.parametrize(
    ("model", "options", "reference", "limit"),
    [
        (models.Queue(), {}, rejection.queue, 0.12),
        (models.MovingAverage(), {"constraint": models.invertible}, rejection.moving_average, 0.06),
    ],
)
def test_rejection_abc_is_matched(model, options, reference, limit, monkeypatch):
    monkeypatch.setattr(rejection, "_N_MAIN", 1_500_000)
    abc = reference(quick=False)
    draws = sample(model, abc.observed, 5000, prior={}, **options)
    assert rejection.largest_distance(draws.resample(50_000), abc.draws) < limit


@pytest.mark.filterwarnings("ignore:.*failed with")
@pytest.mark.parametrize("prior", [None, {}])
@pytest.mark.parametrize("lags", [(0, 1, 2), (1, 2)])
def test_no_draw_leaves_the_triangle(prior, lags):
    model = models.MovingAverage()
    data = torchflimo.simulate(model, [1.1, 0.15])[0]  # next to an edge
    options = {
        "constraint": models.invertible,
        "summary": lambda y: models.autocovariances(y, lags),
    }
    draws = sample(model, data, 300, prior=prior, **options)
    assert draws.ess > 50
    assert not (models.invertible(draws.theta) < 0).any()


@may_be_skewed
def test_draws_of_a_chaotic_model_are_as_wide_as_its_estimates():
    model, truth = Ricker(50), [math.exp(3.8), 0.3, 10.0]
    data = torchflimo.simulate(model, truth, 100)
    spread = torchflimo.batch_infer(model, data).estimate.log().std(0)
    draws = batch_sample(model, data[:4], 200)
    close(draws.weights, torch.full((4, 200), 1 / 200))
    assert (draws.ess < 200).all()  # some are repeats
    assert ((draws.theta.log().std(1).mean(0) / spread).log().abs() < math.log(1.6)).all()


def scrambling(theta, R):
    """The last bit of theta changes every simulation."""
    return quantiles.normal((R + 1e12 * theta[:, None, :1]).frac().clamp(1e-9), theta[:, None])


def test_chunks_workers_and_checkpoints_change_nothing(tmp_path):
    def run(data=((1, 2), (math.nan, 0), (3, 1)), prior=stats.norm(2, 2), **options):  # noqa: B008
        bounds = {"a": (0.1, 9), "b": (-9, 9)}
        with pytest.warns(UserWarning, match="invalid_data"):
            return batch_sample(
                scrambling, data, 60, prior=prior, bounds=bounds, n_draw=2, **options
            )

    whole = run()
    assert whole.method == SYNTHETIC
    assert_same(run(chunk_size=50, checkpoint=tmp_path), whole)
    for chunk in sorted(tmp_path.glob("chunk-*"))[1:3]:
        chunk.unlink()
    with ThreadPoolExecutor(2) as pool:
        assert_same(run(checkpoint=tmp_path, executor=pool), whole)
    close(run(data=((5, 5), (math.nan, 0), (3, 1))).theta[2], whole.theta[2])
    with pytest.raises(ValueError, match="prior"):
        batch_sample(
            scrambling,
            ((1, 2), (math.nan, 0), (3, 1)),
            60,
            prior=stats.norm(2, 3),
            bounds=whole.bounds,
            n_draw=2,
            checkpoint=tmp_path,
        )
    whole.save(tmp_path / "draws")
    assert_same(torchflimo.load(tmp_path / "draws"), whole)


def test_a_process_gets_the_prior_and_the_constraint():
    data = torchflimo.simulate(models.MovingAverage(), [0.6, 0.2], 2)
    options = {"prior": [stats.norm(), None], "constraint": models.invertible}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = batch_sample(models.MovingAverage(), data, 50, executor=pool, **options)
    assert_same(remote, batch_sample(models.MovingAverage(), data, 50, **options))


def test_the_time_limit_and_progress(capsys):
    with pytest.warns(UserWarning, match="time_limit"):
        draws = sample(TwoGauges(), [0, 3], 50, prior={}, time_limit=0, progress=True)
    assert (draws.status == Status.TIME_LIMIT).all()
    assert "50/50" in capsys.readouterr().err
