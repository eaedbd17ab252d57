"""`given`, `constraint`, `refine`, `Observed` and a weight matrix: their meaning and checks."""

import math

import numpy as np
import pytest
import torch
from inputs.models import Gauss, means, samples
from scipy import stats
from toys import TwoGauges, close

import torchflimo
from torchflimo import Observed, Status, batch_infer, diagnostics, infer, plot, quantiles, simulate
from torchflimo._landscape import Space

ONE = {"bounds": {"mu": (-3, 9)}, "n_draw": 1}


def unit_normal(theta, R):
    return theta[:, None] + quantiles.normal(R)


def significant(y):
    return y[..., 0] > 2


@pytest.mark.parametrize("compile_", [None, False])
def test_given_gives_the_estimate_of_a_truncated_normal(compile_):
    mean, variance = stats.truncnorm(2 - 1.5, math.inf, loc=1.5).stats()
    n_sim = 20_000
    options = {"n_sim": n_sim, "compile": compile_, "refine": False, **ONE}
    fit = infer(unit_normal, [float(mean)], given=significant, **options)
    # In an exponential family the mean's slope is the variance.
    error = 1 / math.sqrt(variance * n_sim * stats.norm.sf(0.5))
    assert float(fit.estimate) == pytest.approx(1.5, abs=4 * error)
    assert (fit.settings["backend"] == "eager") == (compile_ is False)


def test_simulated_data_and_predictive_checks_meet_given():
    data = simulate(unit_normal, [1.5], 2000, given=significant, **ONE)[:, 0]
    assert stats.kstest(data, stats.truncnorm(0.5, math.inf, loc=1.5).cdf).pvalue > 0.001
    assert data[:9].equal(simulate(unit_normal, [1.5], 9, given=significant, **ONE)[:, 0])
    fit = infer(unit_normal, [2.8], given=significant, **ONE)
    check = diagnostics.predictive_check(fit, {"y": lambda y: y}, n_replicates=200, level=0.999)
    assert check.lower["y"] > 2
    assert check.n_replicates["y"] == 200
    with pytest.raises(ValueError, match="given held for none"):
        simulate(unit_normal, [-3.0], given=lambda y: y[..., 0] > 8, **ONE)


def test_data_for_which_given_fails_are_refused():
    with pytest.raises(ValueError, match="given does not hold for the observed data"):
        infer(unit_normal, [1.0], given=significant, **ONE)
    with pytest.warns(UserWarning, match="invalid_data") as seen:
        fit = batch_infer(unit_normal, [[4.0], [1.0]], given=significant, **ONE)
    assert "given does not hold for 1 of the data sets [1]" in str(seen[0].message)
    assert fit.status[:, 0].tolist() == [Status.CONVERGED, Status.INVALID_DATA]


def test_a_models_defaults_may_hold_the_new_keywords():
    def model(theta, R):
        return unit_normal(theta, R)

    keywords = {"given": significant, "constraint": lambda t: t[:, 0] - 1, "refine": False}
    right = infer(model, [3.0], **keywords, **ONE)
    model.defaults = keywords
    fit = infer(model, [3.0], **ONE)
    assert fit.estimate.equal(right.estimate)
    assert fit.settings == right.settings


