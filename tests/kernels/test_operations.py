"""Every operation against PyTorch, on ordinary and edge values."""

import math

import numpy as np
import pytest
import torch
from kernels.operations import (
    BINARY,
    CONDITIONED,
    EXACT_ON_ARRAYS,
    ROUNDED_ON_ARRAYS,
    UNARY,
    edge_values,
    ordinary_values,
    run,
)
from scipy import special

from torchflimo._kernels import Reduction

pytestmark = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["64", "32"])


def assert_within(found, expected, ulps, scale=None, *, inputs):
    """NaN and infinities must be the same. Below the normal numbers, a unit is the least one."""
    info, expected = torch.finfo(found.dtype), expected.to(found.dtype).reshape(found.shape)
    unit = (info.eps * (expected.abs() if scale is None else scale)).clamp(min=info.eps * info.tiny)
    same = (found == expected) | (found.isnan() & expected.isnan())
    wrong = ~same & ~(((found - expected).abs() <= ulps * unit) & expected.isfinite())
    rows = wrong.any(1).nonzero()[:5, 0]
    assert not len(rows), [each[rows].tolist() for each in (*inputs, found, expected)]


def values(dtype, device):
    return torch.cat([ordinary_values(4000, dtype, 0), edge_values(dtype)])[:, None].to(device)


@pytest.mark.parametrize("name", UNARY)
def test_a_function_of_one_number(name, dtype, device):
    function, ulps = UNARY[name]
    x = values(dtype, device)
    if name == "elu":  # PyTorch 2.6 computes exp(x) - 1, which cancels
        return assert_within(run(function, x), x.where(x > 0, x.double().expm1()), ulps, inputs=[x])
    if name == "log1p":  # and it overflows at the largest double
        x = x[x[:, 0] != torch.finfo(torch.float64).max] if torch.__version__ < "2.13" else x
    # PyTorch's float32 special functions are less accurate than ours, so its doubles judge.
    found, own = run(function, x), function(x)
    expected = function(x.double()).where(found != own, own) if ulps > 1 else own
    scale = expected.abs().to(dtype) + 1 if name == "logit" else None  # it cancels at 1/2
    assert_within(found, expected, ulps, scale, inputs=[x])


@pytest.mark.parametrize("name", CONDITIONED)
def test_a_function_that_magnifies_rounding(name, dtype, device):
    function, scale = CONDITIONED[name]
    x = values(dtype, device)
    size = scale(x.double()).nan_to_num(0.0, math.inf).to(dtype)
    assert_within(run(function, x), function(x.double()), 8, size, inputs=[x])


@pytest.mark.parametrize("name", BINARY)
def test_a_function_of_two_numbers(name, dtype, device):
    function, ulps = BINARY[name]
    ordinary = ordinary_values(4000, dtype, 1).view(-1, 2)
    a, b = (
        torch.cat([ordinary, torch.cartesian_prod(*[edge_values(dtype)] * 2)])
        .to(device)
        .split(1, 1)
    )
    assert_within(run(function, a, b), function(a, b), ulps, inputs=[a, b])


def test_the_special_cases_of_a_power(dtype, device):
    special = torch.tensor(
        [math.nan, math.inf, 0.0, 0.5, 1.0, 2.0, 3.0], dtype=dtype, device=device
    )
    a, b = torch.cartesian_prod(*[torch.cat([special, -special])] * 2).split(1, 1)
    assert_within(run(torch.pow, a, b), a**b, 4, inputs=[a, b])


@pytest.mark.parametrize("name", EXACT_ON_ARRAYS)
def test_moving_and_ranking_numbers_is_exact(name, dtype, device, either_form):
    x = ordinary_values(3600, dtype, 2).view(-1, 12)
    x[100:] = x[100:].round()  # ties
    x[200:] = x[200:].where(x[200:] != 1, math.nan).where(x[200:] != -1, math.inf)
    x, function = x.to(device), EXACT_ON_ARRAYS[name]
    assert_within(run(function, x), function(x), 0, inputs=[x])


@pytest.mark.parametrize("name", ROUNDED_ON_ARRAYS)
def test_sums_and_products_differ_by_rounding(name, dtype, device, either_form):
    x = ordinary_values(1200, dtype, 3).view(-1, 12).clamp(-2, 2).to(device)
    function = ROUNDED_ON_ARRAYS[name]
    expected = function(x).flatten(1)
    # At most a rounding for each of twelve terms, on either side, each the size of the largest.
    scale = expected.abs().nan_to_num().amax(1, keepdim=True) + 2
    assert_within(run(function, x), expected, 24, scale, inputs=[x])


@pytest.mark.parametrize("name", [*UNARY, *CONDITIONED])
def test_a_derivative_is_pytorchs(name, dtype, device):
    function = (UNARY | CONDITIONED)[name][0]
    x = torch.linspace(-2.83, 2.91, 47, dtype=torch.float64, device=device)[:, None].to(dtype)
    found = run(function, x, reduction=Reduction.MEAN, derivatives=(0,))
    wide = x.double().requires_grad_()
    value = function(wide)
    slope = torch.autograd.grad(value.sum(), wide)[0] if value.requires_grad else 0 * wide.detach()
    defined = value.isfinite()[:, 0]
    tolerance = 1000 * torch.finfo(dtype).eps if name != "digamma" else 1e-4  # its own is to 1e-9
    torch.testing.assert_close(
        found[defined, 1].double(), slope[defined, 0], rtol=tolerance, atol=tolerance
    )


def test_incomplete_gamma_functions_and_polygammas_are_scipys(dtype, device):
    a, x = (
        torch.cartesian_prod(*[torch.logspace(-2, 3, 23, dtype=dtype)] * 2).to(device).split(1, 1)
    )

    def functions(library, a, x):
        return [
            library.gammainc(a, x),
            library.gammaincc(a, x),
            library.polygamma(1, x),
            library.polygamma(3, x),
        ]

    found = run(lambda a, x: torch.cat(functions(torch.special, a, x), 1), a, x)
    expected = np.hstack(functions(special, a.cpu().double().numpy(), x.cpu().double().numpy()))
    # The logarithm of the leading term is as large as 7,000, and each rounding of it counts.
    rtol = max(1e-11, 2 * torch.finfo(dtype).eps)
    torch.testing.assert_close(
        found.cpu(), torch.from_numpy(expected).to(dtype), rtol=rtol, atol=1e-37
    )
