"""The automatic choices, read from the plan without running a fit."""

import pytest
import torch
from toys import Lifetimes

import torchflimo
from torchflimo import quantiles
from torchflimo._api import plan_job
from torchflimo._planning import _probing


def shifted(theta, R):
    return theta[:, None] + quantiles.normal(R)


def counts(theta, R):
    return quantiles.poisson(R, theta[:, None])


def last_is_a_count(theta, R):
    return torch.cat([shifted(theta[:, :-1], R[..., :-1]), counts(theta[:, -1:], R[..., -1:])], -1)


def in_numpy(theta, R):
    return theta.numpy()[:, None] + R.numpy()


def plan(simulator, p, **options):
    options = {"bounds": {f"t{i}": (1.0, 20.0) for i in range(p)}, "n_draw": p, **options}
    return plan_job(simulator, torch.full((p,), 5.0), options, single=True).engine.plan


@pytest.mark.parametrize(
    ("simulator", "p", "options", "method", "rough"),
    [
        (shifted, 32, {}, "gauss-newton", False),
        (shifted, 33, {}, "gauss-newton", False),
        (shifted, 300, {}, "l-bfgs", False),
        (counts, 2, {}, "secant", True),
        (shifted, 2000, {}, "l-bfgs", False),
        (last_is_a_count, 2000, {}, "secant", True),
        (in_numpy, 2, {}, "secant", False),
        (shifted, 1, {"distance": "absolute"}, "brent", False),
        (shifted, 12, {"distance": "absolute"}, "nelder-mead", False),
        (shifted, 13, {"distance": "absolute"}, "l-bfgs", False),
        (counts, 13, {"distance": "absolute"}, "nelder-mead", True),
        (shifted, 2, {"penalty": lambda theta: theta.sum(-1)}, "gauss-newton", False),
        (shifted, 2, {"penalty": lambda theta: theta.detach().sum(-1)}, "nelder-mead", False),
        (shifted, 2, {"method": "newton"}, "newton", False),
        (shifted, 2, {"method": "secant"}, "secant", True),
    ],
)
def test_the_choice_of_solver(simulator, p, options, method, rough):
    chosen = plan(simulator, p, **options)
    assert (chosen.method, chosen.rough) == (method, rough)


@pytest.mark.parametrize(
    ("options", "n_sim"),
    [
        ({}, 8),
        ({"n_sim": 5}, 5),
        ({"summary": lambda y: y[..., :3]}, 50),
        ({"summary": lambda y: y}, 4 * (60 - 2)),
        ({"summary": lambda y: y, "distance": "euclidean"}, 50),
    ],
)
def test_a_models_n_sim_holds_only_for_its_own_summaries(options, n_sim):
    model = Lifetimes(60)
    model.defaults = {"n_sim": 8}
    assert plan_job(model, torch.ones(60), options, single=True).engine.plan.n_sim == n_sim


def test_a_posterior_probes_smoothness_once(monkeypatch):
    calls, probe = [], _probing.probe_smoothness
    monkeypatch.setattr(
        _probing, "probe_smoothness", lambda *a, **k: calls.append(1) or probe(*a, **k)
    )
    prior = torch.distributions.Normal(0.0, 100.0)
    torchflimo.sample(shifted, [1.0], 5, prior=prior, bounds={"t": (-9, 9)}, n_draw=1)
    assert len(calls) == 1
