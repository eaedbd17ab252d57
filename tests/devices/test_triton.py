"""The Triton back end against the CPU's, in Triton's interpreter.

This is a quick subset. `pytest --interpret tests/kernels tests/devices` runs every operation and
program that way, and a fit of every bundled model.
"""

import math

import pytest
import torch
from devices.interpreter import interpreted
from kernels.operations import BINARY, UNARY, edge_values, random_program, run

import torchflimo
from torchflimo import quantiles, run_steps, simulators
from torchflimo._kernels import Hashed, Reduction, Source, UntraceableError, _loading, trace_kernel
from torchflimo._uniforms import uniforms

pytestmark = pytest.mark.cpu_only
both_precisions = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["64", "32"])


def on_both(compute, **card):
    with interpreted(**card):
        found = compute()
    return found, compute()


def simulate(function, n_draw, dtype, reduction=Reduction.NONE, derivatives=(), rows=slice(5)):
    keys = torch.arange(5)[rows] * 7919
    theta = 0.2 + uniforms(keys + 1, 1, 3, dtype)[:, 0]
    kernel = trace_kernel(function, [theta[:1]], theta.new_full((1, 1, n_draw), 0.5))
    noise = Source(kernel.prepare(Hashed(keys, n_draw), len(keys), 19))
    return kernel.run([Source(theta)], noise, len(keys), reduction, derivatives)


def assert_close(found, expected, roundings):
    eps = torch.finfo(found.dtype).eps
    tolerances = {"rtol": roundings * eps, "atol": roundings * eps}
    torch.testing.assert_close(found, expected, equal_nan=True, **tolerances)


@both_precisions
def test_exact_operations_give_the_cpus_bits_on_edge_values(dtype):
    def everything(a, b):
        results = [function(a) for function, ulps in UNARY.values() if not ulps]
        results += [function(a, b) for function, ulps in BINARY.values() if not ulps]
        ordered = torch.cat([a, b], 1).sort().values
        return torch.cat([*(each.to(dtype) for each in results), ordered], 1)

    a, b = torch.cartesian_prod(*[edge_values(dtype)] * 2).split(1, 1)
    found, expected = (each.nan_to_num(7.0) for each in on_both(lambda: run(everything, a, b)))
    assert found.equal(expected)
    assert found.signbit().equal(expected.signbit())


@both_precisions
def test_functions_differ_by_rounding_on_edge_values(dtype):
    names = ("sqrt", "exp", "expm1", "log", "log1p", "tanh", "sigmoid", "atan", "erfc", "ndtri")
    functions = [UNARY[name][0] for name in names] + [lambda x: x.clamp(-1e14, 1e14).sin()]
    x = torch.cat([edge_values(dtype), torch.linspace(-3, 3, 200, dtype=dtype)])[:, None]
    found, expected = on_both(lambda: run(lambda x: torch.cat([f(x) for f in functions], 1), x))
    # Each side is within 4 units of the last place, and below the normal numbers within the least.
    info = torch.finfo(dtype)
    torch.testing.assert_close(
        found, expected, rtol=8 * info.eps, atol=8 * info.eps * info.tiny, equal_nan=True
    )


@both_precisions
def test_a_random_program_has_the_cpus_values_and_slopes(dtype):
    function = random_program(0, length=8)
    found, expected = on_both(lambda: simulate(function, 5, dtype, Reduction.MEAN, (0, 2)))
    assert_close(found, expected, 1000)  # 32 steps, which may each magnify what came before


@both_precisions
def test_loops_tables_and_reverse_mode_are_the_cpus(dtype):
    def function(theta, R):
        table = torch.arange(40, dtype=dtype).cos()
        path = run_steps(lambda x, u: (theta[:, :1] * x).sin() + u, 0.0, R[..., :6])
        places = (R * 40).long()
        y = (theta[:, 1:2, None] * table[places ^ 1] + path[..., -1:]).cumsum(-1)
        counts = torch.zeros_like(table).expand(*R.shape[:2], -1).scatter_add(-1, places, y)
        return torch.stack([y.amax(-1), (counts * table).mean(-1)], -1)

    def compute():
        theta, noise = (
            uniforms(torch.arange(2), 1, 3, dtype)[:, 0],
            Hashed(torch.arange(2), 33, n_sim=3),
        )
        kernel = trace_kernel(function, [theta[:1]], theta.new_full((1, 1, 33), 0.5))
        gradient = kernel.pull_back([Source(theta)], noise, (0, 1), Source(theta[:, :2]))
        return torch.cat([kernel.run([Source(theta)], noise, 2, Reduction.MEAN), gradient], 1)

    assert_close(*on_both(compute), 1000)  # sums of 33 running sums


