import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from inputs.models import Gauss, samples
from scipy import optimize, stats
from toys import REAL, close

import torchflimo
from torchflimo import Draws, Fit, Status, batch_infer, diagnostics, infer, plot

Z = stats.norm.ppf(0.975)
COVARIANCE = [[0.09, 0.03], [0.03, 0.04]]


def known(estimate, covariance=COVARIANCE, bounds=(REAL, REAL), **fields):
    """A fit of one data set with exactly these numbers."""
    estimate = torch.tensor(estimate, dtype=torch.float64)
    return Fit(
        names=("a", "b"),
        bounds=dict(zip("ab", bounds, strict=True)),
        estimate=estimate,
        theta=estimate[None],
        covariance=torch.tensor(covariance, dtype=torch.float64),
        loss=estimate.new_zeros(1),
        status=torch.tensor([Status.CONVERGED]),
        n_iter=torch.tensor([1]),
        method="gauss-newton",
        settings={},
        **fields,
    )


def ratio(p):
    return p["a"] / p["b"]


def test_linear_quantities_are_exact_at_any_level():
    fit = known([2.0, 1.0]).transform(gap=lambda p: p["a"] - p["b"], twice=lambda p: 2 * p["b"])
    assert fit.names == ("gap", "twice")
    close(fit.estimate, [1.0, 2.0])
    close(fit.covariance, [[0.07, -0.02], [-0.02, 0.16]])
    for level in (0.1, 0.87, 0.95, 1 - 1e-7):
        close(fit.interval(level)[0], stats.norm(1.0, 0.07**0.5).interval(level))


@pytest.mark.parametrize("function", [torch.exp, np.sqrt, lambda x: -((x + 1) ** 2)])
@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_a_monotone_function_maps_the_parameters_own_interval_bounds_included(function):
    fit = known([0.4, 0.1], bounds=((0, 5), (0, 5)))
    derived = fit.transform(f=lambda p: function(p["a"]))
    close(derived.interval()[0], function(fit.interval()[0]).sort().values)
    close(derived.interval(0.93)[0], function(fit.interval(0.93)[0]).sort().values, rtol=0.005)


@pytest.mark.parametrize("b", [1.0, 0.5, -0.8])
def test_a_ratio_gets_fiellers_interval(b):
    (vaa, vab), (_, vbb) = COVARIANCE
    roots = np.roots([b**2 - Z**2 * vbb, -2 * (2 * b - Z**2 * vab), 4 - Z**2 * vaa])
    derived = known([2.0, b]).transform(ratio=ratio)
    close(derived.interval()[0], np.sort(roots), rtol=1e-5)
    slopes = np.array([1 / b, -2 / b**2])
    close(derived.stderr, [math.sqrt(slopes @ COVARIANCE @ slopes)])


def test_a_denominator_that_may_be_zero_leaves_no_finite_interval():
    close(known([2.0, 0.2]).transform(ratio=ratio).interval()[0], [-math.inf, math.inf])


def test_at_a_bound_the_interval_reaches_as_far_as_the_other_parameters_allow():
    fit = known([2.0, 0.0], [[0.01, 0.0], [0.0, 1.0]], bounds=(REAL, (0, 9)))
    ends = fit.transform(total=lambda p: p["a"] + p["b"]).interval()[0]
    close(ends, [2 - Z * 0.1, 2 + Z * 1.01**0.5], rtol=1e-3)


@pytest.mark.parametrize("room", [0.05, 0.3])
def test_an_interval_stays_inside_the_constraint(room):
    data = samples(1)[0]
    limit = float(infer(Gauss(), data, refine=False).estimate.sum()) + room
    fit = infer(Gauss(), data, constraint=lambda t: limit - t.sum(1), refine=False)
    derived = fit.transform(total=lambda p: p["m"] + p["s"], f=lambda p: p["m"] * p["s"] ** 2)
    assert limit - 1e-4 < derived.interval()[0, 1] <= limit
    x, precision = fit.estimate.numpy(), fit.covariance.inverse().numpy()
    limits = [lambda y: Z**2 - (y - x) @ precision @ (y - x), lambda y: limit - y.sum()]
    constraints = [{"type": "ineq", "fun": each} for each in limits]
    best = optimize.minimize(lambda y: -y[0] * y[1] ** 2, x, constraints=constraints)
    reach = float(derived.interval()[1, 1] - derived.estimate[1])
    assert reach == pytest.approx(-best.fun - x[0] * x[1] ** 2, rel=1e-3)


