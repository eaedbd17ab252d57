"""Point estimates against closed forms, on inputs that trip comparable tools."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from toys import QUARTILES, REAL, Lifetimes, Location, TwoGauges, close, draws_differ_by, with_means

import torchflimo
from torchflimo import Status, batch_infer, infer, quantiles

METHODS = ["auto", "gauss-newton", "secant", "newton", "l-bfgs", "nelder-mead", "brent"]


@pytest.mark.parametrize("method", [*METHODS, "torchmin:bfgs"])
def test_location_is_the_mean_by_every_method(method, device):
    data = with_means(-7, 0, 31)
    fit = batch_infer(Location(), data, R=QUARTILES, method=method, device=device)
    close(fit.estimate[:, 0], [-7, 0, 31], atol=1e-4)
    assert fit.converged.all()
    assert fit.estimate.device.type == fit.status.device.type == device.type


@pytest.mark.parametrize("distance", ["optimal", "euclidean", "relative", "absolute", "own"])
@pytest.mark.parametrize("reduce", ["mean", "median"])
def test_each_distance_and_reduction_reaches_scipys_minimum(distance, reduce):
    R, data = torchflimo.draw_uniforms(1, 4, 2), np.array([1.0, 4.0])
    noise = stats.norm.ppf(R[0]) * [1, 3]
    gap = data - (noise.mean(0) if reduce == "mean" else np.median(noise, 0))
    losses = {
        "optimal": lambda t: ((t - gap) ** 2 / [1, 9]).sum(),
        "euclidean": lambda t: ((t - gap) ** 2).sum(),
        "relative": lambda t: (((t - gap) / data) ** 2).sum(),
        "absolute": lambda t: abs(t - gap).mean(),
        "own": lambda t: ((t - gap) ** 4).sum(),
    }
    best = optimize.minimize_scalar(lambda t: losses[distance](t) + 0.1 * t**2, tol=1e-12)
    fit = infer(
        TwoGauges(),
        data,
        R=R,
        reduce=reduce,
        distance=(lambda a, b: ((a - b) ** 4).sum(-1)) if distance == "own" else distance,
        penalty=lambda theta: 0.1 * theta[:, 0] ** 2,
    )
    close(fit.estimate, [best.x], atol=1e-4)
    close(fit.loss, [best.fun], atol=1e-5)


def test_a_row_that_gives_nan_harms_no_other():
    def simulator(theta, R, poison):
        return Location()(theta, R) + poison[:, None, None]

    options = {"bounds": {"mean": (-9, 9)}, "R": QUARTILES, "summary": Location().summary}
    with pytest.warns(UserWarning, match="1 of 3 inferences failed with non_finite") as caught:
        fit = batch_infer(
            simulator, with_means(1, 2, 3), context={"poison": [0, math.nan, 0]}, **options
        )
    assert len(caught) == 1
    close(fit.estimate[:, 0], [1, math.nan, 3])
    assert fit.status[:, 0].tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert fit.stderr.isfinite()[:, 0].tolist() == [True, False, True]


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_bad_data_get_a_status_of_their_own(bad):
    with pytest.warns(UserWarning, match="invalid_data"):
        fit = batch_infer(Location(), with_means(bad, 2), R=QUARTILES)
    close(fit.estimate[:, 0], [math.nan, 2])
    assert fit.to_frame().status.tolist() == ["invalid_data", "converged"]


def test_no_axis_is_mixed_up_when_all_have_one_length():
    R = torchflimo.draw_uniforms(9, 3, 3).view(3, 3, 3, 3)
    means = torch.tensor([0.0, 10, 20])[:, None]
    for given, offsets in ((R, R), (R[0], R[0].expand(3, 3, 3, 3))):
        fit = batch_infer(Location(), with_means(0, 10, 20), R=given)
        expected = means - quantiles.normal(offsets).mean((2, 3))
        close(fit.theta[..., 0], expected)
        close(fit.estimate[:, 0], expected.median(1).values)


def test_the_estimate_is_the_true_median_of_restarts_drawn_as_draw_uniforms_does():
    fit = infer(Location(), with_means(1)[0], n_restarts=4, n_sim=2, seed=5)
    expected = 1 - quantiles.normal(torchflimo.draw_uniforms(4, 2, 3, seed=5)).mean((1, 2))
    close(fit.theta[:, 0], expected)
    close(fit.estimate, [np.median(expected)])


def test_chunks_change_nothing_and_the_global_generator_is_left_alone(device):
    data = torchflimo.simulate(Lifetimes(), [2, 1.5], 10, device=device)
    state = torch.get_rng_state()
    options = {"n_restarts": 2, "n_sim": 5, "n_cov": 200, "seed": 3}
    whole, *others = [batch_infer(Lifetimes(), data, chunk_size=n, **options) for n in (10, 3, 1)]
    for other in others:
        close(other.theta, whole.theta, rtol=1e-6)
        close(other.stderr, whole.stderr, rtol=1e-6)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("constant", [7.0, 0.1, 0.0])
def test_a_constant_summary_is_named_and_harmless(constant):
    def summary(y):
        return torch.stack([y.mean(-1), torch.full_like(y[..., 0], constant)], -1)

    with pytest.warns(UserWarning, match=rf"Constant summary at index 1 \(always {constant:g}\)"):
        fit = batch_infer(Location(), with_means(1, 2), R=QUARTILES, summary=summary)
    close(fit.estimate[:, 0], [1, 2])
    close(fit.stderr[:, 0], [(2 / 3) ** 0.5] * 2, rtol=1e-6)


def test_redundant_summaries_change_nothing():
    def twice(y):
        return torch.cat([y, y.sum(-1, keepdim=True), y[..., :1]], -1)

    plain, redundant = (infer(TwoGauges(), [0, 3], summary=f) for f in (lambda y: y, twice))
    close(redundant.estimate, plain.estimate, atol=1e-5)
    close(redundant.stderr, plain.stderr, atol=1e-5)
    assert redundant.misfit_dof == plain.misfit_dof == 1


@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("refine", [None, False])
def test_estimates_and_errors_follow_the_scale_of_a_parameter_or_of_the_data(
    factor, bounded, refine
):
    def fit(unit, data_unit):
        def simulator(theta, R):
            return Lifetimes()(theta / theta.new_tensor([unit, 1]), R) * data_unit

        bounds = {"scale": (0.01 * unit, 100 * unit) if bounded else (0, math.inf)}
        return infer(
            simulator,
            data * data_unit,
            bounds=bounds | {"shape": (0.2, 20)},
            n_draw=60,
            summary=lambda y: torchflimo.summaries.moments(y, 3),
            refine=refine,
            n_cov=1000,  # so that the errors are simulated at the estimate, not just near it
        )

    data = torchflimo.simulate(Lifetimes(), [2, 1.5])[0]
    plain, units = fit(1, 1), torch.tensor([factor, 1], dtype=torch.float64)
    # Other starts give weights from other points, and so estimates a little apart.
    for scaled, unit in ((fit(factor, 1), units), (fit(1, factor), 1)):
        atol, rtol = draws_differ_by(plain) or (0.05, 0.02)
        close((scaled.estimate / unit - plain.estimate) / plain.stderr, [0, 0], atol=atol)
        close(scaled.stderr / unit, plain.stderr, rtol=rtol)


def test_equal_bounds_fix_a_parameter():
    data = torchflimo.simulate(Lifetimes(), [2, 1], 2)
    fit = batch_infer(Lifetimes(), data, bounds={"shape": (1, 1)}, summary=lambda y: y.mean(-1))
    assert (fit.estimate[:, 1] == 1).all()
    assert (fit.stderr[:, 1] == 0).all()
    assert (fit.status == Status.CONVERGED).all()
    close(fit.estimate[:, 0], data.mean(1), rtol=4 / (60 * 50) ** 0.5)
    fixed = infer(Location(bounds=(1, 1)), with_means(3)[0], R=QUARTILES, distance="euclidean")
    close(torch.cat([fixed.estimate, fixed.loss]), [1, 4])


def test_a_minimum_on_a_bound_says_so():
    fit = batch_infer(Location(bounds=(0, 2)), with_means(-1, 0.5, 3), R=QUARTILES)
    close(fit.estimate[:, 0], [0, 0.5, 2])
    assert fit.status[:, 0].tolist() == [Status.AT_BOUND, Status.CONVERGED, Status.AT_BOUND]
    assert "On a bound: mean in 2 data sets" in str(fit)
    assert fit.interval().min() == 0


def test_exact_discrete_draws_get_a_derivative_free_fit():
    def counts(theta, R):
        return quantiles.poisson(R, theta[:, None])

    model = {"bounds": {"rate": (0.01, 1000)}, "n_draw": 20}
    data = torchflimo.simulate(counts, [[0.5], [4], [300]], **model)
    fit = batch_infer(counts, data, summary=lambda y: y.mean(-1), init=[50], **model)
    assert fit.method == "secant"
    stderr = (data.mean(1) / 20).sqrt()
    assert ((fit.estimate[:, 0] - data.mean(1)).abs() < 4 * stderr / 50**0.5).all()
    close(fit.stderr[:, 0], stderr, rtol=0.2)
    with pytest.warns(UserWarning, match="flat|stalled"):
        batch_infer(
            counts, data[:1] * 0 + 1, method="gauss-newton", init=[1e-2], n_starts=1, **model
        )


@pytest.mark.cpu_only
def test_a_numpy_simulator_gets_a_derivative_free_fit():
    def simulator(theta, R):
        return theta.numpy()[:, None] + stats.norm.ppf(R.numpy())

    options = {"bounds": {"mean": (-50, 50)}, "R": QUARTILES, "summary": lambda y: y.mean(-1)}
    fit = batch_infer(simulator, with_means(1, 20), **options)
    assert fit.method == "secant"
    close(fit.estimate[:, 0], [1, 20], atol=1e-4)
    with pytest.raises(ValueError, match="needs gradients"):
        batch_infer(simulator, with_means(1), method="l-bfgs", **options)


def test_further_starts_go_only_to_rows_in_a_wrong_valley():
    def wavy(theta, R):
        return (theta + 3 * theta.sin())[:, None] + 1e-3 * R

    options = {"bounds": {"t": (-1, 10)}, "n_draw": 1, "init": [0.5], "distance": "euclidean"}
    data = [[2.0], [10.0]]
    once = batch_infer(wavy, data, n_starts=1, **options)
    again = batch_infer(wavy, data, n_starts=20, **options)
    assert once.loss[1] > 1
    assert (again.loss < 1e-12).all()
    assert again.n_iter[0] == once.n_iter[0]
    assert "no parameters that match" in str(once)


def test_a_loss_threshold_marks_outliers():
    with pytest.warns(UserWarning, match="outlier"):
        fit = batch_infer(TwoGauges(), [[0, 0], [0, 30]], loss_threshold=20)
    assert fit.status[:, 0].tolist() == [Status.CONVERGED, Status.OUTLIER]
    assert fit.estimate[1].isnan().all()
    assert fit.theta.isfinite().all()


@pytest.mark.parametrize(
    ("options", "status"), [({"max_iter": 0}, "max_iter"), ({"time_limit": 0}, "time_limit")]
)
def test_an_unfinished_row_gives_no_estimate(options, status):
    with pytest.warns(UserWarning, match=status):
        fit = batch_infer(Location(), with_means(1), init=[50], **options)
    assert fit.estimate.isnan().all()


def test_the_trace_runs_from_the_start_to_the_end():
    data = torchflimo.simulate(Lifetimes(), [2, 1.5], 3)
    fit = batch_infer(
        Lifetimes(), data, init=[9, 4], trace=True, distance="euclidean", chunk_size=2
    )
    for trace, theta, loss in zip(fit.trace[:, 0], fit.theta[:, 0], fit.loss[:, 0], strict=True):
        steps = trace[~trace[:, -1].isnan()]
        close(steps[0, :2], [9, 4])
        close(steps[-1], [*theta, loss])
        assert (steps[:, -1].diff() <= 0).all()


def test_context_and_hooks_reach_the_rows_they_belong_to():
    class Regression(torchflimo.Simulator):
        bounds, n_draw = {"slope": REAL}, 3

        def prepare(self, R):
            return (quantiles.normal(R),)

        def simulate(self, theta, noise, x):
            return (theta * x)[:, None] + noise[0]

        def derive(self, data, x):
            return {"norm": x.square().sum(-1)}

        def summary(self, y, x, norm):
            return (y * x[:, None]).sum(-1) / norm[:, None]

    x = torch.tensor([[1.0, 0, 1], [2, 2, 2], [5, -1, 5]]).double()
    data = x * torch.tensor([[3.0], [-2], [0.5]])
    fit = batch_infer(Regression(), data, context={"x": x}, R=QUARTILES, chunk_size=2)
    close(fit.estimate[:, 0], [3, -2, 0.5])
    close(fit.stderr[:, 0], (2 / x.square().sum(1)).sqrt(), rtol=1e-6)
    close(infer(Regression(), data[2], context={"x": x[2]}, R=QUARTILES).estimate, [0.5])
    close(Regression()(fit.estimate, QUARTILES.expand(3, 1, 3), x=x).mean(-1)[:, 0], data.mean(1))


@pytest.mark.parametrize(
    "convert", [torch.Tensor.tolist, torch.Tensor.numpy, pd.DataFrame, list, torch.Tensor.long]
)
def test_data_may_come_in_any_container(convert):
    fit = batch_infer(Location(), convert(with_means(1, 2)), R=QUARTILES)
    close(fit.estimate[:, 0], [1, 2])


def test_python_numbers_are_not_rounded_to_single_precision():
    close(infer(Location(), [0.1] * 3, R=QUARTILES).estimate, [0.1], rtol=1e-10, atol=0)


def test_a_subclass_with_its_own_summary_loses_the_shortcut():
    class ByMoments(torchflimo.simulators.GAndK):
        def summary(self, y):
            return torchflimo.summaries.quantiles(y, [0.1, 0.3, 0.5, 0.7, 0.9])

    fit = infer(ByMoments(50), torchflimo.simulate(ByMoments(50), [3, 1, 0.5, 0.5])[0])
    assert fit.misfit_dof == 1