def test_blocks_beyond_the_budget_give_the_same_bits(monkeypatch):
    def compute():
        return simulate(random_program(1, length=2), 5, torch.float64, Reduction.MEAN, (0,))

    with interpreted():
        whole = compute()
    monkeypatch.setattr("torchflimo._kernels._triton._launch._MOST_LINES", 0)
    with interpreted():
        assert compute().equal(whole)


def test_a_quantile_with_long_stages_has_the_cpus_values_and_slopes():
    def function(theta, R):
        return quantiles.gamma(R[..., :1], theta[:, :1, None] + R[..., 1:])

    found, expected = on_both(lambda: simulate(function, 2, torch.float64, Reduction.MEAN, (0,)))
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=0)  # the search's own tolerance


def test_counts_that_need_a_search_are_the_cpus():
    def function(theta, R):
        return quantiles.poisson(R, 4 * theta[:, :1, None] * (R.flip(-1) - 0.1))  # some invalid

    found, expected = on_both(lambda: simulate(function, 2, torch.float64))
    assert expected.isnan().any()
    assert found.nan_to_num(-1).equal(expected.nan_to_num(-1))


@both_precisions
@pytest.mark.parametrize("antithetic", [False, True])
def test_hashed_uniforms_are_the_stored_ones_to_the_bit(dtype, antithetic):
    keys = torch.tensor([0, 1, -5, 1, 2**62 + 11])[::2]
    R = uniforms(keys, 7, 3, dtype, "antithetic" if antithetic else "independent")
    with interpreted():
        kernel = trace_kernel(lambda theta, R: R, [R[:1, 0]], R[:1, :1])
        assert kernel.prepare(Hashed(keys, 3, antithetic), 3, 7).equal(R)


def sometimes_fails(theta, R):
    return (1e6 + theta[:, :1, None] * R.cumsum(-1)).where(R[..., :1] < 0.8, math.inf)


@pytest.mark.parametrize("reduction", list(Reduction))
def test_sums_are_the_cpus_and_no_bit_depends_on_the_batch_or_the_card(reduction):
    def compute(rows=slice(5)):
        return simulate(sometimes_fails, 2, torch.float64, reduction, rows=rows)

    whole, expected = on_both(compute)
    torch.testing.assert_close(whole, expected, rtol=1e-13, atol=1e-15)
    # So little memory that a program takes several tiles, and a sum several launches.
    with interpreted(lanes=32, n_programs=2, memory=2**15):
        assert compute().equal(whole)
        assert compute(slice(3, 4)).equal(whole[3:4])


def test_rows_may_share_or_choose_their_noise():
    theta, R = uniforms(torch.arange(4), 1, 3, torch.float64)[:, 0], torch.rand(3, 5, 2).double()
    with interpreted():
        kernel = trace_kernel(lambda theta, R: theta[:, :1, None] * R, [theta[:1]], R[:1, :1])
        for rows in (torch.tensor([2, 0, 2, 1]), None):
            noise = kernel.prepare(Source(R), 3, 5)[: 1 if rows is None else 3]
            found = kernel.run([Source(theta)], Source(noise, rows), 4, Reduction.NONE)
            assert found.equal(theta[:, :1, None] * R[0 if rows is None else rows])


def test_whole_numbers_and_truths_are_read_as_they_are():
    counts, flags = torch.tensor([[2**40, -3], [0, 7]]), torch.tensor([[True], [False]])
    with interpreted(checked=True):
        R = torch.full((1, 1, 1), 0.5, dtype=torch.float64)
        kernel = trace_kernel(lambda a, b, R: a + b, [R.new_ones(1, 2), R[0]], R)
        noise = Source(kernel.prepare(Source(R), 1, 1))
        found = kernel.run([Source(counts), Source(flags)], noise, 2, Reduction.NONE)
    assert found[:, 0].equal((counts + flags).double())


