"""Functions that a careless front end would turn into another model. Each is right or refused."""

import ctypes
import functools
import itertools
import math
import os
import random
import threading
import time
import types
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch
from scipy import stats

import torchflimo

BOUNDS = {"a": (0.5, 2.0)}
RARE, N = 0.02, 3000
OUTSIDE = np.random.default_rng(1)
TORCH_OUTSIDE = torch.Generator().manual_seed(1)
FROZEN = stats.uniform()
PIECEWISE = stats.rv_histogram(([1.0], [0.0, 1.0]), density=True, seed=5)
SOBOL = stats.qmc.LatinHypercube(1, seed=1)


def simulate(function, n=N, a=1.0):
    return torchflimo.simulate(torchflimo.model(function, BOUNDS), [a], n).numpy()


def obstacle(function):
    return torchflimo.model(function, BOUNDS)._for_call(BOUNDS, {})._form.obstacle


def generator_states():
    return (
        str(np.random.get_state()),
        random.getstate(),
        torch.get_rng_state().tolist(),
        TORCH_OUTSIDE.get_state().tolist(),
        *(each.bit_generator.state for each in (OUTSIDE, Shocks.rng, SOBOL.rng)),
        str(PIECEWISE.random_state.get_state()),
    )


class Shocks:
    rng = np.random.default_rng(2)

    def draw(self):
        return self.rng.random()


class RareShocks(Shocks):
    def draw(self):
        return super().draw()


@dataclass(slots=True)
class Agent:
    rng: np.random.Generator = field(default_factory=np.random.default_rng)


def imported_late():
    from numpy.random import rand

    return rand()


def from_a_closure(rng):
    return lambda: rng.random()


SHOCKS, AGENT, SETTINGS = RareShocks(), Agent(), types.SimpleNamespace(rng=random.Random(3))
HIDDEN = {
    "a class attribute": lambda: Shocks.rng.random(),
    "an inherited method": lambda: SHOCKS.draw(),
    "an object made inside": lambda: Agent().rng.random(),
    "a slot": lambda: AGENT.rng.random(),
    "a namespace": lambda: SETTINGS.rng.random(),
    "a module's generator": lambda: OUTSIDE.random(),
    "a bound method": functools.partial(OUTSIDE.uniform, 0),
    "a closure": from_a_closure(np.random.RandomState(4)),
    "a default argument": lambda rng=OUTSIDE: rng.random(),
    "a late import": imported_late,
    "no seed": lambda: np.random.default_rng().random(),
    "the system's": lambda: random.SystemRandom().random(),
    "SciPy's global": lambda: stats.uniform.rvs(),
    "a frozen law": lambda: FROZEN.rvs(),
    "a law with its own seed": lambda: PIECEWISE.rvs(),
    "PyTorch's": lambda: torch.rand((), generator=TORCH_OUTSIDE),
}


def assert_rate(events, rate):
    assert stats.binomtest(int(events.sum()), len(events), rate).pvalue > 1e-5


@pytest.mark.parametrize("name", HIDDEN)
def test_a_hidden_generator_that_seldom_matters_is_replaced(name):
    hidden, before = HIDDEN[name], generator_states()
    y = simulate(lambda a: a + 100 * (hidden() < RARE))
    assert_rate(y > 50, RARE)
    assert generator_states() == before


def test_a_kernel_keeps_the_rare_event():
    def function(a, rng):
        return a + 0.1 * rng.normal() + 100 * (Shocks.rng.random() < RARE)

    model = torchflimo.model(function, BOUNDS, summary=None)
    fit = torchflimo.infer(model, 1.0 + 100 * RARE, n_sim=200_000, uncertainty=False)
    assert fit.settings["backend"] == "native"
    assert abs(float(fit.estimate) - 1) < 4.5 * 100 * math.sqrt(RARE / 200_000)


def test_scipys_global_generator_in_a_rare_branch_is_replaced():
    def function(a, rng):
        return stats.skewnorm.rvs(a, loc=100) if rng.random() < RARE else 0.0

    before, y = generator_states(), simulate(function)
    assert stats.kstest(y[y != 0], stats.skewnorm(1, loc=100).cdf).pvalue > 1e-5
    assert np.array_equal(y, simulate(function))
    assert generator_states() == before


@functools.lru_cache(maxsize=0)
def behind_a_library():
    return np.random.rand()


@functools.lru_cache(maxsize=0)
def outside_behind_a_library():
    return OUTSIDE.random()


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize(
    "draw",
    [
        behind_a_library,
        outside_behind_a_library,
        SOBOL.random,
        lambda: torch.ones(1).random_(9),
        lambda: torch.ones(1).random_(9, generator=TORCH_OUTSIDE),
    ],
)
def test_a_generator_out_of_reach_is_refused_even_in_a_rare_branch(draw, threads):
    before, stop = generator_states(), threading.Event()
    if threads:
        threading.Thread(target=stop.wait).start()
    try:
        with pytest.raises(ValueError, match="draws from .* argument `rng`"):
            simulate(lambda a, rng: np.sum(np.asarray(draw())) if rng.random() < RARE else a)
    finally:
        stop.set()
    assert generator_states() == before


