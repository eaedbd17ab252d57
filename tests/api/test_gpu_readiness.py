"""What can be shown of GPU code on a CPU: devices, operation counts, host reads and precision."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from toys import Lifetimes, close

import torchflimo
from torchflimo import simulators
from torchflimo._solvers import Problem

pytestmark = pytest.mark.cpu_only

HOST_READS = ("_local_scalar_dense", "nonzero", "equal", "allclose", "is_nonzero")
TIMES = [0, 5, 10, 15]
MODELS = {
    "Normal": lambda: (simulators.Normal(30), [1, 2], None),
    "GAndK": lambda: (simulators.GAndK(100), [3, 1, 1, 0.5], None),
    "HighDimNormal": lambda: (simulators.HighDimNormal(3), [1, 2, 3], None),
    "Ricker": lambda: (simulators.Ricker(30), [10, 0.3, 10], None),
    "WrightFisher": lambda: (
        simulators.WrightFisher(1000, TIMES),
        [0.1, 0.4],
        {"sizes": torch.full((3, 4), 100)},
    ),
}


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.reads, self.doubles = 0, 0, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.operations += 1
        self.reads += function.overloadpacket.__name__ in HOST_READS
        if any(getattr(leaf, "dtype", None) == torch.float64 for leaf in tree_leaves(result)):
            self.doubles.add(str(function))
        return result


@pytest.fixture(params=MODELS)
def example(request):
    model, theta, context = MODELS[request.param]()
    return model, torchflimo.simulate(model, theta, 3, context=context), context


def test_no_tensor_is_made_without_a_device(example):
    model, data, context = example
    with torch.device("meta"):
        fit = torchflimo.batch_infer(model, data, context=context)
        assert fit.interval().isfinite().all()
        assert fit.names[0] in str(fit)
        assert len(fit.to_frame()) == 3


@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton", "scheme": "sobol", "n_sim": 8, "trace": True},
        {"method": "l-bfgs", "scheme": "latin-hypercube", "n_restarts": 2},
        {"method": "secant", "reduce": "median", "init": {"scale": 1.0}},
        {"distance": "absolute", "init": "random"},
        {"method": "brent", "bounds": {"shape": (1.5, 1.5)}, "distance": "relative"},
    ],
    ids=str,
)
def test_no_option_makes_a_tensor_without_a_device(options):
    data = torchflimo.simulate(Lifetimes(20), [2, 1.5], 2).tolist()
    with torch.device("meta"):
        assert torchflimo.batch_infer(Lifetimes(20), data, **options).stderr.isfinite().all()


@pytest.mark.filterwarnings("ignore:For .* far from normal")
def test_drawing_makes_no_tensor_without_a_device_nor_in_double_precision():
    prior = {"scale": torch.distributions.LogNormal(0.0, 1.0)}
    with torch.device("meta"), Recorder() as recorder:
        data = torchflimo.simulate(Lifetimes(), [2, 1.5], dtype=torch.float32)
        draws = torchflimo.batch_sample(Lifetimes(), data, 50, prior=prior, dtype=torch.float32)
        assert draws.interval().isfinite().all()
        assert draws.resample().isfinite().all()
    assert not recorder.doubles


def test_single_precision_stays_single_and_accurate(example):
    model, data, context = example
    # Refined errors come from draws, and their sampling error would hide that of rounding.
    options = {"context": context, "refine": False}
    double, data = torchflimo.batch_infer(model, data, **options), data.float()
    with Recorder() as recorder:
        single = torchflimo.batch_infer(model, data, dtype=torch.float32, **options)
        torchflimo.batch_infer(model, data, context=context, dtype=torch.float32)
    assert not recorder.doubles
    # Rounding gives a chaotic model other trajectories, as another seed would.
    allowed = 6 * double.simulation_stderr if double.method == "secant" else 0.05 * double.stderr
    assert ((single.estimate - double.estimate).abs() <= allowed).all()
    close(single.stderr, double.stderr, rtol=0.3 if double.method == "secant" else 0.03)


@pytest.mark.filterwarnings("ignore:.*max_iter")
@pytest.mark.parametrize("method", ["gauss-newton", "secant", "newton", "l-bfgs", "nelder-mead"])
def test_an_iteration_costs_the_same_operations_and_one_host_read_at_any_batch_size(
    method, monkeypatch
):
    # As on a GPU, where Python makes each step.
    monkeypatch.setattr("torchflimo._landscape.Landscape.repeat", Problem.repeat)

    def cost(n_datasets, max_iter):
        data = torchflimo.simulate(Lifetimes(10), [2, 1.5]).expand(n_datasets, -1)
        R = torchflimo.draw_uniforms(1, 4, 10)
        options = {"distance": "euclidean", "init": [60, 9], "n_starts": 1, "uncertainty": False}
        with Recorder() as recorder:
            torchflimo.batch_infer(
                Lifetimes(10), data, R=R, method=method, max_iter=max_iter, **options
            )
        return torch.tensor([recorder.operations, recorder.reads])

    cost(2, 1)  # the first call fills caches
    few, many = (cost(n_datasets, 3) - cost(n_datasets, 2) for n_datasets in (2, 500))
    assert few.tolist() == many.tolist()
    assert few[0] > 0
    assert few[1] == 1
