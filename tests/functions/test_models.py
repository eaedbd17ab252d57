"""Functions in the calls that take a simulator."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from benchmarks.ordinary_models import BATCHED, IMMIGRATION
from scipy import integrate

import torchflimo
from torchflimo import batch_infer, diagnostics, infer, model, simulate

POSITIVE = {"rate": (0.0, math.inf)}


def mean(y):
    return y.mean(-1)


@model(bounds=POSITIVE, summary=mean)
def waits(rate, rng):
    return rng.exponential(1 / rate, size=40)


@model(bounds={"rate": (1.0, 30.0)}, summary=None)
def arrivals(rate, rng):
    now, count = rng.exponential(1 / rate), 0
    while now < 1:
        now, count = now + rng.exponential(1 / rate), count + 1
    return count


@pytest.mark.parametrize("example", BATCHED, ids=lambda example: example.function.__name__)
def test_a_function_compiles_and_fits_as_its_module_does(example):
    function, module = example.as_function(example.summary), example.as_module(example.summary)
    data = simulate(function, example.truth, 2)
    torch.testing.assert_close(data, simulate(module, example.truth, 2))
    ours, theirs = (batch_infer(each, data, refine=False) for each in (function, module))
    assert (ours.settings["backend"], ours.settings["obstacle"]) == ("native", None)
    assert ((ours.estimate - theirs.estimate).abs() < 0.1 * theirs.stderr).all()
    assert ((ours.estimate - torch.tensor(example.truth)).abs() < 4.5 * ours.stderr).all()


def test_automatic_summaries_are_those_of_the_module():
    example = BATCHED[0]
    data = simulate(example.as_function(), example.truth)[0]
    ours, theirs = (infer(each, data) for each in (example.as_function(), example.as_module()))
    assert ours.settings["structure"] == theirs.settings["structure"]
    assert ((ours.estimate - theirs.estimate).abs() < 0.1 * theirs.stderr).all()


def test_a_function_of_one_unit():
    unit = model(lambda rate, rng: rng.exponential(1 / rate), POSITIVE)
    data = simulate(unit, [2.0], 3, n_units=[200, 300, 400])
    fit, exact = batch_infer(unit, data, units=True), 1 / data.nanmean(1)
    assert fit.settings["backend"] == "native"
    assert ((fit.estimate[:, 0] - exact).abs() < fit.stderr[:, 0]).all()


def test_three_paths_give_one_answer():
    data = simulate(waits, [3.0])[0]
    kernel, eager = (
        infer(waits, data, refine=False),
        infer(waits, data, refine=False, compile=False),
    )
    numbers = infer(waits._for_call(POSITIVE, {})._reference(), data, refine=False)
    assert [each.settings["backend"] for each in (kernel, eager)] == ["native", "eager"]
    for other in (eager, numbers):
        torch.testing.assert_close(other.estimate, kernel.estimate, rtol=1e-5, atol=0)
    assert abs(kernel.estimate - 1 / data.mean()) < 4.5 * kernel.stderr / math.sqrt(50)


def test_events_one_at_a_time_match_the_poisson_likelihood(capsys):
    fit = infer(arrivals, 12, refine=False, progress=True)
    assert fit.settings["backend"] == "python"
    assert "`while now < 1:`" in fit.settings["obstacle"]
    assert "a `for` loop" in fit.settings["obstacle"]
    assert "simulations, one at a time" in capsys.readouterr().err
    assert abs(fit.estimate - 12) < 4.5 * math.sqrt(12 / fit.settings["n_sim"])
    assert float(fit.stderr) == pytest.approx(math.sqrt(12), rel=0.3)


def test_a_stream_for_each_line_keeps_the_landscape_smooth():
    simulator = IMMIGRATION.as_function()
    theta = torch.tensor([[10.0, 0.5], [10.1, 0.5]], dtype=torch.float64)
    y = simulator(theta, torchflimo.draw_uniforms(1, 200, simulator.n_draw).expand(2, -1, -1))
    assert (y[0] - y[1]).var(0).sum() < 0.1 * 2 * y[0].var(0).sum()


def test_slow_rows_do_not_depend_on_chunks_threads_or_a_checkpoint(tmp_path):
    options = {"n_sim": 8, "n_cov": 16, "refine": False}
    fit = batch_infer(arrivals, [5, 9, 14], **options)
    with ThreadPoolExecutor(2) as pool:
        stored = batch_infer(
            arrivals, [5, 9, 14], **options, chunk_size=1, executor=pool, checkpoint=tmp_path
        )
    assert stored.estimate.equal(fit.estimate)
    assert batch_infer(arrivals, [5, 9, 14], **options, checkpoint=tmp_path).stderr.equal(
        fit.stderr
    )


@pytest.mark.cpu_only
def test_another_process_gives_the_same_answer():
    options = {"n_sim": 8, "n_cov": 16, "refine": False}
    simulator = IMMIGRATION.as_function(summary=lambda y: y[..., [0, -1]])
    data = simulate(simulator, IMMIGRATION.truth, 2)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        away = batch_infer(simulator, data, **options, executor=pool)
    assert away.estimate.equal(batch_infer(simulator, data, **options).estimate)


def test_a_decorated_function_pickles():
    assert simulate(pickle.loads(pickle.dumps(waits)), [2.0]).equal(simulate(waits, [2.0]))


def test_a_checkpoint_notices_a_changed_threshold(tmp_path):
    def with_threshold(limit):
        return model(lambda rate, rng: min(rng.normal(rate), limit), {"rate": (0, 1)}, summary=None)

    batch_infer(with_threshold(50), [0.5], checkpoint=tmp_path, refine=False)
    with pytest.raises(ValueError, match="the function"):
        batch_infer(with_threshold(60), [0.5], checkpoint=tmp_path, refine=False)


def test_context_by_name_and_a_vector_of_parameters():
    @model(bounds={"w": ([-math.inf] * 2, [math.inf] * 2)}, summary=None)
    def regression(w, x, rng, noise=0.01):
        return x @ w + rng.normal(0, noise, size=len(x))

    x = np.random.default_rng(0).normal(size=(3, 6, 2))
    data = simulate(regression, {"w": [1.0, -2.0]}, 3, context={"x": x})
    fit = batch_infer(regression, data, context={"x": x}, refine=False)
    exact = np.array([np.linalg.lstsq(a, b)[0] for a, b in zip(x, data.numpy(), strict=True)])
    assert fit.settings["backend"] == "native"
    assert (abs(fit.estimate.numpy() - exact) < fit.stderr.numpy()).all()
    with pytest.raises(ValueError, match="needs 'x'"):
        simulate(regression, [1.0, 1.0])
    with pytest.raises(ValueError, match="holds 'nosie'"):
        simulate(regression, [1.0, 1.0], context={"x": x[:1], "nosie": [1.0]})


@pytest.mark.parametrize(
    ("takes", "function"),
    [
        ("names", lambda b, a: [a, b]),
        ("vector", lambda theta: theta),
        ("dict", lambda theta: {"first": theta["a"], "second": theta["b"]}),
        ("batch", lambda theta: theta + 0 * torch.randn_like(theta)),
        ("batch", lambda theta: np.column_stack([theta[:, 0], theta[:, 1]])),
    ],
)
def test_the_ways_to_take_parameters(takes, function):
    simulator = model(function, {"a": (0, 1), "b": (-math.inf, 0)}, takes=takes)
    assert simulate(simulator, [[0.25, -3.0], [0.5, -1.0]]).tolist() == [[0.25, -3.0], [0.5, -1.0]]


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((lambda rate: rate,), {}, "needs the parameters' ranges"),
        ((lambda theta: theta, POSITIVE), {}, "takes='vector'"),
        ((lambda rate: rate, POSITIVE), {"takes": "list"}, "takes must be one of"),
        ((lambda rate: None, POSITIVE), {}, "must return real numbers"),
        ((lambda theta: theta.sum(), POSITIVE), {"takes": "batch"}, "one row for each"),
    ],
)
def test_mistakes_are_named(arguments, options, words):
    with pytest.raises(ValueError, match=words):
        simulate(model(*arguments, **options), [1.0])


def test_a_function_that_calls_scipys_solver():
    def decay(rate, rng):
        return rng.normal(integrate.odeint(lambda x, t: -rate * x, 1.0, [0, 1])[1], 0.01)

    fit = infer(model(decay, {"rate": (0.1, 3)}, summary=None), [0.5], n_cov=100, refine=False)
    assert "needs real numbers" in fit.settings["obstacle"]
    assert "odeint" in fit.settings["obstacle"]
    assert abs(fit.estimate - math.log(2)) < 4.5 * 0.02 / math.sqrt(fit.settings["n_sim"])


def test_a_network_in_single_precision_is_left_as_it_was():
    network = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh())
    simulator = model(lambda theta: network(theta) + 0.1 * torch.randn(3), POSITIVE, takes="batch")
    y = simulate(simulator, [2.0], 400)
    assert ((y.mean(0) - network(torch.tensor([2.0]))).abs() < 4.5 * 0.1 / 20).all()
    assert network[0].weight.dtype == torch.float32


def test_posteriors_diagnostics_and_training_take_a_function():
    data = simulate(waits, [3.0])[0]
    bounds = {"rate": (0.5, 10.0)}
    torchflimo.check_simulator(waits)
    draws = torchflimo.sample(waits, data, 400, bounds=bounds)
    assert abs(draws.quantile(0.5) - 1 / data.mean()) < 4.5 * 1.25 * 3 / math.sqrt(40 * 400) + 0.05
    assert diagnostics.predictive_check(infer(waits, data), n_replicates=50) is not None
    assert infer(waits, data, dtype=torch.float32).converged
    summary = torchflimo.learn_summary(waits, bounds=bounds, n_simulations=1000, patience=1)
    assert summary(data[None].float()).isfinite().all()


def test_a_population_of_data_sets_with_context():
    @model(bounds={"mu": (-10, 10)}, summary=mean)
    def measured(mu, rng, noise):
        return rng.normal(mu, noise, size=4)

    mu, context = np.random.default_rng(0).normal(2, 1, (40, 1)), {"noise": np.full(40, 0.2)}
    data = simulate(measured, mu, context=context)
    study = torchflimo.infer_population(measured, data, context=context)
    assert abs(study.estimate[0] - data.mean()) < 0.5 * study.stderr[0]