def test_a_sound_card_passes_its_check_even_in_chaos():
    def chaos(theta, R):
        x = R[..., 0]
        for _ in range(14):
            x = (40 * x * theta[:, :1]).exp() % 1
        return torch.stack([x, (3 * x).floor()], -1)

    with interpreted(checked=True):  # a warning would be an error
        found = simulate(chaos, 1, torch.float64)
    assert not found.allclose(simulate(chaos, 1, torch.float64), atol=0.01)


@pytest.mark.parametrize("fault", ["differ from the CPU's", "Triton raised OSError"])
def test_a_faulty_card_gives_a_warning_and_the_cpus_answer(monkeypatch, fault):
    def compute():
        return simulate(sometimes_fails, 2, torch.float64, Reduction.MEAN, (0,))

    with interpreted(checked=True):
        from torchflimo._kernels._triton import _jit, _launch

        launch = _launch.TritonExecutable.launch

        def faulty(self, kernel, *arguments, **constants):
            launch(self, kernel, *arguments, **constants)
            if kernel is _jit.sum_rows:
                if "OSError" in fault:
                    raise OSError("no compiler")
                arguments[2][:, 2] *= 1 + 1e-6  # just one slope

        monkeypatch.setattr(_launch.TritonExecutable, "launch", faulty)
        with pytest.warns(UserWarning, match=fault):
            found = compute()
        assert compute().equal(found)  # and it warns only once
    assert found.equal(compute())


def test_a_card_on_which_nothing_runs_has_no_kernels(monkeypatch):
    with interpreted():
        from torchflimo._kernels._triton import _checked, _launch

    def refuse(*arguments, **constants):
        raise RuntimeError("Failed to find C compiler")

    find_fault, cpu = _checked.find_fault.__wrapped__, torch.device("cpu")
    assert find_fault(cpu) is None
    monkeypatch.setattr(_launch.TritonExecutable, "launch", refuse)
    monkeypatch.setattr("torchflimo._kernels._triton.find_fault", lambda _: find_fault(cpu))
    with (
        pytest.warns(UserWarning, match="without kernels"),
        pytest.raises(UntraceableError, match="C compiler"),
    ):
        _loading.find_backend(torch.device("cuda"))


def wright_fisher(model):
    return simulators.WrightFisher(200, [0, 2, 4], model=model), [0.1, 0.4]


MODELS = {
    "Normal": lambda: (simulators.Normal(20), [1, 2]),
    "HighDimNormal": lambda: (simulators.HighDimNormal(2), [1, 2]),
    "GAndK": lambda: (simulators.GAndK(200, "octiles"), [3, 1, 1, 0.5]),
    "Ricker": lambda: (simulators.Ricker(10), [10, 0.3, 10]),
    "WrightFisher": lambda: wright_fisher("gaussian"),
    "WrightFisher, binomial": lambda: wright_fisher("binomial"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_whole_fit_is_the_cpus(name, request):
    if name != "Normal" and not request.config.getoption("--interpret"):
        pytest.skip("it is slow: pass --interpret")
    model, theta = MODELS[name]()
    context = {"sizes": torch.full((2, 3), 100)} if "Wright" in name else None
    data = torchflimo.simulate(model, theta, 2, context=context)
    options = {"context": context, "n_sim": 8, "n_cov": 64, "n_starts": 1, "init": theta}
    found, expected = on_both(lambda: torchflimo.batch_infer(model, data, **options))
    assert (found.settings["backend"], expected.settings["backend"]) == ("triton", "native")
    assert found.status.equal(expected.status)
    assert expected.estimate.isfinite().all()
    # The solver stops at a relative change of 1e-10 in the loss, so at 1e-5 in its root.
    torch.testing.assert_close(found.estimate, expected.estimate, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(found.stderr, expected.stderr, rtol=1e-4, atol=0, equal_nan=True)