def test_only_what_rests_on_an_unidentified_parameter_is_unidentified():
    fit = known([2.0, 1.0], [[0.09, math.nan], [math.nan, math.inf]])
    derived = fit.transform(square=lambda p: p["a"] ** 2, ratio=ratio)
    close(derived.stderr, [1.2, math.inf])
    close(derived.interval()[1], [-math.inf, math.inf])
    assert derived.identified.tolist() == [True, False]
    ridge = known([2.0, 1.0], [[100.0, -99.99], [-99.99, 100.0]], bounds=((0, 5), (0, 5)))
    derived = ridge.transform(a=lambda p: p["a"], total=lambda p: p["a"] + p["b"])
    assert derived.identified.tolist() == [False, True]


def test_a_refined_fit_maps_its_draws():
    draws = torchflimo.draw_uniforms(1, 512, 2)[0] + 1
    fit = known([1.5, 1.5], refined=torch.tensor(True), refined_theta=draws)
    derived, values = fit.transform(ratio=ratio), (draws[:, 0] / draws[:, 1]).numpy()
    close(derived.interval()[0], np.quantile(values, [0.025, 0.975], method="hazen"))
    close(derived.stderr, [values.std(ddof=1)])


def test_a_batch_prints_plots_and_saves_and_a_failed_row_harms_no_other(tmp_path, device):
    data = samples(5, device).index_fill(0, torch.tensor([1], device=device), math.nan)
    with pytest.warns(UserWarning, match="invalid_data"):
        fit = batch_infer(Gauss(), data, n_restarts=2, trace=True, refine=True)
    functions = {"cv": lambda p: p["s"] / p["m"], "both": lambda p: torch.stack([p["m"]] * 2, -1)}
    derived = fit.transform(**functions)
    assert type(derived) is Fit
    assert derived.names == ("cv", "both[0]", "both[1]")
    assert all(
        2 not in each.shape[2:] or name == "_profile" for name, each in derived._tensors().items()
    )
    assert derived.interval()[1].isnan().all()
    close(derived.interval()[3], fit[3].transform(**functions).interval())
    close(derived.interval()[:, 1], fit.interval()[:, 0])
    close(derived.simulation_stderr[:, 1], fit.simulation_stderr[:, 0])
    assert derived.doubtful.equal(fit.doubtful)
    derived.save(tmp_path / "derived")
    loaded = torchflimo.load(tmp_path / "derived")
    assert loaded.to_frame(0.9).equals(derived.to_frame(0.9))
    assert repr(loaded) == repr(derived)
    assert "cv" in repr(derived[0])
    assert plot.estimates(derived)[0].get_xlabel() == plot.trace(derived)[1].get_ylabel() == "cv"
    with pytest.raises(ValueError, match="derived quantities"):
        diagnostics.misfit(derived)


def test_a_fit_without_uncertainty_has_only_estimates():
    derived = replace(known([2.0, 4.0]), covariance=None).transform(ratio=ratio)
    close(derived.estimate, [0.5])
    assert derived.interval().isnan().all()


def test_draws_are_mapped_with_their_weights(tmp_path):
    draws = torchflimo.sample(Gauss(), samples(1)[0], 400, prior={})
    derived = draws.transform(variance=lambda p: p["s"] ** 2)
    assert type(derived) is Draws
    close(derived.interval()[0], draws.interval()[1] ** 2)
    derived.save(tmp_path / "derived")
    assert repr(torchflimo.load(tmp_path / "derived")) == repr(derived)
    assert plot.marginals(derived)[0].get_xlabel() == "variance"
    with pytest.warns(UserWarning, match="root is NaN"):
        draws.transform(root=lambda p: (p["m"] - 3).sqrt())


@pytest.mark.parametrize(
    ("functions", "error", "message"),
    [
        ({}, TypeError, "functions by name"),
        ({"f": 2.0}, TypeError, "functions by name"),
        ({"f": lambda p: p["c"]}, KeyError, "There is no parameter 'c'"),
        ({"f": lambda p: p["a"].sum()}, ValueError, "axis"),
        ({"f": lambda p: p["a"] / p["b"].mean()}, ValueError, "mixes rows"),
    ],
)
def test_bad_functions_are_refused(functions, error, message):
    with pytest.raises(error, match=message):
        known([2.0, 1.0]).transform(**functions)
