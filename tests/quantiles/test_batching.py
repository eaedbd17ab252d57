"""What holds for every elementwise quantile function, whatever its distribution."""

import math

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchflimo import quantiles
from torchflimo.quantiles import _evaluation

# The first parameter, which the tests vary, must be positive.
NUMERICAL = {
    "gamma": lambda u, v: quantiles.gamma(u, v, 2),
    "beta": lambda u, v: quantiles.beta(u, v, 30),
    "student_t": lambda u, v: quantiles.student_t(u, v, 1, 2),
    "poisson": quantiles.poisson,
    "binomial": lambda u, v: quantiles.binomial(u, 1000, v / (v + 50)),
    "negative_binomial": lambda u, v: quantiles.negative_binomial(u, v, 0.9),
}
CLOSED = {
    "normal": lambda u, v: quantiles.normal(u, 0, v),
    "exponential": quantiles.exponential,
    "truncated_normal": lambda u, v: quantiles.truncated_normal(u, 0, v, 1),
    "geometric": lambda u, v: quantiles.geometric(u, v / (v + 50)),
    "bernoulli": lambda u, v: quantiles.bernoulli(u, v / (v + 50)),
    "relaxed": lambda u, v: quantiles.poisson(u, v, relax=True),
}
every_function = pytest.mark.parametrize(
    "function", (NUMERICAL | CLOSED).values(), ids=list(NUMERICAL | CLOSED)
)
numerical = pytest.mark.parametrize("function", NUMERICAL.values(), ids=list(NUMERICAL))


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.host_reads, self.dtypes = 0, set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.host_reads += operation.__name__.startswith(("nonzero", "_local_scalar_dense"))
        self.dtypes |= {t.dtype for t in tree_leaves(result) if isinstance(t, torch.Tensor)}
        return result


@every_function
def test_an_element_does_not_depend_on_its_batch(function, cases, tensor):
    u = tensor([*cases.levels(8), -0.1, 1.1, math.nan, 0.5, 0.5, 0, 1])
    v = tensor([*cases.log_uniform(0.05, 1e4, 8), 2, 2, 2, -1, math.nan, -1, math.nan])
    together = function(u, v)
    alone = torch.stack([function(u[i], v[i]) for i in range(8)])
    torch.testing.assert_close(together[:8], alone, rtol=1e-12, atol=0)
    assert together[8:].isnan().all()


@numerical
def test_broadcasting_and_blocks(function, cases, tensor, monkeypatch):
    u = tensor(cases.levels(1200).reshape(40, 1, 30)).transpose(0, 2)
    v = tensor([0.2, 3.0, 500.0])[:, None]
    expected = function(*(t.flatten() for t in torch.broadcast_tensors(u, v))).view(30, 3, 40)
    monkeypatch.setattr(_evaluation, "CPU_BLOCK", 2**11)
    torch.testing.assert_close(function(u, v), expected, rtol=1e-12, atol=0)
    assert function(u[:0], v).shape == (0, 3, 40)
    assert function(u[:, :0], v[:0]).shape == (30, 0, 40)


@every_function
def test_float32_stays_on_its_device_with_few_host_reads(function, cases, tensor, monkeypatch):
    # Let the default device reach inside the numerical routines.
    monkeypatch.setattr(_evaluation, "has_torch_function", lambda tensors: False)
    u = tensor(cases.levels(2000, 1e-7), torch.float32)
    v = tensor(cases.log_uniform(0.05, 1e6, 2000), torch.float32, requires_grad=True)
    with torch.device("meta"), Watch() as watch:
        x = function(u, v)
    assert (x.dtype, x.device) == (u.dtype, u.device)
    assert torch.float64 not in watch.dtypes
    # The negative binomial's search starts from a gamma quantile, with reads of its own.
    assert watch.host_reads <= 12 * (2 if function is NUMERICAL["negative_binomial"] else 1)


def test_a_function_mode_sees_one_call(tensor):
    class Record(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            names.append(function.__name__)
            return function(*args, **(kwargs or {}))

    names, u = [], tensor([0.1, 0.9])
    with Record():
        k = quantiles.poisson(u, 3)
    assert k.tolist() == [1, 5]
    assert "exact_poisson" in names
    assert "special_ndtri" not in names


@numerical
def test_compiles_as_one_graph_and_maps(function, cases, tensor):
    u, v = tensor(cases.levels(12)), tensor(cases.log_uniform(0.5, 100, (3, 1)))
    expected = function(u, v)
    compiled = torch.compile(function, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(u, v), expected)
    torch.testing.assert_close(torch.vmap(function, (None, 0))(u, v[:, 0]), expected)


def test_numbers_and_integer_tensors_follow_the_other_arguments(tensor):
    assert quantiles.gamma(0.5, 1).item() == pytest.approx(math.log(2), rel=1e-10)
    k = quantiles.binomial(
        tensor(0.5, torch.float32), tensor([10, 20], torch.int64), np.float64(0.5)
    )
    assert k.dtype == torch.float32
    assert k.tolist() == [5, 10]


@numerical
def test_half_precision_is_refused(function, tensor):
    with pytest.raises(TypeError, match="needs float32 or float64"):
        function(tensor([0.5], torch.float16), tensor([2], torch.float16))


@numerical
def test_autocast_changes_nothing(function, cases, tensor):
    u = tensor(cases.levels(200, 1e-7), torch.float32)
    v = tensor(cases.log_uniform(0.05, 1e4, 200), torch.float32)
    with torch.autocast(u.device.type, torch.bfloat16):
        x = function(u, v)
    assert torch.equal(x, function(u, v))