def test_refine_is_the_default_for_point_fits():
    data = samples(1)
    assert infer(Gauss(), data[0]).settings["refine"] is True
    assert batch_infer(Gauss(), data).settings["refine"] is True
    assert torchflimo.sample(Gauss(), data[0], 4).settings["refine"] is False
    with pytest.raises(ValueError, match="refine is for point fits"):
        torchflimo.sample(Gauss(), data[0], 4, refine=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": True}, "given must be a function"),
        ({"given": lambda y: y > 0}, r"must return bool \("),
        ({"given": lambda y: y.sum(-1)}, "Reduce over the last axes and compare"),
        ({"refine": "yes"}, "True or False"),
        ({"constraint": [0, 1]}, "constraint must be a function"),
        ({"constraint": lambda t: t[:, 0] < 1}, "must return numbers"),
        ({"constraint": lambda t: t.sum()}, "must return numbers"),
        ({"constraint": lambda t: t[:, 0] - 21}, "No parameters inside the bounds satisfy"),
        ({"constraint": lambda t: (-t[:, 1]).log()}, "No parameters inside the bounds satisfy"),
        ({"constraint": lambda t: t[:, 0], "init": [-1, 1]}, "init gives m = -1, s = 1, where"),
        ({"distance": [1.0, 2.0]}, "numpy.diag"),
        ({"distance": np.eye(3)}, "there are 2 summaries"),
        ({"distance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"distance": [[1, 2], [2, 1]]}, "not positive"),
        ({"distance": [[1, 0], [0, math.nan]]}, "NaN"),
    ],
)
def test_bad_keywords_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        infer(Gauss(), samples(1)[0], **options)


SLIVERS = {
    "ten ordered means": (10, (-100, 100), lambda t: t.diff()),
    "twelve proportions": (12, (0, 1), lambda t: 1 - t.sum(1)),
    "a far disc": (2, (-math.inf, math.inf), lambda t: 1 - (t - 300).square().sum(1)),
    "a ring": (2, (-2, 2), lambda t: 0.05 - (t.norm(dim=1) - 1).abs()),
}


@pytest.mark.parametrize("name", SLIVERS)
def test_a_small_feasible_set_is_found(name, device):
    p, ends, constraint = SLIVERS[name]
    space = Space({f"x{j}": ends for j in range(p)}, device, torch.float64, constraint)
    assert (constraint(space.interior[None]) > 0).all()
    points = space.quantile(torchflimo.draw_uniforms(1, 50, p, device=device)[0])
    pulled = space.pull_inside(points)
    assert (constraint(pulled) >= 0).all()
    assert pulled[space.feasible(points)].equal(points[space.feasible(points)])


def test_observed_summaries_give_the_fit_of_the_data_behind_them():
    data = samples(3)
    right = batch_infer(Gauss(), data)
    fit = batch_infer(Gauss(), Observed(Gauss().summary(data)), chunk_size=2)
    close(fit.estimate, right.estimate)
    close(fit.covariance, right.covariance)
    assert diagnostics.misfit(fit).equals(diagnostics.misfit(right))
    assert plot.fit(fit[0]).get_xlabel() == "summary"
    for needs_data in (diagnostics.jackknife, diagnostics.predictive_check):
        with pytest.raises(ValueError, match="made from Observed"):
            needs_data(fit)


def test_a_published_standard_error_becomes_the_fits():
    fit = infer(means, Observed([5.0], [[0.25]]), **ONE)
    assert float(fit.stderr) == pytest.approx(0.5, rel=0.011)  # simulation error adds 1% at most


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (Observed([1.0, 2.0, 3.0]), "holds 3 summaries, but those of Gauss are 2"),
        (Observed([[1.0, 2.0]] * 2), "infer and sample take"),
        (Observed([1.0, math.nan]), "holds NaN"),
        (Observed([1.0, 2.0], [0.1, 0.1]), "numpy.diag"),
        (Observed([1.0, 2.0], [[1, 1], [1, 1]]), "singular"),
        (Observed([1.0, 2.0], [[1, 0], [0, -1]]), "not positive definite"),
    ],
)
def test_bad_observed_summaries_are_refused(observed, message):
    with pytest.raises(ValueError, match=message):
        infer(Gauss(), observed)


@pytest.mark.parametrize(
    "W", [[[2, 0.5], [0.5, 1]], [[4, 0], [0, 1]], [[1, 0], [0, 0]], [[1, 2], [2, 4]]], ids=str
)
def test_a_weight_matrix_gives_generalised_least_squares(W):
    W, y, slope = np.array(W, dtype=float), np.array([1.0, 5.0]), np.ones(2)
    fit = infer(TwoGauges(), y, distance=W, R=torch.full((1, 1, 2), 0.5), uncertainty=False)
    estimate = slope @ W @ y / (slope @ W @ slope)
    close(fit.estimate, [estimate])
    close(fit.loss, [(y - estimate) @ W @ (y - estimate)])


def test_diagnostics_and_plots_judge_by_the_published_covariance():
    observed = Observed([1.0, 4.0], [[0.25, 0.1], [0.1, 0.2]])
    options = {"R": torch.full((1, 1, 2), 0.5), "refine": False}
    fit = infer(TwoGauges(), observed, **options)
    j_statistic = 3**2 / (0.25 + 0.2 - 2 * 0.1)  # of the difference, which the model puts at 0
    close(fit.loss, [j_statistic], rtol=1e-6)
    # The pilot matches the mean of a linear model's simulations, up to a clamp on their tails.
    assert diagnostics.misfit(fit).residual[1] == pytest.approx(j_statistic**0.5, rel=1e-3)
    fixed = infer(TwoGauges(), observed, bounds={"t": (0, 0)}, **options)
    table = diagnostics.compare({"free": fit, "fixed": fixed})
    assert table.loss["free"] == pytest.approx(j_statistic, rel=1e-6)
    assert np.nanmin(plot.landscape(fit).lines[0].get_ydata()) == pytest.approx(j_statistic)


@pytest.mark.parametrize("compile_", [None, False])
def test_proportions_and_what_is_left_of_them_keep_their_constraint(compile_):
    def left(theta):
        return 1 - theta.sum(1)

    def undefined_outside(theta, R):
        return means(theta, R).where(left(theta)[:, None, None] >= 0, math.nan)

    options = {"bounds": {"w": ([0.0] * 3, 1)}, "n_draw": 3, "compile": compile_, "refine": False}
    options |= {"R": torch.full((1, 1, 3), 0.5), "distance": "euclidean"}
    fit = infer(undefined_outside, [0.5, 0.4, 0.3], constraint=left, **options)
    close(fit.estimate, np.array([0.5, 0.4, 0.3]) - 0.2 / 3, atol=1e-6)
    assert fit.on_constraint
    assert (fit.settings["backend"] == "eager") == (compile_ is False)
    lower, upper = fit.transform(rest=lambda p: 1 - p["w"].sum(-1)).interval()[0]
    assert -1e-12 < lower < 1e-6
    assert float(upper) == pytest.approx(1.96 * float(fit.covariance.sum().sqrt()), rel=1e-3)