def test_another_threads_draws_are_neither_refused_nor_undone():
    drawn, lock = [], threading.Lock()

    def function(a, rng):
        if rng.random() < RARE and lock.acquire(blocking=False):  # once
            (other := threading.Thread(target=elsewhere)).start()
            other.join()
        return a

    elsewhere = functools.cache(lambda: drawn.append(random.random()))
    random.seed(0)
    stop = threading.Event()
    threading.Thread(target=stop.wait).start()
    try:
        simulate(function, 500)
    finally:
        stop.set()
    expected = random.Random(0)
    assert [*drawn, random.random()] == [expected.random(), expected.random()]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda a: a + (os.urandom(1)[0] < 2), "from the system"),
        (lambda a: a + (stats.Uniform(a=0, b=1).sample() < 1e-3), "from the system"),
        (lambda a: np.random.default_rng(int(time.time())).normal(a), "the clock"),
        (lambda a: a + time.perf_counter(), "gave different data"),
        (lambda a: np.random.seed(1) or np.random.normal(a), "Remove that line"),
        (lambda a: random.seed(1) or random.gauss(a, 1), "Remove that line"),
        (lambda a: torch.manual_seed(1) and a + torch.randn(()), "Remove that line"),
        (lambda a, rng: rng.normal(a, size=1 + rng.poisson(3)), "Return one shape"),
    ],
)
def test_what_cannot_be_supplied_is_refused(function, words):
    before = generator_states()
    with pytest.raises(ValueError, match=words):
        simulate(function, 10)
    assert generator_states() == before


CALLS, HISTORY, BUFFER, TENSOR, TICKS = 0, [], np.zeros(3), torch.zeros(3), itertools.count()


def counts_calls(a):
    global CALLS
    CALLS += 1
    return a + (CALLS > 1000)


def remembers(a, rng):
    if rng.random() < RARE:
        HISTORY.append(a)
    return a


def overwrites(a):
    BUFFER[:2] += a
    return a


def overwrites_a_tensor(a):
    TENSOR[0] = a
    return a


def sets_a_class_attribute(a):
    Shocks.last = a
    return a


def sets_an_attribute(a):
    SETTINGS.last = a
    return a


def keeps_a_default(a, seen={}):  # noqa: B006
    return seen.setdefault("first", a)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (counts_calls, "CALLS"),
        (remembers, "HISTORY"),
        (overwrites, "BUFFER"),
        (overwrites_a_tensor, "TENSOR"),
        (sets_a_class_attribute, "Shocks"),
        (sets_an_attribute, "SETTINGS"),
        (keeps_a_default, "default argument"),
        (lambda a: a + (next(TICKS) > 1000), "TICKS"),
    ],
)
def test_state_that_outlives_a_call_is_refused_and_left_alone(function, name):
    with pytest.raises(ValueError, match=f"changes .*{name}.*Create it inside"):
        simulate(function)
    assert (CALLS, HISTORY, keeps_a_default.__defaults__, repr(TICKS)) == (0, [], ({},), "count(0)")
    assert not any([*BUFFER, *TENSOR, hasattr(Shocks, "last"), hasattr(SETTINGS, "last")])


def test_a_module_of_the_users_is_copied_as_it_is_read():
    helpers = types.ModuleType("helpers")
    vars(helpers).update(rng=np.random.default_rng(0), START=torch.ones(3))

    def function(a):
        y = helpers.START.clone()
        y[0] = a + helpers.rng.normal()
        return y

    state = helpers.rng.bit_generator.state
    assert obstacle(function) is None
    assert stats.kstest(simulate(function)[:, 0] - 1, "norm").pvalue > 1e-5
    assert (helpers.rng.bit_generator.state, helpers.START.tolist()) == (state, [1, 1, 1])


def test_a_generator_seeded_inside_is_a_fixed_design():
    def function(a, rng):
        design = np.random.default_rng(7).normal(size=3)
        return np.append(a * design, rng.normal())

    y = simulate(function, 50)
    assert obstacle(function) is None
    np.testing.assert_allclose(y[:, :3], np.tile(np.random.default_rng(7).normal(size=3), (50, 1)))
    assert len(set(y[:, 3])) == 50


