"""Arrays long enough to fill the lanes themselves, of lengths that leave some over."""

import pytest
import torch
from torch.nn import functional as F

from torchflimo import quantiles, run_steps
from torchflimo._kernels import Hashed, Reduction, Source, _interpolation, trace_kernel
from torchflimo._uniforms import uniforms

TABLE = torch.linspace(-1, 1, 1000).cos()


def sample(theta, R):
    table = TABLE.to(R)
    y = theta[:, :1, None] * quantiles.normal(R) + table[(R.flip(-1) * 1000).long()]
    smooth = F.conv1d(y.flatten(0, 1)[:, None], table[None, None, :5]).view(*y.shape[:2], -1)
    parts = [y.mean(-1), y.std(-1), y.amax(-1), y[..., ::3].sum(-1), smooth.tanh().mean(-1)]
    parts += [y.median(-1).values, y.cumsum(-1)[..., -2], (y.roll(7, -1) * y).mean(-1)]
    return torch.cat([torch.stack(parts, -1), y[..., 5:42] * table[:37]], -1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["64", "32"])
@pytest.mark.parametrize("length", [48, 1003])
def test_a_sample_has_eager_values_whether_its_noise_is_stored_or_not(
    length, dtype, device, either_form
):
    keys = torch.arange(3, device=device)
    theta, R = (
        1 + uniforms(keys + 9, 1, 1, dtype)[:, 0],
        uniforms(keys, 5, length, dtype, "antithetic"),
    )
    kernel, hashed = trace_kernel(sample, [theta[:1]], R[:1, :1]), Hashed(keys, length, True, 5)
    stored = Source(kernel.prepare(hashed, 3, 5))
    # A sum of n terms, of sizes up to 10, is off by at most n roundings of each.
    tolerance = 10 * length * torch.finfo(dtype).eps
    for reduction, expected in enumerate([sample(theta, R), sample(theta, R).mean(1)]):
        found = kernel.run([Source(theta)], stored, 3, Reduction(reduction))
        assert found.equal(kernel.run([Source(theta)], hashed, 3, Reduction(reduction)))
        torch.testing.assert_close(found[..., :45], expected, rtol=tolerance, atol=tolerance)


def test_one_long_row_is_shared_among_threads_and_keeps_its_bits(monkeypatch):
    def series(theta, R):
        return run_steps(lambda x, u: (theta * x).sin() + u, 0.0, R)[..., ::1000]

    keys, theta = torch.arange(4), torch.full((4, 1), 0.9, dtype=torch.float64)
    kernel = trace_kernel(series, [theta[:1]], uniforms(keys[:1], 1, 5000, theta.dtype))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    for reduction in (Reduction.MEAN, Reduction.MOMENTS):
        every, one = (
            kernel.run([Source(theta[:n])], Hashed(keys[:n], 5000, n_sim=70), n, reduction)
            for n in (4, 1)
        )
        assert one.equal(every[:1])


@pytest.mark.parametrize("n_shapes", [1, 3])
def test_draws_that_share_their_shapes_get_polynomials(n_shapes, monkeypatch):
    def function(theta, R):
        shapes = theta[:, None, None].expand(-1, 1, 90 // n_shapes, -1).contiguous().abs() + 0.5
        return quantiles.gamma(R.unflatten(-1, (-1, n_shapes)), shapes).flatten(2)

    fitted, fit = [], _interpolation._fit
    monkeypatch.setattr(_interpolation, "_fit", lambda *given: fitted.append(0) or fit(*given))
    theta, R = (
        uniforms(torch.arange(1), 1, n_shapes, torch.float64)[0],
        uniforms(torch.arange(1), 2, 90, torch.float64),
    )
    kernel = trace_kernel(function, [theta], R[:, :1])
    found = kernel.run([Source(theta)], Hashed(torch.arange(1), 90, n_sim=2), 1, Reduction.NONE)
    assert len(fitted) == n_shapes
    torch.testing.assert_close(found, function(theta, R), rtol=1e-8, atol=0)
