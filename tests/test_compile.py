import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from toys import Lifetimes, close

import torchflimo
from torchflimo._fusion import SinkConcatenations


def test_a_compiled_fit_equals_the_eager_one_and_serves_other_batches(device):
    data = torchflimo.simulate(Lifetimes(), [2, 1.5], 11, device=device)
    eager = torchflimo.batch_infer(Lifetimes(), data)
    compiled = torchflimo.batch_infer(Lifetimes(), data, compile=True)
    close(compiled.estimate, eager.estimate, rtol=1e-5)
    close(compiled.stderr, eager.stderr, rtol=1e-5)
    with torch.compiler.set_stance("fail_on_recompile"):
        for size in (5, 2, 1):
            again = torchflimo.batch_infer(Lifetimes(), data[:size], compile=True)
            close(again.estimate, eager.estimate[:size], rtol=1e-5)


def test_a_compiled_step_equals_the_eager_one(device):
    def walk(theta, R):
        return torchflimo.run_steps(lambda x, u, rate: rate * x + u, 1.0, R, theta)

    model = {"bounds": {"rate": (0, 1)}, "n_draw": 40, "device": device}
    data = torchflimo.simulate(walk, [0.6], 3, **model)
    # The secant method compiles nothing of its own, so this compiles the step alone.
    options = {"summary": lambda y: y.mean(-1), "method": "secant", **model}
    graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    eager, compiled = (torchflimo.batch_infer(walk, data, compile=on, **options) for on in (0, 1))
    close(compiled.estimate, eager.estimate)
    assert 0 < torch._dynamo.utils.counters["stats"]["unique_graphs"] - graphs <= 2


def test_without_a_compiler_the_fit_goes_on_with_one_warning(tmp_path):
    script = (
        "import warnings, torchflimo, toys; warnings.simplefilter('always', UserWarning)\n"
        "data = toys.with_means(1, 2)\n"
        "fit = torchflimo.batch_infer(toys.Location(), data, R=toys.QUARTILES, compile=True)\n"
        "toys.close(fit.estimate[:, 0], [1, 2])"
    )
    settings = {"CXX": str(tmp_path / "no-compiler"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parent,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("goes on in eager mode") == 1


@pytest.mark.parametrize(
    "first_column",
    [
        lambda theta: theta[:, 0, None],
        lambda theta: theta[:, :1],
        lambda theta: theta[:, -3:-2],
        lambda theta: theta[:, :, None].unbind(1)[0],
        lambda theta: theta.unbind(-1)[0][:, None],
    ],
)
def test_the_fusion_pass_shares_work_and_changes_no_value(first_column):
    def twice(a, b, c, z):
        results = []
        for theta in (torch.stack([a, b, c], 1), torch.stack([a, c, b], 1)):
            y = (first_column(theta) * z).tanh() + theta[:, 1:2]
            results.append(torch.stack([y, y * theta[:, 2:]], -1).mean(1))
        return torch.stack(results)

    inputs = (*torchflimo.draw_uniforms(1, 3, 5)[0], torchflimo.draw_uniforms(1, 5, 4)[0])
    stack = {torch.ops.aten.stack.default: torch._refs.stack}
    module = make_fx(twice, stack, tracing_mode="fake")(*inputs)
    SinkConcatenations()(module.graph)
    module.recompile()
    close(module(*inputs), twice(*inputs), rtol=1e-14, atol=0)
    assert module.code.count("aten.tanh") == 1