def test_an_array_like_counts_truncates():
    def function(a, rng):
        reported = np.zeros_like(counts := rng.poisson(5 * a, size=4))
        reported[:] = 0.5 * counts
        return [counts, reported]

    y = simulate(function, 100)
    assert obstacle(function) is None
    assert np.array_equal(y[:, 1], y[:, 0] // 2)


@pytest.mark.parametrize(
    "draw",
    [
        lambda x, rng: rng.normal(0, x),
        lambda x, rng: rng.exponential(x),
        lambda x, rng: rng.uniform(0, x),
        lambda x, rng: rng.poisson(x),
        lambda x, rng: rng.binomial(3, x),
        lambda x, rng: math.log(x) + rng.random(),
        lambda x, rng: stats.norm.rvs(0, x),
        lambda x, rng: torch.normal(0.0, x),
        lambda x, rng: torch.distributions.Normal(0.0, x).sample(),
    ],
)
@pytest.mark.parametrize("slow", [False, True])
def test_invalid_parameters_fail_the_whole_simulation(draw, slow):
    def function(a, rng):
        hidden = 1.0 * (draw(a - 1, rng) > 0)  # a NaN would not show through this
        return [hidden, a] if not slow or a > 0 else None

    assert (obstacle(function) is not None) == slow
    y = torchflimo.simulate(torchflimo.model(function, BOUNDS), [[1.5], [0.7]])
    assert y[0].isfinite().all()
    assert y[1].isnan().all()


def test_a_scale_that_is_always_negative_raises_as_in_numpy():
    with pytest.raises(ValueError, match="scale < 0"):
        simulate(lambda a, rng: rng.normal(0, -a))


def test_scipys_objects_do_not_keep_our_generator():
    def function(a, random_state):
        law = stats.skewnorm
        law.random_state = FROZEN.random_state = random_state
        return law.rvs(a) + FROZEN.rvs() + stats.norm.rvs(a, random_state=random_state)

    before = stats.skewnorm.random_state, stats.norm.random_state, FROZEN.random_state
    assert np.array_equal(simulate(function, 20), simulate(function, 20))
    assert (stats.skewnorm.random_state, stats.norm.random_state, FROZEN.random_state) == before


def test_a_write_inside_a_branch_is_not_rewritten():
    def function(a, rng):
        y = np.zeros(2)
        if rng.random() < 0.3:
            y[0] = a
        return y

    assert_rate(simulate(function)[:, 0] == 1, 0.3)
    line = function.__code__.co_firstlineno + 2
    assert f"{__file__}, line {line}: `if rng.random() < 0.3:`" in obstacle(function)
    assert "np.where" in obstacle(function)


def test_an_error_that_is_seldom_caught_gives_its_fallback():
    def function(a, rng):
        try:
            return math.log(rng.random() - RARE)
        except ValueError:
            return 100

    assert "`except ValueError:`" in obstacle(function)
    assert_rate(simulate(function) == 100, RARE)


def test_compiled_code_is_never_frozen_into_a_kernel():
    compiled = ctypes.CFUNCTYPE(ctypes.c_double)(lambda: 0.0)
    assert "compiled code" in obstacle(lambda a, rng: rng.normal(a) + compiled())


def test_a_helper_that_caches_its_draw_is_refused():
    effect = functools.cache(lambda rng: rng.normal())
    with pytest.raises(ValueError, match="keeps a state"):
        simulate(lambda a, rng: a + effect(rng))


def test_a_new_branch_that_seldom_matters_is_noticed_by_the_next_call():
    capped = False
    model = torchflimo.model(lambda a: 9.0 if capped and a > 1.99 else a, BOUNDS)
    assert torchflimo.simulate(model, [[1.0], [2.0]]).tolist() == [1.0, 2.0]
    capped = True
    assert torchflimo.simulate(model, [[1.0], [2.0]]).tolist() == [1.0, 9.0]


def test_code_that_tells_tensors_from_numbers_runs_on_numbers():
    def function(a, rng):
        return rng.normal(a) + (10 if isinstance(a, float) else 0)

    assert "other data on tensors" in obstacle(function)
    assert simulate(function, 20).min() > 5


def test_the_audit_finds_a_difference_that_shows_only_at_the_answer():
    def function(a, rng):
        return rng.normal(a, 0.001, size=5) - 0.02 * (a > 1.95) * isinstance(a, float)

    model = torchflimo.model(function, BOUNDS, summary=lambda y: y.mean(-1))
    with pytest.warns(UserWarning, match="on tensors and on numbers differ"):
        fit = torchflimo.infer(model, [1.97] * 5, refine=False)
    assert fit.settings["backend"] == "python"
    assert float(fit.estimate) == pytest.approx(1.99, abs=1e-3)


def test_each_call_reads_the_functions_variables_anew():
    size = 3
    model = torchflimo.model(lambda a, rng: rng.normal(a, size=size), BOUNDS)
    assert torchflimo.simulate(model, [1.0]).shape == (1, 3)
    size = 5
    assert torchflimo.simulate(model, [1.0]).shape == (1, 5)
    assert model.n_draw == 5
